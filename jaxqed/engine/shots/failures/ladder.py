"""One run of sequential Monte Carlo: an unbiased, weighted sample of a stratum's failing shots.

1. Draw shots at a noise strong enough for some to fail.
2. *Climb*: raise the tilt in stages, until failures with large gaps are common.
3. *Descend*: lower the noise in stages.

Each stage reweights the shots, resamples them, and moves them by Markov chains. A pilot fixes the
`Ladder` beforehand, so nothing adapts to the run's own shots. The chains may then mix as slowly as
they like: that widens the scatter between runs, but leaves their mean right. Every state of every
chain is used, as in Dau and Chopin's waste-free sequential Monte Carlo.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxqed.engine.shots.failures.chains import Moves, Population, Sampler, Target
from jaxqed.engine.shots.failures.tilts import Tilt, bands_of
from jaxqed.engine.shots.judging import Verdicts
from jaxqed.engine.shots.sets import Sets, resampled

# The shots that a run stores of its last stage, and of each other one. Over the 24 runs of a
# stratum that matters, 256 add about 2% to the error. A tilt spreads them over the curve.
_STORED_AT_HOME = 256
_STORED_ELSEWHERE = 64
_MORE_IF_TILTED = 2
_MOST_STORED_EFFORT = 4


class Stage(NamedTuple):
    """One distribution of failing shots. The first has no tilt, and is drawn without moves."""

    strength: float
    tilt: Tilt
    moves: Moves
    log_chance: float  # the pilot's estimate of `Level.log_chance`


class Ladder(NamedTuple):
    """The plan of a run with an effort of 1. Its last stage has the strength 1."""

    draws: int
    chains: int
    stages: tuple[Stage, ...]
    reach: float  # the factor on the noise up to which its shots serve

    @property
    def floors(self) -> np.ndarray:
        return self.stages[-1].tilt.floors


class Level(NamedTuple):
    """Equally weighted shots from `target`, and the log of its normalising constant."""

    target: Target
    shots: Population
    log_chance: float  # of failing, if there is no tilt

    def log_ratios(self, other: Target) -> np.ndarray:
        """The log importance weights that take the shots to `other`."""
        return other.log_density(self.shots) - self.target.log_density(self.shots)

    def log_chance_of(self, other: Target) -> float:
        return self.log_chance + logsumexp(self.log_ratios(other)) - math.log(self.shots.size)


class Weighted(NamedTuple):
    """Shots as sets of flips. A weight is the product of its rates over its chance to be here."""

    flips: Sets
    log_weights: np.ndarray
    verdicts: Verdicts
    bands: np.ndarray

    @classmethod
    def joined(cls, parts: list["Weighted"]) -> "Weighted":
        return cls(
            Sets.joined([part.flips for part in parts]),
            np.concatenate([part.log_weights for part in parts]),
            Verdicts.joined([part.verdicts for part in parts]),
            np.concatenate([part.bands for part in parts]),
        )


def advanced(
    sampler: Sampler, level: Level, target: Target, moves: Moves, chains: int
) -> tuple[Level, float]:
    """The level at `target`, and the survival of its moves."""
    logs = level.log_ratios(target)
    # In this order, systematic resampling gives each band its due, and each chain within it.
    order = np.argsort(bands_of(target.tilt.floors, level.shots.verdicts.gaps), kind="stable")
    starts = order[resampled(np.exp(logs - logs.max())[order], chains, sampler.rng)]
    walk = sampler.walk(level.shots.take(starts), target, moves)
    return Level(target, walk.states, level.log_chance_of(target)), walk.survival


def run_ladder(sampler: Sampler, ladder: Ladder, effort: int) -> Weighted | None:
    """One run, with `effort` times the ladder's draws and chains. None if no shot failed."""
    if sampler.is_empty:
        return None
    targets = [Target(sampler.at(stage.strength), stage.tilt) for stage in ladder.stages]
    failures = sampler.failures(targets[0].rates, ladder.draws * effort)
    if not failures.size:
        return None

    level = Level(targets[0], failures, math.log(failures.size / (ladder.draws * effort)))
    stored = [_stored(sampler, ladder, targets, 0, level, effort)]
    for i, stage in enumerate(ladder.stages[1:], 1):
        level, _ = advanced(sampler, level, targets[i], stage.moves, ladder.chains * effort)
        stored.append(_stored(sampler, ladder, targets, i, level, effort))
    return Weighted.joined(stored)


def _stored(
    sampler: Sampler, ladder: Ladder, targets: list[Target], stage: int, level: Level, effort: int
) -> Weighted:
    """A few of the shots of one stage, with their weights.

    Every stage could have drawn a shot, so they share it by the balance heuristic of multiple
    importance sampling. The sample then serves any noise between the strongest and the weakest.
    """
    counts = np.full(len(targets), _STORED_ELSEWHERE)
    counts[-1] = _STORED_AT_HOME * (_MORE_IF_TILTED if len(ladder.floors) > 1 else 1)
    counts *= min(effort, _MOST_STORED_EFFORT)
    shots = level.shots.take(sampler.rng.permutation(level.shots.size)[: counts[stage]])

    # A stage's shots are worth no more than its chains, or than the first draw's failures.
    expected = np.array([other.log_chance for other in ladder.stages])
    independent = np.full(len(targets), float(ladder.chains * effort))
    independent[0] = ladder.draws * effort * math.exp(expected[0])
    claims = np.array([target.log_density(shots) for target in targets])
    claims -= (np.log(1 / counts + 1 / independent) + expected)[:, None]
    log_weights = sampler.log_weights(shots, level.target) + level.log_chance
    log_weights += claims[stage] - logsumexp(claims, 0) - math.log(shots.size)

    shares = sampler.experiment.source.shares(shots.clusters, sampler.clusters)
    possible = np.flatnonzero(shares)
    return Weighted(
        shots.clusters.take(possible).expanded(sampler.clusters.flips),
        log_weights[possible] + np.log(shares[possible]),
        shots.verdicts.take(possible),
        bands_of(ladder.floors, shots.verdicts.gaps[possible]),
    )
