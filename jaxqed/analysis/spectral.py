"""A kernel's eigenvalues, its long-run behaviour, and the flow between its sectors."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import limits
from jaxqed.analysis.kernels import as_kernel, ideal_check
from jaxqed.arguments import as_floats
from jaxqed.codes.code import Code
from jaxqed.engine.convolution import matmul
from jaxqed.engine.state import scan
from jaxqed.errors import JaxqedError, checks_classes

_SQUARINGS = 56  # past 2^53 cycles, any gap that a float can hold has closed
_MOST_STATES = 2**12 + 1  # the work is cubic


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues by falling modulus.

    Attributes:
        eigenvalues: Those of M.
        accepted: Those of A.
        slow: The first 2^k + 1 of M's, which lie within `radius` of 1.
        fast: The rest, which lie within it of 0.
        radius: The Bauer-Fike radius, 4 ||M - T_0||_1.
        separated: Whether the two disks are apart, which proves the clusters to be.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> code = Code(["ZZ"])
        >>> kernel = CycleModel(code).cycle_kernel({"eps": 0.01})  # doctest: +SKIP
        >>> spectrum(kernel, code).slow.shape  # doctest: +SKIP
        (3,)
    """

    eigenvalues: jax.Array
    accepted: jax.Array
    slow: jax.Array
    fast: jax.Array
    radius: jax.Array
    separated: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LongRun:
    """Where a chain settles, after many cycles.

    Attributes:
        state: The populations of the accepted shots.
        rejection: The share that each cycle rejects by then.
        lifetime: The mean number of cycles that a shot runs, counting the one that rejects it.

    Example:
        >>> kernel = [[0.7, 0.1, 0], [0.1, 0.7, 0], [0.2, 0.2, 1]]
        >>> print(f"{long_run(kernel).lifetime:.1f}")  # doctest: +SKIP
        5.0
    """

    state: jax.Array
    rejection: jax.Array
    lifetime: jax.Array


def _cubic(kernel: jax.Array) -> jax.Array:
    limits.require_at_most(len(kernel), _MOST_STATES, "states for a spectrum", "Lump the kernel.")
    return kernel


@checks_classes
def spectrum(kernel: Any, code: Code) -> Spectrum:
    """The spectrum of a cycle's kernel. It uses `eigvals`, which does not export for CUDA.

    Args:
        kernel: A cycle's kernel, by [after, before], with the rejected state last.
        code: The code.

    Returns:
        The eigenvalues and their two clusters.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> code = Code(["ZZ"])
        >>> kernel = CycleModel(code).cycle_kernel({"eps": 0.01})  # doctest: +SKIP
        >>> print(spectrum(kernel, code).separated)  # doctest: +SKIP
        True
    """
    kernel = _cubic(as_kernel(kernel, code))
    accepted = jnp.linalg.eigvals(kernel[:-1, :-1])
    accepted = accepted[jnp.argsort(-jnp.abs(accepted))]
    values = jnp.concatenate([jnp.ones(1, accepted.dtype), accepted])
    slow = (1 << code.k) + 1
    radius = 4 * jnp.abs(kernel - ideal_check(code)).sum(0).max()
    return Spectrum(values, accepted, values[:slow], values[slow:], radius, radius < 0.5)


def long_run(kernel: Any) -> LongRun:
    """The conditional state that shots from the target settle into, and how long they last.

    Args:
        kernel: A cycle's kernel, by [after, before], with the rejected state last.

    Returns:
        That state, its rejection and the mean lifetime.

    Example:
        >>> kernel = [[0.7, 0.1, 0], [0.1, 0.7, 0], [0.2, 0.2, 1]]
        >>> print(f"{long_run(kernel).rejection:.1f}")  # doctest: +SKIP
        0.2
    """
    return _long_run(_cubic(as_kernel(kernel)))


@jax.jit
def _long_run(kernel: jax.Array) -> LongRun:
    accepted = kernel[:-1, :-1]
    identity = jnp.eye(len(kernel) - 1)

    # Squaring, unlike an eigenvector routine, is differentiable and keeps populations positive.
    def square(power: jax.Array, _: None) -> tuple[jax.Array, None]:
        power = matmul(power, power)
        return power / power[:, 0].sum(), None

    def double(pair: tuple[jax.Array, jax.Array], _: None) -> tuple[Any, None]:
        power, visits = pair
        return (matmul(power, power), visits + matmul(power, visits)), None

    state = scan(square, accepted, length=_SQUARINGS)[0][:, 0]
    rejection = matmul(kernel[-1, :-1], state)
    visits = scan(double, (accepted, identity[0]), length=_SQUARINGS)[0][1]
    return LongRun(state, rejection, jnp.where(rejection == 0, jnp.inf, visits.sum()))


@checks_classes
def flux(kernel: Any, code: Code, populations: Any = None) -> jax.Array:
    """The probability that moves between logical, leakage and rejected states in one cycle.

    Args:
        kernel: A cycle's kernel, by [after, before], with the rejected state last.
        code: The code.
        populations: Over the labels, with or without the rejected state; by default, the target.

    Returns:
        A 3 x 3 matrix by [to, from].

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> code = Code(["ZZ"])
        >>> kernel = CycleModel(code).cycle_kernel({"eps": 0.01})  # doctest: +SKIP
        >>> flux(kernel, code).shape  # doctest: +SKIP
        (3, 3)
    """
    kernel = as_kernel(kernel, code)
    size = len(kernel)
    start = np.eye(1, size)[0] if populations is None else as_floats(populations, "populations")
    if start.shape not in ((size,), (size - 1,)):
        raise JaxqedError(
            f"populations has shape {start.shape}. Give {size - 1} or {size} entries."
        )
    sector = np.searchsorted([1 << code.k, size - 1], np.arange(size), side="right")
    sums = (np.arange(3)[:, None] == sector).astype(float)
    return matmul(matmul(sums, kernel), (sums * jnp.pad(start, (0, size - len(start)))[None]).T)
