"""A mirrored Clifford circuit on a line, with a learned model for each layer."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxqed
from experiments.benchmark.clock import Row, Timing, check, once

CHECKS = 10
# A layer of 50 qubits has 591 generators, so this gives it a total rate of 0.006.
MEAN_RATE = 1e-5


class Experiment(NamedTuple):
    """The arguments of `jaxqed.from_qiskit`."""

    circuit: Any
    checks: list[list[int]]
    observables: list[list[int]]
    learned: dict[str, Any]


def mirrored(layers: int = 50, qubits: int = 50, seed: int = 0) -> Experiment:
    """Brickwork of CZ gates after random one-qubit Cliffords, and then its inverse.

    Each layer has a map of its own, with every Pauli on one qubit or on two neighbours. The checks
    are the parities of ten stretches of the line, and the observable is the middle qubit.
    """
    from qiskit import QuantumCircuit
    from qiskit.circuit import BoxOp
    from qiskit.quantum_info import PauliLindbladMap

    random = np.random.default_rng(seed)
    bodies = []
    for depth in range(layers // 2):
        body = QuantumCircuit(qubits)
        for qubit in range(qubits):
            getattr(body, random.choice(["h", "s", "sx"]))(qubit)
        for qubit in range(depth % 2, qubits - 1, 2):
            body.cz(qubit, qubit + 1)
        bodies.append(body)
    bodies += [body.inverse() for body in reversed(bodies)]

    generators = [(pauli, [qubit]) for qubit in range(qubits) for pauli in "XYZ"]
    for qubit, paulis in itertools.product(range(qubits - 1), itertools.product("XYZ", repeat=2)):
        generators.append(("".join(paulis), [qubit, qubit + 1]))
    circuit = QuantumCircuit(qubits, qubits)
    learned = {}
    for depth, body in enumerate(bodies):
        circuit.append(BoxOp(body, label=f"layer {depth}"), range(qubits))
        rates = random.exponential(MEAN_RATE, len(generators))
        terms = [(*generator, rate) for generator, rate in zip(generators, rates, strict=True)]
        learned[f"layer {depth}"] = PauliLindbladMap.from_sparse_list(terms, qubits)
    circuit.measure(range(qubits), range(qubits))
    checks = [stretch.tolist() for stretch in np.array_split(np.arange(qubits), CHECKS)]
    return Experiment(circuit, checks, [[qubits // 2]], learned)


def stages(experiment: Experiment) -> dict[str, float]:
    """The seconds of each stage from the Qiskit objects on, once its results are checked."""
    circuit, checks, observables, learned = experiment
    seconds = {}
    seconds["from_qiskit"], converted = once(
        lambda: jaxqed.from_qiskit(circuit, checks, observables, learned=learned)
    )
    seconds["model"], model = once(lambda: jaxqed.CircuitModel(converted))
    seconds["rates"], rates = once(model.rates)
    seconds["mitigated"], mitigated = once(model.mitigated)
    seconds["budget"], budget = once(lambda: jaxqed.error_budget(model))
    flips = _flips(converted)
    check([rates.acceptance, rates.logical_error], _by_characters(flips))
    undetected = flips.pop(1 << CHECKS, 0.0)
    acceptance, remaining_error = _by_characters(flips)
    check(mitigated.logical_error, remaining_error)
    check(mitigated.overhead, 1 / (1 - 2 * undetected) ** 2 / acceptance)
    check(budget.logical_error.rate, rates.logical_error)
    return seconds


def _flips(circuit: Any) -> dict[int, float]:
    """Stim's own error model, by mask. The observable is the bit after the checks."""
    flips = defaultdict(float)
    for error in circuit.detector_error_model().flattened():
        if error.type == "error":
            rows = [CHECKS if t.is_logical_observable_id() else t.val for t in error.targets_copy()]
            mask = sum(1 << row for row in rows)
            # Stim keeps the errors of different layers apart, by their tags.
            flips[mask] += error.args_copy()[0] * (1 - 2 * flips[mask])
    return flips


def _by_characters(flips: dict[int, float]) -> tuple[float, float]:
    """The acceptance and the logical error, by a Fourier sum."""
    subsets = np.arange(2 ** (CHECKS + 1))
    means = np.ones(len(subsets))  # of the sign of each subset of the checks and the observable
    for mask, probability in flips.items():
        means *= 1 - 2 * probability * (np.bitwise_count(subsets & mask) % 2)
    acceptance, signed = means.reshape(2, -1).mean(axis=1)
    return acceptance, (1 - signed / acceptance) / 2


def learned_line(_: Path | None) -> Iterator[Row]:
    """Rates, `mitigated` and the budget, from the Qiskit objects on."""
    fewer = None
    for layers in (50, 500):
        seconds = stages(mirrored(layers))
        total = sum(seconds.values())
        remark = ", ".join(f"{name} {own:.1f} s" for name, own in seconds.items())
        work = f"learned noise on 50 qubits, {layers} layers, cold"
        row = Row(work, Timing(0, total, 0), total, remark=remark)
        yield replace(row, peer="50 layers", peer_seconds=fewer) if fewer else row
        fewer = total


CASES = {"learned": learned_line}
