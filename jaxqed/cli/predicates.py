"""The rule of `--postselect-if`. Python parses it, but never runs it: its tree is walked here."""

import ast
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

from jaxqed.errors import JaxqedError, shorten

_LONGEST = 1000  # characters, which keeps Python's parser and this walk within their stacks
_ALLOWED = (
    "Use index, coords, numbers, arithmetic, comparisons, and, or, not, indexing and len, as in "
    "'len(coords) > 3 and coords[3] != 0'."
)
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: math.pow,  # which overflows, where a power of integers would fill the memory
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_COMPARISONS: dict[type, Callable[[Any, Any], bool]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda item, items: item in items,
    ast.NotIn: lambda item, items: item not in items,
}

_Term = Callable[[dict[str, Any]], Any]  # from the values of the names


def parse_predicate(text: str) -> Callable[[int, tuple[float, ...]], bool]:
    """A function of a detector's index and coordinates."""
    what = f"--postselect-if {shorten(text)!r}"
    if len(text) > _LONGEST:
        raise JaxqedError(f"{what} is too long. Keep it to {_LONGEST:,} characters.")
    try:
        rule = _term(ast.parse(text.strip(), mode="eval").body)
    except JaxqedError as error:
        raise JaxqedError(f"{what} may not hold {error}. {_ALLOWED}") from None
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise JaxqedError(f"Cannot read {what}. {_ALLOWED}") from None

    def selects(index: int, coords: tuple[float, ...]) -> bool:
        try:
            return bool(rule({"index": index, "coords": tuple(coords)}))
        except (ArithmeticError, IndexError, TypeError, ValueError, RecursionError) as error:
            raise JaxqedError(
                f"{what} fails for detector {index}, whose coords are {list(coords)} ({error}). "
                + _ALLOWED
            ) from None

    return selects


def _term(node: ast.expr | None) -> _Term:
    """The whole tree is checked here, even the branches that no detector would take."""
    match node:
        case None:  # an open end of a slice
            return lambda names: None
        case ast.Constant(value=int() | float() as value):
            return lambda names: value
        case ast.Name(id="index" | "coords" as name):
            return lambda names: names[name]
        case ast.Tuple(elts=items) | ast.List(elts=items):
            return _applied(lambda *values: values, *items)
        case ast.Call(func=ast.Name(id="len"), args=[sequence], keywords=[]):
            return _applied(len, sequence)
        case ast.Subscript():
            return _applied(operator.getitem, node.value, node.slice)
        case ast.Slice():
            return _applied(slice, node.lower, node.upper, node.step)
        case ast.UnaryOp(op=ast.Not()):
            return _applied(operator.not_, node.operand)
        case ast.UnaryOp() if type(node.op) in _ARITHMETIC:
            return _applied(_on_numbers(node.op), node.operand)
        case ast.BinOp() if type(node.op) in _ARITHMETIC:
            return _applied(_on_numbers(node.op), node.left, node.right)
        case ast.BoolOp():
            return _connected(node)
        case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
            return _chain(node)
    raise JaxqedError(repr(shorten(ast.unparse(node), 30)))


def _applied(function: Callable[..., Any], *nodes: ast.expr | None) -> _Term:
    terms = [_term(node) for node in nodes]
    return lambda names: function(*(term(names) for term in terms))


def _on_numbers(op: ast.AST) -> Callable[..., Any]:
    def calculate(*values: Any) -> Any:
        if any(isinstance(value, tuple) for value in values):
            raise TypeError("arithmetic takes numbers")
        return _ARITHMETIC[type(op)](*values)

    return calculate


def _connected(node: ast.BoolOp) -> _Term:
    terms = [_term(value) for value in node.values]
    settles = isinstance(node.op, ast.Or)

    def connect(names: dict[str, Any]) -> Any:
        for term in terms:
            if bool(value := term(names)) == settles:
                break
        return value

    return connect


def _chain(node: ast.Compare) -> _Term:
    terms = [_term(operand) for operand in (node.left, *node.comparators)]

    def links(names: dict[str, Any]) -> Iterator[bool]:
        left = terms[0](names)
        for op, term in zip(node.ops, terms[1:], strict=True):
            right = term(names)
            yield _COMPARISONS[type(op)](left, right)
            left = right

    return lambda names: all(links(names))
