"""Codes by name."""

import re
from collections.abc import Callable, Iterable

from jaxqed.codes.parsing import require_code_size
from jaxqed.errors import JaxqedError, unknown

Generators = tuple[list[str], list[str] | None]


def _on(letter: str, support: Iterable[int], n: int) -> str:
    letters = ["I"] * n
    for qubit in support:
        letters[qubit] = letter
    return "".join(letters)


def _self_dual(supports: list[list[int]], n: int) -> list[str]:
    return [_on(letter, support, n) for letter in "XZ" for support in supports]


def _steane() -> Generators:
    return _self_dual([[0, 1, 2, 3], [0, 1, 4, 5], [0, 2, 4, 6]], 7), ["Z" * 7]


def _shor() -> Generators:
    pairs = [_on("Z", (q, q + 1), 9) for q in (0, 1, 3, 4, 6, 7)]
    return [*pairs, _on("X", range(6), 9), _on("X", range(3, 9), 9)], ["Z" * 9]


def _hamming() -> Generators:
    return _self_dual([[q for q in range(15) if (q + 1) >> b & 1] for b in range(4)], 15), None


def _golay() -> Generators:
    word = (0, 1, 2, 3, 4, 7, 10, 12)
    return _self_dual([[q + shift for q in word] for shift in range(11)], 23), ["Z" * 23]


def _repetition(n: int) -> Generators:
    require_code_size(n)
    return [_on("Z", (q, q + 1), n) for q in range(n - 1)], [_on("Z", [0], n)]


def _iceberg(n: int) -> Generators:
    require_code_size(n)
    if n % 2:
        raise JaxqedError(f"iceberg:{n} has anticommuting stabilizers. Use an even size.")
    return ["X" * n, "Z" * n], [_on("Z", (0, q), n) for q in range(1, n - 1)]


def _surface(d: int) -> Generators:
    require_code_size(d * d)
    checks = []
    for row in range(-1, d):
        for column in range(-1, d):
            letter = "XZ"[(row + column) % 2]
            corners = [(row + i, column + j) for i in (0, 1) for j in (0, 1)]
            support = [r * d + c for r, c in corners if 0 <= r < d and 0 <= c < d]
            on_own_edge = (row if letter == "X" else column) in (-1, d - 1)
            if len(support) == 4 or (len(support) == 2 and on_own_edge):
                checks.append(_on(letter, support, d * d))
    return checks, [_on("Z", range(d), d * d)]


_FIXED: dict[str, Callable[[], Generators]] = {
    "4,2,2": lambda: _iceberg(4),
    "5,1,3": lambda: (["XZZXI", "IXZZX", "XIXZZ", "ZXIXZ"], ["ZZZZZ"]),
    "steane": _steane,
    "shor": _shor,
    "15,7,3": _hamming,
    "golay": _golay,
}
_FAMILIES = {"repetition": _repetition, "iceberg": _iceberg, "surface": _surface}

# Name, [[n, k, d]], description.
CATALOGUE = (
    ("4,2,2", "[[4,2,2]]", "the smallest error-detecting code"),
    ("5,1,3", "[[5,1,3]]", "the cyclic perfect code"),
    ("steane", "[[7,1,3]]", "Steane's code"),
    ("shor", "[[9,1,3]]", "Shor's code"),
    ("15,7,3", "[[15,7,3]]", "the quantum Hamming code"),
    ("golay", "[[23,1,7]]", "the quantum Golay code"),
    ("repetition:N", "[[N,1,1]]", "the bit-flip repetition code"),
    ("iceberg:N", "[[N,N-2,2]]", "all-X and all-Z checks; N even"),
    ("surface:D", "[[D*D,1,D]]", "the rotated surface code"),
)
_ALIASES = {
    spelling: name
    for name, parameters, _ in CATALOGUE
    if name in _FIXED
    for spelling in (name, parameters.strip("[]"), re.sub(r"\D", "", parameters))
}


def look_up(name: str) -> tuple[str, Generators]:
    """The canonical name and generators of a catalogue code."""
    key = re.sub(r"[\s\[\]()]", "", str(name)).lower()
    if key in _ALIASES:
        return _ALIASES[key], _FIXED[_ALIASES[key]]()
    family, _, size = key.partition(":")
    if family in _FAMILIES:
        if not re.fullmatch("[0-9]{1,18}", size) or int(size) < 2:
            raise JaxqedError(f"{name!r} needs a whole size of 2 or more, as in '{family}:4'.")
        return f"{family}:{int(size)}", _FAMILIES[family](int(size))
    raise unknown("code", name, (entry[0] for entry in CATALOGUE))
