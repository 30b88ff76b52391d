"""Qiskit's instructions as the steps of a program. Each is known by its class."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from qiskit import circuit as qk
from qiskit.circuit.classical import expr, types
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford

from jaxqed import limits
from jaxqed.circuits.operations import Operation
from jaxqed.errors import JaxqedError
from jaxqed.hardware import classical
from jaxqed.hardware.calibration import Calibration
from jaxqed.hardware.classical import Value
from jaxqed.hardware.gates import gate_operations, is_one_gate, recognised, standard_name
from jaxqed.hardware.learned import LearnedNoise, split_at_noise
from jaxqed.hardware.steps import Cell, Program, Step, length

SUPPORTED = (
    "Use gates, measure, reset, barrier, delay, box, loops of fixed length, and Paulis "
    "conditioned on bits."
)

_SYMBOLS = {
    **{"BIT_NOT": "~", "LOGIC_NOT": "!", "NEGATE": "-", "LOGIC_AND": "&&", "LOGIC_OR": "||"},
    **{"BIT_AND": "&", "BIT_OR": "|", "BIT_XOR": "^", "SHIFT_LEFT": "<<", "SHIFT_RIGHT": ">>"},
    **{"EQUAL": "==", "NOT_EQUAL": "!=", "LESS": "<", "LESS_EQUAL": "<="},
    **{"GREATER": ">", "GREATER_EQUAL": ">=", "ADD": "+", "SUB": "-", "MUL": "*", "DIV": "/"},
}


class _IbmInstruction(NamedTuple):
    """One of qiskit-ibm-runtime's classes, which have no definition.

    Attributes:
        gates: What it does, as Stim's gates.
        names: The names by which IBM's devices list it, for a copy that has lost its class.
    """

    gates: tuple[str, ...]
    names: str


_IBM = {
    "MeasureReset": _IbmInstruction(("M", "R"), r"measure_reset(_[0-9]+)?"),
    "MidCircuitMeasure": _IbmInstruction(("M",), r"measure_[0-9]+"),
    "MidCircuitReset": _IbmInstruction(("R",), r"reset_[0-9]+"),
}


class Place(NamedTuple):
    """The outermost circuit's qubits and bits that an instruction acts on, and its position."""

    qubits: tuple[int, ...]
    cells: tuple[Cell, ...]
    where: str


