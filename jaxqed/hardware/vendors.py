"""The gates that OpenQASM files use without defining them: Qiskit's, Braket's and Quantinuum's."""

import math
from collections.abc import Callable
from typing import NamedTuple

from qiskit.circuit import Gate, QuantumCircuit, library

from jaxqed.hardware.gates import STANDARD_GATES, VendorGate


class Signature(NamedTuple):
    """How to make a gate from its angles, how many of those it takes, and how many qubits."""

    make: Callable[..., Gate]
    angles: int
    qubits: int


def _rxxyyzz(xx: float, yy: float, zz: float) -> Gate:
    body = QuantumCircuit(2)
    body.rxx(xx, 0, 1)
    body.ryy(yy, 0, 1)
    body.rzz(zz, 0, 1)
    return VendorGate("Rxxyyzz", body)


def _molmer_sorensen(first: float, second: float, turn: float) -> Gate:
    """A rotation about the product of two axes in the XY plane, at angles `first` and `second`."""
    body = QuantumCircuit(2)
    body.rz(-first, 0)
    body.rz(-second, 1)
    body.rxx(turn, 0, 1)
    body.rz(first, 0)
    body.rz(second, 1)
    return VendorGate("ms", body)


def _phase_on(state: str) -> Callable[[float], Gate]:
    """A phase on one basis state, whose first digit is the first qubit's."""

    def make(angle: float) -> Gate:
        body = QuantumCircuit(2)
        zeros = [qubit for qubit, digit in enumerate(state) if digit == "0"]
        body.x(zeros)
        body.cp(angle, 0, 1)
        body.x(zeros)
        return VendorGate(f"cphaseshift{state}", body)

    return make


def _phased_swap(angle: float) -> Gate:
    body = QuantumCircuit(2, global_phase=angle / 2)
    body.rzz(angle, 0, 1)
    body.swap(0, 1)
    return VendorGate("pswap", body)


def _gpi(axis: float) -> Gate:
    return library.UGate(math.pi, axis, math.pi - axis)


# OpenQASM 3's stdgates.inc is among these. Cirq and IBM use others of them with no definition.
QISKIT = {
    name: Signature(gate.base_class, len(gate.params), gate.num_qubits)
    for name, gate in STANDARD_GATES.items()
    if gate.num_qubits
}
QISKIT |= {"U": QISKIT["u"], "CX": QISKIT["cx"], "phase": QISKIT["p"], "cphase": QISKIT["cp"]}

_BRAKET_NAMES = {
    **{"i": "id", "si": "sdg", "ti": "tdg", "v": "sx", "vi": "sxdg", "phaseshift": "p"},
    **{"prx": "r", "cnot": "cx", "cv": "csx", "cphaseshift": "cp", "ccnot": "ccx"},
    **{"xx": "rxx", "yy": "ryy", "zz": "rzz"},
}
BRAKET = {name: QISKIT[own] for name, own in _BRAKET_NAMES.items()} | {
    "gpi": Signature(_gpi, 1, 1),
    "gpi2": Signature(lambda axis: library.RGate(math.pi / 2, axis), 1, 1),
    "ms": Signature(_molmer_sorensen, 3, 2),
    "xy": Signature(lambda angle: library.XXPlusYYGate(-angle), 1, 2),
    "pswap": Signature(_phased_swap, 1, 2),
    **{f"cphaseshift{state}": Signature(_phase_on(state), 1, 2) for state in ("00", "01", "10")},
}

# What hqslib1.inc has beyond qelib1.inc.
QUANTINUUM = {
    "U1q": QISKIT["r"],
    "Rz": QISKIT["rz"],
    "RZZ": QISKIT["rzz"],
    "ZZ": Signature(lambda: library.RZZGate(math.pi / 2), 0, 2),
    "Rxxyyzz": Signature(_rxxyyzz, 3, 2),
    "cs": QISKIT["cs"],
    "csdg": QISKIT["csdg"],
}
