"""Running a plan in JAX.

Under a caller's `jit` or `vmap`, a plan's loops become part of the caller's program. A call that
runs at once uses a program that is already compiled, if it can: the one that all narrow lines
share, or else the plan's own, which serves every circuit of that structure.
"""

from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxqed.engine.gradient_guard import guarded
from jaxqed.engine.line.loops import run_line
from jaxqed.engine.line.pieces import Piece, pieces_of, run_pieces
from jaxqed.engine.line.schedule import LineSchedule
from jaxqed.engine.line.tables import LineTables, line_tables
from jaxqed.engine.mixing import step_distributions
from jaxqed.engine.progress import Listener, announce
from jaxqed.engine.sharing import runs_at_once
from jaxqed.engine.state import State
from jaxqed.engine.tree.merges import contract
from jaxqed.engine.tree.schedule import TreeSchedule
from jaxqed.engine.tree.slices import sum_of_slices
from jaxqed.engine.tree.tables import TreeTables, tree_tables


class Plan:
    """A schedule, with its index tables and its program. Each is made when it is first needed."""

    def __init__(self, schedule: LineSchedule | TreeSchedule) -> None:
        self.schedule = schedule

    @cached_property
    def tables(self) -> LineTables | TreeTables:
        announce("building index tables")
        schedule = self.schedule
        built = (
            line_tables(schedule) if isinstance(schedule, LineSchedule) else tree_tables(schedule)
        )
        announce("")
        return built

    @cached_property
    def pieces(self) -> list[Piece] | None:
        return pieces_of(self.schedule) if isinstance(self.schedule, LineSchedule) else None

    @cached_property
    def program(self) -> Any:
        # It does not refer to the plan, so that dropping the plan frees the compiled code at once.
        return jax.jit(partial(_run, self.schedule, self.tables))


def execute(
    plan: Plan,
    weights: jax.Array,
    inputs: jax.Array | None = None,
    listener: Listener | None = None,
    flips: jax.Array | None = None,
) -> State:
    """The final state, with a register over the kept rows. `listener` hears of each wide step.

    `weights` has an entry for each case, and may be padded at its end. Only a line takes `inputs`.
    """
    weights = guarded(weights, plan.schedule.cost.gradient_memory)
    if not runs_at_once(weights, inputs, flips):
        return _run(plan.schedule, plan.tables, weights, inputs, listener, flips)
    if isinstance(plan.schedule, LineSchedule) and plan.pieces:
        return run_pieces(plan.schedule, plan.pieces, weights, listener)
    return plan.program(weights, inputs, listener, flips)


def _run(
    schedule: Any,
    tables: LineTables | TreeTables,
    weights: jax.Array,
    inputs: jax.Array | None,
    listener: Listener | None,
    flips: jax.Array | None,
) -> State:
    weights = jnp.asarray(weights)
    if isinstance(tables, LineTables):
        state = run_line(schedule, tables, weights, inputs, listener, flips)
    else:
        state = _run_tree(schedule, tables, weights, listener, flips)
    return state.carrying_nan(weights)


def _run_tree(
    schedule: TreeSchedule,
    tables: TreeTables,
    weights: jax.Array,
    listener: Listener | None,
    flips: jax.Array | None,
) -> State:
    problem = schedule.problem
    leaves = step_distributions(tables.mixing, tables.rank, weights, problem.signed, flips)
    merged = partial(contract, schedule, tables, listener=listener)
    if schedule.cuts:
        state = sum_of_slices(merged, leaves, tables.shifts, problem.keep, schedule.cost.memory)
    else:
        state = merged(leaves)
    # The loss is summed for its digits, but its derivative is that of the complement.
    rest = 1 - state.register.sum() * state.weight
    lost = jax.lax.stop_gradient(state.lost) + (rest - jax.lax.stop_gradient(rest))
    return state._replace(lost=lost)
