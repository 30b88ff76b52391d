"""Index tables for a line, built once with NumPy.

In each step the register is a matrix. Its columns run over the span of the step's masks and its
rows over the cosets of that span, so all the step's faults together are one small matrix product.
docs/methods/line-and-tree.md derives this.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxqed import gf2
from jaxqed.engine.line.schedule import LineSchedule, Run
from jaxqed.engine.line.trellis import Trellis
from jaxqed.engine.mixing import Mixing, Placed, case_columns, mixing_of
from jaxqed.engine.problem import DENSE_RANK, MARK
from jaxqed.engine.reindex import Gather, basis_change, permutations


class Step(NamedTuple):
    """One step, as bit algebra on the host."""

    basis: list[int]  # the vector of each of the register's bits, columns first; 0 is padding
    surviving: list[int]  # the columns that later faults can still cancel, as a basis
    marks: list[int]  # the column of each mark
    channels: list[Placed]


class StepTables(NamedTuple):
    """What a loop reads, with one entry for each step."""

    gather: Gather  # from the basis of the step before
    dropped: Any  # 1 for the columns that fail post-selection
    marks: Any  # the number of non-empty sets of the step's marks that give each column


class Loop(NamedTuple):
    run: Run
    tables: StepTables
    offset: int  # the row of its first step among the distributions of its rank
    columns: np.ndarray | None  # each step's possible columns, if too many for a matrix


class LineTables(NamedTuple):
    mixings: dict[int, Mixing]  # by rank
    loops: list[Loop]
    output: Gather  # from the last step's basis to the kept rows


def line_tables(schedule: LineSchedule) -> LineTables:
    """The tables for a program that is compiled for this line alone."""
    trellis = schedule.trellis
    ranks = [run.rank for run in schedule.runs for _ in range(run.start, run.stop)]
    steps = steps_of(schedule, ranks)
    previous = trellis.inputs
    loops = []
    by_rank: dict[int, list[list[Placed]]] = {}
    for run in schedule.runs:
        own = steps[run.start : run.stop]
        tables = step_tables(previous, own, run.width, run.rank, schedule.marked)
        peers = by_rank.setdefault(run.rank, [])
        columns = _possible_columns(own) if run.rank > DENSE_RANK else None
        loops.append(Loop(run, tables, len(peers), columns))
        peers += [step.channels for step in own]
        previous = own[-1].basis
    mixings = {rank: mixing_of(groups, rank) for rank, groups in by_rank.items()}
    output = basis_change(previous, trellis.kept, source_width=schedule.runs[-1].width)
    return LineTables(mixings, loops, output)


def steps_of(schedule: LineSchedule, ranks: Sequence[int]) -> list[Step]:
    """The schedule's steps, each with 2^rank columns."""
    trellis = schedule.trellis
    alive = trellis.inputs
    steps = []
    for i, (block, rank) in enumerate(zip(schedule.blocks, ranks, strict=True)):
        section = i + 1
        columns, rows = _columns_and_rows(trellis.vectors[section], alive, rank)
        surviving, rows = _aligned(columns, rows, trellis.futures[section])
        alive = surviving + rows
        coordinates = gf2.Span.tagged(columns)
        marks, channels = _placed(schedule, trellis, block.members, coordinates)
        padding = [0] * (rank - len(columns))
        surviving_columns = [coordinates.tag_of(vector) for vector in surviving]
        steps.append(Step(columns + padding + rows, surviving_columns, marks, channels))
    return steps


def _columns_and_rows(masks: list[int], alive: list[int], rank: int) -> tuple[list[int], list[int]]:
    """A basis of all that `masks` and `alive` span, whose first `rank` vectors include `masks`."""
    # Keeping the old bits in order keeps the gather's reads close together in memory.
    others = list(filter(gf2.Span(masks).add, alive))
    spare = rank - len(masks)
    return masks + others[:spare], others[spare:]


def _aligned(columns: list[int], rows: list[int], future: gf2.Span) -> tuple[list[int], list[int]]:
    """A basis of the columns that `future` spans, and each row shifted by a column into `future`.

    After that shift, whether an entry survives depends on its column alone.
    """
    # In this span a vector's tag is its part among the columns.
    joint = future.copy()
    surviving = []
    for vector in columns:
        rest, column_part = joint.reduce(vector, vector)
        if not joint.add(rest, column_part):
            surviving.append(column_part)
    return surviving, [vector ^ joint.tag_of(vector) for vector in rows]


def _placed(
    schedule: LineSchedule, trellis: Trellis, members: list[int], coordinates: gf2.Span
) -> tuple[list[int], list[Placed]]:
    """The columns of a step's marks, and its channels."""
    marks = []
    channels = []
    for member in members:
        channel = schedule.problem.channels[member]
        basis = [coordinates.tag_of(trellis.vector_of[mask]) for mask in channel.basis]
        if channel.first == MARK:
            marks.append(basis[0])
        else:
            channels.append(Placed(channel.first, case_columns(basis, channel.cases)))
    return marks, channels


def step_tables(
    previous: list[int], steps: Sequence[Step], width: int, rank: int, marked: bool
) -> StepTables:
    """The tables of consecutive steps on 2^width entries, which start in the basis `previous`."""
    gather = permutations([previous, *(step.basis for step in steps)], width)
    surviving = [step.surviving + [0] * (rank - len(step.surviving)) for step in steps]
    dropped = np.ones((len(steps), 1 << rank), np.float32)
    np.put_along_axis(dropped, gf2.span_table(np.array(surviving)), 0, axis=1)
    marks = np.array([_mark_sets(step.marks, rank) for step in steps]) if marked else None
    return StepTables(gather, dropped, marks)


def _mark_sets(marks: list[int], rank: int) -> np.ndarray:
    """For each column, how many non-empty sets of `marks` XOR to it."""
    counts = np.eye(1, 1 << rank, dtype=np.float32)[0]
    for column in marks:
        counts = counts + counts[np.arange(1 << rank) ^ column]
    counts[0] -= 1
    return counts


def _possible_columns(steps: Sequence[Step]) -> np.ndarray:
    """For each step, pairs of (column, 1) for its distinct columns, padded with (0, 0)."""
    found = [{0}.union(*(channel.columns for channel in step.channels)) for step in steps]
    table = np.zeros((len(steps), max(map(len, found)), 2), np.int32)
    for row, columns in zip(table, found, strict=True):
        row[: len(columns)] = [(column, 1) for column in columns]
    return table
