"""OpenQASM 2, through Qiskit's parser, with the classical statements that pytket adds.

That parser keeps no lines, and knows neither assignments nor conditions on one bit. So each
statement is preceded by a numbered marker, and its classical part is taken out and read apart.
"""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from openqasm3 import ast
from qiskit import qasm2
from qiskit.circuit import Gate, IfElseOp, QuantumCircuit

from jaxqed.errors import JaxqedError
from jaxqed.hardware import vendors
from jaxqed.hardware.circuits import require_qubits
from jaxqed.hardware.flatten import Flattener, Place
from jaxqed.hardware.qasm import without_comments
from jaxqed.hardware.qasm_values import Scope, UnreadableError, Variable, located, parse
from jaxqed.hardware.steps import Program

_MARKER = "jaxqed_statement"
_REGISTER_PREFIX = "jaxqed_creg_"
_STATEMENT = re.compile(r"(\s*)([^;{}]*(?:;|\{[^{}]*\})|[\s\S]*)")
_ASSIGNMENT = re.compile(r"\s*\w+\s*(?:\[[^\]]*\]\s*)?=[^=]")
_REGISTER = re.compile(r"(?<![\w.])[A-Za-z_]\w*")
_QUANTINUUM_LIBRARY = re.compile(r'"hqslib1(?:_dev)?\.inc"')


class _Statement(NamedTuple):
    """A statement's line, its classical parts, and the rest, which is for Qiskit's parser."""

    line: int
    condition: str
    assignment: str
    quantum: str


class _Marker(Gate):
    def __init__(self, number: float) -> None:
        super().__init__(_MARKER, 0, [number])


def read(text: str, folder: Path, program: Program) -> None:
    """Add the statements of `text` to `program`. Included files are looked for in `folder`."""
    statements = list(_statements(text))
    marked = "".join(
        own.quantum
        if own.quantum.lstrip().startswith("OPENQASM")
        else f"{_MARKER}({i});{own.quantum}"
        for i, own in enumerate(statements)
    )
    circuit = _loaded(_registers_apart(marked), folder)
    require_qubits(circuit.num_qubits)
    program.num_bits = circuit.num_clbits
    wires = {wire: i for own in (circuit.qubits, circuit.clbits) for i, wire in enumerate(own)}
    scope = Scope(program)
    for register in circuit.cregs:
        name = register.name.removeprefix(_REGISTER_PREFIX)
        scope.declare(_spelled(name), Variable(tuple(wires[bit] for bit in register)))
    flattener = Flattener(program)

    def run(statement: _Statement, items: Sequence[Any]) -> None:
        if statement.assignment:
            scope.assign(_parsed(statement.assignment))
        for item in items:
            qubits = tuple(wires[qubit] for qubit in item.qubits)
            cells = tuple(wires[bit] for bit in item.clbits)
            where = f"line {statement.line} ({item.name} on qubits {list(qubits)})"
            if isinstance(item.operation, IfElseOp):
                raise UnreadableError("an included file has a condition. Move it to the program.")
            flattener.add_instruction(item.operation, Place(qubits, cells, where))

    for number, items in _by_statement(circuit).items():
        statement = statements[number]
        program.line = statement.line
        if statement.condition:
            holds = scope.value(_parsed(f"{statement.condition};").expression)
            where = f"the if on line {statement.line}"
            program.branch(holds, partial(run, statement, items), lambda: None, where)
        else:
            run(statement, items)


def _statements(text: str) -> Iterator[_Statement]:
    line = 1
    for space, words in _STATEMENT.findall(text):
        line += space.count("\n")
        condition = _condition(words)
        rest = words[words.index("(") + len(condition) :] if condition else words
        assignment = rest if _ASSIGNMENT.match(rest) else ""
        quantum = "" if assignment else rest
        # Qiskit's messages have lines, so what is taken out leaves its line breaks behind.
        breaks = "\n" * (words.count("\n") - quantum.count("\n"))
        if words:
            yield _Statement(line, condition, assignment, space + breaks + quantum)
        line += words.count("\n")


