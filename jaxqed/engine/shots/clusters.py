"""The pieces that accepted shots are made of.

A flip is *free* if it fires no post-selected detector, and otherwise *checked*. A *cluster* is one
free flip, or a minimal set of checked flips whose post-selected detectors cancel. Every accepted
shot is a union of clusters, so drawing each cluster as a Poisson variable draws only such shots.

A free flip of probability p has the rate -ln(1 - 2p) / 2, which is exact, since two occurrences
cancel. A checked cluster's rate is the product of its flips' odds. That counts some shots that
cannot occur, and others more than once; `ClusterSource.shares` removes both exactly.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from jaxqed import gf2
from jaxqed.engine.estimation.flips import Flips
from jaxqed.engine.problem import Mask
from jaxqed.engine.shots.sets import Sets

LARGEST_CLUSTER = 40
# Sizes are listed in full while they have at most this many clusters. Each is decoded once.
_MOST_LISTED = 2**15
# The unfinished sets that grow on, when clusters are sampled, and the clusters kept of each size.
_POPULATION = 2048
_KEPT = 4096
# Counting a shot's partitions takes 2^this steps. More cycles need a total rate of checked clusters
# that is far past the one at which a result stops being reliable.
_MOST_CYCLES = 10
_FAIR_COIN = 1 - 1e-6  # the largest odds of a free flip, since odds of 1 have no finite rate
_NO_NOISE = 1e-100  # `Flips.magnitudes` is below this only for a flip that cannot occur


class Clusters(NamedTuple):
    """Some clusters. A sampled one's rate is divided by its chance of being in the sample."""

    flips: Sets
    rates: np.ndarray

    @classmethod
    def joined(cls, parts: list["Clusters"]) -> "Clusters":
        rates = np.concatenate([np.zeros(0), *(part.rates for part in parts)])
        return cls(Sets.joined([part.flips for part in parts]), rates)

    def take(self, indices: np.ndarray) -> "Clusters":
        return Clusters(self.flips.take(indices), self.rates[indices])


class Size(NamedTuple):
    """The clusters of one size that a search found."""

    clusters: Clusters
    complete: bool  # whether these are all
    remainder: float  # a guess at the total rate of larger clusters; 0 if there are none


def flip_rates(checked: np.ndarray, odds: Any, xp: Any) -> Any:
    """Each flip's factor in the rate of a cluster. `xp` is NumPy or `jax.numpy`."""
    return xp.where(checked, odds, xp.arctanh(xp.clip(odds, -_FAIR_COIN, _FAIR_COIN)))


def steering_rates(flips: Flips, cases: np.ndarray) -> np.ndarray:
    """Positive rates near those at `cases`, by which shots are drawn. 0 is for no noise."""
    magnitudes = flips.magnitudes(cases)
    return flip_rates(flips.detected, np.where(magnitudes > _NO_NOISE, magnitudes, 0), np)


@dataclass(frozen=True, eq=False)
class ClusterSource:
    """Lists the small clusters, and samples the larger ones."""

    steering: np.ndarray
    checked: np.ndarray
    checks: tuple[int, ...]  # each flip's post-selected detectors, as the bits of a number
    sites: np.ndarray  # of the flips at one site, at most one occurs
    graph: Any  # of the flips that fire a post-selected detector, or None
    in_graph: np.ndarray  # the flip for each of the graph's

    @classmethod
    def of(cls, flips: Flips, steering: np.ndarray) -> "ClusterSource":
        """The rows of `flips` from `flips.observables` on are the post-selected ones."""
        from jaxqed.engine.estimation.graph import build_graph

        first = flips.observables
        masks = [Mask(row - first for row in mask if row >= first) for mask in flips.masks]
        checks = tuple(map(gf2.vector, masks))
        firing = np.flatnonzero(np.array(list(map(bool, masks)), bool) & (steering > 0))
        graph = None
        if len(firing):
            own: Any = SimpleNamespace(
                masks=[masks[flip] for flip in firing], sites=flips.sites[firing], observables=0
            )
            own.sites = np.unique(own.sites, return_inverse=True)[1]
            graph, order = build_graph(own, steering[firing])
            firing = firing[order]
        return cls(steering, flips.detected, checks, flips.sites, graph, firing)

    @cached_property
    def listed(self) -> list[Size]:
        """Every cluster of each of the smallest sizes, from 1."""
        silent = np.array([not check for check in self.checks], bool)
        alone = np.flatnonzero(silent & (self.steering > 0))
        singles = Clusters(Sets.of_rows(alone[:, None]), self.steering[alone])
        larger = self._grown(_MOST_LISTED, _MOST_LISTED, np.random.default_rng(0))
        remainder = float(self.steering[self.in_graph].sum())
        complete = itertools.takewhile(lambda size: size.complete, larger)
        return [Size(singles, True, remainder), *complete]

    def sampled(self, effort: int, rng: np.random.Generator) -> Iterator[Size]:
        """An unbiased sample of each size past those that are listed."""
        sizes = self._grown(_POPULATION * effort, _KEPT * effort, rng)
        return itertools.islice(sizes, len(self.listed) - 1, None)

    def _grown(self, population: int, kept: int, rng: np.random.Generator) -> Iterator[Size]:
        from jaxqed.engine.estimation.growth import grow

        if self.graph is None:
            return
        for level in grow(self.graph, True, [population] * (LARGEST_CLUSTER - 1), kept, rng):
            clusters = Clusters(Sets.of_rows(self.in_graph[level.sets]), level.weights)
            remainder = 0.0 if level.ended else max(level.remainder, 1e-300)
            yield Size(clusters, level.complete, remainder)
            if level.ended:
                return

    def shares(self, shots: Sets, clusters: Clusters) -> np.ndarray:
        """For shots made of `clusters`, 1 over the number of ways to make the same checked flips.

        It is 0 if two clusters overlap, because the flips that remain are drawn in another way.
        """
        is_checked = clusters.flips.sums(self.checked) > 0
        own = shots.where(is_checked[shots.members])
        several = np.flatnonzero(own.sizes > 1)
        shares = np.ones(shots.count)
        flips_by_shot = own.take(several).expanded(clusters.flips).lists()
        for shot, flips in zip(several, flips_by_shot, strict=True):
            if len(set(self.sites[flips].tolist())) < len(flips):
                shares[shot] = 0
                continue
            cycles = gf2.dependencies(self.checks[flip] for flip in flips)
            if len(cycles) > own.sizes[shot]:
                shares[shot] = len(cycles) <= _MOST_CYCLES and 1 / _partitions(cycles, len(flips))
        return shares


def _partitions(cycles: list[int], size: int) -> int:
    """The ways to cut `size` flips into minimal sets that cancel, which `cycles` span."""
    minimal: list[int] = []
    span = [0]
    for cycle in cycles:
        span += [cycle ^ other for other in span]
    for cycle in sorted(span[1:], key=int.bit_count):
        if all(smaller & ~cycle for smaller in minimal):
            minimal.append(cycle)

    @functools.cache
    def ways(rest: int) -> int:
        if not rest:
            return 1
        lowest = rest & -rest
        return sum(ways(rest ^ part) for part in minimal if part & lowest and not part & ~rest)

    return ways((1 << size) - 1)
