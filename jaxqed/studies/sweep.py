"""A grid of settings as a labelled dataset."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxqed import limits
from jaxqed.arguments import Noise
from jaxqed.engine.cost import float_bytes
from jaxqed.models.interface import Model
from jaxqed.studies.blocks import run_blocks
from jaxqed.studies.grid import Grid


def sweep(
    model: Model,
    *,
    gradients: bool | Iterable[str] = False,
    fixed: Noise | None = None,
    chunk_bytes: int | None = None,
    progress: Callable[[int], None] | None = None,
    **axes: Any,
) -> xr.Dataset:
    """Compute a model's rates on a grid of settings, spread over all of JAX's devices.

    Args:
        model: The model of a cycle or of a whole circuit, or an estimate.
        gradients: True, or a list of keys, to add variables such as `d_efficiency_d_eps`.
        fixed: Noise that is not swept, such as arrays by qubit or by location.
        chunk_bytes: About how much memory a device uses at a time. By default, 64 MiB on a CPU
            and 1 GiB elsewhere.
        progress: Called with the number of points in each chunk as it is finished.
        **axes: Noise keys and `m`, each with a list of values or with one.

    Returns:
        A dataset with a variable for each rate, and a dimension for each list.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code.named("4,2,2"))
        >>> grid = sweep(model, eps=[1e-4, 1e-3], eta=1e-3, m=range(1, 101))
        >>> print(f"{grid['efficiency'].sel(eps=1e-3, m=100):.4f}")
        0.2472
    """
    grid = Grid(model, axes, fixed, gradients)
    limits.require_memory(
        grid.points * len(grid.columns) * float_bytes(),
        f"A dataset of {grid.points:,} points",
        "Use sweep_to_csv, which streams.",
    )
    whole = np.empty((len(grid.columns), *grid.shape), jnp.result_type(float))
    arrays = {name: whole[i, ...] for i, name in enumerate(grid.columns)}
    # Copying into fresh pages costs as much as a small code's rates, so columns share the cores.
    with ThreadPoolExecutor(min(len(arrays), os.cpu_count() or 1)) as pool:
        for place, results in run_blocks(grid, grid.block_shape(chunk_bytes)):
            where: Any = (*place, ...)
            views = [arrays[name][where] for name in results]
            list(pool.map(np.copyto, views, results.values()))
            if progress:
                progress(results["logical_error"].size)
    dataset = xr.Dataset(
        {name: (tuple(grid.axes), values) for name, values in arrays.items()},
        coords={**grid.axes, **grid.scalars},
        attrs={"method": grid.evaluator.method},
    )
    order = [key for key in grid.given if key in grid.axes]
    return dataset if order == list(grid.axes) else dataset.transpose(*order)
