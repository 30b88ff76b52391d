"""Running a plan in JAX."""

import jax

from jaxqed.engine.gradient_guard import guarded
from jaxqed.engine.line.loops import run_line
from jaxqed.engine.line.tables import LinePlan
from jaxqed.engine.mixing import step_distributions
from jaxqed.engine.planning import Plan
from jaxqed.engine.progress import Listener
from jaxqed.engine.state import State
from jaxqed.engine.tree.merges import contract
from jaxqed.engine.tree.slices import sum_of_slices


def execute(
    plan: Plan,
    probabilities: jax.Array,
    inputs: jax.Array | None = None,
    listener: Listener | None = None,
    flips: jax.Array | None = None,
) -> State:
    """The final state, with a register over the kept rows. `listener` hears of each wide step.

    Only a line takes `inputs`.
    """
    problem = plan.schedule.problem
    probabilities = guarded(probabilities, plan.schedule.cost.gradient_memory)
    if isinstance(plan, LinePlan):
        return run_line(plan, probabilities, inputs, listener, flips)
    leaves = step_distributions(plan.mixing, plan.rank, probabilities, problem.signed, flips)
    if len(plan.shifts):
        state = sum_of_slices(
            lambda own: contract(plan, own, listener),
            leaves,
            plan.shifts,
            problem.keep,
            plan.schedule.cost.memory,
        )
    else:
        state = contract(plan, leaves, listener)
    # The loss is summed for its digits, but its derivative is that of the complement.
    rest = 1 - state.register.sum() * state.weight
    lost = jax.lax.stop_gradient(state.lost) + (rest - jax.lax.stop_gradient(rest))
    return state._replace(lost=lost)
