"""The stabilizer code and its basis of labels."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import stim

from jaxqed import gf2
from jaxqed.codes import catalogue, code_files, parsing, paulis
from jaxqed.codes.parsing import PauliLike
from jaxqed.errors import JaxqedError, shorten


@jax.tree_util.register_static
@dataclass(frozen=True, init=False, repr=False)
class Code:
    """A stabilizer code, with k commuting logicals that fix its basis.

    Stabilizers may be signed and redundant. Without `logicals`, Z-type ones are found. A subsystem
    code also lists its `gauge` operators. They have no label, so an error among them is harmless.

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
    _gauge: tuple[str, ...] = ()

    def __init__(
        self,
        stabilizers: Iterable[PauliLike],
        logicals: Iterable[PauliLike] | None = None,
        *,
        gauge: Iterable[PauliLike] | None = None,
        name: str | None = None,
    ) -> None:
        groups = {"stabilizer": stabilizers, "logical": logicals, "gauge operator": gauge}
        checks, given, free = parsing.parse_paulis([_described(*pair) for pair in groups.items()])
        n = len([*checks, *given, *free][0])
        _require_commuting(checks, given)
        independent = _independent_stabilizers(checks, n)
        k = n - len(independent) - _gauge_qubits(checks, given, free)
        if logicals is None:
            given = paulis.found_logicals(checks + free, n, k)
        _require_logical_basis(checks, given, k)
        for key, value in {
            "_stabilizers": tuple(map(str, checks)),
            "_logicals": tuple(map(str, given)),
            "_gauge": tuple(str(pauli) for pauli in free if pauli.weight),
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
        """The first independent stabilizers. Syndrome bit j belongs to generator j."""
        return tuple(stim.PauliString(self._stabilizers[i]) for i in self._independent)

    @property
    def logicals(self) -> tuple[stim.PauliString, ...]:
        """The k logicals whose eigenvalues label the logical basis."""
        return tuple(map(stim.PauliString, self._logicals))

    @property
    def gauge(self) -> tuple[stim.PauliString, ...]:
        """A subsystem code's gauge operators, as given."""
        return tuple(map(stim.PauliString, self._gauge))

    @property
    def label_bits(self) -> int:
        """The number of logicals and generators: n, less any gauge qubits."""
        return self.k + len(self._independent)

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
            "list one logical (such as its Z) for each logical qubit, and a subsystem code's "
            "gauge operators under 'gauge'."
        )


def _gauge_qubits(
    checks: list[stim.PauliString], logicals: list[stim.PauliString], gauge: list[stim.PauliString]
) -> int:
    if not gauge:
        return 0
    fixed = [*checks, *logicals]
    if not fixed:
        raise JaxqedError("There are only gauge operators. List the stabilizers too.")
    for i, j in np.argwhere(paulis.anticommuting(gauge, fixed)):
        where = (_described("stabilizer", checks) + _described("logical", logicals))[j][0]
        raise JaxqedError(
            f"These anticommute: gauge operator {i} ({shorten(gauge[i])}) and {where} "
            f"({shorten(fixed[j])}). Give stabilizers and logicals that commute with all of them."
        )
    span = gf2.Span(map(paulis.vector, checks))
    central = gf2.dependencies(map(gf2.pack, paulis.anticommuting(gauge, gauge)))
    for subset in central:
        if paulis.vector(product := paulis.product(gauge, subset, len(gauge[0]))) not in span:
            raise JaxqedError(
                f"The product {shorten(str(product).lstrip('+-i'))} of gauge operators commutes "
                "with them all. List it as a stabilizer, or add the gauge operator that it lacks."
            )
    return (len(gauge) - len(central)) // 2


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
