"""Index tables for a schedule, built once with NumPy.

In each step the register is a matrix. Its columns run over the span of the step's masks and its
rows over the cosets of that span, so all the step's faults together are one small matrix product.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxqed import gf2
from jaxqed.engine.line.schedule import Run, Schedule
from jaxqed.engine.line.trellis import Trellis
from jaxqed.engine.problem import MARK
from jaxqed.engine.reindex import IndexMap, basis_images, index_map

DENSE_RANK = 7  # a longer ELSE chain is applied case by case instead of as a matrix
_FAN_IN = 8


class Mixing(NamedTuple):
    """How the cases' probabilities become each step's distribution over its columns."""

    source: np.ndarray  # the cases that take part
    slot: np.ndarray  # the flat position of each in the table of channels
    levels: list[np.ndarray]  # rows of the table so far to convolve; one past the end is no fault
    channels: int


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
class Plan:
    mixings: dict[int, Mixing]  # by rank
    loops: list[Loop]
    output: tuple[IndexMap, IndexMap]
    marked: bool
    checkpointed: bool


class _Step(NamedTuple):
    basis: list[int]  # the register's bits, columns first; 0 is padding
    dropped: np.ndarray
    marks: np.ndarray
    channels: list[tuple[int, list[int]]]  # each one's first case, and its cases' columns


def build_plan(schedule: Schedule) -> Plan:
    trellis = Trellis(schedule.problem, schedule.steps)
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
    mixings = {rank: _mixing(steps, rank) for rank, steps in by_rank.items()}
    return Plan(mixings, loops, output, schedule.marked, schedule.checkpointed)


def _step(
    schedule: Schedule, trellis: Trellis, i: int, rank: int, alive: list[int], future: gf2.Span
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
    for member in schedule.steps[i].members:
        channel = schedule.problem.channels[member]
        basis = [coordinates.reduce(trellis.vector(mask))[1] for mask in channel.basis]
        if channel.first == MARK:
            subsets = subsets + subsets[np.arange(1 << rank) ^ basis[0]]
        else:
            channels.append((channel.first, _case_columns(basis, channel.cases)))
    subsets[0] -= 1
    padded = columns + [0] * (rank - len(columns))
    return _Step(padded + rows, dropped, subsets, channels), surviving + rows


def _case_columns(basis: list[int], cases: tuple[int, ...]) -> list[int]:
    if len(basis) > 4:
        return [gf2.combine(basis, gf2.set_bits(case)) for case in cases]
    table = [0]
    for vector in basis:
        table += [vector ^ other for other in table]
    return [table[case] for case in cases]


def _columns(steps: list[_Step]) -> np.ndarray:
    """Each step's distinct columns with a weight of 1, padded with weight 0."""
    found = [{0}.union(*(columns for _, columns in step.channels)) for step in steps]
    table = np.zeros((len(steps), max(map(len, found)), 2), np.int32)
    for row, columns in zip(table, found, strict=True):
        row[: len(columns)] = [(column, 1) for column in columns]
    return table


def _mixing(steps: list[_Step], rank: int) -> Mixing:
    source, slot, groups, count = [], [], [], 0
    for step in steps:
        groups.append(list(range(count, count + len(step.channels))))
        for first, columns in step.channels:
            # A case that flips nothing belongs with the probability of no fault.
            source += [first + case for case, column in enumerate(columns) if column]
            slot += [count << rank | column for column in columns if column]
            count += 1
    levels: list[np.ndarray] = []
    rows = count
    while not levels or any(len(group) > 1 for group in groups):
        longest = max(1, *map(len, groups))
        # Few large levels compile faster; small ones waste less on padding.
        fan_in = longest if longest * len(groups) <= 2 * rows + 64 else min(longest, _FAN_IN)
        chunks: list[list[int]] = []
        for i, group in enumerate(groups):
            parts = [group[j : j + fan_in] for j in range(0, max(len(group), 1), fan_in)]
            groups[i] = list(range(len(chunks), len(chunks) + len(parts)))
            chunks += [part + [rows] * (fan_in - len(part)) for part in parts]
        levels.append(np.array(chunks, np.int32).T)
        rows = len(chunks)
    return Mixing(np.array(source, np.int32), np.array(slot, np.int32), levels, count)
