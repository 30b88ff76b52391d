"""The sets that runs have found, resampled into independent groups of bounded size.

Runs are dealt to the groups in turn. Each is an unbiased estimate of the same sum, and they are
averaged in proportion to their *effort*. A group holds its runs' weights times their efforts.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxqed.engine.estimation.graph import Graph
from jaxqed.engine.estimation.growth import Level, resampled
from jaxqed.engine.estimation.pilot import FIRST_POPULATION
from jaxqed.engine.estimation.sample import GROUPS, LISTED, Sample
from jaxqed.engine.estimation.uncertainty import HIDDEN_SETS, variance_of_sum

# Two choices, which only decide when a search stops. A sum below the first part of the steered one
# has vanished. Terms of both signs may cancel exactly, and then no relative precision can be
# reached, so a sum counts as at least the second part of the sum of their sizes.
_VANISHED = 1e-9
_CANCELLED = 0.02

_SMALLEST = 1e-307  # keeps a divisor above 0


class Run(NamedTuple):
    levels: list[Level]  # for each size from 2
    population: float


class Standing(NamedTuple):
    """How far a search has come."""

    total: float  # the sum over sets
    error: float  # its relative standard error
    granularity: float  # that error if sets survived independently: 1 / sqrt(effective samples)


class _Pool(NamedTuple):
    """A group's sets of one size."""

    sets: np.ndarray
    weights: np.ndarray
    sure_weights: np.ndarray  # what the weights would be if survival had been certain

    @property
    def chances(self) -> np.ndarray:
        return np.minimum(self.sure_weights / np.maximum(self.weights, _SMALLEST), 1)


class _Tally(NamedTuple):
    """Sums over a group's sets, each of which has a value v and had a chance c of surviving."""

    total: float = 0.0  # of v
    size: float = 0.0  # of |v|
    deviation: float = 0.0  # the root of that of v^2 (1 - c)
    uncertain: float = 0.0  # of |v| (1 - c)


class Groups:
    """`listed` has every set of the smallest sizes. `ratios` are the true odds over the graph's."""

    def __init__(self, graph: Graph, ratios: np.ndarray, listed: list[Level]) -> None:
        self.runs = 0
        self._graph = graph
        self._ratios = ratios
        self._population = 1.0  # of all runs together; it starts at 1 because it is a divisor
        self._efforts = np.zeros(GROUPS)
        self._pools: list[list[_Pool]] = [[] for _ in range(GROUPS + 1)]
        self._true = [_Tally()] * (GROUPS + 1)
        self._steered = [_Tally()] * (GROUPS + 1)
        self._store(LISTED, [self._pool(level, effort=1) for level in listed])

    def add(self, run: Run, kept: list[int], rng: np.random.Generator) -> None:
        """Put a run in the next group, and keep at most `kept` sets of each size from 2 there."""
        group = self.runs % GROUPS
        # The best effort is 1 / variance. The square is a choice: variance falls faster than the
        # population grows, because fewer sizes need resampling.
        effort = (run.population / FIRST_POPULATION) ** 2
        listed = len(self._pools[LISTED]) - 1  # sizes from 2, which need no sample
        pools = [self._pool(level, effort) for level in run.levels[listed:]]
        if earlier := self._pools[group]:
            pools = [_joined(old, new) for old, new in zip(earlier, pools, strict=True)]
        limits = kept[listed:]
        self._store(group, [_cut(*pair, rng) for pair in zip(pools, limits, strict=True)])
        self._efforts[group] += effort
        self._population += run.population
        self.runs += 1

    def standing(self) -> Standing:
        effort = self._efforts.sum()
        divisors = np.append([effort] * GROUPS, 1)
        true = _Tally(*np.transpose(self._true) / divisors)
        steered = _Tally(*np.transpose(self._steered) / divisors)
        # Where the true sum vanishes, the search is judged by the odds that steer it.
        by_group = steered if np.sum(true.size) <= _VANISHED * np.sum(steered.size) else true
        total = max(np.sum(by_group.total), _CANCELLED * np.sum(by_group.size))
        if total == 0:
            return Standing(0, math.inf, math.inf)
        parts = np.divide(by_group.total, total)[:GROUPS]
        scatter = math.sqrt(variance_of_sum(parts, self._efforts / effort))
        hidden = HIDDEN_SETS / self._population * np.sum(by_group.uncertain) / total
        granularity = np.hypot.reduce(by_group.deviation) / total
        return Standing(total, math.hypot(scatter, hidden), granularity)

    def totals(self) -> np.ndarray:
        """The sum over each size from 1, once every group has a run."""
        sums = [[pool.weights.sum() for pool in pools] for pools in self._pools]
        return np.append(sums[LISTED], np.sum(sums[:GROUPS], 0) / self._efforts.sum())

    def sample(self, depth: int, remainder: float) -> Sample:
        """All the sets, with the two fields of a `Sample` that only the pilot knows."""
        effort = self._efforts.sum() or 1
        owned = [(group, pool) for group, pools in enumerate(self._pools) for pool in pools]
        owned.sort(key=lambda pair: pair[1].sets.shape[1])
        pools = [pool for _, pool in owned]
        counts = [len(pool.sets) for pool in pools]
        groups = np.repeat([group for group, _ in owned], counts)
        weights = np.concatenate([pool.weights for pool in pools])
        labels = [np.bitwise_xor.reduce(self._graph.labels[pool.sets], 1) for pool in pools]
        return Sample(
            members=np.concatenate([pool.sets.ravel() for pool in pools]),
            sizes=np.repeat([pool.sets.shape[1] for pool in pools], counts),
            weights=weights / np.where(groups == LISTED, 1, effort),
            chances=np.concatenate([pool.chances for pool in pools]),
            groups=groups,
            labels=np.concatenate(labels),
            efforts=self._efforts / effort,
            depth=depth,
            remainder=remainder,
            population=self._population,
        )

    def _pool(self, level: Level, effort: float) -> _Pool:
        odds = self._graph.odds[level.sets].prod(1)
        return _Pool(level.sets, effort * level.weights, effort * odds)

    def _store(self, group: int, pools: list[_Pool]) -> None:
        weights = np.concatenate([pool.weights for pool in pools])
        chances = np.concatenate([pool.chances for pool in pools])
        ratios = np.concatenate([self._ratios[pool.sets].prod(1) for pool in pools])
        self._pools[group] = pools
        self._true[group] = _tally(weights * ratios, chances)
        self._steered[group] = _tally(weights, chances)


def _joined(first: _Pool, second: _Pool) -> _Pool:
    return _Pool(*map(np.concatenate, zip(first, second, strict=True)))


def _cut(pool: _Pool, most: int, rng: np.random.Generator) -> _Pool:
    survivors, weights = resampled(pool.weights, most, rng)
    return _Pool(pool.sets[survivors], weights, pool.sure_weights[survivors])


def _tally(values: np.ndarray, chances: np.ndarray) -> _Tally:
    sizes = abs(values)
    unit = sizes.max(initial=_SMALLEST)  # squares of the values themselves could underflow
    deviation = unit * math.sqrt(np.sum((sizes / unit) ** 2 * (1 - chances)))
    return _Tally(values.sum(), sizes.sum(), deviation, np.sum(sizes * (1 - chances)))
