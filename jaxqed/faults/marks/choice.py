"""The kind of probes that a circuit needs."""

from collections.abc import Sequence

from jaxqed.circuits.marks import LOSS_NAMES, lost_reads_of, markings, rule_of
from jaxqed.circuits.operations import Operation
from jaxqed.faults.marks.leakage import LeakageProbes
from jaxqed.faults.marks.loss import LossProbes
from jaxqed.faults.probes import Probes


def probes_of(operations: list[Operation], carried: Sequence[int] = ()) -> Probes:
    """The `carried` qubits may be leaked at the start, and their marks are kept at the end."""
    found = markings(operations)
    if not (rule_of(found) or carried):
        return Probes(operations)
    if any(op.name in LOSS_NAMES for op in found):
        return LossProbes(operations, lost_reads_of(found))
    return LeakageProbes(operations, carried)


def skips_gates(operations: list[Operation]) -> bool:
    """Whether loss does more than Pauli faults can, so that it needs the signed walk."""
    return any(op.name == "LOSS" for op in markings(operations)) and probes_of(operations).branches
