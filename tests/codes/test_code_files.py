"""Codes in the forms that people keep them."""

import json

import numpy as np
import pytest
from scipy import io, sparse

from jaxqed import Code, JaxqedError, JaxqedWarning

PAULIS = ["XXXX", "ZZII", "IIZZ"]
HX, HZ = np.array([[1, 1, 1, 1]]), np.array([[1, 1, 0, 0], [0, 0, 1, 1]])
SYMPLECTIC = np.block([[HX, 0 * HX], [0 * HZ, HZ]])
PAIR = {"hx": HX.tolist(), "hz": HZ.tolist()}


@pytest.mark.parametrize(
    "text",
    [
        "X;X;X;X\nZ;Z;I;I;\nI;I;Z;Z",
        '"+","X","X","X","X"\n"+Z","Z","_","_"\ni,i,z,z',
        "stabilizers: ['X0X1X2X3', 'Z0Z1', 'Z2Z3']",
        'stabilizers = (\n  stim.PauliString("+XXXX"),\n  "ZZII",  # left\n  "IIZZ",\n)',
        json.dumps(PAULIS),
        f"```json\n// saved\n{json.dumps(PAULIS)}\n```",
        json.dumps({"qubits": 4, "stabilizers": PAULIS, "logicals": ["ZIZI"]}),
        json.dumps({"stabilizers": [*map(list, PAULIS)]}, indent=2),
        json.dumps(PAIR),
        json.dumps(PAIR, indent=1),
        f"Hx = np.{HX!r}\nH_z = {HZ}",
        "X checks\n1111\nZ:\n1,1,0,0\n0;0;1;1",
        "1111|0000\n0000|1100\n0 0 0 0 | 0 0 1 1",
        "[1 1 1 1 | 0 0 0 0\n0 0 0 0 | 1 1 0 0\n0 0 0 0 | 0 0 1 1]",
    ],
)
def test_texts(text):
    assert Code.from_text(text) == Code(PAULIS)


def alist(path, matrix):
    lists = [[*np.flatnonzero(line) + 1] for part in (matrix.T, matrix) for line in part]
    n, weights = matrix.shape[1], [*map(len, lists)]
    head = [matrix.T.shape, (max(weights[:n]), max(weights[n:])), weights[:n], weights[n:]]
    path.write_text("\n".join(" ".join(map(str, row)) for row in head + [[*x, 0] for x in lists]))


WRITERS = {
    "a.txt": np.savetxt,
    "a.csv": lambda path, matrix: np.savetxt(path, matrix, "%d", ","),
    "a.npy": np.save,
    "dense.mtx": io.mmwrite,
    "sparse.mtx": lambda path, matrix: io.mmwrite(path, sparse.coo_array(matrix)),
    "a.alist": alist,
}


@pytest.mark.parametrize("name", WRITERS)
def test_matrix_files(tmp_path, name):
    paths = [tmp_path / f"{part}{name}" for part in "xzs"]
    for path, matrix in zip(paths, (HX, HZ, SYMPLECTIC), strict=True):
        WRITERS[name](path, matrix)
    assert Code.from_file(*paths[:2]) == Code.from_file(paths[2], layout="halves") == Code(PAULIS)
    with pytest.warns(JaxqedWarning, match="read as 'halves'.*XXXX.*'interleaved'.*YYII"):
        assert Code.from_file(paths[2]) == Code(PAULIS)


@pytest.mark.parametrize(
    "text,n,message",
    [
        ("X1 X2 X3 X4\nZ1 Z2 Z3 Z4", 5, "uses qubit 0.*Number the qubits from 0"),
        ("Z0 Z1\nZ1 Z3", 4, "uses qubit 2"),
        ("1 1 1 1", 2, "self-dual CSS code"),
    ],
)
def test_doubtful_readings_are_pointed_out(text, n, message):
    with pytest.warns(JaxqedWarning, match=message):
        assert Code.from_text(text).n == n
    assert Code.from_text(f"qubits: {n}\n{text}").n == n


@pytest.mark.parametrize(
    "name,data,message",
    [
        ("a", b"X;;X", "line 1 .* cell is empty"),
        ("a", b"X\t\tX", "line 1 .* cell is empty"),
        ("a", b"X;X;X;X;;\n;;Z;Z;Z;Z", "line 2 .* cell is empty"),
        ("a", b"\t1\t1\n1\t1\t", "line 1 .* cell is empty"),
        ("a", b'{"name": "c4", "stabilizers": ["XX"]}', "'name' is not a heading"),
        ("a", b"PK\x03\x04", "numpy.save"),
        ("a", b"#DIV/0!,1\n1,1", "line 1 .*DIV"),
        ("a", b"1100\n110", "line 2 .* leading zeros"),
        ("a", b"1 2 0 0", "line 1 .* row of a check matrix"),
        ("a", b"1 1 0\n0 1 1", "3 columns.* as a pair"),
        ("a", b"1 1 0 0\n0 1 1 0", "rows 1 and 2 anticommute.* two files"),
        ("a", b"hx:\nXXXX", "line 2 .* not a row"),
        ("a", b"qubits: 2\nZ1 Z2", "Number the qubits from 0"),
        ("a.npy", b"\x93NUMPY\x01", "numpy.save"),
        ("a.mtx", b"1 1\n", "Matrix Market"),
        ("a.mtx", b"%%MatrixMarket matrix array integer general\n1 2\n1\n2", "only 0 and 1"),
        ("a.mtx", b"%%MatrixMarket matrix coordinate real general\n1 9999999 0", "Too many"),
        ("a.alist", b"2 1\n1 2\n1 1\n2\n1\n1\n1", "do not match the weights"),
        ("a.alist", b"2 1\n1 2\n1 1\n2\n1\n1\n1 3", "disagree"),
    ],
)
def test_bad_files_are_named(tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(JaxqedError, match=message):
        Code.from_file(tmp_path / name)


def test_bullets_are_not_taken_for_signs_in_silence():
    with pytest.warns(JaxqedWarning, match="read as a minus sign"):
        assert Code.from_text("stabilizers:\n  - ZZI\n  - IZZ") == Code(["-ZZI", "-IZZ"])


def test_a_table_may_begin_in_any_column():
    assert Code.from_text(";;X;X;X;X;\n;;Z;Z;Z;Z;") == Code(["XXXX", "ZZZZ"])
