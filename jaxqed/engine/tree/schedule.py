"""The merges of a tree and what they will cost, known before anything is allocated."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from jaxqed import gf2
from jaxqed.engine.cost import Cost, float_bytes
from jaxqed.engine.problem import Block, Problem
from jaxqed.engine.tree.subspaces import Split, Tree, bottom_up, split, subspaces

# Measured on two CPU cores.
_SECONDS_PER_ELEMENT = 2e-9  # that a wide merge reads or writes
PRODUCT_COST = 0.012  # a multiplication in a matrix product, as a share of such an element
_SECONDS_PER_TERM = 3e-9  # in a shared loop

# Compiling a merge takes about 0.1 s, so those of up to 2^bits terms share a loop. Padding then
# costs a merge 25 microseconds in the first loop, and 1.6 ms in the second.
_LOOP_BITS = (13, 19)
SUMMED_BITS = 3  # such a loop sums 8 terms as columns, which is quicker than scattering each
_SLICE_CANDIDATES = 12  # rows to try cutting; each try lays out the whole tree again
_NEARLY_WIDEST = 2  # a node that is more bits below the widest takes too little memory to matter
_STORED_ELEMENTS = 2**29  # reverse mode stores every merge of a job below this, 4 GiB in float64
_MOST_ELEMENTS = 1e200  # keeps the time of a hopeless tree within a float


class Merge(NamedTuple):
    """`a` is the wider child. `loop` is the shared loop that runs it, or None for its own code."""

    node: int
    a: int
    b: int
    split: Split
    loop: int | None

    @property
    def terms(self) -> int:
        """The bits that it needs in a shared loop."""
        summed = len(self.split.k) + len(self.split.i)
        return self.split.products + max(SUMMED_BITS - summed, 0)


class _LaidOut(NamedTuple):
    layouts: list[list[int]]
    merges: list[Merge]


@dataclass(frozen=True, eq=False)
class TreeSchedule:
    """`leaves` has a basis for each block.

    Each of `cuts` is an added row, whose value is fixed in one slice and summed over the slices.
    """

    problem: Problem
    blocks: list[Block]
    leaves: Sequence[Sequence[int]]
    tree: Tree
    cuts: tuple[int, ...] = ()
    marked = False

    @cached_property
    def _laid_out(self) -> _LaidOut:
        layouts = subspaces(self.tree, self.leaves, self.problem.keep)
        # The bits of the least loop that can make each node. It cannot be less than a child's.
        loop_bits = [len(layout) + SUMMED_BITS for layout in layouts]
        merges = []
        for node in bottom_up(self.tree):
            if not self.tree[node]:
                continue
            b, a = sorted(self.tree[node], key=lambda child: len(layouts[child]))
            merge = Merge(node, a, b, split(layouts[a], layouts[b], layouts[node]), loop=None)
            layouts[node] = merge.split.layout
            loop_bits[node] = max(merge.terms, loop_bits[a], loop_bits[b])
            loops = (i for i, bits in enumerate(_LOOP_BITS) if loop_bits[node] <= bits)
            merges.append(merge._replace(loop=next(loops, None)))
        return _LaidOut(layouts, merges)

    @property
    def layouts(self) -> list[list[int]]:
        """The vector of each bit of each node's table, from the lowest."""
        return self._laid_out.layouts

    @property
    def merges(self) -> list[Merge]:
        return self._laid_out.merges

    @property
    def wide_merges(self) -> list[Merge]:
        """The merges with their own code."""
        return [merge for merge in self.merges if merge.loop is None]

    def loops(self) -> Iterator[tuple[list[Merge], int]]:
        """The merges of each shared loop, and the bits of its terms."""
        for loop in range(len(_LOOP_BITS)):
            if merges := [merge for merge in self.merges if merge.loop == loop]:
                nodes = (node for merge in merges for node in (merge.node, merge.a, merge.b))
                widest = max(len(self.layouts[node]) for node in nodes)
                yield merges, max(widest + SUMMED_BITS, *(merge.terms for merge in merges))

    def _size(self, node: int) -> int:
        return 1 << len(self.layouts[node])

    def _spread(self, merge: Merge) -> int:
        """The elements of the table that a wide merge spreads over both i and j."""
        return min(self._size(merge.b), self._size(merge.node)) << len(merge.split.i)

    def _stored(self, merge: Merge) -> int:
        """The elements that reverse mode keeps of a wide merge."""
        return self._size(merge.a) + self._size(merge.b) + self._spread(merge)

    @cached_property
    def stretches(self) -> list[list[Merge]]:
        """The wide merges. If they are in several stretches, reverse mode replays each."""
        merges = self.wide_merges
        if (total := sum(map(self._stored, merges))) <= _STORED_ELEMENTS:
            return [merges]
        # It keeps each stretch's input and one stretch's tables; the square root balances them.
        most = math.isqrt(total * max(map(self._stored, merges)))
        room = 0
        stretches: list[list[Merge]] = []
        for merge in merges:
            if room < self._stored(merge):
                stretches.append([])
                room = most
            stretches[-1].append(merge)
            room -= self._stored(merge)
        return stretches

    @cached_property
    def cost(self) -> Cost:
        wide = self.wide_merges
        size = self._size
        spreads = list(map(self._spread, wide))
        terms = sum(len(merges) << bits for merges, bits in self.loops())
        products = sum(1 << merge.split.products for merge in wide)
        updates = sum(size(merge.node) for merge in wide)
        moved = updates + sum(size(merge.a) + size(merge.b) for merge in wide) + 2 * sum(spreads)
        seconds = min(moved + products * PRODUCT_COST, _MOST_ELEMENTS) * _SECONDS_PER_ELEMENT

        # A merge holds a and its gathered copy, its result, and the spread table with its copy.
        at_once = [2 * size(m.a) + size(m.node) + 2 * self._spread(m) for m in wide]
        peak = max([3 << self.problem.keep, *at_once])
        # XLA may finish independent branches in any order, so all of their results are held.
        held = 2 * sum(size(merge.b) for merge in wide)
        memory = peak + held + self._small_elements(terms)
        stored = max(sum(map(self._stored, stretch)) for stretch in self.stretches)
        stored += sum(size(stretch[-1].node) for stretch in self.stretches[:-1])

        spread_bits = (spread.bit_length() - 1 for spread in spreads)
        slices = 1 << len(self.cuts)
        return Cost(
            width=max(self.problem.keep, *map(len, self.layouts), *spread_bits),
            updates=slices * (updates + (terms >> SUMMED_BITS)),
            memory=memory * float_bytes(),
            gradient_memory=(memory + stored + peak + 2 * terms) * float_bytes(),
            seconds=slices * (seconds + terms * _SECONDS_PER_TERM),
            products=slices * (products + terms),
            slices=slices,
        )

    def _small_elements(self, terms: int) -> int:
        """The room for the cases, the leaves and the shared loops, which have `terms` in all."""
        rank = max(len(block.basis) for block in self.blocks)
        mixing = (len(self.problem.channels) << 2 * rank) + self.problem.case_elements
        # A loop has four tables for each merge, and eight arrays of terms for the one in hand.
        tables = 4 * terms >> SUMMED_BITS
        return mixing + tables + sum(8 << bits for _, bits in self.loops())

    def sliced(self) -> "TreeSchedule":
        """The best schedule with twice the slices.

        It fixes what one row's parity is below one of the widest nodes. That never widens a node,
        and halves those in which the parity is open.
        """
        widest = max(range(len(self.tree) - 1), key=self._size)
        below = set(bottom_up(self.tree, widest))
        new_row = max(self.problem.keep, *(v.bit_length() for leaf in self.leaves for v in leaf))

        def cut(row: int) -> TreeSchedule:
            leaves = [
                [v | (v >> row & 1) << new_row for v in leaf] if i in below else leaf
                for i, leaf in enumerate(self.leaves)
            ]
            return replace(self, leaves=leaves, cuts=(*self.cuts, new_row))

        candidates = map(cut, self._likely_cuts(widest))
        return min(candidates, key=lambda one: one.cost.memory * one.cost.seconds)

    def _likely_cuts(self, widest: int) -> list[int]:
        """The rows of the `widest` node that are open in the most memory."""

        def open_rows(node: int) -> set[int]:
            return {row for vector in self.layouts[node] for row in gf2.set_bits(vector)}

        elements = dict.fromkeys(sorted(open_rows(widest)), 0)
        for node in range(len(self.tree) - 1):
            if self._size(node) << _NEARLY_WIDEST >= self._size(widest):
                for row in open_rows(node) & elements.keys():
                    elements[row] += self._size(node)
        return sorted(elements, key=lambda row: -elements[row])[:_SLICE_CANDIDATES]
