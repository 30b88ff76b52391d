"""Every kind of file, as people save it."""

import contextlib

import pytest
import stim
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxqed
from jaxqed import Code, JaxqedError, TooLargeError, limits
from jaxqed.circuits.reading import parse_circuit
from jaxqed.cli.ranges import parse_indices, parse_values
from jaxqed.studies.count_files import parse_counts


def columns(counts):
    return [getattr(counts, name).tolist() for name in ("m", "cycle", "shots", "accepted")]


CIRCUIT = "H 0\nREPEAT 2 {\nX_ERROR(0.1) 0\n}\nMPP X0*Z1\nDETECTOR(1, 2) rec[-1]\n"
MODEL = "error(0.1) D0 L0\nrepeat 2 {\nerror(0.2) D1 ^ D2\nshift_detectors 1\n}\n"
TABLE = "m,cycle,shots,accepted\n1.5,1,2000,1900\n10,2,2000,1500\n"
COLUMNS = [[1.5, 10], [1, 2], [2000, 2000], [1900, 1500]]
KINDS = {
    "code": ("XXXX\nZZZZ\nlogicals:\nZZII\nZIZI\n", Code.from_file, Code.named("4,2,2")),
    "circuit": (CIRCUIT, jaxqed.read_circuit, stim.Circuit(CIRCUIT)),
    "model": (MODEL, jaxqed.read_circuit, stim.DetectorErrorModel(MODEL)),
    "table": (TABLE, lambda path: columns(jaxqed.read_counts(path)), COLUMNS),
}
SAVINGS = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "unmarked UTF-16": lambda text: text.encode("utf-16-be"),
    "legacy comment": lambda text: ("# r\u00e9sum\u00e9 \u2013\n" + text).encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "trailing spaces": lambda text: text.replace("\n", " \t\u00a0\n").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("kind", KINDS)
def test_savings_give_the_clean_result(tmp_path, kind, saving):
    text, read, wanted = KINDS[kind]
    (tmp_path / "file").write_bytes(SAVINGS[saving](text))
    assert read(tmp_path / "file") == wanted


@pytest.mark.parametrize(
    "text",
    [
        "m;cycle;shots;accepted\n1,5;1;2000;1900\n10;2;2000;1500",
        "m\tcycle\tshots\taccepted\n1,5\t1\t2000\t1900\n\t\t\t\n10\t2\t2000\t1500",
        'May, day 2\n\nAccepted,note,Shots,t,Interval\n1900,"a, b",2000,1,1.5\n1500,,2e3,2,10',
        'm,cycle,shots,discards\n"1,5",1,"2,000",100\n,,,\n10,2,2000.0,500',
        "m  cycle shots accepted\n1.5 1 2000  1900\n10 2 2000 1500",
    ],
)
def test_tables(text):
    assert columns(parse_counts(text, "counts.csv")) == COLUMNS


@pytest.mark.parametrize(
    "text,message",
    [
        ("shots;accepted\n2.000;1", "line 2 .*decimals or thousands"),
        ("shots,accepted\n10,5\n10,11", r"line 3 .*accepted \(11\) is above shots \(10\)"),
        ("shots,accepted\n10,", "line 2 .*accepted is empty"),
        ("shots,accepted\n10,2.5", "line 2 .*whole count"),
        ("m,shots,accepted\n1,5,10,5", "4 cells on line 2"),
        ("shots,accepted\n1.234E+11,5", "spreadsheet may have rounded"),
        ("shots,kept,accepted\n3,2,1", "two accepted columns"),
        ("shots,accepted,discards\n3,2,2", "do not sum to 3"),
        ("note,shots,accepted\na,3,2\nTotal,3,2", "line 3 .* is a summary"),
        ("shots,accepted\n", "No rows"),
        ("1,2\n3,4", "No header row"),
    ],
)
def test_doubtful_tables_are_refused(text, message):
    with pytest.raises(JaxqedError, match=message):
        parse_counts(text, "counts.csv")


