"""The likelihood of a shot's detection events, and the posterior of its observables.

Events only move the target of the sum, so one plan, as narrow as full post-selection, serves every
shot.
"""

from collections.abc import Collection
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import limits
from jaxqed.arguments import is_traced
from jaxqed.errors import JaxqedError, shorten
from jaxqed.faults.source import FaultSource, Point
from jaxqed.models.circuit.joint import Joint
from jaxqed.models.circuit.marginals import KEPT_OBSERVABLES, flip_chances
from jaxqed.models.compilation import compiled

# Shots are run in batches of one of two sizes, so that any number of them compiles at most twice.
_FEW_SHOTS, _MANY_SHOTS = 8, 128
_BATCH_BYTES = 2**28
_WIDEST_BATCHED = 20  # bits; one wider register already fills the caches
_REFUSAL = (
    "The likelihood of one shot",
    "The posterior, the optimal decoder and a syndrome's true gap all need it. Use fewer rounds, "
    "or to decode, 'gap-matching', which reports its own gaps.",
)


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


class Shots(Joint):
    """The distribution of some observables beside each shot's events."""

    runs = 1000  # about how many different syndromes a data set has

    def __init__(self, source: FaultSource, observables: tuple[int, ...]) -> None:
        super().__init__(source, observables, tuple(range(source.table.detectors)), {}, _REFUSAL)
        self.question = self.question._replace(targeted=True)

    def each(self, point: Point, events: Any) -> tuple[Any, Any]:
        """For each shot, a table over the observables and the logarithm of a factor on it."""
        self.summation.require_affordable()
        which: Any = slice(len(events))
        if not is_traced(events):
            events, which = distinct_events(events)
        size = self._batch_size(len(events))
        spare = -len(events) % size if len(events) else size
        padded = (jnp if is_traced(events) else np).pad(events, ((0, spare), (0, 0)))
        batches = padded.reshape(len(padded) // size, size, events.shape[1])
        tables: Any
        logs: Any
        if is_traced((events, point)):
            tables, logs = _batches(self, point, batches)
        else:
            parts = [_batch(self, point, batch) for batch in batches]
            tables, logs = (np.concatenate(column) for column in zip(*parts, strict=True))
        return tables[which], logs[which]

    def _batch_size(self, shots: int) -> int:
        if self.cost.width > _WIDEST_BATCHED:
            return 1
        # Much of a narrow plan's memory is its tables, which the shots of a batch share.
        room = min(_BATCH_BYTES, limits.memory_limit()) // (self.cost.memory // 8 + 1)
        return max(1, min(_FEW_SHOTS if shots <= 4 * _FEW_SHOTS else _MANY_SHOTS, room))

    def batches(self, point: Point, events: jax.Array) -> tuple[jax.Array, jax.Array]:
        tables, logs = jax.lax.map(jax.checkpoint(partial(self.batch, point)), events)
        return tables.reshape(-1, tables.shape[-1]), logs.ravel()

    def batch(self, point: Point, events: jax.Array) -> tuple[jax.Array, jax.Array]:
        assert self.targets
        flipped = jnp.pad(events, ((0, 0), (len(self.question.kept), 0)))
        state = jax.vmap(partial(self.at, point))(self.targets.moves(flipped ^ self.target[None]))
        return state.register, state.log_weight


_batch = compiled(Shots.batch)
_batches = compiled(Shots.batches)


class Likelihoods:
    """What single shots say of the observables, and of the noise.

    The rows in `exempt` need no usual value: if they are random, a parity of 1 counts as a flip.
    """

    def __init__(self, source: FaultSource, exempt: Collection[int]) -> None:
        self._source = source
        self._exempt = exempt
        self._plans: dict[tuple[int, ...], Shots] = {}

    def _tables(self, observables: tuple[int, ...], point: Point, events: Any) -> tuple[Any, Any]:
        events = checked_events(events, self._source.table.detectors)
        if observables not in self._plans:
            shots = Shots(self._source, observables)
            shots.summation.require_affordable()
            rows = shots.question.required + observables
            self._source.require_definite(row for row in rows if row not in self._exempt)
            self._plans[observables] = shots
        return self._plans[observables].each(point, events)

    def log_likelihood(self, point: Point, events: Any) -> jax.Array:
        return _log_totals(*self._tables((), point, events))

    def posterior(self, point: Point, events: Any) -> tuple[jax.Array, jax.Array]:
        """The chance of a flip by (shot, observable), and each shot's log likelihood."""
        first = self._source.table.detectors
        stop = first + self._source.table.observables
        parts = []
        for start in range(first, max(stop, first + 1), KEPT_OBSERVABLES):
            observables = tuple(range(start, min(start + KEPT_OBSERVABLES, stop)))
            tables, logs = self._tables(observables, point, events)
            parts.append(_flip_chances(tables))
        return jnp.concatenate(parts, 1), _log_totals(tables, logs)


_flip_chances = jax.jit(jax.vmap(flip_chances))


@jax.jit
def _log_totals(tables: jax.Array, logs: jax.Array) -> jax.Array:
    totals = tables.sum(1)
    impossible = totals <= 0
    return jnp.where(impossible, -jnp.inf, jnp.log(jnp.where(impossible, 1, totals)) + logs)


def best_columns(table: np.ndarray) -> np.ndarray:
    """The first of each row's largest entries. Rounding, which differs by plan, settles no tie."""
    tie = 1e-10 if table.dtype == np.float64 else 1e-4
    return (table >= (1 - tie) * table.max(1, keepdims=True)).argmax(1)


def gaps_of(table: np.ndarray) -> np.ndarray:
    """The logarithm of the ratio of each row's two largest entries. NaN for a row of zeros."""
    padded = np.pad(table, ((0, 0), (0, int(table.shape[1] == 1))))
    second, first = np.partition(padded, -2, 1)[:, -2:].T
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(first) - np.log(second)