def _condition(statement: str) -> str:
    """The condition of an `if`, with its brackets."""
    if not re.match(r"if\s*\(", statement):
        return ""
    depth = 0
    for bracket in re.finditer(r"[()]", statement):
        depth += 1 if bracket[0] == "(" else -1
        if not depth:
            return statement[statement.index("(") : bracket.end()]
    return ""


@lru_cache(maxsize=2**12)
def _parsed(statement: str) -> Any:
    """A classical statement, which pytket writes as version 3 does."""
    try:
        return parse(_REGISTER.sub(lambda name: _spelled(name[0]), statement))[0]
    except UnreadableError as error:
        raise UnreadableError(str(error)) from None  # its line is not the file's


@lru_cache(maxsize=2**12)
def _spelled(register: str) -> str:
    """A register's name, changed if version 3 has taken it for a word of its own."""
    try:
        is_free = isinstance(parse(f"{register};")[0].expression, ast.Identifier)
    except (UnreadableError, AttributeError, IndexError):
        is_free = False
    return register if is_free else f"_{register}"


def _by_statement(circuit: QuantumCircuit) -> dict[int, list[Any]]:
    groups: dict[int, list[Any]] = {}
    current: list[Any] = []
    for item in circuit.data:
        if item.name == _MARKER:
            current = groups[round(item.params[0])] = []
        else:
            current.append(item)
    return groups


def _registers_apart(text: str) -> str:
    """pytket lets a classical register share a gate's name, and stand in a barrier."""
    registers = set(re.findall(r"\bcreg\s+(\w+)", text))
    taken = registers & {gate.name for gate in qasm2.LEGACY_CUSTOM_INSTRUCTIONS}

    def renamed(use: re.Match[str]) -> str:
        return use[1] + _REGISTER_PREFIX * (use[2] in taken) + use[2]

    def without_bits(barrier: re.Match[str]) -> str:
        operands = barrier[1].split(",")
        qubits = [own for own in operands if own.partition("[")[0].strip() not in registers]
        return f"barrier {','.join(qubits)};" if qubits else ""

    text = re.sub(r"(\bcreg\s+|->\s*)(\w+)", renamed, text)
    return re.sub(r"\bbarrier\b([^;]*);", without_bits, text)


def _loaded(text: str, folder: Path) -> QuantumCircuit:
    known = [*qasm2.LEGACY_CUSTOM_INSTRUCTIONS]
    known.append(qasm2.CustomInstruction(_MARKER, 1, 0, _Marker, builtin=True))
    if _QUANTINUUM_LIBRARY.search(text):
        text = _QUANTINUUM_LIBRARY.sub('"qelib1.inc"', text)
        for name, gate in vendors.QUANTINUUM.items():
            # Qiskit's parser takes no name with a capital first.
            spelled = name if name.islower() else f"hqslib_{name}"
            text = re.sub(rf"\b{name}\b", spelled, text)
            known.append(
                qasm2.CustomInstruction(spelled, gate.angles, gate.qubits, gate.make, builtin=True)
            )
    # A gate that the file defines keeps that meaning, whatever Qiskit knows by its name.
    defined = _defined_gates(text, folder, set())
    try:
        return qasm2.loads(
            text,
            include_path=(folder,),
            custom_instructions=[gate for gate in known if gate.name not in defined],
            custom_classical=qasm2.LEGACY_CUSTOM_CLASSICAL,
        )
    except JaxqedError:
        raise
    except Exception as error:  # Besides its own errors, it passes on those of constructors.
        raise located(getattr(error, "message", "") or str(error)) from None


def _defined_gates(text: str, folder: Path, seen: set[str]) -> set[str]:
    names = set(re.findall(r"\bgate\s+(\w+)", text))
    for file in re.findall(r'\binclude\s*"([^"]+)"', text):
        if file not in seen and file != "qelib1.inc" and (folder / file).is_file():
            seen.add(file)
            names |= _defined_gates(without_comments(folder / file), folder, seen)
    return names
