"""A whole post-selected circuit."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import stim

from jaxqed.arguments import Noise
from jaxqed.circuits.operations import exact_text, require_circuit, unroll
from jaxqed.circuits.reading import Source, as_stim
from jaxqed.codes.code import Code
from jaxqed.decoders.graph import LeftOut
from jaxqed.decoders.protocol import checked_decoder, checked_gap
from jaxqed.errors import JaxqedError, checks_classes, warn
from jaxqed.models.circuit import approximate
from jaxqed.models.circuit.answers import ExactAnswers
from jaxqed.models.circuit.exact import ExactEvaluator
from jaxqed.models.circuit.methods import (
    Given,
    GivenCircuit,
    GivenErrorModel,
    decoding_evaluator,
    undecoded_evaluator,
)
from jaxqed.models.circuit.postselection import Postselection, selection_of
from jaxqed.models.circuit.preparation import completed
from jaxqed.models.circuit.request import Request
from jaxqed.models.decoding.sampled_results import SampledRun
from jaxqed.noise.leakage import with_leakage, with_lost_reads
from jaxqed.noise.placement import add_noise, has_noise

if TYPE_CHECKING:
    from jaxqed.models.circuit.estimate import EstimatedModel
    from jaxqed.models.wide.model import DecodedEstimate

_KINDS = {"circuit": stim.Circuit, "error model": stim.DetectorErrorModel}


@jax.tree_util.register_static
class CircuitModel(ExactAnswers):
    """The exact post-selected rates of a Stim circuit or detector error model.

    In every method, `noise` is a dict of factors on the written probabilities, each 1 by default:
    "scale" for all, an instruction's name, or "tag:" and a tag. Its key "locations" replaces
    `probabilities`, and "angles" replaces `angles`. `noise_keys` lists them all.

    Args:
        circuit: A `stim.Circuit` or `stim.DetectorErrorModel`, as from `read_circuit`.
        postselect: What rejects a shot: "all" detectors, "none", those "marked" by a non-zero
            fourth coordinate, their indices, a Boolean mask, or a function of a detector's index
            and coordinates. It may also list names such as "D0" and "L1". "L1=1" keeps the shots
            in which that parity of results is 1, so it may be random.
        noise_model: "paper", "uniform" or "si1000", for a circuit without noise. It is "paper" if
            only `p` is given.
        p: The strength of the noise model, 1e-3 by default.
        layout: Whether to put the circuit into ticks before adding noise.
        leak: The chance that each qubit of a two-qubit gate leaks after it.
        relax: The chance that each of them, if it is leaked, then returns.
        lost_reads: The chance that a qubit reads 1 after LOSS, 0.5 by default.
        decoder: What corrects the observables from the other detectors, which are summed out
            without one: "optimal", "matching", "correlated-matching", "gap-matching", a
            `sinter.Decoder`, or a function from events to flips or to (flips, gaps).
        decoder_noise: The noise that the decoder is built for, if not that written. The decoder
            stays fixed as the noise varies.
        min_gap: Rejects the shots with a smaller gap: a natural logarithm, or a string such as
            "60dB". A decoder that reports no gaps is cut by the syndrome's true gap.
        postselection_mask: sinter's bit-packed mask, in place of `postselect`.

    Attributes:
        decoder: The decoder as it was given, or None.
        min_gap: The cut as a natural logarithm; 0 if there is none.

    Example:
        >>> circuit = stim.Circuit('''
        ...     DEPOLARIZE2(0.15) 0 1
        ...     M 0 1
        ...     DETECTOR rec[-2]
        ...     OBSERVABLE_INCLUDE(0) rec[-1]''')
        >>> rates = CircuitModel(circuit).rates({"scale": 1.0})
        >>> print(f"{rates.acceptance:.2f} {rates.logical_error:.4f}")
        0.92 0.0435
    """

    evaluator: ExactEvaluator
    decoder: Any
    min_gap: float
    _given: Given

    def __init__(
        self,
        circuit: Source,
        postselect: Postselection = "all",
        *,
        noise_model: str | None = None,
        p: float | None = None,
        layout: bool = False,
        leak: float | None = None,
        relax: float | None = None,
        lost_reads: float | None = None,
        decoder: Any = None,
        decoder_noise: Noise | None = None,
        min_gap: float | str | None = None,
        postselection_mask: Any = None,
    ) -> None:
        given: Given
        if isinstance(circuit, stim.DetectorErrorModel):
            if layout or any(x is not None for x in (noise_model, p, leak, relax, lost_reads)):
                raise JaxqedError("An error model has its own noise. Leave the noise model out.")
            given = GivenErrorModel(circuit)
        else:
            noisy = with_leakage(_with_noise(as_stim(circuit), noise_model, p, layout), leak, relax)
            given = GivenCircuit(with_lost_reads(noisy, lost_reads))
        selection = selection_of(given.written, postselect, postselection_mask)
        cut = checked_gap(min_gap)
        if decoder is None:
            for name, value in (("decoder_noise", decoder_noise), ("min_gap", min_gap)):
                if value is not None:
                    raise JaxqedError(
                        f"{name} is given without a decoder. Name one, or leave it out."
                    )
            evaluator = undecoded_evaluator(given, selection)
        else:
            decoder = checked_decoder(decoder)
            evaluator = decoding_evaluator(given, selection, decoder, decoder_noise, cut)
        for caution in evaluator.table.hidden.cautions if evaluator.table.hidden else ():
            warn(caution)
        vars(self).update(evaluator=evaluator, decoder=decoder, min_gap=cut, _given=given)

    def __reduce__(self) -> tuple[Any, ...]:
        written, policy = self._given.written, self.evaluator.policy
        kind = next(name for name, kind in _KINDS.items() if isinstance(written, kind))
        options: dict[str, Any] = {"decoder": self.decoder}
        if policy:
            options |= {"decoder_noise": policy.built_for, "min_gap": self.min_gap}
        # Stim's own pickle rounds every probability to six digits.
        text = exact_text(written)
        return _rebuilt, (type(self), kind, text, self.evaluator.selection.names(), options)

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
        min_gap: float | str | None = None,
        layout: bool = False,
        leak: float | None = None,
        relax: float | None = None,
        lost_reads: float | None = None,
    ) -> "CircuitModel":
        """A circuit that prepares a basis state of a code, followed by an ideal reading of it.

        The logicals are those that the circuit fixes.

        Args:
            circuit: The preparation, with no observables. If it has no detectors either, a shot is
                accepted when every measurement gives its noiseless value.
            code: The code.
            noise_model: As for the class. A noiseless circuit gets the paper's by default.
            p: The strength of the noise model.
            data: The circuit's qubit for each of the code's; 0 to n - 1 by default.
            final_check: Whether an ideal check at the end rejects too. Without it, any wrong label
                counts as a logical error.
            decoder: Makes that check correct instead of reject.
            min_gap: As for the class.
            layout: Whether to put the circuit into ticks before adding noise.
            leak: As for the class.
            relax: As for the class.
            lost_reads: As for the class.

        Returns:
            The model of the completed circuit.

        Example:
            >>> circuit = stim.Circuit("X_ERROR(0.1) 0 1")
            >>> model = CircuitModel.preparation(circuit, Code(["ZZ"]))
            >>> print(f"{model.rates().acceptance:.2f}")
            0.82
        """
        circuit = as_stim(circuit)
        if not has_noise(unroll(circuit)):
            noise_model = noise_model or "paper"
        if decoder is not None and not final_check:
            raise JaxqedError("A decoder needs the final check's syndrome. Leave one of them out.")
        noisy = with_leakage(_with_noise(circuit, noise_model, p, layout), leak, relax)
        whole = completed(noisy, code, data, final_check)
        own = whole.num_detectors - (decoder is not None) * len(code.generators)
        return cls(whole, range(own), lost_reads=lost_reads, decoder=decoder, min_gap=min_gap)

    def __repr__(self) -> str:
        return (
            f"<CircuitModel: {len(self.locations)} locations, {len(self.postselected)} of "
            f"{self.detectors} detectors post-selected, {self.observables} observables>"
        )

    @property
    def circuit(self) -> Source:
        """The circuit or error model, with its noise."""
        return self._given.written.copy()

    @property
    def angles(self) -> np.ndarray:
        """The rotations' angles in radians, in order. The noise key "angles" replaces them."""
        return self.evaluator.source.angles.copy()

    @property
    def leakage_rule(self) -> str | None:
        """The rule that leakage or loss follows here, since tools differ on it.

        Returns:
            A sentence, or None if the circuit has neither.

        Example:
            >>> model = CircuitModel(stim.Circuit("CZ 0 1"), leak=1e-3)
            >>> model.leakage_rule.partition(":")[0]
            "Leakage follows deltakit-stim's rule"
        """
        return self._given.leakage_rule

    @property
    def left_out(self) -> LeftOut | None:
        """The faults that a built-in matcher's graph lacks; None for any other decoder."""
        policy = self.evaluator.policy
        return policy.decoder.left_out if policy and policy.decoder else None

    def estimated(
        self,
        precision: float = 0.05,
        seed: int = 0,
        *,
        noise: Noise | None = None,
        max_seconds: float = 120.0,
        executor: Executor | None = None,
        progress: Callable[[float], None] | None = None,
    ) -> "EstimatedModel | DecodedEstimate":
        """A model of any width, with an error bar. It is found once, and then takes any noise.

        Args:
            precision: The relative standard error wanted of the logical error.
            seed: Fixes the result, unless time runs out.
            noise: The noise at which that precision is wanted.
            max_seconds: After this long it warns, and returns what it has.
            executor: Where a decoder's batches run. The default is this machine's cores.
            progress: Called with the relative error so far, which is infinite at first.

        Returns:
            A model whose `rates` have a `standard_error`, and say whether it is `reliable`.
            With a decoder it is a `DecodedEstimate`, and otherwise an `EstimatedModel`.

        Example:
            >>> errors = stim.DetectorErrorModel("error(0.01) D0 L0\\nerror(0.01) D0")
            >>> estimate = CircuitModel(errors).estimated()  # doctest: +SKIP
            >>> print(f"{estimate.rates().logical_error:.0e}")  # doctest: +SKIP
            1e-04
        """
        request = Request.checked(noise, precision, seed, max_seconds, progress)
        return approximate.estimated(self._given, self.evaluator, request, executor)

    def sampled(
        self,
        shots: int,
        noise: Noise | None = None,
        *,
        seed: int = 0,
        tradeoff: bool = False,
        executor: Executor | None = None,
        progress: Callable[[int], None] | None = None,
    ) -> SampledRun:
        """The frequencies among Stim's samples, after decoding and any cut on the gap.

        Args:
            shots: How many to draw, rejected ones included.
            noise: Factors on the written noise.
            seed: Fixes the result, on any number of workers.
            tradeoff: Whether to find true gaps for the result's `tradeoff()`, if the decoder
                reports none of its own.
            executor: Where the batches run. The default is this machine's cores.
            progress: Called with the shots of each batch as it ends.

        Returns:
            The counts and their frequencies, with an interval for the logical error.

        Example:
            >>> model = CircuitModel(stim.DetectorErrorModel("error(0.1) D0\\nerror(0.01) L0"))
            >>> print(f"{model.sampled(10**5).acceptance:.2f}")
            0.90
        """
        draw = approximate.Draw(shots, seed, tradeoff, executor, progress)
        return approximate.sampled(self._given, self.evaluator, noise, draw)


def _rebuilt(cls: type, kind: Any, text: str, postselect: list[str], options: Any) -> CircuitModel:
    """Stored pickles name this function. In older ones, `kind` is Stim's class itself."""
    return cls(_KINDS.get(kind, kind)(text), postselect, **options)


def _with_noise(
    circuit: stim.Circuit, noise_model: str | None, p: float | None, layout: bool
) -> stim.Circuit:
    if noise_model is None and p is None:
        require_circuit(circuit)
        if layout:
            raise JaxqedError("layout only changes where a noise model puts noise. Give one too.")
        return circuit
    return add_noise(circuit, noise_model or "paper", 1e-3 if p is None else p, layout=layout)
