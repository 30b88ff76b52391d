"""Pauli strings, code files and check matrices, as people write them."""

import re
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import stim

from jaxqed import limits
from jaxqed.errors import JaxqedError, shorten
from jaxqed.files.text import normalize

_SIGNED = re.compile(r"([+-]?)(.*)", re.DOTALL)
_DENSE = re.compile(r"[IXYZ_]+")
_SPARSE = re.compile(r"(?:[IXYZ]_?[0-9]{1,12}\*?)+(?<!\*)")
_FACTOR = re.compile(r"([IXYZ])_?([0-9]+)")
_HEADING = re.compile(
    r"\s*(?:(stabili[sz]er|generator)s?|(logical)s?|(qubits))\s*(?:[:=]|$)(.*)", re.IGNORECASE
)

PauliLike: TypeAlias = str | stim.PauliString


def require_code_size(qubits: int) -> None:
    limits.require_at_most(qubits, limits.CODE_QUBITS, "qubits in the code", "Use a smaller code.")


def parse_paulis(
    groups: list[list[tuple[str, PauliLike]]], qubits: int | None = None
) -> list[list[stim.PauliString]]:
    """Parse groups of (description, Pauli) to one common length, padding only sparse ones."""
    parsed = [[(where, *_parse(pauli, where)) for where, pauli in group] for group in groups]
    entries = [entry for group in parsed for entry in group]
    dense = [(where, len(pauli)) for where, pauli, sparse in entries if not sparse]
    if qubits is not None:
        require_code_size(qubits)
        dense.insert(0, ("the code", qubits))
    owner, n = dense[0] if dense else ("", max((len(entry[1]) for entry in entries), default=0))
    if n == 0:
        raise JaxqedError("A code needs at least one qubit. Give stabilizers such as XXXX, ZZZZ.")
    for where, pauli, sparse in entries:
        if len(pauli) > n or (len(pauli) < n and not sparse):
            raise JaxqedError(
                f"Lengths differ: {where} ({shorten(pauli)}) has {len(pauli)} qubits, but {owner} "
                f"has {n}. Write one letter for each qubit, with I where it does nothing."
            )
    return [[p + stim.PauliString(n - len(p)) for _, p, _ in group] for group in parsed]


def _parse(pauli: PauliLike, where: str) -> tuple[stim.PauliString, bool]:
    """The Pauli, and whether it was written with qubit indices."""
    if isinstance(pauli, stim.PauliString):
        if pauli.sign.imag:
            raise JaxqedError(f"{where} ({shorten(pauli)}) is not Hermitian. Use sign + or -.")
        require_code_size(len(pauli))
        return pauli.copy(), False
    if not isinstance(pauli, str):
        raise JaxqedError(
            f"{where} is {shorten(repr(pauli))}, not a string or stim.PauliString. "
            "Write it like 'ZZII'. Only the stabilizers of from_css and from_symplectic are binary."
        )
    compact = re.sub(r"[\s\u2297]", "", normalize(pauli)).replace("\u2212", "-")
    sign, body = _SIGNED.findall(compact)[0]
    if re.fullmatch("i[IXYZ_]*[XYZ][IXYZ_]*", body):
        raise JaxqedError(
            f"{where} ({shorten(pauli)}) starts with i, which reads as an imaginary sign. "
            "Use sign + or -, and a capital I for the identity."
        )
    body = body.upper()
    if _DENSE.fullmatch(body):
        require_code_size(len(body))
        return stim.PauliString(sign + body), False
    if not _SPARSE.fullmatch(body):
        raise JaxqedError(
            f"Cannot read {where} ({shorten(pauli)!r}) as a Pauli. "
            "Write it like XZZXI, -XZZX_, X Z Z X I or X0*Z1*Z2*X3."
        )
    factors = [(int(index), letter) for letter, index in _FACTOR.findall(body)]
    if len(dict(factors)) < len(factors):
        raise JaxqedError(
            f"{where} ({shorten(pauli)}) names a qubit twice. Give each qubit one factor, and "
            "put commas between Paulis."
        )
    length = max(factors)[0] + 1
    require_code_size(length)
    letters = dict(factors)
    return stim.PauliString(sign + "".join(letters.get(q, "I") for q in range(length))), True


def parse_code_text(
    text: str, source: str
) -> tuple[list[stim.PauliString], list[stim.PauliString] | None]:
    """The stabilizers and, if listed, the logicals of a code file."""
    groups: list[list[tuple[str, PauliLike]]] = [[], []]
    section, qubits = 0, None
    for number, line in enumerate(normalize(text).split("\n"), 1):
        where, line = f"line {number} of {source}", line.split("#")[0]
        if heading := _HEADING.fullmatch(line):
            line = heading[4]
            if heading[3]:
                if not re.fullmatch(r"\s*[0-9]{1,12}\s*", line):
                    raise JaxqedError(f"Cannot read {where}. Write it like 'qubits: 5'.")
                qubits = int(line)
                continue
            section = int(bool(heading[2]))
        for entry in re.split("[,;]", line):
            if entry := entry.strip().strip("\"'"):
                _require_one_pauli(entry, where)
                groups[section].append((where, entry))
        limits.require_at_most(
            len(groups[section]), 2 * limits.CODE_QUBITS, f"Paulis in {source}", "List fewer."
        )
    if not any(groups):
        raise JaxqedError(f"No stabilizers in {source}. Write one to a line, such as XXXX.")
    stabilizers, logicals = parse_paulis(groups, qubits)
    return stabilizers, logicals or None


def _require_one_pauli(entry: str, where: str) -> None:
    words = entry.lstrip("+-\u2212 ").upper().split()
    if len(words) > 1 and all(map(_DENSE.fullmatch, words)) and max(map(len, words)) > 1:
        raise JaxqedError(
            f"On {where}, {shorten(entry)!r} could be one Pauli or several. "
            "Remove the spaces, or put commas between Paulis."
        )


def binary_matrix(matrix: Any, name: str) -> np.ndarray:
    """A dense or SciPy sparse matrix of zeros and ones, as a Boolean array."""
    if matrix is None:
        raise JaxqedError(f"{name} is None. For no checks of that type, give [].")
    if hasattr(matrix, "toarray"):
        require_code_size(max(matrix.shape) // 2)
        matrix = matrix.toarray()
    try:
        array = np.atleast_2d(np.asarray(matrix, dtype=float))
    except (TypeError, ValueError):
        raise JaxqedError(f"{name} is not a matrix. Give equally long rows of 0 and 1.") from None
    if array.ndim != 2:
        raise JaxqedError(f"{name} has shape {array.shape}. Give one row for each check.")
    bad = np.argwhere((array != 0) & (array != 1))
    if len(bad):
        row, column = bad[0]
        raise JaxqedError(f"{name}[{row}, {column}] is {array[row, column]:g}. Use only 0 and 1.")
    return array.astype(bool) if array.size else np.zeros((0, array.shape[1]), bool)


def paulis_from_rows(xs: Iterable[np.ndarray], zs: Iterable[np.ndarray]) -> list[stim.PauliString]:
    return [stim.PauliString.from_numpy(xs=x, zs=z) for x, z in zip(xs, zs, strict=True)]
