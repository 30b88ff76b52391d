"""Two cycles of a small code as polynomials in uniform noise.

A uniform depolarizing layer makes all errors of one weight equally likely. So the check contributes
2n + 1 coefficients for each tally and the layers 2n + 1 monomials, and a grid of settings costs one
small product for each point. Under eps alone, those coefficients are polynomials in turn, whose
table is built once. Every term is non-negative.
"""

import math
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import gf2
from jaxqed.arguments import Noise, nan_unless
from jaxqed.engine.convolution import matmul
from jaxqed.models.cycle.check_and_gate import Stage
from jaxqed.models.cycle.outcomes import Tally
from jaxqed.noise.by_class import CHECK_KEYS, ClassNoise
from jaxqed.noise.layers import power, repeat

# Past these the table takes longer than compiling a plan, or overflows float32.
_TABLE_BITS, _TABLE_LOCATIONS = 13, 60


def _by_total(size: int) -> np.ndarray:
    """Sums a square array, flattened, along its antidiagonals."""
    totals = np.add.outer(np.arange(size), np.arange(size)).ravel()
    return (totals[:, None] == np.arange(2 * size - 1)).astype(float)


class Enumerator:
    """Coefficients are indexed [tally of the first cycle and then the second, total weight]."""

    def __init__(self, check: Stage, gate: Stage) -> None:
        self.check, self.gate = check, gate
        self.n, self.qubits = check.labels.bits, check.labels.code.n

    @cached_property
    def _counts(self) -> np.ndarray:
        """Entry [w, c] counts the Paulis of weight w that change the label by c."""
        counts, labels = np.zeros((self.qubits + 1, 1 << self.n)), np.arange(1 << self.n)
        counts[0, 0] = 1
        for channel in self.gate.table.channels:
            x, z = map(self.gate.joint, channel.basis)
            counts[1:] += sum(counts[:-1, labels ^ change] for change in (x, z, x ^ z))
        return counts

    def _factors(self, accepted: Any, rejected: Any, xp: Any, times: Any) -> tuple[Any, Any, Any]:
        """By weight: the first tallies, each label's second tallies, and the labels between."""
        labels = np.arange(1 << self.n)
        ends = xp.stack([accepted[..., 0, :], accepted[..., 1:, :].sum(-2), rejected], -2)
        spread = self._counts[:, labels[:, None] ^ labels].reshape(-1, len(labels))
        later = times(ends, spread.T).reshape(*ends.shape[:-2], -1, len(labels))
        first = times(ends, self._counts.T)[..., None, :] * self._counts.sum(1)[:, None]
        return first, later, times(accepted, self._counts.T)

    def from_blocks(self, accepted: jax.Array, rejected: jax.Array) -> jax.Array:
        first, later, between = self._factors(accepted, rejected, jnp, matmul)
        both = jnp.concatenate([first.reshape(3, -1), matmul(later, between).reshape(3, -1)])
        return matmul(both, _by_total(self.qubits + 1))

    @cached_property
    def _failing(self) -> list[list[int]]:
        """The effects of the cases of each location that eps sets."""
        table = self.check.table
        return [
            self.check.case_effects(channel)
            for channel in table.channels
            if self.check.noise.classes[table.owner[channel.first]][0] not in ("reset", "idle")
        ]

    def has_table(self, noise: Noise) -> bool:
        return (
            isinstance(self.check.noise, ClassNoise)
            and [key for key in CHECK_KEYS if key in noise] == ["eps"]
            and not np.ndim(noise["eps"])
            and self.n + self.check.table.detectors <= _TABLE_BITS
            and len(self._failing) <= _TABLE_LOCATIONS
        )

    @cached_property
    def _table(self) -> np.ndarray:
        """The coefficients of (2 eps)^j (1 - eps)^(2L - j), for a check of L locations.

        The factor 2 keeps them within the range of float32.
        """
        n, size = self.n, len(self._failing) + 1
        index, labels = np.arange(1 << n + self.check.table.detectors), np.arange(1 << n)
        joint = (index == 0).astype(float)[:, None]
        for effects in self._failing:
            failed = sum(joint.take(index ^ effect, 0) for effect in effects) / len(effects)
            joint = np.pad(joint, ((0, 0), (0, 1)))
            joint[:, 1:] += failed
        by_flips = joint.T.reshape(size, -1, 1 << n)
        needed = gf2.span_table(self.check.label_readouts)
        rejected = by_flips.sum(2) @ (np.arange(by_flips.shape[1])[:, None] != needed)
        accepted = by_flips[:, needed, labels[:, None] ^ labels]
        first, later, between = self._factors(accepted, rejected, np, np.matmul)
        # The first cycle's tallies hold whatever faults the second check has.
        unseen = [math.comb(size - 1, j) for j in range(size)]
        parts = np.multiply.outer(np.array(unseen, float), first), later[:, None] @ between
        both = np.concatenate([part.reshape(size * size, 3, -1) for part in parts], 1)
        halved = _by_total(size) / 2.0 ** np.arange(2 * size - 1)
        return np.tensordot(halved, both @ _by_total(self.qubits + 1), (0, 0))

    def from_table(self, eps: jax.Array) -> jax.Array:
        faults = np.arange(len(self._table), dtype=float)
        chances = nan_unless(
            (eps >= 0) & (eps <= 1), power(2 * eps, faults) * power(1 - eps, faults[::-1])
        )
        return matmul(chances, self._table.reshape(len(faults), -1)).reshape(6, -1)

    def tallies(self, coefficients: jax.Array, eta: jax.Array, m: jax.Array) -> tuple[Tally, Tally]:
        each, top = -repeat(-4 / 3 * eta, m) / 4, 2 * self.qubits
        monomials = [each**w * (1 - 3 * each) ** (top - w) for w in range(top + 1)]
        # Written out, the sums fuse into the rates; a matrix product would pass through memory.
        values = jnp.unstack(sum(map(jnp.multiply, coefficients.T, monomials)))
        return Tally(*values[:3]), Tally(*values[3:])
