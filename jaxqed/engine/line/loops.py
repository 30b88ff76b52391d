"""A line's steps in JAX: gather the register into a matrix, and multiply it by a circulant."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxqed.engine.convolution import circulant, matmul
from jaxqed.engine.line.schedule import LineSchedule
from jaxqed.engine.line.tables import LineTables, Loop, StepTables
from jaxqed.engine.mixing import step_distributions
from jaxqed.engine.progress import Listener
from jaxqed.engine.reindex import reindex
from jaxqed.engine.state import State, scan

_PROGRESS_BITS = 18  # a narrower step takes under 1 ms, and is over sooner than a callback
_BRANCH_BITS = 16  # the sums are a third of a step; in a narrower one they cost too little to skip


def run_line(
    schedule: LineSchedule,
    tables: LineTables,
    weights: jax.Array,
    inputs: jax.Array | None,
    listener: Listener | None,
    flips: jax.Array | None,
) -> State:
    """The final state, from one loop for each of the schedule's runs."""
    one = jnp.ones((), weights.dtype)
    register = one[None] if inputs is None else inputs
    if schedule.marked:
        register = jnp.stack([register, jnp.zeros_like(register)])
    state = State(register, weight=one, log_weight=0 * one, lost=0 * one)
    signed = schedule.problem.signed
    by_rank = {
        rank: step_distributions(mixing, rank, weights, signed, flips)
        for rank, mixing in tables.mixings.items()
    }
    for loop in tables.loops:
        run = loop.run
        distributions = by_rank[run.rank][loop.offset : loop.offset + run.steps]
        advance: Callable[..., State] = partial(_run_loop, loop, signed, listener)
        if schedule.checkpointed:
            advance = jax.checkpoint(advance)
        state = advance(state, distributions)
    return state._replace(register=reindex(state.register, *tables.output))


def _run_loop(
    loop: Loop, signed: bool, listener: Listener | None, state: State, distributions: jax.Array
) -> State:
    # Padding sits in the top bits, so a register is resized at its end.
    size = 1 << loop.run.width
    register = state.register[..., :size]
    padding = [(0, 0)] * (register.ndim - 1) + [(0, size - register.shape[-1])]
    state = state._replace(register=jnp.pad(register, padding))
    return run_steps(state, loop.tables, distributions, loop.columns, signed, listener)


def run_steps(
    state: State,
    tables: StepTables,
    distributions: jax.Array,
    columns: Any,
    signed: bool,
    listener: Listener | None,
) -> State:
    """Apply steps of one shape. `columns` is given for steps that are too large for a matrix."""
    kernels = circulant(distributions) if columns is None else distributions
    is_slow = state.register.shape[-1] >= 1 << _PROGRESS_BITS

    def step(state: State, entry: tuple[StepTables, jax.Array, Any]) -> tuple[State, None]:
        if listener and is_slow:
            listener.tell(state.register.size, state.weight)
        return _step(state, signed, *entry), None

    return scan(step, state, (tables, kernels, columns))[0]


def _step(state: State, signed: bool, tables: StepTables, kernel: jax.Array, columns: Any) -> State:
    apply = matmul if columns is None else partial(_by_case, columns=columns)
    register = reindex(state.register, *tables.gather)
    grid = register.reshape(*register.shape[:-1], -1, kernel.shape[-1])

    # What this step drops follows from the sums of the columns.
    has_marks = tables.marks is not None
    column_sums = _column_sums(grid, tables.dropped.any(), always=signed or has_marks)
    lost = state.weight * (apply(column_sums, kernel) * tables.dropped).sum()

    # The register's total moves into the weight, so that its entries cannot underflow.
    total = jax.lax.stop_gradient((abs(grid) if signed else column_sums).sum())
    total = jnp.where(total > 0, total, 1)
    kernel = kernel / total

    # The next gather needs zeros in the dropped columns.
    surviving = 1 - tables.dropped
    if columns is not None:
        # A step too large for a matrix is one channel's block, so it holds no mark.
        grid = _masked(apply(grid, kernel), surviving)
    elif has_marks:
        right, wrong = matmul(grid, kernel)
        excused = matmul(right + wrong, circulant(tables.marks.astype(grid.dtype)))
        grid = _masked(jnp.stack([right, wrong + excused]), surviving)
    else:
        grid = matmul(grid, _masked(kernel, surviving))
    return State(
        register=grid.reshape(register.shape),
        weight=state.weight * total,
        log_weight=state.log_weight + jnp.log(total),
        lost=state.lost + lost,
    )


def _column_sums(grid: jax.Array, drops: jax.Array, always: bool) -> jax.Array:
    """The sum of each column, or zeros for a wide step that has no use for them.

    A step of plain probabilities that drops nothing loses nothing, and keeps its total.
    """
    rows = grid.reshape(-1, grid.shape[-1])
    if always or grid.size < 1 << _BRANCH_BITS:
        return rows.sum(0)
    return jax.lax.cond(drops, lambda: rows.sum(0), lambda: jnp.zeros_like(rows[0]))


def _masked(values: jax.Array, columns: jax.Array) -> jax.Array:
    return values * jnp.broadcast_to(columns, values.shape)


def _by_case(grid: jax.Array, distribution: jax.Array, columns: jax.Array) -> jax.Array:
    """The product with the circulant of `distribution`, one possible column at a time."""

    def add(total: jax.Array, entry: jax.Array) -> tuple[jax.Array, None]:
        column, is_real = entry
        shifted = grid[..., jnp.arange(grid.shape[-1]) ^ column]
        return total + is_real * distribution[column] * shifted, None

    return scan(add, jnp.zeros_like(grid), columns)[0]
