import itertools

import numpy as np
import pytest
import scipy.sparse
import stim

from jaxqed import Code, JaxqedError, TooLargeError
from tests.reference import generate

HAMMING = [[1, 1, 1, 1, 0, 0, 0], [1, 1, 0, 0, 1, 1, 0], [1, 0, 1, 0, 1, 0, 1]]


def distance(code):
    """The least weight of an error that no stabilizer sees and that is not a stabilizer."""
    group = stim.Tableau.from_stabilizers([*code.logicals, *code.generators]).inverse()
    for weight in itertools.count(1):
        for qubits in itertools.combinations(range(code.n), weight):
            for letters in itertools.product("XYZ", repeat=weight):
                error = stim.PauliString(code.n)
                for q, letter in zip(qubits, letters, strict=True):
                    error[q] = letter
                if all(map(error.commutes, code.stabilizers)) and group(error)[: code.k].weight:
                    return weight


@pytest.mark.parametrize(
    "name,parameters",
    [
        ("4,2,2", (4, 2, 2)),
        ("[[4, 2, 2]]", (4, 2, 2)),
        ("422", (4, 2, 2)),
        ("5,1,3", (5, 1, 3)),
        ("Steane", (7, 1, 3)),
        ("shor", (9, 1, 3)),
        ("15,7,3", (15, 7, 3)),
        ("repetition:5", (5, 1, 1)),
        ("iceberg:8", (8, 6, 2)),
        ("surface:2", (4, 1, 2)),
        ("surface:3", (9, 1, 3)),
        ("surface:4", (16, 1, 4)),
    ],
)
def test_the_catalogue(name, parameters):
    code = Code.named(name)
    assert (code.n, code.k, distance(code)) == parameters


def test_golay_has_the_weights_of_the_even_golay_code():
    rows = np.array([s.to_numpy()[0] for s in Code.named("golay").stabilizers[:11]], int)
    words = np.array(list(itertools.product((0, 1), repeat=11))) @ rows % 2
    assert np.bincount(words.sum(1))[[0, 8, 12, 16]].tolist() == [1, 506, 1288, 253]


@pytest.mark.parametrize("seed", range(20))
def test_found_logicals_complete_the_basis(seed):
    n, k = 3 + seed % 5, seed % 3
    code = Code(generate.code(seed, n, k, redundant=k < n - 1)[0])
    assert (code.n, code.k, len(code.generators)) == (n, k, n - k)
    assert len(stim.Tableau.from_stabilizers([*code.logicals, *code.generators])) == n


def test_a_css_code_gets_z_logicals():
    code = Code(["XXXXXX", "ZZZZZZ"])
    assert code.k == 4 and not any(p.pauli_indices("XY") for p in code.logicals)


@pytest.mark.parametrize(
    "text",
    [
        "XZZXI\nIXZZX\nXIXZZ\nZXIXZ",
        "+XZZX_, +_XZZX, +X_XZZ, +ZX_XZ",
        "X Z Z X I\nI X Z Z X\n\nX I X Z Z  \nZ X I X Z # the last",
        "X0*Z1*Z2*X3\nX1*Z2*Z3*X4\nX0*X2*Z3*Z4\nZ0*X1*X3*Z4",
        "# perfect\nStabilizers:\nxzzxi\nIxzzx\nxixzz\nzxixz\nLogicals: ZZZZZ",
    ],
)
def test_codes_as_people_write_them(text):
    assert Code.from_text(text).stabilizers == Code.named("5,1,3").stabilizers


def test_check_matrices():
    steane, zeros = Code.named("steane"), np.zeros((3, 7), int)
    assert Code.from_css(HAMMING, scipy.sparse.csr_array(HAMMING), ["Z" * 7]) == steane
    symplectic = np.block([[np.array(HAMMING), zeros], [zeros, np.array(HAMMING)]])
    assert Code.from_symplectic(symplectic, ["Z" * 7]) == steane
    assert str(Code.from_symplectic([[1, 0, 1, 1]]).stabilizers[0]) == "+YZ"


@pytest.mark.parametrize(
    "build,message",
    [
        (lambda: Code(["XX", "ZI"]), r"anticommute: stabilizer 0 \(\+XX\) and stabilizer 1"),
        (lambda: Code(["XXXX", "ZZ"]), "Lengths differ: stabilizer 1"),
        (lambda: Code(["XX", "ZZ", "YY"]), "is -I"),
        (lambda: Code(["XXXX", "ZZZZ"], ["ZIII", "ZZII"]), "anticommute.*logical 0"),
        (lambda: Code(["XXXX", "ZZZZ"], ["ZZII", "IIZZ"]), "Logical 1 .* is a product"),
        (lambda: Code(["XXXX", "ZZZZ"], ["ZZII"]), "k = 2"),
        (lambda: Code("XXXX"), "Give a list"),
        (lambda: Code([stim.PauliString("iXX")]), "not Hermitian"),
        (lambda: Code([]), "at least one qubit"),
        (lambda: Code.named("stean"), "Did you mean 'steane'"),
        (lambda: Code.named("iceberg:5"), "even size"),
        (lambda: Code.named("surface"), "needs a whole size"),
        (lambda: Code.from_text("XXXX\nZZQZ"), "line 2"),
        (lambda: Code.from_text("XXXX ZZZZ"), "line 1.*one Pauli or several"),
        (lambda: Code.from_text("X0*Z0"), "names a qubit twice"),
        (lambda: Code.from_css([[1, 2]], [[1, 1]]), r"hx\[0, 1\] is 2"),
        (lambda: Code.from_symplectic([[1, 0, 1]]), "3 columns"),
    ],
)
def test_bad_codes_are_named(build, message):
    with pytest.raises(JaxqedError, match=message):
        build()


@pytest.mark.parametrize("name", ["iceberg:1000000", "surface:100000", "repetition:4097"])
def test_the_limit_on_qubits(name):
    with pytest.raises(TooLargeError, match="the limit is 4,096"):
        Code.named(name)
