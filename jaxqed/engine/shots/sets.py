"""Many small lists of numbers in two flat arrays, so that NumPy can work on all at once."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Sets:
    """Set `owners[i]` holds `members[i]`. A member may repeat, and entries are in any order."""

    owners: np.ndarray
    members: np.ndarray
    count: int

    @classmethod
    def of(cls, lists: Sequence[Iterable[int]]) -> "Sets":
        """From Python's collections."""
        rows = [list(members) for members in lists]
        owners = np.repeat(np.arange(len(rows)), np.array([len(row) for row in rows], int))
        return cls(owners, np.array([member for row in rows for member in row], int), len(rows))

    @classmethod
    def of_rows(cls, rows: np.ndarray) -> "Sets":
        """One set for each row of a matrix."""
        count, size = rows.shape
        return cls(np.repeat(np.arange(count), size), rows.ravel().astype(int), count)

    @classmethod
    def joined(cls, parts: Sequence["Sets"]) -> "Sets":
        """The sets of each part in turn."""
        firsts = np.cumsum([0, *(part.count for part in parts)])
        owners = [part.owners + first for part, first in zip(parts, firsts, strict=False)]
        members = [part.members for part in parts]
        nothing = np.zeros(0, int)
        return cls(
            np.concatenate([nothing, *owners]), np.concatenate([nothing, *members]), int(firsts[-1])
        )

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.owners, minlength=self.count)

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each set begins in `ordered`, and then where the last one ends."""
        return np.append(0, np.cumsum(self.sizes))

    @cached_property
    def ordered(self) -> np.ndarray:
        """The members of each set in turn."""
        return self.members[np.argsort(self.owners, kind="stable")]

    def lists(self) -> list[list[int]]:
        members = self.ordered.tolist()
        starts = self.starts.tolist()
        return [members[starts[i] : starts[i + 1]] for i in range(self.count)]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """For each set, the sum of its members' values."""
        return np.bincount(self.owners, values[self.members], self.count).astype(float)

    def take(self, indices: np.ndarray) -> "Sets":
        """The sets with these indices, which may repeat."""
        sizes = self.sizes[indices]
        owners = np.repeat(np.arange(len(indices)), sizes)
        shifts = self.starts[indices] - (np.cumsum(sizes) - sizes)
        return Sets(owners, self.ordered[np.arange(len(owners)) + shifts[owners]], len(indices))

    def where(self, entries: np.ndarray) -> "Sets":
        """Every set, with only the entries that this mask or these indices select."""
        return Sets(self.owners[entries], self.members[entries], self.count)

    def plus(self, other: "Sets") -> "Sets":
        """Each set, with the members of the same set of `other` added."""
        owners = np.concatenate([self.owners, other.owners])
        return Sets(owners, np.concatenate([self.members, other.members]), self.count)

    def expanded(self, table: "Sets") -> "Sets":
        """Each member i replaced by the members of set i of `table`."""
        parts = table.take(self.members)
        return Sets(self.owners[parts.owners], parts.members, self.count)

    def odd(self) -> "Sets":
        """Each set's members that it holds an odd number of times, once each."""
        _, firsts, times = np.unique(self.keys, return_index=True, return_counts=True)
        return self.where(firsts[times % 2 == 1])

    def among(self, other: "Sets") -> np.ndarray:
        """For each entry, whether the same set of `other` holds it too."""
        return np.isin(self.keys, other.keys)

    def picked(self, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """True for one entry of each set, drawn by its member's weight, unless those are all 0."""
        scores = weights[self.members] / rng.standard_exponential(len(self.members))
        best = np.zeros(self.count)
        np.maximum.at(best, self.owners, scores)
        return (scores == best[self.owners]) & (scores > 0)

    @property
    def keys(self) -> np.ndarray:
        """A number for each entry, the same where the set and the member are."""
        return self.members.astype(np.int64) * self.count + self.owners


def resampled(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling: `count` indices, each as often as its weight says on average."""
    ends = np.cumsum(weights)
    points = (np.arange(count) + rng.random()) / count
    return np.searchsorted(ends / ends[-1], points, "right").clip(max=len(weights) - 1)
