"""Evaluating a grid block by block, one block on each device."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxqed.arguments import Noise
from jaxqed.models.compilation import compiled_with_static
from jaxqed.models.interface import Evaluator
from jaxqed.studies.grid import Grid

Block = tuple[tuple[slice, ...], dict[str, np.ndarray]]

_SPLIT = PartitionSpec("blocks")


@compiled_with_static(3, 4, 5, 6)
def _evaluate(
    evaluator: Evaluator,
    fixed: Noise,
    axes: list[jax.Array],
    names: tuple[str, ...],
    gradients: tuple[str, ...],
    doubts: tuple[str, ...],
    mesh: Mesh | None,
) -> dict[str, jax.Array]:
    """The results of one block on each device. Each of `axes` has a row for each device.

    `doubts` names the evaluator's further results, from which it decides whether to warn.
    """

    def point(fixed: Noise, values: list[jax.Array]) -> dict[str, jax.Array]:
        settings = {**fixed, **dict(zip(names, values, strict=True))}

        def rates(varied: Noise) -> tuple[Any, Any]:
            found = evaluator.rates({**settings, **varied})
            named = {name: found[name] for name in evaluator.rate_names}
            return named, named | {name: found[name] for name in doubts}

        if not gradients:
            return rates({})[1]
        slopes, found = jax.jacfwd(rates, has_aux=True)({key: settings[key] for key in gradients})
        return found | {
            f"d_{rate}_d_{key}": slopes[rate][key] for rate in slopes for key in gradients
        }

    # Nested maps batch each value only over the axes that it depends on, which shares the work.
    nested: Any = point
    for i in reversed(range(len(names))):
        nested = jax.vmap(nested, (None, [0 if j == i else None for j in range(len(names))]))

    def block(fixed: Noise, axes: list[jax.Array]) -> dict[str, jax.Array]:
        found = nested(fixed, [axis[0] for axis in axes])
        # Little has to leave the device: one copy of what is constant, and the worst doubts.
        for rate, keys in evaluator.constant_along((*names, *fixed)).items():
            found[rate] = found[rate][tuple(slice(1 if name in keys else None) for name in names)]
        for name in doubts:
            found[name] = jax.numpy.nanmax(found[name], keepdims=True)
        return jax.tree.map(lambda x: x[None], found)

    if mesh is None:
        return block(fixed, axes)
    specs = (PartitionSpec(), _SPLIT)
    spread = jax.shard_map(block, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False)
    return spread(fixed, axes)


def _least(values: jax.Array) -> float:
    if jax.process_count() > 1:
        return 0.0  # the processes could not agree on it without waiting for each other
    return float(np.fmin.reduce(np.asarray(values), None))


def run_blocks(grid: Grid, block: Sequence[int], start: int = 0) -> Iterator[Block]:
    """The blocks from number `start`, in row order. Every process receives all of them."""
    devices = jax.devices()
    mesh = Mesh(np.array(devices), ("blocks",)) if len(devices) > 1 else None
    count = math.prod(grid.blocks(block))

    # Doubts can cost as much as a small code's rates, so they wait until a result is small.
    every = grid.evaluator.doubt_names
    safe = grid.evaluator.safe_error
    doubts = every if safe == math.inf else ()

    def launch(first: int) -> tuple[list[tuple[slice, ...]], dict[str, jax.Array]]:
        places = [grid.slices(block, n) for n in range(first, min(first + len(devices), count))]
        # Short blocks and spare devices repeat a value, so that one shape is compiled.
        padded = places + places[-1:] * (len(devices) - len(places))
        axes: list[Any] = []
        for i, values in enumerate(grid.axes.values()):
            indices = [place[i].start + np.arange(block[i]) for place in padded]
            axes.append(values.take(indices, mode="clip").astype(float))
        if mesh is not None:
            sharding = NamedSharding(mesh, _SPLIT)
            axes = [jax.make_array_from_callback(a.shape, sharding, a.__getitem__) for a in axes]
        with contextlib.nullcontext() if mesh is None else jax.set_mesh(mesh):
            return places, _evaluate(
                grid.evaluator, grid.fixed, axes, tuple(grid.axes), grid.gradients, doubts, mesh
            )

    pending = launch(start) if start < count else None
    for following in range(start + len(devices), count + len(devices), len(devices)):
        assert pending is not None
        places, results = pending
        if doubts != every and _least(results["logical_error"]) < safe:
            doubts = every
            places, results = launch(following - len(devices))
        if jax.process_count() > 1:
            results = multihost_utils.process_allgather(results, tiled=True)
        # The devices work on the next blocks while the host stores these.
        pending = launch(following) if following < count else None
        shape = results["logical_error"].shape
        arrays = {name: np.broadcast_to(np.asarray(x), shape) for name, x in results.items()}
        grid.evaluator.review({name: results[name] for name in doubts})
        for i, place in enumerate(places):
            inside: Any = (i, *(slice(at.stop - at.start) for at in place))
            yield place, {name: arrays[name][inside] for name in grid.columns}
