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

# Matters of taste.
_MOST_CURVES = 8  # more become a heat map
_MOST_MARKERS = 30  # on a curve
_LOGARITHMIC_RATIO = 20  # of the largest value to the smallest


def _spans_decades(values: np.ndarray) -> bool:
    finite = values[np.isfinite(values)]
    return bool(
        finite.size and finite.min() > 0 and finite.max() > _LOGARITHMIC_RATIO * finite.min()
    )


def _scale(values: np.ndarray) -> str:
    """Logarithmic for an axis whose steps grow."""
    steps = np.diff(values)
    return "log" if len(values) > 2 and values[0] > 0 and steps[-1] > 2 * steps[0] else "linear"


def sweep(grid: "xr.Dataset", field: str | None = None, ax: Axes | None = None) -> Axes:
    """Curves or, if two axes are long, a heat map. The efficiency gets its SE = 1/4 line.

    Args:
        grid: From `jaxqed.sweep` or `read_sweep`. It must vary along one or two axes.
        field: The rate to draw; by default the efficiency, or for a circuit the logical error.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxqed, stim
        >>> errors = stim.DetectorErrorModel("error(0.1) D0 L0\\nerror(0.2) D0")
        >>> grid = jaxqed.sweep(jaxqed.CircuitModel(errors), scale=[1, 2])  # doctest: +SKIP
        >>> ax = sweep(grid)  # doctest: +SKIP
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
    data = data.sortby(names).transpose(*names)
    ax = canvas.axes(ax)
    ax.set(xlabel=canvas.label(names[-1]), xscale=_scale(data[names[-1]].values))
    title = canvas.label(field) + canvas.remark(grid.attrs.get("method"))
    draw = _heat_map if data.ndim == 2 and len(data) > _MOST_CURVES else _curves
    draw(ax, data, title, field == "efficiency")
    handles, _ = ax.get_legend_handles_labels()
    if handles:
        ax.legend()
    return ax


def _heat_map(ax: Axes, data: "xr.DataArray", title: str, is_efficiency: bool) -> None:
    y, x = (data[name].values for name in data.dims)
    values = data.values
    norm = LogNorm() if not is_efficiency and _spans_decades(values) else None
    mesh = ax.pcolormesh(x, y, values, norm=norm, shading="gouraud")
    ax.figure.colorbar(mesh, ax=ax, label=title)
    ax.set(ylabel=canvas.label(str(data.dims[0])), yscale=_scale(y))
    if is_efficiency and (values > PEC_THRESHOLD).any() and (values < PEC_THRESHOLD).any():
        ax.contour(x, y, values, [PEC_THRESHOLD], colors="red")
        ax.plot([], [], color="red", label="SE = 1/4")


def _curves(ax: Axes, data: "xr.DataArray", title: str, is_efficiency: bool) -> None:
    x = data[data.dims[-1]].values
    marker = "." if len(x) <= _MOST_MARKERS else None
    if data.ndim == 1:
        ax.plot(x, data.values, marker=marker)
    else:
        key = data.dims[0]
        for row in data:
            label = canvas.literal(f"{key} = {float(row[key]):g}")
            ax.plot(x, row.values, marker=marker, label=label)
    is_logarithmic = not is_efficiency and _spans_decades(data.values)
    ax.set(ylabel=title, yscale="log" if is_logarithmic else "linear")
    if is_efficiency:
        ax.axhline(PEC_THRESHOLD, color="grey", linestyle=":", label="SE = 1/4")
