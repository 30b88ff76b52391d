"""Tables that let a tree's small merges share one loop, because compiling each would cost more.

The loop lists the products of a merge, its *terms*, as a matrix. A term's place in either operand
is a linear function of its row and column. The low bits of the row are the output's index; its
other bits, and the column, are summed. Results wait on a stack until their parent needs them.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxqed import gf2
from jaxqed.engine.tree.schedule import SUMMED_BITS, Merge

GIVEN = -1  # the slot of an operand that was made before the loop


class Halves(NamedTuple):
    """A linear map of indices, tabulated in two halves: (h, l) goes to high[h] ^ low[l]."""

    high: Any
    low: Any


class Operand(NamedTuple):
    """How a loop reads one side of its merges, with one entry for each merge."""

    slot: Any  # where it is on the stack, or `GIVEN`
    by_row: Halves  # from a row of terms to its index
    by_column: Any  # from a column of terms to its index; the two are XORed
    classes: Halves  # from its index to its (d, k), which the other operand's must equal


class SmallMerges(NamedTuple):
    """What a loop reads, with one entry for each merge."""

    a: Operand
    b: Operand
    result_slot: Any
    # The sizes without padding.
    rows: Any
    columns: Any
    outputs: Any


class SharedLoop(NamedTuple):
    """Small merges on a stack. The tables before and after it are the rows of a matrix."""

    merges: SmallMerges
    given: np.ndarray  # by merge and side, the row of an operand that is `GIVEN`
    depth: int  # of the stack
    width: int  # the bits of a row of terms, and of every table on the stack
    kept: np.ndarray  # the rows to go on with, among the tables and then the results


def shared_loop(
    merges: list[Merge], bits: int, layouts: list[list[int]], rows: dict[int, int]
) -> tuple[SharedLoop, dict[int, int]]:
    """A loop with 2^bits terms a merge, and the row of each node that is left after it.

    `rows` gives the row of each node before it.
    """
    width = bits - SUMMED_BITS
    first_result = len(rows)
    rows = rows.copy()
    needed_here = {child for merge in merges for child in (merge.a, merge.b)}
    stack: list[int] = []
    slots: dict[int, int] = {}
    given = []
    for number, merge in enumerate(merges):
        given.append([rows.pop(merge.a, 0), rows.pop(merge.b, 0)])
        # Descendants are consecutive, so the operands on the stack are on its top.
        stack = [node for node in stack if node not in (merge.a, merge.b)]
        slots[merge.node] = len(stack)
        if merge.node in needed_here:
            stack.append(merge.node)
        else:
            rows[merge.node] = first_result + number

    sides_a = [_side_a(merge) for merge in merges]
    sides_b = [_side_b(merge) for merge in merges]
    tables = SmallMerges(
        a=_operand(sides_a, layouts, slots, width),
        b=_operand(sides_b, layouts, slots, width),
        result_slot=np.array([slots[merge.node] for merge in merges], np.int32),
        rows=np.array([1 << len(side.row_vectors) for side in sides_a], np.int32),
        columns=np.array([1 << len(side.column_vectors) for side in sides_a], np.int32),
        outputs=np.array([1 << len(layouts[merge.node]) for merge in merges], np.int32),
    )
    depth = max(slots.values()) + 1
    loop = SharedLoop(tables, np.array(given), depth, width, np.array(list(rows.values())))
    return loop, {node: row for row, node in enumerate(rows)}


class _Side(NamedTuple):
    """One operand of one merge, as vectors."""

    node: int
    by_output: list[int]  # its part of each bit of the output's index, (i, y, x, d) from the lowest
    summed: list[int]  # the vectors of j and k
    matched: list[int]  # the vectors of its class, k and d
    unmatched: list[int]  # the rest of a basis of its table

    @property
    def column_vectors(self) -> list[int]:
        return self.summed[:SUMMED_BITS]

    @property
    def row_vectors(self) -> list[int]:
        return self.by_output + self.summed[SUMMED_BITS:]


def _side_a(merge: Merge) -> _Side:
    """a[d, x, k, j], which does not depend on i or y."""
    split = merge.split
    by_output = [0] * len(split.i + split.y) + split.x + split.da
    return _Side(merge.a, by_output, split.i + split.k, split.k + split.da, split.i + split.x)


def _side_b(merge: Merge) -> _Side:
    """b[d, k, y, i ^ j], which does not depend on x."""
    split = merge.split
    by_output = split.i + split.y + [0] * len(split.x) + split.db
    return _Side(merge.b, by_output, split.i + split.k, split.k + split.db, split.i + split.y)


def _operand(
    sides: list[_Side], layouts: list[list[int]], slots: dict[int, int], width: int
) -> Operand:
    by_row = np.zeros((len(sides), width), np.int32)
    by_column = np.zeros((len(sides), SUMMED_BITS), np.int32)
    classes = np.zeros((len(sides), width), np.int32)
    for n, side in enumerate(sides):
        layout = layouts[side.node]
        index_of = gf2.Span.tagged(layout).tag_of
        by_row[n, : len(side.row_vectors)] = list(map(index_of, side.row_vectors))
        by_column[n, : len(side.column_vectors)] = list(map(index_of, side.column_vectors))
        # In this basis the class is the low bits of the coordinates.
        coordinates = gf2.Span.tagged(side.matched + side.unmatched)
        class_count = 1 << len(side.matched)
        classes[n, : len(layout)] = [coordinates.tag_of(bit) % class_count for bit in layout]
    return Operand(
        slot=np.array([slots.get(side.node, GIVEN) for side in sides], np.int32),
        by_row=_halves(by_row),
        by_column=gf2.span_table(by_column).astype(np.int32),
        classes=_halves(classes),
    )


def _halves(images: np.ndarray) -> Halves:
    """Tabulate the maps that take each bit to `images[:, bit]`."""
    middle = images.shape[-1] // 2
    high = gf2.span_table(images[:, middle:])
    low = gf2.span_table(images[:, :middle])
    return Halves(high.astype(np.int32), low.astype(np.int32))
