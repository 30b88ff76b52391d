"""The stabilizer code and its basis of labels."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import stim

from jaxqed import gf2
from jaxqed.codes import catalogue, code_files, parsing, paulis
from jaxqed.codes.parsing import PauliLike
from jaxqed.errors import JaxqedError, shorten


@jax.tree_util.register_static
@dataclass(frozen=True, init=False, repr=False)
class Code:
    """A stabilizer code, with k commuting logicals that fix its basis.

    Stabilizers may be signed and redundant. Without `logicals`, Z-type ones are found.

    >>> code = Code(["XXXX", "ZZZZ"], logicals=["ZZII", "ZIZI"])
    >>> code.n, code.k, code == Code.named("4,2,2")
    (4, 2, True)
    """

    # Kept as text because a stim.PauliString is mutable and unhashable.
    _stabilizers: tuple[str, ...]
    _logicals: tuple[str, ...]
    _independent: tuple[int, ...]
    n: int
    name: str = field(compare=False)

    def __init__(
        self,
        stabilizers: Iterable[PauliLike],
        logicals: Iterable[PauliLike] | None = None,
        *,
        name: str | None = None,
    ) -> None:
        checks, given = parsing.parse_paulis(
            [_described("stabilizer", stabilizers), _described("logical", logicals)]
        )
        n = len([*checks, *given][0])
        _require_commuting(checks, given)
        independent = _independent_stabilizers(checks, n)
        if logicals is None:
            given = paulis.z_logicals(checks, n)
        _require_logical_basis(checks, given, n - len(independent))
        for key, value in {
            "_stabilizers": tuple(map(str, checks)),
            "_logicals": tuple(map(str, given)),
            "_independent": independent,
            "n": n,
            "name": name or f"[[{n},{len(given)}]]",
        }.items():
            object.__setattr__(self, key, value)

    @classmethod
    def named(cls, name: str) -> "Code":
        """A catalogue code, such as "4,2,2", "steane" or "iceberg:50"."""
        canonical, (stabilizers, logicals) = catalogue.look_up(name)
        return cls(stabilizers, logicals, name=canonical)

    @classmethod
    def from_text(cls, text: str) -> "Code":
        """A code written as in a code file."""
        return cls(**code_files.parse_code_text(text, "the text"))

    @classmethod
    def from_file(
        cls, path: str | os.PathLike[str], hz_path: str | os.PathLike[str] | None = None
    ) -> "Code":
        """A code from a file of Paulis or a check matrix, or from files of its X and Z checks.

        A matrix is rows of 0 and 1 in text, or a `.npy`, `.mtx` or `.alist` file.
        """
        if hz_path is None:
            return cls(**code_files.read_code(path), name=str(path))
        return cls(code_files.read_pair(path, hz_path), name=f"{path},{hz_path}")

    @classmethod
    def from_css(cls, hx: Any, hz: Any, logicals: Iterable[PauliLike] | None = None) -> "Code":
        """A CSS code from its binary check matrices, one row for each X or Z check."""
        return cls(parsing.css_paulis(hx, hz), logicals)

    @classmethod
    def from_symplectic(cls, matrix: Any, logicals: Iterable[PauliLike] | None = None) -> "Code":
        """A code from a binary matrix with rows (x_0 .. x_n-1 | z_0 .. z_n-1)."""
        return cls(parsing.symplectic_paulis(matrix), logicals)

    @property
    def k(self) -> int:
        """The number of logical qubits."""
        return len(self._logicals)

    @property
    def stabilizers(self) -> tuple[stim.PauliString, ...]:
        """The stabilizers as given, redundant ones included. A check measures all of them."""
        return tuple(map(stim.PauliString, self._stabilizers))

    @property
    def generators(self) -> tuple[stim.PauliString, ...]:
        """The first n - k independent stabilizers. Syndrome bit j belongs to generator j."""
        return tuple(stim.PauliString(self._stabilizers[i]) for i in self._independent)

    @property
    def logicals(self) -> tuple[stim.PauliString, ...]:
        """The k logicals whose eigenvalues label the logical basis."""
        return tuple(map(stim.PauliString, self._logicals))

    def mask(self, pauli: PauliLike) -> int:
        """What a Pauli error XORs into a state's index: logical bits, then syndrome bits.

        >>> bin(Code.named("4,2,2").mask("IXII"))
        '0b1001'
        """
        [[error]] = parsing.parse_paulis([[("the error", pauli)]], self.n)
        labels = (*self.logicals, *self.generators)
        return sum(1 << j for j, label in enumerate(labels) if not label.commutes(error))

    def __repr__(self) -> str:
        return f"<Code {self.name}: n={self.n}, k={self.k}>"


def _described(kind: str, given: Iterable[PauliLike] | None) -> list[tuple[str, PauliLike]]:
    if given is None:
        return []
    if isinstance(given, PauliLike) or not isinstance(given, Iterable):
        raise JaxqedError(
            f"The {kind}s are {shorten(repr(given))}. Give a list such as ['XXXX', 'ZZZZ'], "
            "or use Code.named or Code.from_text."
        )
    return [(f"{kind} {i}", pauli) for i, pauli in enumerate(given)]


def _require_commuting(checks: list[stim.PauliString], logicals: list[stim.PauliString]) -> None:
    if pair := paulis.first_anticommuting(checks + logicals):
        named = _described("stabilizer", checks) + _described("logical", logicals)
        first, second = (f"{named[i][0]} ({shorten(named[i][1])})" for i in pair)
        raise JaxqedError(
            f"These anticommute: {first} and {second}. All stabilizers and logicals must commute; "
            "list one logical (such as its Z) for each logical qubit."
        )


def _independent_stabilizers(checks: list[stim.PauliString], n: int) -> tuple[int, ...]:
    relations = gf2.dependencies(map(paulis.vector, checks))
    for subset in relations:
        if paulis.product(checks, subset, n).sign == -1:
            named = ", ".join(f"{i} ({shorten(checks[i])})" for i in gf2.set_bits(subset))
            raise JaxqedError(
                f"The product of stabilizers {shorten(named, 300)} is -I, so no state satisfies "
                "them all. Flip the sign of one, or drop it."
            )
    redundant = {subset.bit_length() - 1 for subset in relations}
    return tuple(i for i in range(len(checks)) if i not in redundant)


def _require_logical_basis(
    checks: list[stim.PauliString], logicals: list[stim.PauliString], k: int
) -> None:
    span = gf2.Span(map(paulis.vector, checks))
    for i, logical in enumerate(logicals):
        if not span.add(paulis.vector(logical)):
            raise JaxqedError(
                f"Logical {i} ({shorten(logical)}) is a product of stabilizers and earlier "
                "logicals. Give independent logicals, or leave them out to have them found."
            )
    if len(logicals) != k:
        raise JaxqedError(
            f"The code has k = {k} logical qubits, but {len(logicals)} logicals were given. "
            "Give one for each, or leave them out to have them found."
        )
