"""Running a plan in JAX."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxqed.engine.convolution import circulant, matmul, step_distributions
from jaxqed.engine.line.tables import Loop, Plan, Tables
from jaxqed.engine.progress import Listener
from jaxqed.engine.reindex import reindex

_PROGRESS_BITS = 18  # a narrower step is over sooner than a callback


class State(NamedTuple):
    """A register and what has left it.

    Probabilities are `register * weight`. Moving their total into the weight keeps ratios exact
    after the total itself has underflowed; `log_weight` outlives that too.
    """

    register: jax.Array  # in a marked plan, row 0 needed no mark and row 1 some
    weight: jax.Array
    log_weight: jax.Array
    lost: jax.Array  # the probability dropped so far, summed rather than subtracted from 1


def execute(
    plan: Plan,
    probabilities: jax.Array,
    inputs: jax.Array | None = None,
    listener: Listener | None = None,
) -> State:
    """The final state, with a register over the kept rows.

    `listener` hears of the updates in each wide step.
    """
    one = jnp.ones((), probabilities.dtype)
    register = one[None] if inputs is None else inputs
    if plan.marked:
        register = jnp.stack([register, jnp.zeros_like(register)])
    state = State(register, one, 0 * one, 0 * one)
    mixed = {r: step_distributions(mixing, r, probabilities) for r, mixing in plan.mixings.items()}
    for loop in plan.loops:
        run = loop.run
        own = mixed[run.rank][loop.offset : loop.offset + run.stop - run.start]
        scan = partial(_scan, loop, listener if run.width >= _PROGRESS_BITS else None)
        state = (jax.checkpoint(scan) if plan.checkpointed else scan)(state, own)
    return state._replace(register=reindex(state.register, *plan.output))


def _scan(loop: Loop, listener: Listener | None, state: State, distributions: jax.Array) -> State:
    # Padding sits in the top bits, so a register is resized at its end.
    register = state.register[..., : 1 << loop.run.width]
    padding = [(0, 0)] * (register.ndim - 1) + [(0, (1 << loop.run.width) - register.shape[-1])]
    register = jnp.pad(register, padding)
    kernels = circulant(distributions) if loop.columns is None else distributions

    def step(state: State, entry: tuple[Tables, jax.Array, Any]) -> tuple[State, None]:
        if listener:
            listener.tell(register.size, state.weight)
        return _step(state, *entry), None

    steps = loop.tables, kernels, loop.columns
    return jax.lax.scan(step, state._replace(register=register), steps)[0]


def _step(state: State, tables: Tables, kernel: jax.Array, columns: Any) -> State:
    register = reindex(state.register, tables.forward, tables.backward)
    grid = register.reshape(*register.shape[:-1], -1, kernel.shape[-1])
    totals = grid.reshape(-1, kernel.shape[-1]).sum(0)
    total = jax.lax.stop_gradient(totals.sum())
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

    return jax.lax.scan(add, jnp.zeros_like(grid), columns)[0]
