"""The two stages of a cycle, its check and its gate layer, as fault tables."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
import stim

from jaxqed import gf2
from jaxqed.circuits import checks
from jaxqed.circuits.foreign import warn_of_foreign_noise
from jaxqed.circuits.marks import marking
from jaxqed.circuits.operations import (
    Operation,
    assemble,
    detect_all_measurements,
    qubits_of,
    unroll,
)
from jaxqed.engine.problem import Channel, Mask
from jaxqed.errors import JaxqedError, unknown, warn
from jaxqed.faults.clifford import circuit_faults
from jaxqed.faults.labels import Labels, probe_masks, readouts, split
from jaxqed.faults.table import FaultTable
from jaxqed.models.cycle import verification
from jaxqed.models.cycle.marks.carried import require_no_loss, without_marks
from jaxqed.models.cycle.rotations import as_clifford_gates
from jaxqed.noise.by_class import ClassNoise
from jaxqed.noise.by_factor import WrittenNoise
from jaxqed.noise.placement import has_noise, insert_noise, missing_ticks
from jaxqed.noise.weights import disjoint

BUILT_IN_CHECKS = {"paper": checks.paper_check, "flagged": checks.flagged_check}


@dataclass(frozen=True, eq=False)
class Stage:
    """A noisy circuit. Its table's rows are its detectors, then the rows of `labels`."""

    labels: Labels
    operations: list[Operation]
    table: FaultTable
    noise: ClassNoise | WrittenNoise
    probes: list[Mask]  # of X and Z on each data qubit as the stage begins

    @cached_property
    def row_readouts(self) -> list[int]:
        return readouts(self.probes, self.table.detectors, self.labels.bits)

    def readout(self, rows: int) -> int:
        """The detectors that an ideal run fires on a state with these rows flipped."""
        return gf2.combine(self.row_readouts, gf2.set_bits(rows))

    @cached_property
    def label_readouts(self) -> list[int]:
        """The detectors that an ideal run fires if label bit j alone is set."""
        span = gf2.Span()
        for label, fired in zip(self.labels.row_labels, self.row_readouts, strict=True):
            span.add(label, fired)
        return [span.reduce(1 << j)[1] for j in range(self.labels.bits)]

    def effect(self, mask: Mask) -> tuple[int, int]:
        """The detectors that a fault flips, and its change of label."""
        fired, rows = split(mask, self.table.detectors)
        return fired, gf2.combine(self.labels.row_labels, gf2.set_bits(rows))

    def joint(self, mask: Mask) -> int:
        """A fault's effect as one bit vector, with the detectors above the label."""
        fired, label = self.effect(mask)
        return fired << self.labels.bits | label

    def case_effects(self, channel: Channel) -> list[int]:
        """The `joint` effect of each of a channel's cases."""
        basis = [self.joint(mask) for mask in channel.basis]
        return [gf2.combine(basis, gf2.set_bits(case)) for case in channel.cases]

    @cached_property
    def case_flips(self) -> list[tuple[int, int]]:
        """For every case of the table, the detectors and the rows that it flips."""
        flips = []
        for channel in self.table.channels:
            basis = [split(mask, self.table.detectors) for mask in channel.basis]
            detectors = [fired for fired, _ in basis]
            rows = [flipped for _, flipped in basis]
            for case in channel.cases:
                faults = list(gf2.set_bits(case))
                flips.append((gf2.combine(detectors, faults), gf2.combine(rows, faults)))
        return flips

    def cases(self, written: jax.Array) -> jax.Array:
        return disjoint(self.table, written)


def check_operations(labels: Labels, check: stim.Circuit | str) -> list[Operation]:
    """A check's operations, verified and with detectors."""
    if isinstance(check, str):
        if check not in BUILT_IN_CHECKS:
            error = unknown("check", check, BUILT_IN_CHECKS)
            raise JaxqedError(f"{error} For a file, pass jaxqed.read_circuit(path).")
        return _on_data(unroll(BUILT_IN_CHECKS[check](labels.code)), labels.data)
    given = _own_operations(check, "check")
    operations = detect_all_measurements(given)

    def random_row(_: str, index: int) -> str:
        if operations is given:
            what = f"Detector D{index}"
            remedy = "Check its rec[] targets and the ancillas' bases."
        else:
            what = f"Measurement {index}"
            remedy = "Add a DETECTOR for each parity to accept on."
        return f"{what} of the check is not deterministic on a code state. {remedy}"

    noiseless = _without_noise(operations)
    verification.require_preserved_labels(labels, noiseless, "check")
    verification.verify_detectors(labels, noiseless, random_row)
    unreset = verification.unreset_ancillas(operations, labels.data)
    if has_noise(operations):
        verification.warn_of_carried_noise(operations, unreset)
    elif unreset:
        # The fresh ancilla that each cycle starts with is a reset, and takes reset noise.
        return [Operation("R", tuple(map(str, unreset))), *operations]
    return operations


