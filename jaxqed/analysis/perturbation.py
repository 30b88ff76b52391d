"""The cycle to first order in the noise."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxqed.analysis.kernels import as_kernel
from jaxqed.arguments import Noise, as_count, as_floats, as_scalar, is_traced, ratio
from jaxqed.codes.code import Code
from jaxqed.engine.convolution import circulant, matmul
from jaxqed.errors import checks_classes, warn
from jaxqed.models.compilation import compiled
from jaxqed.models.cycle.dense import bordered, require_dense
from jaxqed.models.cycle.first_order import direction, require_one_unit
from jaxqed.models.cycle.model import CycleModel
from jaxqed.models.cycle.solver import Solver
from jaxqed.models.results import Trajectory


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Expansion:
    """The kernels at zero noise, and their derivatives there.

    Attributes:
        ideal_check: T_0.
        check_slope: T_1.
        gate_slope: G_1.
        accepted_slope: A_1(m), the accepted block of T_1 + m T_0 G_1.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code(["ZZ"]))
        >>> expansion(model).accepted_slope.shape  # doctest: +SKIP
        (4, 4)
    """

    ideal_check: jax.Array
    check_slope: jax.Array
    gate_slope: jax.Array
    accepted_slope: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Perturbations:
    """The exact departures from the ideal kernels.

    Attributes:
        check: T - T_0.
        gate: G^m - I.
        cycle: M - T_0.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code(["ZZ"]))
        >>> perturbations(model, {"eps": 0.01}).cycle.shape  # doctest: +SKIP
        (5, 5)
    """

    check: jax.Array
    gate: jax.Array
    cycle: jax.Array


@checks_classes
def expansion(model: CycleModel, m: Any = 1, noise: Noise | None = None) -> Expansion:
    """The kernels' derivatives at zero noise, in the units of `model.first_order(noise)`.

    Args:
        model: The cycle.
        m: The layers in a cycle.
        noise: The direction of the derivative; by default, eps = eta = 1.

    Returns:
        The ideal check and the slopes.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code(["ZZ"]))
        >>> print(f"{expansion(model).gate_slope[0, 0]:.3f}")  # doctest: +SKIP
        -1.333
    """
    require_dense(model.code.label_bits, "The expansion")
    return _expansion(*model.evaluator.bind_optional(noise), as_scalar(m, "m", 1))


@compiled
def _expansion(solver: Solver, noise: Noise | None, m: jax.Array) -> Expansion:
    ray = direction(solver, noise)

    def kernels(strength: jax.Array) -> tuple[jax.Array, jax.Array]:
        check = solver.dense.check_blocks(solver.check.cases(strength * ray.check))
        excess = solver.spectrum.excess(solver.gate.cases(strength * ray.gate))
        gate = circulant(solver.dense.gate_distribution(solver.spectrum.cases(excess)))
        return bordered(*check), bordered(gate, jnp.zeros(len(gate)))

    (ideal, _), (check, gate) = jax.jvp(kernels, (jnp.zeros(()),), (jnp.ones(()),))
    return Expansion(ideal, check, gate, (check + m * matmul(ideal, gate))[:-1, :-1])


@checks_classes
def perturbations(model: CycleModel, noise: Noise, m: Any = 1) -> Perturbations:
    """How far a cycle's kernels are from the ideal ones.

    Args:
        model: The cycle.
        noise: The noise, as for `CycleModel.rates`.
        m: The layers in a cycle.

    Returns:
        The three differences.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code(["ZZ"]))
        >>> print(f"{perturbations(model, {'eps': 0.01}).gate[0, 0]:.4f}")  # doctest: +SKIP
        -0.0133
    """
    check = model.check_kernel(noise)
    gate = model.gate_kernel(noise, m)
    ideal = expansion(model).ideal_check
    return Perturbations(check - ideal, gate - jnp.eye(len(gate)), matmul(check, gate) - ideal)


@checks_classes
def accepted_leakage(kernel: Any, code: Code) -> jax.Array:
    """The injection l of states outside the code space.

    Args:
        kernel: A cycle's kernel, by [after, before], with the rejected state last.
        code: The code.

    Returns:
        The probability that one cycle takes the target to such a state, and accepts it.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> code = Code(["ZZ"])
        >>> kernel = CycleModel(code).cycle_kernel({"eps": 0.01})  # doctest: +SKIP
        >>> print(f"{accepted_leakage(kernel, code):.4f}")  # doctest: +SKIP
        0.0054
    """
    return as_kernel(kernel, code)[1 << code.k : -1, 0].sum()


def leakage_from_acceptance(first: Any, second: Any) -> jax.Array:
    """The injection l to first order, from what an experiment can count.

    Args:
        first: The acceptance p(1) after one cycle.
        second: The acceptance p(2) after two.

    Returns:
        2 p(1) - p(2) - 1.

    Example:
        >>> print(f"{leakage_from_acceptance(0.99, 0.975):.3f}")
        0.005
    """
    return jnp.asarray(2 * as_floats(first, "first", 0, 1) - as_floats(second, "second", 0, 1) - 1)


@checks_classes
def first_order_trajectory(kernel: Any, code: Code, cycles: int) -> Trajectory:
    """The trajectory to first order in A - A_0, for a check that sees every syndrome.

    Leakage lowers ASC once, in the first cycle, and logical errors lower it in every cycle.

    Args:
        kernel: A cycle's kernel, by [after, before], with the rejected state last.
        code: The code.
        cycles: How many cycles to follow.

    Returns:
        Acceptance and correctness after 0 .. `cycles` cycles.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> code = Code(["ZZ"])
        >>> kernel = CycleModel(code).cycle_kernel({"eps": 0.01})  # doctest: +SKIP
        >>> first_order_trajectory(kernel, code, 3).acceptance.shape  # doctest: +SKIP
        (4,)
    """
    column = as_kernel(kernel, code)[:, 0]
    t = jnp.arange(as_count(cycles, "cycles") + 1.0)
    confused = column[1 : 1 << code.k].sum()
    leaked = column[1 << code.k : -1].sum()
    infidelity = t * confused + jnp.minimum(t, 1) * leaked
    lost = t * column[-1] + jnp.maximum(t - 1, 0) * leaked
    return Trajectory(
        1 - lost, 1 - infidelity, infidelity, -jnp.diff(infidelity), jnp.diff(lost), -lost
    )


@checks_classes
def leading_efficiency(model: CycleModel, m: Any, noise: Noise | None = None) -> jax.Array:
    """SE_0(m) = (m - gamma) / (alpha + beta m).

    Where the hypothesis c_prop < d fails, this warns and subtracts gate_gamma m as well.

    Args:
        model: The cycle.
        m: The layers in a cycle, or an array of such.
        noise: Gives the proportions of the classes; by default, eps = eta.

    Returns:
        The efficiency in the limit of weak noise.

    Example:
        >>> print(f"{leading_efficiency(CycleModel(Code.named('4,2,2')), 100):.4f}")
        0.2392
    """
    m = as_floats(m, "m", 1)
    solver, checked = model.evaluator.bind_optional(noise)
    require_one_unit(solver, checked)
    first = model.first_order(noise)
    if not is_traced(first) and first.gate_gamma > 0:
        warn(
            "The hypothesis c_prop < d fails: one gate fault can be an undetected logical error. "
            "SE_0 includes that term, gate_gamma m."
        )
    physical = direction(solver, checked).baseline.sum(0).mean() * solver.baseline_qubits
    return ratio((physical - first.gate_gamma) * m - first.gamma, first.alpha + first.beta * m)


@checks_classes
def efficiency_gap(model: CycleModel, noise: Noise, m: Any) -> jax.Array:
    """What the leading order of the efficiency leaves out.

    Args:
        model: The cycle.
        noise: The noise, as for `CycleModel.rates`.
        m: The layers in a cycle.

    Returns:
        The exact SE(m) less SE_0(m).

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code.named("4,2,2"))
        >>> print(f"{efficiency_gap(model, {'eps': 1e-3}, 100):.4f}")  # doctest: +SKIP
        0.0079
    """
    return model.rates(noise, m).efficiency - leading_efficiency(model, m, noise)
