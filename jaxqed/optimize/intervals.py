"""The best whole number of layers between checks."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from jaxqed.arguments import Noise, as_count, as_mapping
from jaxqed.errors import JaxqedError, unknown
from jaxqed.models.cycle.model import CycleModel
from jaxqed.models.validity import MAX_REJECTION, PEC_THRESHOLD, Validity
from jaxqed.optimize import jobs
from jaxqed.optimize.jobs import Goal, Job, Outcome

# Choices, which trade evaluations against the chance of missing a narrow optimum.
_GRID = 24  # intervals on a logarithmic grid, among which SE's peaks are sought
_CANDIDATES = 512  # a job with no more intervals than this tries them all
_NEIGHBOURS = 3  # grid points on either side of the best, to which a job's search narrows


@dataclass(frozen=True)
class BestInterval:
    """The best number of layers between checks, and its rates.

    Attributes:
        m: That number.
        efficiency: SE(m).
        rejection: The share of the shots that a cycle rejects.
        logical_error: That of a cycle.
        binding: The limit that stopped the search at m: "max_rejection", "mixing", "max_m" or
            "min_acceptance". None for an optimum inside them.
        beats_pec: Whether any allowed interval has SE > 1/4.
        largest_m: The longest interval that the limits and the depth allow.
        outcome: How the job ends, if it has a depth.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code.named("4,2,2"))
        >>> interval(model, {"eps": 1e-3}).beats_pec  # doctest: +SKIP
        False
    """

    m: int
    efficiency: float
    rejection: float
    logical_error: float
    binding: str | None
    beats_pec: bool
    largest_m: int
    outcome: Outcome | None


def interval(
    model: CycleModel,
    noise: Noise,
    objective: str | None = None,
    *,
    max_rejection: float = MAX_REJECTION,
    max_m: int = 10**9,
    depth: int | None = None,
    min_acceptance: float = 0.0,
) -> BestInterval:
    """The best number of layers between checks.

    Past `max_rejection` the state nears the fully mixed one, and SE rises without meaning. For the
    same reason a cycle may leave at most a third of its accepted shots wrong ("mixing").

    Args:
        model: The cycle.
        noise: The noise, as for `CycleModel.rates`.
        objective: "efficiency", or with a `depth` "shot_cost" or "error". The default is
            "shot_cost" with a depth, and else "efficiency".
        max_rejection: The largest share of the shots that one cycle may reject.
        max_m: The longest interval to try.
        depth: The layers of a job, whose last interval may be shorter than the others.
        min_acceptance: The least share of the shots that must pass every check of the job.

    Returns:
        The interval, its rates, and the limit that binds it.

    Example:
        >>> from jaxqed import Code
        >>> best = interval(CycleModel(Code.named("4,2,2")), {"eps": 1e-3, "eta": 1e-3})
        >>> best.m, round(best.efficiency, 6), best.binding
        (114, 0.247556, None)
    """
    evaluator = jobs.concrete_cycle(model, noise)
    if objective is None:
        objective = "efficiency" if depth is None else "shot_cost"
    if objective not in ("efficiency", *jobs.OBJECTIVES):
        raise unknown("objective", objective, ("efficiency", *jobs.OBJECTIVES))
    if (objective == "efficiency") != (depth is None) or (depth is None and min_acceptance):
        raise JaxqedError(
            "The objectives 'shot_cost' and 'error' need a depth, and only they take a depth or a "
            "floor on acceptance. Give the objective (--objective) and the depth (--depth)."
        )
    validity = Validity.checked(max_rejection)
    max_m = as_count(max_m, "max_m", 1)
    depth = None if depth is None else as_count(depth, "depth", 1)
    settings = evaluator.check({**as_mapping(noise, "{'eps': 1e-3}"), "m": 1})

    @cache
    def rates(m: int) -> Any:
        return SimpleNamespace(**jobs.cycle_rates(evaluator, settings | {"m": np.array(m, float)}))

    def broken_limit(m: int) -> str | None:
        broken = validity.broken(rates(m).rejection, rates(m).infidelity)
        return broken or ("max_m" if m > max_m else None)

    if broken_limit(1) == "mixing":
        raise JaxqedError("Even m = 1 leaves over a third of the survivors wrong. Lower the noise.")
    if broken_limit(1):
        raise JaxqedError(
            f"Even m = 1 rejects {rates(1).rejection:.3g} of the shots in a cycle, past the limit "
            f"of {max_rejection:g}. Raise max_rejection, or lower the noise."
        )
    largest = _last_allowed(lambda m: not broken_limit(m), min(max_m, depth or max_m))
    m = _peak(lambda m: np.nan_to_num(rates(m).efficiency, nan=-np.inf), largest)
    beats_pec = rates(m).efficiency > PEC_THRESHOLD
    outcome = None
    edge = broken_limit(largest + 1)
    if depth is None:
        if math.isnan(rates(m).efficiency):
            raise JaxqedError("Nothing is rejected at this noise, so SE is undefined. Add noise.")
        binding = edge if m == largest else None
    else:
        job = Job(evaluator, noise, depth)
        goal = jobs.checked_goal(objective, min_acceptance)
        m, outcome, binding = _for_job(job, goal, largest, edge)
    best = rates(m)
    # A job's outcome follows every cycle, so it does not need the rates to have settled.
    evaluator.review(vars(best) | ({} if depth is None else {"unsettled": 0.0}))
    return BestInterval(
        m=m,
        efficiency=best.efficiency,
        rejection=best.rejection,
        logical_error=best.logical_error,
        binding=binding,
        beats_pec=bool(beats_pec),
        largest_m=largest,
        outcome=outcome,
    )


def _last_allowed(allowed: Callable[[int], object], most: int) -> int:
    """Rejection and infidelity grow with m, so doubling and then bisection find the limit."""
    low = 1
    while 2 * low <= most and allowed(2 * low):
        low *= 2
    longer = range(low + 1, min(2 * low, most + 1))
    return low + bisect.bisect_left(longer, True, key=lambda m: not allowed(m))


def _spread(low: int, high: int, count: int) -> list[int]:
    return sorted({round(m) for m in np.geomspace(low, high, count)})


def _peak(value: Callable[[int], float], largest: int) -> int:
    """The best of the local maxima on a coarse grid, each refined by ternary search."""
    grid = _spread(1, largest, _GRID)
    peaks = []
    for i, m in enumerate(grid):
        low = grid[max(i - 1, 0)]
        high = grid[min(i + 1, len(grid) - 1)]
        if value(m) >= value(high) and (i == 0 or value(m) > value(low)):
            while high - low > 2:
                third = (high - low) // 3
                if value(low + third) < value(high - third):
                    low += third + 1
                else:
                    high -= third + 1
            peaks += [m, *range(low, high + 1)]
    return max(sorted(peaks), key=value)


def _for_job(
    job: Job, goal: Goal, largest: int, edge: str | None
) -> tuple[int, Outcome, str | None]:
    """The best interval, its outcome, and what binds. `edge` is the limit just past `largest`."""
    depth = job.depth

    @cache
    def outcome(m: int) -> Outcome:
        return job.outcome(jobs.even_runs(depth, m))

    def best(goal: Goal) -> int:
        return _lowest(lambda m: goal.score(outcome(m)), depth, largest)

    m = best(goal)
    if goal.score(outcome(m)) == math.inf:
        raise JaxqedError(
            f"No interval keeps {goal.min_acceptance:g} of the shots; the longest allowed, m = "
            f"{largest}, keeps {outcome(largest).acceptance:.3g}. Lower min_acceptance or the "
            "depth."
        )
    binding = None
    if best(replace(goal, min_acceptance=0.0)) != m:
        binding = "min_acceptance"
    elif largest < depth and _divided_up(depth, m) == _divided_up(depth, largest):
        binding = edge  # it alone rules out using one check fewer
    return m, job.outcome(jobs.even_runs(depth, m), final=True), binding


def _lowest(score: Callable[[int], float], depth: int, largest: int) -> int:
    """The interval with the lowest score, by narrowing a grid until it holds every integer."""
    if largest <= _CANDIDATES:
        return min(range(1, largest + 1), key=score)
    low = 1
    high = largest
    tried = {largest}
    while True:
        is_narrow = high - low <= 4 * _GRID
        grid = list(range(low, high + 1)) if is_narrow else _spread(low, high, 2 * _GRID)
        # Among the intervals with one count of cycles, the shortest spaces them most evenly.
        tried.update(grid, (_divided_up(depth, _divided_up(depth, m)) for m in grid))
        best = min(sorted(tried), key=score)
        if is_narrow:
            return best
        place = bisect.bisect_left(grid, best)
        low = grid[max(place - _NEIGHBOURS, 0)]
        high = grid[min(place + _NEIGHBOURS, len(grid) - 1)]


def _divided_up(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)
