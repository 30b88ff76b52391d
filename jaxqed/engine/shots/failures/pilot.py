"""A run that adapts as it goes, to choose the ladder for the others. Its shots are not used.

Nothing here can bias a result. A poor choice only makes the runs scatter more.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from jaxqed.engine.shots.failures import tilts
from jaxqed.engine.shots.failures.chains import Moves, Population, Rates, Sampler, Target
from jaxqed.engine.shots.failures.ladder import Ladder, Level, Stage, advanced
from jaxqed.engine.shots.failures.tilts import NO_TILT, Tilt
from jaxqed.engine.shots.judging import SAME_GAP, reaches
from jaxqed.engine.shots.strata import Stratum

# The noise rises until 8 of 2,000 shots fail. At that rate, for a surface code of distance 11,
# another stage costs as many decodings as it saves in the first draw.
_TRIAL_SHOTS = 2000
_TRIAL_FAILURES = 8
_TRIAL_ENTRIES = 400_000  # fewer shots are tried once each has hundreds of clusters
# A gap rises when a move adds a flip, so the climb needs about this many clusters in a shot.
_CLIMBING_TOTAL = 0.1
# If no noise makes a shot fail while this part is still accepted, then none can.
_FREELY_ACCEPTED = 0.1

_TILT_STEP = 1.5  # by which φ's ceiling rises in a stage
_CURVE_DEPTH = 7  # the trade-off curve falls by e^7, about 1,000,
_DEPTH_PAST_CUT = 1.5  # or further, until it is this far below the cut
_FRUITLESS_STAGES = 3  # without a larger gap, after which none is taken to exist
_MOST_CLIMBS = 40
_STAGE_SURVIVAL = 0.4  # the effective part of the shots that is left after reweighting
_LONGEST_STRIDE = 8  # the largest factor between stages, so that the noise between is covered too

# A move redraws a fraction f, and spares k needed flips with probability (1 - f)^k. Their product
# is largest when 1/e of the moves survive. A chain then forgets its background in about e/f steps.
# A small f also means many stages: at distance 11, where f is 0.15, the variance of a run's
# logarithm was 13 with 14 steps and 1.5 with 43. So the steps then grow as 1/f^2.
_MOVE_SURVIVAL = 1 / math.e
_STEPS_TIMES_FRACTION = 6
_SMALL_FRACTION = 1 / 3
_MOST_STEPS = 128
_FIRST_FRACTION = 0.25
# A climb needs births, and a move to a neighbour finds the right one far more often than a redraw.
_CLIMBING_MOVES = Moves(6, _FIRST_FRACTION, 4)

# Chains a run. A small circuit gets more, since NumPy's overhead would outweigh its decoder.
_CHAINS_TIMES_DETECTORS = 40_000
_FEWEST_CHAINS = 32
_FEWEST_MARKED_CHAINS = 16  # most marked strata turn out not to matter
_MOST_CHAINS = 128
# The least first draw, in shots a chain. Sampled clusters were never decoded alone, so need more.
_DRAWS_A_CHAIN = 16
_SAMPLED_DRAWS_A_CHAIN = 64
_FAILURES_A_CLIMBING_CHAIN = 2  # since most have small gaps


class Plan(NamedTuple):
    """What a pilot found out about a stratum."""

    ladder: Ladder | None  # None if no shot failed at any noise
    rough: float  # its part of the logical error
    unseen: float  # without a ladder, a bound on the part of its shots that fail
    calls: int  # the shots that a run decodes, roughly


def plan_ladder(sampler: Sampler, stratum: Stratum) -> Plan:
    """Find a noise at which shots fail, then the tilts up to the cut, then the way down."""
    judge = sampler.experiment.judge
    chains = _CHAINS_TIMES_DETECTORS // (judge.detectors + 1)
    chains = min(
        max(chains, _FEWEST_MARKED_CHAINS if stratum.kind else _FEWEST_CHAINS), _MOST_CHAINS
    )
    if sampler.is_empty:
        return Plan(None, 0, 1, 0)
    strength, trial = _failing_noise(sampler)
    if not trial.verdicts.fails.any():
        is_harmless = trial.verdicts.kept.mean() >= _FREELY_ACCEPTED
        return Plan(None, 0, 0 if is_harmless else 1 / _TRIAL_SHOTS, 0)

    least = _SAMPLED_DRAWS_A_CHAIN if stratum.sampled_sizes else _DRAWS_A_CHAIN
    wanted = _FAILURES_A_CLIMBING_CHAIN if judge.has_gaps else 1
    draws = math.ceil(chains * max(wanted / trial.verdicts.fails.mean(), least))
    failures = Population.joined(
        [
            trial.take(np.flatnonzero(trial.verdicts.fails)),
            sampler.failures(sampler.at(strength), draws),
        ]
    )
    log_chance = math.log(failures.size / (draws + trial.size))
    level = Level(Target(sampler.at(strength), NO_TILT), failures, log_chance)
    stages = [Stage(strength, NO_TILT, Moves(0, 0), log_chance)]
    fraction = _FIRST_FRACTION
    calls = draws
    if judge.has_gaps:
        sampler.calls = 0
        levels, moves = _climb(sampler, level, chains)
        stages += _climbing_stages(levels, strength, moves, draws * math.exp(log_chance) / chains)
        calls += sampler.calls * (len(stages) - 1) // (len(levels) - 1)
        level = levels[-1]
        fraction = moves.fraction

    sampler.calls = 0
    level, descent = _descend(sampler, level, strength, fraction, chains)
    ladder = Ladder(draws, chains, (*stages, *descent), sampler.reach(strength))
    logs = sampler.log_weights(level.shots, level.target) - level.target.rates.total
    passes = reaches(level.shots.verdicts.gaps, sampler.experiment.cut)
    rough = (np.exp(logs + level.log_chance) * passes).mean()
    return Plan(ladder, float(rough), 0, calls + sampler.calls)


def _failing_noise(sampler: Sampler) -> tuple[float, Population]:
    """The weakest strength at which enough shots fail, or else the best, and its shots."""
    strength = 1.0
    wanted = _TRIAL_FAILURES
    if sampler.experiment.judge.has_gaps:
        wanted *= _FAILURES_A_CLIMBING_CHAIN
        strength = strength_for(sampler, _CLIMBING_TOTAL) or 1.0
    best = None
    while True:
        rates = sampler.at(strength)
        trial = _trial(sampler, rates)
        chance = trial.verdicts.fails.mean()
        if best is None or chance >= best[1].verdicts.fails.mean():
            best = strength, trial
        # The error rate goes as a power of the noise, and a higher one in a larger circuit.
        following = strength_for(sampler, max(2.5 * rates.total, 0.01))
        if rates.total >= 2:
            following = 1.5 * strength if strength_for(sampler, 1.5 * rates.total) else None
        if chance >= wanted / _TRIAL_SHOTS or following is None:
            return best
        strength = following


def _trial(sampler: Sampler, rates: Rates) -> Population:
    most = min(_TRIAL_SHOTS, 64 + int(_TRIAL_ENTRIES / (rates.total + 1)))
    first = sampler.draw(rates, most // 8)
    if first.verdicts.fails.sum() >= 2 * _TRIAL_FAILURES:
        return first
    return Population.joined([first, sampler.draw(rates, most - first.size)])


def strength_for(sampler: Sampler, total: float) -> float | None:
    """A strength of 1 or more at which shots have `total` clusters, unless rates saturate first."""

    def excess(log_strength: float) -> float:
        return sampler.at(math.exp(log_strength)).total - total

    if excess(0) >= 0:
        return 1.0
    largest = 250  # e^250 saturates every flip that has any noise
    if excess(largest) <= 0:
        return None
    return math.exp(brentq(excess, 0, largest, xtol=0.01))


def _climb(sampler: Sampler, first: Level, chains: int) -> tuple[list[Level], Moves]:
    """Raise the tilt to the cut and on along the curve, for as long as any shot follows."""
    cut = sampler.experiment.cut
    levels = [first]
    moves = _CLIMBING_MOVES
    ceiling = max(math.log(first.shots.size / chains), 0)
    record = -math.inf
    fruitless = 0
    while True:
        gaps, log_weights = _pooled(levels)
        tilt, is_deep = _curve_tilt(gaps, log_weights, cut)
        is_stuck = gaps.max() <= record + SAME_GAP and ceiling > tilt.logs[-1]
        fruitless = fruitless + 1 if is_stuck else 0
        record = gaps.max()
        ceiling += _TILT_STEP

        patience = _FRUITLESS_STAGES * (1 if reaches(record, cut) else 2)
        is_last = is_deep and ceiling >= tilt.logs[-1] + _TILT_STEP
        is_last |= fruitless >= patience or len(levels) == _MOST_CLIMBS
        if not is_deep and not is_last and record < math.inf:
            # No weight is known for a gap that was never seen, so it gets the most that is allowed.
            floors = np.append(tilt.floors, record + 3 * SAME_GAP)
            tilt = Tilt(floors, np.append(tilt.logs, math.inf))
        target = Target(first.target.rates, tilt.up_to(ceiling))
        level, survival = advanced(sampler, levels[-1], target, moves, chains)
        levels.append(level)
        moves = moves._replace(fraction=_tuned(moves.fraction, survival))
        if is_last:
            return levels, moves


def _pooled(levels: list[Level]) -> tuple[np.ndarray, np.ndarray]:
    """The gaps of every level, with log weights that undo the tilts and sum to their chance."""
    gaps = np.concatenate([level.shots.verdicts.gaps for level in levels])
    claims = [own.target.tilt(gaps) + math.log(own.shots.size) - own.log_chance for own in levels]
    return gaps, -logsumexp(claims, 0)


def _curve_tilt(gaps: np.ndarray, log_weights: np.ndarray, cut: float) -> tuple[Tilt, bool]:
    """The tilt that evens out the curve so far, and whether that is as deep as is wanted."""
    floors = tilts.floors_for(gaps, log_weights, cut)
    depths = tilts.depths(floors, gaps, log_weights)
    at_cut = depths[reaches(floors, cut)].min(initial=math.inf)
    deep = np.flatnonzero(depths >= max(_CURVE_DEPTH, at_cut + _DEPTH_PAST_CUT))
    count = deep[0] + 1 if len(deep) else len(floors)
    return tilts.flattening(floors[:count], depths[:count], cut), bool(len(deep))


def _climbing_stages(
    levels: list[Level], strength: float, moves: Moves, surplus: float
) -> list[Stage]:
    """Even steps up to the last level's tilt. `surplus` failures a chain make the first larger."""
    gaps, log_weights = _pooled(levels)
    tilt = levels[-1].target.tilt
    highest = float(tilt.logs[-1])
    lowest = min(max(math.log(surplus), 0), highest)
    count = max(math.ceil((highest - lowest) / _TILT_STEP), 1)
    steps = [tilt.up_to(ceiling) for ceiling in np.linspace(lowest, highest, count + 1)[1:]]
    return [Stage(strength, own, moves, logsumexp(log_weights + own(gaps))) for own in steps]


