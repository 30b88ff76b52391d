"""Shots, divided by the most unusual cluster that they hold.

Strong noise makes common failures commoner, but a rare cluster stays rare beside them. So clusters
are sorted into *kinds*, and stratum k holds the shots whose highest kind is k. It is sampled by
*marking* one cluster of kind k, which is then always there. In rising order, the kinds are:

- the common single flips, which need no mark, and then the rarer ones, by their rate;
- the listed clusters of each size;
- the listed clusters that fail alone, with a gap below the cut, and then those that pass it;
- the sampled clusters of each size.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxqed.engine.shots.clusters import Clusters, ClusterSource
from jaxqed.engine.shots.judging import Judge, Verdicts, reaches
from jaxqed.engine.shots.sets import Sets

# The rates within a kind of single flips differ by this factor at most. The flips of a circuit with
# uniform noise then share one kind: those of a surface code reach 1/45 of their weighted median.
_RATES_IN_A_KIND = 100
_MOST_RARE_KINDS = 6
_LEAST_PUSH = 1e-3  # of the largest; a matcher's rounding makes smaller ones


@dataclass(frozen=True, eq=False)
class Experiment:
    """All that a run needs to know of the circuit and the decoder."""

    source: ClusterSource
    judge: Judge
    columns: Sets  # the judge's columns that each flip flips
    cut: float  # the least gap of an accepted shot; -inf for none

    @cached_property
    def listed(self) -> Clusters:
        """By first detector, so that neighbours in the list are near in time and space."""
        clusters = Clusters.joined([size.clusters for size in self.source.listed])
        columns = clusters.flips.expanded(self.columns)
        first = np.full(columns.count, self.judge.first_observable)
        np.minimum.at(first, columns.owners, columns.members)
        return clusters.take(np.argsort(first, kind="stable"))

    @cached_property
    def listed_columns(self) -> Sets:
        return self.listed.flips.expanded(self.columns)

    def alone(self, indices: np.ndarray) -> Verdicts:
        """Decode some listed clusters, each as a shot."""
        return self.judge(Sets.of_rows(indices[:, None]), self.listed_columns, every_gap=True)


class Stratum(NamedTuple):
    """The shots whose highest kind of cluster is `kind`."""

    kind: int
    kinds: np.ndarray  # of the listed clusters
    sampled_sizes: int  # how many sizes past the listed ones can occur; the last is then marked
    mass: float  # a bound on its probability: the total rate of its kind
    leverage: np.ndarray  # of the listed clusters, from 0 to 1; see `_leverage`


def listed_strata(experiment: Experiment, alone: Verdicts) -> list[Stratum]:
    """The strata that need no sampled cluster, given the verdict on each listed one `alone`."""
    rates = experiment.listed.rates
    sizes = experiment.listed.flips.sizes
    typical = _weighted_median(rates[sizes == 1], rates[sizes == 1])
    rarity = np.log(typical / rates) / np.log(_RATES_IN_A_KIND)
    ranks = np.where(sizes == 1, rarity.clip(0, _MOST_RARE_KINDS), _MOST_RARE_KINDS + sizes)
    ranks = ranks.astype(int)
    failing_rank = ranks.max(initial=0) + 1 + reaches(alone.gaps, experiment.cut)
    ranks = np.where(alone.fails, failing_rank, ranks)

    kinds = np.searchsorted(np.union1d(0, ranks), ranks).astype(np.int8)
    masses = np.bincount(kinds, rates, 1).astype(float)
    masses[0] = 1
    leverage = _leverage(experiment, alone).astype(np.float32)
    return [Stratum(kind, kinds, 0, mass, leverage) for kind, mass in enumerate(masses.tolist())]


def _leverage(experiment: Experiment, alone: Verdicts) -> np.ndarray:
    """How far each cluster alone *pushes* the signed gap towards failure, beside the others.

    It is 0 far from the lightest logical paths. Without gaps, or any push, it is 1 for all.
    """
    quiet = experiment.judge(Sets.of([[]]), experiment.columns, every_gap=True)
    with np.errstate(invalid="ignore"):  # a gap that stays infinite is no push
        pushes = np.nan_to_num(quiet.gaps - np.where(alone.fails, -alone.gaps, alone.gaps))
    pushing = pushes > _LEAST_PUSH * pushes[pushes < np.finfo(float).max].max(initial=0)
    if not pushing.any():
        return np.ones(len(pushes))
    typical = _weighted_median(pushes[pushing], experiment.listed.rates[pushing])
    return pushes.clip(0, typical) / typical


def _weighted_median(values: np.ndarray, rates: np.ndarray) -> float:
    """The value of the cluster that a typical occurrence is."""
    if not len(rates):
        return 1.0
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(rates[order]), rates.sum() / 2)]])
