"""A program that expands past the limit is refused before it is expanded."""

import pytest

import jaxqed
from jaxqed import TooLargeError
from jaxqed.hardware.qasm import read_qasm
from jaxqed.hardware.steps import Program

qiskit = pytest.importorskip("qiskit")
from qiskit import QuantumCircuit  # noqa: E402
from qiskit.circuit import Gate  # noqa: E402
from qiskit.transpiler import Target  # noqa: E402


@pytest.fixture(autouse=True)
def nothing_is_expanded(monkeypatch):
    add = Program.add

    def counted(program, step):
        assert len(program.steps) < 2000
        add(program, step)

    monkeypatch.setattr(Program, "add", counted)


def nested(version, call="g{i}(t) a;", last="g40"):
    """Forty gates, each of which calls the one before twice."""
    names = [*(f"g{i}" for i in range(1, 40)), last]
    gates = [f"gate {name}(t) a {{ {call.format(i=i) * 2} }}" for i, name in enumerate(names)]
    start = f"OPENQASM {version}; qreg q[1]; gate g0(t) a {{ U(t,0,0) a; }}"
    return "\n".join([start, *gates, f"{last}(1) q[0];"])


PROGRAMS = {
    "version 2": nested(2.0),
    "version 3": nested(3.0),
    "ever new angles": nested(2.0).replace("(t) a;g", "(2*t+1) a;g"),
    "a standard name": nested(2.0, last="rx"),
    "inverses": nested(3.0, "inv @ g{i}(t) a;"),
    "powers": nested(3.0, "pow(2) @ g{i}(t) a;"),
    "no gate at all": nested(2.0).replace("U(t,0,0) a;", ""),
    "a long loop": f"OPENQASM 3; qubit q; for int i in [0:{10**30}] {{ x q; }}",
    "a long body": "OPENQASM 3; qubit[999] q; for int i in [0:9999] { x q; }",
    "nested loops": "OPENQASM 3; qubit q;" + "for int i in [0:1] {" * 25 + "}" * 25,
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_openqasm(tmp_path, name):
    (tmp_path / "a.qasm").write_text(PROGRAMS[name])
    with pytest.raises(TooLargeError, match="once gates and loops are expanded"):
        read_qasm(tmp_path / "a.qasm")


def shared_definitions():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    for _ in range(40):
        gate = Gate("g", 1, [])
        gate.definition = circuit
        circuit = QuantumCircuit(1)
        circuit.append(gate, [0])
        circuit.append(gate, [0])
    return circuit


def long_loop():
    circuit = QuantumCircuit(1)
    with circuit.for_loop(range(10**12)):
        circuit.x(0)
    return circuit


@pytest.mark.parametrize(
    "build", [shared_definitions, long_loop, lambda: qiskit.qasm2.loads(nested(2.0))]
)
def test_qiskits_objects(build):
    target = Target()
    target.add_instruction(Gate("g", 1, []), {(0,): None})
    for device in (None, target):
        with pytest.raises(TooLargeError, match="once gates and loops are expanded"):
            jaxqed.from_qiskit(build(), target=device)


def test_a_gate_that_holds_itself():
    class Endless(Gate):
        def _define(self):
            self.definition = QuantumCircuit(1)
            self.definition.append(Endless("endless", 1, []), [0])

    circuit = QuantumCircuit(1)
    circuit.append(Endless("endless", 1, []), [0])
    with pytest.raises(TooLargeError, match="nested gates"):
        jaxqed.from_qiskit(circuit)
