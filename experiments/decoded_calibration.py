"""How often a decoded estimate's error bar holds the truth: its rate, its curve and its gradient.

The truth is exact where the syndromes can be tabulated, and otherwise comes from Stim's samples.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import stim

import jaxqed
from experiments.calibration import memory
from experiments.outside_decoders import COLOUR_LOOKUPS, Lookup

SURFACE = "surface_code:rotated_memory_z"
REPETITION = "repetition_code:memory"
STEP = 1e-3


class Case(NamedTuple):
    name: str
    build: Callable[[], jaxqed.CircuitModel]
    shots: int = 0  # that give the truth, if it is not exact
    twin: Callable[[], jaxqed.CircuitModel] | None = None  # has the truth, and the first locations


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
    # As in a wide circuit, most faults are far from any logical path.
    near = case("", with_errors(memory(SURFACE, 3, 2, 3e-4), ""), "none", gaps, min_gap="30dB")
    far = "\n".join(f"error(0.02) D{16 + i}" for i in range(200))
    crowded = with_errors(memory(SURFACE, 3, 2, 3e-4), far)
    name = "surface, cut, among 200 other faults"
    yield case(name, crowded, "none", gaps, min_gap="30dB")._replace(twin=near.build)
    unseen = with_errors(memory(REPETITION, 7, 1, 1e-4), "error(2e-13) L0")
    yield case("repetition, a rare unseen flip", unseen)
    shortcut = with_errors(memory(REPETITION, 7, 1, 1e-4), "error(1e-9) D1 D5")
    yield case("repetition, a rare shortcut", shortcut)
    biased = "PAULI_CHANNEL_2(0.0003,0,0.0004,0.0001,0,0,0.0002,0,0,0,0,0.0004,0,0,0.0006)"
    text = str(memory(SURFACE, 3, 2, 2e-4)).replace("DEPOLARIZE2(0.0002)", biased)
    yield case("surface, biased pairs", stim.Circuit(text), range(4))
    yield case("surface d=5, sampled", memory(SURFACE, 5, 5, 2e-3), shots=2_000_000)
    if folder:
        colour = jaxqed.read_circuit(folder / "color_d5_steane_type.stim")
        yield case("color_d5_steane_type.stim", colour, "marked", Lookup(*COLOUR_LOOKUPS[5]))


def other_factors(count: int) -> list[np.ndarray]:
    """On the probability of each location."""
    rng = np.random.default_rng(0)
    even = [np.full(count, scale) for scale in (0.01, 0.5, 3)]
    return [*even, rng.lognormal(0, 0.7, count), np.where(rng.random(count) < 0.02, 30, 1)]


def rates_with(model, factors: np.ndarray):
    written = model.probabilities
    return model.rates({"locations": np.minimum(written * factors[: len(written)], 0.4)})


def elasticities(model, parts: list[np.ndarray]) -> np.ndarray:
    """d ln(logical error) / d ln(p), summed over each part of the locations.

    Central differences give what `jax.grad` does, and need no compilation for each estimate.
    """
    slopes = []
    for part in parts:
        step = np.bincount(part, minlength=len(model.probabilities)) * STEP
        up, down = (rates_with(model, np.exp(own)).logical_error for own in (step, -step))
        slopes.append(np.log(up / down) / (2 * STEP))
    return np.array(slopes)


def calibrate(case: Case, seeds: int, precision: float) -> Report:
    model = case.build()
    exact = case.twin() if case.twin else model
    thirds = np.array_split(np.arange(len(exact.probabilities)), 3)
    home = model.sampled(case.shots) if case.shots else exact.rates()
    others = [] if case.shots else other_factors(len(model.probabilities))
    truths = [rates_with(exact, factors) for factors in others]
    curve = exact.tradeoff() if model.decoder == "gap-matching" else None
    checks = []
    slopes = []
    seconds = 0.0
    for seed in range(seeds):
        start = time.process_time()
        with ThreadPoolExecutor(1) as one_core:
            wide = model.estimated(precision, seed, max_seconds=600, executor=one_core)
        seconds += (time.process_time() - start) / seeds
        checks += rate_checks(wide.rates(), home, "home")
        for factors, truth in zip(others, truths, strict=True):
            checks += rate_checks(rates_with(wide, factors), truth, "elsewhere")
        if curve:
            checks += curve_checks(wide.tradeoff(), curve)
        if not case.shots:
            slopes.append(elasticities(wide, thirds))

    misses = []
    if len(slopes) > 1:
        # A slope that no seed changes is compared with a thousandth, as it may be rounded.
        noise = np.hypot(np.std(slopes, 0, ddof=1) / np.sqrt(seeds), 1e-3)
        misses = ((np.mean(slopes, 0) - elasticities(exact, thirds)) / noise).tolist()
    return Report(float(home.logical_error), checks, misses, seconds)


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


def main() -> None:
    program = "python -m experiments.decoded_calibration"
    parser = argparse.ArgumentParser(program, description=__doc__)
    parser.add_argument("names", nargs="*", help="run only the circuits whose names hold one")
    parser.add_argument("--circuits", type=Path, help="a folder with color_d5_steane_type.stim")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--precision", type=float, default=0.1)
    args = parser.parse_args()
    print_table(args.circuits, args.seeds, args.precision, args.names or [""])


def print_table(folder: Path | None, seeds: int, precision: float, names: list[str]) -> None:
    print("With a decoder. Counts are: within two error bars, of those reliable, of all.\n")
    columns = ["circuit", "truth", "at the search's noise", "at others", "on the curve"]
    columns += ["acceptance", "most error bars", "worst gradient", "core-seconds"]
    print(f"| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")
    checks = []
    slopes = []
    for case in cases(folder):
        if not any(name in case.name for name in names):
            continue
        with warnings.catch_warnings(action="ignore", category=jaxqed.JaxqedWarning):
            report = calibrate(case, seeds, precision)
        checks += report.checks
        slopes += report.slopes
        row = f"{report.truth:.1e} | {cells(report.checks, report.slopes)} | {report.seconds:.1f}"
        print(f"| {case.name} | {row} |", flush=True)
    print(f"| all | | {cells(checks, slopes)} | |")
    within = sum(abs(slope) <= 2 for slope in slopes)
    print(f"\n{within} of {len(slopes)} mean elasticities are within two standard errors.")


if __name__ == "__main__":
    main()
