"""Where to put the checks in a job whose layers may differ.

Dynamic programming on each segment's steady rates proposes schedules. The job's own evolution then
judges and polishes them.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from jaxqed import limits
from jaxqed.arguments import Noise, as_scalar
from jaxqed.errors import JaxqedError, TooLargeError
from jaxqed.models.cycle.model import CycleModel
from jaxqed.models.validity import MAX_REJECTION, Validity
from jaxqed.optimize import jobs
from jaxqed.optimize.jobs import Goal, Job, Outcome

Checks = tuple[int, ...]

_EXHAUSTIVE_LAYERS = 10
_WEIGHTS = (0.0, 0.25, 2.0)  # of rejection against error; 1/4 is the shot cost
_POLISH_CYCLES, _POLISH_SECONDS = 300_000, 3
_MOST_SECONDS = 3600


@dataclass(frozen=True)
class BestSchedule:
    """A check follows each layer in `checks`, counted from 1; `intervals` are the gaps.

    `even_checks` and `even_outcome` are of the best evenly spaced schedule, or None if none is
    allowed. `gain` is its shot cost, or its error, divided by this one's. `binding` is
    "min_acceptance", "max_rejection" or None. `exhaustive` says that every schedule was tried;
    otherwise this is the best that was found.
    """

    checks: Checks
    intervals: tuple[int, ...]
    outcome: Outcome
    even_checks: Checks | None
    even_outcome: Outcome | None
    gain: float | None
    binding: str | None
    exhaustive: bool


def schedule(
    model: CycleModel,
    noise: Noise,
    layers: Any,
    objective: str = "shot_cost",
    *,
    min_acceptance: float = 0.0,
    max_rejection: float = MAX_REJECTION,
) -> BestSchedule:
    """Choose how many checks a job gets, and where. The job always ends with one.

    `layers` is a count, or a sequence with each layer's eta or dict of gate noise. The objective
    is "shot_cost" or "error". No segment may reject more than `max_rejection` in the steady state,
    or leave over a third of the accepted shots wrong; `binding` reports either as the first.
    """
    evaluator = jobs.concrete_cycle(model, noise)
    goal = jobs.checked_goal(objective, min_acceptance)
    limit = Validity.checked(max_rejection).max_rejection
    count = len(layers) if hasattr(layers, "__len__") else as_scalar(layers, "layers")
    limits.require_at_most(
        int(count), limits.JOB_LAYERS, "layers", "For equal layers, use interval with a depth."
    )
    job = Job(evaluator, noise, layers)
    losses = _segment_losses(job, limit)

    def steady(checks: Checks) -> Outcome:
        lengths = np.diff(checks, prepend=0)
        if lengths.max() > losses.shape[1]:
            return Outcome(0.0, math.nan, math.inf, False)
        lost, wrong = losses[:, lengths - 1, list(checks)].sum(1).tolist()
        return jobs.outcome_of(-lost, -wrong, math.inf)

    @cache
    def outcome(checks: Checks, final: bool = False) -> Outcome:
        rough = steady(checks)
        if rough.log_shot_cost == math.inf:
            return rough
        return job.outcome([(segment, 1) for segment in jobs.segments(checks)], final)

    def allowed(checks: Checks) -> bool:
        return steady(checks).log_shot_cost < math.inf

    exhaustive = job.depth <= _EXHAUSTIVE_LAYERS
    # A large code's cycle takes far longer than a product of small matrices.
    effort = _POLISH_CYCLES if job.dense else int(_POLISH_SECONDS / (job.cost.seconds + 1e-3))

    def search(goal: Goal) -> tuple[Checks, Checks]:
        def score(checks: Checks) -> float:
            return goal.score(outcome(checks)) if allowed(checks) else math.inf

        proposed, even = _proposals(losses, goal, steady)
        if exhaustive:
            cuts = range(1, job.depth)
            every = [
                (*c, job.depth) for r in range(job.depth) for c in itertools.combinations(cuts, r)
            ]
            return min(every, key=score), min(
                (_even(job.depth, c + 1) for c in range(job.depth)), key=score
            )
        starts = sorted(dict.fromkeys(proposed + even), key=score)[:3]
        return min((_polished(start, score, effort) for start in starts), key=score), min(
            even, key=score
        )

    best, even = search(goal)
    if goal.score(outcome(best)) == math.inf:
        raise JaxqedError(
            f"No schedule was found that keeps {goal.min_acceptance:g} of the shots. Lower "
            "min_acceptance, or use fewer layers."
        )
    binding = None
    if (
        goal.min_acceptance
        and outcome(search(replace(goal, min_acceptance=0.0))[0]).acceptance < goal.min_acceptance
    ):
        binding = "min_acceptance"
    elif len(best) > 1 and len(best) == _fewest_checks(losses):
        binding = "max_rejection"
    intervals = tuple(np.diff(best, prepend=0).tolist())
    found, spaced = outcome(best, True), outcome(even, True)
    # The floor on acceptance was applied in the search.
    ours, theirs = (replace(goal, min_acceptance=0.0).score(one) for one in (found, spaced))
    if not allowed(even) or goal.score(outcome(even)) == math.inf:
        return BestSchedule(best, intervals, found, None, None, None, binding, exhaustive)
    gain = (
        float(np.exp(theirs - ours)) if objective == "shot_cost" else theirs / ours if ours else 1.0
    )
    return BestSchedule(best, intervals, found, even, spaced, gain, binding, exhaustive)


def _segment_losses(job: Job, limit: float) -> np.ndarray:
    """-log of acceptance and correctness by [kind, length - 1, stop]; infinite if not allowed."""
    depth, rows = job.depth, []
    evaluations = depth if job.equal else depth * (depth + 1) // 2
    if evaluations * job.cost.seconds > _MOST_SECONDS and not job.dense:
        raise TooLargeError(
            f"Rating {evaluations:,} segments of this code would take about "
            f"{evaluations * job.cost.seconds / 3600:.0f} hours. Merge layers, or use interval."
        )
    stops = np.arange(1, depth + 1)
    alike = job.steady_rates(0, stops) if job.equal else None
    for length in range(1, depth + 1):
        ends = stops[length - 1 :]
        rates = (
            job.steady_rates(ends - length, ends) if alike is None else alike[:, length - 1, None]
        )
        row = np.full((2, depth + 1), np.inf)
        with np.errstate(divide="ignore", invalid="ignore"):
            row[:, length:] = np.where(rates[0] <= limit, -np.log1p(-rates), np.inf)
        if length == 1 and not np.isfinite(row[:, 1:]).all():
            raise JaxqedError(
                f"Layer {np.isfinite(row[0, 1:]).argmin() + 1} alone rejects more than "
                f"{limit:g} of the shots, or mixes the state. Raise max_rejection, or lower the "
                "noise."
            )
        if not np.isfinite(row).any():
            break
        rows.append(row)
    return np.stack(rows, axis=1)


def _even(depth: int, count: int) -> Checks:
    return tuple((depth * i + count // 2) // count for i in range(1, count + 1))


def _fewest_checks(losses: np.ndarray) -> int:
    stop, count = losses.shape[2] - 1, 0
    while stop:
        stop, count = stop - 1 - np.flatnonzero(np.isfinite(losses[0, :, stop]))[-1], count + 1
    return count


def _by_count(costs: np.ndarray) -> Iterator[Checks | None]:
    """The cheapest schedule with 1, 2, ... checks, or None where there is none."""
    longest, size = costs.shape
    origins = np.maximum(np.arange(size) - np.arange(1, longest + 1)[:, None], 0)
    totals, choices = np.where(np.arange(size) == 0, 0, np.inf), []
    for _ in range(1, size):
        options = totals[origins] + costs
        choices.append(options.argmin(0) + 1)
        totals, checks = options.min(0), [size - 1]
        for lengths in choices[:0:-1] if np.isfinite(totals[-1]) else ():
            checks.append(checks[-1] - int(lengths[checks[-1]]))
        yield tuple(checks[::-1]) if np.isfinite(totals[-1]) else None


def _proposals(
    losses: np.ndarray, goal: Goal, steady: Callable[[Checks], Outcome]
) -> tuple[list[Checks], list[Checks]]:
    """Schedules around the best count of checks: the cheapest ones, and the even ones."""
    depth, allowed = losses.shape[2] - 1, np.isfinite(losses[0])
    lost, wrong = np.where(allowed, losses, 0)
    searches = [_by_count(np.where(allowed, wrong + w * lost, np.inf)) for w in _WEIGHTS]
    found: list[Checks] = []
    best, best_count = math.inf, _fewest_checks(losses)
    for count, schedules in enumerate(zip(*searches, strict=True), 1):
        for checks in filter(None, schedules):
            found.append(checks)
            if (score := goal.score(steady(checks))) < best:
                best, best_count = score, count
        if count > 1.3 * best_count + 8:
            break
    near = [checks for checks in found if abs(len(checks) - best_count) <= 8]
    return near, [_even(depth, c) for c in range(max(1, best_count - 8), count + 1)]


def _polished(checks: Checks, score: Callable[[Checks], float], cycles: int) -> Checks:
    """Move, add or drop checks while that helps."""
    for _ in range(cycles // (8 * len(checks) ** 2)):
        better = min([checks, *_neighbours(checks)], key=score)
        if better == checks:
            break
        checks = better
    return checks


def _neighbours(checks: Checks) -> Iterator[Checks]:
    for i, (start, stop) in enumerate(jobs.segments(checks)):
        before, after = checks[:i], checks[i + 1 :]
        if stop - start > 1:
            yield (*before, (start + stop) // 2, stop, *after)
        if after:
            yield before + after
            for step in (-4, -1, 1, 4):
                if start < stop + step < after[0]:
                    yield (*before, stop + step, *after)
