"""Wide circuits, long circuits, T gates and decoding."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import stim

import jaxqed
from experiments.benchmark import peers, release
from experiments.benchmark.cases import accuracy, cultivation, gradient_row, rates_row
from experiments.benchmark.clock import Row, check, measure, warm

ROUND = "X_ERROR(1e-5) 0 1 2\nMPP(1e-5) Z0*Z1 Z1*Z2\nDETECTOR rec[-1]\nDETECTOR rec[-2]"
ENDING = "M 0\nOBSERVABLE_INCLUDE(0) rec[-1]"
CLIFFT_VARIABLE = "JAXQED_CLIFFT_PYTHON"
_CLIFFT = """
import re, sys, time, clifft
def scaled(match):
    return f"{match[1]}({float(match[2]) * float(sys.argv[2])})"
text = re.sub(r"(DEPOLARIZE.|._ERROR|\\bM\\w*)\\(([^)]*)\\)", scaled, open(sys.argv[1]).read())
mask = [1] * clifft.compile(text).num_detectors
program, shots = clifft.compile(text, postselection_mask=mask, normalize_syndromes=True), 2**12
while True:
    start = time.perf_counter()
    found = clifft.sample_survivors(program, shots, seed=0, threads="auto")
    if (seconds := time.perf_counter() - start) > 4:
        break
    shots *= 4
