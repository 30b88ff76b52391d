"""One run of sequential Monte Carlo: an unbiased, weighted sample of a stratum's failing shots.

1. Draw shots at a noise strong enough for some to fail.
2. *Climb*: keep those whose gap reaches the next floor, and multiply them by Markov chains. Each
   floor starts a *branch*, which answers for the gaps from there to the next floor.
3. *Descend*: lower the noise in stages. Each reweights, resamples and moves every branch.

A pilot fixes the `Ladder` beforehand, so nothing adapts to the run's own shots. The chains may then
mix as slowly as they like: that widens the scatter between runs, but leaves their mean right. Every
state of every chain is used, as in Dau and Chopin's waste-free sequential Monte Carlo.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxqed.engine.shots.chains import Population, Rates, Sampler
from jaxqed.engine.shots.judging import Verdicts, reaches
from jaxqed.engine.shots.sets import Sets, resampled

# The shots that a run stores of its largest branch, at the weakest noise and at each stronger one.
# Over the 24 runs of a stratum that matters, 256 add about 2% to the error.
_STORED_AT_HOME = 256
_STORED_ELSEWHERE = 64
_MOST_STORED_EFFORT = 8


class Rung(NamedTuple):
    """One step of the climb, and the branch that starts there."""

    floor: float
    chains: int
    steps: int
    fraction: float  # of a shot that a move redraws
    descending: int  # the chains of its branch in the descent


class Stage(NamedTuple):
    """One strength of the noise. The first has no moves of its own: it is where the climb is."""

    strength: float
    steps: int
    fraction: float
    log_chances: tuple[float, ...]  # the pilot's estimate for each branch


class Ladder(NamedTuple):
    """The plan of a run with an effort of 1. Its last stage has the strength 1."""

    draws: int
    rungs: tuple[Rung, ...]
    stages: tuple[Stage, ...]


class Branch(NamedTuple):
    """Equally weighted shots that fail with a gap of `floor` or more, and the chance of that."""

    floor: float
    shots: Population
    log_chance: float


class Weighted(NamedTuple):
    """Shots as sets of flips. A weight is the product of its rates over its chance to be here."""

    flips: Sets
    log_weights: np.ndarray
    verdicts: Verdicts
    branches: np.ndarray

    @classmethod
    def joined(cls, parts: list["Weighted"]) -> "Weighted":
        return cls(
            Sets.joined([part.flips for part in parts]),
            np.concatenate([part.log_weights for part in parts]),
            Verdicts.joined([part.verdicts for part in parts]),
            np.concatenate([part.branches for part in parts]),
        )


def climbed(
    sampler: Sampler, below: Branch, rates: Rates, rung: Rung, effort: int
) -> tuple[Branch, float] | None:
    """The branch at `rung` and the survival of its moves, or None if no shot gets there."""
    above = reaches(below.shots.verdicts.gaps, rung.floor)
    if not above.any():
        return None
    log_chance = below.log_chance + math.log(above.mean())
    if not rung.steps:
        return Branch(rung.floor, below.shots.take(np.flatnonzero(above)), log_chance), 1.0
    starts = below.shots.take(resampled(above, rung.chains * effort, sampler.rng))
    walk = sampler.walk(starts, rates, np.array(rung.floor), rung.fraction, rung.steps)
    return Branch(rung.floor, walk.states, log_chance), walk.survival


def descended(
    sampler: Sampler, branches: list[Branch], old: Rates, stage: Stage, chains: list[int]
) -> tuple[list[Branch], float]:
    """The branches at `stage`, and the survival of their moves. All move in one batch."""
    new = sampler.at(stage.strength)
    starts = []
    log_chances = []
    for branch, count in zip(branches, chains, strict=True):
        logs = log_ratios(branch.shots, old, new)
        log_chances.append(branch.log_chance + logsumexp(logs) - math.log(len(logs)))
        starts.append(branch.shots.take(resampled(np.exp(logs - logs.max()), count, sampler.rng)))

    floors = np.repeat([branch.floor for branch in branches], chains)
    walk = sampler.walk(Population.joined(starts), new, floors, stage.fraction, stage.steps)
    owners = np.tile(np.repeat(np.arange(len(branches)), chains), stage.steps + 1)
    moved = [
        Branch(branch.floor, walk.states.take(np.flatnonzero(owners == i)), log_chances[i])
        for i, branch in enumerate(branches)
    ]
    return moved, walk.survival


def log_ratios(shots: Population, old: Rates, new: Rates) -> np.ndarray:
    """The log importance weights that take `shots` from one noise to another."""
    return new.log_density(shots.background) - old.log_density(shots.background)


def run_ladder(sampler: Sampler, ladder: Ladder, effort: int) -> Weighted | None:
    """One run, with `effort` times the ladder's draws and chains. None if no shot failed."""
    if sampler.is_empty:
        return None
    rates = [sampler.at(stage.strength) for stage in ladder.stages]
    failures = sampler.failures(rates[0], ladder.draws * effort)
    if not failures.size:
        return None

    below = Branch(-math.inf, failures, math.log(failures.size / (ladder.draws * effort)))
    branches = []
    for rung in ladder.rungs:
        if (step := climbed(sampler, below, rates[0], rung, effort)) is None:
            break
        below = step[0]
        branches.append(below)

    chains = [rung.descending * effort for rung in ladder.rungs[: len(branches)]]
    stored = []
    for i, stage in enumerate(ladder.stages):
        if i:
            branches, _ = descended(sampler, branches, rates[i - 1], stage, chains)
        stored += [
            _stored(sampler, ladder, rates, i, number, branch, effort)
            for number, branch in enumerate(branches)
        ]
    return Weighted.joined(stored)


def _stored(
    sampler: Sampler,
    ladder: Ladder,
    rates: list[Rates],
    stage: int,
    number: int,
    branch: Branch,
    effort: int,
) -> Weighted:
    """A few of the shots that branch `number` answers for at one stage, with their weights.

    Every stage could have drawn a shot, so they share it by the balance heuristic of multiple
    importance sampling. The sample then serves any noise between the strongest and the weakest.
    """
    counts = np.full(len(rates), _STORED_ELSEWHERE)
    counts[-1] = _STORED_AT_HOME * min(effort, _MOST_STORED_EFFORT)
    size = ladder.rungs[number].descending / max(rung.descending for rung in ladder.rungs)
    own = np.arange(branch.shots.size)
    if number + 1 < len(ladder.rungs):
        own = np.flatnonzero(~reaches(branch.shots.verdicts.gaps, ladder.rungs[number + 1].floor))
    picked = sampler.rng.permutation(own)[: math.ceil(size * counts[stage])]
    shots = branch.shots.take(picked)

    expected = np.array([other.log_chances[number] for other in ladder.stages])
    claims = np.array([other.log_density(shots.background) for other in rates])
    claims += (np.log(counts) - expected)[:, None]
    log_weights = sampler.log_weights(shots, rates[stage]) + branch.log_chance
    if len(own):
        log_weights += claims[stage] - logsumexp(claims, 0)
        log_weights += math.log(len(own) / len(picked) / branch.shots.size)

    shares = sampler.experiment.source.shares(shots.clusters, sampler.clusters)
    possible = np.flatnonzero(shares)
    return Weighted(
        shots.clusters.take(possible).expanded(sampler.clusters.flips),
        log_weights[possible] + np.log(shares[possible]),
        shots.verdicts.take(possible),
        np.full(len(possible), number),
    )
