"""OpenQASM as exporters write it, against matrices and the same program spelled plainly."""

import itertools

import numpy as np
import pytest
import stim
from scipy.linalg import block_diag, expm

import jaxqed
from jaxqed import JaxqedError, JaxqedWarning
from jaxqed.hardware.qasm import is_qasm, read_qasm
from tests.support import close

qiskit = pytest.importorskip("qiskit")
from qiskit.circuit.random import random_circuit  # noqa: E402
from qiskit.quantum_info import Operator, Pauli  # noqa: E402

from tests.hardware.reference import unitary  # noqa: E402

TWO = 'OPENQASM 2.0;\ninclude "hqslib1.inc";\nqreg q[3];\ncreg c[2];\ncreg s[2];\n'
THREE = 'OPENQASM 3.0;\ninclude "stdgates.inc";\nqubit[3] q;\nbit[2] c;\nbit[2] s;\n'


@pytest.fixture
def read(tmp_path):
    def of(text, *parities):
        (tmp_path / "a.qasm").write_text(text, encoding="utf-8")
        return read_qasm(tmp_path / "a.qasm", *parities)

    return of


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
        ("OPENQASM 3; qubit q; bit c; while (c) { reset q; }", "line 1: this while loop"),
        ("OPENQASM 3; qubit q; bit c; if (c) { U(0.1,0,0) q; }", "line 1 is not a Pauli"),
        ("OPENQASM 3; qubit q; bit c; if (c) { U(pi/2,0,0) q; }", "line 1 is not a Pauli"),
        ("OPENQASM 2.0; qreg q[2]; creg c[2]; measure q -> c; if(c==1) U(0,0,0) q;", "not one bit"),
        ("OPENQASM 3; bit[2] c; qubit[2] q; c = measure q; if (c[0] && c[1]) x q;", "not one bit"),
        ("OPENQASM 2.0;\nqreg q[1];\nif(d[0]==1) U(0,0,0) q;", "line 3: 'd' is not declared"),
        ("OPENQASM 2.0;\nqreg q[1]; creg c[1];\nif(c\n==1)\nU(0,0,0) q;\nfoo q;", "line 6: .*foo"),
        ("OPENQASM 2.0;\nqreg q[1];\nreset q", "line 3"),
        ("OPENQASM 3; qubit[2] q;\nfor int i in [0:2] { x q[i]; }", "line 2: the index 'i' is"),
        ("OPENQASM 3; qubit[2] q; cx q[0], q[0];", "same qubit twice"),
        ("OPENQASM 3; qubit q; rx q;", "rx takes 1 angles, not 0"),
        ("OPENQASM 3; qubit q; rx(1.0/0) q;", "division by zero"),
        ("OPENQASM 3; input float a; qubit q; rx(a) q;", "'a' has no value"),
        ("OPENQASM 3; qubit q; gate g a { g a; } g q;", "'g' is not defined"),
        ("OPENQASM 3; qubit q; for int i in [0:1] { break; }", "break statement is not"),
        ("OPENQASM 3;\nqubit q;\n#pragma braket noise bit_flip(0.1) q\n", "line 3: the pragma"),
        ("OPENQASM 2.0; qreg q[99999999999];", "Too many"),
    ],
)
def test_bad_programs_are_named(tmp_path, text, message):
    (tmp_path / "a.qasm").write_text(text)
    with pytest.raises(JaxqedError, match=message):
        read_qasm(tmp_path / "a.qasm")


def test_a_published_file_has_the_result_of_its_stim_twin(public):
    twins = read_qasm(public("steane_zero_verified.qasm"), [[0]])
    other = jaxqed.read_circuit(public("steane_zero_verified.stim"))
    other.append("DETECTOR", [stim.target_rec(-1)])
    close(*(jaxqed.CircuitModel(c, p=0.01).rates().discard for c in (twins, other)), 1e-14)


