"""OpenQASM's names and classical expressions, on the tree of its reference parser."""

import contextlib
import io
import math
import re
from collections import ChainMap
from collections.abc import Sequence
from typing import Any, NamedTuple

import openqasm3
from openqasm3 import ast

from jaxqed import limits
from jaxqed.errors import JaxqedError, shorten, warn
from jaxqed.hardware import classical
from jaxqed.hardware.classical import Value
from jaxqed.hardware.steps import Cell, Program, length

_CONSTANTS = {"pi": math.pi, "π": math.pi, "tau": math.tau, "τ": math.tau}
_CONSTANTS |= {"euler": math.e, "\N{EULER CONSTANT}": math.e}
_FUNCTIONS = {name: getattr(math, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt")}
_FUNCTIONS |= {"arcsin": math.asin, "arccos": math.acos, "arctan": math.atan}
_LITERALS = ast.IntegerLiteral | ast.FloatLiteral | ast.BooleanLiteral | ast.BitstringLiteral


class UnreadableError(Exception):
    """A fault in a file. Its line is that of the statement being read, unless it is given."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


class Qubits(NamedTuple):
    """A qubit or a register of them, by their numbers."""

    members: tuple[int, ...]


class Variable(NamedTuple):
    """A bit, a register of bits, or an integer, by the cells that hold it."""

    members: tuple[Cell, ...]
    is_bool: bool = False


def parse(text: str) -> list[Any]:
    """The statements of a program."""
    printed = io.StringIO()
    try:
        # The parser prints the place of some syntax errors instead of raising it.
        with contextlib.redirect_stderr(printed):
            return openqasm3.parse(text).statements
    except Exception as error:  # The parser's errors have no common base.
        failure = next(iter(getattr(error.__cause__, "args", ())), None)
        if (token := getattr(failure, "offendingToken", None)) is not None:
            raise UnreadableError(f"unexpected {shorten(token.text)!r}.", token.line) from None
        raise located(printed.getvalue().strip() or str(error) or "a syntax error.") from None


def located(message: str) -> UnreadableError:
    """A parser's message, which may begin with a line and a column."""
    place = re.match(r"(?:<input>:|L|line )?([0-9]+)[,:]C?[0-9]+:? *", message)
    cause = message[place.end() :] if place else message
    return UnreadableError(shorten(cause, 300), int(place[1]) if place else None)


class Scope:
    """What each name stands for: `Qubits`, a `Variable`, a number, or None if it has no value."""

    def __init__(self, program: Program, names: ChainMap[str, Any] | None = None) -> None:
        self.program = program
        self.names = ChainMap[str, Any]({}, {**_CONSTANTS}) if names is None else names

    def inner(self, names: dict[str, Any] | None = None) -> "Scope":
        return Scope(self.program, self.names.new_child(names))

    def declare(self, name: str, meaning: Any) -> None:
        if name in self.names.maps[0]:
            raise UnreadableError(f"{name!r} is declared twice.")
        self.names[name] = meaning

    def qubits(self, node: Any) -> tuple[int, ...]:
        found = self.named(node)
        if not isinstance(found, Qubits):
            raise UnreadableError(f"{_text(node)} is not a qubit.")
        return found.members

    def variable(self, node: Any) -> Variable:
        found = self.named(node)
        if not isinstance(found, Variable):
            raise UnreadableError(f"{_text(node)} is not a bit or an integer variable.")
        return found

    def named(self, node: Any) -> Any:
        """What a name stands for, or the part of it that indices select."""
        match node:
            case ast.Identifier(name=name) if name.startswith("$"):
                return Qubits((int(name[1:]),))
            case ast.Identifier(name=name) if self.names.get(name) is not None:
                return self.names[name]
            case ast.Identifier(name=name):
                cause = "has no value. Give it one" if name in self.names else "is not declared"
                raise UnreadableError(f"{name!r} {cause}.")
            case ast.IndexExpression():
                return self._indexed(self.named(node.collection), node.index)
            case ast.IndexedIdentifier():
                found = self.named(node.name)
                for index in node.indices:
                    found = self._indexed(found, index)
                return found
            case ast.Concatenation():
                left = self.named(node.lhs)
                if isinstance(left, Qubits):
                    return Qubits(left.members + self.qubits(node.rhs))
                return Variable(self.variable(node.lhs).members + self.variable(node.rhs).members)
        raise UnreadableError(f"{_text(node)} is not a name.")

    def value(self, node: Any) -> Value:
        if isinstance(node, _LITERALS):
            return node.value
        match node:
            case ast.UnaryExpression():
                return classical.unary(node.op.name, self.value(node.expression))
            case ast.BinaryExpression():
                return self.operate(node.op.name, self.value(node.lhs), self.value(node.rhs))
            case ast.Cast():
                return self.converted(self.value(node.argument), node.type)
            case ast.FunctionCall(name=ast.Identifier(name=name)) if name in _FUNCTIONS:
                try:
                    return _FUNCTIONS[name](*map(self.number, node.arguments))
                except (TypeError, ValueError):
                    raise UnreadableError(f"{_text(node)} has no real value.") from None
            case ast.Identifier() | ast.IndexExpression() | ast.IndexedIdentifier():
                found = self.named(node)
                if isinstance(found, Variable):
                    return self.program.read(found.members)
                if not isinstance(found, Qubits):
                    return found
        raise UnreadableError(f"{_text(node)} is not a number or a bit that can be worked out.")

    def operate(self, symbol: str, left: Value, right: Value) -> Value:
        if symbol == "/" and isinstance(left, int) and isinstance(right, int) and left % right:
            warn(
                f"On line {self.program.line}, {left}/{right} divides integers, so OpenQASM 3 "
                f"makes it {left // right}. For the fraction, write {left}.0/{right}."
            )
        try:
            result = classical.binary(symbol, left, right)
        except JaxqedError:
            raise
        except (TypeError, ValueError):
            result = None
        if result is None or isinstance(result, complex):
            raise UnreadableError(f"{symbol} does not apply to these operands.")
        return result

    def converted(self, value: Value, kind: Any) -> Value:
        """A value after a cast to the type `kind`."""
        number = classical.as_number(value)
        if isinstance(kind, ast.BoolType):
            return (classical.truth(value),) if isinstance(value, tuple) else bool(value)
        if isinstance(kind, ast.FloatType | ast.AngleType) and number is not None:
            return float(number)
        if not isinstance(kind, ast.BitType | ast.IntType | ast.UintType):
            raise UnreadableError("only bits, integers and constant floats can be worked out.")
        if not isinstance(value, tuple):
            is_wrapped = kind.size is not None and not isinstance(kind, ast.IntType)
            return int(value) & ~(-1 << self.width(kind)) if is_wrapped else int(value)
        if kind.size is None:
            return value
        word = classical.as_word(value, self.width(kind))
        # A word has no sign, so a signed integer is known only while its top bit is 0.
        is_signed = isinstance(kind, ast.IntType) and word[-1] != classical.ZERO
        return (None,) * len(word) if is_signed else word

    def width(self, kind: Any) -> int:
        """The bits of a type. The language leaves a plain integer's to the machine."""
        if getattr(kind, "size", None) is None:
            return 64 if isinstance(kind, ast.IntType | ast.UintType) else 1
        return self.size(kind.size)

    def size(self, node: Any) -> int:
        size = self.integer(node)
        limits.require_at_most(size, limits.CIRCUIT_QUBITS, "bits in a register", "Declare fewer.")
        if size < 1:
            raise UnreadableError(f"the size {_text(node)} is not positive.")
        return size

    def number(self, node: Any) -> int | float:
        number = classical.as_number(self.value(node))
        if number is None:
            raise UnreadableError(f"{_text(node)} depends on a measurement. It must be a constant.")
        if not math.isfinite(number):
            raise UnreadableError(f"{_text(node)} is not finite.")
        return number

    def integer(self, node: Any) -> int:
        number = self.number(node)
        if not isinstance(number, int):
            raise UnreadableError(f"{_text(node)} is not an integer.")
        return number

    def integers(self, node: Any, size: int | None = None) -> Sequence[int]:
        """A set, or a range with both of its ends. With `size`, they index that many members."""
        if isinstance(node, ast.DiscreteSet):
            return [self.integer(member) for member in node.values]
        if not isinstance(node, ast.RangeDefinition):
            raise UnreadableError(f"{_text(node)} is not a range or a set.")
        step = 1 if node.step is None else self.integer(node.step)
        if not step or (size is None and None in (node.start, node.end)):
            raise UnreadableError("a range needs a start, an end, and a step other than 0.")
        start = (0 if step > 0 else -1) if node.start is None else self.integer(node.start)
        end = (-1 if step > 0 else 0) if node.end is None else self.integer(node.end)
        if size is not None:
            start += size * (start < 0)
            end += size * (end < 0)
        return range(start, end + (1 if step > 0 else -1), step)

    def assign(self, statement: ast.ClassicalAssignment) -> None:
        target = self.variable(statement.lvalue)
        value = self.value(statement.rvalue)
        if symbol := statement.op.name.removesuffix("="):
            value = self.operate(symbol, self.program.read(target.members), value)
        self.store(target, value)

    def store(self, target: Variable, value: Value) -> None:
        self.program.write(target.members, (classical.truth(value),) if target.is_bool else value)

    def _indexed(self, whole: Any, index: Any) -> Any:
        if not isinstance(whole, Qubits | Variable) or (isinstance(index, list) and index[1:]):
            raise UnreadableError("only registers can be indexed, and by one index.")
        size = len(whole.members)
        index = index[0] if isinstance(index, list) else index
        is_many = isinstance(index, ast.DiscreteSet | ast.RangeDefinition)
        places = self.integers(index, size) if is_many else [self.integer(index)]
        if not 0 < length(places) <= size or not all(-size <= i < size for i in places):
            raise UnreadableError(f"the index {_text(index)} is outside a register of {size}.")
        members: Any = tuple(whole.members[i] for i in places)
        return whole._replace(members=members)


def _text(node: Any) -> str:
    return repr(shorten(openqasm3.dumps(node).strip()))
