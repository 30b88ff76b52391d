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
    """T_0, T_1, G_1, and A_1(m), the accepted block of T_1 + m T_0 G_1."""

    ideal_check: jax.Array
    check_slope: jax.Array
    gate_slope: jax.Array
    accepted_slope: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Perturbations:
    """The exact departures from the ideal: T - T_0, G^m - I and M - T_0."""

    check: jax.Array
    gate: jax.Array
    cycle: jax.Array


@checks_classes
def expansion(model: CycleModel, m: Any = 1, noise: Noise | None = None) -> Expansion:
    """The kernels' derivatives at zero noise, in the units of `model.first_order(noise)`."""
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
    """The three perturbation matrices."""
    check = model.check_kernel(noise)
    gate = model.gate_kernel(noise, m)
    ideal = expansion(model).ideal_check
    return Perturbations(check - ideal, gate - jnp.eye(len(gate)), matmul(check, gate) - ideal)


@checks_classes
def accepted_leakage(kernel: Any, code: Code) -> jax.Array:
    """The injection l: the probability that one cycle takes the target to accepted leakage."""
    return as_kernel(kernel, code)[1 << code.k : -1, 0].sum()


def leakage_from_acceptance(first: Any, second: Any) -> jax.Array:
    """l to first order from the acceptance after one and two cycles: 2 p(1) - p(2) - 1."""
    return jnp.asarray(2 * as_floats(first, "first", 0, 1) - as_floats(second, "second", 0, 1) - 1)


@checks_classes
def first_order_trajectory(kernel: Any, code: Code, cycles: int) -> Trajectory:
    """The trajectory to first order in A - A_0, for a check that sees every syndrome.

    Leakage lowers ASC once, in the first cycle, and logical errors lower it in every cycle.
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
    """SE_0(m) = (m - gamma) / (alpha + beta m), at eps = eta or in the proportions of `noise`.

    Where the hypothesis c_prop < d fails, this warns and subtracts gate_gamma m as well.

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
    """The exact SE(m) less SE_0(m)."""
    return model.rates(noise, m).efficiency - leading_efficiency(model, m, noise)
