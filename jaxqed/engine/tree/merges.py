"""A tree's merges in JAX.

Each merge divides its operands by their totals, and reports the logarithms of those and of the
share of their product that survives. That share comes from the sum of what does not, which keeps
the digits of a small loss.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxqed.engine.convolution import circulant, sheared
from jaxqed.engine.progress import Listener
from jaxqed.engine.reindex import reindex
from jaxqed.engine.state import State, varying_like
from jaxqed.engine.tree.tables import SharedLoop, Steps, TreePlan, WideMerge

_einsum = partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
_PROGRESS_ELEMENTS = 2**18


class _Totals(NamedTuple):
    scale: jax.Array
    loss: jax.Array


def contract(
    plan: TreePlan, leaves: jax.Array, inputs: jax.Array | None, listener: Listener | None
) -> State:
    """Merge the `leaves`, which are each block's distribution, and the `inputs`."""
    schedule, signed = plan.schedule, plan.schedule.problem.signed
    tables = jnp.where(plan.inside, leaves, 0)
    lost = stop_gradient(jnp.where(plan.inside, 0, leaves).sum(1))
    totals = [_Totals(jnp.ones(1), lost)]
    for loop in plan.loops:
        tables, own = _shared(loop, tables, signed)
        totals.append(own)
    nodes = {} if inputs is None else {len(leaves): inputs}

    def table(node: int) -> jax.Array:
        if node in nodes:
            return nodes.pop(node)
        return tables[plan.rows[node], : 1 << len(schedule.layouts[node])]

    for merge in plan.merges:
        nodes[merge.node], own = _wide(merge, *map(table, merge.operands), signed=signed)
        totals.append(own)
        if listener and nodes[merge.node].size >= _PROGRESS_ELEMENTS:
            listener.tell(nodes[merge.node].size, nodes[merge.node][0])
    register = reindex(table(len(schedule.tree) - 1), *plan.output)
    scales, losses = (jnp.hstack(parts) for parts in zip(*totals, strict=True))
    log_weight = jnp.log(scales).sum()
    lost = -jnp.expm1(jnp.log1p(-jnp.clip(losses, 0, 1)).sum())
    return State(register, jnp.exp(log_weight), log_weight, lost)


def _totals(first: jax.Array, second: jax.Array, signed: bool) -> _Totals:
    """From each operand's sum in every class. A pair survives if its classes are equal."""
    sums = first.sum(), second.sum()
    scale = jnp.where(sums[0] > 0, sums[0], 1) * jnp.where(sums[1] > 0, sums[1], 1)
    if signed:
        return _Totals(scale, 0 * scale)
    # Only one class can hold most of the total, so only its complement needs a sum of its own.
    most = second > 0.6 * sums[1]
    others = jnp.where(most, jnp.where(most, 0, second).sum(), sums[1] - second)
    return _Totals(scale, (first * others).sum() / scale)


def _size(table: jax.Array, signed: bool) -> jax.Array:
    return stop_gradient(abs(table) if signed else table)


def _wide(merge: WideMerge, a: jax.Array, b: jax.Array, signed: bool) -> tuple[jax.Array, _Totals]:
    names = ("dxik", "dyik") if merge.spreads_output else ("dxki", "dkyi")
    a, b = (
        reindex(table, *gather).reshape([merge.shape[axis] for axis in axes])
        for table, gather, axes in zip((a, b), merge.gathers, names, strict=True)
    )
    first, second = (
        _class_sums(_size(t, signed), axes) for t, axes in zip((a, b), names, strict=True)
    )
    totals = _totals(first, second, signed)
    if merge.spreads_output:
        pairs = _einsum("dxjk,dyik->dxyji", a, b)
        return sheared(pairs).sum(-2).ravel() / totals.scale, totals
    d, x, k, i = a.shape
    kernel = circulant(b / totals.scale).swapaxes(2, 3).reshape(d, k * i, -1)
    return _einsum("dxk,dky->dxy", a.reshape(d, x, k * i), kernel).ravel(), totals


def _class_sums(table: jax.Array, axes: str) -> jax.Array:
    """Sum over all but d and k, the outer axis first, which runs along memory."""
    outer = 1 if axes[1] != "k" else 2
    return table.sum(outer).sum(axes.replace(axes[outer], "").index("i")).ravel()


def _shared(loop: SharedLoop, tables: jax.Array, signed: bool) -> tuple[jax.Array, _Totals]:
    size = 1 << loop.width
    tables = jnp.pad(tables, ((0, 0), (0, max(size - tables.shape[1], 0))))
    index = np.arange(size, dtype=np.int32)

    def joined(halves: tuple[jax.Array, jax.Array], side: int) -> jax.Array:
        return (halves[0][side][:, None] ^ halves[1][side][None]).ravel()

    def step(stack: jax.Array, entry: tuple[Steps, jax.Array]) -> tuple[jax.Array, Any]:
        (slots, rows, columns, classes, sizes), given = entry
        terms = (np.arange(columns.shape[1]) < sizes[1])[None]
        sums = []
        for side in (0, 1):
            operand = jnp.where(slots[side] < 0, given[side], stack[jnp.maximum(slots[side], 0)])
            places = joined(rows, side)[:, None] ^ columns[side][None]
            terms = terms * operand.at[places].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
            sums.append(jax.ops.segment_sum(_size(operand, signed), joined(classes, side), size))
        totals = _totals(sums[0], sums[1], signed)
        targets = jnp.where(index < sizes[0], index & sizes[2] - 1, size)
        result = jax.ops.segment_sum(terms.sum(1) / totals.scale, targets, size)
        return stack.at[slots[2]].set(result), (result, totals)

    stack = varying_like(jnp.zeros((loop.depth, size), tables.dtype), tables)
    _, (results, totals) = jax.lax.scan(step, stack, (loop.steps, tables[loop.given, :size]))
    results = jnp.pad(results, ((0, 0), (0, tables.shape[1] - size)))
    return jnp.concatenate([tables, results])[loop.kept], totals
