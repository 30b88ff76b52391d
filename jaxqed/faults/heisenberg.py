"""A circuit with rotations or damping, as a product of small factors on linear forms.

That some parities are all zero is the mean of (-1)^(u . parities) over one bit u for each. Walking
backwards, that operator is X^x Z^z on each qubit, where x and z are linear forms over GF(2) in
those bits and in one branch bit for each rotation or damping. Written so, a CX has no factor, which
keeps the table as narrow as the circuit's noise. Factors of i, which a rotation's branch has too,
are listed apart from the real ones.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, lru_cache

import stim

from jaxqed import gf2
from jaxqed.circuits.operations import Operation, gate_data
from jaxqed.circuits.rotations import clifford_gates, is_clifford, rotations_of
from jaxqed.errors import JaxqedError

Forms = tuple[int, ...]

_TO_Z = {"X": "H", "Y": "H_YZ"}
# For a gate under classical control, by the place of the bit: the Pauli that it applies.
_FEEDBACK = {("CX", 0): "X", ("CY", 0): "Y", ("CZ", 0): "Z", ("CZ", 1): "Z"}
_FEEDBACK |= {("XCZ", 1): "X", ("YCZ", 1): "Y"}


@cache
def _conjugation(name: str) -> tuple[list[list[int]], list[int], tuple[int, ...]]:
    """Which of (x, z) on each qubit give each new one and a factor i, and the remaining sign."""
    tableau = stim.Tableau.from_named_gate(name).inverse()
    size, images, powers = 2 * len(tableau), [], []
    for bits in range(1 << size):
        pauli = stim.PauliString(["IXZY"[bits >> i & 3] for i in range(0, size, 2)])
        image = tableau(pauli)
        images.append([bit for pair in zip(*image.to_numpy(), strict=True) for bit in pair])
        # Y is i X Z.
        powers.append(str(image).count("Y") - str(pauli).count("Y") + 2 * (image.sign == -1))
    sources = [[i for i in range(size) if images[1 << i][j]] for j in range(size)]
    imaginary = [i for i in range(size) if powers[1 << i] & 1]
    return sources, imaginary, tuple(1 - (power & 2) for power in powers)


class Walk:
    """The factors of a probed circuit. Bit i is the u of `rows[i]`, and branch bits follow.

    With `all_angles`, a rotation by a multiple of pi/2 has a branch too, so that it can vary.
    """

    def __init__(
        self, operations: list[Operation], rows: Sequence[int], detectors: int, all_angles: bool
    ) -> None:
        self.bits = len(rows)
        self.required: list[int] = []  # forms that must be zero
        self.probes: dict[int, int] = {}  # the form that makes each probe's error flip the sign
        # The last entry of each is its place among the operations.
        self.constants: list[tuple[Forms, tuple[int, ...], int]] = []  # with a value for each input
        self.rotations: list[tuple[Forms, int, int]] = []  # on (x, 0, branch), with its number
        self.dampings: list[tuple[Forms, int, int]] = []  # on (x, z, branch), with its probe
        self.places: dict[int, int] = {}  # of each u
        self.turns: list[tuple[int, int]] = []  # a gate's factor i^form
        # A Pauli that an observable includes multiplies the operator from the right. By its u,
        # this is the form that is 1 where multiplying from the left would change the sign.
        self.clashes: dict[int, int] = defaultdict(int)
        self._x: dict[int, int] = defaultdict(int)
        self._z: dict[int, int] = defaultdict(int)
        self._records: dict[int, int] = defaultdict(int)
        self._measured = sum(op.measurements for op in operations)
        self._angle = sum(len(rotations_of(op) or ()) for op in operations)
        u, detector = {row: 1 << i for i, row in enumerate(rows)}, detectors
        for self._place in reversed(range(len(operations))):
            op = operations[self._place]
            if op.name == "DETECTOR":
                detector -= 1
                self._parity(op, u.get(detector, 0))
            elif op.name == "OBSERVABLE_INCLUDE":
                self._parity(op, u.get(detectors + int(op.args[0]), 0))
            elif (rotations := rotations_of(op)) is not None:
                for product, angle in reversed(rotations):
                    self._rotation(product, angle, all_angles)
            else:
                for group in reversed(list(op.groups())):
                    self._apply(op, group)
        self.required += self._x.values()
        turns = [form for form, _ in self.turns] + [forms[2] for forms, *_ in self.rotations]
        self.imaginary = gf2.combine(turns, range(len(turns)))  # the terms that a real sum drops

    def _constant(self, forms: Forms, values: tuple[int, ...]) -> None:
        if any(forms) and min(values) < 1:
            self.constants.append((forms, values, self._place))

    def _branch(self, qubit: int) -> Forms:
        forms = self._x[qubit], self._z[qubit], 1 << self.bits
        self._z[qubit] ^= forms[2]
        self.bits += 1
        return forms

    def _gate(self, name: str, *qubits: int) -> None:
        forms = tuple(form for q in qubits for form in (self._x[q], self._z[q]))
        sources, imaginary, signs = _conjugation(name)
        self._constant(forms, signs)
        if turn := gf2.combine(forms, imaginary):
            self.turns.append((turn, self._place))
        for i, qubit in enumerate(qubits):
            self._x[qubit] = gf2.combine(forms, sources[2 * i])
            self._z[qubit] = gf2.combine(forms, sources[2 * i + 1])

    def _about(self, product: str, action: Callable[[int], None]) -> int:
        """Do `action` to a qubit whose Z stands for the product. Returns the product's sign."""
        pauli = _pauli(product)
        gates = [(_TO_Z[letter], q) for q, letter in pauli[1].items() if letter != "Z"]
        gates += [("CX", *pair) for pair in itertools.pairwise(pauli[1])]  # type: ignore[misc]
        for gate in gates:
            self._gate(*gate)
        if pauli[1]:
            action(max(pauli[1]))
        for gate in reversed(gates):
            self._gate(*gate)
        return pauli[0]

    def _anticommuting(self, letter: str, qubit: int) -> int:
        return (letter != "X") * self._x[qubit] ^ (letter != "Z") * self._z[qubit]

    def _record(self, target: str) -> int:
        if (index := self._measured + int(target[4:-1])) < 0:
            raise JaxqedError(f"{target} is before the first measurement. Check the circuit.")
        return index

    def _parity(self, op: Operation, u: int) -> None:
        def include(qubit: int) -> None:
            self.clashes[u] ^= self._x[qubit]
            self._z[qubit] ^= u

        self.places[u.bit_length() - 1] = self._place
        paulis = [target for target in op.targets if not target.startswith("rec")]
        for target in op.targets:
            if target.startswith("rec"):
                self._records[self._record(target)] ^= u
        if paulis and u:
            self._constant((u,), (1, self._about("*".join(paulis), include)))

    def _rotation(self, product: str, angle: float, varies: bool) -> None:
        def rotate(qubit: int) -> None:
            if self._x[qubit]:
                x, _, branch = self._branch(qubit)
                self.rotations.append(((x, 0, branch), self._angle, self._place))

        self._angle -= 1
        if is_clifford(angle) and not varies:
            for gate in clifford_gates(product, angle):
                self._apply(gate, gate.targets)
        elif self._about(product, rotate) < 0:
            raise JaxqedError(f"The rotation about {product} names a qubit twice. Simplify it.")

    def _apply(self, op: Operation, group: tuple[str, ...]) -> None:
        data = gate_data(op.name)
        if op.name == "I_ERROR":
            self.dampings.append((self._branch(int(group[0])), int(op.tag), self._place))
        elif op.name == "E" or op.name.endswith("_ERROR"):
            paulis = group if op.name == "E" else [op.name[0] + group[0]]
            forms = [self._anticommuting(p.lstrip("!")[0], int(p.lstrip("!")[1:])) for p in paulis]
            self.probes[int(op.tag)] = gf2.combine(forms, range(len(forms)))
        elif op.name.startswith("SPP"):
            inverted = (_pauli(group[0])[0] < 0) != op.name.endswith("_DAG")
            self._about(group[0], lambda qubit: self._gate("S_DAG" if inverted else "S", qubit))
        elif not data.is_unitary:
            self._collapse(op, group)
        elif all(target.isdigit() for target in group):
            self._gate(op.name, *map(int, group))
        else:
            for i, target in enumerate(group):
                if target.startswith("rec") and group[1 - i].isdigit():
                    form = self._anticommuting(_FEEDBACK[op.name, i], int(group[1 - i]))
                    self._records[self._record(target)] ^= form

    def _collapse(self, op: Operation, group: tuple[str, ...]) -> None:
        def reset(qubit: int) -> None:
            self.required.append(self._x[qubit])
            self._x[qubit] = self._z[qubit] = 0

        def measure(qubit: int) -> None:
            self.required.append(self._x[qubit])
            self._x[qubit] = 0
            self._z[qubit] ^= record

        letter = op.name[-1] if op.name[-1] in "XY" else "Z"
        signed = ("!" * t.startswith("!") + letter + t.lstrip("!") for t in group)
        product = group[0] if op.name == "MPP" else "*".join(signed)
        if gate_data(op.name).is_reset:
            self._about(product, reset)
        if gate_data(op.name).produces_measurements:
            self._measured -= 1
            record = self._records.pop(self._measured, 0)
            sign = 1 - 2 * int(group[0]) if op.name == "MPAD" else self._about(product, measure)
            self._constant((record,), (1, sign))
            if op.args:
                self.probes[int(op.tag)] = record


@lru_cache(maxsize=4096)
def _pauli(product: str) -> tuple[int, dict[int, str]]:
    """A product's sign, and its letter on each qubit in ascending order."""
    pauli = stim.PauliString(product.replace("!", "")) * (-1) ** product.count("!")
    if pauli.sign.imag:
        raise JaxqedError(f"{product} is not Hermitian. Give each qubit one factor.")
    return int(pauli.sign.real), {q: "IXYZ"[pauli[q]] for q in pauli.pauli_indices()}
