"""Plots of a cycle: against time, against its interval, and against the noise."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxqed.arguments import Noise
from jaxqed.errors import checks_classes, unknown
from jaxqed.models.cycle.model import CycleModel
from jaxqed.models.results import Trajectory
from jaxqed.models.validity import PEC_THRESHOLD
from jaxqed.plot import canvas


def field_of(result: Any, field: str) -> np.ndarray:
    if field not in vars(result):
        raise unknown("field", field, vars(result))
    return np.asarray(getattr(result, field))


@checks_classes
def trajectory(
    result: Trajectory, field: str = "acceptance", ax: Axes | None = None, **style: Any
) -> Axes:
    """One field of a trajectory against the cycle.

    Args:
        result: From `CycleModel.trajectory`.
        field: The field to draw.
        ax: The axes to draw on; by default, those of a new figure.
        **style: Passed to Matplotlib's `plot`.

    Returns:
        The axes.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code(["ZZ"]))
        >>> ax = trajectory(model.trajectory({"eps": 0.01}, 1, 10))  # doctest: +SKIP
    """
    values = field_of(result, field)
    ax = canvas.axes(ax)
    ax.plot(values, **{"marker": "." if len(values) <= 50 else None, **style})
    ax.set(xlabel="cycle t", ylabel=canvas.label(field))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


@checks_classes
def intervals(
    model: CycleModel,
    noise: Noise,
    m: Iterable[float],
    field: str = "efficiency",
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """One of the rates against the interval, with a line at 1/4 for the efficiency.

    Args:
        model: The cycle.
        noise: The noise, as for `CycleModel.rates`.
        m: The intervals to draw.
        field: The field of `Rates` to draw.
        ax: The axes to draw on; by default, those of a new figure.
        **style: Passed to Matplotlib's `plot`.

    Returns:
        The axes.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code(["ZZ"]))
        >>> ax = intervals(model, {"eps": 0.01}, [1, 2, 4])  # doctest: +SKIP
    """
    lengths = list(m) if isinstance(m, Iterable) else [m]
    values = [field_of(model.rates(noise, one), field) for one in lengths]
    ax = canvas.axes(ax)
    if field == "efficiency" and not ax.lines:
        ax.axhline(PEC_THRESHOLD, color="grey", linestyle=":", label="SE = 1/4")
    ax.plot(lengths, values, **style)
    ax.set(xlabel=canvas.label("m"), ylabel=canvas.label(field))
    return ax


@checks_classes
def transient(model: CycleModel, strengths: Iterable[float], ax: Axes | None = None) -> Axes:
    """`|h(0) - h(1)|` under check noise, gate noise and both, beside the first-order prediction.

    Args:
        model: The cycle.
        strengths: The values of the noise to draw.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code.named("4,2,2"))
        >>> ax = transient(model, [1e-3, 1e-2])  # doctest: +SKIP
    """
    levels = np.array(list(strengths))
    ax = canvas.axes(ax)
    for name, check, gate, marker in (
        ("check", 1, 0, "o"),
        ("both", 1, 1, "x"),
        ("gates", 0, 1, "s"),
    ):
        drifts = [model.trajectory({"eps": check * p, "eta": gate * p}, 1, 2).drift for p in levels]
        ax.loglog(levels, np.abs(np.diff(np.array(drifts))), marker=marker, label=name)
    ax.loglog(levels, float(model.first_order().leakage) * levels, "k--", label="first order")
    ax.set(xlabel="noise strength", ylabel="|h(0) - h(1)|")
    ax.legend()
    return ax
