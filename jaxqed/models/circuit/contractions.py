"""The plans that give a whole circuit's acceptance and logical errors."""

from collections.abc import Sequence
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import ratio
from jaxqed.engine.cost import SECONDS_PER_UPDATE, Cost, require_affordable, total_cost
from jaxqed.engine.execute import execute
from jaxqed.engine.planning import Plan, Schedule, build_plan, schedule
from jaxqed.engine.problem import MARK, Channel, Mask, Problem
from jaxqed.engine.progress import Listener
from jaxqed.faults.table import FaultTable
from jaxqed.models.results import CircuitRates

_KEPT_OBSERVABLES = 8
_CHEAP_SECONDS = 0.1
_WAYS_OUT = (
    "Post-select fewer detectors, use fewer rounds or a smaller circuit, raise the limit if the "
    "machine has the memory, or sample the circuit with Stim."
)


class Contractions:
    """A few observables are kept as bits of the register; many are tallied as right or wrong."""

    def __init__(
        self, table: FaultTable, zero_rows: tuple[int, ...], error_rows: tuple[int, ...]
    ) -> None:
        self.table, self.zero_rows, self.error_rows = table, zero_rows, error_rows

    def _channels(self, observables: Sequence[int]) -> list[Channel]:
        """The channels over rows for `observables` and then for the selected detectors."""
        old = [*(self.error_rows[j] for j in observables), *self.zero_rows]
        new = {row: i for i, row in enumerate(old)}
        masks = {mask for channel in self.table.channels for mask in channel.basis}
        cut = {mask: Mask(new[row] for row in mask if row in new) for mask in masks}
        return [
            Channel(basis, channel.cases, channel.first)
            for channel in self.table.channels
            if any(basis := tuple(cut[mask] for mask in channel.basis))
        ]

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
        if count <= _KEPT_OBSERVABLES:
            kept = self._keeping(range(count))
            if count <= 2 or kept.cost.seconds < _CHEAP_SECONDS:
                return [kept]
        tallied = self._tallying(int(kept.cost.seconds / SECONDS_PER_UPDATE) if kept else None)
        if kept and kept.cost.seconds <= tallied.cost.seconds:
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
    def _group_plans(self) -> list[Plan]:
        """Plans that keep every observable in turn, as many together as is cheap."""
        plans, count = [], len(self.error_rows)
        for start in range(0, count, _KEPT_OBSERVABLES):
            group = range(start, min(start + _KEPT_OBSERVABLES, count))
            schedules = [self._keeping(group)]
            if schedules[0].cost.seconds > 10 * _CHEAP_SECONDS:
                schedules = [self._keeping([j]) for j in group]
            for one in schedules:
                require_affordable(one.cost, "An observable of this circuit", _WAYS_OUT)
                plans.append(build_plan(one))
        return plans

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
        errors = [jnp.zeros(0)]
        for plan in self._group_plans if self._schedules[0].marked else self._plans:
            ends = execute(plan, cases, listener=listener).register
            flipped = np.arange(len(ends)) >> np.arange(len(ends).bit_length() - 1)[:, None] & 1
            errors.append(ratio(jnp.where(flipped == 1, ends[None], 0).sum(1), ends.sum()))
        return jnp.concatenate(errors) + 0 * jax.lax.stop_gradient(cases.sum())
