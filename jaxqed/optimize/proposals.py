"""Candidate schedules: from dynamic programming on steady rates, and by small changes to one."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxqed.errors import JaxqedError, TooLargeError
from jaxqed.optimize import jobs
from jaxqed.optimize.jobs import Goal, Job, Outcome

Checks = tuple[int, ...]  # the layers, counted from 1, that a check follows

_MOST_SECONDS = 3600  # for rating the segments; a job that would take longer is refused

# Rejection counts this much against error in each of three programs: not at all, as in the shot
# cost, and heavily, for a floor on acceptance.
_REJECTION_WEIGHTS = (0.0, 0.25, 2.0)

# Choices, which trade time against the chance of missing the best schedule.
_NEARBY_COUNTS = 8  # of checks, on either side of the best count
_OVERSHOOT = 1.3  # counts are tried up to this many times the best so far, and those nearby
_MOVES = (-4, -1, 1, 4)  # of one check, in layers
_NEIGHBOURS_OF_A_CHECK = 8  # a round bound on its moves, its removal and one more check before it


class Losses(NamedTuple):
    """Each segment's steady losses, by [length - 1, last layer]; infinite if it is not allowed."""

    rejection: np.ndarray  # -log(1 - rejection)
    error: np.ndarray  # -log(1 - logical error)

    @property
    def depth(self) -> int:
        return self.rejection.shape[1] - 1

    def allows(self, checks: Checks) -> bool:
        return self.outcome(checks).log_shot_cost < math.inf

    def outcome(self, checks: Checks) -> Outcome:
        """A rough one, in which every segment has its steady rates."""
        lengths = np.diff(checks, prepend=0)
        if lengths.max() > len(self.rejection):
            return Outcome(0.0, math.nan, math.inf, exact=False)
        segments = lengths - 1, list(checks)
        log_acceptance = -float(self.rejection[segments].sum())
        log_correctness = -float(self.error[segments].sum())
        return jobs.outcome_of(log_acceptance, log_correctness, math.inf)

    def fewest_checks(self) -> int:
        """By taking the longest allowed segment each time, from the end."""
        layers = self.depth
        count = 0
        while layers:
            layers -= 1 + np.flatnonzero(np.isfinite(self.rejection[:, layers]))[-1]
            count += 1
        return count


def segment_losses(job: Job, max_rejection: float) -> Losses:
    depth = job.depth
    evaluations = depth if job.equal else depth * (depth + 1) // 2
    if evaluations * job.cost.seconds > _MOST_SECONDS and not job.dense:
        raise TooLargeError(
            f"Rating {evaluations:,} segments of this code would take about "
            f"{evaluations * job.cost.seconds / 3600:.0f} hours. Merge layers, or use interval."
        )
    layers = np.arange(1, depth + 1)
    by_length = job.steady_rates(0, layers) if job.equal else None
    rows = []
    for length in range(1, depth + 1):
        if by_length is None:
            ends = layers[length - 1 :]
            rates = job.steady_rates(ends - length, ends)
        else:
            rates = by_length[:, length - 1, None]
        rejection, _ = rates
        row = np.full((2, depth + 1), np.inf)
        with np.errstate(divide="ignore", invalid="ignore"):
            row[:, length:] = np.where(rejection <= max_rejection, -np.log1p(-rates), np.inf)
        if length == 1 and not np.isfinite(row[:, 1:]).all():
            raise JaxqedError(
                f"Layer {np.isfinite(row[:, 1:]).all(0).argmin() + 1} alone rejects more than "
                f"{max_rejection:g} of the shots, or mixes the state. Raise max_rejection, or "
                "lower the noise."
            )
        if not np.isfinite(row).any():
            break
        rows.append(row)
    return Losses(*np.stack(rows, axis=1))


def evenly_spaced(depth: int, count: int) -> Checks:
    return tuple((depth * i + count // 2) // count for i in range(1, count + 1))


def proposals(losses: Losses, goal: Goal) -> tuple[list[Checks], list[Checks]]:
    """Schedules around the best count of checks: the cheapest ones, and the even ones."""
    allowed = np.isfinite(losses.rejection)
    rejection, error = np.where(allowed, losses, 0)
    programs = [
        _cheapest_by_count(np.where(allowed, error + weight * rejection, np.inf))
        for weight in _REJECTION_WEIGHTS
    ]
    found: list[Checks] = []
    best_score = math.inf
    best_count = losses.fewest_checks()
    for count, schedules in enumerate(zip(*programs, strict=True), 1):
        for checks in filter(None, schedules):
            found.append(checks)
            if (score := goal.score(losses.outcome(checks))) < best_score:
                best_score = score
                best_count = count
        if count > _OVERSHOOT * best_count + _NEARBY_COUNTS:
            break
    cheapest = [checks for checks in found if abs(len(checks) - best_count) <= _NEARBY_COUNTS]
    counts = range(max(1, best_count - _NEARBY_COUNTS), count + 1)
    return cheapest, [evenly_spaced(losses.depth, count) for count in counts]


def polished(checks: Checks, score: Callable[[Checks], float], cycles: int) -> Checks:
    """Move, add or drop checks while that helps, within about this many `cycles` of evolution."""
    cycles_in_a_round = _NEIGHBOURS_OF_A_CHECK * len(checks) ** 2
    for _ in range(cycles // cycles_in_a_round):
        better = min([checks, *_neighbours(checks)], key=score)
        if better == checks:
            break
        checks = better
    return checks


def _cheapest_by_count(costs: np.ndarray) -> Iterator[Checks | None]:
    """The cheapest schedule with 1, 2, ... checks, or None. `costs` is indexed as in `Losses`."""
    layers = np.arange(costs.shape[1])
    starts = np.maximum(layers - np.arange(1, len(costs) + 1)[:, None], 0)
    totals = np.where(layers == 0, 0, np.inf)  # by the layer of the last check so far
    last_lengths = []  # for each count, the length of the last segment, likewise
    for _ in layers[1:]:
        options = totals[starts] + costs
        totals = options.min(0)
        last_lengths.append(options.argmin(0) + 1)
        if not np.isfinite(totals[-1]):
            yield None
            continue
        backwards = [len(layers) - 1]
        for lengths in reversed(last_lengths[1:]):
            backwards.append(backwards[-1] - int(lengths[backwards[-1]]))
        yield tuple(reversed(backwards))


def _neighbours(checks: Checks) -> Iterator[Checks]:
    for i, (start, stop) in enumerate(jobs.segments(checks)):
        before = checks[:i]
        after = checks[i + 1 :]
        if stop - start > 1:
            yield (*before, (start + stop) // 2, stop, *after)
        if after:
            yield before + after
            for move in _MOVES:
                if start < stop + move < after[0]:
                    yield (*before, stop + move, *after)
