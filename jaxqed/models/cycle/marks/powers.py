"""Many gate layers on a cluster of qubits, by repeated squaring.

Layers with marks do not commute, but two of them make a `Passage` like one:

    kept[c, a, d] = the sum over b and e of later[c, b, e] earlier[b, a, d ^ e].

Every term is non-negative, so small entries keep their digits. For a large cluster this product is
too slow, and a Walsh transform over d turns it into a matrix product for each character. Entries
are then exact only to the last place of the largest chance of a fault.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import nan_unless
from jaxqed.engine.convolution import circulant, matmul, non_negative, walsh
from jaxqed.engine.state import scan

SQUARINGS = 53  # the bits of a float64, past which m cannot be told from m + 1
# A direct product of 2^26 multiplications takes about 10 ms. It covers five qubits with 5 bits.
_DIRECT_BITS = 26


class Passage(NamedTuple):
    """What some layers do. For any marks before them, `kept` and `lost` sum to 1."""

    kept: jax.Array  # [marks after, marks before, change of label]
    lost: jax.Array  # [marks before]: the chance that a herald rejects the shot

    def normalised(self) -> "Passage":
        """Otherwise the rounding of a sum near 1 would double in each squaring."""
        total = self.kept.sum((0, 2)) + self.lost
        return Passage(self.kept / total[None, :, None], self.lost / total)


def _unchanged(shape: tuple[int, ...]) -> jax.Array:
    return jnp.eye(shape[0])[..., None] * np.eye(1, shape[2])[None]


class _Direct:
    """Products of passages as they are."""

    def encode(self, passage: Passage) -> Any:
        return passage

    def decode(self, passage: Any) -> Passage:
        return passage

    def product(self, later: Any, earlier: Any) -> Any:
        size, _, changes = earlier.kept.shape
        shifted = circulant(earlier.kept).swapaxes(1, 2).reshape(size * changes, -1)
        kept = matmul(later.kept.reshape(size, -1), shifted).reshape(earlier.kept.shape)
        return Passage(kept, earlier.lost + matmul(later.lost, earlier.kept.sum(2))).normalised()


class _Spectrum(NamedTuple):
    excess: jax.Array  # [character, marks after, marks before], less the identity
    lost: jax.Array


class _Spectral:
    """Products of Walsh transforms. Leaving out the identity keeps the digits of weak noise."""

    def encode(self, passage: Passage) -> Any:
        same = _unchanged(passage.kept.shape)
        moved = passage.kept * (1 - same)
        excess = moved - same * (moved.sum((0, 2)) + passage.lost)[None, :, None]
        return _Spectrum(walsh(excess).transpose(2, 0, 1), passage.lost)

    def decode(self, spectrum: Any) -> Passage:
        excess = walsh(spectrum.excess.transpose(1, 2, 0)) / len(spectrum.excess)
        return Passage(non_negative(excess + _unchanged(excess.shape)), spectrum.lost).normalised()

    def product(self, later: Any, earlier: Any) -> Any:
        return _Spectrum(
            later.excess + earlier.excess + matmul(later.excess, earlier.excess),
            later.lost + earlier.lost + matmul(later.lost, earlier.excess[0]),
        )


def is_direct(marks: int, change_bits: int) -> bool:
    return 3 * marks + 2 * change_bits <= _DIRECT_BITS


def product_size(marks: int, change_bits: int) -> tuple[int, int]:
    """The multiplications in a product, and the entries of its largest array."""
    shifts = change_bits * (2 if is_direct(marks, change_bits) else 1)
    return 1 << 3 * marks + shifts, 1 << 2 * marks + shifts


def _algebra(shape: tuple[int, ...]) -> tuple[_Direct | _Spectral, Any]:
    """The way to multiply passages of this shape, and its form of no layers at all."""
    marks, _, change_bits = (size.bit_length() - 1 for size in shape)
    algebra = _Direct() if is_direct(marks, change_bits) else _Spectral()
    return algebra, algebra.encode(Passage(_unchanged(shape), jnp.zeros(shape[0])))


def in_turn(layers: Passage) -> Passage:
    """The layers along the first axis, one after another."""
    algebra, nothing = _algebra(layers.kept.shape[1:])

    def step(so_far: Any, layer: Passage) -> tuple[Any, None]:
        return algebra.product(algebra.encode(layer), so_far), None

    return algebra.decode(scan(step, nothing, layers)[0])


def repeated_layer(layer: Passage, m: jax.Array) -> Passage:
    """m equal layers. A Markov matrix may have no root, so a fraction is the chance of one more."""
    algebra, nothing = _algebra(layer.kept.shape)
    once = algebra.encode(layer)

    @jax.checkpoint
    def take_bit(so_far: Any, doubled: Any, rest: jax.Array) -> tuple[Any, Any]:
        longer = algebra.product(doubled, so_far)
        chosen = jax.tree.map(lambda a, b: jnp.where(rest % 2 == 1, a, b), longer, so_far)
        return chosen, algebra.product(doubled, doubled)

    def step(carry: tuple[Any, Any], rest: jax.Array) -> tuple[tuple[Any, Any], None]:
        return jax.lax.cond(_any(rest > 0), take_bit, lambda a, b, _: (a, b), *carry, rest), None

    whole = jnp.floor(jax.lax.stop_gradient(m))
    rests = jnp.floor(whole * 0.5 ** np.arange(SQUARINGS))
    (fewer, _), _ = scan(step, (nothing, once), rests)
    share = nan_unless(m < 2.0**SQUARINGS, m - whole)
    more = algebra.product(once, fewer)
    return algebra.decode(jax.tree.map(lambda a, b: (1 - share) * a + share * b, fewer, more))


@jax.custom_batching.custom_vmap
def _any(flag: jax.Array) -> jax.Array:
    """One answer for a whole batch, which keeps a `cond` from running both of its branches."""
    return flag


@_any.def_vmap
def _any_in_batch(size: int, batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return _any(flags.any()), False
