"""The stabilizer code and its basis of labels."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import stim

from jaxqed import gf2
from jaxqed.codes import catalogue, code_files, layouts, parsing, paulis
from jaxqed.codes.parsing import PauliLike
from jaxqed.errors import JaxqedError, shorten


@jax.tree_util.register_static
@dataclass(frozen=True, init=False, repr=False)
class Code:
    """A stabilizer code, with k commuting logicals that fix its basis.

    A Pauli is a string such as `"XZZXI"`, `"-XZZX_"` or `"X0*Z1"`, or a `stim.PauliString`.

    Args:
        stabilizers: The Paulis that a check measures. They may be signed and redundant.
        logicals: One Pauli for each logical qubit, all commuting. By default, Z-type ones are
            found.
        gauge: A subsystem code's gauge operators. They have no label, so an error among them is
            harmless.
        name: What to call the code. By default, "[[n,k]]".

    Attributes:
        n: The number of physical qubits.
        name: What the code is called. Codes that differ only in this are equal.

    Example:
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
        """Look a code up in the catalogue, which `jaxqed codes` lists.

        Args:
            name: Such as "4,2,2", "steane" or "iceberg:50".

        Returns:
            The code.

        Example:
            >>> Code.named("steane").n
            7
        """
        canonical, (stabilizers, logicals) = catalogue.look_up(name)
        return cls(stabilizers, logicals, name=canonical)

    @classmethod
    def from_text(cls, text: str, *, layout: str | None = None) -> "Code":
        """Read a code that is written as in a code file.

        Args:
            text: Paulis or rows of 0 and 1, under headings such as `logicals:` where needed.
            layout: As for `from_file`.

        Returns:
            The code.

        Example:
            >>> Code.from_text("XXXX, ZZZZ  logicals: ZZII, ZIZI") == Code.named("4,2,2")
            True
        """
        return cls(**code_files.parse_code_text(text, "the text", layout))

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        hz_path: str | os.PathLike[str] | None = None,
        *,
        layout: str | None = None,
    ) -> "Code":
        """Read a code from a file of Paulis or a check matrix, or from files of its X and Z checks.

        Args:
            path: The file. A matrix is rows of 0 and 1 in text, or a `.npy`, `.mtx` or `.alist`
                file. A complex one is X + iZ.
            hz_path: A CSS code's Z checks, if `path` has its X checks. The name of a layout may
                stand here instead, as in the command line's `FILE,interleaved`.
            layout: "halves" for X columns and then Z columns, or "interleaved" for each qubit's
                two side by side. By default, the one in which the rows commute; if both do, a
                warning says which was taken.

        Returns:
            The code, named after its files.

        Example:
            >>> import pathlib, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "code.csv")
            ...     _ = path.write_text("1,0,1,0\\n0,1,0,1\\n")
            ...     Code.from_file(path, layout="interleaved") == Code(["XX", "ZZ"])
            True
        """
        if layout is None and hz_path in layouts.LAYOUTS and not os.path.isfile(str(hz_path)):
            return cls.from_file(path, layout=str(hz_path))
        if hz_path is None:
            return cls(**code_files.read_code(path, layout), name=str(path))
        if layout is not None:
            raise JaxqedError("Two files of X and Z checks have no layout. Leave that out.")
        return cls(code_files.read_pair(path, hz_path), name=f"{path},{hz_path}")

    @classmethod
    def from_css(cls, hx: Any, hz: Any, logicals: Iterable[PauliLike] | None = None) -> "Code":
        """Build a CSS code from its two check matrices, dense or sparse.

        Args:
            hx: A row of 0 and 1 for each X check, with a column for each qubit.
            hz: The same for the Z checks.
            logicals: As for `Code`.

        Returns:
            The code, with the X checks first.

        Example:
            >>> Code.from_css([[1, 1, 1, 1]], [[1, 1, 1, 1]]).k
            2
        """
        return cls(parsing.css_paulis(hx, hz), logicals)

    @classmethod
    def from_symplectic(
        cls, matrix: Any, logicals: Iterable[PauliLike] | None = None, *, layout: str | None = None
    ) -> "Code":
        """Build a code from one check matrix, dense or sparse.

        Args:
            matrix: A row (x_0 .. x_n-1 | z_0 .. z_n-1) of 0 and 1 for each stabilizer, or a complex
                array X + iZ.
            logicals: As for `Code`.
            layout: "interleaved" if the rows are (x_0 z_0 x_1 z_1 ...) instead.

        Returns:
            The code.

        Example:
            >>> Code.from_symplectic([[1, 1, 0, 0], [0, 0, 1, 1]]) == Code(["XX", "ZZ"])
            True
        """
        return cls(layouts.symplectic_paulis(matrix, layout), logicals)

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
        """Find what a Pauli error XORs into a state's index.

        Args:
            pauli: The error.

        Returns:
            An integer with a bit for each logical that it flips, lowest first, and then one for
            each generator.

        Example:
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
