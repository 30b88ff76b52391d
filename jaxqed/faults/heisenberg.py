"""The backward walk: a circuit as a product of small factors on linear forms over GF(2).

The chance that some parities D_1 .. D_n are all zero is

    2^-n  sum over bits u_1 .. u_n  of  E[(-1)^(u_1 D_1 + .. + u_n D_n)].

Each term is the mean of one operator. Walking from the end of the circuit to its start, that
operator stays a number times X^x Z^z on each qubit. A rotation or a damping turns one such product
into a sum of two, so it adds a *branch* bit to the sum. Every x and z is then a *form*: an XOR of
some u bits and branch bits, held as an integer with a 1 for each bit in it. So all the terms are
walked at once, and the number in front is a product of factors on a few forms each.

The operator is X^x Z^z and not a Hermitian Pauli, because then a CX has no factor at all. The price
is factors of i, the *turns*, which are listed apart from the real factors.
docs/methods/signed-weights.md has the rule for each step, and an example.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import stim

from jaxqed import gf2
from jaxqed.circuits.operations import Operation, gate_data
from jaxqed.circuits.rotations import clifford_gates, is_clifford, rotations_of
from jaxqed.errors import JaxqedError

Forms = tuple[int, ...]

_TO_Z = {"X": "H", "Y": "H_YZ"}  # each exchanges that Pauli with Z, and is its own inverse
# For a gate under classical control, by the position of the bit: the Pauli that it applies.
_FEEDBACK = {
    ("CX", 0): "X",
    ("CY", 0): "Y",
    ("CZ", 0): "Z",
    ("CZ", 1): "Z",
    ("XCZ", 1): "X",
    ("YCZ", 1): "Y",
}


class Constant(NamedTuple):
    """A factor of `values[i]`, where bit j of i is the value of `forms[j]`."""

    forms: Forms
    values: tuple[int, ...]
    place: int  # here and below, the index of the operation that it comes from


class Turn(NamedTuple):
    """A factor of i where `form` is 1."""

    form: int
    place: int


class Branch(NamedTuple):
    """A rotation about Z, or a damping. Where `bit` is 1, the operator is multiplied by Z."""

    x: int  # the qubit's forms just after it in time
    z: int
    bit: int
    number: int  # a rotation's index among the angles, or a damping's probe
    place: int


class _Conjugation(NamedTuple):
    """What a Clifford gate does to the forms x, z of its first qubit and x, z of its second."""

    sources: list[list[int]]  # for each new form, the old ones whose XOR it is
    turning: list[int]  # the old forms whose XOR gives a factor of i
    signs: tuple[int, ...]  # the rest of the factor, for each value of the old forms


class _Product(NamedTuple):
    sign: int
    letters: dict[int, str]  # by qubit, ascending


@cache
def _conjugation(name: str) -> _Conjugation:
    """Found by conjugating every Pauli with Stim's tableau of the gate."""
    tableau = stim.Tableau.from_named_gate(name).inverse()
    size = 2 * len(tableau)
    images = []
    powers = []  # of i
    for bits in range(1 << size):
        pauli = stim.PauliString(["IXZY"[bits >> i & 3] for i in range(0, size, 2)])
        image = tableau(pauli)
        images.append([bit for pair in zip(*image.to_numpy(), strict=True) for bit in pair])
        # Stim's Paulis are Hermitian, and Y is i X Z.
        powers.append(str(image).count("Y") - str(pauli).count("Y") + 2 * (image.sign == -1))
    return _Conjugation(
        sources=[[i for i in range(size) if images[1 << i][j]] for j in range(size)],
        # Whether a power is odd is linear in the bits, so the single bits settle it.
        turning=[i for i in range(size) if powers[1 << i] & 1],
        signs=tuple(-1 if power & 2 else 1 for power in powers),
    )


@lru_cache(maxsize=4096)
def _product(text: str) -> _Product:
    pauli = stim.PauliString(text.replace("!", "")) * (-1) ** text.count("!")
    if pauli.sign.imag:
        raise JaxqedError(f"{text} is not Hermitian. Give each qubit one factor.")
    return _Product(int(pauli.sign.real), {q: "IXYZ"[pauli[q]] for q in pauli.pauli_indices()})


def is_probed_reset(op: Operation) -> bool:
    """Whether a probe is a damping, or the reset of a lost qubit. Each of them adds a branch."""
    return op.name in ("I_ERROR", "R", "RX", "RY") and bool(op.args)


