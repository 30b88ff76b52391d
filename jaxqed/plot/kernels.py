"""Pictures of kernels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.patches import FancyArrowPatch
from matplotlib.ticker import MaxNLocator

from jaxqed import limits
from jaxqed.analysis.kernels import as_chain
from jaxqed.errors import JaxqedError
from jaxqed.plot import canvas

_MOST_NODES = 40  # about as many as fit around the circle


def kernel(matrix: Any, ax: Axes | None = None) -> Axes:
    """A heat map of a kernel on a logarithmic scale. Impossible transitions are blank.

    Args:
        matrix: The kernel, by [after, before].
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = kernel([[0.9, 0], [0.1, 1]])  # doctest: +SKIP
    """
    values = np.asarray(as_chain(matrix))
    ax = canvas.axes(ax)
    least = min(values[values > 0].min(), 0.1)
    image = ax.imshow(
        np.ma.masked_less_equal(values, 0), norm=LogNorm(least, 1), interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label="probability")
    ax.set(xlabel="state before", ylabel="state after")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    return ax


def chain(
    matrix: Any, names: Sequence[str] | None = None, ax: Axes | None = None, *, least: float = 1e-4
) -> Axes:
    """A small chain as a diagram, without its self-loops.

    Args:
        matrix: The kernel, by [after, before].
        names: One for each state.
        ax: The axes to draw on; by default, those of a new figure.
        least: Rarer transitions are left out.

    Returns:
        The axes.

    Example:
        >>> ax = chain([[0.9, 0], [0.1, 1]], ["target", "rejected"])  # doctest: +SKIP
    """
    values = np.asarray(as_chain(matrix))
    count = len(values)
    limits.require_at_most(
        count, _MOST_NODES, "states for a diagram", "Lump it, or use plot.kernel."
    )
    if (names is not None and len(names) != count) or not 0 < least < 1:
        raise JaxqedError(f"Give {count} names, one for each state, and `least` between 0 and 1.")
    ax = canvas.axes(ax)
    angles = np.pi / 2 - 2 * np.pi * np.arange(count) / count
    places = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    colours = ["tab:green"] + ["tab:blue"] * (count - 2) + ["tab:red"]
    ax.scatter(places[:, 0], places[:, 1], s=420, c=colours, zorder=3)
    for i, (x, y) in enumerate(places.tolist()):
        ax.text(x, y, str(i), ha="center", va="center", color="white", zorder=4)
        if names is not None:
            side = "center" if abs(x) < 0.2 else "left" if x > 0 else "right"
            name = canvas.literal(names[i]).replace(" like ", "\nlike ")
            ax.text(1.16 * x, 1.2 * y, name, ha=side, va="center", fontsize="small")
    shades = ax.scatter([], [], c=[], norm=LogNorm(least, 1), cmap="viridis_r")
    for after, before in sorted(np.argwhere(values >= least).tolist(), key=lambda at: values[*at]):
        if after != before:
            p = values[after, before]
            arrow = FancyArrowPatch(
                places[before],
                places[after],
                arrowstyle="-|>",
                connectionstyle="arc3,rad=0.12",
                mutation_scale=12,
                shrinkA=11,
                shrinkB=11,
                linewidth=2.5 - 2 * np.log(p) / np.log(least),
                color=shades.get_cmap()(shades.norm(p)),
            )
            ax.add_patch(arrow)
    ax.figure.colorbar(shades, ax=ax, label="probability in one cycle", shrink=0.7)
    ax.set(xlim=(-1.9, 1.9), ylim=(-1.45, 1.4), aspect="equal")
    ax.set_axis_off()
    return ax