print(shots / seconds, found.passed_shots / shots)
"""


def _released_circuit(path: Path) -> tuple[str, float]:
    model = release.circuit_model(path)
    return release.peer(lambda: release.timed(model, "lambda: model.rates().discard")[0].warm)


def _copy_rate(bits: int) -> float:
    source = np.ones(1 << bits, jnp.result_type(float))
    return source.size / warm(partial(np.copyto, source.copy(), source))


def _product_rate() -> float:
    matrix, square = jnp.ones((2048, 2048)), jax.jit(partial(jnp.matmul, precision="highest"))
    jax.block_until_ready(square(matrix, matrix))
    return 2048**3 / warm(partial(square, matrix, matrix))


def cultivation_5(folder: Path) -> Iterator[Row]:
    timing, model, rates, error = cultivation(folder, "cultivation_d5.stim")
    seconds, cost = 1e12 / 2 / peers.shot_rate(model.circuit, float(rates.acceptance)), model.cost()
    peer = "Stim, 10^12 shots on two cores"
    yield Row("cultivation d=5, cold", timing, timing.cold, peer, seconds, True, error)
    products, copies = _product_rate(), _copy_rate(cost.width)
    remark = f"{cost.products:.1e} products at {products:.1e}/s, {cost.updates:.1e} elements at "
    bound = cost.products / products + cost.updates / copies
    work, peer = "cultivation d=5, warm", "a square product, and a copy"
    yield Row(work, timing, timing.warm, peer, bound, True, f"{remark}{copies:.1e}/s")
    yield Row(work, timing, timing.warm, *_released_circuit(folder / "cultivation_d5.stim"))


def cultivation_5_gradient(folder: Path) -> Iterator[Row]:
    model = jaxqed.CircuitModel(jaxqed.read_circuit(folder / "cultivation_d5.stim"))
    yield gradient_row(
        "cultivation d=5, gradient by every location",
        lambda: model,
        lambda model, written: model.rates({"locations": written}).logical_error,
        model.probabilities,
    )


def surface_5(folder: Path) -> Iterator[Row]:
    for name, wanted in (("transversal_cx_d3", 4.19760237e-06), ("surface_d5", 3.148262501e-10)):
        path = folder / f"{name}.stim"
        build = partial(jaxqed.CircuitModel, jaxqed.read_circuit(path))
        timing, model, rates = measure(build, jaxqed.CircuitModel.rates)
        remark = f"{model.cost().width} bits, {accuracy(check(rates.logical_error, wanted))}"
        yield Row(f"{name}, warm", timing, timing.warm, *_released_circuit(path), remark=remark)


def golay(_: Path) -> Iterator[Row]:
    row = rates_row("golay")
    job = "lambda: model.rates({'eps': 1e-3}, 10).rejection"
    peer = release.peer(lambda: release.timed(release.cycle_model("golay"), job)[0].warm)
    yield Row("golay rates, warm", row.timing, row.timing.warm, *peer, remark=row.remark)


def long_circuit(_: Path) -> Iterator[Row]:
    before = None
    for rounds in (1000, 10_000, 100_000):
        build = partial(jaxqed.CircuitModel, stim.Circuit(ROUND) * rounds + stim.Circuit(ENDING))
        timing, _, rates = measure(build, jaxqed.CircuitModel.rates)
        check(-np.log(rates.acceptance), 5e-5 * rounds, 1e-3)
        peer = (f"{rounds // 10:,} rounds", before.cold) if before else ("", 0.0)
        yield Row(f"undifferenced checks, {rounds:,} rounds, cold", timing, timing.cold, *peer)
        before = timing
    model = f"jaxqed.CircuitModel(stim.Circuit({ROUND!r}) * {rounds} + stim.Circuit({ENDING!r}))"
    peer = release.peer(lambda: release.timed(model, "lambda: 0")[0].plan)
    yield Row(f"planning those {rounds:,} rounds", timing, timing.plan, *peer)


def t_gates(distance: int, scale: float, wanted: float, folder: Path) -> Iterator[Row]:
    path = folder / f"cultivation_d{distance}_t_gates.stim"
    timing, _, rates = measure(
        lambda: jaxqed.CircuitModel(jaxqed.read_circuit(path)),
        lambda model: model.rates({"scale": scale}),
    )
    error = accuracy(check(rates.logical_error, wanted, 1e-6))
    work, ours = ("warm", timing.warm) if distance == 3 else ("cold", timing.cold)
    work, python = f"cultivation d={distance} with T gates, {work}", os.environ.get(CLIFFT_VARIABLE)
    theirs = subprocess.run(
        [python or sys.executable, "-c", _CLIFFT, str(path), str(scale)],
        capture_output=True,
        text=True,
    )
    if "No module named 'clifft'" in theirs.stderr:
        yield Row(work, timing, ours, remark=f"{error}; Clifft is skipped, as it is not installed")
        return
    theirs.check_returncode()
    rate, acceptance = map(float, theirs.stdout.split())
    check(rates.acceptance, acceptance, 0.02)
    seconds = 100 / (wanted * acceptance * rate)
    yield Row(work, timing, ours, "Clifft on all cores, 100 errors", seconds, True, error)


def decoding(folder: Path) -> Iterator[Row]:
    import pymatching

    circuit = jaxqed.read_circuit(folder / "surface_d3.stim")
    build = partial(jaxqed.CircuitModel, circuit, "none", decoder="optimal")
    timing, model, rates = measure(build, jaxqed.CircuitModel.rates)
    error = accuracy(check(rates.logical_error, 0.002865090672189268))
    yield Row("surface d=3, optimal decoder, cold", timing, timing.cold, remark=error)
    events, flips = circuit.compile_detector_sampler(seed=0).sample(
        10**5, separate_observables=True
    )
    timing, _, posterior = measure(lambda: model, lambda model: model.posterior(events))
    matching = pymatching.Matching(circuit.detector_error_model(decompose_errors=True))
    match: Any = partial(matching.decode_batch, events)
    ours, theirs = (np.mean(found != flips) for found in (posterior > 0.5, match()))
    remark = f"errors {ours:.2e} and {theirs:.2e}"
    yield Row(
        "its posterior, 10^5 shots", timing, timing.warm, "PyMatching", warm(match), False, remark
    )


CASES: dict[str, Callable[[Path], Iterator[Row]]] = {
    "d5": cultivation_5,
    "d5-gradient": cultivation_5_gradient,
    "surface": surface_5,
    "golay": golay,
    "long": long_circuit,
    "t3": partial(t_gates, 3, 1.0, 8.982790954282404e-07),
    "t5": partial(t_gates, 5, 0.2, 3.328425371418043e-09),
    "decoding": decoding,
}
NEEDS_CIRCUITS = tuple(name for name in CASES if name not in ("golay", "long"))
