"""From independent failing sets to the chance that observables are flipped.

A set of odds w occurs with probability p = w / (1 + w), so the mean of (-1)^(it occurs) is
1 - 2p = exp(-2 atanh w). Call atanh w its *angle*. The mean sign of a parity of the observables is
then exp(-2 A), where A is the sum of the angles of the sets that flip that parity. No observable is
flipped with a probability that is the average of those means over all parities.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxqed.engine.estimation.flips import Flips
from jaxqed.engine.estimation.sample import Sample
from jaxqed.engine.estimation.spans import odd_overlaps, span_of, sum_by

# The most parities that are averaged over: those of 8 observables. A choice, which bounds a matrix.
_MOST_PARITIES = 256


class Effects(NamedTuple):
    """The distinct ways in which the failing sets flip the observables."""

    of_set: np.ndarray  # the number of each set's effect
    distinct: int
    parities: np.ndarray | None  # [parity, effect]: 1 if it flips that; None if there are too many

    def logical_error(self, angles: Any, xp: Any) -> Any:
        """The chance that any observable is flipped, from each set's angle."""
        by_effect = sum_by(self.of_set, angles, self.distinct, xp)
        if self.parities is None:
            # The chance that any effect occurs. That three or more may cancel counts as bias.
            return -xp.expm1(-xp.log1p(xp.tanh(by_effect)).sum())
        return (0 - xp.expm1(-2 * self.parities @ by_effect)).mean()


class Flipped(NamedTuple):
    """Every pair of a failing set and an observable that it flips."""

    sets: np.ndarray
    observables: np.ndarray


def effects_of(failing: Sample) -> Effects:
    labels, of_set = np.unique(failing.labels, return_inverse=True)
    span = span_of(labels.tolist(), 0, _MOST_PARITIES)
    if span is None:
        return Effects(of_set, len(labels), None)
    coordinates = np.array([span[label] for label in labels.tolist()], int)
    return Effects(of_set, len(labels), odd_overlaps(np.arange(len(span)), coordinates))


def flipped_observables(flips: Flips, failing: Sample) -> Flipped:
    from scipy.sparse import coo_array, csr_array

    count = flips.observables
    pairs = [(flip, row) for flip, mask in enumerate(flips.masks) for row in mask if row < count]
    places = np.reshape(pairs, (-1, 2)).T.astype(int)
    flip_has_observable = coo_array(([1] * len(pairs), places), (len(flips.masks), count))
    set_has_flip = csr_array(
        (np.ones_like(failing.members), failing.members, np.append(0, np.cumsum(failing.sizes))),
        (len(failing.sizes), len(flips.masks)),
    )
    times = (set_has_flip @ flip_has_observable).tocoo()
    is_odd = times.data % 2 == 1
    return Flipped(times.row[is_odd], times.col[is_odd])
