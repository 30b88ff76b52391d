"""How a job ends. A job is a list of *runs*, each some equal cycles in a row.

`Cycles.ending` is the one way through a job, for the searches on the host and for traced budgets.
If a state of all labels is affordable, it goes from run to run, exactly (`runs/settling.py`).
If not, the last few cycles are exact, and the others count at steady rates (`runs/windows.py`).
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxqed.arguments import Noise
from jaxqed.models.cycle.outcomes import Stepper
from jaxqed.models.cycle.runs import settling, windows
from jaxqed.models.cycle.runs.position import Ending, Position
from jaxqed.models.cycle.runs.windows import Steady, Window
from jaxqed.models.cycle.solver import Solver
from jaxqed.models.precision import epsilon

# An m that went through a logarithm is off by about ln m last places, and 32 > ln 10^13.
_ROUND_TRIP_PLACES = 32
# Rounding in depth / m must neither drop the last whole cycle, nor add one of almost no layers.
_QUOTIENT_SLACK = 1e-9
_LEAST_REMAINDER = 1e-6


class Run(NamedTuple):
    """`count` cycles in a row, each with the gates that `interval` names."""

    interval: Any
    count: Any


class Time(NamedTuple):
    """The seconds that one ending may take: to follow the whole job, or else for each window."""

    following: float
    window: float


# A budget evaluates its job some hundreds of times, which this keeps to minutes.
_TRACED_TIME = Time(following=1.0, window=0.1)


class Cycles(ABC):
    """The cycles of one code under one noise. A subclass says how the steps of `ending` run."""

    solver: Solver

    def ending(self, runs: Sequence[Run], time: Time) -> Ending:
        """How the job ends. Only the count of its first run may be traced."""
        most = self.solver.settling_cycles
        steps = sum(min(run.count, most) if isinstance(run.count, int) else most for run in runs)
        if not self.solver.can_follow(steps, time.following):
            return self._from_windows(runs, windows.longest_window(self.solver, time.window))
        at = Position.start(self.solver.state_shape)
        for run in runs:
            at = self.follow(at, run)
        return self.end(at)

    def _from_windows(self, runs: Sequence[Run], length: int) -> Ending:
        # Walking back from the end, cycles fill the last window, and the rest count as steady.
        last: list[Any] = []
        earlier = Steady()
        for run in reversed(runs[1:]):
            inside = min(run.count, length - len(last))
            last = [run.interval] * inside + last
            earlier = self._with_steady(earlier, run.interval, run.count - inside, length)
        # The first run takes the room that is left, after noiseless cycles if it is too short.
        first = runs[0]
        room = length - len(last)
        larger = max if isinstance(first.count, int) else jnp.maximum
        earlier = self._with_steady(earlier, first.interval, larger(first.count - room, 0), length)
        ending = self.window([first.interval] * room + last, void=larger(room - first.count, 0))
        return self.extend(ending, earlier, length)

    def _with_steady(self, sums: Steady, interval: Any, count: Any, length: int) -> Steady:
        if isinstance(count, int) and not count:
            return sums
        return sums.plus(count, self.window([interval] * length).last_cycle)

    @abstractmethod
    def follow(self, at: Position, run: Run) -> Position:
        """The position after one more run."""

    @abstractmethod
    def end(self, at: Position) -> Ending:
        """See `Position.ending`."""

    @abstractmethod
    def window(self, intervals: Sequence[Any], void: Any = 0) -> Window:
        """See `windows.window`."""

    @abstractmethod
    def extend(self, last: Window, earlier: Steady, length: int) -> Ending:
        """See `windows.extended`."""


class _TracedCycles(Cycles):
    """Inside a trace. `gates` maps an interval's name to its gates."""

    def __init__(self, solver: Solver, noise: Noise, gates: Mapping[str, Any]) -> None:
        self.solver = solver
        self.gates = gates
        self._check = solver.check_cases(noise)

    @cached_property
    def _stepper(self) -> Stepper:
        return self.solver.stepper(self._check)

    def follow(self, at: Position, run: Run) -> Position:
        cycle = self._stepper(self.gates[run.interval])
        return settling.followed(cycle, at, run.count, self.solver.settling_cycles)

    def end(self, at: Position) -> Ending:
        return at.ending()

    def window(self, intervals: Sequence[Any], void: Any = 0) -> Window:
        rows = jax.tree.map(lambda *x: jnp.stack(x), *(self.gates[name] for name in intervals))
        return windows.window(self.solver, self._check, rows, len(intervals), void)

    def extend(self, last: Window, earlier: Steady, length: int) -> Ending:
        return windows.extended(self.solver, self._check, last, earlier, length)


def even_job(solver: Solver, noise: Noise, m: jax.Array, depth: jax.Array, smooth: bool) -> Ending:
    """`depth` layers, with a check after every m of them and after the last.

    With `smooth` the job is depth / m equal cycles, whole or not. That is rougher, but has a slope
    in m for an optimiser to follow.
    """
    m = _snapped(jnp.minimum(m, depth))
    full = solver.layers(noise, m).gates
    if smooth:
        cycles = _TracedCycles(solver, noise, {"full": full})
        if not solver.has_windows:
            return cycles.ending([Run("full", depth / m)], _TRACED_TIME)
        length = windows.SHORTEST_WINDOW
        window = cycles.window(["full"] * length)
        return cycles.extend(window, Steady().plus(depth / m - length, window.last_cycle), length)

    whole = jnp.floor(depth / m + _QUOTIENT_SLACK)
    remainder = depth - whole * m
    is_short = remainder > _LEAST_REMAINDER * m
    last = solver.layers(noise, jnp.where(is_short, jnp.maximum(remainder, 1), m)).gates
    runs = [Run("full", whole + is_short - 1), Run("last", 1)]
    return _TracedCycles(solver, noise, {"full": full, "last": last}).ending(runs, _TRACED_TIME)


def _snapped(m: jax.Array) -> jax.Array:
    """A whole m comes back from an optimiser's logarithm a little off, which could add a cycle."""
    off = jax.lax.stop_gradient(m - jnp.round(m))
    return m - jnp.where(abs(off) < _ROUND_TRIP_PLACES * epsilon() * m, off, 0)
