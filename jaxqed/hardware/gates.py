"""A Qiskit gate as Stim operations, with tagged stand-ins for those that are not Clifford."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
import stim
from qiskit.circuit import Barrier, ControlledGate, Gate, QuantumCircuit
from qiskit.circuit.library import UnitaryGate, get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator
from qiskit.synthesis import OneQubitEulerDecomposer

from jaxqed.circuits.operations import Operation

_ROUNDING = 1e-12  # a transpiler's arithmetic leaves a Clifford gate about this far from exact
_AXES = {"rx": "X", "ry": "Y", "rz": "Z", "p": "Z", "u1": "Z"}
_AXES |= {"rxx": "XX", "ryy": "YY", "rzz": "ZZ", "rzx": "ZX"}
_T_GATES = {"t": "S", "tdg": "S_DAG"}

STANDARD_GATES = {
    name: gate for name, gate in get_standard_gate_name_mapping().items() if isinstance(gate, Gate)
}
_STANDARD_NAMES = {gate.base_class: name for name, gate in STANDARD_GATES.items()}


class VendorGate(Gate):
    """A gate that a device runs as one operation, and that Qiskit has no class for."""

    def __init__(self, name: str, definition: QuantumCircuit) -> None:
        super().__init__(name, definition.num_qubits, [])
        self.definition = definition


def standard_name(operation: Any) -> str:
    """The name of the standard gate of this class, whatever this one is called; or else ""."""
    if (
        isinstance(operation, ControlledGate)
        and operation.ctrl_state + 1 < 2**operation.num_ctrl_qubits
    ):
        return ""
    return _STANDARD_NAMES.get(getattr(operation, "base_class", None), "")


def recognised(operation: Any) -> Any:
    """The standard gate in place of a defined one that has both its name and its matrix.

    Exporters write out a definition of `ecr`, `rzz` and others, which are still one gate each.
    """
    known = STANDARD_GATES.get(operation.name)
    if known is None or standard_name(operation) or not isinstance(operation, Gate):
        return operation
    if (operation.num_qubits, len(operation.params)) != (known.num_qubits, len(known.params)):
        return operation
    try:
        standard = known.base_class(*operation.params)
        same = Operator(operation).equiv(Operator(standard), rtol=0, atol=_ROUNDING)
    except (QiskitError, TypeError):  # it is opaque, or a parameter has no value
        return operation
    return standard if same else operation


def is_one_gate(operation: Any) -> bool:
    """Whether it is one physical gate even where no target lists it."""
    if not isinstance(operation, Gate) or operation.num_qubits > 2:
        return False
    if standard_name(operation) or isinstance(operation, UnitaryGate | VendorGate):
        return True
    return hasattr(operation, "__array__") and operation.definition is None


def gate_operations(gate: Any, qubits: tuple[int, ...]) -> Sequence[Operation]:
    """One physical gate. Only the last operation takes a noise model's noise.

    Raises:
        QiskitError: If the gate has neither a matrix nor a definition.
    """
    if name := standard_name(gate):
        return _standard_operations(name, tuple(map(float, gate.params)), qubits)
    return _operations(gate, qubits)


@lru_cache(maxsize=2**14)
def _standard_operations(
    name: str, angles: tuple[float, ...], qubits: tuple[int, ...]
) -> Sequence[Operation]:
    return _operations(STANDARD_GATES[name].base_class(*angles), qubits)


def _operations(gate: Any, qubits: tuple[int, ...]) -> Sequence[Operation]:
    if not qubits or isinstance(gate, Barrier):
        return ()
    if len(qubits) > 2:
        return _definition(gate, qubits)
    targets = tuple(map(str, qubits))
    matrix = Operator(gate).data
    tableau = _tableau(matrix)
    if name := _clifford_names().get(str(tableau)):
        return (Operation(name, targets),)
    if rotation := _rotation(gate, matrix, targets, is_clifford=tableau is not None):
        return (rotation,)
    parts = _definition(gate, qubits)
    if tableau is not None and any(op.tag != "noiseless" for op in parts):
        # Qiskit's synthesis of a Clifford matrix has arbitrary angles, which cost far more.
        parts = [
            Operation(item.name, tuple(targets[t.value] for t in item.targets_copy())).exempted()
            for item in tableau.to_circuit()
        ]
    return (*parts, Operation("II", targets, tag=standard_name(gate) or _plain_name(gate)))


def _plain_name(gate: Any) -> str:
    """A name for a tag. One with brackets could be taken for a rotation."""
    return gate.name if gate.name.isidentifier() else "gate"


def _definition(gate: Any, qubits: tuple[int, ...]) -> list[Operation]:
    body = gate.definition
    if body is None:
        body = UnitaryGate(Operator(gate)).definition
    return [
        op.exempted()
        for item in body.data
        for op in gate_operations(
            item.operation, tuple(qubits[body.find_bit(qubit).index] for qubit in item.qubits)
        )
        if op.name != "II"
    ]


def _rotation(
    gate: Any, matrix: np.ndarray, targets: tuple[str, ...], is_clifford: bool
) -> Operation | None:
    """The gate as one rotation, if it is one. Each gate on one qubit is."""
    name = standard_name(gate)
    axes = _AXES.get(name, "")
    if name in _T_GATES:
        return Operation(_T_GATES[name], targets, tag="T")
    if len(axes) == 1:
        return Operation("I", targets, tag=f"R_{axes}({_angles(gate.params)})")
    if len(targets) == 1:
        euler = gate.params if name in ("u", "u3") else OneQubitEulerDecomposer("U3").angles(matrix)
        return Operation("I", targets, tag=f"U3({_angles(euler)})")
    if not axes:
        return None
    product = "*".join(axis + target for axis, target in zip(axes, targets, strict=True))
    if not is_clifford:
        return Operation("SPP", (product,), tag=f"R_PAULI({_angles(gate.params)})")
    quarter_turns = round(2 * float(gate.params[0]) / math.pi) % 4
    return {1: Operation("SPP", (product,)), 3: Operation("SPP_DAG", (product,))}.get(quarter_turns)


def _angles(radians: Sequence[Any]) -> str:
    named = zip(("theta", "phi", "lambda"), radians, strict=False)
    return ", ".join(f"{name}={float(angle) / math.pi!r}*pi" for name, angle in named)


def _tableau(matrix: np.ndarray) -> stim.Tableau | None:
    """The gate's tableau if it is Clifford, that is, if it turns each X and Z into a Pauli."""
    qubits = len(matrix).bit_length() - 1
    paulis, matrices = _paulis(qubits)
    images: dict[str, list[stim.PauliString]] = {"X": [], "Z": []}
    for axis, own in images.items():
        for qubit in range(qubits):
            generator = stim.PauliString("_" * qubit + axis + "_" * (qubits - qubit - 1))
            image = matrix @ matrices[paulis.index(generator)] @ matrix.conj().T
            distances = abs(matrices - image).max(axis=(1, 2))
            if not distances.min() < _ROUNDING:
                return None
            own.append(paulis[distances.argmin()])
    return stim.Tableau.from_conjugated_generators(xs=images["X"], zs=images["Z"])


@cache
def _paulis(qubits: int) -> tuple[list[stim.PauliString], np.ndarray]:
    """Each Pauli with either sign, and their matrices in Qiskit's order of qubits."""
    paulis = [sign * pauli for pauli in stim.PauliString.iter_all(qubits) for sign in (1, -1)]
    return paulis, np.array([p.to_unitary_matrix(endian="little") for p in paulis], complex)


@cache
def _clifford_names() -> dict[str, str]:
    return {
        str(data.tableau): name
        for name, data in stim.gate_data().items()
        if data.is_unitary and not data.takes_pauli_targets
    }
