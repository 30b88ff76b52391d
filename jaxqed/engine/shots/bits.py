"""The compiled loop that turns shots into packed bits. Import it lazily: it loads Numba."""

from typing import Any

from jaxqed.engine.native import native


@native
def toggle(bits: Any, shots: Any, clusters: Any, starts: Any, columns: Any) -> None:
    """In row `shots[i]` of `bits`, flip the columns of `clusters[i]`. A byte holds eight."""
    for i in range(len(shots)):
        row = bits[shots[i]]
        for j in range(starts[clusters[i]], starts[clusters[i] + 1]):
            row[columns[j] >> 3] ^= 1 << (columns[j] & 7)
