"""Linear algebra over GF(2), with Python integers as bit vectors."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np


class Span:
    """A growing subspace. Each vector carries a tag that is XORed along with it.

    With tag `1 << i` on the i-th vector, the tag of a member gives its coordinates.
    """

    __slots__ = ("rows",)

    def __init__(self, vectors: Iterable[int] = ()) -> None:
        # An echelon basis: each (vector, tag) is filed under the bit length of its vector.
        self.rows: dict[int, tuple[int, int]] = {}
        for vector in vectors:
            self.add(vector)

    @classmethod
    def tagged(cls, vectors: Iterable[int]) -> "Span":
        """The span of `vectors`, tagged so that `reduce` returns coordinates."""
        span = cls()
        for i, vector in enumerate(vectors):
            span.add(vector, 1 << i)
        return span

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, vector: int) -> bool:
        return not self.reduce(vector)[0]

    def basis(self) -> list[int]:
        return [vector for vector, _ in self.rows.values()]

    def copy(self) -> "Span":
        twin = Span()
        twin.rows = self.rows.copy()
        return twin

    def reduce(self, vector: int, tag: int = 0) -> tuple[int, int]:
        """What is left of `vector` (0 for a member), and the XOR of the tags used."""
        rows = self.rows
        while row := rows.get(vector.bit_length()):
            vector ^= row[0]
            tag ^= row[1]
        return vector, tag

    def tag_of(self, vector: int) -> int:
        """The XOR of the tags that make up `vector`: in a `tagged` span, its coordinates."""
        return self.reduce(vector)[1]

    def holds(self, vectors: Iterable[int]) -> bool:
        """Whether all of `vectors` are members."""
        rows = self.rows
        for vector in vectors:
            while row := rows.get(vector.bit_length()):
                vector ^= row[0]
            if vector:
                return False
        return True

    def add(self, vector: int, tag: int = 0) -> bool:
        """Include `vector`, and say whether the span grew."""
        # Planning spends much of its time here, so this repeats `reduce` rather than calling it.
        rows = self.rows
        while vector:
            length = vector.bit_length()
            row = rows.get(length)
            if row is None:
                rows[length] = vector, tag
                return True
            vector ^= row[0]
            tag ^= row[1]
        return False

    def extend(self, vectors: Iterable[int]) -> int:
        """Include `vectors`, and return how much the dimension grew."""
        before = len(self.rows)
        for vector in vectors:
            self.add(vector)
        return len(self.rows) - before

    def restrict(self, bit: int) -> None:
        """Keep only the members in which `bit` is zero."""
        holders = [key for key, row in self.rows.items() if row[0] >> bit & 1]
        if holders:
            # The shortest holder cannot change another's leading bit.
            shortest = min(holders)
            vector, tag = self.rows.pop(shortest)
            for key in holders:
                if key != shortest:
                    self.rows[key] = self.rows[key][0] ^ vector, self.rows[key][1] ^ tag


def set_bits(vector: int) -> Iterator[int]:
    """The positions of the ones in `vector`, ascending."""
    while vector:
        lowest = vector & -vector
        yield lowest.bit_length() - 1
        vector ^= lowest


def vector(positions: Iterable[int]) -> int:
    """The vector with ones at these different positions."""
    return sum(1 << position for position in positions)


def combine(vectors: list[int] | tuple[int, ...], positions: Iterable[int]) -> int:
    """The XOR of `vectors` at `positions`."""
    total = 0
    for position in positions:
        total ^= vectors[position]
    return total


def dependencies(vectors: Iterable[int]) -> list[int]:
    """A basis of the subsets of `vectors` that XOR to zero, each as a bit mask."""
    span = Span()
    found = []
    for i, vector in enumerate(vectors):
        rest, tag = span.reduce(vector, 1 << i)
        if not span.add(rest, tag):
            found.append(tag)
    return found


def shortest_runs(span: Span) -> list[tuple[int, int]]:
    """A tagged basis in which each vector's ones lie within as short a run as they can."""
    by_start: list[list[tuple[int, int]]] = [[] for _ in range(max(span.rows, default=0))]
    for row in span.rows.values():
        by_start[next(set_bits(row[0]))].append(row)
    for rows in by_start:
        # Each takes off the next shorter one. The shortest for all would keep them together.
        rows.sort()
        for (other, other_tag), (bits, tag) in itertools.pairwise(rows):
            by_start[next(set_bits(bits ^ other))].append((bits ^ other, tag ^ other_tag))
        del rows[1:]
    return sorted(row for rows in by_start for row in rows)


def span_table(basis: np.ndarray | list[int]) -> np.ndarray:
    """Every XOR of the vectors along the last axis: entry i combines the set bits of i."""
    vectors = np.asarray(basis, dtype=np.int64)
    table = np.zeros((*vectors.shape[:-1], 1), dtype=np.int64)
    for i in range(vectors.shape[-1]):
        table = np.concatenate([table, table ^ vectors[..., i : i + 1]], axis=-1)
    return table


def pack(bits: np.ndarray) -> int:
    """The integer whose bit i is `bits[i]`."""
    return int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")
