"""Small distributions under XOR. Convolving them directly keeps the digits of small entries."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxqed.engine.reindex import IndexMap, index_map, reindex


def matmul(a: ArrayLike, b: ArrayLike) -> jax.Array:
    """A matrix product at full precision, which a GPU does not give by default."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def non_negative(values: jax.Array) -> jax.Array:
    """Lift rounding errors below zero, without touching derivatives at zero."""
    return values - jax.lax.stop_gradient(jnp.minimum(values, 0))


@cache
def _shear(bits: int) -> IndexMap:
    """(x, y) -> (x, x ^ y), which is its own inverse."""
    images = [1 << i for i in range(bits)] + [(1 << bits | 1) << i for i in range(bits)]
    return index_map(np.array([images], np.int64), bits)


def sheared(matrix: jax.Array) -> jax.Array:
    """The matrix with entry (x, y) = matrix[x, x ^ y], over the last two axes."""
    *batch, _, size = matrix.shape
    shear = _shear(size.bit_length() - 1)
    return reindex(matrix.reshape(*batch, size * size), shear, shear).reshape(matrix.shape)


def circulant(distribution: jax.Array) -> jax.Array:
    """The symmetric matrix with entry (x, y) = distribution[x ^ y], over the last axis."""
    *batch, size = distribution.shape
    return sheared(jnp.broadcast_to(distribution[..., None, :], (*batch, size, size)))


@jax.checkpoint
def convolve(a: jax.Array, b: jax.Array) -> jax.Array:
    """The distribution of the XOR of two independent variables.

    Reverse mode rebuilds the matrix, which is quicker than storing it.
    """
    return (a[..., :, None] * circulant(b)).sum(-2)


def walsh(values: jax.Array) -> jax.Array:
    """The Walsh transform of the last axis, by butterflies, so that equal terms cancel exactly."""
    *batch, size = values.shape
    for bit in range(size.bit_length() - 1):
        low, high = jnp.unstack(values.reshape(*batch, size >> bit + 1, 2, 1 << bit), axis=-2)
        values = jnp.stack([low + high, low - high], axis=-2)
    return values.reshape(*batch, size)
