"""Code files: Paulis or rows of 0 and 1 under headings, bare or in Python's and JSON's lists."""

import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import stim

from jaxqed import limits
from jaxqed.codes import parsing, paulis
from jaxqed.codes.parsing import PauliLike
from jaxqed.errors import JaxqedError, shorten, warn
from jaxqed.files.matrices import matrix_or_text
from jaxqed.files.text import normalize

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
# A spreadsheet's error, such as #N/A, is no comment: dropping it would drop its row.
_COMMENT = re.compile(r"#(?!N/A|DIV/0!|(?:REF|VALUE|NUM|NULL)!|NAME\?).*|//.*|```.*|\Asep=.")
_WRAPPERS = re.compile(r"(?:(?:np|numpy|stim)\.)?(?:array|PauliString)\(|[\"'(){}\[]", re.I)
_INNER_LIST = re.compile(r"\[[^\[\]]*\]")
_LETTER = re.compile(r"[+\u2212-]?[IXYZ_]?", re.IGNORECASE)
_BIT = re.compile(r"([01])(?:\.0*)?(?:e[+-]?0+)?", re.IGNORECASE)
_ROW_OF_CELLS = re.compile(r"([\s,;]*)[IXYZ_01] *([,;\t])(?:[\s,;]|[IXYZ_01]\b)*", re.I)
_OTHER_HEADING = re.compile(r"(\w[\w -]*?)\s*[:=]")
_PAIR = "give the X and Z checks as two files, or under the headings hx: and hz:"

_Entries = list[tuple[str, Any]]  # where each is, and its Pauli or its row of bits