def _descend(
    sampler: Sampler, level: Level, strength: float, fraction: float, chains: int
) -> tuple[Level, list[Stage]]:
    """The level at home, and the stages on the way there."""
    stages = []
    # The first draw's few failures would say little of the first stride, so they are moved first.
    is_fresh = not sampler.experiment.judge.has_gaps
    while strength > 1:
        if not is_fresh:
            strength = _next_strength(sampler, level, strength)
        is_fresh = False
        target = _retargeted(sampler, level, strength)
        moves = _descending_moves(fraction, target.tilt)
        level, survival = advanced(sampler, level, target, moves, chains)
        fraction = _tuned(fraction, survival)
        moves = _descending_moves(fraction, target.tilt)
        stages.append(Stage(strength, target.tilt, moves, level.log_chance))
    return level, stages


def _retargeted(sampler: Sampler, level: Level, strength: float) -> Target:
    """Another strength, with the tilt that keeps the same bands even there."""
    rates = sampler.at(strength)
    tilt = level.target.tilt
    gaps = level.shots.verdicts.gaps
    before = tilts.depths(tilt.floors, gaps, -tilt(gaps))
    after = tilts.depths(tilt.floors, gaps, level.log_ratios(Target(rates, NO_TILT)))
    # These few shots know how the depths change far better than they know the depths.
    reached = np.isfinite(before)
    logs = tilt.logs.copy()
    logs[reached] += after[reached] - before[reached]
    return Target(rates, Tilt(tilt.floors, np.maximum.accumulate(logs)))


