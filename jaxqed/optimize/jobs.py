"""A job of many layers, and how it ends under a given placing of checks."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import Noise, as_count, as_scalar, is_traced, nan_unless
from jaxqed.errors import JaxqedError, unknown
from jaxqed.models.compilation import compiled
from jaxqed.models.cycle import jobs as endings
from jaxqed.models.cycle.evaluator import CycleEvaluator
from jaxqed.models.cycle.solver import DENSE_QUBITS, Solver
from jaxqed.models.interface import Model
from jaxqed.models.validity import Validity

Segment = tuple[int, int]  # layers start .. stop-1, then a check
Runs = Sequence[tuple[Segment, int]]  # segments in order, each with a number of repeats

OBJECTIVES = ("shot_cost", "error")
_BATCH_BYTES = 2**25
_SEARCH_SECONDS, _FINAL_SECONDS = 0.02, 60  # for one outcome


@dataclass(frozen=True)
class Outcome:
    """How a job ends, after its last check.

    `log_shot_cost` is -log(acceptance) - 4 log(1 - infidelity): the logarithm of the shots that
    detection with PEC needs. To leading order it is the paper's cost plus 3 l, because the leakage
    l that the last check accepts counts as error. If not `exact`, the last few cycles are exact and
    the others count at their steady rates; `uncertainty` estimates the infidelity's relative error.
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
        return value if outcome.acceptance >= self.min_acceptance and value == value else math.inf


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


def outcome_of(log_acceptance: float, log_correctness: float, uncertainty: float = 0) -> Outcome:
    cost, exact = -log_acceptance - 4 * log_correctness, not uncertainty > endings.EXACT
    infidelity = 0.0 - math.expm1(log_correctness)
    return Outcome(math.exp(log_acceptance), infidelity, cost, exact, 0.0 if exact else uncertainty)


