"""Gates beyond Clifford: their spelling in files, and the tagged gates that stand in for them.

The spelling is that of Clifft and tsim, and the stand-ins are tsim's. Angles are in units of pi.
"""

import math
import re
from collections.abc import Iterable, Iterator

import numpy as np

from jaxqed.circuits.operations import Operation
from jaxqed.errors import JaxqedError, shorten

_T_GATES = {"T": "S", "T_DAG": "S_DAG", "TPP": "SPP", "TPP_DAG": "SPP_DAG"}
_ANGLES: dict[str, tuple[str, ...]] = {
    f"R_{axis}": ("theta",) for axis in ("X", "Y", "Z", "XX", "YY", "ZZ", "PAULI")
}
_ANGLES |= dict.fromkeys(("U3", "U"), ("theta", "phi", "lambda"))
GATE_NAMES = frozenset([*_T_GATES, *_ANGLES, "CCZ", "CCX"])

# CCZ by T gates on each of the seven parities of its qubits 0, 1 and 2.
_CCZ = (
    "T 0; T 1; T 2; CX 0 1; T_DAG 1; CX 1 2; T 2; CX 0 2; T_DAG 2; CX 1 2; T_DAG 2; CX 0 2; CX 0 1"
)
_T_TAG = re.compile(r"T(?:[:,;].*)?", re.DOTALL)
_ANGLE_TAG = re.compile(r"\s*(R_[XYZ]{1,2}|R_PAULI|U3)\s*\(([^)]*)\)?", re.IGNORECASE)
_ANGLE = re.compile(r"\s*(\w+)\s*=([^*]+)\*\s*pi\s*")
_ROUNDING = 1e-14  # of an angle that was converted from radians


def stand_in_lines(name: str, tag: str, rest: str) -> list[str]:
    """Stim's lines for one of `GATE_NAMES`. `rest` has its angles and targets."""
    written, _, targets = rest.rpartition(")")
    names, words = _ANGLES.get(name, ()), targets.split()
    angles = [_number(text) for text in written.strip()[1:].split(",")] if written else []
    if len(angles) != len(names) or not all(map(math.isfinite, angles)):
        example = f"{name}({', '.join(['0.25'] * len(names))}), in units of pi"
        raise JaxqedError(f"write it like {example}" if names else f"{name} takes no angle")
    if name in _T_GATES:
        return [f"{_T_GATES[name]}[T{':' * bool(tag)}{tag}] {targets}"]
    size = 3 if name.startswith("CC") else 2 if name in ("R_XX", "R_YY", "R_ZZ") else 1
    groups = [words[i : i + size] for i in range(0, len(words), size)]
    if size > 1 and any(len({int(q) for q in group if q.isdecimal()}) < size for group in groups):
        raise JaxqedError(f"{name} takes groups of {size} different qubits")
    if size == 3:
        steps = (_CCZ if name == "CCZ" else f"H 2; {_CCZ}; H 2").split("; ")
        return [line for group in groups for step in steps for line in _placed(step, group, tag)]
    if size == 2:
        targets = " ".join(f"{name[-1]}{a}*{name[-1]}{b}" for a, b in groups)
    kind = "U3" if len(names) == 3 else name if len(name) == 3 else "R_PAULI"
    listed = ", ".join(f"{key}={angle!r}*pi" for key, angle in zip(names, angles, strict=True))
    gate = "SPP" if kind == "R_PAULI" else "I"
    return [f"{gate}[{kind}({listed}){',' * bool(tag)}{tag}] {targets}"]


def _placed(step: str, qubits: list[str], tag: str) -> list[str]:
    name, *places = step.split()
    targets = tuple(qubits[int(place)] for place in places)
    if name in _T_GATES:
        return stand_in_lines(name, tag, " ".join(targets))
    return [f"{name}{f'[{tag}]' * bool(tag)} {' '.join(targets)}"]


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def is_t_gate(op: Operation) -> bool:
    return op.name in _T_GATES.values() and bool(_T_TAG.fullmatch(op.tag))


def rotations_of(op: Operation) -> list[tuple[str, float]] | None:
    """Each Pauli product that a stand-in rotates about, and its angle. None for any other gate."""
    if not op.tag:
        return None
    if is_t_gate(op):
        steps = [("" if "PP" in op.name else "Z", 0.25)]
    elif match := _ANGLE_TAG.match(op.tag):
        steps = _steps(op, match)
    elif op.name in ("I", "SPP", "SPP_DAG") and re.search(r"\(\s*theta\s*=", op.tag):
        raise _unreadable(op)
    else:
        return None
    sign = -1 if op.name.endswith("_DAG") else 1
    return [
        (axis + target.replace("!", ""), sign * (-1) ** target.count("!") * angle)
        for target in op.targets
        for axis, angle in steps
    ]


def _steps(op: Operation, match: re.Match[str]) -> list[tuple[str, float]]:
    kind, parts = match[1].upper(), [_ANGLE.fullmatch(part) for part in match[2].split(",")]
    angles = {part[1]: _number(part[2]) for part in parts if part}
    gates = ("SPP", "SPP_DAG") if kind == "R_PAULI" else ("I",) * (len(kind) < 4)
    named = len(angles) == len(parts) and set(angles) == set(_ANGLES.get(kind, ()))
    if op.name not in gates or not named or not all(map(math.isfinite, angles.values())):
        raise _unreadable(op)
    if kind == "U3":
        return [("Z", angles["lambda"]), ("Y", angles["theta"]), ("Z", angles["phi"])]
    return [("" if kind == "R_PAULI" else kind[-1], angles["theta"])]


def _unreadable(op: Operation) -> JaxqedError:
    return JaxqedError(
        f"The tag of {shorten(op, 80)} looks like a rotation, but cannot be read as one. Write "
        "it like I[R_Z(theta=0.1*pi)] 0 or SPP[R_PAULI(theta=0.1*pi)] X0*Y1, or change the tag."
    )


def has_rotations(operations: Iterable[Operation]) -> bool:
    return any(rotations_of(op) is not None for op in {op for op in operations if op.tag})


def written_angles(operations: Iterable[Operation]) -> np.ndarray:
    """The angle of every rotation, in radians."""
    angles = [angle for op in operations for _, angle in rotations_of(op) or ()]
    return math.pi * np.array(angles, float)


def is_clifford(angle: float) -> bool:
    return abs(2 * angle - round(2 * angle)) <= _ROUNDING


def clifford_gates(product: str, angle: float) -> list[Operation]:
    """The nearest Clifford rotation."""
    return [Operation("SPP", (product,))] * (round(2 * angle) % 4)


def nearest_cliffords(operations: Iterable[Operation]) -> Iterator[Operation]:
    for op in operations:
        if (rotations := rotations_of(op)) is None:
            yield op
        else:
            yield from (gate for rotation in rotations for gate in clifford_gates(*rotation))


def first_beyond_clifford(operations: Iterable[Operation]) -> Operation | None:
    """The first damping, or rotation by other than a multiple of pi/2."""
    for op in dict.fromkeys(op for op in operations if op.tag):
        if op.is_damping or not all(is_clifford(angle) for _, angle in rotations_of(op) or ()):
            return op
    return None