def _next_strength(sampler: Sampler, level: Level, strength: float) -> float:
    def surplus(log_strength: float) -> float:
        logs = level.log_ratios(_retargeted(sampler, level, math.exp(log_strength)))
        effective = math.exp(2 * logsumexp(logs) - logsumexp(2 * logs))
        return effective / len(logs) - _STAGE_SURVIVAL

    weakest = max(strength / _LONGEST_STRIDE, 1)
    if surplus(math.log(weakest)) >= 0:
        return weakest
    found = strength
    if surplus(math.log(strength)) > 0:
        found = math.exp(brentq(surplus, math.log(weakest), math.log(strength), xtol=0.005))
    return max(min(found, 0.99 * strength), 1)


def _descending_moves(fraction: float, tilt: Tilt) -> Moves:
    """Under a tilt, every other step is to a neighbour."""
    if len(tilt.floors) > 1:
        return Moves(math.ceil(_steps(fraction) / 2), fraction, 1)
    return Moves(_steps(fraction), fraction)


def _tuned(fraction: float, survival: float) -> float:
    """The fraction at which `_MOVE_SURVIVAL` of the moves would survive."""
    return min(max(fraction * math.log(_MOVE_SURVIVAL) / math.log(survival), 0.01), 0.7)


def _steps(fraction: float) -> int:
    steps = _STEPS_TIMES_FRACTION / fraction * max(_SMALL_FRACTION / fraction, 1)
    return min(math.ceil(steps), _MOST_STEPS)
