"""How often a decoded estimate's error bar holds the truth: its rate, its curve and its gradient.

The truth is exact where the syndromes can be tabulated, and otherwise comes from Stim's samples.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import stim

import jaxqed
from experiments.outside_decoders import COLOUR_LOOKUPS, Lookup

SURFACE = "surface_code:rotated_memory_z"
REPETITION = "repetition_code:memory"


class Case(NamedTuple):
    name: str
    build: Callable[[], jaxqed.CircuitModel]
    shots: int = 0  # that give the truth, if it is not exact


class Check(NamedTuple):
    """One number against its truth."""

    where: str  # "home", "elsewhere", "curve" or "acceptance"
    reliable: bool
    sigmas: float  # signed, in error bars


class Report(NamedTuple):
    truth: float
    checks: list[Check]
    slopes: list[float]  # each elasticity's mean miss, over the standard error of that mean
    seconds: float  # of one core, for one estimate


def memory(task: str, distance: int, rounds: int, p: float) -> stim.Circuit:
    names = ("after_clifford_depolarization", "before_round_data_depolarization")
    names += ("before_measure_flip_probability", "after_reset_flip_probability")
    return stim.Circuit.generated(task, distance=distance, rounds=rounds, **dict.fromkeys(names, p))


def with_errors(circuit: stim.Circuit, errors: str) -> stim.DetectorErrorModel:
    return circuit.detector_error_model(decompose_errors=True) + stim.DetectorErrorModel(errors)


def cases(folder: Path | None) -> Iterator[Case]:
    def case(name, source, postselect="none", decoder="matching", shots=0, **options) -> Case:
        def build() -> jaxqed.CircuitModel:
            return jaxqed.CircuitModel(source, postselect, decoder=decoder, **options)

        return Case(name, build, shots)

    gaps = "gap-matching"
    for p in (1e-3, 1e-9):
        yield case(f"surface d=3, p={p:g}", memory(SURFACE, 3, 2, p))
    yield case("repetition d=9", memory(REPETITION, 9, 1, 2e-4))
    yield case("surface, first rounds post-selected", memory(SURFACE, 3, 3, 1e-4), range(12))
    yield case("surface, most post-selected, p=0.01", memory(SURFACE, 3, 5, 1e-2), range(32))
    yield case("surface, cut at 20 dB", memory(SURFACE, 3, 2, 1e-3), "none", gaps, min_gap="20dB")
    weak = memory(REPETITION, 5, 3, 1e-5)
    yield case("repetition, cut at 80 dB", weak, "none", gaps, min_gap="80dB")
    both = memory(SURFACE, 3, 3, 1e-3)
    yield case("surface, post-selected and cut", both, range(12), gaps, min_gap="30dB")
    unseen = with_errors(memory(REPETITION, 7, 1, 1e-4), "error(2e-13) L0")
    yield case("repetition, a rare unseen flip", unseen)
    shortcut = with_errors(memory(REPETITION, 7, 1, 1e-4), "error(1e-9) D1 D5")
    yield case("repetition, a rare shortcut", shortcut)
    biased = "PAULI_CHANNEL_2(0.0003,0,0.0004,0.0001,0,0,0.0002,0,0,0,0,0.0004,0,0,0.0006)"
    text = str(memory(SURFACE, 3, 2, 2e-4)).replace("DEPOLARIZE2(0.0002)", biased)
    yield case("surface, biased pairs", stim.Circuit(text), range(4))
    yield case("surface d=5, sampled", memory(SURFACE, 5, 5, 2e-3), shots=4_000_000)
    if folder:
        colour = jaxqed.read_circuit(folder / "color_d5_steane_type.stim")
        yield case("color_d5_steane_type.stim", colour, "marked", Lookup(*COLOUR_LOOKUPS[5]))


def other_noises(model: jaxqed.CircuitModel) -> list[dict]:
    written = model.probabilities
    rng = np.random.default_rng(0)
    hot = np.where(rng.random(len(written)) < 0.02, 30 * written, written)
    spread = written * rng.lognormal(0, 0.7, len(written))
    others = [0.01 * written, 0.5 * written, 3 * written, spread, hot]
    return [{"locations": np.minimum(own, 0.4)} for own in others]


def elasticities(model) -> np.ndarray:
    """d ln(logical error) / d ln(p), summed over each third of the locations."""
    written = model.probabilities
    gradient = jax.grad(lambda p: jax.numpy.log(model.rates({"locations": p}).logical_error))
    return np.array([part.sum() for part in np.array_split(gradient(written) * written, 3)])


def calibrate(case: Case, seeds: int, precision: float) -> Report:
    model = case.build()
    if case.shots:
        truths = [({}, model.sampled(case.shots))]
    else:
        truths = [(noise, model.rates(noise)) for noise in ({}, *other_noises(model))]
    checks = []
    slopes = []
    seconds = 0.0
    for seed in range(seeds):
        start = time.process_time()
        with ThreadPoolExecutor(1) as one_core:
            wide = model.estimated(precision, seed, max_seconds=600, executor=one_core)
        seconds += (time.process_time() - start) / seeds
        for noise, truth in truths:
            checks += rate_checks(wide.rates(noise), truth, "elsewhere" if noise else "home")
        if model.decoder == "gap-matching":
            checks += curve_checks(wide.tradeoff(), model.tradeoff())
        if not case.shots:
            slopes.append(elasticities(wide))

    misses = []
    if len(slopes) > 1:
        # A slope that no seed changes is compared with a thousandth, as it may be rounded.
        noise = np.hypot(np.std(slopes, 0, ddof=1) / np.sqrt(seeds), 1e-3)
        misses = ((np.mean(slopes, 0) - elasticities(model)) / noise).tolist()
    return Report(float(truths[0][1].logical_error), checks, misses, seconds)


def rate_checks(found, truth, where: str) -> list[Check]:
    bar = np.hypot(found.standard_error, getattr(truth, "standard_error", 0))
    reliable = bool(found.reliable)
    rate = Check(where, reliable, float((found.logical_error - truth.logical_error) / bar))
    miss = float((found.acceptance - truth.acceptance) / found.acceptance_error)
    return [rate, Check("acceptance", reliable, miss)]


def curve_checks(found, truth) -> list[Check]:
    """Eight points along the curve."""
    points = np.unique(np.linspace(0, len(found.gap) - 1, 8).astype(int))
    same = np.searchsorted(truth.gap, np.asarray(found.gap)[points] - 1e-9)
    misses = np.asarray(found.logical_error)[points] - np.asarray(truth.logical_error)[same]
    return [
        Check("curve", bool(found.reliable[point]), float(miss / found.standard_error[point]))
        for point, miss in zip(points, misses, strict=True)
    ]


def cells(checks: list[Check], slopes: list[float]) -> str:
    found = []
    for where in ("home", "elsewhere", "curve", "acceptance"):
        own = [check for check in checks if check.where == where]
        good = [abs(check.sigmas) for check in own if check.reliable]
        found.append(f"{sum(x <= 2 for x in good)} of {len(good)} of {len(own)}" if own else "")
    worst = max((abs(check.sigmas) for check in checks if check.reliable), default=0)
    slope = f"{max(map(abs, slopes)):.1f}" if slopes else ""
    return " | ".join([*found, f"{worst:.1f}", slope])


def print_table(folder: Path | None, seeds: int, precision: float, only: str = "") -> None:
    columns = ["circuit", "truth", "at the search's noise", "at others", "on the curve"]
    columns += ["acceptance", "most error bars", "worst gradient", "core-seconds"]
    print(f"| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")
    checks = []
    slopes = []
    for case in cases(folder):
        if only not in case.name:
            continue
        with warnings.catch_warnings(action="ignore", category=jaxqed.JaxqedWarning):
            report = calibrate(case, seeds, precision)
        checks += report.checks
        slopes += report.slopes
        row = f"{report.truth:.1e} | {cells(report.checks, report.slopes)} | {report.seconds:.1f}"
        print(f"| {case.name} | {row} |", flush=True)
    print(f"| all | | {cells(checks, slopes)} | |")
