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
    """The classes of noise, and then the worst locations, as bars.

    Args:
        result: From `jaxqed.error_budget`.
        rate: "logical_error" or "discard".
        ax: The axes to draw on; by default, those of a new figure.
        worst: How many locations to draw.

    Returns:
        The axes.

    Example:
        >>> import jaxqed, stim
        >>> errors = stim.DetectorErrorModel("error(0.1) D0 L0\\nerror(0.2) D0")
        >>> found = jaxqed.error_budget(jaxqed.CircuitModel(errors))  # doctest: +SKIP
        >>> ax = error_budget(found)  # doctest: +SKIP
    """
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
    """What a noise budget spends on each class.

    Args:
        result: From `optimize.budget` or `optimize.loosest`.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> from jaxqed.optimize import Allocation
        >>> spent = Allocation(True, 1, noise={"p2": 1e-4}, spend={"p2": 1.0})
        >>> ax = allocation(spent)  # doctest: +SKIP
    """
    if result.spend is None or result.noise is None:
        raise JaxqedError("The optimiser did not converge, so there is no allocation to draw.")
    ax, names = canvas.axes(ax), [f"{key} = {result.noise[key]:.2g}" for key in result.spend]
    _bars(ax, names, list(result.spend.values()), "tab:blue")
    ax.set(xlabel="spending")
    return ax


@checks_classes
def schedule(result: "BestSchedule", ax: Axes | None = None) -> Axes:
    """The length of each interval along the job, beside the best even spacing.

    Args:
        result: From `optimize.schedule`.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> from jaxqed import Code, CycleModel, optimize
        >>> model = CycleModel(Code.named("4,2,2"))
        >>> ax = schedule(optimize.schedule(model, {"eps": 1e-3}, 4))  # doctest: +SKIP
    """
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
    """The measured acceptance, with 95% intervals, and the fitted one as lines.

    Args:
        result: From `jaxqed.fit`.
        counts: The counts that it was fitted to.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxqed, stim
        >>> errors = stim.DetectorErrorModel("error(0.1) D0 L0\\nerror(0.2) D0")
        >>> counts = jaxqed.Counts(shots=1000, accepted=750)
        >>> found = jaxqed.fit(jaxqed.CircuitModel(errors), counts)  # doctest: +SKIP
        >>> ax = fit(found, counts)  # doctest: +SKIP
    """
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
    """The logical error against the shots kept, as those with a small gap are rejected.

    A sampled curve gets bars for its 95% intervals, and an estimated one for its standard errors.
    Entries that are not `reliable` are crossed. Those with no error are left out, since the axis
    is logarithmic.

    Args:
        result: From the `tradeoff` of a model, of an estimate, or of a sampled result.
        ax: The axes to draw on; new ones by default.
        **style: Goes to Matplotlib's `plot`.

    Returns:
        The axes.

    Example:

    Args:
        result: From the `tradeoff` of a model or of its samples.
        ax: The axes to draw on; by default, those of a new figure.
        **style: Passed to Matplotlib's `plot`.

    Returns:
        The axes.

    Example:
        >>> import jaxqed, stim
        >>> errors = stim.DetectorErrorModel("error(0.1) D0 L0\\nerror(0.2) D0")
        >>> ax = tradeoff(jaxqed.CircuitModel(errors, "none").tradeoff())  # doctest: +SKIP
    """
    ax = canvas.axes(ax)
    kept = np.asarray(result.acceptance)
    errors = np.asarray(result.logical_error)
    # Millions of syndromes move the curve by less than a pixel each.
    shown = _distinct_points(kept, errors, across=2000, in_a_decade=500)
    [line] = ax.plot(kept[shown], errors[shown], **{"marker": ".", "markersize": 4, **style})
    if (lengths := _error_bars(result)) is not None:
        barred = _distinct_points(kept, errors, across=15, in_a_decade=4)
        bars: dict[str, Any] = {"fmt": "none", "color": line.get_color(), "capsize": 2}
        ax.errorbar(kept[barred], errors[barred], lengths[:, barred], **bars)
    reliable = np.broadcast_to(getattr(result, "reliable", True), kept.shape)
    if len(doubtful := shown[~reliable[shown]]):
        ax.plot(kept[doubtful], errors[doubtful], "x", color="grey", label="not reliable")
        ax.legend()
    ax.set(xlabel="acceptance", ylabel=canvas.label("logical_error"))
    ax.set(yscale="log" if len(shown) else "linear")
    return ax


def _distinct_points(
    kept: np.ndarray, errors: np.ndarray, across: int, in_a_decade: int
) -> np.ndarray:
    """The entries with errors that enter a new cell of a grid over the picture."""
    positive = np.flatnonzero(errors > 0)
    if not len(positive):
        return positive
    cells = np.round(
        [across * kept[positive] / kept.max(), in_a_decade * np.log10(errors[positive])]
    )
    return positive[np.append(True, (np.diff(cells) != 0).any(0))]


def _error_bars(curve: Any) -> np.ndarray | None:
    """How far each bar reaches down, and how far up. An exact curve has none."""
    if hasattr(curve, "low"):
        return np.abs([curve.logical_error - curve.low, curve.high - curve.logical_error])
    if hasattr(curve, "standard_error"):
        return np.array([curve.standard_error, curve.standard_error])
    return None
