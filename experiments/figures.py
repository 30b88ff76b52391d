"""Redraw the paper's three figures, with their data: `python -m experiments.figures`."""

import argparse
import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxqed import Code, CycleModel, analysis, plot

CODES = {"4,2,2": "tab:blue", "5,1,3": "tab:orange"}
CHECK_ONLY = {"eps": 1e-3, "eta": 0.0}
CYCLES = 20

Rows = list[dict[str, Any]]


def sampled(model: CycleModel, cycles: int, shots: int) -> tuple[int, int]:
    """How many of Stim's shots are accepted, and how many of those are correct."""
    sampler = model.to_stim(CHECK_ONLY, 1, cycles).compile_detector_sampler(seed=cycles)
    fired, flipped = sampler.sample(shots, separate_observables=True, bit_packed=True)
    kept = ~fired.any(1)
    return int(kept.sum()), int(np.sum(kept & ~flipped.any(1)))


def exactness(left: Axes, right: Axes, shots: int) -> dict[str, Rows]:
    tables: dict[str, Rows] = {"a": [], "b": []}
    times = np.arange(CYCLES + 1)
    for name, colour in CODES.items():
        model = CycleModel(Code.named(name))
        path = model.trajectory(CHECK_ONLY, 1, CYCLES)
        kept, correct = np.transpose([sampled(model, t, shots) for t in times.tolist()])
        for panel, ax, field, hits, trials in (
            ("a", left, "acceptance", kept, shots),
            ("b", right, "correctness", correct, kept),
        ):
            plot.trajectory(path, field, ax, color=colour, marker=None, label=f"[[{name}]] exact")
            seen, (low, high) = hits / trials, analysis.wilson_interval(hits, trials)
            bars = np.abs([seen - low, high - seen])
            ax.errorbar(times, seen, bars, fmt=".", color=colour, label=f"[[{name}]] Stim")
            ax.legend()
            exact = np.asarray(getattr(path, field))
            tables[panel] += rows(code=name, t=times, exact=exact, stim=seen, low=low, high=high)
            print(f"[[{name}]] {field}: Stim differs by at most {np.abs(seen - exact).max():.1e}")
    return tables


def transient(left: Axes, right: Axes, _: int) -> dict[str, Rows]:
    tables: dict[str, Rows] = {"a": [], "b": []}
    for name, colour in CODES.items():
        path = CycleModel(Code.named(name)).trajectory(CHECK_ONLY, 1, CYCLES)
        plot.trajectory(path, "drift", left, color=colour, label=f"[[{name}]]")
        tables["a"] += rows(code=name, t=np.arange(CYCLES), drift=path.drift)
    left.legend()
    plot.transient(CycleModel(Code.named("4,2,2")), np.geomspace(1e-4, 1e-2, 9), right)
    tables["b"] = drawn(right, "strength", "transient")
    return tables


def efficiency(left: Axes, right: Axes, _: int) -> dict[str, Rows]:
    model, short, long = CycleModel(Code.named("4,2,2")), np.arange(1, 21), np.arange(1, 101)
    first = model.first_order()
    for eps in (5e-4, 7.5e-4, 1e-3):
        noise, name = {"eps": eps, "eta": eps}, f"eps = {eps:g}"
        left.plot(short, model.rates(noise, short).rejection / eps, marker=".", label=name)
        right.plot(long, model.rates(noise, long).efficiency, label=name)
    left.plot(short, first.alpha + first.beta * short, "k--", label="alpha + beta m")
    right.plot(long, analysis.leading_efficiency(model, long), "k--", label="SE_0")
    left.set(xlabel="layers between checks, m", ylabel="rejection / eps", xticks=[1, 5, 10, 15, 20])
    right.set(xlabel="layers between checks, m", ylabel="QED efficiency SE")
    left.legend()
    right.legend()
    return {"a": drawn(left, "m", "rejection_over_eps"), "b": drawn(right, "m", "efficiency")}


def rows(**columns: Any) -> Rows:
    values = (column.tolist() for column in np.broadcast_arrays(*columns.values()))
    return [dict(zip(columns, row, strict=True)) for row in zip(*values, strict=True)]


def drawn(ax: Axes, x: str, y: str) -> Rows:
    """The data of a panel's curves."""
    curves = (
        rows(series=line.get_label(), **dict(zip((x, y), line.get_xydata().T, strict=True)))
        for line in ax.lines
    )
    return [row for curve in curves for row in curve]


FIGURES: list[Callable[[Axes, Axes, int], dict[str, Rows]]] = [exactness, transient, efficiency]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.figures", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/paper"), help="the folder to fill")
    parser.add_argument("--shots", type=int, default=10**6, help="Stim shots for each point")
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    for number, draw in enumerate(FIGURES, 1):
        figure = Figure((10, 3.8), layout="constrained")
        panels = figure.subplots(1, 2)
        for (panel, table), ax in zip(draw(*panels, args.shots).items(), panels, strict=True):
            ax.set_title(f"({panel})", loc="left")
            with open(args.out / f"figure{number}{panel}.csv", "w", newline="") as file:
                writer = csv.DictWriter(file, list(table[0]), lineterminator="\n")
                writer.writeheader()
                writer.writerows(table)
        figure.savefig(args.out / f"figure{number}.png", dpi=100)


if __name__ == "__main__":
    main()
