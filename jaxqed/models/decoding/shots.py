"""The likelihood of a shot's detection events, and the posterior of its observables.

Events only move the target from zero to another mask. Certain flips of a few faults move it back,
so one plan, as narrow as full post-selection, serves every shot.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import gf2, limits
from jaxqed.arguments import is_traced
from jaxqed.engine.convolution import matmul
from jaxqed.engine.cost import require_affordable
from jaxqed.engine.execute import execute
from jaxqed.engine.planning import Plan, build_plan, schedule
from jaxqed.engine.problem import FLIP, Channel, Problem
from jaxqed.errors import JaxqedError, shorten
from jaxqed.faults.table import FaultTable
from jaxqed.models.compilation import compiled

_FEW_SHOTS, _MANY_SHOTS = 8, 128
_BATCH_BYTES = 2**28
_TYPICAL_SHOTS = 1000  # how often the plan is taken to run, which sets the effort of its search


def checked_events(events: Any, detectors: int) -> Any:
    try:
        array = events if is_traced(events) else np.asarray(events)
    except ValueError:
        array = np.asarray(None)
    if array.ndim != 2 or array.shape[1] != detectors:
        packed = array.dtype == np.uint8 and array.shape[1:] == (-(-detectors // 8),)
        hint = "Unpack them with np.unpackbits(..., bitorder='little')." if packed else ""
        raise JaxqedError(
            f"The events have shape {array.shape}. Give (shots, {detectors}): a column for every "
            f"detector, post-selected or not, and none for the observables. {hint}".strip()
        )
    if array.dtype != bool and not is_traced(array) and not np.isin(array, (0, 1)).all():
        raise JaxqedError(f"The events are {shorten(repr(events))}. Give Booleans, or 0 and 1.")
    return array.astype(bool)


def distinct_events(events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different rows, and which of them each shot has."""
    packed = np.packbits(np.pad(events, ((0, 0), (0, 1))), 1)
    keys = np.ascontiguousarray(packed).view(f"V{packed.shape[1]}").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return events[first], which


class Shots:
    """The distribution of some observables beside each shot's events."""

    def __init__(self, table: FaultTable, observables: Sequence[int]) -> None:
        self.keep, self.detectors = len(observables), table.detectors
        rows = [*(table.detectors + j for j in observables), *range(table.detectors)]
        channels = table.channels_over(rows)
        masks = dict.fromkeys(mask for channel in channels for mask in channel.basis)
        span, self._flips = gf2.Span(), []
        for mask in sorted(masks, key=len):
            if span.add(gf2.vector(mask) >> self.keep, 1 << len(span)):
                self._flips.append(mask)
        for row in range(table.detectors):
            span.add(1 << row)
        self._solutions = [span.reduce(1 << row)[1] for row in range(table.detectors)]
        flips = [Channel((mask,), (1,), FLIP - i) for i, mask in enumerate(self._flips)]
        self.schedule = schedule(Problem(channels + flips, self.keep, runs=_TYPICAL_SHOTS))

    @cached_property
    def _plan(self) -> Plan:
        require_affordable(
            self.schedule.cost,
            "The likelihood of one shot",
            "Use fewer rounds, or another decoder with sampling (model.sampled, --sample).",
        )
        return build_plan(self.schedule)

    def __call__(self, cases: jax.Array, events: Any) -> tuple[Any, Any]:
        """For each shot, a table over the observables and the logarithm of a factor on it."""
        which: Any = slice(len(events))
        if not is_traced(events):
            events, which = distinct_events(events)
        most = min(_BATCH_BYTES, limits.memory_limit()) // (
            self._plan.schedule.cost.memory // 8 + 1
        )
        size = _FEW_SHOTS if len(events) <= 4 * _FEW_SHOTS else _MANY_SHOTS
        size = 1 if self.schedule.cost.width > 20 else max(1, min(size, most))
        padding = ((0, -len(events) % size if len(events) else size), (0, 0))
        padded = (jnp if is_traced(events) else np).pad(events, padding)
        batches = padded.reshape(len(padded) // size, size, self.detectors)
        ends: Any
        logs: Any
        if not is_traced((events, cases)):
            parts = [_batch(self, cases, batch) for batch in batches]
            ends, logs = (np.concatenate(column) for column in zip(*parts, strict=True))
        else:
            ends, logs = _batches(self, cases, batches)
        return ends[which], logs[which]

    def batches(self, cases: jax.Array, events: jax.Array) -> tuple[jax.Array, jax.Array]:
        ends, logs = jax.lax.map(jax.checkpoint(partial(self.batch, cases)), events)
        return ends.reshape(-1, ends.shape[-1]), logs.ravel()

    def batch(self, cases: jax.Array, events: jax.Array) -> tuple[jax.Array, jax.Array]:
        solutions = np.zeros((self.detectors, len(self._flips)))
        masks = np.zeros((len(self._flips), self.keep + self.detectors))
        for row, solution in zip(solutions, self._solutions, strict=True):
            row[list(gf2.set_bits(solution))] = 1
        for row, mask in zip(masks, self._flips, strict=True):
            row[list(mask)] = 1
        flips = matmul(events.astype(float), solutions) % 2
        moved = (matmul(flips, masks) % 2).astype(np.int32)
        possible = (moved[:, self.keep :] == events).all(1, keepdims=True)
        offsets = (moved[:, : self.keep] << np.arange(self.keep)[None]).sum(1, keepdims=True)
        state = jax.vmap(lambda own: execute(self._plan, cases, flips=own))(flips.astype(np.int32))
        ends = jnp.take_along_axis(state.register, np.arange(1 << self.keep)[None] ^ offsets, 1)
        return ends * possible + 0 * jax.lax.stop_gradient(cases.sum()), state.log_weight


_batch, _batches = compiled(Shots.batch), compiled(Shots.batches)


def likeliest(shots: Shots, cases: jax.Array, events: np.ndarray) -> np.ndarray:
    """The optimal decoder's flips for each shot."""
    return best_columns(shots(cases, events)[0])[:, None] >> np.arange(shots.keep) & 1 == 1


def best_columns(table: np.ndarray) -> np.ndarray:
    """The first of each row's largest entries. Rounding, which differs by plan, settles no tie."""
    tie = 1e-10 if table.dtype == np.float64 else 1e-4
    return (table >= (1 - tie) * table.max(1, keepdims=True)).argmax(1)
