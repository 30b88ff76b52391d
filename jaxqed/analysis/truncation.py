"""The check restricted to few faults."""

from dataclasses import dataclass
from functools import partial

import jax

from jaxqed.analysis.counting import check_blocks, graded
from jaxqed.arguments import Noise, as_count
from jaxqed.errors import checks_classes
from jaxqed.models.cycle.dense import bordered, require_dense
from jaxqed.models.cycle.evaluator import Machine
from jaxqed.models.cycle.model import CycleModel


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Truncation:
    """A renormalised `kernel`, and the probability 1 - Z_z of the fault patterns left out."""

    kernel: jax.Array
    discarded: jax.Array


@checks_classes
def truncated_kernel(model: CycleModel, noise: Noise, max_faults: int) -> Truncation:
    """T over the patterns of at most z = `max_faults` faults, divided by their probability Z_z."""
    require_dense(model.code.n, "The truncated kernel")
    machine, noise = model._checked(noise, [0])
    top = min(as_count(max_faults, "max_faults"), len(machine.check.table.channels))
    return _truncated(machine, noise, top)


@partial(jax.jit, static_argnums=2)
def _truncated(machine: Machine, noise: Noise, top: int) -> Truncation:
    joint, discarded = graded(machine.check, machine.check_cases(noise), top, powers=False)
    return Truncation(bordered(*check_blocks(machine.check, joint.sum(0) / joint.sum())), discarded)
