"""Leaky circuits, beside the time that deltakit-stim needs for 100 errors, and leaky cycles."""

import importlib.util
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jaxqed
from experiments.benchmark import peers
from experiments.benchmark.clock import Row, check, measure
from tests.models.cycle import leaky

_ERRORS = 100
_CYCLES = 1000
_LAYERS = 10


def row(name: str, wanted: tuple[float, float], folder: Path) -> Iterator[Row]:
    path = folder / f"leaky_{name}_d3.stim"
    timing, model, rates = measure(
        lambda: jaxqed.CircuitModel(jaxqed.read_circuit(path)), jaxqed.CircuitModel.rates
    )
    check([rates.acceptance, rates.logical_error], wanted)
    work, remark = f"leaky {name} d=3", f"{model.cost().width} bits"
    if importlib.util.find_spec("deltakit_stim") is None:
        yield Row(work, timing, timing.warm, remark=f"{remark}; deltakit-stim is not installed")
        return
    import deltakit_stim

    acceptance, error = wanted
    rate = peers.shot_rate(deltakit_stim.Circuit(path.read_text(encoding="utf-8")), acceptance)
    seconds = _ERRORS / (acceptance * error) / rate / (os.cpu_count() or 1)
    peer = f"deltakit-stim on all cores, {_ERRORS} errors"
    yield Row(f"{work}, warm", timing, timing.warm, peer, seconds, True, remark)


def cycle_row(name: str, _: Path) -> Iterator[Row]:
    """Every gate of the check may leak, and so may every data qubit in every layer."""
    code = jaxqed.Code.named(name)
    checking, layer = leaky.usual_check(code), leaky.usual_layer(code)
    timing, model, path = measure(
        lambda: leaky.model_of(code, checking, layer),
        lambda model: model.trajectory({}, _LAYERS, _CYCLES),
    )
    first = leaky.circuit_rates(leaky.unrolled(code, checking, [[layer] * _LAYERS]))
    check([path.acceptance[1], path.infidelity[1]], first)
    work = f"leaky {name}, {_CYCLES:,} cycles, cold"
    yield Row(work, timing, timing.cold, remark=f"{model.cost().width} bits")


CASES: dict[str, Callable[[Path], Iterator[Row]]] = {
    "leaky-surface": partial(row, "surface", (0.767837665969, 1.98097708457e-06)),
    "leaky-cultivation": partial(row, "cultivation", (0.593545590388, 2.78260233992e-06)),
    "leaky-422": partial(cycle_row, "4,2,2"),
    "leaky-steane": partial(cycle_row, "steane"),
}
NEEDS_CIRCUITS = ("leaky-surface", "leaky-cultivation")