@pytest.mark.parametrize(
    "start,text,holds",
    [
        (TWO, "if(c[0]==1) x q[2];", lambda a, b: a),
        (TWO, "barrier q[0],c[0]; barrier c; if(c[1]==0) x q[2];", lambda a, b: not b),
        (TWO, "s[0] = (c[0] ^ c[1]);\nif(s[0]==1) x q[2];", lambda a, b: a != b),
        (TWO, "s = c; s[1] = 0; if(s!=0) x q[2];", lambda a, b: a),
        (TWO, "s = (c >> 1); if(s>=1) x q[2];", lambda a, b: b),
        (TWO, "s[0] = c[0]; if(c[1]==1) s[0] = (~ s[0]); if(s==1) x q[2];", lambda a, b: a != b),
        (TWO, "creg bit[1]; bit[0] = c[1]; s[0] = c[0] & c[1]; if(bit==1) x q[2];", lambda a, b: b),
        (THREE, "if (c[0] == 1) x q[2];", lambda a, b: a),
        (THREE, "bit[1] m; m[0] = measure q[1]; if (m!=0) x q[2];", lambda a, b: b),
        (THREE, "if (c[0] ^ c[1]) { x q[2]; }", lambda a, b: a != b),
        (THREE, "if (c[0] == c[1]) { z q[2]; } else { y q[2]; }", lambda a, b: a != b),
        (THREE, "if ((c & 2) == 2) { x q[2]; }", lambda a, b: b),
        (THREE, "bool v; v = c[0] ^ c[1]; s[1] = !v; if (s[1]) x q[2];", lambda a, b: a == b),
        (THREE, "for int i in {0, 1} { s[0] ^= c[i]; } if (bool(s)) x q[2];", lambda a, b: a != b),
        (
            THREE,
            "int d; d = c[0]; switch (d) { case 0 { x q[2]; } default { z q[2]; } }",
            lambda a, b: not a,
        ),
    ],
)
def test_conditions(read, start, text, holds):
    measured = "h q[0]; h q[1]; measure q[0] -> c[0]; measure q[1] -> c[1];\n"
    circuit = read(f"{start}{measured}{text}\nmeasure q[2] -> s[0];")
    shots = circuit.compile_sampler(seed=0).sample(64).tolist()
    assert all(last == holds(a, b) for a, b, *_, last in shots)


@pytest.mark.parametrize(
    "text,plain",
    [
        (f"{TWO}gate reset_anc_1 a,b {{ cx a,b; }} reset_anc_1 q[0],q[1];", "CX 0 1"),
        (f"{THREE}for int i in [0:1] {{ cx q[0], q[1]; }}", "CX 0 1 0 1"),
        (f"{THREE}const int n = 2; for uint i in [n:-1:1] {{ cx q[i], q[i - 1]; }}", "CX 2 1 1 0"),
        (f"{THREE}for int i in [0:2] {{ if (i % 2 == 0) h q[i]; }}", "H 0 2"),
        (f"{THREE}let r = q[1:2] ++ q[{{0}}]; h r; sxdg q[-1];", "H 1 2 0\nSQRT_X_DAG 2"),
        (f"{THREE}gate g(z, a) b {{ rx(z) b; rz(a) b; }} g(pi, pi/2) q[0];", "X 0\nS 0"),
        (
            f"{THREE}gate iswap a, b {{ s a; s b; h a; cx a, b; cx b, a; h b; }} iswap q[0], q[1];",
            "ISWAP 0 1",
        ),
        (
            "OPENQASM 3.0;\nbit[2] b;\nqubit[2] q;\ncnot q[0], q[1];\nb[0] = measure q[0];",
            "CX 0 1\nM 0",
        ),
        ("OPENQASM 3.0;\n#pragma braket verbatim\nbox{\nv $0;\ncz $0, $3;\n}", "SQRT_X 0\nCZ 0 3"),
    ],
)
def test_the_same_as_spelled_plainly(read, text, plain):
    assert read(text) == stim.Circuit(plain)


def test_a_wide_gate_keeps_the_files_own_definition(read):
    body = "h c; cx b,c; tdg c; cx a,c; t c; cx b,c; tdg c; cx a,c; t b; t c; h c; z a; z a;"
    body += "cx a,b; t a; tdg b; cx a,b;"
    named = "OPENQASM 3; gate {0} a,b,c {{ {1} }} {0} $0,$1,$2;"
    assert read(named.format("ccx", body)) == read(named.format("toffoli", body))


def test_an_included_gate_keeps_its_definition(read, tmp_path):
    (tmp_path / "own.inc").write_text("gate swap a,b { CX a,b; }")
    text = 'OPENQASM 2.0; include "own.inc"; qreg q[2]; swap q[0],q[1];'
    assert read(text) == stim.Circuit("CX 0 1")


def test_a_division_of_integers_is_reported(read):
    with pytest.warns(JaxqedWarning, match="line 6, 1/2 divides integers"):
        assert read(f"{THREE}rx(1/2*pi) q[0];") == stim.Circuit("I 0")