def read_code(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The arguments of `Code` that a file gives."""
    content = matrix_or_text(path)
    if isinstance(content, str):
        return parse_code_text(content, str(path))
    return {"stabilizers": _lone_matrix(content, str(path))}


def read_pair(*paths: str | os.PathLike[str]) -> list[stim.PauliString]:
    """The stabilizers in a file of X checks and a file of Z checks."""
    matrices = []
    for path, own in zip(paths, ("hx", "hz"), strict=True):
        content = matrix_or_text(path)
        if isinstance(content, str):
            sections, _ = _sections(content, str(path), own)
            if other := next((name for name in sections if name != own), None):
                raise JaxqedError(f"{path} has {other}, but stands for {own}. Give only that.")
            if not sections:
                raise JaxqedError(f"No checks in {path}. Give a row of 0 and 1 for each.")
            content = _matrix(sections[own])
        matrices.append(content)
    return parsing.css_paulis(matrices[0], matrices[1], [str(path) for path in paths])


def parse_code_text(text: str, source: str) -> dict[str, Any]:
    """The arguments of `Code` that a code file's text gives."""
    sections, qubits = _sections(text, source, "stabilizers")
    if not sections:
        raise JaxqedError(f"No stabilizers in {source}. Write one to a line, such as XXXX.")
    lone = [*sections] == ["stabilizers"] and qubits is None and "|" not in text
    if lone and not any(isinstance(entry, str) for _, entry in sections["stabilizers"]):
        return {"stabilizers": _lone_matrix(_matrix(sections["stabilizers"]), source)}
    hx, hz = sections.pop("hx", []), sections.pop("hz", [])
    groups = {name: [*map(_pauli, own)] for name, own in {"stabilizers": [], **sections}.items()}
    css = parsing.css_paulis(_matrix(hx), _matrix(hz))
    groups["stabilizers"] += [(where, p) for (where, _), p in zip(hx + hz, css, strict=True)]
    return dict(zip(groups, parsing.parse_paulis([*groups.values()], qubits), strict=True))


def _sections(text: str, source: str, section: str) -> tuple[dict[str, _Entries], int | None]:
    """The entries under each heading that has any, and the number of qubits if it is stated."""
    sections: dict[str, _Entries] = {}
    qubits, margins = None, dict[str, tuple[int, str]]()
    text = _INNER_LIST.sub(_on_one_line, _COMMENT.sub("", normalize(text)))
    for number, line in enumerate(text.split("\n"), 1):
        where = f"line {number} of {source}"
        headings = list(_HEADING.finditer(line))
        starts, ends = [0, *(h.end() for h in headings)], [*(h.start() for h in headings), None]
        for heading, start, end in zip([None, *headings], starts, ends, strict=True):
            body = _WRAPPERS.sub("", line[start:end])
            if heading and heading["qubits"]:
                if not re.fullmatch(r"[0-9]{1,12}", body := body.strip(" \t,;")):
                    raise JaxqedError(f"Cannot read {where}. Write it like 'qubits: 5'.")
                qubits = int(body)
                continue
            section = str(heading.lastgroup) if heading else section
            for row in body.split("]"):
                for entry in _entries(row.strip(" \t,;"), where):
                    sections.setdefault(section, []).append((where, entry))
        if cells := _ROW_OF_CELLS.fullmatch(line):
            # A table may begin in any column, but a row that begins later has lost a qubit.
            margin = len(re.findall(re.escape(cells[2]), cells[1]))
            if (first := margins.setdefault(section, (margin, where)))[0] != margin:
                late = max(first, (margin, where))[1]
                raise JaxqedError(f"On {late}, a cell is empty. Write I or 0 in it.")
        most = max(map(len, sections.values()), default=0)
        limits.require_at_most(most, 2 * limits.CODE_QUBITS, f"Paulis in {source}", "List fewer.")
    for name, own in sections.items():
        if all(isinstance(entry, str) and entry.startswith("- ") for _, entry in own):
            warn(
                f"The dash before each of the {name} in {source} is read as a minus sign. If it is "
                "a list's bullet, remove it; if it is a sign, remove the space after it."
            )
    return sections, qubits


def _on_one_line(found: re.Match[str]) -> str:
    """A list of bits or letters is one row, however it is wrapped. Later lines keep their place."""
    cells = re.findall(r"[^\s,\"'\[\]]+", found[0])
    is_row = all(_BIT.fullmatch(cell) or _LETTER.fullmatch(cell) for cell in cells)
    # Rows of bits, one to a line, may also share one pair of brackets.
    if is_row and (found[0].count("\n") >= len(cells) - 1 or _nested(found)):
        return found[0].replace("\n", " ") + "\n" * found[0].count("\n")
    return found[0]


def _nested(found: re.Match[str]) -> bool:
    return found.string[max(0, found.start() - 200) : found.start()].rstrip(" \t\n,")[-1:] in (
        *"[]",
    )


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


def _matrix(entries: _Entries) -> list[list[int]]:
    for where, row in entries:
        if isinstance(row, str):
            raise JaxqedError(
                f"On {where}, {shorten(row)!r} is not a row of 0 and 1. List Paulis in one file, "
                "under the heading stabilizers:."
            )
        if len(row) != len(entries[0][1]):
            raise JaxqedError(
                f"Lengths differ: {where} has {len(row)} bits, but {entries[0][0]} has "
                f"{len(entries[0][1])}. Give equally long rows, with their leading zeros."
            )
    return [row for _, row in entries]


def _pauli(entry: tuple[str, Any]) -> tuple[str, PauliLike]:
    where, value = entry
    return where, value if isinstance(value, str) else parsing.symplectic_paulis([value])[0]


def _lone_matrix(matrix: Any, source: str) -> list[stim.PauliString]:
    """A matrix on its own is symplectic, though it might be one half of a CSS code."""
    rows = parsing.binary_matrix(matrix, source)
    if not len(rows):
        raise JaxqedError(f"No stabilizers in {source}. Give a row for each.")
    parsing.require_code_size(max(rows.shape) // 2)
    checks = parsing.symplectic_paulis(rows)
    reading = f"{source} is read as X columns then Z columns, on {len(checks[0])} qubits"
    if pair := paulis.first_anticommuting(checks):
        raise JaxqedError(
            f"{reading}, and its rows {pair[0] + 1} and {pair[1] + 1} anticommute. For a CSS code, "
            f"{_PAIR}."
        )
    xs, zs = np.hsplit(rows, 2)
    counts = rows.astype(np.float32)
    if (xs.any(1) & zs.any(1)).any() and not (counts @ counts.T % 2).any():
        warn(
            f"{reading}. If it is the one matrix of a self-dual CSS code, {_PAIR}. If not, a text "
            "file can say so with | between the halves."
        )
    return checks
