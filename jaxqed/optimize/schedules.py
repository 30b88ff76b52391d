"""Where to put the checks in a job whose layers may differ.

Dynamic programming on each segment's steady rates proposes schedules. The job's own evolution then
judges and polishes them.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from jaxqed import limits
from jaxqed.arguments import Noise, as_scalar
from jaxqed.errors import JaxqedError
from jaxqed.models.cycle.model import CycleModel
from jaxqed.models.validity import MAX_REJECTION, Validity
from jaxqed.optimize import jobs
from jaxqed.optimize.jobs import Goal, Job, Outcome
from jaxqed.optimize.proposals import Checks, evenly_spaced, polished, proposals, segment_losses

_EXHAUSTIVE_LAYERS = 10  # which have 2^9 = 512 schedules

# Choices, which trade time against the chance of missing the best schedule.
_STARTS = 3  # proposals that are polished
_POLISH_CYCLES = 300_000  # for each, where a cycle is a product of small matrices
_POLISH_SECONDS = 3  # predicted ones, for a larger code
_CALL_SECONDS = 1e-3  # allowed for each of its cycles, on top of the predicted work


@dataclass(frozen=True)
class BestSchedule:
    """Where a job's checks go.

    Attributes:
        checks: The layers, counted from 1, that a check follows.
        intervals: The layers before each check.
        outcome: How the job ends.
        even_checks: Those of the best evenly spaced schedule; None if none is allowed.
        even_outcome: How the job ends with that one.
        gain: Its shot cost, or its error, divided by this one's.
        binding: "min_acceptance", "max_rejection" or None.
        exhaustive: Whether every schedule was tried. Otherwise this is the best that was found.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code.named("4,2,2"))
        >>> schedule(model, {"eps": 1e-3}, 4).exhaustive  # doctest: +SKIP
        True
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

    Args:
        model: The cycle.
        noise: The noise, as for `CycleModel.rates`.
        layers: A count, or a sequence with each layer's eta or dict of gate noise.
        objective: "shot_cost" or "error".
        min_acceptance: The least share of the shots that must pass every check of the job.
        max_rejection: The most that a segment may reject in the steady state. Nor may it leave over
            a third of the accepted shots wrong; `binding` reports either under this name.

    Returns:
        The schedule, beside the best evenly spaced one.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code.named("4,2,2"))
        >>> schedule(model, {"eps": 1e-3}, 4).checks  # doctest: +SKIP
        (4,)
    """
    evaluator = jobs.concrete_cycle(model, noise)
    goal = jobs.checked_goal(objective, min_acceptance)
    limit = Validity.checked(max_rejection).max_rejection
    count = len(layers) if hasattr(layers, "__len__") else as_scalar(layers, "layers")
    limits.require_at_most(
        int(count), limits.JOB_LAYERS, "layers", "For equal layers, use interval with a depth."
    )
    job = Job(evaluator, noise, layers)
    losses = segment_losses(job, limit)
    exhaustive = job.depth <= _EXHAUSTIVE_LAYERS
    seconds_each = job.cost.seconds + _CALL_SECONDS
    effort = _POLISH_CYCLES if job.dense else int(_POLISH_SECONDS / seconds_each)

    @cache
    def outcome(checks: Checks, final: bool = False) -> Outcome:
        if not losses.allows(checks):
            return losses.outcome(checks)
        return job.outcome([(segment, 1) for segment in jobs.segments(checks)], final)

    def score(goal: Goal, checks: Checks) -> float:
        return goal.score(outcome(checks)) if losses.allows(checks) else math.inf

    def search(goal: Goal) -> tuple[Checks, Checks]:
        """The best schedule, and the best even one."""
        key = partial(score, goal)
        if exhaustive:
            candidates = _every_schedule(job.depth)
            even = [evenly_spaced(job.depth, count + 1) for count in range(job.depth)]
        else:
            cheapest, even = proposals(losses, goal)
            starts = sorted(dict.fromkeys(cheapest + even), key=key)[:_STARTS]
            candidates = [polished(start, key, effort) for start in starts]
        return min(candidates, key=key), min(even, key=key)

    best, even = search(goal)
    if goal.score(outcome(best)) == math.inf:
        raise JaxqedError(
            f"No schedule was found that keeps {goal.min_acceptance:g} of the shots. Lower "
            "min_acceptance, or use fewer layers."
        )
    best_without_floor = search(replace(goal, min_acceptance=0.0))[0] if min_acceptance else best
    binding = None
    if outcome(best_without_floor).acceptance < goal.min_acceptance:
        binding = "min_acceptance"
    elif len(best) > 1 and len(best) == losses.fewest_checks():
        binding = "max_rejection"
    has_even = score(goal, even) < math.inf
    return BestSchedule(
        checks=best,
        intervals=tuple(np.diff(best, prepend=0).tolist()),
        outcome=outcome(best, True),
        even_checks=even if has_even else None,
        even_outcome=outcome(even, True) if has_even else None,
        gain=_gain(goal, outcome(best, True), outcome(even, True)) if has_even else None,
        binding=binding,
        exhaustive=exhaustive,
    )


def _every_schedule(depth: int) -> list[Checks]:
    inner = (itertools.combinations(range(1, depth), count) for count in range(depth))
    return [(*checks, depth) for checks in itertools.chain(*inner)]


def _gain(goal: Goal, best: Outcome, even: Outcome) -> float:
    if goal.objective == "shot_cost":
        return float(np.exp(even.log_shot_cost - best.log_shot_cost))
    return even.infidelity / best.infidelity if best.infidelity else 1.0
