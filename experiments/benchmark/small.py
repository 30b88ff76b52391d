"""Many small circuits, each seen once, beside a million of Stim's shots of each."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import stim

import jaxqed
from experiments.benchmark.clock import Row, Timing, once

CIRCUITS = 100
SHOTS = 10**6
_BATCH = 2**13  # Stim's quickest size of batch on these circuits
_OBSERVABLES = 2


def checked_circuit(layout_seed: int, noise_seed: int) -> stim.Circuit:
    """A random Clifford circuit on 8 to 20 qubits, of which 3 to 6 are coherent Pauli checks.

    As in a calibration, every gate and every reading has a probability of its own.
    """
    layout = np.random.default_rng(layout_seed)
    noise = np.random.default_rng(noise_seed)
    checks = int(layout.integers(3, 7))
    data = int(layout.integers(max(8, 2 * checks), 21)) - checks
    lines: list[str] = []

    def noisy_gate(name: str, first: int, second: int) -> None:
        lines.append(f"{name} {first} {second}")
        lines.append(f"DEPOLARIZE2({noise.uniform(1e-3, 5e-3)}) {first} {second}")

    def controlled(pauli: stim.PauliString, ancilla: int) -> None:
        for qubit in pauli.pauli_indices():
            noisy_gate(f"C{'_XYZ'[pauli[qubit]]}", ancilla, qubit)

    def z_on(qubit: int) -> stim.PauliString:
        return stim.PauliString("I" * qubit + "Z" + "I" * (data - qubit - 1))

    ancillas = range(data, data + checks)
    lefts = [z_on(int(qubit)) for qubit in layout.choice(data, checks, replace=False)]
    lines += [f"RX {ancilla}" for ancilla in ancillas]
    for left, ancilla in zip(lefts, ancillas, strict=True):
        controlled(left, ancilla)
    start = len(lines)
    for _ in range(data):
        for qubit in range(data):
            lines.append(f"{layout.choice(['H', 'S', 'SQRT_X'])} {qubit}")
            lines.append(f"DEPOLARIZE1({noise.uniform(1e-4, 5e-4)}) {qubit}")
        for first, second in layout.permutation(data)[: data // 2 * 2].reshape(-1, 2):
            noisy_gate("CZ", first, second)
    payload = stim.Circuit("\n".join(lines[start:])).without_noise()
    for left, ancilla in reversed(list(zip(lefts, ancillas, strict=True))):
        controlled(left.after(payload), ancilla)
        lines += [f"MX({noise.uniform(5e-3, 2e-2)}) {ancilla}", "DETECTOR rec[-1]"]
    for index in range(_OBSERVABLES):
        pauli = (z_on(index) * z_on(data - 1)).after(payload)
        product = "*".join(f"{'_XYZ'[pauli[qubit]]}{qubit}" for qubit in pauli.pauli_indices())
        lines += [f"MPP {product}", f"OBSERVABLE_INCLUDE({index}) rec[-1]"]
    return stim.Circuit("\n".join(lines))


def _exact(circuit: stim.Circuit) -> tuple[float, float]:
    """The chances that a shot is accepted, and that it is accepted and wrong."""
    rates = jaxqed.CircuitModel(circuit).rates()
    return float(rates.acceptance), float(rates.acceptance) * float(rates.logical_error)


def _sampled(circuit: stim.Circuit) -> tuple[int, int]:
    """The shots that are accepted, and those that are accepted and wrong."""
    sampler = circuit.compile_detector_sampler(seed=0)
    accepted = wrong = 0
    for done in range(0, SHOTS, _BATCH):
        shots = min(_BATCH, SHOTS - done)
        fired, flipped = sampler.sample(shots, separate_observables=True, bit_packed=True)
        passed = fired[:, 0] == 0
        accepted += np.count_nonzero(passed)
        wrong += np.count_nonzero(flipped[passed, 0])
    return accepted, wrong


def _beside_stim(work: str, circuits: list[stim.Circuit]) -> Row:
    ours = [once(lambda circuit=circuit: _exact(circuit)) for circuit in circuits]
    start = time.perf_counter()
    counts = np.array([_sampled(circuit) for circuit in circuits])
    theirs = time.perf_counter() - start
    chances = np.array([found for _, found in ours])
    sigmas = abs(counts - SHOTS * chances) / np.sqrt(SHOTS * chances * (1 - chances))
    if not sigmas.max() < 5:
        raise SystemExit(f"Wrong result: Stim's counts are {sigmas.max():.1f} sigma away.")
    seconds = [each for each, _ in ours]
    timing = Timing(0, seconds[0], float(np.median(seconds)))
    remark = f"{sum(seconds):.1f} s in all; within {sigmas.max():.1f} sigma of Stim"
    return Row(work, timing, sum(seconds), "Stim, 10^6 shots of each", theirs, remark=remark)


def new_circuits(_: Path) -> Iterator[Row]:
    circuits = [checked_circuit(seed, seed) for seed in range(CIRCUITS)]
    yield _beside_stim(f"{CIRCUITS} new small circuits", circuits)


def new_probabilities(_: Path) -> Iterator[Row]:
    circuits = [checked_circuit(1, seed) for seed in range(CIRCUITS)]
    yield _beside_stim(f"one circuit, {CIRCUITS} sets of probabilities", circuits)


CASES = {"small": new_circuits, "recalibrated": new_probabilities}
