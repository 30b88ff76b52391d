"""Exact rates after decoding, from the table of every syndrome beside its observables."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import gf2, limits
from jaxqed.arguments import ratio
from jaxqed.engine.cost import Cost, float_bytes, require_affordable
from jaxqed.engine.execute import execute
from jaxqed.engine.planning import Plan, Schedule, build_plan, schedule
from jaxqed.engine.problem import Problem
from jaxqed.engine.progress import Listener, announce
from jaxqed.engine.state import State
from jaxqed.faults.table import FaultTable
from jaxqed.models.circuit.contractions import flip_chances
from jaxqed.models.circuit.evaluator import CircuitEvaluator, with_underflow
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.compilation import compiled
from jaxqed.models.decoding.decoders import Predict
from jaxqed.models.decoding.shots import best_columns
from jaxqed.models.interface import Settings
from jaxqed.models.precision import underflow
from jaxqed.models.results import Tradeoff

_BATCH = 2**16
_SAME_GAP = 1e-9
_WAYS_OUT = (
    "Each decoded detector costs a bit. Post-select more of them, or sample with the decoder "
    "(model.sampled, --sample)."
)


class DecodingEvaluator(CircuitEvaluator):
    """The decoder is built once, at the noise `built_for`. Without `predictor` it is the optimal.

    As in sinter, a post-selected observable rejects the shots in which it is mispredicted.
    """

    doubt_names = ("underflow",)

    def __init__(
        self,
        fingerprint: str,
        table: FaultTable,
        selection: Selection,
        predictor: Callable[[np.ndarray], Predict] | None,
        built_for: Any,
        signs: Callable[[], np.ndarray],
    ) -> None:
        super().__init__(fingerprint, table, selection)
        self._predictor, self.built_for = predictor, self.check(built_for)
        self.signs = signs
        self._count, self._rejecting = table.observables, gf2.vector(selection.observables)

    @cached_property
    def _syndromes(self) -> list[int]:
        """For each bit of a syndrome's index, the detectors that it fires. Its lowest is its own.

        A detector that the others determine takes no bit.
        """
        masks = {mask for channel in self.table.channels for mask in channel.basis}
        rows = [0] * (self.table.detectors + self._count)
        for i, mask in enumerate(masks):
            for row in mask:
                rows[row] |= 1 << i
        span = gf2.Span(rows[detector] for detector in self.selection.detectors)
        fired: list[int] = []
        for detector in range(self.table.detectors):
            if span.add(rows[detector], 1 << len(fired)):
                fired.append(0)
            for bit in gf2.set_bits(span.reduce(rows[detector])[1]):
                fired[bit] |= 1 << detector
        return fired

    @cached_property
    def _schedule(self) -> Schedule:
        own = [next(gf2.set_bits(fired)) for fired in self._syndromes]
        kept = [*range(self.table.detectors, self.table.detectors + self._count), *own]
        channels = self.table.channels_over([*kept, *self.selection.detectors])
        return schedule(Problem(channels, len(kept)))

    def cost(self) -> Cost:
        if (bits := self._count + len(self._syndromes)) > limits.REGISTER_BITS:
            size = float_bytes() << bits
            return Cost(bits, 1 << bits, 3 * size, 6 * size, 1e-8 * 2.0 ** min(bits, 1000))
        return self._schedule.cost

    @cached_property
    def _plan(self) -> Plan:
        require_affordable(self.cost(), f"Decoding {len(self._syndromes)} detectors", _WAYS_OUT)
        return build_plan(self._schedule)

    def joint(self, cases: jax.Array, listener: Listener | None = None) -> State:
        """The register is indexed [syndrome, observables]."""
        state = execute(self._plan, cases, listener=listener)
        return state._replace(register=state.register.reshape(-1, 1 << self._count))

    @cached_property
    def built_written(self) -> np.ndarray:
        with jax.core.eval_context():
            return np.asarray(self.noise.written(self.built_for), float)

    def _built_table(self) -> np.ndarray:
        with jax.core.eval_context():
            return np.asarray(_table(self, self.built_for))

    @cached_property
    def predict(self) -> Predict | None:
        with jax.core.eval_context():
            return self._predictor(self.built_written) if self._predictor else None

    @cached_property
    def _choices(self) -> np.ndarray:
        """The flips that the decoder predicts for each syndrome."""
        kind = np.min_scalar_type((1 << self._count) - 1)
        if self.predict is None:
            return best_columns(self._built_table()).astype(kind)
        fired = np.zeros((len(self._syndromes), self.table.detectors), bool)
        for row, vector in zip(fired, self._syndromes, strict=True):
            row[list(gf2.set_bits(vector))] = True
        low = np.zeros((1, self.table.detectors), bool)
        for row in fired[: _BATCH.bit_length() - 1]:
            low = np.concatenate([low, low ^ row])
        choices = np.zeros(1 << len(fired), kind)
        # A decoder may fail on events that its noise cannot cause.
        possible: Any = self._built_table().any(1) if (self.built_written == 0).any() else None
        for start in range(0, len(choices), _BATCH):
            announce(f"decoding syndrome {start:,} of {len(choices):,}")
            own: Any = slice(None) if possible is None else possible[start : start + _BATCH]
            events = (low ^ np.logical_xor.reduce(fired[list(gf2.set_bits(start))]))[own]
            if len(events):
                with jax.core.eval_context():  # the decoder may use JAX too
                    flips = self.predict(events) @ (1 << np.arange(self._count))
                choices[start : start + _BATCH][own] = flips
        announce("")
        return choices

    def _residues(self, cases: jax.Array, listener: Listener | None) -> State:
        """The register is indexed [syndrome, the observables that the decoder gets wrong]."""
        state = self.joint(cases, listener)
        # The barrier keeps XLA from expanding so large a constant while it compiles.
        choices = jax.lax.optimization_barrier(jnp.asarray(self._choices))
        register = state.register
        for bit in range(self._count):
            swapped = register.reshape(len(register), -1, 2, 1 << bit)[:, :, ::-1]
            flipped = (choices >> bit & 1 == 1)[:, None]
            register = jnp.where(flipped, swapped.reshape(register.shape), register)
        return state._replace(register=register)

    def _accepted(self) -> np.ndarray:
        return np.arange(1 << self._count) & self._rejecting == 0

    def from_cases(
        self, cases: jax.Array, settings: Settings, listener: Listener | None
    ) -> dict[str, jax.Array]:
        state, accepted = self._residues(cases, listener), self._accepted()
        ends, poison = state.register.sum(0), 0 * jax.lax.stop_gradient(cases.sum())
        kept = ends[accepted]
        rates = {
            "acceptance": kept.sum() * state.weight,
            "discard": state.lost + ends[~accepted].sum() * state.weight,
            "logical_error": ratio(kept[1:].sum(), kept.sum()) if self.error_rows else jnp.nan,
        }
        return with_underflow({name: rate + poison for name, rate in rates.items()}, cases)

    def observable_errors(self, settings: Settings, listener: Listener | None) -> dict[str, Any]:
        cases = self.cases(settings)
        errors = flip_chances(self._residues(cases, listener).register.sum(0) * self._accepted())
        own = errors[np.array(self.error_rows, int) - self.table.detectors]
        return {"values": errors, "underflow": underflow(own, cases.max(initial=0))}

    def expectations(self, settings: Settings, listener: Listener | None) -> dict[str, Any]:
        return {
            "values": self.signs() * (1 - 2 * self.observable_errors(settings, listener)["values"])
        }

    @cached_property
    def _gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The different gaps, rising, and which of them each syndrome has."""
        table = np.pad(self._built_table(), ((0, 0), (0, int(not self._count))))
        second, first = np.partition(table, -2, 1)[:, -2:].T
        with np.errstate(divide="ignore", invalid="ignore"):
            gaps = np.log(first) - np.log(second)
        # A syndrome that could not occur, but may at other noise, is the first to be rejected.
        gaps[first == 0] = np.fmin.reduce(gaps, initial=np.inf)
        order = np.argsort(gaps)
        rising = gaps[order]
        new = np.append(True, rising[1:] > rising[:-1] + _SAME_GAP)
        groups = np.empty(len(gaps), np.int32)
        groups[order] = np.cumsum(new) - 1
        return rising[new], groups

    def tradeoff(self, settings: Settings) -> Tradeoff:
        gaps, groups = self._gaps
        acceptance, errors, doubts = _curve(self, settings, groups, len(gaps))
        self.review({"underflow": doubts})
        return Tradeoff(jnp.asarray(gaps), acceptance, errors)

    def curve(
        self, settings: Settings, groups: jax.Array, count: int
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        cases = self.cases(settings)
        state = self._residues(cases, None)
        kept = state.register[:, self._accepted()]
        totals, wrong = (
            jax.lax.cumsum(jax.ops.segment_sum(part.sum(1), groups, count), reverse=True)
            for part in (kept, kept[:, 1:])
        )
        errors = ratio(wrong, totals) if self.error_rows else jnp.nan * wrong
        return totals * state.weight, errors, underflow(errors[0], cases.max(initial=0))


_curve = compiled(DecodingEvaluator.curve, (3,))


@compiled
def _table(evaluator: DecodingEvaluator, settings: Settings) -> jax.Array:
    return evaluator.joint(evaluator.cases(settings)).register