def gate_operations(labels: Labels, gate: stim.Circuit | None) -> list[Operation]:
    """A gate layer's operations, verified. The default is an identity on each data qubit."""
    if gate is None:
        return [Operation("I", tuple(map(str, labels.data)))]
    operations = _own_operations(gate, "gate layer")
    has_heralds = any(op.is_marking and op.measurements for op in operations)
    for op in operations:
        if (op.measurements and not op.is_marking) or (op.name == "DETECTOR" and not has_heralds):
            raise JaxqedError(f"The gate layer has {op.name}. Put measurements in the check.")
        if op.name != "QUBIT_COORDS" and (other := set(qubits_of(op.targets)) - {*labels.data}):
            raise JaxqedError(
                f"The gate layer's {(marking(op) or op).name} acts on qubit {min(other)}, which is "
                "not a data qubit. Keep ancillas in the check."
            )
    verification.require_preserved_labels(labels, _without_noise(operations), "gate layer")
    return detect_all_measurements(operations)


def build_stage(
    labels: Labels,
    operations: list[Operation],
    classes: dict[str, str],
    carried: tuple[int, ...] = (),
) -> Stage:
    """A circuit keeps its own noise. Without any, it gets `classes`, under their new names.

    The `carried` qubits may be leaked at its start, and their marks are kept at its end.
    """

    def renamed(op: Operation) -> Operation:
        kind, comma, own = op.tag.partition(",")
        return op._replace(tag=classes[kind] + comma + own) if op.is_noisy else op

    modelled = not has_noise(operations)
    if modelled:
        if "idle" in classes and (cause := missing_ticks(operations, labels.data)):
            warn(f"The check {cause}. Put a TICK between its steps.")
        # A measurement of probability 0 belongs to no class, so it must not be a location.
        bare = [op._replace(args=(), tag="noiseless") if op.is_noisy else op for op in operations]
        operations = [*map(renamed, insert_noise(bare, dict.fromkeys(classes, 0.0), labels.data))]
    whole = circuit_faults(labels.probed(operations, labels.rows), carried=carried)
    # The probes come first: one location, with three cases, for each of the n data qubits.
    n = labels.code.n
    table = FaultTable(
        whole.locations[n:],
        tuple(channel._replace(first=channel.first - 3 * n) for channel in whole.channels[n:]),
        whole.written[3 * n :],
        whole.owner[3 * n :] - np.int32(n),
        whole.detectors,
        whole.observables,
        whole.hidden and whole.hidden.without_first(3 * n, len(whole.written)),
    )
    noise = ClassNoise(table, labels.data) if modelled else WrittenNoise(table)
    return Stage(labels, operations, table, noise, probe_masks(whole, n))


def _own_operations(circuit: stim.Circuit, what: str) -> list[Operation]:
    operations = as_clifford_gates(unroll(circuit), what)
    require_no_loss(operations, what)
    warn_of_foreign_noise(operations)
    verification.require_own_records(operations, what)
    if circuit.num_observables:
        warn(f"The {what}'s observables are ignored: the code's logicals take their place.")
    return [op for op in operations if op.name != "OBSERVABLE_INCLUDE"]


def _without_noise(operations: list[Operation]) -> list[Operation]:
    return unroll(assemble(without_marks(operations)).without_noise())


def _on_data(operations: list[Operation], data: tuple[int, ...]) -> list[Operation]:
    """A built-in check moved onto `data`, with its ancillas after them."""
    n = len(data)
    first_ancilla = max(data) + 1

    def moved(target: str) -> str:
        if not target.lstrip("!").isdigit():
            return target
        qubit = int(target.lstrip("!"))
        place = data[qubit] if qubit < n else first_ancilla + qubit - n
        return f"!{place}" if target.startswith("!") else str(place)

    return [op._replace(targets=tuple(map(moved, op.targets))) for op in operations]
