"""A tree's merges in JAX: out[d, x, y, i] = sum over k, j of a[d, x, k, j] b[d, k, y, i ^ j].

An entry's *class* is its (d, k). A merge loses the pairs of entries whose classes differ, because
no other fault can cancel them. Summing those, rather than subtracting what is left, keeps the
digits of a small loss. Tables are rescaled often enough not to underflow.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxqed.engine.convolution import sheared
from jaxqed.engine.progress import Listener
from jaxqed.engine.reindex import reindex
from jaxqed.engine.state import State, scan
from jaxqed.engine.tree.schedule import TreeSchedule
from jaxqed.engine.tree.small_merges import GIVEN, Halves, Operand, SharedLoop, SmallMerges
from jaxqed.engine.tree.tables import TreeTables, WideMerge

_PROGRESS_ELEMENTS = 2**18  # a smaller merge takes under 1 ms, and is over sooner than a callback
_FEW_CLASSES = 256  # sums by class are padded to this, so that most merges' losses compile as one
_MAJORITY = 0.6  # any share safely over a half


class _ClassSums(NamedTuple):
    """Each operand's sum in every class, up to a factor."""

    a: jax.Array
    b: jax.Array


class _Tally(NamedTuple):
    """For some merges, the factors taken out of their tables, and the shares that they lose."""

    scale: jax.Array
    loss: jax.Array


def contract(
    schedule: TreeSchedule, tables: TreeTables, leaves: jax.Array, listener: Listener | None
) -> State:
    """Merge the `leaves`, which are each block's distribution."""
    signed = schedule.problem.signed
    small = jnp.where(tables.inside, leaves, 0)
    scales = [jnp.ones(1)]
    losses = [stop_gradient(jnp.where(tables.inside, 0, leaves).sum(1))]
    for loop in tables.loops:
        small, tally = _run_loop(loop, small, signed)
        scales.append(tally.scale)
        losses.append(tally.loss)

    nodes = {
        node: small[row, : 1 << len(schedule.layouts[node])] for node, row in tables.rows.items()
    }
    class_sums: list[_ClassSums] = []
    merges = iter(tables.merges)
    for stretch in schedule.stretches:
        run: Callable[..., Any] = partial(
            _run_stretch, [next(merges) for _ in stretch], signed, listener
        )
        if len(schedule.stretches) > 1:
            run = jax.checkpoint(run)
        nodes, own_scales, own_sums = run(nodes)
        scales += own_scales
        class_sums += own_sums
    losses += _losses(class_sums)

    register = reindex(nodes[len(schedule.tree) - 1], *tables.output)
    log_weight = jnp.log(jnp.hstack(scales)).sum()
    # 1 - the product of (1 - loss), with the digits of a small result.
    lost = -jnp.expm1(jnp.log1p(-jnp.clip(jnp.hstack(losses), 0, 1)).sum())
    return State(register, jnp.exp(log_weight), log_weight, lost)


def _run_stretch(
    merges: list[WideMerge], signed: bool, listener: Listener | None, nodes: dict[int, jax.Array]
) -> tuple[dict[int, jax.Array], list[jax.Array], list[_ClassSums]]:
    """The tables left after some merges, their scales, and the sums of those that lose any."""
    nodes = nodes.copy()
    scales = []
    class_sums = []
    for merge in merges:
        a = nodes.pop(merge.a)
        b = nodes.pop(merge.b)
        if merge.rescales:
            scale_a = _positive(_size(a, signed).sum())
            scale_b = _positive(_size(b, signed).sum())
            b = b / (scale_a * scale_b)
            scales += [scale_a, scale_b]
        result, sums = (_spreading_output if merge.spreads_output else _spreading_b)(merge, a, b)
        nodes[merge.node] = result
        if sums.a.size > 1 and not signed:
            class_sums.append(sums)
        if listener and result.size >= _PROGRESS_ELEMENTS:
            listener.tell(result.size, result[0])
    return nodes, scales, class_sums


def _spreading_b(merge: WideMerge, a: jax.Array, b: jax.Array) -> tuple[jax.Array, _ClassSums]:
    """One product of a[x, (k, j)] with the matrix [(k, j), (y, i)] = b[k, y, i ^ j], for each d."""
    d, x, y, k, i = merge.sizes
    a = reindex(a, *merge.gather_a).reshape(d, x, k * i)
    copies = jnp.broadcast_to(b, (i, b.size)).ravel()
    b = reindex(copies, *merge.gather_b).reshape(d, k * i, y * i)
    sums = _ClassSums(
        a=stop_gradient(a).sum(1).reshape(d * k, -1).sum(1),
        b=stop_gradient(b).reshape(d * k, -1).sum(1),
    )
    return _products("xk,ky->xy", a, b).ravel(), sums


