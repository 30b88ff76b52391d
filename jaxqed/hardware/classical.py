"""Classical bits as parities of measurements, which is all that Pauli feedback can depend on.

A *word* is a register or a variable, with its lowest bit first. A bit that is no parity, such as
the AND of two measurements, is None. That is an error only once a gate or a check depends on it.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from jaxqed import limits


class Parity(NamedTuple):
    """The XOR of some measurements, by their place in the record, and of a constant."""

    measurements: frozenset[int] = frozenset()
    constant: int = 0


ZERO = Parity()
ONE = Parity(constant=1)

Bit: TypeAlias = Parity | None
Word: TypeAlias = tuple[Bit, ...]
Value: TypeAlias = Word | int | float  # a number is known before the circuit runs

_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda a, b: a // b if isinstance(a + b, int) else a / b,
    "%": operator.mod,
    "**": lambda a, b: a**b if abs(a) < 2**64 and abs(b) < 64 else float(a) ** b,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "&&": lambda a, b: bool(a and b),
    "||": lambda a, b: bool(a or b),
    "^": operator.xor,
    "&": operator.and_,
    "|": operator.or_,
    "<<": operator.lshift,
    ">>": operator.rshift,
}


def xor(left: Bit, right: Bit) -> Bit:
    if left is None or right is None:
        return None
    return Parity(left.measurements ^ right.measurements, left.constant ^ right.constant)


def both(left: Bit, right: Bit) -> Bit:
    """AND, which is a parity only if one side is constant, or if one fixes the other."""
    if ZERO in (left, right) or xor(left, right) == ONE:
        return ZERO
    if left in (ONE, right):
        return right
    return left if right == ONE else None


def either(left: Bit, right: Bit) -> Bit:
    return xor(both(xor(left, ONE), xor(right, ONE)), ONE)


def chosen(condition: Bit, if_true: Bit, if_false: Bit) -> Bit:
    if condition in (ZERO, ONE):
        return if_true if condition == ONE else if_false
    return xor(if_false, both(condition, xor(if_true, if_false)))


def as_word(value: Value, width: int) -> Word:
    """`value` cut or padded to `width` bits. A word holds no sign and no fraction."""
    if isinstance(value, tuple):
        return (value + (ZERO,) * width)[:width]
    if value < 0 or value % 1:
        return (None,) * width
    return tuple(ONE if int(value) >> place & 1 else ZERO for place in range(width))


def as_number(value: Value) -> int | float | None:
    """The value, unless it depends on a measurement."""
    if not isinstance(value, tuple):
        return value
    return _given(value, 0) if {*value} <= {ZERO, ONE} else None


def truth(value: Value) -> Bit:
    """Whether a value is other than zero."""
    if not isinstance(value, tuple):
        return ONE if value else ZERO
    found: Bit = ZERO
    for bit in value:
        found = either(found, bit)
    return ONE if ONE in value else found


def unary(symbol: str, value: Value) -> Value:
    """The result of `!`, `~` or `-`."""
    if symbol == "-":
        number = as_number(value)
        return (None,) if number is None else -number
    if isinstance(value, tuple):
        bits = value if symbol == "~" else (truth(value),)
        return tuple(xor(bit, ONE) for bit in bits)
    return not value if symbol == "!" or isinstance(value, bool) else ~int(value)


def binary(symbol: str, left: Value, right: Value) -> Value:
    """The result of one of C's binary operators, or of `**`."""
    if symbol == "<<":
        places = int(as_number(right) or 0)
        limits.require_at_most(places, limits.CIRCUIT_QUBITS, "places in a shift", "Use fewer.")
    if not isinstance(left, tuple) and not isinstance(right, tuple):
        return _ARITHMETIC[symbol](left, right)
    width = max(_width(left), _width(right))
    if bitwise := {"^": xor, "&": both, "|": either}.get(symbol):
        return tuple(map(bitwise, as_word(left, width), as_word(right, width)))
    if symbol in ("==", "!="):
        differ = truth(binary("^", left, right))
        return (differ if symbol == "!=" else xor(differ, ONE),)
    if logical := {"&&": both, "||": either}.get(symbol):
        return (logical(truth(left), truth(right)),)
    shift = as_number(right)
    if symbol in ("<<", ">>") and isinstance(left, tuple) and isinstance(shift, int) and shift >= 0:
        return as_word((ZERO,) * shift + left if symbol == "<<" else left[shift:], len(left))
    return _by_cases(_ARITHMETIC[symbol], left, right)


def _by_cases(function: Callable[[Any, Any], Any], left: Value, right: Value) -> Value:
    """Any function of one parity is a parity again, so work it out for both of its values."""
    bits = [bit for side in (left, right) if isinstance(side, tuple) for bit in side]
    parities = {bit.measurements for bit in bits if bit and bit.measurements}
    if None in bits or len(parities) > 1:
        return (None,) * max(_width(left), _width(right))
    if_even = function(_given(left, 0), _given(right, 0))
    if not parities:
        return as_word(if_even, 1) if isinstance(if_even, bool) else if_even
    if_odd = function(_given(left, 1), _given(right, 1))
    width = max(_width(if_even), _width(if_odd))
    pairs = zip(as_word(if_odd, width), as_word(if_even, width), strict=True)
    parity = Parity(parities.pop())
    return tuple(chosen(parity, odd, even) for odd, even in pairs)


def _given(value: Value, parity: int) -> int | float:
    """The number that `value` is, if the one parity on which it depends has this value."""
    if not isinstance(value, tuple):
        return value
    bits = (bit.constant ^ (parity if bit.measurements else 0) for bit in value if bit)
    return sum(bit << place for place, bit in enumerate(bits))


def _width(value: Value) -> int:
    return len(value) if isinstance(value, tuple) else max(int(value).bit_length(), 1)
