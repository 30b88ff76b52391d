"""How operations fill a circuit's ticks, and ticks for a circuit that has too few."""

import re
from collections import Counter
from collections.abc import Iterator
from enum import Enum, auto

from jaxqed.circuits.operations import Operation, gate_data, qubits_of

_PARTS = re.compile(r"[,;]|^T:")
_ROTATION = re.compile(r"\b(?:R_[XYZ]|U3)\(")


class Role(Enum):
    """What an operation does with its qubits' time."""

    PAULI = auto()
    SINGLE = auto()  # any other one-qubit gate
    IDEAL = auto()  # exempt from noise models
    OTHER = auto()


# What a qubit's tick holds once a second operation joins the first.
_SHARED = {
    (Role.PAULI, Role.PAULI): Role.PAULI,
    (Role.PAULI, Role.SINGLE): Role.SINGLE,
    (Role.SINGLE, Role.PAULI): Role.SINGLE,
    **{(Role.IDEAL, role): role for role in Role},
}


def tag_parts(op: Operation) -> list[str]:
    return [part.strip().lower() for part in _PARTS.split(op.tag)]


def is_perfect_measurement(op: Operation) -> bool:
    return op.name.startswith("M") and op.args == (0,)


def is_exempt(op: Operation) -> bool:
    return is_perfect_measurement(op) or (bool(op.tag) and "noiseless" in tag_parts(op))


def acts(op: Operation) -> bool:
    data = gate_data(op.name)
    if op.is_marking and not data.is_two_qubit_gate:
        return False  # a herald or an RL takes no time, and gets no noise from a noise model
    return op.name != "MPAD" and (data.is_unitary or data.is_reset or data.produces_measurements)


def physical_groups(op: Operation) -> list[tuple[int, ...]]:
    """The qubits of each application. A Pauli under classical control is only a frame update."""
    groups = op.groups() if acts(op) else ()
    return [qubits_of(group) for group in groups if "[" not in "".join(group)]


def runs(op: Operation) -> Iterator[Operation]:
    """Split where a qubit recurs, so that noise falls between the gates that share it."""
    if not acts(op):
        yield op
        return
    run: list[str] = []
    used: set[int] = set()
    for group in op.groups():
        if not used.isdisjoint(qubits_of(group)):
            yield op._replace(targets=tuple(run))
            run, used = [], set()
        run += group
        used.update(qubits_of(group))
    yield op._replace(targets=tuple(run))


def role(op: Operation, qubits: tuple[int, ...]) -> Role:
    if is_exempt(op):
        return Role.IDEAL
    if op.name in ("I", "X", "Y", "Z") and not _ROTATION.search(op.tag):
        return Role.PAULI
    return Role.SINGLE if gate_data(op.name).is_unitary and len(set(qubits)) == 1 else Role.OTHER


def ticks(operations: list[Operation]) -> Iterator[tuple[list[Operation], list[Operation]]]:
    """Each tick's operations, and a list of the TICK that ends it, which is empty for the last."""
    start = 0
    for i, op in enumerate(operations):
        if op.name == "TICK":
            yield operations[start:i], [op]
            start = i + 1
    yield operations[start:], []


def has_pause(operations: list[Operation]) -> bool:
    """Whether a tick takes time though it has no physical operation."""
    return any(
        (end or any(map(acts, tick))) and not any(map(physical_groups, tick))
        for tick, end in ticks(operations)
    )


def most_uses(tick: list[Operation]) -> int:
    """How often the busiest qubit is used, apart from Paulis and exempt operations."""
    return max(_uses(tick).values(), default=0)


def is_crowded(tick: list[Operation]) -> bool:
    """Whether a tick cannot be one step. Two one-qubit uses, such as M then R, can."""
    uses = _uses(tick)
    pairs = (group for op in tick for group in physical_groups(op) if len(set(group)) > 1)
    return max(uses.values(), default=0) > 2 or any(uses[q] > 1 for pair in pairs for q in pair)


def _uses(tick: list[Operation]) -> Counter[int]:
    return Counter(
        qubit
        for op in tick
        for group in physical_groups(op)
        if role(op, group) in (Role.SINGLE, Role.OTHER)
        for qubit in set(group)
    )


def laid_out(operations: list[Operation]) -> list[Operation]:
    """Each tick that uses a qubit twice, split so that every operation runs as early as it can."""
    result: list[Operation] = []
    for tick, end in ticks(operations):
        layers = _layers(tick)
        first, *later = layers if len(layers) > 1 else [tick]
        result += first
        for layer in later:
            result += [*(end or [Operation("TICK")]), *layer]
        result += end
    return result


def _layers(tick: list[Operation]) -> list[list[Operation]]:
    layers: list[list[Operation]] = []
    reached: dict[int, int] = {}
    holds: dict[int, Role | None] = {}
    record = 0  # Whatever writes or reads the record keeps its order, so rec[] stays valid.
    for whole in tick:
        for op in [whole._replace(targets=g) for g in whole.groups()] if acts(whole) else [whole]:
            qubits = () if op.name in ("MPAD", "QUBIT_COORDS") else qubits_of(op.targets)
            kind = role(op, qubits) if physical_groups(op) else None
            ordered = kind is None or gate_data(op.name).produces_measurements
            at = record if ordered else 0
            for qubit in qubits:
                held = holds.get(qubit)
                waits = bool(kind and held and (held, kind) not in _SHARED)
                at = max(at, reached.get(qubit, 0) + waits)
            for qubit in set(qubits):
                held = holds.get(qubit) if reached.get(qubit, 0) == at else None
                holds[qubit] = _SHARED[held, kind] if held and kind else held or kind
                reached[qubit] = at
            record = at if ordered else record
            layers += [[] for _ in range(at + 1 - len(layers))]
            layers[at].append(op)
    return layers
