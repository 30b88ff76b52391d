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

# Measured on two CPU cores: an element that a merge reads or writes, and a product beside that.
_SECONDS_PER_ELEMENT, PRODUCT_COST = 2e-9, 0.012
_SECONDS_PER_TERM = 3e-9
# Compiling a merge costs more than running a small one, so those of up to 2^bits terms
# share a loop.
_LOOP_BITS = (13, 19)
SUMMED_BITS = 3  # the terms that such a loop sums as columns
_SLICE_CANDIDATES = 12
_STORED_ELEMENTS = 2**29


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
    def _laid_out(self) -> tuple[list[list[int]], list[Merge]]:
        layouts = subspaces(self.tree, self.leaves, self.problem.keep)
        sizes = [0] * len(self.tree)
        merges = []
        for node in bottom_up(self.tree):
            if not self.tree[node]:
                sizes[node] = max(sizes[node], len(layouts[node]) + SUMMED_BITS)
                continue
            b, a = sorted(self.tree[node], key=lambda child: len(layouts[child]))
            merge = Merge(node, a, b, split(layouts[a], layouts[b], layouts[node]), None)
            layouts[node], sizes[node] = merge.split.layout, max(merge.terms, sizes[a], sizes[b])
            loops = (i for i, bits in enumerate(_LOOP_BITS) if sizes[node] <= bits)
            merges.append(merge._replace(loop=next(loops, None)))
        return layouts, merges

    @property
    def layouts(self) -> list[list[int]]:
        """The vector of each bit of each node's table, from the lowest."""
        return self._laid_out[0]

    @property
    def merges(self) -> list[Merge]:
        return self._laid_out[1]

    def loops(self) -> Iterator[tuple[list[Merge], int]]:
        """The merges of each shared loop, and the bits of its terms."""
        for loop in range(len(_LOOP_BITS)):
            if merges := [merge for merge in self.merges if merge.loop == loop]:
                tables = (len(self.layouts[node]) for merge in merges for node in merge[:3])
                yield merges, max(max(tables) + SUMMED_BITS, *(merge.terms for merge in merges))

    def _stored(self, merge: Merge) -> int:
        """The elements that reverse mode keeps of a merge with its own code."""
        a, b, out = (1 << len(self.layouts[node]) for node in (merge.a, merge.b, merge.node))
        return a + b + (min(b, out) << len(merge.split.i))

    @cached_property
    def stretches(self) -> list[list[Merge]]:
        """The merges with their own code. If in several stretches, reverse mode replays each."""
        merges = [merge for merge in self.merges if merge.loop is None]
        if (total := sum(map(self._stored, merges))) <= _STORED_ELEMENTS:
            return [merges]
        # It keeps each stretch's input and one stretch's tables; the square root balances them.
        room, most = 0, math.isqrt(total * max(map(self._stored, merges)))
        stretches: list[list[Merge]] = []
        for merge in merges:
            if room < self._stored(merge):
                stretches, room = [*stretches, []], most
            stretches[-1].append(merge)
            room -= self._stored(merge)
        return stretches

    @cached_property
    def cost(self) -> Cost:
        keep, sizes = self.problem.keep, [1 << len(layout) for layout in self.layouts]
        terms = sum(len(merges) << bits for merges, bits in self.loops())
        rank = max(len(block.basis) for block in self.blocks)
        fixed = terms // 2 + sum(8 << bits for _, bits in self.loops())
        fixed += (len(self.problem.channels) << 2 * rank) + self.problem.case_elements
        width = max(keep, *map(len, self.layouts))
        moved = products = updates = held = 0
        peak = 3 << keep
        for node, a, b, parts, _ in (merge for merge in self.merges if merge.loop is None):
            spread = min(sizes[b], sizes[node]) << len(parts.i)
            moved += sizes[a] + sizes[b] + sizes[node] + 2 * spread
            products, updates = products + (1 << parts.products), updates + sizes[node]
            width = max(width, spread.bit_length() - 1)
            # XLA may finish independent branches in any order, so all of their results are held.
            held += sizes[b]
            peak = max(peak, 2 * sizes[a] + sizes[node] + 2 * spread)
        stored = max(sum(map(self._stored, stretch)) for stretch in self.stretches)
        stored += sum(sizes[stretch[-1].node] for stretch in self.stretches[:-1])
        seconds = min(moved + products * PRODUCT_COST, 1e200) * _SECONDS_PER_ELEMENT
        slices, memory = 1 << len(self.cuts), peak + 2 * held + fixed
        return Cost(
            width=width,
            updates=slices * (updates + (terms >> SUMMED_BITS)),
            memory=memory * float_bytes(),
            gradient_memory=(memory + stored + peak + 2 * terms) * float_bytes(),
            seconds=slices * (seconds + terms * _SECONDS_PER_TERM),
            products=slices * (products + terms),
            slices=slices,
        )

    def sliced(self) -> "TreeSchedule":
        """The best schedule with twice the slices.

        It fixes what one row's parity is below one of the widest nodes. That never widens a node,
        and halves those in which the parity is open.
        """
        nodes = sorted(range(len(self.tree) - 1), key=lambda node: -len(self.layouts[node]))
        wide = [
            node for node in nodes if len(self.layouts[node]) >= len(self.layouts[nodes[0]]) - 2
        ]
        opened = {
            node: {row for vector in self.layouts[node] for row in gf2.set_bits(vector)}
            for node in wide
        }
        weights = dict.fromkeys(sorted(opened[nodes[0]]), 0)
        for node, rows in opened.items():
            for row in rows & weights.keys():
                weights[row] += 1 << len(self.layouts[node])
        below, stack = set(), [nodes[0]]
        while stack:
            below.add(stack[-1])
            stack += self.tree[stack.pop()]
        new = max(self.problem.keep, *(v.bit_length() for leaf in self.leaves for v in leaf))

        def cut(row: int) -> TreeSchedule:
            leaves = [
                [v | (v >> row & 1) << new for v in leaf] if i in below else leaf
                for i, leaf in enumerate(self.leaves)
            ]
            return replace(self, leaves=leaves, cuts=(*self.cuts, new))

        likely = sorted(weights, key=lambda row: -weights[row])[:_SLICE_CANDIDATES]
        return min(map(cut, likely), key=lambda one: one.cost.memory * one.cost.seconds)
