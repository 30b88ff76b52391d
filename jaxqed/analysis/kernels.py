"""What follows from any kernel, however it was obtained."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import limits
from jaxqed.analysis.empirical import EmpiricalKernel
from jaxqed.arguments import as_count, as_floats, as_scalar, is_traced
from jaxqed.codes.code import Code
from jaxqed.engine.convolution import matmul
from jaxqed.errors import JaxqedError, shorten, warn
from jaxqed.models.cycle.dense import bordered
from jaxqed.models.cycle.outcomes import Tally, cycle_of, evolve, rates_of, trajectory_of
from jaxqed.models.results import Rates, Trajectory


def as_stochastic(matrix: Any) -> jax.Array:
    matrix = as_floats(matrix, "kernel", -1e-12)
    if matrix.ndim != 2 or not 1 < matrix.shape[0] == matrix.shape[1]:
        raise JaxqedError(f"The kernel has shape {matrix.shape}. Give a square matrix.")
    if not is_traced(matrix):
        sums = matrix.sum(0)
        for column in np.flatnonzero(abs(sums - 1) > 1e-5):
            raise JaxqedError(
                f"Column {column} of the kernel sums to {sums[column]:g}. Give a column-stochastic "
                "matrix that includes the rejected state, such as model.cycle_kernel."
            )
    return jnp.asarray(matrix)


def as_chain(kernel: Any) -> jax.Array:
    """A column-stochastic matrix, or the estimate of one."""
    if isinstance(kernel, EmpiricalKernel):
        entered = kernel.kernel.any(1) | (np.arange(len(kernel.kernel)) == 0)
        if blind := np.flatnonzero(entered & ~kernel.observed).tolist():
            warn(
                f"States {shorten(blind)} are reached but were never observed to leave, so they "
                "count as rejected in the next cycle. Count transitions from them too."
            )
        kernel = kernel.kernel
    return as_stochastic(kernel)


def as_kernel(kernel: Any, code: Code | None = None) -> jax.Array:
    """A chain that ends in rejection; with `code`, one over all of that code's labels."""
    matrix = as_chain(kernel)
    if not is_traced(matrix) and np.asarray(matrix)[:-1, -1].any():
        raise JaxqedError(
            "The kernel's last state is not absorbing. Put the target first and rejection last; "
            "for a joint kernel, use reduce_kernel."
        )
    if code is not None and len(matrix) != (1 << code.label_bits) + 1:
        raise JaxqedError(
            f"The kernel has {len(matrix)} states, but {code.name} has 2^{code.label_bits} + 1. "
            "Give this code's kernel, before any lumping."
        )
    return matrix


def ideal_check(code: Code) -> jax.Array:
    """T_0 of a complete check: it keeps the logical states and rejects all others."""
    logical = (np.arange(1 << code.label_bits) < 1 << code.k).astype(float)
    return bordered(jnp.diag(logical), jnp.asarray(1 - logical))


def reduce_kernel(joint: Any, ancillas: int) -> jax.Array:
    """The paper's reduction R(T'): ancillas start at zero, and any other outcome rejects.

    Args:
        joint: A kernel over labels and ancilla bits, with the ancillas as the low bits of an index.
        ancillas: The number of those bits.

    Returns:
        The kernel over the labels, with the rejected state last.

    Example:
        >>> reduce_kernel([[0.75, 0], [0.25, 1]], 1).tolist()  # doctest: +SKIP
        [[0.75, 0.0], [0.25, 1.0]]
    """
    joint = as_stochastic(joint)
    outcomes = 1 << min(as_count(ancillas, "ancillas"), 62)
    if len(joint) % outcomes:
        raise JaxqedError(
            f"A kernel of {len(joint)} states cannot hold {ancillas} ancilla bits. "
            "Give model.check.num_detectors."
        )
    labels = len(joint) // outcomes
    ends = joint.reshape(labels, outcomes, labels, outcomes)[..., 0]
    return bordered(ends[:, 0], ends[:, 1:].sum((0, 1)))


def kernel_from_accepted(accepted: Any) -> jax.Array:
    """M from its accepted block A: whatever a column lacks is rejected.

    Args:
        accepted: A, by [after, before].

    Returns:
        M, with the rejected state last.

    Example:
        >>> kernel_from_accepted([[0.75]]).tolist()  # doctest: +SKIP
        [[0.75, 0.0], [0.25, 1.0]]
    """
    block = as_floats(accepted, "accepted", 0, 1)
    if block.ndim != 2 or block.shape[0] != block.shape[1]:
        raise JaxqedError(f"The accepted block has shape {block.shape}. Give a square matrix.")
    return as_kernel(bordered(block, jnp.maximum(1 - block.sum(0), 0)))


@partial(jax.jit, static_argnums=1)
def _tally(kernel: jax.Array, cycles: int) -> Tally:
    def advance(state: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        ends = matmul(kernel[:, :-1], state)
        return ends[:-1], ends[-1]

    return evolve(advance, len(kernel) - 1, None, cycles)


def kernel_trajectory(kernel: Any, cycles: int) -> Trajectory:
    """Apply a kernel to the target again and again.

    Args:
        kernel: A cycle's kernel, by [after, before], with the rejected state last.
        cycles: How many cycles to follow.

    Returns:
        Acceptance and correctness after 0 .. `cycles` cycles.

    Example:
        >>> kernel = [[0.7, 0.1, 0], [0.1, 0.7, 0], [0.2, 0.2, 1]]
        >>> print(kernel_trajectory(kernel, 2).acceptance)  # doctest: +SKIP
        [1.   0.8  0.64]
    """
    cycles = as_count(cycles, "cycles")
    limits.require_at_most(cycles, limits.CYCLES, "cycles", "Use long_run for the steady state.")
    return jax.jit(trajectory_of)(_tally(as_kernel(kernel), cycles))


def kernel_rates(kernel: Any, physical_error: Any) -> Rates:
    """The rates of a kernel's second cycle.

    Args:
        kernel: A cycle's kernel, by [after, before], with the rejected state last.
        physical_error: The error of one cycle without a code, as the baseline of the efficiency.

    Returns:
        The rates, as `CycleModel.rates` gives them.

    Example:
        >>> kernel = [[0.7, 0.1, 0], [0.1, 0.7, 0], [0.2, 0.2, 1]]
        >>> print(f"{kernel_rates(kernel, 0.3).rejection:.2f}")  # doctest: +SKIP
        0.20
    """
    tally = _tally(as_kernel(kernel), 2)
    baseline = jnp.asarray(as_scalar(physical_error, "physical_error", 0, 1))
    return rates_of(cycle_of(tally, 0), cycle_of(tally, 1), baseline)[0]
