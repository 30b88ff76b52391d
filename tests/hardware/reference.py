"""What Qiskit's own operators and channels make of a circuit."""

import functools
import itertools
import re

import numpy as np
import stim
from qiskit import QuantumCircuit
from qiskit.circuit import library
from qiskit.quantum_info import DensityMatrix, Kraus, Operator, Pauli, SuperOp


def unitary(circuit, n):
    """A Stim circuit's matrix, with stand-ins read as the interface defines them."""
    total = QuantumCircuit(n)
    for item in circuit:
        angles = [np.pi * float(a) for a in re.findall(r"=([^*]+)\*pi", item.tag)]
        for group in item.target_groups():
            qubits = [target.value for target in group]
            if item.tag.startswith("U3"):
                total.u(*angles, qubits)
            elif item.tag.split(",")[0] == "T":
                total.p(np.pi / 4 * (1 if item.name == "S" else -1), qubits)
            elif angles or "SPP" in item.name:
                axes = [t.pauli_type for t in group] if "SPP" in item.name else item.tag[2]
                half = (angles or [np.pi / 2 * (-1) ** ("DAG" in item.name)])[0] / 2
                pauli = Pauli("".join(axes)[::-1]).to_matrix()
                total.unitary(np.cos(half) * np.eye(len(pauli)) - 1j * np.sin(half) * pauli, qubits)
            else:
                total.append(exact(item.name), qubits)
    return Operator(total)


@functools.cache
def exact(name):
    """Stim keeps its matrices in single precision."""
    left, _, right = np.linalg.svd(stim.gate_data(name).unitary_matrix.astype(complex))
    return library.UnitaryGate(left @ right)


def depolarizing(infidelity, n):
    """The mixture of the identity and the wholly random channel that has this infidelity."""
    paulis = [Pauli("".join(p)).to_matrix() for p in itertools.product("IXYZ", repeat=n)]
    mixed = infidelity * 2**n / (2**n - 1)
    random = SuperOp(Kraus([pauli / 2**n for pauli in paulis]))
    return (1 - mixed) * SuperOp(np.eye(4**n)) + mixed * random


def relaxation(seconds, t1, t2):
    """Decay towards |0> and dephasing, averaged over the Paulis."""
    kept, coherent = np.exp(-seconds / t1), np.exp(-seconds / t2)
    decay = SuperOp(
        np.array([[1, 0, 0, 1 - kept], [0, coherent, 0, 0], [0, 0, coherent, 0], [0, 0, 0, kept]])
    )
    turned = [SuperOp(Pauli(p)) @ decay @ SuperOp(Pauli(p)) for p in "IXYZ"]
    return SuperOp(sum(channel.data for channel in turned) / 4)


class Ensemble:
    """An unnormalised density matrix for each value of the classical bits."""

    def __init__(self, qubits, bits):
        self.states = {(0,) * bits: DensityMatrix.from_label("0" * qubits)}

    def evolve(self, channel, qubits, where=lambda bits: True):
        for bits, state in self.states.items():
            if where(bits):
                self.states[bits] = state.evolve(channel, list(qubits))

    def measure(self, qubit, bit, error=0.0):
        states = {}
        for (bits, state), true, read in itertools.product(self.states.items(), (0, 1), (0, 1)):
            part = state.evolve(Operator.from_label(str(true)), [qubit])
            part *= error if read != true else 1 - error
            key = (*bits[:bit], read, *bits[bit + 1 :])
            states[key] = states[key] + part if key in states else part
        self.states = states

    def probability(self, event):
        return sum(state.trace().real for bits, state in self.states.items() if event(bits))

    def mean(self, parity):
        return 1 - 2 * self.probability(lambda bits: sum(bits[i] for i in parity) % 2)
