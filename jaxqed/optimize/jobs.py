"""A job of many layers, and how it ends under each placing of checks that a search tries.

`models/cycle/jobs.py` evolves the job. This compiles its steps and remembers their results.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import Noise, as_count, as_scalar, is_traced, nan_unless
from jaxqed.errors import JaxqedError, unknown
from jaxqed.models.compilation import compiled, jitted
from jaxqed.models.cycle.evaluator import CycleEvaluator
from jaxqed.models.cycle.jobs import Cycles, Run, Time
from jaxqed.models.cycle.runs import settling, windows
from jaxqed.models.cycle.runs.position import EXACT, Ending, Position
from jaxqed.models.cycle.runs.squaring import squared
from jaxqed.models.cycle.runs.windows import Steady, Window
from jaxqed.models.cycle.solver import Solver
from jaxqed.models.interface import Evaluator, Model
from jaxqed.models.validity import Validity

Segment = tuple[int, int]  # layers start .. stop-1, then a check
Runs = Sequence[tuple[Segment, int]]  # segments in order, each with a number of repeats

OBJECTIVES = ("shot_cost", "error")

# A search tries up to 512 intervals, which then take 10 s. Its answer may take a minute.
# An even job has up to three different windows and an extension, so each gets a quarter.
_CANDIDATE_TIME = Time(following=0.02, window=0.02 / 4)
_FINAL_TIME = Time(following=60, window=60 / 4)
# Segments are rated in batches of one size, which compile once and share the check's matrix.
# A register has nothing to share, and a larger batch would only waste more on padding.
_BATCH_BYTES = 2**25
_DENSE_BATCH = 256
_REGISTER_BATCH = 8


@dataclass(frozen=True)
class Outcome:
    """How a job ends, after its last check.

    Attributes:
        acceptance: The share of shots that pass every check.
        infidelity: The share of those whose label is wrong.
        log_shot_cost: -log(acceptance) - 4 log(1 - infidelity), the logarithm of the shots that
            detection with PEC needs. To leading order it is the paper's cost plus 3 l, because
            the states l outside the code space that the last check accepts count as errors.
        exact: False if the code was too large to follow. The last few cycles are then exact, and
            the others count at their steady rates.
        uncertainty: An estimate of the infidelity's relative error, which is 0 if `exact`.

    Example:
        >>> from jaxqed import Code, CycleModel, optimize
        >>> model = CycleModel(Code.named("4,2,2"))
        >>> optimize.interval(model, {"eps": 1e-3}, depth=100).outcome.exact  # doctest: +SKIP
        True
    """

    acceptance: float
    infidelity: float
    log_shot_cost: float
    exact: bool
    uncertainty: float = 0.0


@dataclass(frozen=True)
class Goal:
    objective: str
    min_acceptance: float

    def score(self, outcome: Outcome) -> float:
        """Lower is better, and infinite below the floor on acceptance."""
        value = outcome.infidelity if self.objective == "error" else outcome.log_shot_cost
        allowed = outcome.acceptance >= self.min_acceptance and not math.isnan(value)
        return value if allowed else math.inf


def checked_goal(objective: str, min_acceptance: Any) -> Goal:
    if objective not in OBJECTIVES:
        raise unknown("objective", objective, OBJECTIVES)
    return Goal(objective, float(as_scalar(min_acceptance, "min_acceptance", 0, 1)))


def concrete_cycle(model: Model, noise: Any) -> CycleEvaluator:
    if not isinstance(evaluator := getattr(model, "evaluator", None), CycleEvaluator):
        raise JaxqedError("Only a cycle has checks to place. Give CycleModel(code).")
    if is_traced(noise):
        raise JaxqedError("An optimiser needs concrete noise. Call it outside jit, grad and vmap.")
    return evaluator


def cycle_rates(evaluator: Evaluator, settings: Noise) -> dict[str, float]:
    """One cycle's rates and first infidelity, without the warnings that a search would repeat."""
    return jax.tree.map(float, jitted(type(evaluator).rates, evaluator)(settings, None))


