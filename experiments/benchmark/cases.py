"""The comparisons. Each runs in a process of its own, and checks what it times."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxqed
from experiments.benchmark import peers
from experiments.benchmark.clock import Row, Timing, check, measure, warm
from tests.reference import dense, generate, values
from tests.reference.measure import assert_matches_stim, slope

GRID = {"eps": np.geomspace(1e-4, 1e-2, 100), "eta": np.geomspace(1e-4, 1e-2, 100)}
GRID["m"] = np.arange(1, 101)
CLASSES = {"p1": 1e-4, "p2": 1e-4, "readout": 1e-4, "reset": 1e-4, "eta": 1e-4}
SAMPLED_POINTS = 500


def cycle(name: str) -> Callable[[], jaxqed.CycleModel]:
    return lambda: jaxqed.CycleModel(jaxqed.Code.named(name))


def accuracy(error: float) -> str:
    return f"relative error {error:.0e}"


def grid(name: str, _: Path) -> Iterator[Row]:
    sweep, work = jaxqed.sweep, f"{name}, 10^6 points"
    timing, model, found = measure(cycle(name), lambda model: sweep(model, **GRID))
    reference, (eps, eta, m) = dense.Cycle(model.code), GRID.values()
    checks = {i: reference.check({"eps": eps[i]}) for i in (0, 50, 99)}
    gates, rng = [reference.gate(p) for p in eta], np.random.default_rng(0)
    points = rng.choice(list(checks), SAMPLED_POINTS), *rng.integers(100, size=(2, SAMPLED_POINTS))

    def loop() -> list[float]:
        triples = zip(*points, strict=True)
        return [peers.one_by_one(checks[i], gates[j], eta[j], m[k]) for i, j, k in triples]

    error = accuracy(check(found["efficiency"].values[points], loop()))
    each = warm(loop) / SAMPLED_POINTS
    yield Row(work, timing, timing.warm, "NumPy, point by point", 1e6 * each, True, error)
    vectorised = partial(peers.Vectorised(model.code), eps, eta, m)
    check([found["rejection"], found["logical_error"]], vectorised()[:2], 1e-5)
    yield Row(work, timing, timing.warm, "NumPy, vectorised", warm(vectorised))
    noise = {"eps": eps[50], "eta": eta[50]}
    rate = peers.shot_rate(
        model.to_stim(noise, 50, 2), model.trajectory(noise, 50, 2).acceptance[2]
    )
    yield Row(f"{name}, one point", timing, timing.warm / 1e6, "Stim, 10^6 shots", 1e6 / rate)


def gradient_row(work: str, build: Callable[[], Any], rate: Callable[..., Any], x: Any) -> Row:
    value, model, _ = measure(build, _bound(rate, x))
    timing, _, found = measure(lambda: model, _bound(jax.grad(rate, 1), x))
    along = sum(np.sum(g * p) for g, p in zip(*map(jax.tree.leaves, (found, x)), strict=True))
    scaled = slope(lambda t: rate(model, jax.tree.map(lambda p: t * p, x)), 1.0, 0.02)
    check(along, scaled, 1e-6)
    timing.plan = value.plan
    return Row(work, timing, timing.warm, "the value", value.warm)


def _bound(function: Callable[..., Any], x: Any) -> Callable[[Any], Any]:
    compiled, placed = jax.jit(function), jax.device_put(x)
    return lambda model: compiled(model, placed)


def class_gradients(_: Path) -> Iterator[Row]:
    for name in ("4,2,2", "steane", "iceberg:100"):
        yield gradient_row(
            f"{name}, gradient by all classes",
            cycle(name),
            lambda model, noise: model.rates(noise, 10).efficiency,
            CLASSES,
        )


def cultivation(folder: Path, name: str) -> tuple[Timing, Any, Any, str]:
    timing, model, rates = measure(
        lambda: jaxqed.CircuitModel(jaxqed.read_circuit(folder / name)),
        lambda model: model.rates({"scale": 1.0}),
    )
    [wanted] = [row[2:] for row in values.CIRCUITS if row[:2] == (name, 1)]
    return timing, model, rates, accuracy(check([rates.discard, rates.logical_error], wanted))


def cultivation_3(folder: Path) -> Iterator[Row]:
    timing, model, rates, error = cultivation(folder, "cultivation_d3.stim")
    shots = 100 / float(rates.logical_error * rates.acceptance)
    seconds = shots / peers.shot_rate(model.circuit, float(rates.acceptance))
    yield Row("cultivation d=3", timing, timing.warm, "Stim, 100 errors", seconds, True, error)
    yield gradient_row(
        "cultivation d=3, gradient by every location",
        lambda: jaxqed.CircuitModel(model.circuit),
        lambda model, written: model.rates({"locations": written}).logical_error,
        model.probabilities,
    )


def rates_row(name: str) -> Row:
    [(eps, eta, m, *wanted)] = [row[1:] for row in values.RATES if row[0] == name]
    timing, _, rates = measure(cycle(name), lambda model: model.rates({"eps": eps, "eta": eta}, m))
    error = check([rates.rejection, rates.logical_error, rates.efficiency], wanted)
    return Row(f"{name} rates, cold", timing, timing.cold, remark=accuracy(error))


def iceberg(_: Path) -> Iterator[Row]:
    small, noise = rates_row("iceberg:100"), {"eps": 1e-5, "eta": 1e-5}
    yield small
    timing, model, rates = measure(cycle("iceberg:1000"), lambda model: model.rates(noise, 10))
    path = model.trajectory(noise, 10, 2)
    check(rates.rejection, path.rejection[1])
    assert_matches_stim(model.to_stim(noise, 10, 2), path.acceptance[2], path.infidelity[2], 10**5)
    yield Row("iceberg:1000, warm", timing, timing.warm, "iceberg:100", small.timing.warm)
    yield Row("iceberg:1000, cold", timing, timing.cold, "iceberg:100", small.timing.cold)


def scaling(_: Path) -> Iterator[Row]:
    noise, timings = {"eps": 1e-3, "eta": 1e-3}, []
    # The first job absorbs JAX's start-up, which would flatter the ratio.
    for name, cycles in (("4,2,2", 10), ("steane", 10**4), ("steane", 10**5)):
        timing, model, path = measure(cycle(name), lambda m, t=cycles: m.trajectory(noise, 1, t))
        kernel = dense.Cycle(model.code).cycle(noise, 1)
        check(path.infidelity[10], dense.follow([kernel] * 10)[1][10])
        timings.append(timing)
    _, small, large = timings
    yield Row("steane, 10^5 cycles, cold", large, large.cold, "10^4 cycles", small.cold)
    yield Row("steane, 10^5 cycles, warm", large, large.warm, "10^4 cycles", small.warm)
    timings = []
    for rounds in (100, 1000):
        circuit = generate.memory(3, rounds, 1e-4)
        timing, _, rates = measure(partial(jaxqed.CircuitModel, circuit), jaxqed.CircuitModel.rates)
        peers.shot_rate(circuit, float(rates.acceptance))  # for its check of the acceptance
        timings.append(timing)
    small, large = timings
    yield Row("d=3 memory, 1000 rounds, cold", large, large.cold, "100 rounds", small.cold)
    yield Row("d=3 memory, 1000 rounds, warm", large, large.warm, "100 rounds", small.warm)


CASES: dict[str, Callable[[Path], Iterator[Row]]] = {
    "grid-422": partial(grid, "4,2,2"),
    "grid-steane": partial(grid, "steane"),
    "gradients": class_gradients,
    "d3": cultivation_3,
    "iceberg": iceberg,
    "scaling": scaling,
}
