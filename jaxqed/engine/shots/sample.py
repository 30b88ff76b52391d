"""All that a search keeps, as plain arrays. `reading` turns it into rates at any noise."""

from typing import Any, NamedTuple

import numpy as np

from jaxqed.engine.estimation.spans import sum_by


class Terms(NamedTuple):
    """A weighted sum over sets of flips, of the product of their rates over the steering ones."""

    owners: np.ndarray  # set `owners[i]` holds flip `members[i]`
    members: np.ndarray
    log_weights: np.ndarray
    runs: np.ndarray  # the independent run that drew each set

    def values(self, ratios: Any, log_factor: Any, xp: Any) -> Any:
        """Each term, times exp(`log_factor`).

        Sums of logarithms keep a product of hundreds of ratios in range. A ratio of 0 is kept out
        of them and multiplied in afterwards, so that the derivative by it is right.
        """
        is_zero = ratios == 0
        logs = xp.log(abs(xp.where(is_zero, 1, ratios)))
        sizes = xp.exp(self._sums(logs, xp) + self.log_weights + log_factor)
        if xp is np and (ratios > 0).all():
            return sizes
        signs = 1 - 2 * (self._sums(1.0 * (ratios < 0), xp) % 2)
        zeros = self._sums(1.0 * is_zero, xp)
        vanishing = self._sums(xp.where(is_zero, ratios, 0), xp)
        return sizes * signs * xp.where(zeros == 0, 1, vanishing * (zeros == 1))

    def _sums(self, values: Any, xp: Any) -> Any:
        return sum_by(self.owners, values[self.members], len(self.log_weights), xp)

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.owners, minlength=len(self.log_weights))


class Failing(NamedTuple):
    """The failing shots of every stratum."""

    terms: Terms
    points: np.ndarray  # the last point of the curve that keeps each shot
    wrong: np.ndarray  # [shot, observable]
    bands: np.ndarray  # each shot's, numbered through all strata
    strata: np.ndarray  # each run's
    efforts: np.ndarray  # each run's part of its stratum's effort
    grains: np.ndarray  # [point, band]: 1 / its chains, if it answers for that gap


class Plain(NamedTuple):
    """The shots that were not made to fail."""

    terms: Terms
    points: np.ndarray
    kept: np.ndarray  # each shot's share, or 0 if the decoder rejects it


class Checked(NamedTuple):
    """The checked clusters."""

    terms: Terms
    efforts: np.ndarray  # each run's part
    unseen: np.ndarray  # for each size from 0, the part of its clusters that may fail unnoticed


class ShotSample(NamedTuple):
    """The result of a search."""

    steering: np.ndarray  # each flip's rate in the search; 0 if it was left out
    home: np.ndarray  # the probability of each case, at the noise of the search
    gaps: np.ndarray  # the points of the curve, rising
    cut: int  # the point at which the rates are read
    failing: Failing
    plain: Plain
    checked: Checked
    unresolved: float  # a bound on the logical error of the shots that no run stands for
