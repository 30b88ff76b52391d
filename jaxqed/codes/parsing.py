"""Pauli strings and check matrices, as people write them."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import stim

from jaxqed import limits
from jaxqed.errors import JaxqedError, shorten, warn
from jaxqed.files.text import normalize

_SIGNED = re.compile(r"([+-]?)(.*)", re.DOTALL)
_DENSE = re.compile(r"[IXYZ_]+")
_SPARSE = re.compile(r"(?:[IXYZ]_?[0-9]{1,12}\*?)+(?<!\*)")
_FACTOR = re.compile(r"([IXYZ])_?([0-9]+)")

PauliLike: TypeAlias = str | stim.PauliString


class _Parsed(NamedTuple):
    where: str
    pauli: stim.PauliString
    is_sparse: bool  # whether it was written with qubit indices, and so has no length of its own


def require_code_size(qubits: int) -> None:
    limits.require_at_most(qubits, limits.CODE_QUBITS, "qubits in the code", "Use a smaller code.")


def parse_paulis(
    groups: list[list[tuple[str, PauliLike]]], qubits: int | None = None
) -> list[list[stim.PauliString]]:
    """Parse groups of (description, Pauli) to one common length, padding only sparse ones."""
    parsed = [[_parse(pauli, where) for where, pauli in group] for group in groups]
    entries = [entry for group in parsed for entry in group]
    dense = [(where, len(pauli)) for where, pauli, sparse in entries if not sparse]
    if qubits is not None:
        require_code_size(qubits)
        dense.insert(0, ("the code", qubits))
    owner, n = dense[0] if dense else ("", max((len(entry.pauli) for entry in entries), default=0))
    if n == 0:
        raise JaxqedError("A code needs at least one qubit. Give stabilizers such as XXXX, ZZZZ.")
    for where, pauli, sparse in entries:
        if len(pauli) > n or (len(pauli) < n and not sparse):
            raise JaxqedError(
                f"Lengths differ: {where} ({shorten(pauli)}) has {len(pauli)} qubits, but {owner} "
                f"has {n}. "
                + (
                    "Number the qubits from 0."
                    if sparse
                    else "Write one letter for each qubit, with I where it does nothing."
                )
            )
    if not dense:
        _warn_of_unnamed_qubits((pauli for group in groups for _, pauli in group), n)
    return [[p + stim.PauliString(n - len(p)) for _, p, _ in group] for group in parsed]


def _parse(pauli: PauliLike, where: str) -> _Parsed:
    if isinstance(pauli, stim.PauliString):
        if pauli.sign.imag:
            raise JaxqedError(f"{where} ({shorten(pauli)}) is not Hermitian. Use sign + or -.")
        require_code_size(len(pauli))
        return _Parsed(where, pauli.copy(), is_sparse=False)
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
        return _Parsed(where, stim.PauliString(sign + body), is_sparse=False)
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
    dense = "".join(letters.get(qubit, "I") for qubit in range(length))
    return _Parsed(where, stim.PauliString(sign + dense), is_sparse=True)


def require_one_pauli(entry: str, where: str) -> None:
    words = entry.lstrip("+-\u2212 ").upper().split()
    if len(words) > 1 and all(map(_DENSE.fullmatch, words)) and max(map(len, words)) > 1:
        raise JaxqedError(
            f"On {where}, {shorten(entry)!r} could be one Pauli or several. "
            "Remove the spaces, or put commas between Paulis."
        )


def _warn_of_unnamed_qubits(written: Iterable[PauliLike], n: int) -> None:
    named = {int(index) for pauli in written for index in re.findall("[0-9]+", str(pauli))}
    if unnamed := sorted(set(range(n)) - named):
        warn(
            f"No Pauli uses qubit {shorten(', '.join(map(str, unnamed)))}, so the code has {n} "
            f"qubits, with {len(unnamed)} unprotected. Number the qubits from 0 without gaps. If "
            f"that is meant, write 'qubits: {n}' in the file, or one letter for each qubit."
        )


def binary_matrix(matrix: Any, name: str) -> np.ndarray:
    """A dense or SciPy sparse matrix of zeros and ones, as a Boolean array."""
    if matrix is None:
        raise JaxqedError(f"{name} is None. For no checks of that type, give [].")
    if hasattr(matrix, "toarray"):
        require_code_size(max(matrix.shape) // 2)
        matrix = matrix.toarray()
    if isinstance(matrix, np.ndarray) and np.iscomplexobj(matrix):
        raise JaxqedError(f"{name} is complex, so it holds a whole code as X + iZ. Give it alone.")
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


def css_paulis(hx: Any, hz: Any, names: Sequence[str] = ("hx", "hz")) -> list[stim.PauliString]:
    xs = binary_matrix(hx, names[0])
    zs = binary_matrix(hz, names[1])
    if len(xs) and len(zs) and xs.shape[1] != zs.shape[1]:
        raise JaxqedError(
            f"{names[0]} has {xs.shape[1]} columns and {names[1]} has {zs.shape[1]}. "
            "Give one for each qubit."
        )
    return paulis_of_rows(xs, np.zeros_like(xs)) + paulis_of_rows(np.zeros_like(zs), zs)


def paulis_of_rows(xs: np.ndarray, zs: np.ndarray) -> list[stim.PauliString]:
    return [stim.PauliString.from_numpy(xs=x, zs=z) for x, z in zip(xs, zs, strict=True)]
