"""Seeded random codes and circuits."""

import numpy as np
import stim

GATES = [
    gate
    for _, gate in sorted(stim.gate_data().items())
    if gate.is_unitary and (gate.is_single_qubit_gate or gate.is_two_qubit_gate)
]


def clifford(rng, qubits, length):
    circuit = stim.Circuit()
    for gate in rng.choice(GATES, length):
        targets = rng.choice(qubits, 1 + gate.is_two_qubit_gate, replace=False)
        circuit.append(gate.name, targets.tolist())
    return circuit


def code(seed, n, k, redundant=False):
    """Signed stabilizers with Y factors, and logicals."""
    scramble = clifford(np.random.default_rng(seed), n, 12 * n)
    images = [stim.PauliString("I" * q + "Z" + "I" * (n - q - 1)).after(scramble) for q in range(n)]
    stabilizers = images[k:] + ([images[k] * images[-1]] if redundant else [])
    return stabilizers, images[:k]


def _noise(rng, qubits):
    a, b, c = rng.choice(qubits, 3, replace=False)

    def p(count=1):
        return ",".join(map(str, rng.uniform(0, 0.12 / count, count)))

    return [
        f"X_ERROR({p()}) {a}",
        f"Y_ERROR[odd]({p()}) {a} {b}",
        f"Z_ERROR({p()}) {a}",
        f"DEPOLARIZE1({p()}) {a} {a}",
        f"DEPOLARIZE2[odd]({p()}) {a} {b}",
        f"PAULI_CHANNEL_1({p(3)}) {a}",
        f"PAULI_CHANNEL_2({p(15)}) {a} {b}",
        f"E({p()}) X{a} Y{b}\nELSE_CORRELATED_ERROR({p()}) Z{a}\n"
        f"ELSE_CORRELATED_ERROR({p()}) Y{c} X{b}",
        f"HERALDED_ERASE({p()}) {a}\nDETECTOR rec[-1]",
        f"HERALDED_PAULI_CHANNEL_1({p(4)}) {a}\nCZ rec[-1] {b}",
        f"I_ERROR({p()}) {a}\nII_ERROR({p()}) {a} {b}",
        f"MPAD({p()}) 0\nCX rec[-1] {a}",
        f"REPEAT 2 {{\nDEPOLARIZE1({p()}) {b}\nTICK\n}}",
    ]


def circuit(seed, qubits=5, observables=2):
    """A random Clifford and its inverse, with every kind of channel in between."""
    rng = np.random.default_rng(seed)
    forward = clifford(rng, qubits, 8 * qubits)
    watched = stim.PauliString("Z" + "I" * (qubits - 1)).after(forward)
    factors = "*".join(f"{'_XYZ'[watched[q]]}{q}" for q in watched.pauli_indices())
    middle = f"MPP(0.02) !{factors}\nDETECTOR rec[-1]"
    lines = [*map(str, forward), middle, *map(str, forward.inverse())]
    for noise in _noise(rng, qubits):
        lines.insert(rng.integers(len(lines) + 1), noise + "\nTICK")
    for q in range(qubits):
        reading = rng.choice(["M({}) {}", "MR({}) !{}", "H {1}\nMX({0}) {1}"])
        lines.append(reading.format(rng.uniform(0, 0.05), q))
        lines.append(f"OBSERVABLE_INCLUDE({q}) rec[-1]" if q < observables else "DETECTOR rec[-1]")
    return stim.Circuit("\n".join(lines))


def memory(distance, rounds, p=1e-3):
    return stim.Circuit.generated(
        "surface_code:rotated_memory_z",
        distance=distance,
        rounds=rounds,
        after_clifford_depolarization=p,
        before_measure_flip_probability=p,
    )
