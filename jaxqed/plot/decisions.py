"""Plots of budgets, schedules, fits and trade-offs."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxqed.analysis.empirical import wilson_interval
from jaxqed.errors import JaxqedError, checks_classes, shorten, unknown
from jaxqed.models.results import Tradeoff
from jaxqed.plot import canvas
from jaxqed.studies.error_budget import ErrorBudget

if TYPE_CHECKING:
    from jaxqed.optimize import Allocation, BestSchedule
    from jaxqed.studies.counts import Counts
    from jaxqed.studies.fit_result import Fit


def _bars(ax: Axes, names: list[str], values: list[float], colours: list[str] | str) -> None:
    ax.barh(range(len(names)), np.nan_to_num(values), color=colours)
    ax.set_yticks(range(len(names)), [canvas.literal(shorten(name, 80)) for name in names])
    ax.set_ylim(len(names) - 0.4, -0.6)


@checks_classes
def error_budget(
    result: ErrorBudget, rate: str = "logical_error", ax: Axes | None = None, *, worst: int = 8
) -> Axes:
    """The classes, then the `worst` locations, of the "logical_error" or the "discard"."""
    if rate not in ("logical_error", "discard"):
        raise unknown("rate", rate, ["logical_error", "discard"])
    part, ax = getattr(result, rate), canvas.axes(ax)
    classes, places = list(part.groups or part.classes)[:12], part.worst(worst)
    _bars(
        ax,
        classes + [str(result.locations[i]) for i in places],
        [(part.groups or part.classes)[name] for name in classes]
        + part.elasticities[places].tolist(),
        ["tab:blue"] * len(classes) + ["tab:orange"] * len(places),
    )
    ax.set(xlabel=f"d log({canvas.label(rate)}) / d log(p){canvas.remark(result.method)}")
    return ax


@checks_classes
def allocation(result: "Allocation", ax: Axes | None = None) -> Axes:
    """What a noise budget spends on each class."""
    if result.spend is None or result.noise is None:
        raise JaxqedError("The optimiser did not converge, so there is no allocation to draw.")
    ax, names = canvas.axes(ax), [f"{key} = {result.noise[key]:.2g}" for key in result.spend]
    _bars(ax, names, list(result.spend.values()), "tab:blue")
    ax.set(xlabel="spending")
    return ax


@checks_classes
def schedule(result: "BestSchedule", ax: Axes | None = None) -> Axes:
    """The length of each interval along the job, beside the best even spacing."""
    ax = canvas.axes(ax)
    for name, checks, style in (("best", result.checks, "-"), ("even", result.even_checks, "--")):
        if checks:
            edges = np.array([0, *checks])
            ax.stairs(
                np.diff(edges), edges, baseline=None, linestyle=style, linewidth=1.5, label=name
            )
    ax.plot(result.checks, result.intervals, "o", color="tab:blue", label="check")
    ax.set(xlabel="layer", ylabel="layers in the interval", ylim=(0, None))
    ax.legend()
    return ax


@checks_classes
def fit(result: "Fit", counts: "Counts", ax: Axes | None = None) -> Axes:
    """The measured acceptance, with 95% intervals, and the fitted one as lines."""
    ax, x = canvas.axes(ax), counts.scale if counts.cycle is None else counts.cycle
    seen, (low, high) = (
        counts.accepted / counts.shots,
        wilson_interval(counts.accepted, counts.shots),
    )
    label, style = "scale" if counts.cycle is None else "cycle t", dict[str, Any]()
    if not np.ptp(x):  # no line can be drawn through one setting
        x, label, style = np.arange(1, len(x) + 1), "row", {"marker": "_", "markersize": 30}
    for m in np.unique(counts.m):
        rows = np.flatnonzero(counts.m == m)[np.argsort(x[counts.m == m], kind="stable")]
        [line] = ax.plot(x[rows], result.acceptance[rows], label=f"m = {m:g}", **style)
        errors = np.abs([seen - low, high - seen])[:, rows]
        ax.errorbar(x[rows], seen[rows], errors, fmt=".", color=line.get_color())
    ax.set(xlabel=label, ylabel="acceptance")
    if counts.cycle is not None or style:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if counts.cycle is not None:
        ax.legend()
    return ax


@checks_classes
def tradeoff(result: Tradeoff, ax: Axes | None = None, **style: Any) -> Axes:
    """The logical error against the shots kept, as doubtful syndromes are rejected."""
    kept, errors, ax = (
        np.asarray(result.acceptance),
        np.asarray(result.logical_error),
        canvas.axes(ax),
    )
    # Millions of syndromes move the curve by less than a pixel each.
    with np.errstate(divide="ignore", invalid="ignore"):
        pixels = np.round(np.stack([2000 * kept, 500 * np.log10(errors)]))
        shown = np.append(True, (np.diff(pixels) != 0).any(0)) & (errors > 0)
    ax.plot(kept[shown], errors[shown], **{"marker": ".", "markersize": 4, **style})
    ax.set(xlabel="acceptance", ylabel=canvas.label("logical_error"))
    ax.set(yscale="log" if shown.any() else "linear")
    return ax
