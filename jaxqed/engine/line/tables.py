"""Index tables for a schedule, built once with NumPy.

In each step the register is a matrix. Its columns run over the span of the step's masks and its
rows over the cosets of that span, so all the step's faults together are one small matrix product.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxqed import gf2
from jaxqed.engine.line.schedule import LineSchedule, Run
from jaxqed.engine.line.trellis import Trellis
from jaxqed.engine.mixing import Mixing, case_columns, mixing_of
from jaxqed.engine.problem import DENSE_RANK, MARK
from jaxqed.engine.reindex import IndexMap, basis_images, index_map


class Tables(NamedTuple):
    """What a loop reads, with one entry for each step."""

    forward: IndexMap
    backward: IndexMap
    dropped: Any  # 1 for the columns that fail post-selection
    marks: Any  # the number of non-empty sets of the step's marks that give each column


class Loop(NamedTuple):
    run: Run
    tables: Tables
    offset: int  # the row of its first step among the distributions of its rank
    columns: np.ndarray | None  # each step's possible columns, if too many for a matrix


@dataclass(frozen=True, eq=False)
class LinePlan:
    schedule: LineSchedule
    mixings: dict[int, Mixing]  # by rank
    loops: list[Loop]
    output: tuple[IndexMap, IndexMap]


class _Step(NamedTuple):
    basis: list[int]  # the register's bits, columns first; 0 is padding
    dropped: np.ndarray
    marks: np.ndarray
    channels: list[tuple[int, list[int]]]  # each one's first case, and its cases' columns


def line_plan(schedule: LineSchedule) -> LinePlan:
    trellis = Trellis(schedule.problem, schedule.blocks)
    futures: list[gf2.Span] = []
    trellis.sweep(True, futures)
    previous = alive = trellis.vectors[0]
    loops = []
    by_rank: dict[int, list[_Step]] = {}
    for run in schedule.runs:
        steps, forward, backward = [], [], []
        for i in range(run.start, run.stop):
            step, alive = _step(schedule, trellis, i, run.rank, alive, futures[i + 1])
            forward.append(basis_images(previous, step.basis, run.width))
            backward.append(basis_images(step.basis, previous, run.width))
            steps.append(step)
            previous = step.basis
        tables = Tables(
            index_map(np.array(forward)),
            index_map(np.array(backward)),
            np.array([step.dropped for step in steps]),
            np.array([step.marks for step in steps]) if schedule.marked else None,
        )
        peers = by_rank.setdefault(run.rank, [])
        loops.append(
            Loop(run, tables, len(peers), _columns(steps) if run.rank > DENSE_RANK else None)
        )
        peers += steps
    kept = trellis.vectors[-1]
    output = (
        index_map(basis_images(previous, kept, len(kept))),
        index_map(basis_images(kept, previous, schedule.runs[-1].width)),
    )
    mixings = {
        rank: mixing_of([s.channels for s in steps], rank) for rank, steps in by_rank.items()
    }
    return LinePlan(schedule, mixings, loops, output)


def _step(
    schedule: LineSchedule, trellis: Trellis, i: int, rank: int, alive: list[int], future: gf2.Span
) -> tuple[_Step, list[int]]:
    """Step i, and a basis of the states that outlive it."""
    columns = trellis.vectors[i + 1]
    span = gf2.Span(columns)
    # Keeping the old bits in order keeps the gather's reads close together in memory.
    others = [vector for vector in alive if span.add(vector)]
    spare = rank - len(columns)
    columns, rows = columns + others[:spare], others[spare:]

    # Shift each row's representative into the future's span, so survival depends on the column.
    shifts, surviving = future.copy(), []
    for vector in columns:
        rest, shift = shifts.reduce(vector, vector)
        if not shifts.add(rest, shift):
            surviving.append(shift)
    rows = [vector ^ shifts.reduce(vector)[1] for vector in rows]

    coordinates = gf2.Span.tagged(columns)
    dropped = np.ones(1 << rank, np.float32)
    dropped[gf2.span_table([coordinates.reduce(vector)[1] for vector in surviving])] = 0
    subsets, channels = np.eye(1, 1 << rank, dtype=np.float32)[0], []
    for member in schedule.blocks[i].members:
        channel = schedule.problem.channels[member]
        basis = [coordinates.reduce(trellis.vector(mask))[1] for mask in channel.basis]
        if channel.first == MARK:
            subsets = subsets + subsets[np.arange(1 << rank) ^ basis[0]]
        else:
            channels.append((channel.first, case_columns(basis, channel.cases)))
    subsets[0] -= 1
    padded = columns + [0] * (rank - len(columns))
    return _Step(padded + rows, dropped, subsets, channels), surviving + rows


def _columns(steps: list[_Step]) -> np.ndarray:
    """Each step's distinct columns with a weight of 1, padded with weight 0."""
    found = [{0}.union(*(columns for _, columns in step.channels)) for step in steps]
    table = np.zeros((len(steps), max(map(len, found)), 2), np.int32)
    for row, columns in zip(table, found, strict=True):
        row[: len(columns)] = [(column, 1) for column in columns]
    return table
