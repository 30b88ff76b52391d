"""Many gate layers at the cost of one.

Layers commute, so each channel's eigenvalues multiply. They are carried as their excess over 1,
which keeps the digits of weak noise.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import limits
from jaxqed.engine.convolution import matmul, non_negative, walsh
from jaxqed.engine.problem import Channel
from jaxqed.faults.table import FaultTable

_LONGEST_CHAIN = 10


class LayerSpectrum:
    """A gate layer's channels, each widened to every XOR of its cases, which repeats can reach."""

    def __init__(self, table: FaultTable) -> None:
        by_bits: dict[int, list[Channel]] = {}
        for channel in table.channels:
            by_bits.setdefault(len(channel.basis), []).append(channel)
        limits.require_at_most(
            max(by_bits, default=0),
            _LONGEST_CHAIN,
            "cases in one ELSE chain of the gate layer",
            "Write it as Pauli channels.",
        )
        self.channels: list[Channel] = []
        self._groups: list[tuple[slice, np.ndarray, np.ndarray]] = []
        self.size = 0
        for bits, channels in by_bits.items():
            # Channels with equally many basis faults may still differ in their cases.
            for cases in dict.fromkeys(channel.cases for channel in channels):
                alike, start = [c for c in channels if c.cases == cases], self.size
                for channel in alike:
                    self.channels.append(Channel(channel.basis, tuple(range(1 << bits)), self.size))
                    self.size += 1 << bits
                source = np.add.outer([channel.first for channel in alike], np.arange(len(cases)))
                odd = np.bitwise_count(np.bitwise_and.outer(cases, np.arange(1 << bits))) & 1
                self._groups.append((slice(start, self.size), source, -2.0 * odd))

    def excess(self, cases: jax.Array) -> jax.Array:
        """Each eigenvalue of one layer, less 1."""
        parts = [matmul(cases[source], signs).ravel() for _, source, signs in self._groups]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def cases(self, excess: jax.Array) -> jax.Array:
        """The probabilities of the cases of `channels` that have these eigenvalues."""
        parts = [jnp.zeros(0)]
        for place, source, signs in self._groups:
            count, size = len(source), signs.shape[1]
            parts.append(walsh(excess[place].reshape(count, size)).ravel() / size)
        return non_negative(jnp.concatenate(parts))


def compose(first: jax.Array, second: jax.Array) -> jax.Array:
    """The excess of a product of two eigenvalues."""
    return first + second + first * second


def repeat(excess: jax.Array, m: jax.Array) -> jax.Array:
    """(1 + excess)^m - 1, with finite derivatives at eigenvalues of 1, of 0 and below."""
    near_one = excess > -0.5
    small = jnp.expm1(m * jnp.log1p(jnp.where(near_one, excess, 0)))
    return jnp.where(near_one, small, power(jnp.where(near_one, 1, 1 + excess), m) - 1)


@jax.custom_jvp
def power(base: jax.Array, exponent: Any) -> jax.Array:
    return base**exponent


@power.defjvp
def _power_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    base, exponent = primals
    value = power(base, exponent)
    # At a base of 0, JAX's own rule multiplies 0 by infinity in the second derivative.
    by_base = exponent * power(base, jnp.where((exponent == 0) & (base == 0), 0, exponent - 1))
    by_exponent = value * jnp.log(jnp.abs(jnp.where(base == 0, 1, base)))
    return value, by_base * tangents[0] + by_exponent * tangents[1]
