"""The check restricted to few faults."""

from dataclasses import dataclass

import jax

from jaxqed.analysis.counting import check_blocks, graded
from jaxqed.arguments import Noise, as_count
from jaxqed.errors import checks_classes
from jaxqed.models.compilation import compiled_with_static
from jaxqed.models.cycle.dense import bordered, require_dense
from jaxqed.models.cycle.model import CycleModel
from jaxqed.models.cycle.solver import Solver


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Truncation:
    """A renormalised `kernel`, and the probability 1 - Z_z of the fault patterns left out."""

    kernel: jax.Array
    discarded: jax.Array


@checks_classes
def truncated_kernel(model: CycleModel, noise: Noise, max_faults: int) -> Truncation:
    """T over the patterns of at most z = `max_faults` faults, divided by their probability Z_z."""
    require_dense(model.code.label_bits, "The truncated kernel")
    solver, noise = model.evaluator.bind(noise, [0])
    top = min(as_count(max_faults, "max_faults"), len(solver.check.table.channels))
    return _truncated(solver, noise, top)


@compiled_with_static(2)
def _truncated(solver: Solver, noise: Noise, top: int) -> Truncation:
    joint, discarded = graded(solver.check, solver.check_cases(noise), top, powers=False)
    return Truncation(bordered(*check_blocks(solver.check, joint.sum(0) / joint.sum())), discarded)
