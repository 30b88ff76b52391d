"""Index tables for a tree, built once with NumPy."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxqed import gf2
from jaxqed.engine.mixing import Mixing, case_columns, mixing_of
from jaxqed.engine.reindex import IndexMap, basis_images, index_map
from jaxqed.engine.tree.schedule import SUMMED_BITS, Merge, TreeSchedule
from jaxqed.engine.tree.subspaces import beyond

Gather = tuple[IndexMap, IndexMap]

_UNSCALED_BITS = 24  # post-selected between two rescalings


class Steps(NamedTuple):
    """What a shared loop reads, with one entry for each merge. Pairs are for its two operands."""

    slots: Any  # where each is on the stack, or -1 if it is given; then where the result goes
    rows: Any  # halves of the linear maps from a row of terms to each operand's index
    columns: Any
    classes: Any  # halves of the maps from an operand's index to its (d, k)
    sizes: Any  # of the rows, of the columns, and of the result


class SharedLoop(NamedTuple):
    """Small merges on a stack. The tables before and after it are the rows of a matrix."""

    steps: Steps
    given: np.ndarray  # each operand's row among the tables
    depth: int
    width: int
    kept: np.ndarray  # the rows to go on with, among the tables and then the results


class WideMerge(NamedTuple):
    node: int
    operands: tuple[int, int]
    gathers: tuple[Gather, Gather]
    shape: tuple[int, ...]  # the size of each of d, x, y, k and i
    spreads_output: bool
    rescales: bool


@dataclass(frozen=True, eq=False)
class TreePlan:
    schedule: TreeSchedule
    mixing: Mixing
    rank: int
    inside: np.ndarray  # for each leaf, whether each of its columns can survive
    loops: list[SharedLoop]
    rows: dict[int, int]  # each small node's row, after the loops
    merges: list[WideMerge]
    output: Gather
    shifts: np.ndarray  # what each cut XORs into each leaf's column, and last into the kept rows


def tree_plan(schedule: TreeSchedule) -> TreePlan:
    problem, layouts = schedule.problem, schedule.layouts
    rank = max(len(block.basis) for block in schedule.blocks)
    groups, columns = [], []
    for block, leaf, layout in zip(schedule.blocks, schedule.leaves, layouts, strict=False):
        columns.append(layout + beyond(layout, leaf))
        coordinates, span = gf2.Span.tagged(columns[-1]), gf2.Span()
        for mask, vector in zip(block.basis, leaf, strict=True):
            span.add(gf2.vector(mask), coordinates.reduce(vector)[1])
        members = [problem.channels[member] for member in block.members]
        bases = [[span.reduce(gf2.vector(mask))[1] for mask in c.basis] for c in members]
        groups.append(
            [(c.first, case_columns(b, c.cases)) for c, b in zip(members, bases, strict=True)]
        )
    sizes = np.array([1 << len(layout) for layout in layouts[: len(groups)]])
    rows, loops = {leaf: leaf for leaf in range(len(groups))}, []
    for merges, bits in schedule.loops():
        loop, rows = _shared_loop(merges, bits, layouts, rows)
        loops.append(loop)
    kept = [1 << row for row in range(problem.keep)]
    return TreePlan(
        schedule,
        mixing_of(groups, rank),
        rank,
        np.arange(1 << rank) < sizes[:, None],
        loops,
        rows,
        list(_wide_merges(schedule)),
        _gather(layouts[-1], kept),
        _shifts([*columns, kept], schedule.cuts),
    )


def _gather(source: list[int], target: list[int]) -> Gather:
    forward = index_map(basis_images(source, target, len(target)))
    return forward, index_map(basis_images(target, source, len(source)))


def _wide_merges(schedule: TreeSchedule) -> Iterator[WideMerge]:
    layouts, shrunk = schedule.layouts, dict.fromkeys(range(len(schedule.tree)), 0)
    for node, a, b, (da, db, x, y, k, i), loop in schedule.merges:
        if loop is not None:
            continue
        if spreads_output := len(layouts[node]) < len(layouts[b]):
            gathers = _gather(layouts[a], k + i + x + da), _gather(layouts[b], k + i + y + db)
        else:
            # Copies of b, along new bits, become the matrix with entry [(k, j), (y, i)] = b[i ^ j].
            top = max(map(int.bit_length, layouts[b]), default=0)
            copies = [1 << top + bit for bit in range(len(i))]
            rows = [vector | copy for vector, copy in zip(i, copies, strict=True)]
            gathers = (
                _gather(layouts[a], i + k + x + da),
                _gather(layouts[b] + copies, i + y + rows + k + db),
            )
        before = shrunk[a] + shrunk[b]
        rescales = before > _UNSCALED_BITS
        shrunk[node] = len(k + da) + schedule.problem.signed + (0 if rescales else before)
        shape = tuple(1 << len(part) for part in (da, x, y, k, i))
        yield WideMerge(node, (a, b), gathers, shape, spreads_output, rescales)


def _shared_loop(
    merges: list[Merge], bits: int, layouts: list[list[int]], rows: dict[int, int]
) -> tuple[SharedLoop, dict[int, int]]:
    width, count, rows = bits - SUMMED_BITS, len(rows), rows.copy()
    used = {child for merge in merges for child in (merge.a, merge.b)}
    stack: list[int] = []
    entries, given, depth = [], [], 1
    for number, merge in enumerate(merges):
        slots = [stack.index(node) if node in stack else -1 for node in (merge.a, merge.b)]
        given.append([rows.pop(node, 0) for node in (merge.a, merge.b)])
        stack = [node for node in stack if node not in (merge.a, merge.b)]
        entries.append(([*slots, len(stack)], *_terms(merge, layouts, width)))
        depth = max(depth, len(stack) + 1)
        if merge.node in used:
            stack.append(merge.node)
        else:
            rows[merge.node] = count + number
    places, by_row, by_column, classes, sizes = (
        np.array(column, np.int32) for column in zip(*entries, strict=True)
    )

    def halves(images: np.ndarray) -> tuple[np.ndarray, ...]:
        parts = images[..., width // 2 :], images[..., : width // 2]
        return tuple(gf2.span_table(part).astype(np.int32) for part in parts)

    columns = gf2.span_table(by_column).astype(np.int32)
    steps = Steps(places, halves(by_row), columns, halves(classes), sizes)
    loop = SharedLoop(steps, np.array(given), depth, width, np.array(list(rows.values())))
    return loop, {node: i for i, node in enumerate(rows)}


def _terms(merge: Merge, layouts: list[list[int]], width: int) -> tuple[Any, ...]:
    """A term's low bits are the result's index, and its others are summed."""
    da, db, x, y, k, i = merge.split
    nothing = [0] * len(i + y + x)
    by_row, by_column, classes = [], [], []
    sides = (
        (merge.a, nothing[: len(i + y)] + x + da, k + da, i + x),
        (merge.b, i + y + nothing[: len(x)] + db, k + db, i + y),
    )
    for node, free, matched, others in sides:
        own, summed = gf2.Span.tagged(layouts[node]), i + k
        rows, columns = (
            [own.reduce(vector)[1] for vector in vectors]
            for vectors in (free + summed[SUMMED_BITS:], summed[:SUMMED_BITS])
        )
        by_row.append(rows + [0] * (width - len(rows)))
        by_column.append(columns + [0] * (SUMMED_BITS - len(columns)))
        parts = gf2.Span.tagged(matched + others)
        images = [parts.reduce(v)[1] % (1 << len(matched)) for v in layouts[node]]
        classes.append(images + [0] * (width - len(images)))
    return by_row, by_column, classes, [1 << len(part) for part in (rows, columns, free)]


def _shifts(bases: list[list[int]], cuts: tuple[int, ...]) -> np.ndarray:
    """For each cut, a column of each basis, such that together they flip its row alone."""
    shifts = np.zeros((len(cuts), len(bases)), np.int32)
    if cuts:
        places = [(i, 1 << bit) for i, basis in enumerate(bases) for bit in range(len(basis))]
        span = gf2.Span.tagged(vector for basis in bases for vector in basis)
        for shift, row in zip(shifts, cuts, strict=True):
            for position in gf2.set_bits(span.reduce(1 << row)[1]):
                shift[places[position][0]] ^= places[position][1]
    return shifts