@pytest.mark.parametrize(
    "data,message",
    [
        (b"H 0\nCH 0 1", "Line 2 .* non-Clifford gate CH"),
        (b"H 0\n\nX_ERROR(2) 0", "line 3"),
        (b"X_ERROR[caf\xe9](0.1) 0", "line 1 .* unknown code page"),
        (b"X_ERROR[open(0.1) 0", "line 1"),
        (b"REPEAT 2 {\nH 0", "Cannot read"),
        (b"# nothing", "No instructions"),
        (b"PK\x03\x04\x14\x00\x08\x01\x08\x02\x01", "binary file"),
    ],
)
def test_bad_circuits_are_named(tmp_path, data, message):
    (tmp_path / "bad.stim").write_bytes(data)
    with pytest.raises(JaxqedError, match=message):
        jaxqed.read_circuit(tmp_path / "bad.stim")


def test_a_published_circuit_with_t_gates(public):
    circuit = jaxqed.read_circuit(public("cultivation_d3_t_gates.stim"))
    assert {(op.name, op.tag) for op in circuit if op.tag} == {("S", "T"), ("S_DAG", "T")}


def test_a_tag_keeps_its_case_and_its_hash():
    assert parse_circuit("x_error[My #1](0.1) 0 # note", "")[0].tag == "My #1"


@pytest.mark.parametrize(
    "text,what",
    [
        ("REPEAT 1000000000000 {\nH 0\n}", "unrolled"),
        ("repeat 1000000000000 {\nerror(0.1) D0\n}", "unrolled"),
        ("H 16000000", "qubits"),
        ("M 0\nOBSERVABLE_INCLUDE(1000000000) rec[-1]", "observables"),
        ("error(0.1) D1000000000000", "detectors"),
        ("REPEAT 1 {\n" * 5000 + "H 0\n" + "}\n" * 5000, "nested"),
    ],
    ids=range(6),
)
def test_limits_of_circuits(text, what):
    with pytest.raises(TooLargeError, match=f"Too many .*{what}"):
        jaxqed.CircuitModel(parse_circuit(text, "big.stim"))


def test_the_limit_of_files(tmp_path):
    with open(tmp_path / "big", "wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(TooLargeError, match="bytes in"):
        Code.from_file(tmp_path / "big")
    with pytest.raises(JaxqedError, match="No such file"):
        Code.from_file(tmp_path / "absent")


def texts(*words):
    pieces = st.sampled_from([*words, " ", "\n", ",", "#", "-", "0", "1", "7"]) | st.text(
        max_size=2
    )
    return st.lists(pieces, max_size=14).map("".join)


STIM_WORDS = ["H 0", "M", "REPEAT 2 {", "}", "DETECTOR", "rec[-1]", "(0.1)", "[", "]", "E", "X0"]
PARSERS = {
    "code": (Code.from_text, texts(*"XYZI_*+i", "XX", "ZZ", "logicals:", "qubits:")),
    "circuit": (
        lambda text: jaxqed.CircuitModel(parse_circuit(text, "file")),
        texts(*STIM_WORDS, "error", "D0", "L0", "^", "MPP", "*", "!", "\nM(0.1) 0\n", "sweep[0]"),
    ),
    "table": (
        lambda text: parse_counts("shots,accepted,m\n" + text, "file"),
        texts(*';.e"\t', "10,5,1\n", "10,", "nan", "000", "shots"),
    ),
    "range": (lambda text: parse_values(text, "eps"), texts(*":::.e", "log", "inf", "1e300")),
    "indices": (lambda text: parse_indices(text, "data"), texts(":", "99999999999999999999")),
    "name": (Code.named, texts("iceberg", "surface", ":", "[[", "4", "2")),
}


@pytest.mark.filterwarnings("ignore::jaxqed.JaxqedWarning")
@pytest.mark.parametrize("kind", PARSERS)
@settings(max_examples=300)
@given(data=st.data())
def test_parsers_succeed_or_raise_the_projects_error(kind, data):
    parse, strategy = PARSERS[kind]
    with contextlib.suppress(JaxqedError):
        assert parse(data.draw(strategy)) is not None


@pytest.mark.parametrize(
    "text,wanted",
    [
        ("1:4", [1, 2, 3, 4]),
        ("1e-3, 2e-3", [1e-3, 2e-3]),
        ("0:1:3,5", [0, 0.5, 1, 5]),
        ("1e-4:1e-2:3:log", [1e-4, 1e-3, 1e-2]),
    ],
)
def test_ranges_include_both_ends(text, wanted):
    assert parse_values(text, "eps").tolist() == pytest.approx(wanted, rel=1e-15, abs=0)
