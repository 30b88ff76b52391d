"""A run that adapts as it goes, to choose the ladder for the others. Its shots are not used.

Nothing here can bias a result. A poor choice only makes the runs scatter more.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from jaxqed.engine.shots.chains import Population, Rates, Sampler
from jaxqed.engine.shots.judging import SAME_GAP, reaches
from jaxqed.engine.shots.ladder import Branch, Ladder, Rung, Stage, climbed, descended, log_ratios

# The noise rises until 8 of 2,000 shots fail. At that rate, for a surface code of distance 11,
# another stage costs as many decodings as it saves in the first draw.
_TRIAL_SHOTS = 2000
_TRIAL_FAILURES = 8
_TRIAL_ENTRIES = 400_000  # fewer shots are tried once each has hundreds of clusters
# A gap rises when a move adds a flip, so the climb needs about this many clusters in a shot.
_CLIMBING_TOTAL = 0.1
# If no noise makes a shot fail while this part is still accepted, then none can.
_FREELY_ACCEPTED = 0.1

_RUNG_SURVIVAL = 0.25  # the part of the shots that reaches the next floor
_CURVE_RUNGS = 6  # without a cut, the trade-off curve falls by about 4^5
_MOST_RUNGS = 40
_STAGE_SURVIVAL = 0.4  # the effective part of the shots that is left after reweighting
_LONGEST_STRIDE = 8  # the largest factor between stages, so that the noise between is covered too

# A move redraws a fraction f, and spares k needed flips with probability (1 - f)^k. Their product
# is largest when 1/e of the moves survive. A chain then forgets its start in about e/f steps.
_MOVE_SURVIVAL = 1 / math.e
_STEPS_TIMES_FRACTION = 6
_FIRST_FRACTION = 0.25

# Chains a run. A small circuit gets more, since NumPy's overhead would outweigh its decoder.
_CHAINS_TIMES_DETECTORS = 40_000
_FEWEST_CHAINS = 32
_MOST_CHAINS = 128
# The least first draw, in shots a chain. Sampled clusters were never decoded alone, so need more.
_DRAWS_A_CHAIN = 16
_SAMPLED_DRAWS_A_CHAIN = 64


class Plan(NamedTuple):
    """What a pilot found out about a stratum."""

    ladder: Ladder | None  # None if no shot failed at any noise
    rough: float  # its part of the logical error
    unseen: float  # without a ladder, a bound on the part of its shots that fail
    calls: int  # the shots that a run decodes, roughly


def plan_ladder(sampler: Sampler, has_sampled_marks: bool) -> Plan:
    """Find a noise at which shots fail, then the floors up to the cut, then the way down."""
    judge = sampler.experiment.judge
    chains = _CHAINS_TIMES_DETECTORS // (judge.detectors + 1)
    chains = min(max(chains, _FEWEST_CHAINS), _MOST_CHAINS)
    if sampler.is_empty:
        return Plan(None, 0, 1, 0)
    strength, trial = _failing_noise(sampler)
    if not trial.verdicts.fails.any():
        is_harmless = trial.verdicts.kept.mean() >= _FREELY_ACCEPTED
        return Plan(None, 0, 0 if is_harmless else 1 / _TRIAL_SHOTS, 0)

    sampler.calls = 0
    least = _SAMPLED_DRAWS_A_CHAIN if has_sampled_marks else _DRAWS_A_CHAIN
    draws = math.ceil(chains * max(1 / trial.verdicts.fails.mean(), least))
    failures = Population.joined(
        [
            trial.take(np.flatnonzero(trial.verdicts.fails)),
            sampler.failures(sampler.at(strength), draws),
        ]
    )
    first = Branch(-math.inf, failures, math.log(failures.size / (draws + trial.size)))
    rungs, branches = _climb(sampler, first, strength, draws, chains)
    stages, branches = _descend(sampler, branches, strength, rungs, chains)

    # A branch gets chains by its part of the answer, and enough in any case to draw the curve.
    main = _main_branch(sampler, branches)
    tails = np.exp([branch.log_chance - branches[main].log_chance for branch in branches])
    parts = -np.diff(tails, append=0) * (np.arange(len(tails)) >= main)
    sizes = np.sqrt(parts.clip(0) / parts.max()).clip(1 / 4, 1)
    rungs = [
        rung._replace(descending=math.ceil(chains * size))
        for rung, size in zip(rungs, sizes, strict=True)
    ]

    shots = branches[main].shots
    home = sampler.at(1)
    weights = np.exp(sampler.log_weights(shots, home) - home.total + branches[main].log_chance)
    rough = (weights * reaches(shots.verdicts.gaps, sampler.experiment.cut)).mean()
    return Plan(Ladder(draws, tuple(rungs), tuple(stages)), float(rough), 0, sampler.calls)


def _failing_noise(sampler: Sampler) -> tuple[float, Population]:
    """The weakest strength at which enough shots fail, or else the best, and its shots."""
    strength = 1.0
    if sampler.experiment.judge.has_gaps:
        strength = strength_for(sampler, _CLIMBING_TOTAL) or 1.0
    best = None
    while True:
        rates = sampler.at(strength)
        trial = _trial(sampler, rates)
        chance = trial.verdicts.fails.mean()
        if best is None or chance >= best[1].verdicts.fails.mean():
            best = strength, trial
        # The error rate goes as a power of the noise, and a higher one in a larger circuit.
        growth = 2.5 if rates.total < 2 else 1.5
        following = strength_for(sampler, max(growth * rates.total, 0.01))
        if chance >= _TRIAL_FAILURES / _TRIAL_SHOTS or following is None:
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


def _climb(
    sampler: Sampler, first: Branch, strength: float, draws: int, chains: int
) -> tuple[list[Rung], list[Branch]]:
    """Raise the floor to the cut and on along the curve, for as long as any shot follows."""
    cut = sampler.experiment.cut
    if not sampler.experiment.judge.has_gaps and strength == 1:
        return [Rung(-math.inf, 0, 0, _FIRST_FRACTION, chains)], [first]

    rates = sampler.at(strength)
    tuning = climbed(sampler, first, rates, Rung(-math.inf, chains, 4, _FIRST_FRACTION, 0), 1)
    assert tuning
    fraction = _tuned(_FIRST_FRACTION, tuning[1])
    rungs: list[Rung] = []
    branches: list[Branch] = []
    below = first
    floor: float | None = -math.inf
    while floor is not None:
        # Failures of the first draw are independent, so while many are left, each gets a chain.
        expected = draws * math.exp(below.log_chance)
        expected *= reaches(below.shots.verdicts.gaps, floor).mean()
        budget = chains * _steps(fraction) // (2 if rungs and floor > cut else 1)
        count = int(np.clip(expected, budget // _steps(fraction), budget // 2))
        rung = Rung(floor, count, budget // count, fraction, chains)
        step = climbed(sampler, below, rates, rung, 1)
        assert step
        below, survival = step
        fraction = _tuned(fraction, survival)
        rungs.append(rung._replace(fraction=fraction))
        branches.append(below)

        if len(rungs) >= (_CURVE_RUNGS if floor >= cut else _MOST_RUNGS):
            break
        following = _next_floor(below, cut)
        if following is None and floor < cut:
            # The cut must be reached if it can be, so look harder for a larger gap.
            step = climbed(sampler, below, rates, rung, 8)
            assert step
            below = step[0]
            following = _next_floor(below, cut)
            rungs[-1] = rungs[-1]._replace(chains=rung.chains * (1 if following is None else 4))
        floor = following
    return rungs, branches


def _next_floor(branch: Branch, cut: float) -> float | None:
    """The gap that about a quarter of the shots reach, unless the cut comes first."""
    gaps = np.sort(branch.shots.verdicts.gaps)
    rises = np.flatnonzero(gaps[1:] > gaps[:-1] + SAME_GAP) + 1
    if not len(rises):
        return cut if branch.floor < cut and reaches(gaps[0], cut) else None
    survivals = 1 - rises / len(gaps)
    floor = float(gaps[rises[np.argmin(abs(np.log(survivals / _RUNG_SURVIVAL)))]])
    return cut if branch.floor < cut and reaches(np.array(floor), cut) else floor


def _descend(
    sampler: Sampler, branches: list[Branch], strength: float, rungs: list[Rung], chains: int
) -> tuple[list[Stage], list[Branch]]:
    main = _main_branch(sampler, branches)
    counts = [chains if i == main else chains // 4 for i in range(len(branches))]
    fraction = rungs[main].fraction
    stages = [Stage(strength, 0, fraction, tuple(branch.log_chance for branch in branches))]
    while strength > 1:
        old = sampler.at(strength)
        strength = _next_strength(sampler, branches[main].shots, strength)
        stage = Stage(strength, _steps(fraction), fraction, ())
        branches, survival = descended(sampler, branches, old, stage, counts)
        fraction = _tuned(fraction, survival)
        log_chances = tuple(branch.log_chance for branch in branches)
        stages.append(Stage(strength, _steps(fraction), fraction, log_chances))
    return stages, branches


def _next_strength(sampler: Sampler, shots: Population, strength: float) -> float:
    old = sampler.at(strength)

    def surplus(log_strength: float) -> float:
        logs = log_ratios(shots, old, sampler.at(math.exp(log_strength)))
        effective = math.exp(2 * logsumexp(logs) - logsumexp(2 * logs))
        return effective / len(logs) - _STAGE_SURVIVAL

    weakest = max(strength / _LONGEST_STRIDE, 1)
    if surplus(math.log(weakest)) >= 0:
        return weakest
    found = math.exp(brentq(surplus, math.log(weakest), math.log(strength), xtol=0.005))
    return max(min(found, 0.99 * strength), 1)


def _main_branch(sampler: Sampler, branches: list[Branch]) -> int:
    """The highest branch that holds every accepted failure."""
    return sum(branch.floor <= sampler.experiment.cut for branch in branches) - 1


def _tuned(fraction: float, survival: float) -> float:
    """The fraction at which `_MOVE_SURVIVAL` of the moves would survive."""
    return min(max(fraction * math.log(_MOVE_SURVIVAL) / math.log(survival), 0.01), 0.7)


def _steps(fraction: float) -> int:
    return min(math.ceil(_STEPS_TIMES_FRACTION / fraction), 64)
