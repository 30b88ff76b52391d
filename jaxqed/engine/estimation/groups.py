"""The sets that runs have found, thinned into groups of bounded size."""

import math
from typing import NamedTuple

import numpy as np

from jaxqed.engine.estimation import kernels
from jaxqed.engine.estimation.graph import Graph
from jaxqed.engine.estimation.growth import Level
from jaxqed.engine.estimation.sample import GROUPS, HIDDEN_SHARES, Sample, scatter


class Pool(NamedTuple):
    """Sets of one size. `plain` is what each one's mass would be if it had been sure to survive."""

    sets: np.ndarray
    masses: np.ndarray
    plain: np.ndarray

    @property
    def chances(self) -> np.ndarray:
        return np.minimum(self.plain / np.maximum(self.masses, 1e-307), 1)


class Standing(NamedTuple):
    """The sum so far, and its relative error from the scatter of groups and of single sets."""

    total: float
    error: float
    luck: float


class Groups:
    """`whole` has every set of the smallest sizes. `ratios` are the true odds over the graph's."""

    def __init__(self, graph: Graph, ratios: np.ndarray, whole: list[Level]) -> None:
        self._graph, self._ratios, self._runs, self._grown = graph, ratios, 0, 1.0
        self._pools: list[list[Pool]] = [[] for _ in range(GROUPS)]
        self._pools.append([self._pool(level, 1) for level in whole])
        self._efforts, self._tallies = np.zeros(GROUPS), np.zeros((GROUPS + 1, 2, 4))
        self._tally(GROUPS)

    def add(
        self, levels: list[Level], population: float, kept: list[int], rng: np.random.Generator
    ) -> None:
        """Put a run in the next group, and keep at most `kept` sets of each size from 2 there."""
        group, pools = self._runs % GROUPS, []
        # Variance falls faster than the population grows, as fewer levels are thinned.
        effort = (population / 1024) ** 2
        steps = list(zip(levels, kept, strict=True))[len(self._pools[GROUPS]) - 1 :]
        for i, (level, most) in enumerate(steps):
            both = [*self._pools[group][i : i + 1], self._pool(level, effort)]
            sets, masses, plain = map(np.concatenate, zip(*both, strict=True))
            places = np.arange(len(sets), dtype=float)[:, None]
            size, _ = kernels.thin(masses, places, len(sets), most, rng.random())
            chosen = places[:size, 0].astype(int)
            pools.append(Pool(sets[chosen], masses[:size], plain[chosen]))
        self._pools[group] = pools
        self._efforts[group] += effort
        self._runs, self._grown = self._runs + 1, self._grown + population
        self._tally(group)

    def standing(self) -> Standing:
        effort = self._efforts.sum()
        tallies = self._tallies / np.append([effort] * GROUPS, 1)[:, None, None]
        true, steered = tallies[..., 1].sum(0)
        # Where the true sum vanishes, the search is judged by the odds that steer it.
        sums, sizes, lucks, chanced = tallies[:, int(true <= 1e-9 * steered)].T
        # Terms of both signs may cancel exactly, and then no relative precision can be reached.
        if not (total := max(sums.sum(), 0.02 * sizes.sum())):
            return Standing(0, math.inf, math.inf)
        variance = scatter(sums[:GROUPS] / total, self._efforts / effort)
        error = math.hypot(math.sqrt(variance), HIDDEN_SHARES / self._grown * chanced.sum() / total)
        return Standing(total, error, np.hypot.reduce(lucks) / total)

    def totals(self) -> np.ndarray:
        """The mass of each size from 1, once every group has a run."""
        *sampled, whole = ([pool.masses.sum() for pool in own] for own in self._pools)
        return np.append(whole, np.sum(sampled, 0) / self._efforts.sum())

    def sample(self, depth: int, promise: float) -> Sample:
        effort = self._efforts.sum() or 1
        pools = [(group, pool) for group, own in enumerate(self._pools) for pool in own]
        pools.sort(key=lambda item: item[1].sets.shape[1])
        counts = [len(pool.sets) for _, pool in pools]
        groups = np.repeat([group for group, _ in pools], counts)
        labels = [np.bitwise_xor.reduce(self._graph.labels[pool.sets], 1) for _, pool in pools]
        return Sample(
            np.concatenate([pool.sets.ravel() for _, pool in pools]),
            np.repeat([pool.sets.shape[1] for _, pool in pools], counts),
            np.concatenate([p.masses for _, p in pools]) / np.where(groups < GROUPS, effort, 1),
            np.concatenate([pool.chances for _, pool in pools]),
            groups,
            np.concatenate(labels),
            self._efforts / effort,
            depth,
            promise,
            self._grown,
        )

    def _pool(self, level: Level, effort: float) -> Pool:
        plain = self._graph.odds[level.sets].prod(1)
        return Pool(level.sets, effort * level.masses, effort * plain)

    def _tally(self, group: int) -> None:
        """Its sum, absolute sum, noise of single sets and lucky part, at both kinds of odds."""
        pools = self._pools[group]
        masses = np.concatenate([pool.masses for pool in pools])
        ratios = np.concatenate([self._ratios[pool.sets].prod(1) for pool in pools])
        luck = np.sqrt(1 - np.concatenate([pool.chances for pool in pools]))
        for i, values in enumerate((masses * ratios, masses)):
            unit = abs(values).max(initial=1e-307)
            noise = unit * np.sum((values * luck / unit) ** 2) ** 0.5
            self._tallies[group, i] = values.sum(), abs(values).sum(), noise, abs(values) @ luck**2