def warn_if_unsettled(evaluator: Evaluator, settings: Noise) -> None:
    """For an answer that takes the second cycle's rates as those of every cycle."""
    if "unsettled" in evaluator.doubt_names:
        found = cycle_rates(evaluator, evaluator.check(settings))
        evaluator.review({"unsettled": found["unsettled"]})


def outcome_of(log_acceptance: float, log_correctness: float, uncertainty: float = 0) -> Outcome:
    if log_acceptance == -math.inf:
        return Outcome(0.0, math.nan, math.inf, exact=uncertainty < math.inf)
    exact = not uncertainty > EXACT
    return Outcome(
        acceptance=math.exp(log_acceptance),
        infidelity=0.0 - math.expm1(log_correctness),
        log_shot_cost=-log_acceptance - 4 * log_correctness,
        exact=exact,
        uncertainty=0.0 if exact else uncertainty,
    )


def even_runs(depth: int, m: int) -> Runs:
    """A check after every m of `depth` equal layers, and after the last."""
    whole, remainder = divmod(depth, m)
    return [((0, m), whole), ((0, remainder), 1)] if remainder else [((0, m), whole)]


def segments(checks: Sequence[int]) -> list[Segment]:
    return list(itertools.pairwise([0, *checks]))


class _Stretch(NamedTuple):
    """Consecutive layers: the sums of the logarithms of their eigenvalues, and their number."""

    logs: np.ndarray
    layers: np.ndarray