class Flattener:
    """Adds instructions to `program`. One that the device lists stays whole."""

    def __init__(
        self,
        program: Program,
        device: Calibration | None = None,
        learned: LearnedNoise | None = None,
    ) -> None:
        self.program = program
        self._device = device
        self._learned = learned
        # With each size is its instruction, so that no other can take over its id.
        self._sizes: dict[Hashable, tuple[int, Any]] = {}

    def add_circuit(self, circuit: qk.QuantumCircuit) -> None:
        self.program.require_room(self._body_size(circuit, 0))
        self.program.num_bits = circuit.num_clbits
        for variable in circuit.iter_input_vars():
            cells = _cells(variable, {})
            self.program.write(cells, (None,) * len(cells))
        everything = Place(tuple(range(circuit.num_qubits)), tuple(range(circuit.num_clbits)), "")
        self._body(circuit, everything)

    def add_instruction(self, operation: Any, place: Place) -> None:
        self.program.require_room(self._size(operation, 0))
        self._instruction(operation, place, {})

    def _size(self, operation: Any, depth: int) -> int:
        """How many instructions it expands to, found by opening each definition only once."""
        if isinstance(operation, qk.ControlFlowOp):
            passes = length(operation.params[0]) if isinstance(operation, qk.ForLoopOp) else 1
            return passes * sum(self._body_size(body, depth + 1) for body in operation.blocks)
        if not isinstance(operation, qk.Instruction):
            return 1
        if standard_name(operation) and operation.num_qubits <= 2:
            return 1
        # A definition that is built on demand has new objects each time, which only their class
        # and name can tell again. That settles the size alone, never the meaning.
        key: Any = id(operation)
        if not _is_built(operation):
            key = (type(operation), operation.name, operation.num_qubits)
        if key not in self._sizes:
            body = None if is_one_gate(operation) else operation.definition
            self._sizes[key] = (1 if body is None else self._body_size(body, depth + 1), operation)
        return self._sizes[key][0]

    def _body_size(self, body: qk.QuantumCircuit, depth: int) -> int:
        limits.require_at_most(depth, limits.NESTING, "nested gates and blocks", "Nest them less.")
        return max(1, sum(self._size(item.operation, depth) for item in body.data))

    def _body(
        self, body: qk.QuantumCircuit, outer: Place, positions: Iterable[int] | None = None
    ) -> None:
        wires = dict(zip([*body.qubits, *body.clbits], [*outer.qubits, *outer.cells], strict=True))
        within = f" in {outer.where}" if outer.where else ""
        for position in range(len(body.data)) if positions is None else positions:
            item = body.data[position]
            qubits: Any = tuple(wires[qubit] for qubit in item.qubits)
            cells = tuple(wires[bit] for bit in item.clbits)
            where = f"instruction {position} ({item.name} on qubits {list(qubits)}){within}"
            self._instruction(item.operation, Place(qubits, cells, where), wires)

    def _instruction(self, operation: Any, place: Place, wires: Mapping[Any, Cell]) -> None:
        if isinstance(operation, qk.ControlFlowOp):
            self._control_flow(operation, place, wires)
        elif isinstance(operation, qk.Store):
            self._store(operation, wires)
        elif isinstance(operation, qk.Barrier | qk.Delay):
            kind = "barrier" if isinstance(operation, qk.Barrier) else "delay"
            self.program.add(Step(kind, operation, place.qubits, place.where))
        elif isinstance(operation, Clifford):
            self._body(operation.to_circuit(), place)
        elif gates := _collapsing_gates(operation):
            if place.cells:
                self.program.record(place.cells[0])
            self._add(operation, place, [Operation(name, (str(*place.qubits),)) for name in gates])
        else:
            was_built = _is_built(operation)
            self._defined(operation, place)
            if not was_built and _is_built(operation):
                # Left in place, the definitions of nested gates would take 7 kB for each gate.
                vars(operation)["_definition"] = None

    def _defined(self, operation: Any, place: Place) -> None:
        """A gate, or any other instruction that a definition explains."""
        for value in getattr(operation, "params", ()):
            if isinstance(value, qk.ParameterExpression) and value.parameters:
                name = min(parameter.name for parameter in value.parameters)
                raise JaxqedError(f"The parameter {name} has no value. Use assign_parameters.")
        known = recognised(operation) if self._device or len(place.qubits) <= 2 else operation
        is_listed = self._device is not None and self._device.lists(known, place.qubits)
        if is_one_gate(known) or (is_listed and isinstance(operation, qk.Gate)):
            try:
                self._add(known, place, gate_operations(operation, place.qubits))
            except QiskitError:
                raise JaxqedError(f"The gate at {place.where} is opaque. Define it.") from None
        elif (body := getattr(operation, "definition", None)) is None:
            raise JaxqedError(f"Cannot read {place.where}, which has no definition. {SUPPORTED}")
        elif is_listed:
            steps = self.program.steps_of(partial(self._body, body, place))
            self._add(operation, place, [op for step in steps for op in step.operations])
        else:
            self._body(body, place)

    def _add(self, instruction: Any, place: Place, operations: Sequence[Operation]) -> None:
        names = {op.name for op in operations}
        kind = "measure" if "M" in names else "reset" if "R" in names else "gate"
        self.program.add(
            Step(kind, instruction, place.qubits, place.where, operations, place.cells)
        )

    def _control_flow(self, operation: Any, place: Place, wires: Mapping[Any, Cell]) -> None:
        runs = [partial(self._body, body, place) for body in operation.blocks]
        if isinstance(operation, qk.BoxOp):
            self._box(operation, place)
        elif isinstance(operation, qk.ForLoopOp):
            self._loop(operation, place)
        elif isinstance(operation, qk.IfElseOp):
            condition = self._value(operation.condition, wires)
            otherwise = runs[1] if runs[1:] else lambda: None
            self.program.branch(condition, runs[0], otherwise, place.where)
        elif isinstance(operation, qk.SwitchCaseOp):
            labels = [values for values, _ in operation.cases_specifier()]
            values = [None if qk.CASE_DEFAULT in own else own for own in labels]
            target = self._value(expr.lift(operation.target), wires)
            self.program.switch(target, [*zip(values, runs, strict=True)], place.where)
        else:
            raise JaxqedError(f"Cannot read {place.where}. {SUPPORTED}")

    def _loop(self, loop: qk.ForLoopOp, place: Place) -> None:
        values, variable, body = loop.params
        for value in self.program.repeated(values):
            if isinstance(variable, expr.Var):
                self.program.write(_cells(variable, {}), value)
            is_angle = isinstance(variable, qk.Parameter) and variable in body.parameters
            self._body(body.assign_parameters({variable: value}) if is_angle else body, place)

    def _box(self, box: qk.BoxOp, place: Place) -> None:
        program = self.program
        edge = Step("open", box, place.qubits, place.where, cells=place.cells)
        noise = self._learned.of_box(edge, program.in_layer) if self._learned else None
        program.add(edge if noise is None else edge._replace(kind="open layer"))
        if noise is None:
            self._body(box.body, place)
            program.add(edge._replace(kind="close"))
            return
        was_in_layer = program.in_layer
        program.in_layer = True
        earlier, later = split_at_noise(box)
        self._body(box.body, place, earlier)
        program.add(Step("learned", box, place.qubits, place.where, noise))
        self._body(box.body, place, later)
        program.add(edge._replace(kind="close"))
        program.in_layer = was_in_layer

    def _store(self, store: qk.Store, wires: Mapping[Any, Cell]) -> None:
        target = store.lvalue
        if isinstance(target, expr.Index):
            index = classical.as_number(self._value(target.index, wires))
            cells = _cells(target.target, wires)
            if not isinstance(index, int) or index >= len(cells):
                self.program.write(cells, (None,) * len(cells))
                return
            cells = [cells[index]]
        else:
            cells = _cells(target, wires)
        self.program.write(cells, self._value(store.rvalue, wires))

    def _value(self, node: Any, wires: Mapping[Any, Cell]) -> Value:
        """A condition or an expression, as a word of the width that Qiskit gives it."""
        if isinstance(node, tuple):
            bits, wanted = node
            return classical.binary("==", self._value(expr.lift(bits), wires), int(wanted))
        if node.type.kind not in (types.Bool, types.Uint):
            return (None,)
        value: Value
        if isinstance(node, expr.Var):
            value = self.program.read(_cells(node, wires))
        elif isinstance(node, expr.Value):
            value = int(node.value)
        elif isinstance(node, expr.Cast):
            value = self._value(node.operand, wires)
            if node.operand.type.kind not in (types.Bool, types.Uint):
                value = (None,) * _width(node)
            elif node.type.kind is types.Bool:
                value = (classical.truth(value),)
        elif isinstance(node, expr.Index):
            word = self._value(node.target, wires)
            value = classical.binary(">>", word, self._value(node.index, wires))
        elif isinstance(node, expr.Unary):
            value = classical.unary(_SYMBOLS[node.op.name], self._value(node.operand, wires))
        else:
            sides = (self._value(side, wires) for side in (node.left, node.right))
            value = classical.binary(_SYMBOLS[node.op.name], *sides)
        return classical.as_word(value, _width(node))


