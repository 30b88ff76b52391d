"""Shots that are not made to fail. They give the part that is accepted, at each cut on the gap."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxqed.engine.shots.clusters import Clusters
from jaxqed.engine.shots.failures.chains import Rates, rates_at
from jaxqed.engine.shots.judging import Verdicts
from jaxqed.engine.shots.sets import Sets, resampled
from jaxqed.engine.shots.strata import Experiment

DRAWS = 1024  # in a run; half are at the noise of the search, and half at stronger ones
_STORED_CLUSTERS = 1024  # of each size
_CROWDED = 1  # past this total rate of checked clusters, most shots have two that overlap


class PlainRun(NamedTuple):
    """Weighted shots, and a sample of the checked clusters that they were made of."""

    flips: Sets
    log_weights: np.ndarray
    shares: np.ndarray  # see `ClusterSource.shares`
    verdicts: Verdicts
    checked: Clusters


def run_plain(
    experiment: Experiment,
    sampled_sizes: int,
    strongest: float,
    effort: int,
    rng: np.random.Generator,
) -> PlainRun:
    """Draw from a mixture of strengths from 1 to `strongest`, so that weights serve them all."""
    source = experiment.source
    sizes = itertools.islice(source.sampled(1, rng), sampled_sizes)
    clusters = Clusters.joined([experiment.listed, *(size.clusters for size in sizes)])
    is_checked = clusters.flips.sums(source.checked) > 0

    mixture = _mixture(clusters, is_checked, strongest)
    counts = np.full(len(mixture), math.ceil(DRAWS * effort / 2 / len(mixture)))
    counts[0] += DRAWS * effort // 2
    parts = [rates.backgrounds(count, rng) for rates, count in zip(mixture, counts, strict=True)]
    shots = Sets.joined(parts)
    densities = np.array([rates.log_density(shots) for rates in mixture])
    log_weights = shots.sums(mixture[0].logs) - logsumexp(densities + np.log(counts)[:, None], 0)

    flips = shots.expanded(clusters.flips)
    return PlainRun(
        flips,
        log_weights,
        source.shares(shots, clusters),
        experiment.judge(flips, experiment.columns, every_gap=True),
        _fewer(clusters.take(np.flatnonzero(is_checked)), rng),
    )


def _mixture(clusters: Clusters, is_checked: np.ndarray, strongest: float) -> list[Rates]:
    """Rates whose numbers of clusters are about two standard deviations apart."""
    strength = 1.0
    mixture = [rates_at(clusters.rates, clusters.flips.sizes, strength)]
    while strength < strongest and mixture[-1].total:
        strength = min(strength * min((1 + mixture[-1].total ** -0.5) ** 2, 8), strongest)
        rates = rates_at(clusters.rates, clusters.flips.sizes, strength)
        if rates.each[is_checked].sum() > _CROWDED:
            break
        mixture.append(rates)
    return mixture


def _fewer(clusters: Clusters, rng: np.random.Generator) -> Clusters:
    """A smaller sample with the same total rate for each size."""
    parts = []
    for size in np.unique(clusters.flips.sizes):
        own = clusters.take(np.flatnonzero(clusters.flips.sizes == size))
        if len(own.rates) > _STORED_CLUSTERS:
            drawn = resampled(own.rates, _STORED_CLUSTERS, rng)
            picked, times = np.unique(drawn, return_counts=True)
            own = Clusters(own.flips.take(picked), times * own.rates.sum() / _STORED_CLUSTERS)
        parts.append(own)
    return Clusters.joined(parts)
