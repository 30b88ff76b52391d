"""Code files: Paulis or rows of 0 and 1 under headings, bare or in Python's and JSON's lists."""

import os
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import stim

from jaxqed import limits
from jaxqed.codes import layouts, parsing
from jaxqed.codes.parsing import PauliLike
from jaxqed.errors import JaxqedError, shorten, warn
from jaxqed.files.matrices import Matrix, matrix_or_text
from jaxqed.files.text import SPREADSHEET_ERROR, normalize

_CHECKS = "(?:stabili[sz]er|generator|check)s?"
_SECTIONS = {
    "hx": f"h_?x|x[ _-]{_CHECKS}|x(?=[\"']?\\s*[:=])",
    "hz": f"h_?z|z[ _-]{_CHECKS}|z(?=[\"']?\\s*[:=])",
    "gauge": "gauges?(?:[ _](?:operator|generator)s?)?",
    "stabilizers": _CHECKS,
    "logicals": "logicals?(?:[ _]operators?)?",
    "qubits": "qubits",
}
_HEADING = re.compile(
    r"(?<![\w-])(?:"
    + "|".join(f"(?P<{name}>{pattern})" for name, pattern in _SECTIONS.items())
    + r")[\"']?\s*(?:[:=]|[,;\s]*$)",
    re.IGNORECASE,
)
_COMMENT = re.compile(rf"#(?!{SPREADSHEET_ERROR}).*|//.*|```.*|\Asep=.")
_WRAPPERS = re.compile(r"(?:(?:np|numpy|stim)\.)?(?:array|PauliString)\(|[\"'(){}\[]", re.I)
_INNER_LIST = re.compile(r"\[[^\[\]]*\]")
_LETTER = re.compile(r"[+\u2212-]?[IXYZ_]?", re.IGNORECASE)
_BIT = re.compile(r"([01])(?:\.0*)?(?:e[+-]?0+)?", re.IGNORECASE)
_ROW_OF_CELLS = re.compile(
    r"(?P<margin>[\s,;]*)[IXYZ_01] *(?P<separator>[,;\t])(?:[\s,;]|[IXYZ_01]\b)*", re.I
)
_BAR_BETWEEN_HALVES = re.compile(r"^[^|\n]*\|[^|\n]*$", re.MULTILINE)
_OTHER_HEADING = re.compile(r"(\w[\w -]*?)\s*[:=]")


class _Entry(NamedTuple):
    where: str
    value: Any  # a Pauli's text, or a row of bits


class _Contents(NamedTuple):
    sections: dict[str, list[_Entry]]  # the entries under each heading that has any
    qubits: int | None  # if their number is stated


def read_code(path: str | os.PathLike[str], layout: str | None = None) -> dict[str, Any]:
    """The arguments of `Code` that a file gives."""
    content = matrix_or_text(path)
    if isinstance(content, str):
        return parse_code_text(content, str(path), layout)
    return {"stabilizers": _lone_matrix(content, str(path), layout)}


def read_pair(
    hx_path: str | os.PathLike[str], hz_path: str | os.PathLike[str]
) -> list[stim.PauliString]:
    """The stabilizers in a file of X checks and a file of Z checks."""
    hx = _read_half(hx_path, "hx")
    hz = _read_half(hz_path, "hz")
    return parsing.css_paulis(hx, hz, [str(hx_path), str(hz_path)])


def _read_half(path: str | os.PathLike[str], half: str) -> Any:
    content = matrix_or_text(path)
    if isinstance(content, Matrix):
        return content.entries
    sections = _contents(content, str(path), half).sections
    if other := next((name for name in sections if name != half), None):
        raise JaxqedError(f"{path} has {other}, but stands for {half}. Give only that.")
    if not sections:
        raise JaxqedError(f"No checks in {path}. Give a row of 0 and 1 for each.")
    return _matrix(sections[half])


