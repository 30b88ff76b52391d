"""A weighted sample of the minimal undetected sets of flips, and each set's terms at any noise.

Here and in the modules that use it, `xp` is `numpy` on the host or `jax.numpy` under a trace.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxqed.engine.estimation.spans import sum_by

# The scatter of 32 groups gives a standard error to within 1 / sqrt(2 x 31) = 13% of itself.
GROUPS = 32
LISTED = GROUPS  # the number of one more group, for the sizes that were listed in full

# Each shape of array costs compilation, so sets share a block up to this size, and beyond it up to
# twice the block's smallest. That is a choice, which trades padding for shapes.
_SMALL_SET = 6

# An overlap is summed flip by flip, so a set that shares k flips is counted k times. The true
# overlap is taken to be 0.75 +- 0.5 of that sum. This is a choice whose range holds k = 1 to 4, and
# experiments/calibration.py tests the error bars that follow from it.
OVERLAP_FACTOR = 0.75
OVERLAP_FACTOR_ERROR = 0.5


@dataclass(frozen=True, eq=False)
class Sample:
    """Sets by rising size. Each group is an independent estimate, times its share of the effort."""

    members: np.ndarray  # the flips of each set in turn

    # By set.
    sizes: np.ndarray
    weights: np.ndarray  # its part of the sum, at the odds that steered the search
    chances: np.ndarray  # the probability that it survived resampling
    groups: np.ndarray
    labels: np.ndarray  # a linear hash of the observables that it flips

    efforts: np.ndarray  # by group; they sum to 1, or are all 0 if no run was needed
    depth: int  # the largest size that was sought
    remainder: float  # a guess at the sum over larger sets; 0 only if there are none
    population: float  # of all runs together

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed = {"masses": "weights", "promise": "remainder", "grown": "population"}
        vars(self).update({renamed.get(name, name): value for name, value in state.items()})

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each set begins in `members`."""
        return np.cumsum(self.sizes) - self.sizes

    @property
    def is_short(self) -> bool:
        """Whether time ran out before every group had a run."""
        return bool(0 < np.count_nonzero(self.efforts) < GROUPS)

    def products(self, by_flip: Any, xp: Any) -> Any:
        """For each set, the product of the values of its flips."""
        padded = xp.append(by_flip, 1)
        return xp.concatenate([xp.zeros(0), *(padded[block].prod(0) for block in self._blocks)])

    def sums(self, by_flip: Any, xp: Any) -> Any:
        """For each set, the sum of the values of its flips."""
        padded = xp.append(by_flip, 0)
        return xp.concatenate([xp.zeros(0), *(padded[block].sum(0) for block in self._blocks)])

    def by_flip(self, by_set: Any, count: int, xp: Any) -> Any:
        """For each of `count` flips, the sum of the values of the sets that hold it."""
        return sum_by(self.members, by_set[self._owners], count, xp)

    def by_size(self, by_set: Any, xp: Any) -> Any:
        """For each size from 0 to `depth`, the sum of the values of its sets."""
        return sum_by(self.sizes, by_set, self.depth + 1, xp)

    @cached_property
    def _owners(self) -> np.ndarray:
        """The set that each entry of `members` belongs to."""
        return np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)

    @cached_property
    def _blocks(self) -> list[np.ndarray]:
        """The sets as the columns of a few arrays, padded with -1."""
        blocks = []
        waiting = np.arange(len(self.sizes))
        while len(waiting):
            largest = max(_SMALL_SET, 2 * self.sizes[waiting[0]])
            sets = waiting[self.sizes[waiting] <= largest]
            places = np.arange(self.sizes[sets[-1]])[:, None]
            members = self.members.take(self.starts[sets] + places, mode="clip")
            blocks.append(np.where(places < self.sizes[sets], members, -1))
            waiting = waiting[len(sets) :]
        return blocks


class Terms(NamedTuple):
    """Each field has an entry for each set of a sample."""

    values: Any  # its part of the sum of the odds of all sets of its kind
    odds: Any  # its own: the product of those of its flips
    harmless_overlap: Any  # the odds of the other harmless sets that share a site with it
    failing_overlap: Any  # those of the other failing sets that do


class _Weighted(NamedTuple):
    """A sample at some noise."""

    sample: Sample
    values: Any
    odds: Any
    loads: Any  # by flip: the sum of the values of the sets that have a flip of its site


def terms_of(
    failing: Sample, harmless: Sample, sites: np.ndarray, steering: np.ndarray, ratios: Any, xp: Any
) -> tuple[Terms, Terms]:
    """The failing and the harmless terms, when each flip's odds are `steering` times `ratios`."""

    def weighted(sample: Sample) -> _Weighted:
        change = sample.products(ratios, xp)
        values = sample.weights * change
        by_site = sum_by(sites, sample.by_flip(values, len(sites), xp), len(sites), xp)
        return _Weighted(sample, values, sample.products(steering, np) * change, by_site[sites])

    def overlap(sets: _Weighted, others: _Weighted) -> Any:
        itself = sets.odds * (sets is others)  # which the load of each of its flips includes
        flip_by_flip = sets.sample.sums(others.loads, xp) - sets.sample.sizes * itself
        all_others = abs(others.values).sum() - abs(itself)
        return xp.minimum(flip_by_flip, all_others)

    def terms(sets: _Weighted) -> Terms:
        return Terms(sets.values, sets.odds, overlap(sets, good), overlap(sets, bad))

    bad = weighted(failing)
    good = weighted(harmless)
    return terms(bad), terms(good)
