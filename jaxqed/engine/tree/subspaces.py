"""The subspace that each node of a tree needs a table over.

Of the masks that a node's leaves can produce, only those matter that the other leaves can cancel,
up to kept rows. Vectors here are integers with one bit for each row.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxqed import gf2

# The children of each node. Leaves come first and have none, and the root is last.
Tree = Sequence[Sequence[int]]


def chain(leaves: int) -> list[tuple[int, ...]]:
    """The tree that takes the leaves in order."""
    spine = [(0 if i == 1 else leaves + i - 2, i) for i in range(1, leaves)]
    return [*[()] * leaves, *spine]


def bottom_up(tree: Tree, root: int | None = None) -> list[int]:
    """Every node, or those up to `root`, after its descendants, which are consecutive."""
    order = []
    stack = [len(tree) - 1 if root is None else root]
    while stack:
        order.append(stack.pop())
        stack += tree[order[-1]]
    return order[::-1]


def intersection(vectors: Iterable[int], other: Iterable[int]) -> list[int]:
    """A basis of what both span, from the earliest of the independent `vectors` that serve."""
    # In this span a vector's tag is its part among `vectors`.
    span = gf2.Span(other)
    found = []
    for vector in vectors:
        rest, whole = span.reduce(vector, vector)
        if not span.add(rest, whole):
            found.append(whole)
    return found


def beyond(known: Iterable[int], vectors: Iterable[int]) -> list[int]:
    """The `vectors` that extend a basis of `known`."""
    return list(filter(gf2.Span(known).add, vectors))


def subspaces(tree: Tree, leaves: Sequence[Sequence[int]], keep: int) -> list[list[int]]:
    """A basis for each node."""
    order = bottom_up(tree)

    # The rows that each node's leaves touch, and those that the other leaves touch or are kept.
    touched = [0] * len(tree)
    for node in order:
        touched[node] = _union([touched[child] for child in tree[node]] or leaves[node])
    elsewhere = [(1 << keep) - 1] * len(tree)
    for node in reversed(order):
        for child, sibling in zip(tree[node], tree[node][::-1], strict=True):
            elsewhere[child] = elsewhere[node] | touched[sibling]

    # Upwards, what each node can produce. Dropping the rows that only it touches keeps this small.
    reach: list[list[int]] = [[]] * len(tree)
    for node in order:
        vectors = [v for child in tree[node] for v in reach[child]] if tree[node] else leaves[node]
        span = gf2.Span(vectors)
        for row in gf2.set_bits(_union(vectors) & ~elsewhere[node]):
            span.restrict(row)
        reach[node] = span.basis()

    # Downwards, the part of that which its sibling can turn into something that its parent needs.
    bases = reach.copy()
    for node in reversed(order):
        for child, sibling in zip(tree[node], tree[node][::-1], strict=True):
            bases[child] = intersection(reach[child], reach[sibling] + bases[node])
    return bases


def _union(vectors: Iterable[int]) -> int:
    return functools.reduce(operator.or_, vectors, 0)


class Split(NamedTuple):
    """Bases in which a merge is out[d, x, y, i] = sum of a[d, x, k, j] b[d, k, y, i ^ j].

    `x` is shared by a and the output, `y` by b and the output, `k` by a and b, and `i` by all
    three. The rest pairs up: `da ^ db` is the output's d.
    """

    da: list[int]
    db: list[int]
    x: list[int]
    y: list[int]
    k: list[int]
    i: list[int]

    @property
    def layout(self) -> list[int]:
        """The output's bits, from the lowest."""
        return [*self.i, *self.y, *self.x, *map(operator.xor, self.da, self.db)]

    @property
    def products(self) -> int:
        """The bits of the number of multiplications."""
        return sum(map(len, (self.da, self.x, self.y, self.k, self.i, self.i)))


def split(a: list[int], b: list[int], out: list[int]) -> Split:
    """Each group favours the early vectors of `a` or `b`, so that a gather reads nearby entries."""
    both = intersection(a, b)
    i = intersection(both, out)
    k = beyond(i, both)
    x = beyond(i, intersection(a, out))
    y = beyond(i, intersection(b, out))
    da = beyond(i + k + x, a)
    # In this span a vector's tag is what b must add to it to reach the output.
    partners = gf2.Span(out)
    for vector in b:
        partners.add(vector, vector)
    return Split(da, list(map(partners.tag_of, da)), x, y, k, i)
