"""Verifying that a user's circuit can stand in a cycle."""

from collections.abc import Callable

import numpy as np

from jaxqed import gf2
from jaxqed.circuits.operations import Operation, assemble, gate_data, qubits_of
from jaxqed.codes.paulis import error_columns
from jaxqed.errors import JaxqedError, warn
from jaxqed.faults.clifford import circuit_faults
from jaxqed.faults.labels import Labels, probe_masks, readouts, split


def require_own_records(operations: list[Operation], what: str) -> None:
    count = 0
    for op in operations:
        for target in op.targets:
            if target.startswith("rec[") and -int(target[4:-1]) > count:
                raise JaxqedError(
                    f"In the {what}, {op.name} reads {target}, a measurement from before it began. "
                    "Use only the circuit's own measurements."
                )
        count += op.measurements


def require_preserved_labels(labels: Labels, operations: list[Operation], what: str) -> None:
    """Each label must come out as it went in, on every basis state."""

    def disturbed(j: int, how: str) -> str:
        return (
            f"The {what} disturbs {labels.name(j)}: it {how}. A cycle's circuits must keep every "
            "stabilizer and logical. Check the gates, and which qubits are the data. For a logical "
            "gate, give only its noise, with I or II in its place."
        )

    n = labels.code.n
    probed = labels.probed([op for op in operations if op.name != "DETECTOR"], labels.paulis)
    table = circuit_faults(probed, lambda _, j: disturbed(j, "leaves it random"))
    for j in np.flatnonzero(assemble(probed).reference_sample()[-labels.bits :]).tolist():
        raise JaxqedError(disturbed(j, "flips its sign"))
    for mask, label in zip(probe_masks(table, n), error_columns(labels.paulis), strict=True):
        for j in gf2.set_bits(split(mask, 0)[1] ^ label):
            raise JaxqedError(disturbed(j, "changes it on some basis states"))


def verify_detectors(
    labels: Labels, operations: list[Operation], random_row: Callable[[str, int], str]
) -> None:
    """Detectors must be deterministic and blind to the logicals, and should see every syndrome."""
    n = labels.code.n
    k = labels.code.k
    table = circuit_faults(labels.probed(operations, labels.paulis), random_row)
    fired = readouts(probe_masks(table, n), table.detectors, labels.bits)
    for j in range(k):
        if fired[j]:
            raise JaxqedError(
                f"Detector D{next(gf2.set_bits(fired[j]))} of the check depends on "
                f"{labels.name(j)}. Detect only stabilizers and flags."
            )
    if missed := gf2.dependencies(fired[k:]):
        total = labels.bits - k
        violated = ", ".join(labels.name(k + j) for j in gf2.set_bits(missed[0]))
        warn(
            f"The check misses some syndromes: it measures {total - len(missed)} of the {total} "
            f"independent stabilizers. A state that violates only {violated} is accepted for ever, "
            "and counts as a logical error."
        )


def unreset_ancillas(operations: list[Operation], data: tuple[int, ...]) -> list[int]:
    """The qubits outside the data that the circuit uses before it resets them."""
    fresh = dict.fromkeys(data, True)
    for op in operations:
        gate = gate_data(op.name)
        if op.name != "MPAD" and (gate.is_unitary or gate.is_reset or gate.produces_measurements):
            for qubit in qubits_of(op.targets):
                fresh.setdefault(qubit, gate.is_reset and not gate.produces_measurements)
    return sorted(qubit for qubit, reset in fresh.items() if not reset)


def warn_of_carried_noise(operations: list[Operation], unreset: list[int]) -> None:
    """Each cycle starts with fresh ancillas, so noise after their last use is not carried over."""
    waiting = set(unreset)
    for op in reversed(operations):
        if op.name == "MPAD":
            continue
        gate = gate_data(op.name)
        qubits = set(qubits_of(op.targets))
        if gate.is_unitary or gate.is_reset or gate.produces_measurements:
            waiting -= qubits
        elif op.is_noisy and (late := waiting & qubits):
            warn(
                f"{op.name} on ancilla {min(late)} comes after its last use and has no effect, "
                "because each cycle starts with fresh ancillas. To count it, move the reset and "
                "its noise to the start of the check."
            )
            return
