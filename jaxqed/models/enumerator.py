"""Two cycles as polynomials in the strength of a uniform depolarizing layer.

Such a layer makes all errors of one weight equally likely. So the check contributes 2n + 1
coefficients for each tally and the layers 2n + 1 monomials, and a grid of settings costs one small
product for each point. Every term is non-negative.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.engine.convolution import circulant, matmul
from jaxqed.models.layers import repeat
from jaxqed.models.stages import Stage
from jaxqed.models.tally import Tally


def weight_counts(gate: Stage) -> np.ndarray:
    """Entry [w, c] counts the Paulis of weight w that change the label by c."""
    n = gate.labels.code.n
    counts, labels = np.zeros((n + 1, 1 << n)), np.arange(1 << n)
    counts[0, 0] = 1
    for channel in gate.table.channels:
        x, z = map(gate.joint, channel.basis)
        counts[1:] += sum(counts[:-1, labels ^ change] for change in (x, z, x ^ z))
    return counts


def two_cycles(
    counts: np.ndarray, accepted: jax.Array, rejected: jax.Array, eta: jax.Array, m: jax.Array
) -> tuple[Tally, Tally]:
    n = len(counts) - 1
    ends = jnp.stack([accepted[0], accepted[1:].sum(0), rejected])
    # Axes: tally, then the weights in the second and in the first interval.
    first = matmul(ends, counts.T)[:, None, :] * counts.sum(1)[None, :, None]
    second = matmul(matmul(counts, circulant(ends)), matmul(accepted, counts.T))
    weights = np.add.outer(np.arange(n + 1), np.arange(n + 1)).ravel()
    by_total = (weights[:, None] == np.arange(2 * n + 1)).astype(float)
    coefficients = matmul(jnp.concatenate([first, second]).reshape(6, -1), by_total)

    each = -repeat(-4 / 3 * eta, m) / 4
    monomials = jnp.stack([each**w * (1 - 3 * each) ** (2 * n - w) for w in range(2 * n + 1)])
    values = jnp.unstack(matmul(coefficients, monomials))
    kept = values[0] + values[1]
    scale = 1 / jnp.where(kept == 0, 1, kept)
    return Tally(*values[:3]), Tally(*(value * scale for value in values[3:]))
