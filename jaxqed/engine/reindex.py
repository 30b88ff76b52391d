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
    A map that reads every index has no second row, and is quicker to compile and to run.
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


def permutations(bases: list[list[int]], width: int) -> Gather:
    """The changes from each basis to the next, stacked, for registers padded to `width`.

    Each is a permutation, which is gathered a third sooner than a partial map. It is right only for
    a register that is zero outside what both bases span: those zeros fill the new entries.
    """
    # Long circuits repeat a few changes many times.
    numbers: dict[tuple[tuple[int, ...], tuple[int, ...]], int] = {}
    pairs = itertools.pairwise(map(tuple, bases))
    which = np.array([numbers.setdefault(pair, len(numbers)) for pair in pairs])
    forward = []
    backward = []
    for source, target in numbers:
        in_source, in_target = _common_coordinates(source, target)
        in_source = _completed(in_source, width)
        in_target = _completed(in_target, width)
        forward.append(_linear_map(in_target, in_source))
        backward.append(_linear_map(in_source, in_target))
    distinct = Gather(_tabulated(forward), _tabulated(backward))
    return jax.tree.map(lambda table: table[which], distinct)


def _common_coordinates(
    source: Sequence[int], target: Sequence[int]
) -> tuple[list[int], list[int]]:
    """A basis of what both span, as indices of the source and as indices of the target."""
    span = gf2.Span.tagged(source)
    in_source = []
    in_target = []
    for bit, vector in enumerate(target, len(source)):
        rest, tag = span.reduce(vector, 1 << bit)
        if vector and not span.add(rest, tag):
            in_source.append(tag % (1 << len(source)))
            in_target.append(tag >> len(source))
    return in_source, in_target


def _completed(indices: list[int], width: int) -> list[int]:
    """Independent indices, with single bits added to make a basis of all."""
    leading = gf2.Span(indices).rows
    return indices + [1 << bit for bit in range(width) if bit + 1 not in leading]


def _linear_map(basis: list[int], images: list[int]) -> list[int]:
    """The image of each single bit, from the images of a basis."""
    span = gf2.Span()
    for vector, image in zip(basis, images, strict=True):
        span.add(vector, image)
    return [span.tag_of(1 << bit) for bit in range(len(basis))]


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
    parts = [index, outside] if outside.any() else [index]
    return index_map(np.stack(parts, axis=-2))


def reindex(values: jax.Array, forward: IndexMap, backward: IndexMap) -> jax.Array:
    """Read the last axis of `values` through `forward`, whose inverse is `backward`."""
    return _reindex.bind(values, *map(jnp.asarray, (*forward, *backward)))


def _gather(values: jax.Array, high: jax.Array, low: jax.Array, *_: jax.Array) -> jax.Array:
    # Written in `lax`, which traces several times faster than indexing does.
    batch = values.shape[:-1]
    shape = (high.shape[0], high.shape[1], low.shape[1])
    if high.shape[1] * low.shape[1] >= _LARGE:
        # In a loop, XLA would hoist the whole index of every gather, and keep them all in memory.
        values, high, low = jax.lax.optimization_barrier((values, high, low))
    high = jax.lax.broadcast_in_dim(high, shape, (0, 1))
    low = jax.lax.broadcast_in_dim(low, shape, (0, 2))
    both = high ^ low
    index = jax.lax.index_in_dim(both, 0, keepdims=False)
    last = len(batch)
    read = jax.lax.gather(
        values,
        jax.lax.reshape(index, (index.size, 1)),
        jax.lax.GatherDimensionNumbers(tuple(range(last)), (last,), (last,)),
        (*batch, 1),
        mode="promise_in_bounds",
    )
    if both.shape[0] == 1:
        return read
    outside = jax.lax.index_in_dim(both, 1, keepdims=False)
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
