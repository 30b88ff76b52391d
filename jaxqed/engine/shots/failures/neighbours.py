"""Moves that add, remove or swap one cluster, next to the detectors that a shot fires.

A failure's gap grows when a flip of the decoder's own correction is added, and such a flip clears a
fired detector. So a *birth* picks a fired detector d by its *relevance* r_d, and then one of its
clusters c by μ_c l_c, its rate times its leverage. With N_d the sum of those, and Z the relevance
of all that fire, it adds c to the shot z with probability

    b(c | z) = μ_c l_c [(1 - ε) Σ_{d in c, fired by z} r_d / (N_d Z) + ε / Σ μ l].

The last term reaches every cluster, and r_d is the mean leverage at d. A *death* picks a cluster
with probability δ(c | z + c) in proportion to l_c. The Metropolis-Hastings ratio of a birth is
μ_c δ / b, times the odds of trying a death. A *swap* is a death and then a birth.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxqed.engine.shots.sets import Sets

_ANYWHERE = 0.15  # ε
# The parts of the moves; the rest are deaths. A birth finds the right flip less often than a death.
_BIRTHS = 0.55
_SWAPS = 0.25
_LOG_DEATH_ODDS = math.log((1 - _BIRTHS - _SWAPS) / _BIRTHS)
# The other 50 or so detectors that a wide circuit fires then weigh less than a failure's own.
_LEAST_LEVERAGE = 0.02


class Proposal(NamedTuple):
    """New backgrounds, and the log of each one's Metropolis-Hastings ratio, but for the decoder."""

    background: Sets
    log_ratios: np.ndarray  # -inf where nothing changes


class _Anchors(NamedTuple):
    """The fired detectors of some shots."""

    fired: Sets
    totals: np.ndarray  # Z
    anywhere: np.ndarray  # ε, which is 1 for a shot that fires none


class Neighbours:
    """`detectors` has those that each cluster fires. A cluster whose rate is 0 is never added."""

    def __init__(self, rates: np.ndarray, leverage: np.ndarray, detectors: Sets) -> None:
        self._leverage = leverage.clip(_LEAST_LEVERAGE)
        self._weights = rates * self._leverage
        self._anywhere_ends = np.cumsum(self._weights)
        self._detectors = detectors

        totals = np.bincount(detectors.members, self._weights[detectors.owners])
        natural = np.bincount(detectors.members, rates[detectors.owners])
        divisors = np.where(totals > 0, totals, 1)
        self._relevance = totals / np.where(natural > 0, natural, 1)
        self._pulls = self._relevance / divisors  # r_d / N_d

        # The chances of each detector's clusters fill one unit of this running sum.
        order = np.argsort(detectors.members, kind="stable")
        self._clusters = detectors.owners[order]
        self._ends = np.cumsum(self._weights[self._clusters] / divisors[detectors.members[order]])
        self._firsts = np.cumsum(totals > 0) - 1

    def propose(
        self, marks: Sets, background: Sets, log_rates: np.ndarray, rng: np.random.Generator
    ) -> Proposal:
        """One move for each shot, at a noise in which the clusters have `log_rates`."""
        kinds = rng.random(background.count)
        dies = kinds >= _BIRTHS
        is_born = kinds < _BIRTHS + _SWAPS
        leaving = background.picked(self._leverage, rng) & dies[background.owners]
        old = background.where(leaving)
        rest = background.where(~leaving)

        fired = rest.plus(marks).expanded(self._detectors).odd()
        totals = fired.sums(self._relevance)
        anchors = _Anchors(fired, totals, np.where(totals > 0, _ANYWHERE, 1))
        new = Sets.of_rows(self._births(anchors, rng)[:, None]).where(is_born)

        gained = self._log_birth_ratios(new, rest, anchors, log_rates)
        lost = self._log_birth_ratios(old, rest, anchors, log_rates)
        is_idle = dies & (old.sizes == 0)
        return Proposal(rest.plus(new), np.where(is_idle, -np.inf, gained - lost))

    def _births(self, anchors: _Anchors, rng: np.random.Generator) -> np.ndarray:
        count = anchors.fired.count
        points = rng.random(count)
        born = np.searchsorted(self._anywhere_ends, points * self._anywhere_ends[-1], "right")
        is_near = rng.random(count) >= anchors.anywhere
        fired = anchors.fired
        near = fired.where(fired.picked(self._relevance, rng) & is_near[fired.owners])
        places = self._firsts[near.members] + points[near.owners]
        born[near.owners] = self._clusters.take(np.searchsorted(self._ends, places), mode="clip")
        return born

    def _log_birth_ratios(
        self, single: Sets, rest: Sets, anchors: _Anchors, log_rates: np.ndarray
    ) -> np.ndarray:
        """ln(μ δ / b) for each shot's `single` cluster, or 0 if it has none."""
        own = single.expanded(self._detectors)
        pulls = own.where(own.among(anchors.fired)).sums(self._pulls)
        near = (1 - anchors.anywhere) * pulls / np.where(anchors.totals > 0, anchors.totals, 1)

        shots = single.owners
        clusters = single.members
        birth = near[shots] + anchors.anywhere[shots] / self._anywhere_ends[-1]
        death = self._leverage[clusters] / (
            self._leverage[clusters] + rest.sums(self._leverage)[shots]
        )
        logs = log_rates[clusters] - np.log(self._weights[clusters]) + np.log(death / birth)
        return np.bincount(shots, logs + _LOG_DEATH_ODDS, single.count)