def turn(**angles):
    return expm(-0.5j * sum(angle * Pauli(axes).to_matrix() for axes, angle in angles.items()))


def axis(angle):
    return np.array([[0, np.exp(-1j * angle)], [np.exp(1j * angle), 0]])


PHASE = np.exp(0.3j)
ROOT_X = np.array([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]) / 2
# As Braket's SDK gives them, with the first qubit as the highest bit.
BRAKET = {
    "i": np.eye(2),
    "si": np.diag([1, -1j]),
    "ti": np.diag([1, np.sqrt(-1j)]),
    "v": ROOT_X,
    "vi": ROOT_X.conj(),
    "phaseshift(0.3)": np.diag([1, PHASE]),
    "gpi(0.3)": axis(0.3),
    "gpi2(0.3)": expm(-0.25j * np.pi * axis(0.3)),
    "prx(0.3, 0.5)": expm(-0.15j * axis(0.5)),
    "cv": block_diag(np.eye(2), ROOT_X),
    "cphaseshift(0.3)": np.diag([1, 1, 1, PHASE]),
    "cphaseshift00(0.3)": np.diag([PHASE, 1, 1, 1]),
    "cphaseshift01(0.3)": np.diag([1, PHASE, 1, 1]),
    "cphaseshift10(0.3)": np.diag([1, 1, PHASE, 1]),
    "pswap(0.3)": block_diag(1, PHASE * axis(0), 1),
    "xy(0.3)": block_diag(1, expm(0.15j * axis(0)), 1),
    "xx(0.3)": turn(XX=0.3),
    "yy(0.3)": turn(YY=0.3),
    "zz(0.3)": turn(ZZ=0.3),
    "ms(0.3, 0.5, 0.7)": expm(-0.35j * np.kron(axis(0.3), axis(0.5))),
    "ecr": np.array([[0, 0, 1, 1j], [0, 0, 1j, 1], [1, -1j, 0, 0], [-1j, 1, 0, 0]]) / np.sqrt(2),
    "ccnot": block_diag(np.eye(6), axis(0)),
}


@pytest.mark.parametrize("call", BRAKET)
def test_brakets_gates(read, call):
    n = len(BRAKET[call]).bit_length() - 1
    operands = ", ".join(f"${qubit}" for qubit in reversed(range(n)))
    circuit = read(f"OPENQASM 3.0;\n{call} {operands};")
    assert unitary(circuit, n).equiv(BRAKET[call], 0, 1e-12)
    assert n > 2 or str(jaxqed.add_noise(circuit)).count("DEPOLARIZE") == 1
    if n < 3:  # a control makes the global phase matter
        controlled = read(f"OPENQASM 3.0;\nctrl @ {call} ${n}, {operands};")
        assert unitary(controlled, n + 1).equiv(block_diag(np.eye(2**n), BRAKET[call]), 0, 1e-10)


def test_quantinuums_general_gate_is_one_gate(read):
    circuit = read(f"{TWO}Rxxyyzz(0.1*pi,0.2,0.3) q[0],q[1];")
    assert unitary(circuit, 2).equiv(turn(XX=0.1 * np.pi, YY=0.2, ZZ=0.3), 0, 1e-12)
    assert str(jaxqed.add_noise(circuit)).count("DEPOLARIZE") == 1


@pytest.mark.parametrize("seed,version", [*itertools.product(range(4), ("qasm2", "qasm3"))])
def test_qiskits_exports_keep_their_operator(read, seed, version):
    circuit = random_circuit(3, 5, max_operands=3, seed=seed)
    found = read(getattr(qiskit, version).dumps(circuit))
    assert unitary(found, 3).equiv(Operator(circuit), 0, 1e-10)


def test_modifiers_agree_with_qiskits_importer(read):
    pytest.importorskip("qiskit_qasm3_import")
    text = f"""{THREE.replace("bit[2] s;", "")}gate g(a) b {{ gphase(a); U(a, 0.2, 0.3) b; }}
        ctrl @ g(0.4) q[0], q[1]; negctrl @ ctrl @ x q[2], q[0], q[1]; inv @ g(0.1) q;
        pow(0.5) @ inv @ cx q[1], q[2]; ctrl @ gphase(0.3) q[1]; cu(1, 2, 3, 4) q[0], q[2];"""
    assert unitary(read(text), 3).equiv(Operator(qiskit.qasm3.loads(text)), 0, 1e-10)