def _spreading_output(merge: WideMerge, a: jax.Array, b: jax.Array) -> tuple[jax.Array, _ClassSums]:
    """The sum over k for every pair of j and i ^ j, and then the sum over j."""
    d, x, y, k, i = merge.sizes
    a = reindex(a, *merge.gather_a).reshape(d, x * i, k)
    b = reindex(b, *merge.gather_b).reshape(d, y * i, k)
    pairs = _products("xk,yk->xy", a, b).reshape(d, x, i, y, i).swapaxes(2, 3)
    sums = _ClassSums(stop_gradient(a).sum(1).ravel(), stop_gradient(b).sum(1).ravel())
    return sheared(pairs).sum(-2).ravel(), sums


def _products(axes: str, a: jax.Array, b: jax.Array) -> jax.Array:
    """A batch of matrix products. XLA transposes a single one in place, which gradients need."""
    product = partial(jnp.einsum, axes, precision=jax.lax.Precision.HIGHEST)
    return product(a[0], b[0])[None] if len(a) == 1 else jax.vmap(product)(a, b)


def _positive(total: jax.Array) -> jax.Array:
    return jnp.where(total > 0, total, 1)


def _size(table: jax.Array, signed: bool) -> jax.Array:
    return stop_gradient(abs(table) if signed else table)


def _losses(class_sums: list[_ClassSums]) -> list[jax.Array]:
    """The loss of each merge, in batches of one shape."""
    by_size: dict[int, list[_ClassSums]] = {}
    for sums in class_sums:
        size = max(sums.a.size, _FEW_CLASSES)
        padded = _ClassSums(*(jnp.pad(part, (0, size - part.size)) for part in sums))
        by_size.setdefault(size, []).append(padded)
    stacked = (jax.tree.map(lambda *parts: jnp.stack(parts), *own) for own in by_size.values())
    return list(map(jax.vmap(_loss), stacked))


def _loss(sums: _ClassSums) -> jax.Array:
    """The share of pairs of entries whose classes differ."""
    total = sums.b.sum()
    # Only one class can hold most of the total, so only its complement needs a sum of its own.
    is_most = sums.b > _MAJORITY * total
    others = jnp.where(is_most, jnp.where(is_most, 0, sums.b).sum(), total - sums.b)
    return (sums.a * others).sum() / _positive(sums.a.sum()) / _positive(total)


def _run_loop(loop: SharedLoop, tables: jax.Array, signed: bool) -> tuple[jax.Array, _Tally]:
    """The matrix of tables after a loop of small merges."""
    size = 1 << loop.width
    tables = jnp.pad(tables, ((0, 0), (0, max(size - tables.shape[1], 0))))
    stack = jnp.zeros((loop.depth, size), tables.dtype)
    # Reverse mode then stores the stack for each step, not all of its terms.
    step = jax.checkpoint(partial(_small_merge, signed))
    _, (results, tally) = scan(step, stack, (loop.merges, tables[loop.given, :size]))
    results = jnp.pad(results, ((0, 0), (0, tables.shape[1] - size)))
    return jnp.concatenate([tables, results])[loop.kept], tally


def _small_merge(
    signed: bool, stack: jax.Array, entry: tuple[SmallMerges, jax.Array]
) -> tuple[jax.Array, tuple[jax.Array, _Tally]]:
    merge, (given_a, given_b) = entry
    size = stack.shape[1]
    factors_a, sums_a = _read(merge.a, stack, given_a, signed)
    factors_b, sums_b = _read(merge.b, stack, given_b, signed)
    is_real = np.arange(factors_a.shape[1]) < merge.columns
    by_row = (is_real * factors_a * factors_b).sum(1)
    scale = _positive(sums_a.sum()) * _positive(sums_b.sum())
    # A row's low bits are its output. Rows of padding go past the end, and are dropped.
    row = np.arange(size, dtype=np.int32)
    output = jnp.where(row < merge.rows, row & merge.outputs - 1, size)
    result = jax.ops.segment_sum(by_row / scale, output, size)
    tally = _Tally(scale, _loss(_ClassSums(sums_a, sums_b)))
    return stack.at[merge.result_slot].set(result), (result, tally)


def _read(
    operand: Operand, stack: jax.Array, given: jax.Array, signed: bool
) -> tuple[jax.Array, jax.Array]:
    """An operand's factor in each term, and its sum in each class."""
    table = jnp.where(operand.slot == GIVEN, given, stack[jnp.maximum(operand.slot, 0)])
    places = _whole(operand.by_row)[:, None] ^ operand.by_column[None]
    factors = table.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return factors, jax.ops.segment_sum(_size(table, signed), _whole(operand.classes), len(table))


def _whole(halves: Halves) -> jax.Array:
    return (halves.high[:, None] ^ halves.low[None]).ravel()
