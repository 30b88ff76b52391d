"""Index tables for a tree, built once with NumPy.

Every merge is out[d, x, y, i] = sum over k, j of a[d, x, k, j] b[d, k, y, i ^ j], in the bases of
its `Split`. A table's *layout* is the vector of each bit of its index, from the lowest. A wide
merge changes its operands' layouts so that this sum is a matrix product; `small_merges.py` has the
tables of the others. docs/methods/line-and-tree.md derives the formula.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxqed import gf2
from jaxqed.engine.mixing import Mixing, Placed, case_columns, mixing_of
from jaxqed.engine.problem import Block, Problem
from jaxqed.engine.reindex import Gather, basis_change
from jaxqed.engine.tree.schedule import Merge, TreeSchedule
from jaxqed.engine.tree.small_merges import SharedLoop, shared_loop
from jaxqed.engine.tree.subspaces import beyond

# Rescaling costs a pass over both operands, so it waits until this many bits were post-selected.
# A bit of pure noise halves a table's total, and 2^-24 leaves 30 of float32's 38 decades.
_UNSCALED_BITS = 24


class Sizes(NamedTuple):
    """The number of values of each index of a merge."""

    d: int
    x: int
    y: int
    k: int
    i: int


class WideMerge(NamedTuple):
    """A merge with code of its own.

    The sum over j needs one table spread over both i and j. That is b, or the output if
    `spreads_output`, whichever is smaller.
    """

    node: int
    a: int
    b: int
    gather_a: Gather
    gather_b: Gather
    sizes: Sizes
    spreads_output: bool
    rescales: bool


class TreeTables(NamedTuple):
    """The leaves are the rows of one matrix, and so are the tables after each shared loop."""

    mixing: Mixing
    rank: int  # every leaf is padded to 2^rank columns
    inside: np.ndarray  # for each leaf, whether each of its columns can survive
    loops: list[SharedLoop]
    rows: dict[int, int]  # the row of each node that is left after the loops
    merges: list[WideMerge]
    output: Gather  # from the root's layout to the kept rows
    shifts: np.ndarray  # what each cut XORs into each leaf's column, and last into the kept rows


def tree_tables(schedule: TreeSchedule) -> TreeTables:
    """The tables for a program that is compiled for this tree alone."""
    layouts = schedule.layouts
    leaf_count = len(schedule.blocks)
    rank = max(len(block.basis) for block in schedule.blocks)

    # A leaf's columns begin with its layout, so those that can survive come first.
    bases = [layouts[i] + beyond(layouts[i], leaf) for i, leaf in enumerate(schedule.leaves)]
    groups = [
        _placed(schedule.problem, schedule.blocks[i], list(schedule.leaves[i]), bases[i])
        for i in range(leaf_count)
    ]
    surviving = np.array([1 << len(layout) for layout in layouts[:leaf_count]])

    rows = {leaf: leaf for leaf in range(leaf_count)}
    loops = []
    for merges, bits in schedule.loops():
        loop, rows = shared_loop(merges, bits, layouts, rows)
        loops.append(loop)

    kept = [1 << row for row in range(schedule.problem.keep)]
    return TreeTables(
        mixing=mixing_of(groups, rank),
        rank=rank,
        inside=np.arange(1 << rank) < surviving[:, None],
        loops=loops,
        rows=rows,
        merges=list(_wide_merges(schedule)),
        output=basis_change(layouts[-1], kept),
        shifts=_shifts([*bases, kept], schedule.cuts),
    )


def _placed(problem: Problem, block: Block, leaf: list[int], basis: list[int]) -> list[Placed]:
    """A block's channels, over the columns of `basis`.

    `leaf` has a vector for each mask of the block's basis: its rows, and any that cuts added.
    """
    coordinates = gf2.Span.tagged(basis)
    columns = gf2.Span()  # tags each of the block's masks with its column
    for mask, vector in zip(block.basis, leaf, strict=True):
        columns.add(gf2.vector(mask), coordinates.tag_of(vector))
    placed = []
    for member in block.members:
        channel = problem.channels[member]
        own = [columns.tag_of(gf2.vector(mask)) for mask in channel.basis]
        placed.append(Placed(channel.first, case_columns(own, channel.cases)))
    return placed


def _wide_merges(schedule: TreeSchedule) -> Iterator[WideMerge]:
    layouts = schedule.layouts
    # For each node, the bits that were post-selected since its table was last rescaled.
    unscaled = [0] * len(schedule.tree)
    for merge in schedule.wide_merges:
        split = merge.split
        inherited = unscaled[merge.a] + unscaled[merge.b]
        rescales = inherited > _UNSCALED_BITS
        # Signed weights may change a total even where nothing is post-selected.
        own = len(split.k) + len(split.da) + schedule.problem.signed
        unscaled[merge.node] = own if rescales else own + inherited

        spreads_output = len(layouts[merge.node]) < len(layouts[merge.b])
        gathers = _spreading_output if spreads_output else _spreading_b
        gather_a, gather_b = gathers(merge, layouts[merge.a], layouts[merge.b])
        sizes = Sizes(*(1 << len(part) for part in (split.da, split.x, split.y, split.k, split.i)))
        yield WideMerge(
            merge.node, merge.a, merge.b, gather_a, gather_b, sizes, spreads_output, rescales
        )


def _spreading_output(merge: Merge, a: list[int], b: list[int]) -> tuple[Gather, Gather]:
    """Gathers to a[d, (x, j), k] and b[d, (y, i ^ j), k]."""
    split = merge.split
    return (
        basis_change(a, split.k + split.i + split.x + split.da),
        basis_change(b, split.k + split.i + split.y + split.db),
    )


def _spreading_b(merge: Merge, a: list[int], b: list[int]) -> tuple[Gather, Gather]:
    """Gathers to a[d, x, (k, j)], and to the matrix [d, (k, j), (y, i)] = b[d, k, y, i ^ j].

    A gather must be one-to-one, so the second reads from one copy of b for each j. The copies are
    numbered by made-up rows above all of b's.
    """
    split = merge.split
    top = max(map(int.bit_length, b), default=0)
    copies = [1 << top + bit for bit in range(len(split.i))]
    j = [vector | copy for vector, copy in zip(split.i, copies, strict=True)]
    return (
        basis_change(a, split.i + split.k + split.x + split.da),
        basis_change(b + copies, split.i + split.y + j + split.k + split.db),
    )


def _shifts(bases: list[list[int]], cuts: tuple[int, ...]) -> np.ndarray:
    """For each cut, a column of each basis, such that together they flip its row alone."""
    shifts = np.zeros((len(cuts), len(bases)), np.int32)
    if not cuts:
        return shifts
    places = [(owner, 1 << bit) for owner, basis in enumerate(bases) for bit in range(len(basis))]
    coordinates = gf2.Span.tagged(vector for basis in bases for vector in basis)
    for shift, row in zip(shifts, cuts, strict=True):
        for position in gf2.set_bits(coordinates.tag_of(1 << row)):
            owner, column = places[position]
            shift[owner] ^= column
    return shifts
