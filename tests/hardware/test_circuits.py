"""Qiskit's circuits, against Qiskit's own matrices and simulator."""

import sys

import numpy as np
import pytest
import stim

import jaxqed
from jaxqed import JaxqedError
from tests.support import close

qiskit = pytest.importorskip("qiskit")
from qiskit import QuantumCircuit  # noqa: E402
from qiskit.circuit import Gate, Instruction, Parameter, library  # noqa: E402
from qiskit.circuit.classical import expr, types  # noqa: E402
from qiskit.quantum_info import Operator, random_clifford  # noqa: E402

from tests.hardware.reference import unitary  # noqa: E402

GATES = {
    name: gate
    for name, gate in library.get_standard_gate_name_mapping().items()
    if isinstance(gate, Gate) and 0 < gate.num_qubits <= 3
}


@pytest.mark.parametrize("name", GATES)
def test_every_standard_gate(name):
    gate = GATES[name]
    for angles in ([0.3, 1.1, -2.0, 0.7], [np.pi / 2] * 4, [-np.pi / 2, np.pi] * 2, [np.pi] * 4):
        circuit = QuantumCircuit(3)
        circuit.append(gate.base_class(*angles[: len(gate.params)]), [2, 0, 1][: gate.num_qubits])
        found = jaxqed.from_qiskit(circuit)
        assert unitary(found, 3).equiv(Operator(circuit), 0, 1e-12), angles
        if gate.num_qubits < 3:
            assert str(jaxqed.add_noise(found)).count("DEPOLARIZE") == 1


def test_only_exact_quarter_turns_become_clifford():
    circuit = QuantumCircuit(2)
    circuit.rz(3 * np.pi / 2, 0)
    circuit.rzz(np.pi / 2, 0, 1)
    circuit.r(np.pi / 2, np.pi / 2, 1)
    circuit.rz(1e-9, 0)
    wanted = f"S_DAG 0\nSQRT_ZZ 0 1\nSQRT_Y 1\nI[R_Z(theta={1e-9 / np.pi!r}*pi)] 0"
    assert jaxqed.from_qiskit(circuit) == stim.Circuit(wanted)


CONDITIONS = {
    "one": (lambda a, b: (a, 1), lambda a, b: a),
    "zero": (lambda a, b: (b, False), lambda a, b: not b),
    "not": (lambda a, b: expr.logic_not(a), lambda a, b: not a),
    "xor": (expr.bit_xor, lambda a, b: a != b),
    "equal": (expr.equal, lambda a, b: a == b),
    "constant": (lambda a, b: expr.not_equal(a, True), lambda a, b: not a),
}


@pytest.mark.parametrize("name", CONDITIONS)
def test_conditioned_paulis(name):
    condition, holds = CONDITIONS[name]
    circuit = QuantumCircuit(4, 4)
    circuit.h([0, 1])
    circuit.measure([1, 0], [1, 0])
    with circuit.if_test(condition(*circuit.clbits[:2])) as otherwise:
        circuit.rz(np.pi, 3)
        circuit.x(3)
    with otherwise:
        circuit.y(2)
    circuit.measure([2, 3], [2, 3])
    shots = jaxqed.from_qiskit(circuit).compile_sampler(seed=0).sample(64).tolist()
    assert all((one, other) == (holds(a, b), not holds(a, b)) for b, a, other, one in shots)


@pytest.mark.parametrize(
    "checks,message",
    [
        ([0], r"such as \[\[0, 1\]"),
        ([[1]], "bit 1 of check 0 is never measured"),
        ([[0], [-1]], "bit -1 of check 1 is not among the 2"),
        ([[0, 0]], "each once"),
    ],
)
def test_bad_parities_are_named(checks, message):
    circuit = QuantumCircuit(1, 2)
    circuit.measure(0, 0)
    with pytest.raises(JaxqedError, match=message):
        jaxqed.from_qiskit(circuit, checks)


def test_an_unbound_parameter_is_named():
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("turn"), 0)
    with pytest.raises(JaxqedError, match="turn has no value"):
        jaxqed.from_qiskit(circuit)


def test_without_qiskit_the_error_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "qiskit", None)
    with pytest.raises(JaxqedError, match=r"pip install '\.\[qiskit\]'"):
        jaxqed.from_qiskit(None)


