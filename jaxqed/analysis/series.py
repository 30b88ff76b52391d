"""Taylor coefficients in the strength of the noise, to any order.

Nested differentiation would double the work with each order, so power series are multiplied out.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import limits
from jaxqed.analysis.counting import check_blocks, graded
from jaxqed.arguments import Noise, as_count, as_scalar
from jaxqed.engine.convolution import circulant
from jaxqed.engine.cost import float_bytes
from jaxqed.engine.state import scan
from jaxqed.errors import checks_classes
from jaxqed.models.compilation import compiled_with_static
from jaxqed.models.cycle.dense import WITHOUT_MATRICES, require_dense
from jaxqed.models.cycle.first_order import direction, require_one_unit
from jaxqed.models.cycle.model import CycleModel
from jaxqed.models.cycle.solver import Solver
from jaxqed.models.results import Rates


@checks_classes
def taylor_kernel(
    model: CycleModel, order: int, m: Any = 1, noise: Noise | None = None
) -> jax.Array:
    """A cycle's kernel as a power series in x, which multiplies every fault's probability.

    Args:
        model: The cycle.
        order: The highest power.
        m: The layers in a cycle.
        noise: The noise at x = 1. By default x is eps = eta.

    Returns:
        Entry j is the coefficient of x^j in M.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code(["ZZ"]))
        >>> taylor_kernel(model, 2).shape  # doctest: +SKIP
        (3, 5, 5)
    """
    return _kernel(
        *model.evaluator.bind_optional(noise), as_scalar(m, "m", 1), _checked_order(model, order)
    )


@checks_classes
def taylor_rates(model: CycleModel, order: int, m: Any = 1, noise: Noise | None = None) -> Rates:
    """The rates as power series in x, which multiplies every fault's probability.

    Args:
        model: The cycle.
        order: The highest power.
        m: The layers in a cycle.
        noise: The noise at x = 1. By default x is eps = eta.

    Returns:
        Rates whose fields hold the coefficients of x^0 .. x^order.

    Example:
        >>> from jaxqed import Code
        >>> series = taylor_rates(CycleModel(Code.named("5,1,3")), 2)
        >>> print(f"{series.logical_error[2]:.3f}")
        10.187
    """
    return _rates(
        *model.evaluator.bind_optional(noise), as_scalar(m, "m", 1), _checked_order(model, order)
    )


def _checked_order(model: CycleModel, order: int) -> int:
    order = as_count(order, "order")
    limits.require_at_most(order, limits.TAYLOR_ORDER, "orders", "Use the exact rates.")
    require_dense(model.code.label_bits, "A Taylor coefficient")
    needed = 2 * (order + 2) ** 2 * float_bytes() << 2 * model.code.label_bits
    limits.require_memory(needed, f"A series of order {order}", WITHOUT_MATRICES)
    return order


def _shifts(series: jax.Array) -> jax.Array:
    """Entry [c, a] is coefficient c - a, so that a sum over a multiplies by the series."""
    lag = np.subtract.outer(np.arange(len(series)), np.arange(len(series)))
    inside = (lag >= 0).reshape(lag.shape + (1,) * (series.ndim - 1))
    return jnp.where(inside, series[np.maximum(lag, 0)], 0)


def _times(matrices: jax.Array, others: jax.Array) -> jax.Array:
    """The product of a series of matrices and one of vectors or matrices."""
    return jnp.einsum("aij,caj...->ci...", matrices, _shifts(others), precision="highest")


def _over(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    """The quotient of two series of numbers."""
    return jax.scipy.linalg.solve_triangular(_shifts(denominator), numerator, lower=True)


def _binomials(m: jax.Array, order: int) -> jax.Array:
    """m choose 0 .. `order`, for an m that need not be whole."""
    j = np.arange(order)
    return jnp.concatenate([jnp.ones(1), jnp.cumprod((m - j) / (j + 1))])


def _power(series: jax.Array, m: jax.Array) -> jax.Array:
    """m repeats of a distribution [order, label change], by Horner's rule for (1 + change)^m."""
    unit = jnp.zeros_like(series).at[0, 0].set(1)
    change = circulant(series - unit)
    return scan(
        lambda total, weight: (weight * unit + _times(change, total), None),
        jnp.zeros_like(series),
        _binomials(m, len(series) - 1)[::-1],
    )[0]


def _spared(strengths: jax.Array, unit: jax.Array) -> jax.Array:
    """The series of the baseline's chance of no fault, as a distribution over one label."""

    def times(series: jax.Array, p: jax.Array) -> tuple[jax.Array, None]:
        return series.at[1:].add(-p[None] * series[:-1]), None

    start = jnp.outer(unit, jnp.ones(strengths.shape[1]))
    return scan(times, start, strengths)[0].mean(1, keepdims=True)


@compiled_with_static(3)
def _kernel(solver: Solver, noise: Noise | None, m: jax.Array, order: int) -> jax.Array:
    require_one_unit(solver, noise)
    ray = direction(solver, noise)
    joint, _ = graded(solver.check, solver.check.cases(ray.check), order, powers=True)
    accepted, rejected = jax.vmap(partial(check_blocks, solver.check))(joint)
    layer, _ = graded(solver.gate, solver.gate.cases(ray.gate), order, powers=True)
    layers = _power(layer[:, 0], m)  # a layer has no detectors
    columns = _times(jnp.concatenate([accepted, rejected[:, None]], axis=1), circulant(layers))
    return jnp.pad(columns, ((0, 0), (0, 0), (0, 1))).at[0, -1, -1].set(1)


@compiled_with_static(3)
def _rates(solver: Solver, noise: Noise | None, m: jax.Array, order: int) -> Rates:
    # SE is a ratio of two series that vanish at zero, so it needs one order more.
    kernel = _kernel(solver, noise, m, order + 1)[:, :-1, :-1]
    first = kernel[:, :, 0]
    second = _times(kernel, first)
    unit = jnp.zeros(order + 2).at[0].set(1)
    rejection = unit - _over(second.sum(1), first.sum(1))
    before, after = (_over(state[:, 1:].sum(1), state.sum(1)) for state in (first, second))
    logical = _over(after - before, unit - before)
    spared = _spared(direction(solver, noise).baseline, unit)
    physical = unit - _power(spared, m * solver.baseline_qubits)[:, 0]
    efficiency = _over((physical - logical)[1:], rejection[1:])
    return Rates(rejection[:-1], logical[:-1], physical[:-1], efficiency)
