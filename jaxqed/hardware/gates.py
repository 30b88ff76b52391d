"""A Qiskit gate as Stim operations, with tagged stand-ins for those that are not Clifford."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import stim

from jaxqed.circuits.operations import Operation

_ROUNDING = 1e-12  # a transpiler's arithmetic leaves a Clifford gate about this far from exact
_AXES = {"rx": "X", "ry": "Y", "rz": "Z", "p": "Z", "u1": "Z"}
_AXES |= {"rxx": "XX", "ryy": "YY", "rzz": "ZZ", "rzx": "ZX"}
_T_GATES = {"t": "S", "tdg": "S_DAG"}


@cache
def standard_gates() -> dict[str, Any]:
    from qiskit.circuit.library import get_standard_gate_name_mapping

    return get_standard_gate_name_mapping()


def gate_operations(gate: Any, qubits: Sequence[int]) -> list[Operation]:
    """One physical gate. Only the last operation takes a noise model's noise."""
    if not qubits:
        return []
    if single := _single_operation(gate, qubits):
        return [single]
    body = gate.definition
    inner = [
        op.exempted()
        for item in body.data
        for op in gate_operations(
            item.operation, [qubits[body.find_bit(q).index] for q in item.qubits]
        )
        if op.name != "II"
    ]
    targets = tuple(map(str, qubits))
    return [
        *inner,
        Operation("II", targets, tag=gate.name) if targets[1:] else Operation("I", targets),
    ]


def _single_operation(gate: Any, qubits: Sequence[int]) -> Operation | None:
    from qiskit.quantum_info import Operator
    from qiskit.synthesis import OneQubitEulerDecomposer

    if len(qubits) > 2:
        return None
    targets, matrix = tuple(map(str, qubits)), Operator(gate).data
    if name := _clifford_names().get(_phases(matrix)):
        return Operation(name, targets)
    standard = standard_gates().get(gate.name)
    name = gate.name if standard is not None and gate.base_class is standard.base_class else ""
    if name in _T_GATES:
        return Operation(_T_GATES[name], targets, tag="T")
    if axes := _AXES.get(name):
        if len(axes) == 1:
            return Operation("I", targets, tag=f"R_{axes}({_angles(gate.params)})")
        product = "*".join(map(str.__add__, axes, targets))
        if _phases(matrix):
            quarters = round(2 * float(gate.params[0]) / math.pi) % 4
            return (
                Operation("SPP" if quarters == 1 else "SPP_DAG", (product,))
                if quarters % 2
                else None
            )
        return Operation("SPP", (product,), tag=f"R_PAULI({_angles(gate.params)})")
    if len(qubits) == 2:
        return None
    euler = gate.params if name in ("u", "u3") else OneQubitEulerDecomposer("U3").angles(matrix)
    return Operation("I", targets, tag=f"U3({_angles(euler)})")


def _angles(radians: Sequence[Any]) -> str:
    named = zip(("theta", "phi", "lambda"), radians, strict=False)
    return ", ".join(f"{name}={float(angle) / math.pi!r}*pi" for name, angle in named)


def _phases(matrix: np.ndarray, tolerance: float = _ROUNDING) -> tuple[complex, ...]:
    """The entries over the first large one, if each is 0 or a power of i, as a Clifford's are."""
    entries = matrix.ravel() / matrix.ravel()[np.argmax(abs(matrix) > 0.4)]
    return tuple(entries.round()) if abs(entries - entries.round()).max() < tolerance else ()


@cache
def _clifford_names() -> dict[tuple[complex, ...], str]:
    return {
        _phases(data.unitary_matrix, 1e-5): name
        for name, data in stim.gate_data().items()
        if data.is_unitary and not data.takes_pauli_targets
    }