class Job:
    """`layers` is a count, or a sequence with each layer's eta or dict of gate noise."""

    def __init__(self, evaluator: CycleEvaluator, noise: Noise, layers: Any) -> None:
        self.equal = not isinstance(layers, Iterable) or isinstance(layers, str | Mapping)
        each = [{}] if self.equal else [x if isinstance(x, Mapping) else {"eta": x} for x in layers]
        self.depth = as_count(layers if self.equal else len(each), "The number of layers", 1)
        self.solver, self.noise, _ = evaluator.bind_interval(noise, each)
        excess = np.array(
            [_excess(self.solver, {**self.noise, **evaluator.rules.layer(x)}) for x in each]
        )
        if excess.min(initial=0) <= -1:
            raise JaxqedError("A gate layer depolarizes fully, so no check helps. Lower its noise.")
        self._sums = np.vstack([np.zeros(excess.shape[1]), np.log1p(excess).cumsum(0)])
        self.cost = self.solver.choose(2)[1]
        self.dense = self.solver.n <= DENSE_QUBITS
        self._changes: dict[Segment, np.ndarray] = {}
        self._windows: dict[tuple[Segment | None, ...], endings.Window] = {}

    def _logs(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        if self.equal:
            return np.outer(stops - starts, self._sums[1])
        return self._sums[stops] - self._sums[starts]

    def steady_rates(self, starts: Any, stops: Any) -> np.ndarray:
        """Rows of each segment's rejection and logical error; NaN if it mixes the state."""
        starts, stops = np.broadcast_arrays(starts, stops)
        size = int(np.clip(_BATCH_BYTES // self.cost.memory, 1, 256 if self.dense else 8))
        parts = []
        for first in range(0, len(starts), size):
            batch = np.minimum(np.arange(first, first + size), len(starts) - 1)
            parts.append(_steady(self.solver, self.noise, self._logs(starts[batch], stops[batch])))
        return np.hstack(parts)[:, : len(starts)].astype(float)

    @cached_property
    def _check(self) -> tuple[np.ndarray, np.ndarray]:
        kernel = _stochastic(compiled(Solver.check_kernel)(self.solver, self.noise))
        labels = np.arange(len(kernel) - 1)
        return kernel[:-1, :-1], labels[:, None] ^ labels

    def _key(self, segment: Segment) -> Segment:
        return (0, segment[1] - segment[0]) if self.equal else segment

    def _segment_logs(self, segment: Segment) -> np.ndarray:
        return self._logs(np.array(segment[:1]), np.array(segment[1:]))[0]

    def _gates(self, segment: Segment) -> np.ndarray:
        if (key := self._key(segment)) not in self._changes:
            self._changes[key] = _stochastic(_change(self.solver, self._segment_logs(key)))
        return self._changes[key][self._check[1]]

    def outcome(self, runs: Runs, final: bool = False) -> Outcome:
        """The best outcome that a search can afford for each candidate, or for its `final` one."""
        if self.dense:
            return self._dense_outcome(runs)
        runs = [
            (key, sum(count for _, count in group))
            for key, group in itertools.groupby(runs, lambda run: self._key(run[0]))
        ]
        seconds = _FINAL_SECONDS if final else _SEARCH_SECONDS
        steps = sum(min(count, endings.SETTLING_CYCLES) for _, count in runs)
        if not endings.can_follow(self.solver, steps, seconds):
            return self._windowed(runs, endings.longest_window(self.solver, seconds / 4))
        at = endings.Position.start(self.solver)
        for segment, count in runs:
            at, ending = _follow(self.solver, self.noise, self._segment_logs(segment), at, count)
        return outcome_of(*map(float, ending))

    def _windowed(self, runs: Runs, length: int) -> Outcome:
        last: list[Segment | None] = []
        earlier = np.zeros(len(endings.Window._fields))
        for segment, count in reversed(runs):
            taken = min(count, length - len(last))
            last[:0] = [segment] * taken
            if count > taken:
                earlier += endings.repeated(self._window([segment] * length), count - taken)
        ending = self._window([None] * (length - len(last)) + last)
        sums = endings.Window(*earlier)._replace(length=length)
        return outcome_of(*map(float, _extended(self.solver, self.noise, ending, sums)))

    def _window(self, segments: Sequence[Segment | None]) -> endings.Window:
        if (key := tuple(segments)) not in self._windows:
            logs = np.array([self._segment_logs(segment or (0, 0)) for segment in key])
            found = _window(self.solver, self.noise, logs, key.count(None))
            self._windows[key] = jax.tree.map(float, found)
        return self._windows[key]

    def _dense_outcome(self, runs: Runs) -> Outcome:
        """The outcome from the dense kernels, on the host, since candidates differ in shape."""
        check = self._check[0]
        state, log_acceptance = np.eye(1, len(check))[0], 0.0
        for segment, repeats in runs:
            gates = self._gates(segment)
            cycle, log_scale = (check @ gates, 0.0) if repeats > 1 else (None, 0.0)
            while repeats:
                if repeats & 1:
                    state = check @ (gates @ state) if cycle is None else cycle @ state
                    if not (total := state.sum()):
                        return Outcome(0.0, math.nan, math.inf, True)
                    state, log_acceptance = (
                        state / total,
                        log_acceptance + log_scale + math.log(total),
                    )
                repeats >>= 1
                if repeats and cycle is not None:
                    cycle = cycle @ cycle
                    largest = cycle.max() or 1.0
                    cycle, log_scale = cycle / largest, 2 * log_scale + math.log(largest)
        with np.errstate(divide="ignore"):
            return outcome_of(log_acceptance, -float(np.log1p(state[1:].sum() / state[0])))


def _stochastic(columns: jax.Array) -> np.ndarray:
    """In float64, with sums of 1. Float32's rounding near 1 could outweigh a cycle's loss."""
    wide = np.asarray(columns, float)
    return wide / wide.sum(0)


def even_runs(depth: int, m: int) -> Runs:
    return [((0, m), depth // m)] + [((0, depth % m), 1)] * bool(depth % m)


def segments(checks: Sequence[int]) -> list[Segment]:
    return list(itertools.pairwise([0, *checks]))


@compiled
def _excess(solver: Solver, noise: Noise) -> jax.Array:
    return solver.layer(noise)[0]


@compiled
def _change(solver: Solver, logs: jax.Array) -> jax.Array:
    return solver.dense.gate_distribution(solver.spectrum.cases(jnp.expm1(logs)))


@compiled
def _steady(solver: Solver, noise: Noise, logs: jax.Array) -> jax.Array:
    check = solver.check_cases(noise)

    def one(logs: jax.Array) -> jax.Array:
        gates = solver.spectrum.cases(jnp.expm1(logs))
        rates, infidelity = solver.rates_from(check, gates, jnp.zeros(()))
        both = jnp.stack([rates.rejection, rates.logical_error])
        return nan_unless(Validity(1).holds(0, infidelity), both)

    return jax.vmap(one, out_axes=1)(logs)


@compiled
def _follow(
    solver: Solver, noise: Noise, logs: jax.Array, at: endings.Position, count: jax.Array
) -> tuple[endings.Position, endings.Ending]:
    advance = solver.stepper(solver.check_cases(noise))(solver.spectrum.cases(jnp.expm1(logs)))
    at = endings.followed(advance, at, jnp.asarray(count, float))
    return at, at.ending()


@compiled
def _window(solver: Solver, noise: Noise, logs: jax.Array, skipped: Any) -> endings.Window:
    gates = jax.vmap(solver.spectrum.cases)(jnp.expm1(logs))
    return endings.window(solver, solver.check_cases(noise), gates, skipped)


@compiled
def _extended(
    solver: Solver, noise: Noise, last: endings.Window, earlier: endings.Window
) -> endings.Ending:
    kinds = endings.single_error_kinds(solver, solver.check_cases(noise))
    return endings.extended(solver, kinds, last, earlier)


def cycle_rates(evaluator: CycleEvaluator, settings: Noise) -> dict[str, float]:
    """One cycle's rates and first infidelity, without the warnings that a search would repeat."""
    return jax.tree.map(float, compiled(CycleEvaluator.rates)(evaluator, settings, None))
