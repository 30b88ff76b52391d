"""A narrow line cut into pieces of one standard shape, so that circuits share a program.

Every piece has the same number of steps, every step the same number of channels, and the register
has a standard width. The tables are the program's arguments. A longer line calls it again.
"""

import math
from collections.abc import Iterator
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.engine.line.loops import run_steps
from jaxqed.engine.line.schedule import NARROW_BITS, LineSchedule
from jaxqed.engine.line.tables import Step, StepTables, step_tables, steps_of
from jaxqed.engine.mixing import FAN_IN, convolve_all, spread, with_no_fault
from jaxqed.engine.problem import FLIP
from jaxqed.engine.progress import Listener
from jaxqed.engine.sharing import SHARED_BITS, padded, standard
from jaxqed.engine.state import State

_RANK = 4  # that of a two-qubit channel, and of the steps of every line this narrow
_COLUMNS = 1 << _RANK
# The steps in a piece, by the register's width. A piece then takes about 0.2 ms, which is several
# times the cost of calling it.
_STEPS_BY_WIDTH = {NARROW_BITS: 16, 10: 16, SHARED_BITS: 8}
# Padding may add this many updates. They take under 1 ms, and compiling takes 1,000 times that.
_MOST_WASTE = 2**18
_MOST_PIECES = 32  # each call costs about 30 microseconds, and 1 ms under `jax.grad`


class Piece(NamedTuple):
    """The tables of some steps."""

    source: Any  # the cases that take part
    slot: Any  # the flat position of each in a table by (channel, step, column)
    tables: StepTables


def pieces_of(schedule: LineSchedule) -> list[Piece] | None:
    """The line in pieces, or None if it is better served by a program of its own."""
    width = _standard_width(schedule)
    if width is None:
        return None
    length = _STEPS_BY_WIDTH[width]
    steps = steps_of(schedule, [_RANK] * len(schedule.blocks))
    steps = [part for step in steps for part in _split(step)]
    # One more step leaves the kept rows in the lowest bits. Its copies fill the last piece.
    closing = Step(schedule.trellis.kept, [1 << bit for bit in range(_RANK)], [], [])
    steps += [closing] * (length - len(steps) % length)
    if len(steps) > _MOST_PIECES * length:
        return None
    tables = step_tables([], steps, width, _RANK, schedule.marked)
    parts = [slice(start, start + length) for start in range(0, len(steps), length)]
    return [_piece(steps[part], jax.tree.map(itemgetter(part), tables)) for part in parts]


def _standard_width(schedule: LineSchedule) -> int | None:
    problem = schedule.problem
    needed = max(problem.keep, *schedule.widths)
    width = next((width for width in _STEPS_BY_WIDTH if width >= needed), None)
    if width is None or problem.inputs:
        return None
    steps = len(schedule.blocks)
    if steps >= _MOST_PIECES * _STEPS_BY_WIDTH[width]:
        return None
    if (steps << width) - schedule.cost.updates > _MOST_WASTE:
        return None
    if any(len(block.basis) > _RANK for block in schedule.blocks):
        return None
    if any(own.first <= FLIP or len(own.cases) > _COLUMNS for own in problem.channels):
        return None
    return width


def _split(step: Step) -> Iterator[Step]:
    """Steps with at most `FAN_IN` channels each. Only the last drops anything."""
    channels = step.channels
    every_column = [1 << bit for bit in range(_RANK)]
    while len(channels) > FAN_IN:
        yield Step(step.basis, every_column, [], channels[:FAN_IN])
        channels = channels[FAN_IN:]
    yield step._replace(channels=channels)


def _piece(steps: list[Step], tables: StepTables) -> Piece:
    source: list[int] = []
    slot: list[int] = []
    for i, step in enumerate(steps):
        for j, (first, columns) in enumerate(step.channels):
            row = j * len(steps) + i
            source += [first + case for case, column in enumerate(columns) if column]
            slot += [row << _RANK | column for column in columns if column]
    size = FAN_IN * len(steps) * _COLUMNS
    return Piece(
        source=padded(np.array(source, np.int32), size),
        slot=padded(np.array(slot, np.int32), size, fill=size),
        tables=tables,
    )


def run_pieces(
    schedule: LineSchedule, pieces: list[Piece], weights: jax.Array, listener: Listener | None
) -> State:
    """The final state, from programs that do not depend on the circuit."""
    weights = standard(weights)
    dtype = jnp.result_type(float)
    size = pieces[0].tables.gather.forward.size
    register = np.zeros((2, size) if schedule.marked else size, dtype)
    register.flat[0] = 1
    start: Any = register, np.ones((), dtype), np.zeros((), dtype), np.zeros((), dtype)
    state = State(*start)
    for piece in pieces:
        state = _run_piece(state, weights, piece, listener, schedule.problem.signed)
    return _finish(state, weights, schedule.problem.keep)


@partial(jax.jit, static_argnames="signed")
def _run_piece(
    state: State, weights: jax.Array, piece: Piece, listener: Listener | None, signed: bool
) -> State:
    steps = len(piece.tables.dropped)
    shape = (FAN_IN, steps, _COLUMNS)
    table = spread(weights, piece.source, piece.slot, math.prod(shape)).reshape(shape)
    distributions = convolve_all(with_no_fault(table, signed))
    return run_steps(state, piece.tables, distributions, None, signed, listener)


@partial(jax.jit, static_argnames="keep")
def _finish(state: State, weights: jax.Array, keep: int) -> State:
    return state._replace(register=state.register[..., : 1 << keep]).carrying_nan(weights)
