"""Matrices in NumPy's, Matrix Market's and MacKay's alist formats."""

import io
import os
import re
import tokenize
from typing import Any, NamedTuple

import numpy as np

from jaxqed import limits
from jaxqed.errors import JaxqedError, shorten, warn
from jaxqed.files.text import as_text, read_bytes

# The line with which QDistRnd's extension of Matrix Market names its finite field.
_FIELD = re.compile(r"^%+ ?field: ?((?:gf|z)\(\S*\))", re.MULTILINE)
_BINARY_FIELDS = ("gf(2)", "gf(2^1)", "z(2)")


class Matrix(NamedTuple):
    """A dense or sparse matrix, and whether its file has the marks of QDistRnd's format."""

    entries: Any
    is_qdistrnds: bool = False


def matrix_or_text(path: str | os.PathLike[str]) -> Matrix | str:
    """The matrix in a file of one of these formats, or else the file's text."""
    data = read_bytes(path)
    source = str(path)
    if data.startswith(b"\x93NUMPY"):
        return Matrix(_npy(data, source))
    if data.startswith(b"PK\x03\x04"):
        raise JaxqedError(
            f"{source} is a binary file, such as .npz or .xlsx. Save it as plain text, or a matrix "
            "with numpy.save or scipy.io.mmwrite."
        )
    text = as_text(data, source)
    if text.lstrip().lower().startswith("%%matrixmarket") or source.lower().endswith(".mtx"):
        return _matrix_market(text, source)
    return Matrix(_alist(text, source)) if source.lower().endswith(".alist") else text


def _require_size(rows: int, columns: int, source: str) -> None:
    limits.require_at_most(
        max(rows, columns), 2 * limits.CODE_QUBITS, f"rows or columns in {source}", "Use fewer."
    )


def _npy(data: bytes, source: str) -> np.ndarray:
    try:
        return np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, MemoryError, tokenize.TokenError) as error:
        raise JaxqedError(
            f"Cannot read {source} as an array: {shorten(error, 120)}. Save a dense array of "
            "0 and 1 with numpy.save; for a sparse matrix, call toarray() first."
        ) from None


def _matrix_market(text: str, source: str) -> Matrix:
    from scipy.io import mminfo, mmread

    lines = [" ".join(line.lower().split()) for line in text.split("\n")]
    data = "\n".join([*filter(None, lines), ""]).replace("matrixmarket", "MatrixMarket").encode()
    try:
        rows, columns, entries, *_ = mminfo(io.BytesIO(data))
        _require_size(rows, columns, source)
        if entries > len(lines) * 2 + rows:
            raise ValueError(f"it promises {entries} entries, and has {len(lines)} lines")
        matrix = mmread(io.BytesIO(data))
    except JaxqedError:
        raise
    except (ValueError, OverflowError) as error:
        raise JaxqedError(
            f"Cannot read {source} as Matrix Market: {str(error).rstrip('.')}. "
            "Write it with scipy.io.mmwrite."
        ) from None
    field = _FIELD.search("\n".join(lines))
    if field and field[1] not in _BINARY_FIELDS:
        raise JaxqedError(
            f"{source} is a matrix over {shorten(field[1].upper())}, so its code is not on qubits. "
            "Give one over GF(2)."
        )
    return Matrix(_over_gf2(matrix, source, is_stated=bool(field)), is_qdistrnds=bool(field))


def _over_gf2(matrix: Any, source: str, is_stated: bool) -> np.ndarray:
    """Entries modulo 2, as QDistRnd reads them.

    Where the file does not state that field, only signs go: a 2 or 3 may belong to another one.
    """
    if hasattr(matrix, "toarray"):
        listed = matrix.nnz
        matrix.sum_duplicates()
        if matrix.nnz < listed:
            raise JaxqedError(f"{source} lists one place of its matrix twice. List each once.")
        matrix = matrix.toarray()

    def reduced(part: np.ndarray) -> np.ndarray:
        return part % 2 if is_stated else abs(part)

    if np.iscomplexobj(matrix):
        return reduced(matrix.real) + 1j * reduced(matrix.imag)
    return reduced(matrix)


def _alist(text: str, source: str) -> np.ndarray:
    def refused(cause: str) -> JaxqedError:
        return JaxqedError(
            f"Cannot read {source} as an alist: {cause}. It needs the numbers of columns and rows, "
            "their largest weights, each weight, then each column's and each row's entries from 1."
        )

    words = re.sub("#.*", "", text).split()
    if bad := next((word for word in words if not re.fullmatch("[0-9]{1,9}", word)), None):
        raise refused(f"{shorten(bad)!r} is not a whole number")
    numbers = np.array(words, int)
    columns, rows = map(int, [*numbers, 0, 0][:2])
    _require_size(rows, columns, source)
    # After four numbers come the weight of each column and of each row, and then their lists.
    weights, entries = np.split(numbers[4:], [columns + rows])
    entries = entries[entries > 0] - 1  # Zeros only pad the lists.
    if not columns or len(weights) < columns + rows or weights.sum() != len(entries):
        raise refused("the lists do not match the weights")
    listed = list(zip(np.repeat(np.arange(columns + rows), weights), entries, strict=True))
    by_column = {(entry, owner) for owner, entry in listed if owner < columns}
    by_row = {(owner - columns, entry) for owner, entry in listed if owner >= columns}
    if by_column != by_row:
        raise refused("the columns' lists and the rows' lists disagree")
    if rows > columns:
        warn(
            f"{source} is read as {rows} checks on {columns} columns, since an alist gives the "
            "columns first. If it was written the other way round, save its transpose."
        )
    matrix = np.zeros((rows, columns), bool)
    for place in by_column:
        matrix[place] = True
    return matrix