class Walk:
    """The factors of a circuit whose noise is replaced by `Probes`.

    A *probe* is one numbered Pauli error or flipped result, and a channel's cases are products of
    its probes. The walk only notes how each would change a term's sign.

    Bit i of a form is the u of `rows[i]`, and the branch bits follow. With `free_angles`, a
    rotation by a multiple of pi/2 has a branch too, so that its angle can vary.

    Attributes:
        bits: How many u bits and branch bits there are.
        zeros: Forms that must be zero, or else the term vanishes.
        probes: For each probe, the form that is 1 where its error changes the term's sign.
        constants: The real factors of Clifford gates, and the signs of inverted results.
        turns: The Clifford gates' factors of i. Each rotation has one more, on its branch bit.
        rotations: Those that the operator does not always commute with.
        dampings: Every damping.
        places: For each u bit, the place of the first line of its row.
        clashes: A Pauli that an observable includes multiplies the operator from the right. By
            that row's u, the form that is 1 where multiplying from the left gives the other sign.
    """

    def __init__(
        self, operations: list[Operation], rows: Sequence[int], detectors: int, free_angles: bool
    ) -> None:
        self.bits = len(rows)
        self.zeros: list[int] = []
        self.probes: dict[int, int] = {}
        self.constants: list[Constant] = []
        self.turns: list[Turn] = []
        self.rotations: list[Branch] = []
        self.dampings: list[Branch] = []
        self.places: dict[int, int] = {}
        self.clashes: dict[int, int] = defaultdict(int)

        self._x: dict[int, int] = defaultdict(int)  # by qubit
        self._z: dict[int, int] = defaultdict(int)
        # By measurement: the form s for which the term has a factor (-1)^(s * its result).
        self._records: dict[int, int] = defaultdict(int)
        self._free_angles = free_angles
        self._u = {row: 1 << i for i, row in enumerate(rows)}
        self._detectors = detectors
        # These three count down, as the walk passes what they count.
        self._detectors_left = detectors
        self._measurements_left = sum(op.measurements for op in operations)
        self._angles_left = sum(len(rotations_of(op) or ()) for op in operations)

        for place in reversed(range(len(operations))):
            self._place = place
            self._pass(operations[place])
        # Every qubit starts in |0>, where the mean of X^x Z^z is 1 if x is 0, and else 0.
        self.zeros += self._x.values()

    @property
    def imaginary(self) -> int:
        """The form that is 1 in the terms with an odd number of factors of i."""
        forms = [turn.form for turn in self.turns] + [branch.bit for branch in self.rotations]
        return gf2.combine(forms, range(len(forms)))

    def _pass(self, op: Operation) -> None:
        if op.name == "DETECTOR":
            self._detectors_left -= 1
            self._parity(op, self._detectors_left)
        elif op.name == "OBSERVABLE_INCLUDE":
            self._parity(op, self._detectors + int(op.args[0]))
        elif (rotations := rotations_of(op)) is not None:
            for product, angle in reversed(rotations):
                self._rotation(product, angle)
        else:
            for group in reversed(list(op.groups())):
                self._application(op, group)

    def _application(self, op: Operation, group: tuple[str, ...]) -> None:
        if op.name == "I_ERROR":
            self.dampings.append(self._branch(int(group[0]), int(op.tag)))
        elif is_probed_reset(op):
            letter = op.name[1:] or "Z"
            self._about(letter + group[0], lambda qubit: self._replacement(qubit, int(op.tag)))
        elif op.name == "E":
            self._error(int(op.tag), group)
        elif op.name.endswith("_ERROR"):
            self._error(int(op.tag), [op.name[0] + group[0]])
        elif op.name.startswith("SPP"):
            inverse = (_product(group[0]).sign < 0) != op.name.endswith("_DAG")
            self._about(group[0], lambda qubit: self._gate("S_DAG" if inverse else "S", qubit))
        elif not gate_data(op.name).is_unitary:
            self._collapse(op, group)
        elif all(target.isdigit() for target in group):
            self._gate(op.name, *map(int, group))
        else:
            self._feedback(op.name, group)

    def _parity(self, op: Operation, row: int) -> None:
        """(-1)^(u D) is a factor (-1)^(u m) for each result m in D, and Z^u for each Pauli."""
        u = self._u.get(row, 0)  # 0 for a row that is not asked about, which is then summed out
        if u:
            self.places[u.bit_length() - 1] = self._place
        for target in op.targets:
            if target.startswith("rec"):
                self._records[self._measurement(target)] ^= u

        def include(qubit: int) -> None:
            self.clashes[u] ^= self._x[qubit]
            self._z[qubit] ^= u

        paulis = "*".join(target for target in op.targets if not target.startswith("rec"))
        if paulis and u:
            self._about(paulis, include)
            self._constant((u,), (1, _product(paulis).sign))

    def _gate(self, name: str, *qubits: int) -> None:
        forms = tuple(form for q in qubits for form in (self._x[q], self._z[q]))
        rule = _conjugation(name)
        self._constant(forms, rule.signs)
        if turn := gf2.combine(forms, rule.turning):
            self.turns.append(Turn(turn, self._place))
        for i, qubit in enumerate(qubits):
            self._x[qubit] = gf2.combine(forms, rule.sources[2 * i])
            self._z[qubit] = gf2.combine(forms, rule.sources[2 * i + 1])

    def _rotation(self, product: str, angle: float) -> None:
        def rotate(qubit: int) -> None:
            # Without an X, the operator commutes with the rotation.
            if self._x[qubit]:
                self.rotations.append(self._branch(qubit, self._angles_left))

        self._angles_left -= 1
        if is_clifford(angle) and not self._free_angles:
            for gate in clifford_gates(product, angle):
                self._application(gate, gate.targets)
        elif _product(product).sign < 0:
            raise JaxqedError(f"The rotation about {product} names a qubit twice. Simplify it.")
        else:
            self._about(product, rotate)

    def _replacement(self, qubit: int, probe: int) -> None:
        """A reset that only a lost qubit undergoes. Its three forms are consecutive probes."""
        branch = self._branch(qubit, probe)
        self.probes.update(enumerate((branch.x, branch.z, branch.bit), probe))

    def _error(self, probe: int, paulis: Sequence[str]) -> None:
        """A Pauli error changes the sign of the terms that it anticommutes with."""
        self.probes[probe] = 0
        for pauli in (text.lstrip("!") for text in paulis):
            self.probes[probe] ^= self._anticommuting(pauli[0], int(pauli[1:]))

    def _feedback(self, name: str, group: tuple[str, ...]) -> None:
        """A Pauli applied if the result m is 1 gives (-1)^m to the terms it anticommutes with."""
        for i, target in enumerate(group):
            partner = group[1 - i]
            if target.startswith("rec") and partner.isdigit():
                form = self._anticommuting(_FEEDBACK[name, i], int(partner))
                self._records[self._measurement(target)] ^= form

    def _collapse(self, op: Operation, group: tuple[str, ...]) -> None:
        """A reset, a measurement, or a measurement and then a reset, which is met first."""
        letter = op.name[-1] if op.name[-1] in "XY" else "Z"
        factors = ("!" * t.startswith("!") + letter + t.lstrip("!") for t in group)
        product = group[0] if op.name == "MPP" else "*".join(factors)
        if gate_data(op.name).is_reset:
            self._about(product, self._reset)
        if gate_data(op.name).produces_measurements:
            self._measurements_left -= 1
            record = self._records.pop(self._measurements_left, 0)
            if op.name == "MPAD":
                sign = 1 - 2 * int(group[0])
            else:
                self._about(product, lambda qubit: self._measure(qubit, record))
                sign = _product(product).sign
            self._constant((record,), (1, sign))
            if op.args:
                self.probes[int(op.tag)] = record

    def _reset(self, qubit: int) -> None:
        self.zeros.append(self._x[qubit])
        self._x[qubit] = 0
        self._z[qubit] = 0

    def _measure(self, qubit: int, record: int) -> None:
        """An X has no mean after a measurement of Z, and (-1)^result is the value of Z before."""
        self.zeros.append(self._x[qubit])
        self._x[qubit] = 0
        self._z[qubit] ^= record

    def _about(self, product: str, action: Callable[[int], None]) -> None:
        """Do `action` to one qubit, in a frame where its Z is the product, sign aside."""
        letters = _product(product).letters
        frame: list[tuple] = [(_TO_Z[p], qubit) for qubit, p in letters.items() if p != "Z"]
        frame += [("CX", *pair) for pair in itertools.pairwise(letters)]
        for gate in frame:
            self._gate(*gate)
        if letters:
            action(max(letters))
        for gate in reversed(frame):
            self._gate(*gate)

    def _branch(self, qubit: int, number: int) -> Branch:
        branch = Branch(self._x[qubit], self._z[qubit], 1 << self.bits, number, self._place)
        self._z[qubit] ^= branch.bit
        self.bits += 1
        return branch

    def _constant(self, forms: Forms, values: tuple[int, ...]) -> None:
        if any(forms) and min(values) < 1:  # or else it is always 1
            self.constants.append(Constant(forms, values, self._place))

    def _anticommuting(self, letter: str, qubit: int) -> int:
        """The form that is 1 where the operator anticommutes with this Pauli."""
        x, z = self._x[qubit], self._z[qubit]
        return {"X": z, "Y": x ^ z, "Z": x}[letter]

    def _measurement(self, target: str) -> int:
        """The index that a target such as rec[-2] names."""
        index = self._measurements_left + int(target[len("rec[") : -1])
        if index < 0:
            raise JaxqedError(f"{target} is before the first measurement. Check the circuit.")
        return index
