"""Where a check matrix keeps the X and the Z bit of each qubit.

    halves        x_0 x_1 ... z_0 z_1 ...     the usual symplectic form; QDistRnd's pair=2
    interleaved   x_0 z_0 x_1 z_1 ...         QDistRnd's pair=1
    complex       x_0 + i z_0, ...            QDistRnd's pair=3

No file format records which of the first two it has.
"""

from typing import Any

import numpy as np
import stim

from jaxqed.codes import parsing, paulis
from jaxqed.errors import JaxqedError, shorten, unknown, warn

LAYOUTS = ("halves", "interleaved")
DESCRIPTIONS = {
    "halves": "X columns then Z columns",
    "interleaved": "each qubit's X and Z columns side by side",
}
AS_A_PAIR = "give the X and Z checks as two files, or under the headings hx: and hz:"


def symplectic_paulis(
    matrix: Any, layout: str | None = None, name: str = "matrix"
) -> list[stim.PauliString]:
    """The rows as Paulis. A real matrix is in halves unless `layout` says otherwise."""
    if layout not in (None, *LAYOUTS):
        raise unknown("layout", layout, LAYOUTS)
    if is_complex(matrix):
        if layout is not None:
            raise JaxqedError(f"{name} is complex, X + iZ, so it has no layout. Leave that out.")
        xs = parsing.binary_matrix(matrix.real, name)
        zs = parsing.binary_matrix(matrix.imag, name)
        return parsing.paulis_of_rows(xs, zs)
    rows = parsing.binary_matrix(matrix, name)
    if rows.shape[1] % 2:
        raise JaxqedError(
            f"The matrix has {rows.shape[1]} columns. Give an X and a Z column for each qubit, or "
            "the X and Z checks of a CSS code as a pair."
        )
    if layout == "interleaved":
        return parsing.paulis_of_rows(rows[:, ::2], rows[:, 1::2])
    return parsing.paulis_of_rows(*np.hsplit(rows, 2))


def is_complex(matrix: Any) -> bool:
    return hasattr(matrix, "dtype") and np.iscomplexobj(matrix)


def commuting_layout(matrix: Any, source: str, usual: str = "halves") -> str:
    """The layout in which the rows commute. If both do, `usual`, with a warning."""
    readings = {layout: symplectic_paulis(matrix, layout, source) for layout in LAYOUTS}
    clashes = {layout: paulis.first_anticommuting(rows) for layout, rows in readings.items()}
    commuting = [layout for layout, clash in clashes.items() if clash is None]
    if not commuting:
        causes = [
            f"with {DESCRIPTIONS[layout]}, its rows {clash[0] + 1} and {clash[1] + 1} anticommute"
            for layout, clash in clashes.items()
            if clash
        ]
        raise JaxqedError(
            f"{source} is a code in no layout: {'; '.join(causes)}. For a CSS code, {AS_A_PAIR}."
        )
    if len(commuting) == 1:
        return commuting[0]
    [other] = set(LAYOUTS) - {usual}
    if readings[usual] != readings[other]:
        warn(
            f"The rows of {source} commute in two layouts. They are read as {usual!r} "
            f"({DESCRIPTIONS[usual]}: {_listed(readings[usual])}), and not as {other!r} "
            f"({DESCRIPTIONS[other]}: {_listed(readings[other])}). Choose with layout={usual!r} "
            f"or {other!r}; on the command line, write FILE,{usual} or FILE,{other}."
        )
    return usual


def _listed(rows: list[stim.PauliString]) -> str:
    return shorten(", ".join(str(row)[1:].replace("_", "I") for row in rows), 40)
