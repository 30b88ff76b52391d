"""How often an estimate's error bar holds the exact value, at its own noise and away from it."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import stim

import jaxqed
from tests.reference import generate

PUBLIC = ("cultivation_d3.stim", "superdense_color_d3.stim", "transversal_cx_d3.stim")


class Outcome(NamedTuple):
    at_home: bool  # whether the noise is that of the search
    reliable: bool
    sigmas: float  # the logical error's distance from the truth, in error bars
    acceptance: float  # its relative error


def memory(task: str, distance: int, rounds: int, p: float) -> stim.Circuit:
    names = ("after_clifford_depolarization", "before_round_data_depolarization")
    names += ("before_measure_flip_probability", "after_reset_flip_probability")
    return stim.Circuit.generated(task, distance=distance, rounds=rounds, **dict.fromkeys(names, p))


def rewritten(circuit: stim.Circuit, old: str, new: str) -> stim.Circuit:
    assert old in str(circuit)
    return stim.Circuit(str(circuit).replace(old, new))


def models(folder: Path | None) -> Iterator[tuple[str, jaxqed.CircuitModel]]:
    build, surface = jaxqed.CircuitModel, "surface_code:rotated_memory_z"
    for p in (1e-3, 1e-2, 3e-2):
        yield f"surface d=3, p={p}", build(memory(surface, 3, 6, p))
    yield "surface d=4", build(memory(surface, 4, 4, 3e-3))
    yield "surface d=5, 2 rounds", build(memory(surface, 5, 2, 3e-3))
    yield "colour d=5", build(memory("color_code:memory_xyz", 5, 3, 2e-3))
    for distance, p in ((13, 1e-2), (7, 5e-2)):
        yield f"repetition d={distance}", build(memory("repetition_code:memory", distance, 10, p))
    yield "surface, two in three detectors", build(memory(surface, 3, 8, 5e-3), lambda i, _: i % 3)
    yield "surface, 100 rounds", build(memory(surface, 3, 100, 5e-3))
    biased = "PAULI_CHANNEL_2(0.003,0,0.004,0.001,0,0,0.002,0,0,0,0,0.004,0,0,0.006)"
    plain = memory(surface, 3, 5, 0.002)
    yield "surface, biased pairs", build(rewritten(plain, "DEPOLARIZE2(0.002)", biased))
    for seed in (0, 1):
        yield f"every channel, {seed}", build(generate.circuit(seed))
    for name in PUBLIC if folder else ():
        yield name, build(jaxqed.read_circuit(folder / name))


def noises(model: jaxqed.CircuitModel) -> list[dict]:
    """The noise of the search, and then others."""
    written, rng = model.probabilities, np.random.default_rng(0)
    hot = np.where(rng.random(len(written)) < 0.02, 0.2, written)
    spread = np.minimum(written * rng.lognormal(0, 0.7, len(written)), 0.4)
    pairs = np.array([len(place.qubits) == 2 for place in model.locations])
    others = [0.01 * written, 3 * written, written * (1 + pairs), written * ~pairs, spread, hot]
    return [{"locations": own} for own in (written, *others)]


def outcomes(model: jaxqed.CircuitModel, seeds: int, precision: float) -> Iterator[Outcome]:
    exact = [(noise, model.rates(noise)) for noise in noises(model)]
    for seed in range(seeds):
        with warnings.catch_warnings(action="ignore", category=jaxqed.JaxqedWarning):
            wide = model.estimated(precision=precision, seed=seed)
            for i, (noise, truth) in enumerate(exact):
                found = wide.rates(noise)
                miss = abs(float(found.logical_error - truth.logical_error))
                sigmas = miss and miss / max(float(found.standard_error), 1e-300)
                acceptance = abs(float(found.acceptance / truth.acceptance) - 1)
                yield Outcome(i == 0, bool(found.reliable), sigmas, acceptance)


def summary(found: list[Outcome]) -> str:
    cells = []
    for at_home in (True, False):
        own = [one for one in found if one.at_home == at_home]
        good = [one.sigmas for one in own if one.reliable]
        cells.append(f"{sum(x <= 2 for x in good)} of {len(good)} of {len(own)}")
    good = [one for one in found if one.reliable]
    cells.append(f"{max((one.sigmas for one in good), default=0):.1f}")
    cells.append(f"{max((one.acceptance for one in good), default=0):.1e}")
    return " | ".join(cells)


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.calibration", description=__doc__)
    parser.add_argument("--circuits", type=Path, help=f"a folder with {', '.join(PUBLIC)}")
    parser.add_argument("--seeds", type=int, default=16)
    parser.add_argument("--precision", type=float, default=0.1)
    args, everything = parser.parse_args(), []
    print("Counts are: within two error bars, of those marked reliable, of all.\n")
    print("| circuit | at the search's noise | at others | most error bars | worst acceptance |")
    print("|---" * 5 + "|")
    for name, model in models(args.circuits):
        found = list(outcomes(model, args.seeds, args.precision))
        everything += found
        print(f"| {name} | {summary(found)} |", flush=True)
    print(f"| all | {summary(everything)} |")


if __name__ == "__main__":
    main()
