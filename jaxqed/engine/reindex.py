"""A gather whose transpose is another gather.

JAX transposes a gather to a scatter, which costs ten times more. Here the index map is one-to-one,
so its inverse serves instead. A primitive, unlike `custom_vjp`, keeps forward mode and Hessians.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqed import gf2

_LARGE = 2**17  # entries; the index of a larger gather takes over 1 MiB
_INDEX_BITS = 32  # while an image is one integer, its part outside the source lies above these


class IndexMap(NamedTuple):
    """A partial linear map of indices, tabulated for their high and low bits.

    Index (h, l) reads `high[0, h] ^ low[0, l]`, if `high[1, h] == low[1, l]`; otherwise it is zero.
    """

    high: Any
    low: Any

    @property
    def size(self) -> int:
        """The number of entries that it gives."""
        return self.high.shape[-1] * self.low.shape[-1]


class Gather(NamedTuple):
    """A change of basis, and its inverse for reverse mode."""

    forward: IndexMap
    backward: IndexMap


def index_map(images: np.ndarray, low_bits: int | None = None) -> IndexMap:
    """Tabulate `images[..., :, bit]`, each bit's source index and its part outside the source."""
    split = (images.shape[-1] + 1) // 2 if low_bits is None else low_bits
    high = gf2.span_table(images[..., split:])
    low = gf2.span_table(images[..., :split])
    return IndexMap(high.astype(np.uint32), low.astype(np.uint32))


def basis_change(source: list[int], target: list[int], source_width: int | None = None) -> Gather:
    """Read a register from basis `source` into `target`. It may be padded to `source_width`."""
    forward = _images(source, target, len(target))
    backward = _images(target, source, len(source) if source_width is None else source_width)
    return Gather(_tabulated(forward), _tabulated(backward))


def basis_changes(bases: list[list[int]], width: int) -> Gather:
    """The changes from each basis to the next, stacked, for registers padded to `width`."""
    # Long circuits repeat a few changes many times.
    numbers: dict[tuple[tuple[int, ...], tuple[int, ...]], int] = {}
    pairs = itertools.pairwise(map(tuple, bases))
    which = np.array([numbers.setdefault(pair, len(numbers)) for pair in pairs])
    forward = _tabulated([_images(source, target, width) for source, target in numbers])
    backward = _tabulated([_images(target, source, width) for source, target in numbers])
    return jax.tree.map(lambda table: table[which], Gather(forward, backward))


def _images(source: Sequence[int], target: Sequence[int], width: int) -> list[int]:
    """For each of `width` bits of `target`, its index in `source` and its part outside.

    Each new direction outside the source gets a bit of its own, and so does each bit of padding.
    """
    span = gf2.Span.tagged(source)
    unused_bit = 1 << _INDEX_BITS
    images = []
    for vector in (*target, *[0] * (width - len(target))):
        rest, image = span.reduce(vector)
        if rest or not vector:
            span.add(vector, unused_bit)
            image = unused_bit
            unused_bit <<= 1
        images.append(image)
    return images


def _tabulated(images: list[int] | list[list[int]]) -> IndexMap:
    outside, index = np.divmod(np.array(images, np.int64), 1 << _INDEX_BITS)
    return index_map(np.stack([index, outside], axis=-2))


def reindex(values: jax.Array, forward: IndexMap, backward: IndexMap) -> jax.Array:
    """Read the last axis of `values` through `forward`, whose inverse is `backward`."""
    return _reindex.bind(values, *map(jnp.asarray, (*forward, *backward)))


def _gather(values: jax.Array, high: jax.Array, low: jax.Array, *_: jax.Array) -> jax.Array:
    # Written in `lax`, which traces several times faster than indexing does.
    batch = values.shape[:-1]
    shape = (2, high.shape[1], low.shape[1])
    if high.shape[1] * low.shape[1] >= _LARGE:
        # In a loop, XLA would hoist the whole index of every gather, and keep them all in memory.
        values, high, low = jax.lax.optimization_barrier((values, high, low))
    high = jax.lax.broadcast_in_dim(high, shape, (0, 1))
    low = jax.lax.broadcast_in_dim(low, shape, (0, 2))
    both = high ^ low
    index = jax.lax.index_in_dim(both, 0, keepdims=False)
    outside = jax.lax.index_in_dim(both, 1, keepdims=False)
    last = len(batch)
    read = jax.lax.gather(
        values,
        jax.lax.reshape(index, (index.size, 1)),
        jax.lax.GatherDimensionNumbers(tuple(range(last)), (last,), (last,)),
        (*batch, 1),
        mode="promise_in_bounds",
    )
    inside = jax.lax.broadcast(jax.lax.reshape(outside == 0, (index.size,)), batch)
    return jax.lax.select(inside, read, jax.lax.full_like(read, 0))


def _shape(values: Any, high: Any, low: Any, *_: Any) -> Any:
    return values.update(shape=(*values.shape[:-1], high.shape[1] * low.shape[1]))


def _transpose(cotangent: Any, _: Any, *tables: jax.Array) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None] * 5
    forward = tables[:2]
    backward = tables[2:]
    return [_reindex.bind(cotangent, *backward, *forward), None, None, None, None]


def _batch(operands: tuple[jax.Array, ...], axes: tuple[int | None, ...]) -> tuple[jax.Array, int]:
    if axes[0] is None or any(axis is not None for axis in axes[1:]):
        return jax.vmap(_gather, axes)(*operands), 0
    return _reindex.bind(jnp.moveaxis(operands[0], axes[0], 0), *operands[1:]), 0


_reindex = Primitive("jaxqed_reindex")
_reindex.def_impl(jax.jit(_gather))
_reindex.def_abstract_eval(_shape)
mlir.register_lowering(_reindex, mlir.lower_fun(_gather, multiple_results=False))
ad.defjvp(_reindex, lambda tangent, _, *tables: _reindex.bind(tangent, *tables), *[None] * 4)
ad.primitive_transposes[_reindex] = _transpose
batching.primitive_batchers[_reindex] = _batch
