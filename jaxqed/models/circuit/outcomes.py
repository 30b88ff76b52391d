"""How a circuit's shots end when nothing is decoded: rejected, right, or wrong in some way."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import ratio
from jaxqed.engine.cost import SECONDS_PER_UPDATE, Cost, total_cost
from jaxqed.engine.progress import Listener
from jaxqed.engine.sharing import runs_at_once
from jaxqed.engine.state import State
from jaxqed.faults.source import FaultSource, Point
from jaxqed.models.circuit.joint import Joint, Tally
from jaxqed.models.circuit.marginals import (
    CHEAP_SECONDS,
    KEPT_OBSERVABLES,
    Marginals,
    flip_chances,
)
from jaxqed.models.circuit.postselection import Rows
from jaxqed.models.compilation import jitted

_T = TypeVar("_T")

_MOST_KEPT = 16  # leaves the faults about as many of a register's 30 bits


class Flips(NamedTuple):
    """Each judged row's chance of a flip among accepted shots.

    `acceptance` is given where terms cancel, to judge the rounding by.
    """

    chances: jax.Array
    acceptance: jax.Array | None


class Outcomes(Protocol):
    """What the rates are read off, with a decoder or without."""

    source: FaultSource

    @property
    def passing(self) -> Joint:
        """The sum that finds what the post-selection rejects."""

    @property
    def is_plain(self) -> bool:
        """Whether the source's weights need no program of their own."""

    @property
    def cost(self) -> Cost:
        """The predicted cost of `verdicts`."""

    @property
    def keeps_all(self) -> bool:
        """Whether `verdicts` has a bit for each judged row, so that it gives `flips` too."""

    def verdicts(self, point: Point, listener: Listener | None) -> State:
        """The accepted shots, of which entry 0 has the right ones. `lost` is the discard."""

    def flips(self, point: Point, listener: Listener | None) -> Flips:
        """The same shots, for one judged row at a time."""


def staged(
    read: Callable[..., _T], outcomes: Outcomes, point: Point, listener: Listener | None
) -> _T:
    """`read(outcomes, point, listener)`, with as little compiling as its source allows.

    The cases may be padded. If they are the weights, they go straight to the engine, whose programs
    circuits share. Any other weights are found in a program that belongs to `outcomes`.
    """
    if outcomes.is_plain:
        return read(outcomes, point, listener)
    return in_own_program(read, outcomes, point, listener)


def in_own_program(
    read: Callable[..., _T], outcomes: Outcomes, point: Point, listener: Listener | None
) -> _T:
    """The same without the padding, and compiled as a whole unless a caller is compiling it."""
    if runs_at_once(point):
        return jitted(_unpadded, outcomes, static=(1,))(read, point, listener)
    return _unpadded(outcomes, read, point, listener)


def _unpadded(
    outcomes: Outcomes, read: Callable[..., _T], point: Point, listener: Listener | None
) -> _T:
    cases = point.cases[: len(outcomes.source.table.written)]
    return read(outcomes, point._replace(cases=cases), listener)


class RawOutcomes:
    """A few observables are kept as bits of the register. Many are only right or wrong."""

    def __init__(self, source: FaultSource, rows: Rows) -> None:
        self.source = source
        self.rows = rows

    def _joint(self, kept: tuple[int, ...], also_required: tuple[int, ...] = ()) -> Joint:
        return Joint(self.source, kept, self.rows.required + also_required, self.rows.chosen)

    @cached_property
    def _joints(self) -> list[Joint]:
        """One that keeps the observables; or one for the right shots and one for all accepted."""
        judged = self.rows.judged
        few = len(judged) <= KEPT_OBSERVABLES
        kept = self._joint(judged)
        if self.source.floor:
            # Where terms cancel anyway, subtracting the right shots loses no digit.
            return [kept] if few else [self._joint((), judged), self._joint(())]
        if len(judged) <= 2 or (few and kept.cost.seconds < CHEAP_SECONDS):
            return [kept]
        tally = Tally(self.source, judged, self.rows.required, self.rows.chosen)
        if few:
            tally.rival = int(kept.cost.seconds / SECONDS_PER_UPDATE)
        # Only a line can tally, so where that is slow, a tree or its slices may afford more bits.
        may_keep = few or (len(judged) <= _MOST_KEPT and tally.cost.seconds > CHEAP_SECONDS)
        if may_keep and _rank(kept.cost) <= _rank(tally.cost):
            return [kept]
        return [tally, self._joint(())] if tally.cost.fits else [tally]

    @property
    def passing(self) -> Joint:
        return self._joints[-1]

    @property
    def is_plain(self) -> bool:
        return all(joint.posed.is_plain for joint in self._joints)

    @property
    def keeps_all(self) -> bool:
        first = self._joints[0]
        return first.question.kept == self.rows.judged and not isinstance(first, Tally)

    @cached_property
    def cost(self) -> Cost:
        return total_cost(*(joint.cost for joint in self._joints))

    def verdicts(self, point: Point, listener: Listener | None) -> State:
        first, *others = (joint(point, listener) for joint in self._joints)
        if not others:
            return first
        accepted = others[0]
        if isinstance(self._joints[0], Tally):
            return first._replace(lost=accepted.lost)
        right = first.register[0] * jnp.exp(first.log_weight - accepted.log_weight)
        return accepted._replace(register=jnp.stack([right, accepted.register[0] - right]))

    def flips(self, point: Point, listener: Listener | None) -> Flips:
        if self.keeps_all:
            return flips_of([self._joints[0](point, listener)])
        if isinstance(self._joints[0], Tally) and not self._joints[0].targets:
            return Flips(self._marginals(point, listener), None)
        return flips_of([joint(point, listener) for joint in self._by_group])

    @cached_property
    def _marginals(self) -> Marginals:
        return Marginals(self._joints[0].posed, len(self.rows.judged), self.source.remedy)

    @cached_property
    def _by_group(self) -> list[Joint]:
        judged = self.rows.judged
        starts = np.arange(0, len(judged), KEPT_OBSERVABLES)
        return [self._joint(judged[start : start + KEPT_OBSERVABLES]) for start in starts]


@jax.jit
def flips_of(states: list[State]) -> Flips:
    """From distributions that keep the judged rows between them."""
    chances = jnp.concatenate([flip_chances(state.register) for state in states])
    return Flips(chances, states[0].register.sum() * states[0].weight)


def wrong_share(register: jax.Array) -> jax.Array:
    """The wrong entries are summed, since 1 less the right one would lose a small rate's digits."""
    return ratio(register[1:].sum(), register.sum())


def _rank(cost: Cost) -> tuple[bool, float]:
    return not cost.fits, cost.seconds