def _is_built(operation: Any) -> bool:
    """Whether an instruction holds its definition already. Asking for it would build it."""
    return getattr(operation, "_definition", None) is not None


def _width(node: expr.Expr) -> int:
    return getattr(node.type, "width", 1)


def _cells(variable: expr.Var, wires: Mapping[Any, Cell]) -> list[Cell]:
    if variable.standalone:
        return [(variable.var, place) for place in range(_width(variable))]
    bits = [variable.var] if isinstance(variable.var, qk.Clbit) else variable.var
    return [wires[bit] for bit in bits]


def _collapsing_gates(operation: Any) -> tuple[str, ...]:
    """Stim's gates for a measurement, a reset or both, and none for anything else."""
    if isinstance(operation, qk.Measure | qk.Reset):
        return ("M",) if isinstance(operation, qk.Measure) else ("R",)
    if isinstance(operation, qk.Gate) or not isinstance(operation, qk.Instruction):
        return ()
    if operation.num_qubits != 1 or operation.definition is not None:
        return ()
    found = [_IBM[kind.__name__] for kind in type(operation).__mro__ if kind.__name__ in _IBM]
    found += [known for known in _IBM.values() if re.fullmatch(known.names, operation.name)]
    return found[0].gates if found and operation.num_clbits == found[0].gates.count("M") else ()
