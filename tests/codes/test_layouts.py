"""Check matrices in each layout, as QDistRnd defines them."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import stim

from jaxqed import Code, JaxqedError, JaxqedWarning

PERFECT = ["XZZXI", "IXZZX", "XIXZZ", "ZXIXZ"]


def mtxe(rows, pair, field="% Field: GF(2)\n", one=1):
    """The text that QDistRnd's `pair` stands for."""
    n, cells = len(rows[0]), []
    for i, row in enumerate(rows, 1):
        for j, letter in enumerate(row):
            x, z = one * (letter in "XY"), one * (letter in "ZY")
            if pair == 3:
                cells += [f"{i} {j + 1} {x} {z}"] * bool(x or z)
            else:
                columns = (2 * j + 1, 2 * j + 2) if pair == 1 else (j + 1, n + j + 1)
                cells += [f"{i} {c} {bit}" for c, bit in zip(columns, (x, z), strict=True) if bit]
    kind, width = ("complex", n) if pair == 3 else ("integer", 2 * n)
    head = f"%%MatrixMarket matrix coordinate {kind} general\n{field}"
    return f"{head}{len(rows)} {width} {len(cells)}\n" + "\n".join(cells)


@pytest.fixture
def read(tmp_path):
    def from_text(text, *more, **options):
        (tmp_path / "h.mtx").write_text(text)
        return Code.from_file(tmp_path / "h.mtx", *more, **options)

    return from_text


@pytest.mark.parametrize("pair", [1, 2, 3])
@pytest.mark.parametrize("field,one", [("% Field: GF(2)\n", 1), ("% Field: GF(2)\n", 3), ("", -1)])
def test_the_only_layout_that_commutes_is_taken(read, pair, field, one):
    assert read(mtxe(PERFECT, pair, field, one)) == Code(PERFECT)


def test_random_codes_are_never_misread_in_silence(read):
    random = np.random.default_rng(0)
    warned = 0
    for _ in range(60):
        n = int(random.integers(2, 6))
        circuit = stim.Circuit()
        for _ in range(20):
            a, b = random.permutation(n)[:2]
            circuit += stim.Circuit(f"I {n - 1}\n{random.choice(['H', 'S'])} {a}\nCX {a} {b}")
        stabilizers = circuit.to_tableau().to_stabilizers()[: random.integers(1, n + 1)]
        rows = [str(pauli)[1:] for pauli in stabilizers]
        for pair, layout in ((1, "interleaved"), (2, "halves"), (3, None)):
            assert read(mtxe(rows, pair), layout=layout) == Code(rows)
            with warnings.catch_warnings(record=True, action="always") as caught:
                assert read(mtxe(rows, pair)) == Code(rows) or caught
            warned += bool(caught)
    assert 0 < warned < 120


def test_two_layouts_that_commute_are_named_and_can_be_chosen(cli):
    Path("h.mtx").write_text(mtxe(["XXXX", "ZZZZ"], 1))
    cli("analyze h.mtx")
    assert "read as 'interleaved'" in cli.err and "FILE,halves" in cli.err
    assert cli.json("analyze h.mtx,interleaved")["alpha"] == pytest.approx(262 / 15)
    assert not cli.err
    assert Code.from_file("h.mtx", "halves") == Code(["YIYI", "IYIY"])


def test_rows_of_text_have_layouts_too():
    rows = "1001011000\n0010010110\n1000100101\n0110001001"
    assert Code.from_text(f"# fixes |0>\n{rows}") == Code(PERFECT)
    assert Code.from_text(f"{rows}\nlogicals: 1010101010") == Code(PERFECT, ["XXXXX"])
    with pytest.warns(JaxqedWarning, match="two layouts"):
        assert Code.from_text("[1 1 0 0\n0 0 1 1]") == Code(["XX", "ZZ"])
    assert Code.from_symplectic([[1, 1, 0, 1]], layout="interleaved") == Code(["YZ"])
    assert Code.from_symplectic(np.array([[1 + 1j, 1j]])) == Code(["YZ"])


@pytest.mark.parametrize(
    "text,options,message",
    [
        (mtxe(PERFECT, 1, "% Field: GF(7)\n"), {}, r"over GF\(7\)"),
        (mtxe(PERFECT, 3), {"layout": "halves"}, "complex.*no layout"),
        (mtxe(PERFECT, 1), {"layout": "halves"}, "anticommute"),
        (mtxe(PERFECT, 1), {"layout": "interleave"}, "Did you mean 'interleaved'"),
        (mtxe(PERFECT, 1), {"layout": "halves", "hz_path": "z.mtx"}, "Two files"),
        (mtxe(["XX"], 1).replace("1 3 1", "1 1 1"), {}, "twice"),
    ],
)
def test_bad_matrices_are_named(read, text, options, message):
    with pytest.raises(JaxqedError, match=message):
        read(text, **options)