class Job(Cycles):
    """Cycles on the host, whose intervals are named by their segments.

    `layers` is a count, or a sequence with each layer's eta or dict of gate noise.
    """

    def __init__(self, evaluator: CycleEvaluator, noise: Noise, layers: Any) -> None:
        self.equal = not isinstance(layers, Iterable) or isinstance(layers, str | Mapping)
        each = [{}] if self.equal else [x if isinstance(x, Mapping) else {"eta": x} for x in layers]
        self.depth = as_count(layers if self.equal else len(each), "The number of layers", 1)
        solver, noise, _ = evaluator.bind_interval(noise, each)
        layers = [evaluator.rules.layer(one) for one in each]
        solver.require_like_marks(noise, layers)
        self.solver = solver
        self.noise = noise
        self.cost = solver.cost(2)
        self.dense = solver.is_dense

        layer_excess = compiled(Solver.layer_excess)
        excess = np.array([layer_excess(solver, {**noise, **layer}) for layer in layers])
        if excess.min(initial=0) <= -1:
            raise JaxqedError("A gate layer depolarizes fully, so no check helps. Lower its noise.")
        # Row i has the logarithms of the eigenvalues of the first i layers together.
        self._logs = np.vstack([np.zeros(excess.shape[1]), np.log1p(excess).cumsum(0)])
        self._changes: dict[Segment, np.ndarray] = {}
        self._windows: dict[tuple[tuple[Segment, ...], int], Window] = {}

    def outcome(self, runs: Runs, final: bool = False) -> Outcome:
        """The best outcome that a search can afford for each candidate, or for its `final` one."""
        named = [
            Run((0, stop - start) if self.equal else (start, stop), int(count))
            for (start, stop), count in runs
        ]
        # A longer run is extrapolated sooner. But squaring a matrix costs more than a few cycles.
        if not self.dense:
            alike = itertools.groupby(named, lambda run: run.interval)
            named = [Run(segment, sum(run.count for run in group)) for segment, group in alike]
        return outcome_of(
            *map(float, self.ending(named, _FINAL_TIME if final else _CANDIDATE_TIME))
        )

    def steady_rates(self, starts: Any, stops: Any) -> np.ndarray:
        """Rows of each segment's rejection and logical error; NaN if it mixes the state."""
        starts, stops = np.broadcast_arrays(starts, stops)
        largest = _DENSE_BATCH if self.dense else _REGISTER_BATCH
        size = int(np.clip(_BATCH_BYTES // self.cost.memory, 1, largest))
        parts = []
        for first in range(0, len(starts), size):
            # The last batch is padded with its last segment.
            batch = np.minimum(np.arange(first, first + size), len(starts) - 1)
            stretches = self._stretch(starts[batch], stops[batch])
            parts.append(_steady(self.solver, self.noise, stretches))
        return np.hstack(parts)[:, : len(starts)].astype(float)

    def _stretch(self, start: Any, stop: Any) -> _Stretch:
        layers = np.asarray(stop - start, float)
        if self.equal:
            return _Stretch(layers[..., None] * self._logs[1], layers)
        return _Stretch(self._logs[stop] - self._logs[start], layers)

    def follow(self, at: Position, run: Run) -> Position:
        if self.dense:
            return squared(self._check_block, self._gate_block(run.interval), at, run.count)
        return _follow(self.solver, self.noise, self._stretch(*run.interval), at, run.count)

    def end(self, at: Position) -> Ending:
        with np.errstate(divide="ignore", invalid="ignore"):
            return at._replace(state=np.asarray(at.state)).ending(np)

    def window(self, intervals: Sequence[Any], void: Any = 0) -> Window:
        key = tuple(intervals), void
        if key not in self._windows:
            starts, stops = np.transpose(intervals)
            found = _window(self.solver, self.noise, self._stretch(starts, stops), void)
            self._windows[key] = jax.tree.map(float, found)
        return self._windows[key]

    def extend(self, last: Window, earlier: Steady, length: int) -> Ending:
        return _extend(self.solver, self.noise, last, earlier, length)

    @cached_property
    def _check_block(self) -> np.ndarray:
        return _stochastic(compiled(Solver.check_kernel)(self.solver, self.noise))[:-1, :-1]

    @cached_property
    def _label_changes(self) -> np.ndarray:
        labels = np.arange(1 << self.solver.n)
        return labels[:, None] ^ labels

    def _gate_block(self, segment: Segment) -> np.ndarray:
        if segment not in self._changes:
            change = _change(self.solver, self.noise, self._stretch(*segment))
            self._changes[segment] = _stochastic(change)
        return self._changes[segment][self._label_changes]


def _stochastic(columns: jax.Array) -> np.ndarray:
    """In float64, with sums of 1. Float32's rounding near 1 could outweigh a cycle's loss."""
    wide = np.asarray(columns, float)
    return wide / wide.sum(0)


@compiled
def _follow(solver: Solver, noise: Noise, stretch: _Stretch, at: Position, count: Any) -> Position:
    cycle = solver.stepper(solver.check_cases(noise))(solver.gates_from_logs(noise, *stretch))
    return settling.followed(cycle, at, count, solver.settling_cycles)


@compiled
def _window(solver: Solver, noise: Noise, stretches: _Stretch, void: Any) -> Window:
    gates = jax.vmap(lambda stretch: solver.gates_from_logs(noise, *stretch))(stretches)
    return windows.window(solver, solver.check_cases(noise), gates, len(stretches.layers), void)


@compiled
def _extend(solver: Solver, noise: Noise, last: Window, earlier: Steady, length: Any) -> Ending:
    return windows.extended(solver, solver.check_cases(noise), last, earlier, length)


@compiled
def _change(solver: Solver, noise: Noise, stretch: _Stretch) -> jax.Array:
    return solver.dense.gate_distribution(solver.gates_from_logs(noise, *stretch))


@compiled
def _steady(solver: Solver, noise: Noise, stretches: _Stretch) -> jax.Array:
    check = solver.check_cases(noise)

    def of_one(stretch: _Stretch) -> jax.Array:
        gates = solver.gates_from_logs(noise, *stretch)
        rates, infidelity = solver.rates_from(check, gates, jnp.zeros(()))
        unmixed = Validity(max_rejection=1).holds(0, infidelity)
        return nan_unless(unmixed, jnp.stack([rates.rejection, rates.logical_error]))

    return jax.vmap(of_one, out_axes=1)(stretches)
