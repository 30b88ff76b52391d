"""OpenQASM 3, run statement by statement from the tree of its reference parser.

Loops are unrolled, and a gate's definition is built only once its size is known to fit.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from openqasm3 import ast
from qiskit.circuit import Barrier, Gate, Measure, QuantumCircuit, Reset
from qiskit.circuit.library import GlobalPhaseGate

from jaxqed import limits
from jaxqed.errors import shorten, warn
from jaxqed.hardware import vendors
from jaxqed.hardware.circuits import require_qubits
from jaxqed.hardware.flatten import SUPPORTED, Flattener, Place
from jaxqed.hardware.qasm_values import Qubits, Scope, UnreadableError, Variable, parse
from jaxqed.hardware.steps import Cell, Program
from jaxqed.hardware.vendors import Signature

_GLOBAL_PHASE = Signature(GlobalPhaseGate, 1, 0)
_CONTROL_GROWTH = 15  # a control turns each CX into a Toffoli, which is 15 gates
_POWER_QUBITS = 8  # Qiskit takes a power of the matrix, and makes about 4^n gates of that
_HARMLESS_PRAGMA = re.compile(r"\s*braket\s+(verbatim|result)\b")


def read(text: str, program: Program) -> None:
    """Add the statements of `text` to `program`."""
    statements = parse(text)
    # Braket includes no file, and its gates are simply there.
    is_braket = not any(isinstance(statement, ast.Include) for statement in statements)
    _Reader(program, vendors.QISKIT | (vendors.BRAKET if is_braket else {})).run(statements)


class _DefinedGate(Gate):
    """A gate of the file's own. Qiskit calls `_define` when it first needs the definition."""

    def __init__(self, node: Any, build: Callable[..., QuantumCircuit], *angles: float) -> None:
        super().__init__(node.name.name, len(node.qubits), list(angles))
        self._build = build

    def _define(self) -> None:
        self.definition = self._build(*self.params)