def parse_code_text(text: str, source: str, layout: str | None = None) -> dict[str, Any]:
    """The arguments of `Code` that a code file's text gives."""
    sections, qubits = _contents(text, source, "stabilizers")
    if not sections:
        raise JaxqedError(f"No stabilizers in {source}. Write one to a line, such as XXXX.")
    hx = sections.pop("hx", [])
    hz = sections.pop("hz", [])
    if layout is not None and not _bit_rows(sections, *sections):
        raise JaxqedError(f"{source} has no rows of X and Z bits, so no layout. Leave that out.")
    if layout is None and _BAR_BETWEEN_HALVES.search(_COMMENT.sub("", text)):
        layout = "halves"
    commuting_rows = _matrix(_bit_rows(sections, "stabilizers", "logicals"))
    entries = [*hx, *hz, *(entry for own in sections.values() for entry in own)]
    if qubits is None and _bit_rows(sections, "stabilizers") == entries:
        return {"stabilizers": _lone_matrix(Matrix(commuting_rows), source, layout)}
    if layout is None and commuting_rows:
        layout = layouts.commuting_layout(commuting_rows, source)

    groups: dict[str, list[tuple[str, PauliLike]]] = {"stabilizers": []}
    for name, own in sections.items():
        groups[name] = [(entry.where, _pauli(entry, layout)) for entry in own]
    css = parsing.css_paulis(_matrix(hx), _matrix(hz))
    groups["stabilizers"] += zip([entry.where for entry in hx + hz], css, strict=True)
    return dict(zip(groups, parsing.parse_paulis([*groups.values()], qubits), strict=True))


def _bit_rows(sections: dict[str, list[_Entry]], *names: str) -> list[_Entry]:
    entries = [entry for name in names for entry in sections.get(name, [])]
    return [entry for entry in entries if not isinstance(entry.value, str)]


def _contents(text: str, source: str, section: str) -> _Contents:
    """Entries before the first heading belong to `section`."""
    sections: dict[str, list[_Entry]] = {}
    qubits = None
    margins: dict[str, tuple[int, str]] = {}
    text = _INNER_LIST.sub(_on_one_line, _COMMENT.sub("", normalize(text)))
    for number, line in enumerate(text.split("\n"), 1):
        where = f"line {number} of {source}"
        for heading, body in _split_at_headings(line):
            if heading == "qubits":
                qubits = _qubit_count(body, where)
                continue
            section = heading or section
            for row in body.split("]"):
                for value in _entries(row.strip(" \t,;"), where):
                    sections.setdefault(section, []).append(_Entry(where, value))
        _require_same_margin(line, where, section, margins)
        most = max(map(len, sections.values()), default=0)
        limits.require_at_most(most, 2 * limits.CODE_QUBITS, f"Paulis in {source}", "List fewer.")
    for name, own in sections.items():
        if all(isinstance(entry.value, str) and entry.value.startswith("- ") for entry in own):
            warn(
                f"The dash before each of the {name} in {source} is read as a minus sign. If it is "
                "a list's bullet, remove it; if it is a sign, remove the space after it."
            )
    return _Contents(sections, qubits)


def _split_at_headings(line: str) -> Iterator[tuple[str | None, str]]:
    """Each heading's name with the text after it. The text before the first comes with None."""
    name = None
    start = 0
    for heading in _HEADING.finditer(line):
        yield name, _WRAPPERS.sub("", line[start : heading.start()])
        name = heading.lastgroup
        start = heading.end()
    yield name, _WRAPPERS.sub("", line[start:])


def _qubit_count(body: str, where: str) -> int:
    digits = body.strip(" \t,;")
    if not re.fullmatch(r"[0-9]{1,12}", digits):
        raise JaxqedError(f"Cannot read {where}. Write it like 'qubits: 5'.")
    return int(digits)


def _require_same_margin(
    line: str, where: str, section: str, margins: dict[str, tuple[int, str]]
) -> None:
    """A table may begin in any column, but a row that begins later has lost a qubit."""
    cells = _ROW_OF_CELLS.fullmatch(line)
    if not cells:
        return
    margin = cells["margin"].count(cells["separator"])
    first_margin, first_where = margins.setdefault(section, (margin, where))
    if margin != first_margin:
        late = where if margin > first_margin else first_where
        raise JaxqedError(f"On {late}, a cell is empty. Write I or 0 in it.")


def _on_one_line(found: re.Match[str]) -> str:
    """A list of bits or letters is one row, however it is wrapped. Later lines keep their place."""
    cells = re.findall(r"[^\s,\"'\[\]]+", found[0])
    is_row = all(_BIT.fullmatch(cell) or _LETTER.fullmatch(cell) for cell in cells)
    # Rows of bits, one to a line, may also share one pair of brackets.
    if is_row and (found[0].count("\n") >= len(cells) - 1 or _nested(found)):
        return found[0].replace("\n", " ") + "\n" * found[0].count("\n")
    return found[0]


