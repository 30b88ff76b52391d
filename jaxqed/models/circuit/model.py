"""A whole post-selected circuit."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import numpy as np
import stim

from jaxqed.arguments import Noise
from jaxqed.circuits.operations import (
    exact_text,
    require_circuit,
    require_unrollable,
    unroll,
)
from jaxqed.circuits.reading import Source
from jaxqed.codes.code import Code
from jaxqed.engine.progress import Progress, reporting
from jaxqed.errors import JaxqedError, checks_classes
from jaxqed.faults.table import Location
from jaxqed.models.circuit.coherent import CoherentEvaluator
from jaxqed.models.circuit.evaluator import ExactEvaluator
from jaxqed.models.circuit.methods import undecoded_evaluator
from jaxqed.models.circuit.postselection import Postselection, selection_of
from jaxqed.models.circuit.preparation import completed
from jaxqed.models.compilation import jitted
from jaxqed.models.interface import Model
from jaxqed.models.results import CircuitRates
from jaxqed.noise.placement import add_noise, has_noise


@jax.tree_util.register_static
class CircuitModel(Model):
    """The exact post-selected rates of a Stim circuit or detector error model.

    `postselect` is "all", "none", "marked" (a non-zero fourth coordinate), detector indices, a
    Boolean mask, or a function of a detector's index and coordinates. Other detectors are summed
    out: nothing is decoded. A noiseless circuit takes a `noise_model` of strength `p`; given
    only one of them, the other is "paper" or 1e-3.

    >>> circuit = stim.Circuit('''
    ...     DEPOLARIZE2(0.15) 0 1
    ...     M 0 1
    ...     DETECTOR rec[-2]
    ...     OBSERVABLE_INCLUDE(0) rec[-1]''')
    >>> rates = CircuitModel(circuit).rates({"scale": 1.0})
    >>> print(f"{rates.acceptance:.2f} {rates.logical_error:.4f}")
    0.92 0.0435
    """

    evaluator: ExactEvaluator | CoherentEvaluator
    _source: Source

    def __init__(
        self,
        circuit: Source,
        postselect: Postselection = "all",
        *,
        noise_model: str | None = None,
        p: float | None = None,
        layout: bool = False,
        postselection_mask: Any = None,
    ) -> None:
        if isinstance(circuit, stim.DetectorErrorModel):
            if noise_model is not None or p is not None or layout:
                raise JaxqedError("An error model has its own noise. Leave the noise model out.")
        else:
            circuit = _with_noise(circuit, noise_model, p, layout)
        require_unrollable(circuit)
        evaluator = undecoded_evaluator(
            circuit, selection_of(circuit, postselect, postselection_mask)
        )
        vars(self).update(evaluator=evaluator, _source=circuit.copy())

    def __reduce__(self) -> tuple[Any, ...]:
        # Stim's own pickle rounds every probability to six digits.
        text, selection = exact_text(self._source), self.evaluator.selection
        return _rebuilt, (type(self), type(self._source), text, selection.names())

    @classmethod
    @checks_classes
    def preparation(
        cls,
        circuit: stim.Circuit,
        code: Code,
        *,
        noise_model: str | None = None,
        p: float | None = None,
        data: Iterable[int] | None = None,
        final_check: bool = True,
        layout: bool = False,
    ) -> "CircuitModel":
        """A circuit that prepares a basis state of `code`, followed by an ideal reading of it.

        Without detectors, a shot is accepted if every measurement gives its noiseless value. A
        noiseless circuit gets the paper's noise model by default. With `final_check`, an ideal
        check also rejects; without it, any wrong label counts as a logical error.
        """
        if not has_noise(unroll(circuit)):
            noise_model = noise_model or "paper"
        return cls(completed(_with_noise(circuit, noise_model, p, layout), code, data, final_check))

    def __repr__(self) -> str:
        return (
            f"<CircuitModel: {len(self.locations)} locations, {len(self.postselected)} of "
            f"{self.detectors} detectors post-selected, {self.observables} observables>"
        )

    @property
    def circuit(self) -> Source:
        """The circuit or error model, with its noise."""
        return self._source.copy()

    @property
    def detectors(self) -> int:
        """The number of detectors, post-selected or not."""
        return self.evaluator.table.detectors

    @property
    def observables(self) -> int:
        """The number of observables."""
        return self.evaluator.table.observables

    @property
    def locations(self) -> tuple[Location, ...]:
        """Every place where a fault can occur, in circuit order."""
        return self.evaluator.table.locations

    @property
    def probabilities(self) -> np.ndarray:
        """Each location's written probability. The noise key "locations" replaces this array."""
        return self.evaluator.noise.totals.copy()

    @property
    def angles(self) -> np.ndarray:
        """Each rotation's angle in radians, in circuit order. The noise key "angles" replaces it."""
        return self.evaluator.angles.copy()

    @property
    def postselected(self) -> tuple[int, ...]:
        """The indices of the detectors that reject a shot."""
        return self.evaluator.selection.detectors

    def rates(
        self, noise: Noise | None = None, *, progress: Callable[[int], None] | None = None
    ) -> CircuitRates:
        """Acceptance, discard and logical error. Every factor in `noise` defaults to 1.

        `progress` is called with the element updates of each wide step as it runs.
        """
        found = self._run(type(self.evaluator).rates, noise, progress)
        self.evaluator.review(found)
        return CircuitRates(found["acceptance"], found["discard"], found["logical_error"])

    def observable_errors(
        self, noise: Noise | None = None, *, progress: Callable[[int], None] | None = None
    ) -> jax.Array:
        """The probability that each observable is flipped, given acceptance."""
        found = self._run(type(self.evaluator).observable_errors, noise, progress)
        self.evaluator.review(found)
        return found["values"]

    def expectations(
        self, noise: Noise | None = None, *, progress: Callable[[int], None] | None = None
    ) -> jax.Array:
        """For each observable, the mean of (-1)^parity over the accepted shots."""
        found = self._run(type(self.evaluator).expectations, noise, progress)
        self.evaluator.review(found)
        return found["values"]

    def _run(self, method: Callable[..., Any], noise: Any, progress: Progress | None) -> Any:
        settings = self.evaluator.check(noise)
        return reporting(progress, partial(jitted(method, self.evaluator), settings))


def _rebuilt(cls: type, kind: type, text: str, postselect: list[str]) -> CircuitModel:
    return cls(kind(text), postselect)


def _with_noise(
    circuit: stim.Circuit, noise_model: str | None, p: float | None, layout: bool
) -> stim.Circuit:
    if noise_model is None and p is None:
        require_circuit(circuit)
        if layout:
            raise JaxqedError("layout only changes where a noise model puts noise. Give one too.")
        return circuit
    return add_noise(circuit, noise_model or "paper", 1e-3 if p is None else p, layout=layout)
