"""Whether fitted noise explains detection events, from the likelihoods of shots alone.

Most patterns of events are too rare to compare with their expected counts one by one. So there
are two tests, and both give a statistic that is chi-squared if the model is right.

By patterns, where the common patterns hold most of the probability. Each has a cell, and the rest
share one. The statistic is the deviance, 2 sum(seen log(seen / expected)).

By detectors, otherwise. Each shot x has one detector d drawn at random. Given all its other
detectors, d fires with chance q = P(x with d fired) / (P(x) + P(x with d flipped)). Shots are put
into cells by d, and the statistic is the sum over cells of sum(fired - q)^2 / sum(q (1 - q)).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

# A pattern that is expected this often is seen in all but exp(-10) of experiments, so it does not
# matter that only those seen can have a cell. It also makes a cell's count nearly normal.
_LEAST_EXPECTED = 10
# Each shot of the test by detectors costs one more likelihood.
_MOST_SHOTS = 50_000

BAD_FIT = 1e-3  # the p-value below which a fit is called bad


class Goodness(NamedTuple):
    """A chi-squared statistic."""

    deviance: float
    degrees_of_freedom: int

    @property
    def p_value(self) -> float:
        if self.degrees_of_freedom < 1:
            return math.nan
        return float(special.chdtrc(self.degrees_of_freedom, self.deviance))


class Patterns(NamedTuple):
    """The different rows of events, how many shots had each, and what the fit says of them."""

    events: np.ndarray
    repeats: np.ndarray
    log_likelihoods: np.ndarray
    scores: np.ndarray  # the log-likelihoods' slopes, by (pattern, parameter)

    @property
    def information(self) -> np.ndarray:
        return self.scores.T @ (self.repeats[:, None] * self.scores)


def goodness_of_events(
    patterns: Patterns, log_likelihood: Callable[[np.ndarray], np.ndarray]
) -> Goodness:
    """The test that suits these shots. `log_likelihood` gives that of other rows of events."""
    shots = patterns.repeats.sum()
    expected = shots * np.exp(patterns.log_likelihoods)
    common = expected >= _LEAST_EXPECTED
    if expected[common].sum() < shots / 2:
        return _by_detectors(patterns, log_likelihood)
    return _by_patterns(patterns, expected, common)


def _by_patterns(patterns: Patterns, expected: np.ndarray, common: np.ndarray) -> Goodness:
    shots = patterns.repeats.sum()
    seen = patterns.repeats[common]
    expected = expected[common]
    slopes = expected[:, None] * patterns.scores[common]
    rest = shots - expected.sum()
    if rest > 1e-6 * shots or not common.all():  # less than that may be rounding
        seen = np.append(seen, shots - seen.sum())
        expected = np.append(expected, max(rest, 1e-12 * shots))
        slopes = np.vstack([slopes, -slopes.sum(0)])
    deviance = 2 * special.kl_div(seen, expected).sum()
    # The fit saw more than these cells, so a parameter takes only the share of a degree of
    # freedom that they hold of its information (Chernoff and Lehmann, 1954).
    in_cells = slopes.T @ (slopes / expected[:, None])
    shares = np.linalg.eigvals(np.linalg.pinv(patterns.information, hermitian=True) @ in_cells)
    taken = round(np.clip(shares.real, 0, 1).sum())
    return Goodness(max(float(deviance), 0.0), max(len(seen) - 1 - taken, 0))


def _by_detectors(
    patterns: Patterns, log_likelihood: Callable[[np.ndarray], np.ndarray]
) -> Goodness:
    random = np.random.default_rng(0)
    shots = np.repeat(np.arange(len(patterns.events)), patterns.repeats)
    shots = random.permutation(shots)[:_MOST_SHOTS]
    detectors = random.integers(patterns.events.shape[1], size=len(shots))
    fired = patterns.events[shots, detectors]
    flipped = patterns.events[shots]
    flipped[np.arange(len(shots)), detectors] = ~fired
    log_odds = patterns.log_likelihoods[shots] - log_likelihood(flipped)
    chances = special.expit(np.where(fired, log_odds, -log_odds))

    # Shots in which the detector should fire stand apart from those in which it should not, so
    # that a wrong correlation between detectors does not cancel.
    kinds = detectors + patterns.events.shape[1] * (chances > 0.5)
    residuals = np.bincount(kinds, fired - chances)
    variances = np.bincount(kinds, chances * (1 - chances))
    starts = _cell_starts(variances)
    if not starts:
        return Goodness(math.nan, 0)
    terms = np.add.reduceat(residuals, starts) ** 2 / np.add.reduceat(variances, starts)
    return Goodness(float(terms.sum()), len(starts))


def _cell_starts(variances: np.ndarray) -> list[int]:
    """Where runs begin that each have enough variance. What is left over joins the last run."""
    starts = [0]
    total = 0.0
    for index, variance in enumerate(variances):
        total += variance
        if total >= _LEAST_EXPECTED:
            starts.append(index + 1)
            total = 0.0
    return starts[:-1]
