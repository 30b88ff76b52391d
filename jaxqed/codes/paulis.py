"""Groups of commuting Paulis as bit vectors."""

from collections.abc import Sequence

import numpy as np
import stim

from jaxqed import gf2


def vector(pauli: stim.PauliString) -> int:
    """The X bits above the Z bits, so that elimination by leading bit clears X first."""
    xs, zs = pauli.to_numpy()
    return gf2.pack(np.concatenate([zs, xs]))


def product(paulis: Sequence[stim.PauliString], subset: int, n: int) -> stim.PauliString:
    """The signed product of the Paulis at the set bits of `subset`."""
    total = stim.PauliString(n)
    for i in gf2.set_bits(subset):
        total *= paulis[i]
    return total


def error_columns(paulis: Sequence[stim.PauliString]) -> list[int]:
    """Which of `paulis` are flipped by X and by Z on each qubit in turn."""
    xs, zs = (np.array(bits) for bits in zip(*(p.to_numpy() for p in paulis), strict=True))
    return [gf2.pack(bits[:, qubit]) for qubit in range(xs.shape[1]) for bits in (zs, xs)]


def anticommuting(
    rows: Sequence[stim.PauliString], columns: Sequence[stim.PauliString]
) -> np.ndarray:
    """Entry [i, j] says whether `rows[i]` anticommutes with `columns[j]`."""
    left = np.array([np.concatenate(p.to_numpy()) for p in rows], np.float32)
    right = np.array([np.concatenate(p.to_numpy()[::-1]) for p in columns], np.float32)
    return (left @ right.T).astype(np.int32) & 1 > 0


def first_anticommuting(paulis: Sequence[stim.PauliString]) -> tuple[int, int] | None:
    pairs = np.argwhere(anticommuting(paulis, paulis))
    return (int(pairs[0, 0]), int(pairs[0, 1])) if len(pairs) else None


def found_logicals(group: Sequence[stim.PauliString], n: int, k: int) -> list[stim.PauliString]:
    """k logicals that commute with the stabilizers and gauge operators in `group`.

    They are made of Z alone, as far as they can be. Only a subsystem code may need others.
    """
    xs = np.array([pauli.to_numpy()[0] for pauli in group], bool).reshape(-1, n)
    span = gf2.Span(map(vector, group))
    found = [
        stim.PauliString("".join("IZ"[support >> q & 1] for q in range(n)))
        for support in gf2.dependencies(gf2.pack(column) for column in xs.T)
        if span.add(support)
    ]
    while len(found) < k:
        commuting = (
            stim.PauliString("".join("IXZY"[errors >> 2 * q & 3] for q in range(n)))
            for errors in gf2.dependencies(error_columns([*group, *found]))
        )
        found.append(next(pauli for pauli in commuting if span.add(vector(pauli))))
    return found


def standard_form(paulis: Sequence[stim.PauliString]) -> dict[int, stim.PauliString]:
    """Generators of the same group by pivot bit of `vector`; no other generator has that bit."""
    span = gf2.Span.tagged(map(vector, paulis))
    pivots = sum(1 << (key - 1) for key in span.rows)
    done: dict[int, tuple[int, int]] = {}
    for key in sorted(span.rows):
        bits, subset = span.rows[key]
        for pivot in gf2.set_bits((bits & pivots) ^ (1 << (key - 1))):
            other_bits, other_subset = done[pivot]
            bits ^= other_bits
            subset ^= other_subset
        done[key - 1] = bits, subset
    return {pivot: product(paulis, subset, len(paulis[0])) for pivot, (_, subset) in done.items()}


def local_generators(paulis: Sequence[stim.PauliString]) -> list[int]:
    """Subsets whose products generate the same group, each over a shortest run of qubits."""
    span = gf2.Span.tagged(gf2.pack(np.stack(p.to_numpy(), axis=1).ravel()) for p in paulis)
    return [subset for _, subset in gf2.shortest_runs(span)]
