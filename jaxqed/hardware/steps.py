"""A program as a flat list of physical steps, which the readers of Qiskit and OpenQASM write."""

from collections import ChainMap
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import stim

from jaxqed import limits
from jaxqed.circuits.operations import Operation, assemble, gate_data
from jaxqed.errors import JaxqedError
from jaxqed.hardware import classical
from jaxqed.hardware.classical import ZERO, Bit, Parity, Value, Word

# Each instruction that comes out of a definition takes about 1 kB while a program is read.
EXPANDED_INSTRUCTIONS = 1_000_000

# These kinds of step only shape the schedule. A box runs from "open", or from "open layer" if it
# has learned noise, to "close".
TIMING = ("barrier", "delay", "open", "open layer", "close")

Cell: TypeAlias = Hashable  # holds one bit: a classical bit's number, or part of a variable


class Step(NamedTuple):
    """One instruction.

    Attributes:
        kind: "gate", "measure", "reset", "feedback", "learned", or one of `TIMING`.
        instruction: Qiskit's object, by which a target is asked about it.
        qubits: The qubits that it occupies.
        where: Its position, in words.
        operations: What it does, without a target's noise.
        cells: The classical bits that it writes or waits for.
        branches: The steps of feedback, if its condition is false and if it is true.
        in_layer: Whether learned noise stands for its gate and idle noise.
        line: Its line, if it came from a file.
    """

    kind: str
    instruction: Any
    qubits: tuple[int, ...]
    where: str
    operations: Sequence[Operation] = ()
    cells: tuple[Cell, ...] = ()
    branches: Sequence[Sequence["Step"]] = ()
    in_layer: bool = False
    line: int = 0


