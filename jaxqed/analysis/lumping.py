"""Smaller chains: quotients by a partition, and restrictions to reachable states."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from jaxqed.analysis.kernels import as_chain, as_kernel
from jaxqed.arguments import as_count, is_traced, nan_unless
from jaxqed.engine.convolution import matmul
from jaxqed.errors import JaxqedError

Partition = Iterable[Iterable[int]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ApproximateLumping:
    """A quotient that is not exact, and how far it is off.

    Attributes:
        quotient: The kernel over the blocks.
        defect: delta = ||L M - quotient L||_1, where L sums the states of each block.

    Example:
        >>> print(ApproximateLumping(np.eye(2), 0.01).defect)
        0.01
    """

    quotient: jax.Array
    defect: jax.Array

    def bound(self, cycles: Any) -> jax.Array:
        """Bound the 1-norm error of the lumped populations.

        Args:
            cycles: The number t of cycles, or an array of them.

        Returns:
            t times the defect.

        Example:
            >>> print(f"{ApproximateLumping(np.eye(2), 0.01).bound(5):.2f}")
            0.05
        """
        return jnp.asarray(cycles) * self.defect


def _lumping_map(partition: Partition, size: int) -> np.ndarray:
    """The paper's L, with entry [block, state] = 1 where the state is in the block."""
    try:
        blocks = [list(block) for block in partition]
    except TypeError:
        blocks = [[]]
    if not all(blocks) or sorted(state for block in blocks for state in block) != list(range(size)):
        raise JaxqedError(
            f"That is not a partition of the {size} states. Give lists of indices that hold each "
            "state once, the rejected one too."
        )
    members = np.zeros((len(blocks), size))
    for row, block in zip(members, blocks, strict=True):
        row[np.array(block, int)] = 1
    return members


def _compared(kernel: Any, partition: Partition) -> tuple[ApproximateLumping, jax.Array]:
    kernel = as_chain(kernel)
    members = _lumping_map(partition, len(kernel))
    flows = matmul(members, kernel)
    quotient = matmul(flows, (members / members.sum(1, keepdims=True)).T)
    errors = jnp.abs(flows - matmul(quotient, members))
    # Relative, so that a break of symmetry among rare events is not taken for rounding. The
    # tolerance is a choice: 1e-9 of each flow in float64, and 3e-24 where a flow is 0.
    rounding = float(jnp.finfo(kernel.dtype).eps)
    exact = jnp.all(errors <= rounding**0.5 / 16 * flows + rounding**1.5)
    return ApproximateLumping(quotient, errors.sum(0).max()), exact


def is_lumpable(kernel: Any, partition: Partition) -> jax.Array:
    """Whether the states of each block send equal probability to every block, up to rounding.

    Args:
        kernel: A cycle's kernel, by [after, before], with the rejected state last.
        partition: The states of each block. Every state is in just one.

    Returns:
        A Boolean.

    Example:
        >>> kernel = [[0.7, 0.1, 0], [0.1, 0.7, 0], [0.2, 0.2, 1]]
        >>> print(is_lumpable(kernel, [[0, 1], [2]]))  # doctest: +SKIP
        True
    """
    return _compared(kernel, partition)[1]


def lump(kernel: Any, partition: Partition) -> jax.Array:
    """The exact quotient kernel. A partition that is not lumpable is an error, or NaN if traced.

    Args:
        kernel: A cycle's kernel, by [after, before], with the rejected state last.
        partition: The states of each block. Every state is in just one.

    Returns:
        The kernel over the blocks.

    Example:
        >>> kernel = [[0.7, 0.1, 0], [0.1, 0.7, 0], [0.2, 0.2, 1]]
        >>> print(f"{lump(kernel, [[0, 1], [2]])[0, 0]:.1f}")  # doctest: +SKIP
        0.8
    """
    lumping, exact = _compared(kernel, partition)
    if not is_traced(exact) and not exact:
        raise JaxqedError(
            f"The partition is not lumpable for this kernel: its defect is {lumping.defect:.3g}. "
            "Use approximate_lumping, which bounds its error."
        )
    return nan_unless(exact, lumping.quotient)


def approximate_lumping(kernel: Any, partition: Partition) -> ApproximateLumping:
    """The quotient averaged over each block. On orbits, that of the group-averaged kernel.

    Args:
        kernel: A cycle's kernel, by [after, before], with the rejected state last.
        partition: The states of each block. Every state is in just one.

    Returns:
        The quotient and its defect.

    Example:
        >>> kernel = [[0.7, 0.1, 0], [0.1, 0.7, 0], [0.2, 0.2, 1]]
        >>> print(f"{approximate_lumping(kernel, [[0], [1, 2]]).defect:.1f}")  # doctest: +SKIP
        0.1
    """
    return _compared(kernel, partition)[0]


def survives_lumping(observable: Any, partition: Partition) -> bool:
    """Whether an observable can still be read after lumping.

    Args:
        observable: A value for each state.
        partition: The states of each block. Every state is in just one.

    Returns:
        Whether it is constant on every block.

    Example:
        >>> survives_lumping([1, 1, 0], [[0, 1], [2]])
        True
    """
    values = np.asarray(observable)
    return all(
        len(set(values[row > 0].tolist())) == 1 for row in _lumping_map(partition, len(values))
    )


def reachable_states(kernel: Any, start: int = 0) -> np.ndarray:
    """The states that a chain can ever reach.

    Args:
        kernel: A cycle's kernel, by [after, before], with the rejected state last.
        start: The state that it starts in.

    Returns:
        The states, ascending. Rejection is always listed.

    Example:
        >>> reachable_states([[0.9, 0, 0], [0, 1, 0], [0.1, 0, 1]]).tolist()  # doctest: +SKIP
        [0, 2]
    """
    if is_traced(kernel):
        raise JaxqedError("The reachable set needs a concrete kernel. Find it outside jit or grad.")
    edges = np.asarray(as_kernel(kernel)).T > 0
    if as_count(start, "start") >= len(edges):
        raise JaxqedError(f"start is {start}. Give a state below {len(edges)}.")
    return np.union1d(breadth_first_order(edges, start, return_predecessors=False), len(edges) - 1)


def restrict(kernel: Any, states: Iterable[int]) -> jax.Array:
    """The kernel on some of its states.

    Args:
        kernel: A cycle's kernel, by [after, before], with the rejected state last.
        states: The states to keep, which the chain must never leave.

    Returns:
        The kernel over those, in their given order.

    Example:
        >>> restrict([[0.9, 0, 0], [0, 1, 0], [0.1, 0, 1]], [0, 2]).tolist()  # doctest: +SKIP
        [[0.9, 0.0], [0.1, 1.0]]
    """
    kernel = as_chain(kernel)
    kept = np.array([as_count(state, "A state") for state in states], int)
    if len(set(kept.tolist())) != len(kept) or not len(kept) or kept.max() >= len(kernel):
        raise JaxqedError(f"List different states, each below {len(kernel)}.")
    escape = kernel[np.setdiff1d(np.arange(len(kernel)), kept)][:, kept].sum()
    if not is_traced(escape) and escape > 0:
        raise JaxqedError("The kernel leaves those states. Use reachable_states to find them all.")
    return nan_unless(escape == 0, kernel[kept][:, kept])
