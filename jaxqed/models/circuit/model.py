"""A whole post-selected circuit."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import numpy as np
import stim

from jaxqed.arguments import Noise, as_floats, as_mapping, as_scalar
from jaxqed.circuits.operations import unroll
from jaxqed.circuits.reading import Source
from jaxqed.codes.code import Code
from jaxqed.engine.cost import Cost
from jaxqed.engine.execute import Progress
from jaxqed.errors import JaxqedError, checks_classes, unknown
from jaxqed.faults.clifford import circuit_faults
from jaxqed.faults.error_models import error_model_faults
from jaxqed.faults.table import Location
from jaxqed.models.circuit.contractions import Survivors
from jaxqed.models.circuit.postselection import Postselection, selected_detectors
from jaxqed.models.circuit.preparation import completed
from jaxqed.models.identity import Immutable, fingerprint
from jaxqed.models.precision import warn_if_unresolved
from jaxqed.models.results import CircuitRates
from jaxqed.noise.by_factor import WrittenNoise, disjoint
from jaxqed.noise.placement import add_noise


@jax.tree_util.register_static
class CircuitModel(Immutable):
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

    postselected: tuple[int, ...]
    _source: Source
    _noise: WrittenNoise
    _survivors: Survivors

    def __init__(
        self,
        circuit: Source,
        postselect: Postselection = "all",
        *,
        noise_model: str | None = None,
        p: float | None = None,
    ) -> None:
        if isinstance(circuit, stim.DetectorErrorModel):
            if noise_model is not None or p is not None:
                raise JaxqedError("An error model has its own noise. Leave the noise model out.")
            table = error_model_faults(circuit)
            inputs = ["error model", table.detectors, table.observables]
            inputs += [*map(str, table.locations), *table.written.tolist()]
        else:
            circuit = _with_noise(circuit, noise_model, p)
            operations = unroll(circuit)
            table, inputs = circuit_faults(operations), ["circuit", *operations]
        selected = selected_detectors(circuit, postselect)
        vars(self).update(
            postselected=selected,
            _fingerprint=fingerprint([*inputs, selected]),
            _source=circuit.copy(),
            _noise=WrittenNoise(table),
            _survivors=Survivors(table, selected),
        )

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
    ) -> "CircuitModel":
        """A circuit that prepares a basis state of `code`, followed by an ideal reading of it.

        Without detectors, a shot is accepted if every measurement gives its noiseless value. A
        noiseless circuit gets the paper's noise model by default. With `final_check`, an ideal
        check also rejects; without it, any wrong label counts as a logical error.
        """
        if not any(op.is_noisy for op in unroll(circuit)):
            noise_model = noise_model or "paper"
        return cls(completed(_with_noise(circuit, noise_model, p), code, data, final_check))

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
        return self._noise.table.detectors

    @property
    def observables(self) -> int:
        """The number of observables."""
        return self._noise.table.observables

    @property
    def locations(self) -> tuple[Location, ...]:
        """Every place where a fault can occur, in circuit order."""
        return self._noise.table.locations

    @property
    def probabilities(self) -> np.ndarray:
        """Each location's written probability. The noise key "locations" replaces this array."""
        return self._noise.totals.copy()

    @property
    def noise_keys(self) -> tuple[str, ...]:
        """The keys that a noise dict may have."""
        return (*self._noise.keys, "locations")

    def cost(self) -> Cost:
        """The predicted cost of `rates`. Nothing is allocated."""
        return self._survivors.cost

    def rates(
        self, noise: Noise | None = None, *, progress: Callable[[int], None] | None = None
    ) -> CircuitRates:
        """Acceptance, discard and logical error. Every factor in `noise` defaults to 1.

        `progress` is called with the element updates of each wide step as it runs.
        """
        rates = _rates(self, self._checked(noise), progress)
        warn_if_unresolved(rates.logical_error, 0, "logical error")
        warn_if_unresolved(rates.acceptance, 1e-38, "acceptance")
        return rates

    def observable_errors(
        self, noise: Noise | None = None, *, progress: Callable[[int], None] | None = None
    ) -> jax.Array:
        """The probability that each observable is flipped, given acceptance."""
        return _observable_errors(self, self._checked(noise), progress)

    def _checked(self, noise: Any) -> dict[str, Any]:
        result = {}
        for key, value in as_mapping({} if noise is None else noise, "{'scale': 1.0}").items():
            if key not in self.noise_keys:
                raise unknown("noise key", key, self.noise_keys)
            result[key] = (
                as_floats(value, key, 0, 1) if key == "locations" else as_scalar(value, key)
            )
        if "locations" in result and result["locations"].shape != (len(self.locations),):
            raise JaxqedError(
                f"locations has shape {result['locations'].shape}. Give {len(self.locations)} "
                "probabilities, in the order of model.locations."
            )
        self._noise.require_valid(result)
        return {"scale": np.ones(()), **result}

    def _cases(self, noise: Noise) -> jax.Array:
        return disjoint(self._noise.table, self._noise.written(noise))


def _with_noise(circuit: stim.Circuit, noise_model: str | None, p: float | None) -> stim.Circuit:
    if noise_model is None and p is None:
        return circuit
    return add_noise(circuit, noise_model or "paper", 1e-3 if p is None else p)


@partial(jax.jit, static_argnums=2)
def _rates(model: CircuitModel, noise: Noise, progress: Progress | None) -> CircuitRates:
    return model._survivors.rates(model._cases(noise), progress)


@partial(jax.jit, static_argnums=2)
def _observable_errors(model: CircuitModel, noise: Noise, progress: Progress | None) -> jax.Array:
    return model._survivors.observable_errors(model._cases(noise), progress)
