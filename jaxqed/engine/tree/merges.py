"""A tree's merges in JAX.

A merge loses the pairs that no other fault can cancel. Summing those, rather than subtracting what
is left, keeps the digits of a small loss. Tables are rescaled often enough not to underflow.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxqed.engine.convolution import sheared
from jaxqed.engine.progress import Listener
from jaxqed.engine.reindex import reindex
from jaxqed.engine.state import State, scan
from jaxqed.engine.tree.tables import SharedLoop, Steps, TreePlan, WideMerge

_PROGRESS_ELEMENTS = 2**18
_FEW_CLASSES = 256


def contract(plan: TreePlan, leaves: jax.Array, listener: Listener | None) -> State:
    """Merge the `leaves`, which are each block's distribution."""
    schedule, signed = plan.schedule, plan.schedule.problem.signed
    tables = jnp.where(plan.inside, leaves, 0)
    scales, losses = [jnp.ones(1)], [stop_gradient(jnp.where(plan.inside, 0, leaves).sum(1))]
    for loop in plan.loops:
        tables, (scale, loss) = _shared(loop, tables, signed)
        scales, losses = [*scales, scale], [*losses, loss]
    nodes = {
        node: tables[row, : 1 << len(schedule.layouts[node])] for node, row in plan.rows.items()
    }
    sums: dict[int, list[jax.Array]] = {}
    merges = iter(plan.merges)
    for stretch in schedule.stretches:
        run = partial(_stretch, [next(merges) for _ in stretch], signed, listener)
        nodes, own, classes = (jax.checkpoint(run) if len(schedule.stretches) > 1 else run)(nodes)
        scales += own
        for part in classes:
            size = max(part.size, _FEW_CLASSES)
            sums.setdefault(size, []).append(jnp.pad(part, (0, size - part.size)))
    # Left to the end, the losses of all the merges compile as one.
    for parts in sums.values():
        losses.append(jax.vmap(_loss)(jnp.stack(parts[::2]), jnp.stack(parts[1::2])))
    register = reindex(nodes[len(schedule.tree) - 1], *plan.output)
    log_weight = jnp.log(jnp.hstack(scales)).sum()
    lost = -jnp.expm1(jnp.log1p(-jnp.clip(jnp.hstack(losses), 0, 1)).sum())
    return State(register, jnp.exp(log_weight), log_weight, lost)


def _stretch(
    merges: list[WideMerge], signed: bool, listener: Listener | None, nodes: dict[int, jax.Array]
) -> tuple[dict[int, jax.Array], list[jax.Array], list[jax.Array]]:
    """The tables left after some merges, their scales, and their operands' sums by class."""
    nodes, scales, sums = nodes.copy(), [], []
    for merge in merges:
        a, b = map(nodes.pop, merge.operands)
        if merge.rescales:
            scales += [_positive(_size(operand, signed).sum()) for operand in (a, b)]
            b = b / (scales[-1] * scales[-2])
        nodes[merge.node], classes = _wide(merge, a, b)
        if classes[0].size > 1 and not signed:
            sums += classes
        if listener and nodes[merge.node].size >= _PROGRESS_ELEMENTS:
            listener.tell(nodes[merge.node].size, nodes[merge.node][0])
    return nodes, scales, sums


def _positive(total: jax.Array) -> jax.Array:
    return jnp.where(total > 0, total, 1)


def _size(table: jax.Array, signed: bool) -> jax.Array:
    return stop_gradient(abs(table) if signed else table)


def _loss(first: jax.Array, second: jax.Array) -> jax.Array:
    """From each operand's sum in every class (d, k). A pair survives if its classes are equal."""
    total = second.sum()
    # Only one class can hold most of the total, so only its complement needs a sum of its own.
    most = second > 0.6 * total
    others = jnp.where(most, jnp.where(most, 0, second).sum(), total - second)
    return (first * others).sum() / _positive(first.sum()) / _positive(total)


def _product(axes: str, a: jax.Array, b: jax.Array) -> jax.Array:
    """A batch of matrix products. XLA transposes a single one in place, which gradients need."""
    product = partial(jnp.einsum, axes, precision=jax.lax.Precision.HIGHEST)
    return product(a[0], b[0])[None] if len(a) == 1 else jax.vmap(product)(a, b)


def _wide(merge: WideMerge, a: jax.Array, b: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
    """The merged table, and each operand's sums by class, up to a factor."""
    d, x, y, k, i = merge.shape
    a = reindex(a, *merge.gathers[0])
    if merge.spreads_output:
        a, b = a.reshape(d, x * i, k), reindex(b, *merge.gathers[1]).reshape(d, y * i, k)
        pairs = _product("xk,yk->xy", a, b).reshape(d, x, i, y, i).swapaxes(2, 3)
        return sheared(pairs).sum(-2).ravel(), [stop_gradient(t).sum(1).ravel() for t in (a, b)]
    b = reindex(jnp.broadcast_to(b, (i, b.size)).ravel(), *merge.gathers[1])
    a = a.reshape(d, x, k * i)
    classes = stop_gradient(a).sum(1), stop_gradient(b)
    merged = _product("xk,ky->xy", a, b.reshape(d, k * i, y * i))
    return merged.ravel(), [part.reshape(d * k, -1).sum(1) for part in classes]


def _shared(loop: SharedLoop, tables: jax.Array, signed: bool) -> tuple[jax.Array, Any]:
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
        scale = _positive(sums[0].sum()) * _positive(sums[1].sum())
        targets = jnp.where(index < sizes[0], index & sizes[2] - 1, size)
        result = jax.ops.segment_sum(terms.sum(1) / scale, targets, size)
        return stack.at[slots[2]].set(result), (result, (scale, _loss(*sums)))

    stack = jnp.zeros((loop.depth, size), tables.dtype)
    # Reverse mode then stores the stack for each step, not all of its terms.
    _, (results, totals) = scan(
        jax.checkpoint(step), stack, (loop.steps, tables[loop.given, :size])
    )
    results = jnp.pad(results, ((0, 0), (0, tables.shape[1] - size)))
    return jnp.concatenate([tables, results])[loop.kept], totals
