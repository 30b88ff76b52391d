"""A gather whose transpose is another gather.

JAX transposes a gather to a scatter, which costs ten times more. Here the index map is one-to-one,
so its inverse serves instead. A primitive, unlike `custom_vjp`, keeps forward mode and Hessians.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqed import gf2

_LARGE = 2**17


class IndexMap(NamedTuple):
    """A partial linear map of indices, tabulated for their high and low bits.

    Index (h, l) reads `high[0, h] ^ low[0, l]`, if `high[1, h] == low[1, l]`; otherwise it is zero.
    """

    high: Any
    low: Any


def index_map(images: np.ndarray, low_bits: int | None = None) -> IndexMap:
    """Tabulate `images[..., :, bit]`, each bit's source index and its part outside the source."""
    split = (images.shape[-1] + 1) // 2 if low_bits is None else low_bits
    halves = images[..., split:], images[..., :split]
    return IndexMap(*(gf2.span_table(half).astype(np.uint32) for half in halves))


def basis_images(source: list[int], target: list[int], width: int) -> np.ndarray:
    """The `images` that read a register from basis `source` into `target`, padded to `width`."""
    span, images, outside = gf2.Span.tagged(source), [], 1 << 32
    for vector in target + [0] * (width - len(target)):
        rest, image = span.reduce(vector)
        if rest or not vector:
            span.add(vector, outside)
            image, outside = outside, outside << 1
        images.append(image)
    packed = np.array(images, np.int64)
    return np.stack([packed & 0xFFFFFFFF, packed >> 32])


def reindex(values: jax.Array, forward: IndexMap, backward: IndexMap) -> jax.Array:
    """Read the last axis of `values` through `forward`, whose inverse is `backward`."""
    return _reindex.bind(values, *map(jnp.asarray, (*forward, *backward)))


def _gather(values: jax.Array, high: jax.Array, low: jax.Array, *_: jax.Array) -> jax.Array:
    # Written in `lax`, which traces several times faster than indexing does.
    batch, shape = values.shape[:-1], (2, high.shape[1], low.shape[1])
    if shape[1] * shape[2] >= _LARGE:
        # In a loop, XLA would hoist the whole index of every gather, and keep them all in memory.
        values, high, low = jax.lax.optimization_barrier((values, high, low))
    both = jax.lax.broadcast_in_dim(high, shape, (0, 1)) ^ jax.lax.broadcast_in_dim(
        low, shape, (0, 2)
    )
    index, outside = (jax.lax.index_in_dim(both, i, keepdims=False) for i in (0, 1))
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
    return [_reindex.bind(cotangent, *tables[2:], *tables[:2]), None, None, None, None]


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
