"""A line's steps in JAX."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxqed.engine.convolution import circulant, matmul
from jaxqed.engine.line.tables import LinePlan, Loop, Tables
from jaxqed.engine.mixing import step_distributions
from jaxqed.engine.progress import Listener
from jaxqed.engine.reindex import reindex
from jaxqed.engine.state import State, scan

_PROGRESS_BITS = 18  # a narrower step is over sooner than a callback


def run_line(
    plan: LinePlan,
    probabilities: jax.Array,
    inputs: jax.Array | None,
    listener: Listener | None,
    flips: jax.Array | None,
) -> State:
    one = jnp.ones((), probabilities.dtype)
    register = one[None] if inputs is None else inputs
    if plan.schedule.marked:
        register = jnp.stack([register, jnp.zeros_like(register)])
    state = State(register, one, 0 * one, 0 * one)
    signed = plan.schedule.problem.signed
    mixed = {
        r: step_distributions(mixing, r, probabilities, signed, flips)
        for r, mixing in plan.mixings.items()
    }
    for loop in plan.loops:
        run = loop.run
        own = mixed[run.rank][loop.offset : loop.offset + run.stop - run.start]
        steps = partial(_scan, loop, signed, listener if run.width >= _PROGRESS_BITS else None)
        state = (jax.checkpoint(steps) if plan.schedule.checkpointed else steps)(state, own)
    return state._replace(register=reindex(state.register, *plan.output))


def _scan(
    loop: Loop, signed: bool, listener: Listener | None, state: State, distributions: jax.Array
) -> State:
    # Padding sits in the top bits, so a register is resized at its end.
    register = state.register[..., : 1 << loop.run.width]
    padding = [(0, 0)] * (register.ndim - 1) + [(0, (1 << loop.run.width) - register.shape[-1])]
    register = jnp.pad(register, padding)
    kernels = circulant(distributions) if loop.columns is None else distributions

    def step(state: State, entry: tuple[Tables, jax.Array, Any]) -> tuple[State, None]:
        if listener:
            listener.tell(register.size, state.weight)
        return _step(state, signed, *entry), None

    steps = loop.tables, kernels, loop.columns
    return scan(step, state._replace(register=register), steps)[0]


def _step(state: State, signed: bool, tables: Tables, kernel: jax.Array, columns: Any) -> State:
    register = reindex(state.register, tables.forward, tables.backward)
    grid = register.reshape(*register.shape[:-1], -1, kernel.shape[-1])
    totals = grid.reshape(-1, kernel.shape[-1]).sum(0)
    total = jax.lax.stop_gradient((abs(grid) if signed else totals).sum())
    total = jnp.where(total > 0, total, 1)
    apply = matmul if columns is None else partial(_by_case, columns=columns)
    lost = state.weight * (apply(totals, kernel) * tables.dropped).sum()
    grid = apply(grid, kernel / total)
    # A step too large for a matrix is one channel's block, so it holds no mark.
    if tables.marks is not None and columns is None:
        excused = matmul(grid[0] + grid[1], circulant(tables.marks.astype(grid.dtype)))
        grid = jnp.stack([grid[0], grid[1] + excused])
    weight, log_weight = state.weight * total, state.log_weight + jnp.log(total)
    return State(grid.reshape(register.shape), weight, log_weight, state.lost + lost)


def _by_case(grid: jax.Array, distribution: jax.Array, columns: jax.Array) -> jax.Array:
    def add(total: jax.Array, case: jax.Array) -> tuple[jax.Array, None]:
        shifted = grid[..., jnp.arange(grid.shape[-1]) ^ case[0]]
        return total + case[1] * distribution[case[0]] * shifted, None

    return scan(add, jnp.zeros_like(grid), columns)[0]
