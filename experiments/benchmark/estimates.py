"""Estimates of wide circuits, beside Stim's time for the same error bar."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jaxqed
from experiments.benchmark import peers
from experiments.benchmark.clock import Row, Timing, check, once, warm
from experiments.calibration import memory

Build = Callable[[Path], jaxqed.CircuitModel]


def published(name: str) -> Build:
    return lambda folder: jaxqed.CircuitModel(jaxqed.read_circuit(folder / name))


def surface(distance: int) -> Build:
    task = "surface_code:rotated_memory_z"
    return lambda _: jaxqed.CircuitModel(memory(task, distance, distance, 1e-3))


def colour(folder: Path) -> jaxqed.CircuitModel:
    circuit = jaxqed.read_circuit(folder / "color_d7_zero_verified.stim")
    return jaxqed.CircuitModel.preparation(circuit, jaxqed.Code.from_file(folder / "color_d7.txt"))


def row(
    name: str, build: Build, precision: float, exact: float | None, folder: Path
) -> Iterator[Row]:
    """The plan's time includes reading the circuit and the whole search."""
    reading, model = once(lambda: build(folder))
    searching, wide = once(lambda: model.estimated(precision=precision))
    first, rates = once(wide.rates)
    timing = Timing(reading + searching, first, warm(wide.rates, 0.2))
    error, acceptance = float(rates.logical_error), float(rates.acceptance)
    spread = float(rates.standard_error) / error
    remark = f"{error:.4g} ± {100 * spread:.2g}%, distance {wide.fault_distance}"
    remark += "" if rates.reliable else ", unreliable"
    if exact:
        check(error, exact, 3 * spread)
        remark += f"; exact {exact:.4g}"
    shots = 1 / (spread**2 * error * acceptance)
    seconds = shots / peers.shot_rate(model.circuit, acceptance) / (os.cpu_count() or 1)
    peer = "Stim on all cores, same error bar"
    yield Row(f"{name}, estimate", timing, timing.cold, peer, seconds, True, remark)


CASES: dict[str, Callable[[Path], Iterator[Row]]] = {
    "estimate-cultivation": partial(
        row, "cultivation d=5", published("cultivation_d5.stim"), 0.01, 3.080439542e-10
    ),
    "estimate-surface": partial(
        row, "surface d=5", published("surface_d5.stim"), 0.01, 3.148262501e-10
    ),
    "estimate-bicycle": partial(
        row, "[[72,12,6]] memory", published("bivariate_bicycle_72.stim"), 0.03, None
    ),
    "estimate-colour": partial(row, "colour d=7 preparation", colour, 0.05, None),
    **{
        f"estimate-memory-{d}": partial(row, f"rotated memory d={d}", surface(d), 0.01, None)
        for d in (7, 11, 15)
    },
}
NEEDS_CIRCUITS = tuple(name for name in CASES if "memory" not in name)
