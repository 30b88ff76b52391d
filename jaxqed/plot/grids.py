"""Plots of sweeps."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from jaxqed.errors import JaxqedError, unknown
from jaxqed.models.validity import PEC_THRESHOLD
from jaxqed.plot import canvas

if TYPE_CHECKING:
    import xarray as xr

_MOST_CURVES = 8


def _spans_decades(values: np.ndarray) -> bool:
    finite = values[np.isfinite(values)]
    return bool(finite.size and finite.min() > 0 and finite.max() > 20 * finite.min())


def _scale(values: np.ndarray) -> str:
    """Logarithmic for an axis whose steps grow."""
    steps = np.diff(values)
    return "log" if len(values) > 2 and values[0] > 0 and steps[-1] > 2 * steps[0] else "linear"


def sweep(grid: "xr.Dataset", field: str | None = None, ax: Axes | None = None) -> Axes:
    """Curves or, if two axes are long, a heat map. The efficiency gets its SE = 1/4 line.

    `field` defaults to the efficiency, or for a circuit the logical error.
    """
    field = field or ("efficiency" if "efficiency" in grid else "logical_error")
    if field not in grid:
        raise unknown("field", field, map(str, grid))
    data = grid[field].squeeze()
    if not 1 <= data.ndim <= 2:
        raise JaxqedError(
            f"The grid varies along {data.ndim} axes. Select one or two, with grid.sel."
        )
    names = sorted(map(str, data.dims), key=lambda name: (data.sizes[name], name == "m"))
    data, ax = data.sortby(names).transpose(*names), canvas.axes(ax)
    title = canvas.label(field) + canvas.remark(grid.attrs.get("method"))
    x, values = data[names[-1]].values, data.values
    ax.set(xlabel=canvas.label(names[-1]), xscale=_scale(x))
    if data.ndim == 2 and len(values) > _MOST_CURVES:
        y, logarithmic = data[names[0]].values, field != "efficiency" and _spans_decades(values)
        mesh = ax.pcolormesh(
            x, y, values, norm=LogNorm() if logarithmic else None, shading="gouraud"
        )
        ax.figure.colorbar(mesh, ax=ax, label=title)
        ax.set(ylabel=canvas.label(names[0]), yscale=_scale(y))
        if (
            field == "efficiency"
            and (values > PEC_THRESHOLD).any()
            and (values < PEC_THRESHOLD).any()
        ):
            ax.contour(x, y, values, [PEC_THRESHOLD], colors="red")
            ax.plot([], [], color="red", label="SE = 1/4")
    else:
        for row in data if data.ndim == 2 else [data]:
            name = (
                canvas.literal(f"{names[0]} = {float(row[names[0]]):g}") if data.ndim == 2 else None
            )
            ax.plot(x, row.values, marker="." if len(x) <= 30 else None, label=name)
        logarithmic = field != "efficiency" and _spans_decades(values)
        ax.set(ylabel=title, yscale="log" if logarithmic else "linear")
        if field == "efficiency":
            ax.axhline(PEC_THRESHOLD, color="grey", linestyle=":", label="SE = 1/4")
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax
