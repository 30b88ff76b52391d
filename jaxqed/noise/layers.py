"""Many layers of Pauli noise at the cost of one.

A channel whose case c has probability p(c) has an eigenvalue for each Walsh character w:

    1 - 2 * (the sum of p(c) over the cases with an odd overlap c & w).

Layers commute, so their eigenvalues multiply, and a Walsh transform gives probabilities again.
An eigenvalue is carried as its *excess* over 1, which keeps the digits of weak noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import limits
from jaxqed.engine.convolution import matmul, non_negative, walsh
from jaxqed.engine.problem import Channel
from jaxqed.faults.table import FaultTable

# Repeats of a chain reach every XOR of its cases, and a step of 2^10 cases is the most that is
# worth compiling: the engine applies them one by one.
_LONGEST_CHAIN = 10


class _Alike(NamedTuple):
    """Channels with the same cases, which are transformed together."""

    place: slice  # of their eigenvalues, one channel after another
    source: np.ndarray  # [channel, case]: where its probability is among the table's cases
    signs: np.ndarray  # [case, character]: -2 where they have an odd overlap, and else 0


class LayerSpectrum:
    """A gate layer's channels, each widened to every XOR of its cases, which repeats can reach."""

    def __init__(self, table: FaultTable) -> None:
        by_bits: dict[int, list[Channel]] = {}
        for channel in table.channels:
            # The later cases belong to steps on marks, which do not commute.
            if channel.first < len(table.written):
                by_bits.setdefault(len(channel.basis), []).append(channel)
        limits.require_at_most(
            max(by_bits, default=0),
            _LONGEST_CHAIN,
            "cases in one ELSE chain of the gate layer",
            "Write it as Pauli channels.",
        )
        self.channels: list[Channel] = []
        self._groups: list[_Alike] = []
        self.size = 0
        for bits, channels in by_bits.items():
            # Channels with equally many basis faults may still differ in their cases.
            for cases in dict.fromkeys(channel.cases for channel in channels):
                self._add([channel for channel in channels if channel.cases == cases], 1 << bits)

    def _add(self, alike: list[Channel], width: int) -> None:
        start = self.size
        for channel in alike:
            self.channels.append(Channel(channel.basis, tuple(range(width)), self.size))
            self.size += width
        cases = alike[0].cases
        source = np.add.outer([channel.first for channel in alike], np.arange(len(cases)))
        odd = np.bitwise_count(np.bitwise_and.outer(cases, np.arange(width))) & 1
        self._groups.append(_Alike(slice(start, self.size), source, -2.0 * odd))

    def excess(self, cases: jax.Array) -> jax.Array:
        """Each eigenvalue of one layer, less 1."""
        parts = [matmul(cases[group.source], group.signs).ravel() for group in self._groups]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def cases(self, excess: jax.Array) -> jax.Array:
        """The probabilities of the cases of `channels` that have these eigenvalues.

        That of case 0, no fault, comes out less 1 and so as 0. The engine never reads it.
        """
        parts = [jnp.zeros(0)]
        for group in self._groups:
            width = group.signs.shape[1]
            parts.append(walsh(excess[group.place].reshape(-1, width)).ravel() / width)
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
