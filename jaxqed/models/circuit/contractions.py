"""The plans that give a whole circuit's acceptance and logical errors."""

from collections.abc import Sequence
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import ratio
from jaxqed.engine.cost import SECONDS_PER_UPDATE, Cost, require_affordable, total_cost
from jaxqed.engine.execute import execute
from jaxqed.engine.planning import Plan, Schedule, build_plan, schedule
from jaxqed.engine.problem import MARK, Channel, Mask, Problem
from jaxqed.engine.progress import Listener, announce
from jaxqed.faults.table import FaultTable
from jaxqed.models.results import CircuitRates

KEPT_OBSERVABLES, _MOST_KEPT = 8, 16
_CHEAP_SECONDS = 0.1
_WAYS_OUT = (
    "Ask for an estimate with an error bar (model.estimated, --estimate), post-select fewer "
    "detectors, use fewer rounds, or raise the limit if the machine has the memory."
)


class Contractions:
    """A few observables are kept as bits of the register; many are tallied as right or wrong."""

    def __init__(
        self, table: FaultTable, zero_rows: tuple[int, ...], error_rows: tuple[int, ...]
    ) -> None:
        self.table, self.zero_rows, self.error_rows = table, zero_rows, error_rows

    def _channels(self, observables: Sequence[int]) -> list[Channel]:
        """The channels over rows for `observables` and then for the selected detectors."""
        rows = [*(self.error_rows[j] for j in observables), *self.zero_rows]
        return self.table.channels_over(rows)

    def _keeping(self, observables: Sequence[int]) -> Schedule:
        return schedule(Problem(self._channels(observables), len(observables)))

    def _tallying(self, rival: int | None) -> Schedule:
        count = len(self.error_rows)
        marks = [Channel((Mask([j]),), (), MARK) for j in range(count)]
        channels = self._channels(range(count)) + marks
        # Observables often follow the qubits of a code, along which the trellis is narrow.
        touched = [[j for mask in c.basis for j in mask if j < count] for c in channels]
        by_qubit = [
            min(self.table.locations[self.table.owner[c.first]].qubits, default=0)
            if c.first != MARK
            else rows[0]
            for c, rows in zip(channels, touched, strict=True)
        ]
        hints = (by_qubit, *([pick(rows, default=0) for rows in touched] for pick in (min, max)))
        return schedule(Problem(channels, hints=hints, rival=rival))

    @cached_property
    def _schedules(self) -> list[Schedule]:
        count, kept = len(self.error_rows), None
        if count <= KEPT_OBSERVABLES:
            kept = self._keeping(range(count))
            if count <= 2 or kept.cost.seconds < _CHEAP_SECONDS:
                return [kept]
        tallied = self._tallying(int(kept.cost.seconds / SECONDS_PER_UPDATE) if kept else None)
        # Only a line can tally, so where that is slow, a tree or its slices may afford more bits.
        if not kept and count <= _MOST_KEPT and tallied.cost.seconds > _CHEAP_SECONDS:
            kept = self._keeping(range(count))
        if kept and _rank(kept.cost) <= _rank(tallied.cost):
            return [kept]
        return [tallied, self._keeping([])] if tallied.cost.fits else [tallied]

    @cached_property
    def cost(self) -> Cost:
        return total_cost(*(one.cost for one in self._schedules))

    @cached_property
    def _plans(self) -> list[Plan]:
        require_affordable(self.cost, "This circuit", _WAYS_OUT)
        return [build_plan(one) for one in self._schedules]

    @cached_property
    def _groups(self) -> list[tuple[Plan, np.ndarray, np.ndarray]]:
        """Plans that keep a few observables each, with the cases and observables of every use."""
        channels, count = self._channels(range(len(self.error_rows))), len(self.error_rows)
        touching: dict[int, list[int]] = {}
        for i, channel in enumerate(channels):
            for row in Mask().union(*channel.basis):
                touching.setdefault(row, []).append(i)
        flipped = [j for j in range(count) if j in touching]
        waiting = [
            flipped[i : i + KEPT_OBSERVABLES] for i in range(0, len(flipped), KEPT_OBSERVABLES)
        ]
        schedules: dict[tuple, Schedule] = {}
        uses: dict[tuple, list[tuple[list[int], list[int]]]] = {}
        for group in waiting:
            announce(f"planning observable {group[0]:,} of {count:,}")
            own, cases = _connected(channels, touching, group, count)
            if (key := (own, len(group))) not in schedules:
                schedules[key] = schedule(Problem(*key))
            if schedules[key].cost.seconds > 10 * _CHEAP_SECONDS and len(group) > 1:
                waiting += [[j] for j in group]
                continue
            require_affordable(schedules[key].cost, "An observable of this circuit", _WAYS_OUT)
            uses.setdefault(key, []).append((cases, group))
        announce("")
        return [
            (
                build_plan(schedules[key]),
                np.array([c for c, _ in own]),
                np.array([g for _, g in own]),
            )
            for key, own in uses.items()
        ]

    def rates(self, cases: jax.Array, listener: Listener | None = None) -> CircuitRates:
        states = [execute(plan, cases, listener=listener) for plan in self._plans]
        ends = states[0].register.ravel()
        total = ends.sum()
        # A fault that flips nothing is in no plan, so its NaN has to be carried over.
        poison = 0 * jax.lax.stop_gradient(cases.sum())
        error = ratio(ends[1:].sum(), total) if self.error_rows else jnp.nan
        acceptance = total * states[0].weight
        return CircuitRates(acceptance + poison, states[-1].lost + poison, error + poison)

    def observable_errors(self, cases: jax.Array, listener: Listener | None = None) -> jax.Array:
        def chances(plan: Plan, cases: jax.Array) -> jax.Array:
            return flip_chances(execute(plan, cases, listener=listener).register)

        errors = jnp.zeros(len(self.error_rows))
        if not self._schedules[0].marked:
            errors = chances(self._plans[0], cases)
        else:
            for plan, indices, groups in self._groups:
                errors = errors.at[groups].set(jax.lax.map(partial(chances, plan), cases[indices]))
        return errors + 0 * jax.lax.stop_gradient(cases.sum())


def _rank(cost: Cost) -> tuple[bool, float]:
    return not cost.fits, cost.seconds


def flip_chances(ends: jax.Array) -> jax.Array:
    """The chance that each bit of the index is 1."""
    flipped = np.arange(len(ends)) >> np.arange(len(ends).bit_length() - 1)[:, None] & 1
    return ratio(jnp.where(flipped == 1, ends[None], 0).sum(1), ends.sum())


def _connected(
    channels: list[Channel], touching: dict[int, list[int]], group: list[int], observables: int
) -> tuple[tuple[Channel, ...], list[int]]:
    """The channels that bear on some observables, and their cases. Both are numbered afresh, so
    that the alike parts of a circuit share a plan.
    """
    rows = dict.fromkeys(group, 0)
    members: set[int] = set()
    queue = group.copy()
    for row in queue:
        for i in set(touching[row]) - members:
            members.add(i)
            for other in Mask().union(*channels[i].basis):
                if other >= observables and other not in rows:
                    rows[other] = 0
                    queue.append(other)
    rows |= {row: i for i, row in enumerate(sorted(queue))}
    own: list[Channel] = []
    cases: list[int] = []
    for basis, kinds, first in (channels[i] for i in sorted(members)):
        masks = tuple(Mask(rows[row] for row in mask if row in rows) for mask in basis)
        own.append(Channel(masks, kinds, len(cases)))
        cases += range(first, first + len(kinds))
    return tuple(own), cases