def _nested(found: re.Match[str]) -> bool:
    """Whether the list follows a bracket, as one in a list of lists does."""
    before = found.string[max(0, found.start() - 200) : found.start()]
    return before.rstrip(" \t\n,").endswith(("[", "]"))


def _entries(row: str, where: str) -> Iterator[str | list[int]]:
    if not row:
        return
    if other := _OTHER_HEADING.match(row):
        raise JaxqedError(
            f"On {where}, {shorten(other[1])!r} is not a heading. Leave its entry out, or use one "
            f"of these: {', '.join(_SECTIONS)}."
        )
    tabbed = "," not in row and ";" not in row and _ROW_OF_CELLS.fullmatch(row)
    cells = [cell.strip() for cell in re.split("\t" if tabbed else "[,;]", row)]
    letters = len(cells) > 1 and all(map(_LETTER.fullmatch, cells))
    numbers = re.fullmatch(r"[0-9][0-9\s,;|.eE+-]*", row)
    if "" in cells and (letters or numbers):
        raise JaxqedError(f"On {where}, a cell is empty. Write {'I' if letters else 0} in it.")
    if letters:
        yield "".join(cells)
    elif not numbers:
        for cell in filter(None, cells):
            parsing.require_one_pauli(cell, where)
            yield cell
    elif all(bits := [_BIT.fullmatch(word) for word in re.findall(r"[^\s,;|]+", row)]):
        yield [int(bit[1]) for bit in bits if bit]
    else:
        for cell in cells:
            if not re.fullmatch(r"[01]+(?:\s*\|\s*[01]+)?", cell):
                raise JaxqedError(
                    f"Cannot read {where} ({shorten(row)!r}) as a row of a check matrix. "
                    "Write it like 1 1 0 0, 1100 or 1100|0011, with no header row or index column."
                )
            yield [int(bit) for bit in cell if bit in "01"]


def _matrix(entries: list[_Entry]) -> list[list[int]]:
    for where, row in entries:
        if isinstance(row, str):
            raise JaxqedError(
                f"On {where}, {shorten(row)!r} is not a row of 0 and 1. List Paulis in one file, "
                "under the heading stabilizers:."
            )
        if len(row) != len(entries[0].value):
            raise JaxqedError(
                f"Lengths differ: {where} has {len(row)} bits, but {entries[0].where} has "
                f"{len(entries[0].value)}. Give equally long rows, with their leading zeros."
            )
    return [entry.value for entry in entries]


def _pauli(entry: _Entry, layout: str | None) -> PauliLike:
    if isinstance(entry.value, str):
        return entry.value
    return layouts.symplectic_paulis([entry.value], layout)[0]


def _lone_matrix(matrix: Matrix, source: str, layout: str | None) -> list[stim.PauliString]:
    """A matrix on its own holds X and Z bits, though it might be one half of a CSS code."""
    if layouts.is_complex(matrix.entries):
        return layouts.symplectic_paulis(matrix.entries, layout, source)
    rows = parsing.binary_matrix(matrix.entries, source)
    if not len(rows):
        raise JaxqedError(f"No stabilizers in {source}. Give a row for each.")
    parsing.require_code_size(max(rows.shape) // 2)
    if layout is not None:
        return layouts.symplectic_paulis(rows, layout, source)
    # QDistRnd can read halves, but cannot write them.
    usual = "interleaved" if matrix.is_qdistrnds else "halves"
    layout = layouts.commuting_layout(rows, source, usual)
    checks = layouts.symplectic_paulis(rows, layout, source)
    mixes_x_and_z = any(all(bits.any() for bits in check.to_numpy()) for check in checks)
    counts = rows.astype(np.float32)
    overlaps_are_even = not (counts @ counts.T % 2).any()
    if mixes_x_and_z and overlaps_are_even and not matrix.is_qdistrnds:
        warn(
            f"{source} is read with {layouts.DESCRIPTIONS[layout]}, on {len(checks[0])} qubits. If "
            f"it is the one matrix of a self-dual CSS code, {layouts.AS_A_PAIR}. If not, say so "
            f"with layout={layout!r} (FILE,{layout})."
        )
    return checks
