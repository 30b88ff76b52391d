"""Two cycles of a small code as polynomials in uniform noise.

After m uniform depolarizing layers, each of the n qubits has X, Y or Z with one probability
x = (1 - (1 - 4 eta / 3)^m) / 4. So every tally of the first two cycles is

    the sum over w = 0 .. 2n of C[tally, w] x^w (1 - 3 x)^(2n - w),

where w is the weight of the errors in both intervals together, and C depends on the check alone.
A grid of settings then costs one small product for each point. Under eps alone, C is a polynomial
in turn, whose table is built once. Every term is non-negative.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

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

# The table has 2^bits entries for each count of faults, and NumPy passes over it for each case.
# At these limits that is 2^13 * 60^2 * 15 / 2 = 2e8 steps, about as long as compiling a plan.
_TABLE_BITS = 13
# Two checks have binomial coefficients up to 2^(2 * locations), and float32 ends at 2^128.
_TABLE_LOCATIONS = 60


class _Factors(NamedTuple):
    """Two cycles, by the weights v and w of the errors in the first and the second interval."""

    first: Any  # [tally, w, v]: the first cycle's tallies, whatever the second interval holds
    between: Any  # [label, v]: the accepted state after the first cycle
    second: Any  # [(tally, w), label]: the second cycle's tallies, from each label


def _by_total(size: int) -> np.ndarray:
    """Sums a square array, flattened, along its antidiagonals."""
    totals = np.add.outer(np.arange(size), np.arange(size)).ravel()
    return (totals[:, None] == np.arange(2 * size - 1)).astype(float)


class Enumerator:
    """Coefficients are indexed [tally of the first cycle and then the second, total weight]."""

    def __init__(self, check: Stage, gate: Stage) -> None:
        self.check = check
        self.gate = gate
        self.n = check.labels.bits
        self.qubits = check.labels.code.n

    @cached_property
    def _counts(self) -> np.ndarray:
        """Entry [w, c] counts the Paulis of weight w that change the label by c."""
        labels = np.arange(1 << self.n)
        counts = np.zeros((self.qubits + 1, len(labels)))
        counts[0, 0] = 1
        for channel in self.gate.table.channels:
            x, z = map(self.gate.joint, channel.basis)
            counts[1:] += sum(counts[:-1, labels ^ change] for change in (x, z, x ^ z))
        return counts

    def _factors(self, accepted: Any, rejected: Any, xp: Any, times: Any) -> _Factors:
        """From T's blocks, in NumPy or JAX. Leading axes of the blocks are kept."""
        labels = np.arange(1 << self.n)
        # [tally, label]: how a label that enters the check ends.
        right = accepted[..., 0, :]
        wrong = accepted[..., 1:, :].sum(-2)
        ends = xp.stack([right, wrong, rejected], -2)
        # [(w, label before), label after]: the errors of weight w that lead from one to the other.
        spread = self._counts[:, labels[:, None] ^ labels].reshape(-1, len(labels))
        errors_of_weight = self._counts.sum(1)
        return _Factors(
            first=times(ends, self._counts.T)[..., None, :] * errors_of_weight[:, None],
            between=times(accepted, self._counts.T),
            second=times(ends, spread.T).reshape(*ends.shape[:-2], -1, len(labels)),
        )

    def from_blocks(self, accepted: jax.Array, rejected: jax.Array) -> jax.Array:
        """The coefficients C, from the accepted block of T and its row of rejections."""
        factors = self._factors(accepted, rejected, jnp, matmul)
        second = matmul(factors.second, factors.between)
        both = jnp.concatenate([factors.first.reshape(3, -1), second.reshape(3, -1)])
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

    def _by_faults(self) -> np.ndarray:
        """Entry [j, detector flips, label change]: the sum over all ways for j locations to fail.

        Each location shares a weight of 1 among its cases.
        """
        effects_index = np.arange(1 << (self.n + self.check.table.detectors))
        joint = (effects_index == 0).astype(float)[:, None]  # [effect, j]
        for effects in self._failing:
            failed = sum(joint.take(effects_index ^ effect, 0) for effect in effects) / len(effects)
            joint = np.pad(joint, ((0, 0), (0, 1)))
            joint[:, 1:] += failed
        return joint.T.reshape(joint.shape[1], -1, 1 << self.n)

    @cached_property
    def _table(self) -> np.ndarray:
        """Entry j is the part of C that goes with (2 eps)^j (1 - eps)^(2L - j), for L locations.

        The factor 2 keeps the entries within the range of float32.
        """
        by_faults = self._by_faults()
        size, outcomes, _ = by_faults.shape
        labels = np.arange(1 << self.n)
        # T's blocks for each count of faults. Label q passes on the detector flips `needed[q]`.
        needed = gf2.span_table(self.check.label_readouts)
        rejected = by_faults.sum(2) @ (np.arange(outcomes)[:, None] != needed)
        accepted = by_faults[:, needed, labels[:, None] ^ labels]
        factors = self._factors(accepted, rejected, np, np.matmul)

        # Both are indexed [faults in the second check, faults in the first, ...].
        # The first cycle's tallies hold whatever faults the second check has.
        any_faults = np.array([math.comb(size - 1, j) for j in range(size)], float)
        first = np.multiply.outer(any_faults, factors.first)
        second = factors.second[:, None] @ factors.between
        both = np.concatenate([part.reshape(size * size, 3, -1) for part in (first, second)], 1)
        halved = _by_total(size) / 2.0 ** np.arange(2 * size - 1)
        return np.tensordot(halved, both @ _by_total(self.qubits + 1), (0, 0))

    def from_table(self, eps: jax.Array) -> jax.Array:
        """The coefficients C, for a noise that `has_table`."""
        faults = np.arange(len(self._table), dtype=float)
        chances = nan_unless(
            (eps >= 0) & (eps <= 1), power(2 * eps, faults) * power(1 - eps, faults[::-1])
        )
        return matmul(chances, self._table.reshape(len(faults), -1)).reshape(6, -1)

    def tallies(self, coefficients: jax.Array, eta: jax.Array, m: jax.Array) -> tuple[Tally, Tally]:
        """The tallies of the first cycle and of the second, neither of them normalised."""
        x = -repeat(-4 / 3 * eta, m) / 4
        top = 2 * self.qubits
        monomials = [x**w * (1 - 3 * x) ** (top - w) for w in range(top + 1)]
        # Written out, the sums fuse into the rates; a matrix product would pass through memory.
        values = jnp.unstack(sum(map(jnp.multiply, coefficients.T, monomials)))
        return Tally(*values[:3]), Tally(*values[3:])
