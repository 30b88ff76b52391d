"""A weighted sample of the minimal undetected sets of flips, and its sum at any odds."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxqed.engine.estimation.flips import sum_by

GROUPS = 32
# Equal sets scatter little, yet a kind that the score slights can be missed by every run. One such
# kind was measured to hold this many of the grown sets' shares.
HIDDEN_SHARES = 40


@dataclass(frozen=True, eq=False)
class Sample:
    """Sets by rising size. Each group is an independent estimate, times its share of the effort.

    A set's mass is its part of the sum at the odds that steered the search. Sizes that were listed
    in full are in the extra group `GROUPS`.
    """

    members: np.ndarray  # the flips of each set in turn
    sizes: np.ndarray
    masses: np.ndarray
    chances: np.ndarray  # of being in the sample
    groups: np.ndarray
    labels: np.ndarray  # a linear hash of the observables that each set flips
    efforts: np.ndarray  # of each group; they sum to 1
    depth: int  # the largest size that was sought
    promise: float  # a rough bound on the sum over larger sets; 0 if there are none
    grown: float  # the sets that grew on from each size, in all runs together

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    def products(self, values: Any, xp: Any) -> Any:
        """The product of the values of each set's flips."""
        padded = xp.append(values, 1)
        return xp.concatenate([xp.zeros(0), *(padded[block].prod(0) for block in self._blocks)])

    def sums(self, values: Any, xp: Any) -> Any:
        padded = xp.append(values, 0)
        return xp.concatenate([xp.zeros(0), *(padded[block].sum(0) for block in self._blocks)])

    def by_flip(self, values: Any, count: int, xp: Any) -> Any:
        """The sum of the values of the sets that hold each flip."""
        return sum_by(self.members, values[self._owners], count, xp)

    @property
    def is_short(self) -> bool:
        """Whether time ran out before every group had a run."""
        return bool(0 < np.count_nonzero(self.efforts) < GROUPS)

    def errors(self, values: Any, rises: Any, mean: Any, xp: Any) -> tuple[Any, Any]:
        """The standard error of the sum of `values`, and what larger sets would add to it."""
        total = abs(values).sum()
        unit = xp.where(total > 0, total, 1)  # squares of the values themselves could underflow
        variance = scatter(sum_by(self.groups, values / unit, GROUPS + 1, xp)[:-1], self.efforts)
        hidden = HIDDEN_SHARES / self.grown * (abs(values) * (1 - self.chances)).sum()
        spread = xp.hypot(unit * xp.sqrt(variance), xp.hypot(self._unseen(rises, mean, xp), hidden))
        return spread, self._tail(values, xp)

    def _by_size(self, values: Any, xp: Any) -> Any:
        return sum_by(self.sizes, values, self.depth + 1, xp)

    def _unseen(self, rises: Any, mean: Any, xp: Any) -> Any:
        """What one more set of each size could add, when the odds of each flip rise by `rises`.

        The smallest takes the flips that rose most, and a larger one adds flips of the `mean` rise.
        """
        sizes = np.flatnonzero(self._grains) + 1
        if not len(sizes):
            return 0.0
        most, rises = int(sizes[0]), xp.append(rises, xp.zeros(sizes[0]))
        top = np.sort(rises)[-most:] if xp is np else jax.lax.top_k(rises, most)[0]
        return top.prod() * (mean ** (sizes - most) @ self._grains[sizes - 1])

    def _tail(self, values: Any, xp: Any) -> Any:
        """The sum over sizes past `depth`, as a geometric series. Odd and even sizes may differ."""
        if not self.promise or self.depth < 4:
            return 0.0
        totals = self._by_size(abs(values), xp)
        before, last = totals[-4:-2].sum(), totals[-2:].sum()
        return last * (last / xp.maximum(before - last, xp.where(last > 0, 1e-2 * last, 1)))

    @cached_property
    def _grains(self) -> np.ndarray:
        """The typical mass of a set that is here by luck, for each size from 1."""
        largest = self.masses.max(initial=1e-300)
        scaled = self.masses / largest
        totals = self._by_size(scaled, np)
        grains = largest * self._by_size(scaled**2 * (1 - self.chances), np) / (totals + 1e-300)
        if not totals[-2:].any():
            grains[-1] = self.promise
        return grains[1:]

    @cached_property
    def _owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)

    @cached_property
    def _blocks(self) -> list[np.ndarray]:
        """Sets as columns, padded with -1. Each shape costs compilation, so there are few."""
        blocks, rest = [], np.arange(len(self.sizes))
        while len(rest):
            own = rest[self.sizes[rest] <= max(6, 2 * self.sizes[rest[0]])]
            places = np.arange(self.sizes[own[-1]])[:, None]
            members = self.members.take(self.starts[own] + places, mode="clip")
            blocks.append(np.where(places < self.sizes[own], members, -1))
            rest = rest[len(own) :]
        return blocks


def scatter(totals: Any, efforts: np.ndarray) -> Any:
    """The variance of the sum of independent totals, whose means are in the ratio of `efforts`."""
    return ((totals - efforts * totals.sum()) ** 2).sum() / max(1 - efforts @ efforts, 1e-9)
