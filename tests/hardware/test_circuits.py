"""Qiskit's circuits, against Qiskit's own matrices and simulator."""

import functools
import re
import sys

import numpy as np
import pytest
import stim

import jaxqed
from jaxqed import JaxqedError
from jaxqed.hardware.qasm import is_qasm, read_qasm
from tests.support import close

qiskit = pytest.importorskip("qiskit")
from qiskit import QuantumCircuit  # noqa: E402
from qiskit.circuit import Gate, Parameter, library  # noqa: E402
from qiskit.circuit.classical import expr  # noqa: E402
from qiskit.quantum_info import Operator, Pauli  # noqa: E402

GATES = {
    name: gate
    for name, gate in library.get_standard_gate_name_mapping().items()
    if isinstance(gate, Gate) and 0 < gate.num_qubits <= 3
}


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


PROGRAMS = {
    "2": 'OPENQASM 2.0;\ninclude "qelib1.inc";\ngate bell a,b { h a; cx a,b; }\n'
    "qreg q[1]; qreg r[1]; creg c[1]; creg d[1];\nbell q[0],r[0]; barrier q,r; // é\n"
    "measure q[0] -> c[0]; if(c==1) x r[0]; reset q[0]; measure r[0] -> d[0];",
    "3": 'OPENQASM 3.0;\ninclude "stdgates.inc";\nbit[2] c;\nh $0; cx $0,$1; barrier $0,$1;\n'
    "c[0] = measure $0; if (c[0]) { x $1; } reset $0; delay[5ns] $1; c[1] = measure $1;",
}


@pytest.mark.parametrize("version", PROGRAMS)
def test_openqasm(tmp_path, version):
    (tmp_path / "file").write_text(PROGRAMS[version], encoding="utf-16", newline="\r\n")
    assert is_qasm(tmp_path / "file") and not is_qasm(tmp_path / "absent")
    assert read_qasm(tmp_path / "file", [[1]]) == stim.Circuit(
        "H 0\nCX 0 1\nTICK\nM 0\nCX rec[-1] 1\nR 0\nM 1\nDETECTOR[bits 1 of 2] rec[-1]"
    )


@pytest.mark.parametrize(
    "text,wanted",
    [
        (
            'OPENQASM 2.0; include "hqslib1.inc"; qreg q[2];\n'
            "U1q(pi/2,0) q[0]; Rz(pi) q[1]; ZZ q[0],q[1]; RZZ(-pi/2) q[0],q[1];",
            "SQRT_X 0\nZ 1\nSQRT_ZZ 0 1\nSQRT_ZZ_DAG 0 1",
        ),
        ('OPENQASM 3; include "stdgates.inc"; cx $150, $7;', "CX 150 7"),
        ('OPENQASM 2.0; include "qelib1.inc"; gate sx a { z a; } qreg q[1]; sx q;', "Z 0"),
    ],
    ids=["Quantinuum", "physical qubits", "own definition"],
)
def test_dialects(tmp_path, text, wanted):
    (tmp_path / "a.qasm").write_text(text)
    assert read_qasm(tmp_path / "a.qasm") == stim.Circuit(wanted)


@pytest.mark.parametrize(
    "text,message",
    [
        ("OPENQASM 2.0;\nqreg q[1];\nfoo q;", "line 3: .*foo"),
        ("OPENQASM 3;\nqubit q;\nreset reset;", "line 3"),
        ("OPENQASM 3;\nqubit q;\nfoo q;", "line 3: .*foo"),
        ("OPENQASM 2.0; opaque foo a; qreg q[2]; reset q[0]; foo q[1];", r"1 \(foo on qubits \[1"),
        ("OPENQASM 3; qubit q; bit c; while (c) { reset q; }", r"instruction 0 \(while_loop"),
        ("OPENQASM 3; qubit q; bit c; if (c) { U(0.1,0,0) q; }", "0 .* not a Pauli"),
        ("OPENQASM 3; qubit q; bit c; if (c) { U(pi/2,0,0) q; }", "0 .* not a Pauli"),
        ("OPENQASM 2.0; qreg q[1]; creg c[2]; if(c==1) U(0,0,0) q;", "not one bit"),
        ("OPENQASM 2.0; qreg q[99999999999];", "Too many"),
    ],
)
def test_bad_programs_are_named(tmp_path, text, message):
    (tmp_path / "a.qasm").write_text(text)
    with pytest.raises(JaxqedError, match=message):
        read_qasm(tmp_path / "a.qasm")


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
    with pytest.raises(JaxqedError, match=r"pip install 'jaxqed\[qiskit\]'"):
        jaxqed.from_qiskit(None)


def test_a_published_file_has_the_result_of_its_stim_twin(public):
    twins = read_qasm(public("steane_zero_verified.qasm"), [[0]])
    other = jaxqed.read_circuit(public("steane_zero_verified.stim"))
    other.append("DETECTOR", [stim.target_rec(-1)])
    close(*(jaxqed.CircuitModel(c, p=0.01).rates().discard for c in (twins, other)), 1e-14)