class Program:
    """The steps so far, and the parity that each classical bit holds after them."""

    def __init__(self, written: int = 0) -> None:
        """`written` counts the instructions that are spelled out, which the limit leaves free."""
        self.steps: list[Step] = []
        self.memory: ChainMap[Cell, Bit] = ChainMap()
        self.measured_into: list[Cell] = []
        self.num_bits = 0
        self.line = 0
        self.in_layer = False
        self._limit = max(EXPANDED_INSTRUCTIONS, written)
        self._expanded = 0
        self._repetitions = 1  # of the instruction at hand, by the loops around it

    def add(self, step: Step) -> None:
        self._count()
        self.steps.append(step._replace(in_layer=self.in_layer, line=self.line))

    def read(self, cells: Iterable[Cell]) -> Word:
        return tuple(self.memory.get(cell, ZERO) for cell in cells)

    def write(self, cells: Sequence[Cell], value: Value) -> None:
        self._count()
        self.memory.update(zip(cells, classical.as_word(value, len(cells)), strict=True))

    def record(self, cell: Cell) -> None:
        """Give the next measurement's result to `cell`."""
        self.memory[cell] = Parity(frozenset([len(self.measured_into)]))
        self.measured_into.append(cell)

    def targets(self, parity: Parity) -> tuple[str, ...]:
        """Stim's names for the measurements of a parity, as seen from here."""
        count = len(self.measured_into)
        return tuple(f"rec[{index - count}]" for index in sorted(parity.measurements))

    def require_room(self, instructions: int) -> None:
        """Refuse, before they are expanded, instructions that would pass the limit."""
        self._require(max(self._expanded + instructions, self._repetitions * instructions))

    def repeated(self, values: Sequence[int]) -> Iterator[int]:
        """The values of a loop. Its first pass tells whether all of them will fit."""
        passes = length(values)
        self.require_room(passes)
        start = self._expanded
        outer = self._repetitions
        self._repetitions *= passes
        for index, value in enumerate(values):
            self._count()
            yield value
            if index == 0:
                self._require(self._repetitions * (self._expanded - start))
        self._repetitions = outer

    def steps_of(self, run: Callable[[], None]) -> list[Step]:
        """The steps that `run` adds, which are taken out of the program."""
        start = len(self.steps)
        run()
        own = self.steps[start:]
        del self.steps[start:]
        return own

    def branch(
        self, condition: Value, then: Callable[[], None], otherwise: Callable[[], None], where: str
    ) -> None:
        """An `if`. Where it reads classical bits, its gates must be Paulis, and become feedback."""
        if not isinstance(condition, tuple):
            (then if condition else otherwise)()
            return
        holds = classical.truth(condition)
        outer = self.memory
        if_false = self.memory = outer.new_child()
        false_steps = self.steps_of(otherwise)
        if_true = self.memory = outer.new_child()
        true_steps = self.steps_of(then)
        self.memory = outer
        for cell in {**if_false.maps[0], **if_true.maps[0]}:
            outer[cell] = classical.chosen(holds, if_true.get(cell, ZERO), if_false.get(cell, ZERO))
        if false_steps or true_steps:
            self._feedback(holds, false_steps, true_steps, where)

    def switch(
        self,
        target: Value,
        cases: Sequence[tuple[Sequence[int] | None, Callable[[], None]]],
        where: str,
    ) -> None:
        """A `switch`, as one `if` for each case. The default has None for its values."""
        earlier: Value = False
        for values, run in cases:
            matches = classical.unary("!", earlier) if values is None else False
            for value in values or ():
                matches = classical.binary("||", matches, classical.binary("==", target, value))
            self.branch(matches, run, lambda: None, where)
            earlier = classical.binary("||", earlier, matches)

    def _feedback(self, holds: Bit, if_false: list[Step], if_true: list[Step], where: str) -> None:
        if holds is None:
            raise JaxqedError(
                f"The condition of {where} is not one bit or an XOR of bits, which is all that "
                "feedback may depend on. Test a single bit, or an XOR."
            )
        qubits = tuple(sorted({qubit for step in if_false + if_true for qubit in step.qubits}))
        paulis = [_pauli(steps, qubits, where) for steps in (if_false, if_true)]
        always = paulis[holds.constant]  # what acts if the measurements' parity is even
        change = paulis[0] * paulis[1]
        operations = [
            Operation("_XYZ"[always[i]], (str(qubits[i]),), tag="noiseless")
            for i in always.pauli_indices()
        ]
        operations += [
            Operation("C" + "_XYZ"[change[i]], (control, str(qubits[i])))
            for i in change.pauli_indices()
            for control in self.targets(holds)
        ]
        cells = tuple(self.measured_into[index] for index in holds.measurements)
        self.add(Step("feedback", None, qubits, where, operations, cells, (if_false, if_true)))

    def _count(self) -> None:
        self._expanded += 1
        # A loop's passes, and the ends of boxes, are counted here and not in advance.
        if self._expanded > 2 * self._limit:
            self._require(self._expanded)

    def _require(self, instructions: int) -> None:
        limits.require_at_most(
            instructions,
            self._limit,
            "instructions once gates and loops are expanded",
            "Nest or repeat them less.",
        )


def length(values: Sequence[int]) -> int:
    """As `len`, which fails on a range of more than 2^63 values."""
    if isinstance(values, range):
        return max(0, -((values.start - values.stop) // values.step))
    return len(values)


def _pauli(steps: Sequence[Step], qubits: tuple[int, ...], where: str) -> stim.PauliString:
    """The Pauli on `qubits` that one branch of feedback amounts to."""
    acting = [step for step in steps if step.kind not in TIMING]
    operations = [op for step in acting for op in step.operations]
    if all(step.kind == "gate" for step in acting) and all(map(_is_clifford, operations)):
        every = Operation("I", tuple(map(str, qubits)))
        try:
            whole = assemble([every, *operations]).to_tableau().to_pauli_string()
            return stim.PauliString([whole[qubit] for qubit in qubits])
        except ValueError:
            pass
    raise JaxqedError(
        f"The body of {where} is not a Pauli. Only X, Y and Z can depend on a measurement."
    )


def _is_clifford(op: Operation) -> bool:
    """A tag makes a gate stand in for a rotation, except on the II that ends a two-qubit gate."""
    return gate_data(op.name).is_unitary and (op.name == "II" or op.tag in ("", "noiseless"))