class _Reader:
    def __init__(self, program: Program, gates: dict[str, Signature]) -> None:
        self._program = program
        self._flattener = Flattener(program)
        self._globals = Scope(program)
        self._gates = gates
        self._sizes: dict[str, int] = {}  # how many gates each of the file's own expands to
        self._qubits: set[int] = set()
        self._declared_qubits = 0

    def run(self, statements: Sequence[Any], scope: Scope | None = None) -> None:
        for statement in statements:
            self._program.line = statement.span.start_line
            for annotation in getattr(statement, "annotations", ()):
                warn(
                    f"The annotation @{annotation.keyword} on line {self._program.line} is ignored."
                )
            self._statement(statement, scope or self._globals)

    def _statement(self, node: Any, scope: Scope) -> None:
        program = self._program
        where = f"the if on line {program.line}"
        match node:
            case ast.QuantumGate() | ast.QuantumPhase():
                program.require_room(self._size(node))
                for gate, qubits in self._applications(node, scope, self._gates):
                    self._add(gate, qubits)
            case ast.QuantumMeasurementStatement(measure=ast.QuantumMeasurement(qubit=operand)):
                target = None if node.target is None else scope.variable(node.target)
                self._measure(scope.qubits(operand), target)
            case ast.QuantumReset():
                for qubit in scope.qubits(node.qubits):
                    self._add(Reset(), (qubit,))
            case ast.QuantumBarrier():
                named = {qubit for operand in node.qubits for qubit in scope.qubits(operand)}
                qubits = tuple(sorted(named or self._qubits))
                self._add(Barrier(len(qubits)), qubits)
            case ast.DelayInstruction():  # A file has no target, so time changes nothing.
                for operand in node.qubits:
                    scope.qubits(operand)
            case ast.Box():
                self.run(node.body, scope.inner())
            case ast.CompoundStatement():
                self.run(node.statements, scope.inner())
            case ast.ForInLoop():
                for value in program.repeated(scope.integers(node.set_declaration)):
                    self.run(node.block, scope.inner({node.identifier.name: value}))
            case ast.BranchingStatement():
                then = partial(self.run, node.if_block, scope.inner())
                otherwise = partial(self.run, node.else_block, scope.inner())
                program.branch(scope.value(node.condition), then, otherwise, where)
            case ast.SwitchStatement():
                self._switch(node, scope)
            case ast.ClassicalAssignment():
                scope.assign(node)
            case ast.Pragma():
                if not _HARMLESS_PRAGMA.match(node.command):
                    raise UnreadableError(
                        f"the pragma {shorten(node.command)!r} is not known. Write a unitary as "
                        "gates, and give noise by a noise model."
                    )
            case _:
                self._declaration(node, scope)

    def _declaration(self, node: Any, scope: Scope) -> None:
        match node:
            case ast.Include():
                if node.filename != "stdgates.inc":
                    raise UnreadableError(
                        f"only stdgates.inc can be included. Paste {node.filename} in."
                    )
            case ast.QubitDeclaration():
                first = self._declared_qubits
                self._declared_qubits += 1 if node.size is None else scope.size(node.size)
                require_qubits(self._declared_qubits)
                qubits = tuple(range(first, self._declared_qubits))
                scope.declare(node.qubit.name, Qubits(qubits))
                self._qubits.update(qubits)
            case ast.ConstantDeclaration() | ast.ClassicalDeclaration():
                self._classical(node, node.init_expression, scope)
            case ast.IODeclaration() if node.io_identifier is ast.IOKeyword.output:
                self._classical(node, None, scope)
            case ast.IODeclaration():
                scope.declare(node.identifier.name, None)
            case ast.AliasStatement():
                scope.declare(node.target.name, scope.named(node.value))
            case ast.QuantumGateDefinition():
                self._define(node)
            case _:
                words = re.sub(r"(?<=.)(?=[A-Z])", " ", type(node).__name__).lower()
                raise UnreadableError(f"this {words} is not supported. {SUPPORTED}")

    def _classical(self, node: Any, initial: Any, scope: Scope) -> None:
        name = node.identifier.name
        kind = node.type
        if isinstance(kind, ast.DurationType | ast.StretchType):
            scope.declare(name, None)
            return
        is_stored = isinstance(kind, ast.BitType | ast.BoolType | ast.IntType | ast.UintType)
        if isinstance(node, ast.ConstantDeclaration) or not is_stored:
            value = None if initial is None else scope.converted(scope.number(initial), kind)
            scope.declare(name, value)
            return
        width = scope.width(kind)
        cells: Sequence[Cell]
        if isinstance(kind, ast.BitType) and scope is self._globals:
            cells = range(self._program.num_bits, self._program.num_bits + width)
            self._program.num_bits += width
        else:
            cells = [object() for _ in range(width)]
        variable = Variable(tuple(cells), isinstance(kind, ast.BoolType))
        if isinstance(initial, ast.QuantumMeasurement):
            self._measure(scope.qubits(initial.qubit), variable)
        elif initial is not None:
            scope.store(variable, scope.value(initial))
        scope.declare(name, variable)

    def _switch(self, node: ast.SwitchStatement, scope: Scope) -> None:
        labelled: list[Any] = [([*map(scope.integer, own)], body) for own, body in node.cases]
        if node.default is not None:
            labelled.append((None, node.default))
        cases = [(own, partial(self.run, body.statements, scope.inner())) for own, body in labelled]
        where = f"the switch on line {self._program.line}"
        self._program.switch(scope.value(node.target), cases, where)

    def _measure(self, qubits: Sequence[int], target: Variable | None) -> None:
        cells = [object() for _ in qubits] if target is None else target.members
        if len(cells) != len(qubits):
            raise UnreadableError(f"{len(qubits)} qubits are measured into {len(cells)} bits.")
        for qubit, cell in zip(qubits, cells, strict=True):
            self._add(Measure(), (qubit,), (cell,))

    def _add(self, operation: Any, qubits: tuple[int, ...], cells: tuple[Cell, ...] = ()) -> None:
        self._qubits.update(qubits)
        where = f"line {self._program.line} ({operation.name} on qubits {list(qubits)})"
        self._flattener.add_instruction(operation, Place(qubits, cells, where))

    def _define(self, node: ast.QuantumGateDefinition) -> None:
        name = node.name.name
        if name in self._sizes:
            raise UnreadableError(f"the gate {name!r} is defined twice.")
        known = dict(self._gates)  # A body sees only earlier gates, so none can call itself.

        def build(*angles: float) -> QuantumCircuit:
            names: dict[str, Any] = {own.name: Qubits((i,)) for i, own in enumerate(node.qubits)}
            names |= {own.name: angle for own, angle in zip(node.arguments, angles, strict=True)}
            scope = self._globals.inner(names)
            body = QuantumCircuit(len(node.qubits))
            for statement in node.body:
                for gate, qubits in self._in_gate(statement, scope, known):
                    body.append(gate, qubits, copy=False)
            return body

        self._sizes[name] = max(1, sum(map(self._size, node.body)))
        make = partial(_DefinedGate, node, build)
        self._gates[name] = Signature(make, len(node.arguments), len(node.qubits))

    def _in_gate(
        self, node: Any, scope: Scope, gates: dict[str, Signature]
    ) -> Iterator[tuple[Any, tuple[int, ...]]]:
        line = node.span.start_line
        if not isinstance(node, ast.QuantumGate | ast.QuantumPhase | ast.QuantumBarrier):
            raise UnreadableError("a gate's body may hold only gates.", line)
        operands = [getattr(operand, "name", None) for operand in node.qubits]
        if not all(isinstance(name, str) and name in scope.names.maps[0] for name in operands):
            raise UnreadableError("a gate may act only on its own qubits.", line)
        if isinstance(node, ast.QuantumBarrier):
            qubits = tuple({qubit for operand in node.qubits for qubit in scope.qubits(operand)})
            yield Barrier(len(qubits)), qubits
        else:
            yield from self._applications(node, scope, gates)

    def _size(self, node: Any) -> int:
        """About how many gates a call expands to."""
        if not isinstance(node, ast.QuantumGate) or node.name.name not in self._sizes:
            return 1
        controls = sum(own.modifier.name.endswith("ctrl") for own in node.modifiers)
        return self._sizes[node.name.name] * _CONTROL_GROWTH**controls

    def _applications(
        self, node: Any, scope: Scope, gates: dict[str, Signature]
    ) -> Iterator[tuple[Gate, tuple[int, ...]]]:
        """The gate of a call, with its qubits: once, or for each index of its registers."""
        is_phase = isinstance(node, ast.QuantumPhase)
        name = "gphase" if is_phase else node.name.name
        signature = _GLOBAL_PHASE if is_phase else gates.get(name)
        if signature is None:
            raise UnreadableError(f"the gate {name!r} is not defined.", node.span.start_line)
        angles = [
            float(scope.number(own)) for own in ([node.argument] if is_phase else node.arguments)
        ]
        if len(angles) != signature.angles:
            raise UnreadableError(f"{name} takes {signature.angles} angles, not {len(angles)}.")
        operands = [scope.qubits(operand) for operand in node.qubits]
        gate = signature.make(*angles)
        for modifier in reversed(node.modifiers):
            gate = _modified(gate, modifier, scope, len(operands))
        if is_phase:
            operands = operands[: gate.num_qubits]  # Only its controls matter.
        if len(operands) != gate.num_qubits:
            raise UnreadableError(f"{name} takes {gate.num_qubits} qubits, not {len(operands)}.")
        sizes = {len(operand) for operand in operands} - {1}
        if len(sizes) > 1:
            raise UnreadableError(f"the registers of {name} differ in size.")
        for index in range(max(sizes, default=1)):
            qubits = tuple(operand[index % len(operand)] for operand in operands)
            if len(set(qubits)) < len(qubits):
                raise UnreadableError(f"{name} has the same qubit twice.")
            yield gate, qubits


def _modified(gate: Gate, modifier: Any, scope: Scope, operands: int) -> Gate:
    kind = modifier.modifier.name
    if kind == "inv":
        return gate.inverse()
    if kind == "pow":
        exponent = scope.number(modifier.argument)
        if isinstance(gate, GlobalPhaseGate):
            return GlobalPhaseGate(gate.params[0] * exponent)
        limits.require_at_most(gate.num_qubits, _POWER_QUBITS, "qubits under pow", "Use a loop.")
        return gate.power(exponent)
    controls = 1 if modifier.argument is None else scope.integer(modifier.argument)
    if not 0 < controls <= operands:
        raise UnreadableError(f"{kind}({controls}) does not fit the gate's {operands} qubits.")
    state = 2**controls - 1 if kind == "ctrl" else 0
    return gate.control(controls, ctrl_state=state, annotated=False)
