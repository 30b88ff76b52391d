"""A whole post-selected circuit."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import stim

from jaxqed.arguments import Noise, as_count, is_traced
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
from jaxqed.models.circuit.coherent import CoherentEvaluator
from jaxqed.models.circuit.evaluator import ExactEvaluator
from jaxqed.models.circuit.methods import (
    clifford_source,
    decoding_evaluator,
    raw_table,
    undecoded_evaluator,
)
from jaxqed.models.circuit.postselection import Postselection, selection_of
from jaxqed.models.circuit.preparation import completed
from jaxqed.models.circuit.properties import CircuitProperties
from jaxqed.models.compilation import jitted
from jaxqed.models.decoding.decoders import checked_decoder
from jaxqed.models.decoding.evaluator import DecodingEvaluator
from jaxqed.models.decoding.likelihoods import Likelihoods
from jaxqed.models.decoding.sampling import sampled_rates
from jaxqed.models.decoding.shots import likeliest
from jaxqed.models.results import CircuitRates, SampledRates, Tradeoff
from jaxqed.noise.placement import add_noise, has_noise
from jaxqed.noise.rewriting import source_at

if TYPE_CHECKING:
    from jaxqed.models.circuit.estimate import EstimatedModel


@jax.tree_util.register_static
class CircuitModel(CircuitProperties):
    """The exact post-selected rates of a Stim circuit or detector error model.

    `postselect` is "all", "none", "marked" (a non-zero fourth coordinate), detector indices, a
    Boolean mask, or a function of a detector's index and coordinates. It may also list names such
    as "D0" and "L1". sinter's bit-packed mask goes in `postselection_mask`.

    The other detectors are summed out, unless there is a `decoder`: "optimal", "matching", a
    `sinter.Decoder`, or a function from events to flips. It is built for the written noise, or for
    `decoder_noise`, and stays fixed as the noise varies.

    A noiseless circuit takes a `noise_model` of strength `p`; given only one of them, the other is
    "paper" or 1e-3. `layout` first puts it into ticks.

    >>> circuit = stim.Circuit('''
    ...     DEPOLARIZE2(0.15) 0 1
    ...     M 0 1
    ...     DETECTOR rec[-2]
    ...     OBSERVABLE_INCLUDE(0) rec[-1]''')
    >>> rates = CircuitModel(circuit).rates({"scale": 1.0})
    >>> print(f"{rates.acceptance:.2f} {rates.logical_error:.4f}")
    0.92 0.0435
    """

    evaluator: ExactEvaluator | CoherentEvaluator | DecodingEvaluator
    decoder: Any
    _source: Source

    def __init__(
        self,
        circuit: Source,
        postselect: Postselection = "all",
        *,
        noise_model: str | None = None,
        p: float | None = None,
        layout: bool = False,
        decoder: Any = None,
        decoder_noise: Noise | None = None,
        postselection_mask: Any = None,
    ) -> None:
        if isinstance(circuit, stim.DetectorErrorModel):
            if noise_model is not None or p is not None or layout:
                raise JaxqedError("An error model has its own noise. Leave the noise model out.")
        else:
            circuit = _with_noise(circuit, noise_model, p, layout)
        require_unrollable(circuit)
        source, selection = circuit.copy(), selection_of(circuit, postselect, postselection_mask)
        evaluator: Any
        if decoder is not None:
            decoder = checked_decoder(decoder)
            evaluator = decoding_evaluator(source, selection, decoder, decoder_noise)
        elif decoder_noise is not None:
            raise JaxqedError(
                "decoder_noise is given without a decoder. Name one, or leave it out."
            )
        else:
            evaluator = undecoded_evaluator(source, selection)
        if evaluator.likelihoods is None:
            evaluator.likelihoods = Likelihoods(partial(raw_table, source, "A shot's likelihood"))
        vars(self).update(evaluator=evaluator, decoder=decoder, _source=source)

    def __reduce__(self) -> tuple[Any, ...]:
        # Stim's own pickle rounds every probability to six digits.
        text, names = exact_text(self._source), self.evaluator.selection.names()
        decoding = {
            "decoder": self.decoder,
            "decoder_noise": getattr(self.evaluator, "built_for", None),
        }
        return _rebuilt, (type(self), type(self._source), text, names, decoding)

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
        decoder: Any = None,
        layout: bool = False,
    ) -> "CircuitModel":
        """A circuit that prepares a basis state of `code`, followed by an ideal reading of it.

        Without detectors, a shot is accepted if every measurement gives its noiseless value. A
        noiseless circuit gets the paper's noise model by default. With `final_check`, an ideal
        check also rejects; without it, any wrong label counts as a logical error. With a `decoder`,
        that check corrects instead. The logicals are those that the circuit fixes.
        """
        if not has_noise(unroll(circuit)):
            noise_model = noise_model or "paper"
        if decoder is not None and not final_check:
            raise JaxqedError("A decoder needs the final check's syndrome. Leave one of them out.")
        whole = completed(_with_noise(circuit, noise_model, p, layout), code, data, final_check)
        own = whole.num_detectors - (decoder is not None) * len(code.generators)
        return cls(whole, range(own), decoder=decoder)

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
    def angles(self) -> np.ndarray:
        """The rotations' angles in radians, in order. The noise key "angles" replaces them."""
        return self.evaluator.angles.copy()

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

    def estimated(
        self,
        precision: float = 0.05,
        seed: int = 0,
        *,
        noise: Noise | None = None,
        max_seconds: float = 120.0,
        progress: Callable[[float], None] | None = None,
    ) -> "EstimatedModel":
        """A model of any width, whose logical error at `noise` has this relative standard error.

        After `max_seconds` it warns, and returns what it has. Otherwise `seed` fixes the result.
        `progress` is called with the relative error so far, which is infinite at first.
        """
        from jaxqed.models.circuit.estimate import estimate

        if self.decoder is not None:
            raise JaxqedError(
                "An estimate cannot use a decoder. Leave it out, or sample "
                "(model.sampled, --sample)."
            )
        plain = undecoded_evaluator(
            clifford_source(self._source, "An estimate"), self.evaluator.selection
        )
        assert isinstance(plain, ExactEvaluator)
        plain.require_definite(plain.error_rows)
        return estimate(
            plain, noise, precision=precision, seed=seed, max_seconds=max_seconds, progress=progress
        )

    def tradeoff(self, noise: Noise | None = None) -> Tradeoff:
        """Acceptance and logical error as doubtful syndromes are rejected, by rising gap.

        The gaps are those at the decoder's own noise. Without a decoder, the optimal one is used.
        """
        evaluator = self.evaluator
        if not isinstance(evaluator, DecodingEvaluator):
            evaluator = decoding_evaluator(self._source, evaluator.selection, "optimal", None)
        return evaluator.tradeoff(evaluator.check(noise))

    def posterior(self, events: Any, noise: Noise | None = None) -> jax.Array:
        """For Boolean `events` by (shot, detector), the chance that each observable is flipped."""
        return self._likelihoods().posterior(self._cases(noise), events)

    def log_likelihood(self, events: Any, noise: Noise | None = None) -> jax.Array:
        """The log probability of each shot's detection events, before any post-selection."""
        return self._likelihoods().log_likelihood(self._cases(noise), events)

    def sampled(
        self,
        shots: int,
        noise: Noise | None = None,
        *,
        seed: int = 0,
        progress: Callable[[int], None] | None = None,
    ) -> SampledRates:
        """The rates among Stim's samples after decoding, for too many decoded detectors."""
        shots, seed, evaluator = as_count(shots, "shots", 1), as_count(seed, "seed"), self.evaluator
        if seed >> 64:
            raise JaxqedError(f"seed is {seed}. Stim takes one below 2^64.")
        if is_traced(noise):
            raise JaxqedError("Sampling needs concrete noise. Call it outside jit, grad and vmap.")
        source, predict = clifford_source(self._source, "Sampling"), None
        written = np.asarray(evaluator.noise.written(self._at_written_angles(noise)), float)
        if isinstance(evaluator, DecodingEvaluator):
            predict = evaluator.predict or partial(
                likeliest,
                self._likelihoods().shots(range(self.observables)),
                evaluator.cases(evaluator.built_for),
            )
        noisy = source_at(source, evaluator.table, written)
        return sampled_rates(noisy, evaluator.selection, predict, shots, seed, progress)

    def _likelihoods(self) -> Likelihoods:
        assert self.evaluator.likelihoods
        return self.evaluator.likelihoods

    def _at_written_angles(self, noise: Noise | None) -> dict[str, Any]:
        return self.evaluator.noise.checked(noise)

    def _cases(self, noise: Noise | None) -> jax.Array:
        return jitted(type(self.evaluator).cases, self.evaluator)(self._at_written_angles(noise))

    def _run(self, method: Callable[..., Any], noise: Any, progress: Progress | None) -> Any:
        settings = self.evaluator.check(noise)
        return reporting(progress, partial(jitted(method, self.evaluator), settings))


def _rebuilt(cls: type, kind: type, text: str, postselect: list[str], options: Any) -> CircuitModel:
    return cls(kind(text), postselect, **options)


def _with_noise(
    circuit: stim.Circuit, noise_model: str | None, p: float | None, layout: bool
) -> stim.Circuit:
    if noise_model is None and p is None:
        require_circuit(circuit)
        if layout:
            raise JaxqedError("layout only changes where a noise model puts noise. Give one too.")
        return circuit
    return add_noise(circuit, noise_model or "paper", 1e-3 if p is None else p, layout=layout)
