"""The qubits whose marks last from one cycle to the next."""

from jaxqed.circuits.marks import LOSS_NAMES, marking, markings
from jaxqed.circuits.operations import Operation, gate_data
from jaxqed.errors import JaxqedError, warn
from jaxqed.faults.marks.leakage import LeakageProbes


def require_no_loss(operations: list[Operation], what: str) -> None:
    for op in markings(operations):
        if op.name in LOSS_NAMES:
            raise JaxqedError(
                f"The {what} has {op.name}. A gate on a lost qubit is skipped, which is no Pauli "
                "fault, so a cycle would not be a Markov chain on labels. Write a few cycles as "
                "one circuit and use CircuitModel, or model the loss as LEAKAGE."
            )


def without_marks(operations: list[Operation]) -> list[Operation]:
    """The same when nothing leaks: a herald reads 0, and a gate is only a gate."""
    kept = []
    for op in operations:
        if not marking(op):
            kept.append(op)
        elif op.measurements:
            kept.append(Operation("MPAD", ("0",) * op.measurements))
        elif gate_data(op.name).is_two_qubit_gate:
            kept.append(op._replace(tag=""))
    return kept


def carried_qubits(
    checking: list[Operation], gating: list[Operation], data: tuple[int, ...]
) -> tuple[int, ...]:
    """The data qubits that may be leaked after some gate layer or check."""
    carried: tuple[int, ...] = ()
    while True:
        marked = set(carried)
        for operations in (gating, checking):
            marked |= LeakageProbes(operations, carried).marked
        grown = tuple(qubit for qubit in data if qubit in marked)
        if grown == carried:
            return carried
        carried = grown


def warn_of_dropped_marks(checking: list[Operation], carried: tuple[int, ...]) -> None:
    """Each cycle starts with fresh ancillas, even if the check would have met their old marks."""
    ancillas = sorted(LeakageProbes(checking, carried).marked - set(carried))
    read = LeakageProbes(checking, [*carried, *ancillas]).read_on_entry
    if dropped := [qubit for qubit in ancillas if qubit in read]:
        warn(
            f"Ancilla {dropped[0]} may be leaked when the check ends, and the check uses it before "
            "any reset. That mark is not carried over: each cycle starts with fresh ancillas, as "
            "if after a reset. Begin the check with that reset, or end it with RL. For an ancilla "
            "that stays leaked, write the cycles as one circuit and use CircuitModel."
        )