def test_a_rotation_whose_entries_are_gaussian_integers_is_not_clifford():
    circuit = QuantumCircuit(2, 2)
    circuit.rxx(np.arccos(-0.6), 0, 1)
    circuit.measure([0, 1], [0, 1])
    close(jaxqed.CircuitModel(jaxqed.from_qiskit(circuit, [], [[1]])).expectations(), [-0.6])


@pytest.mark.parametrize("name", [name for name, gate in GATES.items() if gate.params])
def test_special_angles(name):
    gate = GATES[name]
    for ratio in (2, 1 / 2, 3, np.sqrt(2), 1 + 1e-9):
        circuit = QuantumCircuit(2)
        angles = [2 * np.arctan(ratio), np.pi / 2, np.pi / 4, 0][: len(gate.params)]
        circuit.append(gate.base_class(*angles), [1, 0][: gate.num_qubits])
        assert unitary(jaxqed.from_qiskit(circuit), 2).equiv(Operator(circuit), 0, 1e-12)


def test_a_clifford_matrix_needs_no_rotation():
    for seed in range(5):
        circuit = QuantumCircuit(2)
        circuit.unitary(random_clifford(2, seed).to_matrix(), [1, 0])
        circuit.append(random_clifford(2, seed + 10), [0, 1])
        found = jaxqed.from_qiskit(circuit)
        assert "pi" not in str(found) and unitary(found, 2).equiv(Operator(circuit), 0, 1e-12)


@pytest.mark.parametrize(
    "name", ["reset_anc_1", "measure", "barrier", "delay", "box", "if_else", "cz", "unitary", "t"]
)
def test_a_name_changes_nothing(name):
    body = QuantumCircuit(2, name=name)
    body.h(0)
    body.cx(0, 1)
    for instruction in (body.to_gate(), body.to_instruction()):
        circuit = QuantumCircuit(2)
        circuit.append(instruction, [1, 0])
        assert jaxqed.from_qiskit(circuit) == stim.Circuit("H 1\nCX 1 0")


@pytest.mark.parametrize(
    "kind,name,bits,wanted",
    [
        ("MeasureReset", "measure_reset", 1, "M 0\nR 0"),
        ("MeasureReset", "measure_reset_2", 1, "M 0\nR 0"),
        ("MidCircuitMeasure", "measure_reset_free", 1, "M 0"),
        ("MidCircuitReset", "reset_fast", 0, "R 0"),
        ("Instruction", "measure_reset_2", 1, "M 0\nR 0"),
        ("Instruction", "measure_2", 1, "M 0"),
    ],
)
def test_ibms_measurements_and_resets(kind, name, bits, wanted):
    circuit = QuantumCircuit(1, 1)
    circuit.append(type(kind, (Instruction,), {})(name, 1, bits, []), [0], [0] * bits)
    assert jaxqed.from_qiskit(circuit) == stim.Circuit(wanted)


def test_loops_stores_and_switches():
    circuit = QuantumCircuit(5, 6)
    register = circuit.cregs[0]
    circuit.h([0, 1])
    circuit.measure([0, 1], [0, 1])
    differ = circuit.add_var("differ", expr.bit_xor(register[0], register[1]))
    with circuit.if_test(differ):
        circuit.x(2)
    with circuit.switch(expr.cast(expr.bit_and(register, 2), types.Uint(2))) as case:
        with case(0):
            circuit.z(3)
        with case(case.DEFAULT):
            circuit.x(3)
    with circuit.for_loop([1, 3]) as i:
        circuit.rx(i * np.pi, 4)
        circuit.rx(np.pi / 2, 4)
    circuit.measure([2, 3, 4], [2, 3, 4])
    circuit.store(register[5], expr.logic_not(differ))
    found = jaxqed.from_qiskit(circuit, [[2, 5]])
    for a, b, *others, _ in found.compile_sampler(seed=0).sample(32).tolist():
        assert others == [a != b, b, True]
    counts = jaxqed.Counts.from_qiskit({"110000": 9, "010000": 1}, found)
    assert counts.accepted == 9
    assert jaxqed.add_noise(found).num_measurements == 6 and "MPAD(" not in str(
        jaxqed.add_noise(found)
    )
