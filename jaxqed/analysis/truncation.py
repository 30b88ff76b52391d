"""The check restricted to few faults."""

from dataclasses import dataclass

import jax

from jaxqed.analysis.counting import check_blocks, graded
from jaxqed.arguments import Noise, as_count
from jaxqed.errors import checks_classes
from jaxqed.models.compilation import compiled_with_static
from jaxqed.models.cycle.dense import bordered
from jaxqed.models.cycle.model import CycleModel
from jaxqed.models.cycle.solver import Solver


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Truncation:
    """A check's kernel over the patterns of few faults.

    Attributes:
        kernel: It is renormalised.
        discarded: The probability 1 - Z_z of the patterns that are left out.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code(["ZZ"]))
        >>> found = truncated_kernel(model, {"eps": 0.01}, 0)  # doctest: +SKIP
        >>> print(f"{found.discarded:.4f}")  # doctest: +SKIP
        0.0297
    """

    kernel: jax.Array
    discarded: jax.Array


@checks_classes
def truncated_kernel(model: CycleModel, noise: Noise, max_faults: int) -> Truncation:
    """T over the patterns of at most z faults, divided by their probability Z_z.

    Args:
        model: The cycle.
        noise: The noise, as for `CycleModel.rates`.
        max_faults: z.

    Returns:
        The kernel, and the probability that it leaves out.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code(["ZZ"]))
        >>> truncated_kernel(model, {"eps": 0.01}, 1).kernel.shape  # doctest: +SKIP
        (5, 5)
    """
    model.evaluator.require_kernel("The truncated kernel")
    solver, noise = model.evaluator.bind(noise, [0])
    top = min(as_count(max_faults, "max_faults"), len(solver.check.table.channels))
    return _truncated(solver, noise, top)


@compiled_with_static(2)
def _truncated(solver: Solver, noise: Noise, top: int) -> Truncation:
    joint, discarded = graded(solver.check, solver.check_cases(noise), top, powers=False)
    return Truncation(bordered(*check_blocks(solver.check, joint.sum(0) / joint.sum())), discarded)
