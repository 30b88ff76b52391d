"""How a circuit's shots end after decoding, from a table of syndromes and observables."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import gf2, limits
from jaxqed.decoders.protocol import SAME_GAP, Decoder, needs_error_model
from jaxqed.engine.cost import SECONDS_PER_UPDATE, Cost, float_bytes, require_affordable
from jaxqed.engine.progress import Listener, announce
from jaxqed.engine.sharing import standard
from jaxqed.engine.state import State
from jaxqed.faults.source import FaultSource, Point
from jaxqed.models.circuit.joint import Joint
from jaxqed.models.circuit.outcomes import Flips, flips_of, staged
from jaxqed.models.circuit.postselection import Rows
from jaxqed.models.decoding.policy import Policy
from jaxqed.models.decoding.shots import best_columns, gaps_of

_BATCH_BITS = 16  # a decoder is given 2^16 syndromes at a time: a few megabytes of events


class _Verdicts(NamedTuple):
    """What the decoder does with each syndrome."""

    choices: np.ndarray  # the flips that it predicts, as a number
    discarded: np.ndarray | None = None
    gaps: np.ndarray | None = None  # its own, if it reports any; NaN where it was not asked


class DecodedOutcomes:
    """The joint distribution keeps the observables, and then a bit for each decoded detector.

    As in sinter, a post-selected observable rejects the shots in which it is mispredicted. One
    with a chosen value is not decoded: it is a parity of results, and is required like a detector.
    """

    keeps_all = True

    def __init__(self, source: FaultSource, rows: Rows, policy: Policy) -> None:
        count = source.table.detectors
        self.source = source
        self._rows = rows
        self._policy = policy
        self._required = tuple(row for row in rows.required if row < count or row in rows.chosen)
        self._observables = tuple(sorted({*rows.required, *rows.judged} - {*self._required}))

    @cached_property
    def _every_detector(self) -> Joint:
        """The distribution of all the decoded detectors. It is never summed, only looked at."""
        decoded = sorted(set(range(self.source.table.detectors)) - set(self._required))
        return Joint(self.source, tuple(decoded), self._required, self._rows.chosen)

    @property
    def passing(self) -> Joint:
        return self._joint

    @property
    def is_plain(self) -> bool:
        return self._every_detector.posed.is_plain

    @cached_property
    def _fired(self) -> list[int]:
        """For each bit of a syndrome's index, the decoded detectors that it fires, as a vector.

        The lowest is the bit's own. A detector that the others determine takes no bit.
        """
        joint = self._every_detector
        masks = dict.fromkeys(mask for channel in joint.posed.channels for mask in channel.basis)
        flipped_by: dict[int, int] = {}
        for i, mask in enumerate(masks):
            for row in mask:
                flipped_by[row] = flipped_by.get(row, 0) | 1 << i
        keep = len(joint.question.kept)
        span = gf2.Span(vector for row, vector in flipped_by.items() if row >= keep)
        fired: list[int] = []
        for row in range(keep):
            vector = flipped_by.get(row, 0)
            if span.add(vector, 1 << len(fired)):
                fired.append(0)
            for bit in gf2.set_bits(span.reduce(vector)[1]):
                fired[bit] |= 1 << row
        return fired

    @cached_property
    def _refusal(self) -> tuple[str, str]:
        remedy = "Each decoded detector costs a bit. Post-select more of them"
        if self.source.obstacle:
            remedy += ", or use fewer rounds."
        else:
            remedy += (
                ", estimate (model.estimated, --estimate), or sample (model.sampled, --sample)."
            )
        return f"Decoding {len(self._fired)} detectors", remedy

    @cached_property
    def _joint(self) -> Joint:
        decoded = self._every_detector.question.kept
        own = tuple(decoded[next(gf2.set_bits(fired))] for fired in self._fired)
        kept = self._observables + own
        return Joint(self.source, kept, self._required, self._rows.chosen, self._refusal)

    @cached_property
    def cost(self) -> Cost:
        bits = len(self._observables) + len(self._fired)
        if bits <= limits.REGISTER_BITS:
            return self._joint.cost
        # Planning is pointless. At the least, such a table is written, gathered and read.
        size = float_bytes() << bits
        seconds = 2 * SECONDS_PER_UPDATE * 2.0 ** min(bits, 1000)
        return Cost(bits, 1 << bits, 3 * size, 6 * size, seconds)

    def table(self, point: Point, listener: Listener | None = None) -> State:
        """The register's index has the observables in its low bits, and then the syndrome."""
        require_affordable(self.cost, *self._refusal)
        state = self._joint(point, listener)
        # A flip can be predicted only of what has a usual value.
        self.source.require_definite(self._every_detector.question.kept + self._observables)
        return state

    def _built_table(self) -> np.ndarray:
        """The table at the decoder's own noise. Rounding cannot be told from 0 below the floor."""
        with jax.core.eval_context():
            point = Point(standard(self._policy.cases))
            state = staged(DecodedOutcomes.table, self, point, None)
        table = np.asarray(state.register).reshape(-1, 1 << len(self._observables))
        if self.source.floor:
            resolved = table.max(1, keepdims=True) * float(state.weight) > self.source.floor
            table = np.maximum(table, 0) * resolved
        return table

    @cached_property
    def _verdicts(self) -> _Verdicts:
        kind = np.min_scalar_type((1 << len(self._observables)) - 1)
        with jax.core.eval_context():  # the decoder may use JAX too
            decoder = self._policy.decoder
            if decoder is None:
                return _Verdicts(best_columns(self._built_table()).astype(kind))
            return self._ask(decoder, kind)

    def _ask(self, decoder: Decoder, kind: np.dtype) -> _Verdicts:
        size = 1 << len(self._fired)
        choices = np.zeros(size, kind)
        discarded = np.zeros(size, bool)
        gaps = np.full(size, np.nan) if decoder.reports_gaps else None
        columns = np.array(self._observables, int) - decoder.detectors
        # A decoder that is built from an error model may fail on events that the model lacks.
        asks_all = self._policy.written.all() or not needs_error_model(decoder.choice)
        possible: Any = np.ones(size, bool) if asks_all else self._built_table().any(1)
        for start, events in self._batches():
            announce(f"decoding syndrome {start:,} of {size:,}")
            asked = np.flatnonzero(possible[start : start + len(events)])
            if len(asked):
                decoded = decoder(events[asked])
                choices[start + asked] = decoded.flips[:, columns] @ (1 << np.arange(len(columns)))
                discarded[start + asked] = decoded.discarded
                if gaps is not None:
                    gaps[start + asked] = decoded.gaps
        announce("")
        return _Verdicts(choices, discarded if discarded.any() else None, gaps)

    def _batches(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each batch's first syndrome, and the events of its syndromes."""
        decoded = np.array(self._every_detector.question.kept, int)
        by_bit = np.zeros((len(self._fired), self.source.table.detectors), bool)
        for events, fired in zip(by_bit, self._fired, strict=True):
            events[decoded[list(gf2.set_bits(fired))]] = True
        first = self._first_events()[None]
        for events in by_bit[:_BATCH_BITS]:
            first = np.concatenate([first, first ^ events])
        for start in range(0, 1 << len(by_bit), len(first)):
            yield start, first ^ np.logical_xor.reduce(by_bit[list(gf2.set_bits(start))])

    def _first_events(self) -> np.ndarray:
        """The events of syndrome 0. A chosen value may fire detectors that have no bit."""
        joint = self._every_detector
        events = np.zeros(self.source.table.detectors, bool)
        if joint.targets:
            possible = joint.targets.move(joint.target).offset
            for fired in self._fired:
                if possible & fired & -fired:
                    possible ^= fired
            events[[joint.question.kept[row] for row in gf2.set_bits(possible)]] = True
        chosen = [row for row in self._rows.chosen if row < len(events)]
        if chosen:
            events[chosen] = (self.source.signs(chosen) < 0) ^ [*map(joint.chosen.get, chosen)]
        return events

    def _gaps(self) -> np.ndarray:
        """The decoder's own, or else the true ones. NaN where its noise cannot cause a syndrome."""
        own = self._verdicts.gaps
        return gaps_of(self._built_table()) if own is None else own

    @cached_property
    def _rejected(self) -> np.ndarray | None:
        """The syndromes that the decoder discards, or that are cut."""
        discarded = self._verdicts.discarded
        if not self._policy.min_gap:
            return discarded
        cut = ~(self._gaps() >= self._policy.min_gap - SAME_GAP)
        return cut if discarded is None else cut | discarded

    @cached_property
    def gap_groups(self) -> tuple[np.ndarray, np.ndarray]:
        """The different gaps, rising, and which of them each syndrome has."""
        gaps = self._gaps()
        # A syndrome that could not occur, but may at other noise, is the first to be rejected.
        gaps = np.where(np.isnan(gaps), np.fmin.reduce(gaps, initial=np.inf), gaps)
        order = np.argsort(gaps)
        rising = gaps[order]
        is_new = np.append(True, rising[1:] > rising[:-1] + SAME_GAP)
        groups = np.empty(len(gaps), np.int32)
        groups[order] = np.cumsum(is_new) - 1
        return rising[is_new], groups

    @cached_property
    def _passing(self) -> tuple[bool, ...]:
        """For each set of mistakes, whether it is on judged observables alone."""
        rejecting = [i for i, row in enumerate(self._observables) if row not in self._rows.judged]
        sets = np.arange(1 << len(self._observables))
        return tuple((sets & gf2.vector(rejecting) == 0).tolist())

    def verdicts(self, point: Point, listener: Listener | None) -> State:
        state = self.table(point, listener)
        return _judged(state, self._verdicts.choices, self._rejected, self._passing)

    def flips(self, point: Point, listener: Listener | None) -> Flips:
        return flips_of([self.verdicts(point, listener)])

    def past_each_gap(
        self, point: Point, groups: jax.Array, count: int
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The accepted and the wrong shots with each of `gap_groups` or more, and their weight."""
        state = self.table(point)
        register = _mistakes(state.register, self._verdicts.choices)[:, np.array(self._passing)]
        if self._verdicts.discarded is not None:
            register = register * ~_constant(self._verdicts.discarded)[:, None]

        def from_the_top(columns: jax.Array) -> jax.Array:
            return jax.lax.cumsum(jax.ops.segment_sum(columns.sum(1), groups, count), reverse=True)

        return from_the_top(register), from_the_top(register[:, 1:]), state.weight


def _mistakes(table: jax.Array, choices: np.ndarray) -> jax.Array:
    """The table indexed by [syndrome, the observables that the decoder gets wrong]."""
    choices = _constant(choices)
    table = table.reshape(len(choices), -1)
    for bit in range(table.shape[1].bit_length() - 1):
        swapped = table.reshape(len(table), -1, 2, 1 << bit)[:, :, ::-1]
        flipped = (choices >> bit & 1 == 1)[:, None]
        table = jnp.where(flipped, swapped.reshape(table.shape), table)
    return table


@partial(jax.jit, static_argnames="passing")
def _judged(
    state: State, choices: np.ndarray, is_rejected: np.ndarray | None, passing: tuple[bool, ...]
) -> State:
    """The accepted shots by their mistakes, once the decoder's rejections have joined the lost."""
    table = _mistakes(state.register, choices)
    rejected = jnp.zeros(())
    if is_rejected is not None:
        is_rejected = _constant(is_rejected)[:, None]
        rejected = (table * is_rejected).sum()
        table = table * ~is_rejected
    ends = table.sum(0)
    passes = np.array(passing)
    rejected += ends[~passes].sum()
    return state._replace(register=ends[passes], lost=state.lost + rejected * state.weight)


def _constant(array: np.ndarray) -> Any:
    """The barrier keeps XLA from expanding so large a constant while it compiles."""
    return jax.lax.optimization_barrier(jnp.asarray(array))
