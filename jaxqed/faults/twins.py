"""Circuits that Stim can read, made from those that it cannot, or would misread.

A *twin* is the same experiment, for Stim's sampler. A *likeness* only resembles it, and only tunes
a decoder: the rates of that decoder are still those of the true circuit.
"""

import math
from collections.abc import Iterable, Iterator

import stim

from jaxqed import gf2
from jaxqed.circuits.operations import Operation, assemble
from jaxqed.circuits.reading import Source
from jaxqed.circuits.rotations import clifford_gates, is_clifford, nearest_cliffords, rotations_of
from jaxqed.engine.problem import Mask
from jaxqed.faults.heisenberg import Walk
from jaxqed.faults.marks.likeness import without_marks
from jaxqed.faults.probes import Probes

_ELSE = "ELSE_CORRELATED_ERROR"


def twin(operations: list[Operation]) -> list[Operation]:
    """A Clifford circuit without stand-ins, whose first ELSE chain opens with an E.

    In Stim's sampler, an ELSE with no E before it would continue the chain of an earlier shot.
    """
    plain = list(nearest_cliffords(operations))
    first = next((i for i, op in enumerate(plain) if op.name in ("E", _ELSE)), None)
    if first is not None:
        plain[first] = plain[first]._replace(name="E")
    return plain


def has_loose_else(operations: list[Operation]) -> bool:
    """Whether an ELSE does not directly follow its chain, which Stim's error models refuse."""
    return any(_opens_chain(operations, i) for i in range(len(operations)))


def _opens_chain(operations: list[Operation], i: int) -> bool:
    return operations[i].name == _ELSE and (not i or operations[i - 1].name not in ("E", _ELSE))


def likeness(operations: list[Operation]) -> Source:
    """The nearest circuit of Clifford gates and Pauli noise, or failing that its error model.

    As is usual in the field, T is first tried as S. Otherwise a rotation becomes the nearest
    Clifford gate and a Pauli error for the rest of its angle, and a damping its Pauli channel.
    """
    if any(op.is_marking for op in operations):
        operations = list(without_marks(operations))
    chained = [
        op._replace(name="E") if _opens_chain(operations, i) else op
        for i, op in enumerate(operations)
    ]
    for t_as_s in (True, False):
        nearest = list(_twirled(chained, t_as_s))
        circuit = assemble(nearest)
        if _is_deterministic(circuit):
            return circuit
    return _frame_model(nearest, circuit)


def _twirled(operations: Iterable[Operation], t_as_s: bool) -> Iterator[Operation]:
    for op in operations:
        if op.is_damping:
            gamma = op.args[0]
            dephasing = (1 - math.sqrt(1 - gamma)) ** 2 / 4
            yield Operation("PAULI_CHANNEL_1", op.targets, (gamma / 4, gamma / 4, dephasing))
        elif (rotations := rotations_of(op)) is None:
            yield op
        else:
            for product, angle in rotations:
                if t_as_s and is_clifford(2 * angle) and not is_clifford(angle):
                    yield from clifford_gates(product, 2 * angle)
                    continue
                yield from clifford_gates(product, angle)
                if not is_clifford(angle):
                    rest = math.pi * (angle - round(2 * angle) / 2)
                    yield Operation("E", tuple(product.split("*")), (math.sin(rest / 2) ** 2,))


def _is_deterministic(circuit: stim.Circuit) -> bool:
    try:
        circuit.without_noise().detector_error_model()
    except ValueError:
        return False
    return True


def _frame_model(operations: list[Operation], circuit: stim.Circuit) -> stim.DetectorErrorModel:
    """The rows that each fault flips on its way forwards. Stim refuses if any is random."""
    detectors, observables = circuit.num_detectors, circuit.num_observables
    names = [*(f"D{i}" for i in range(detectors)), *(f"L{j}" for j in range(observables))]
    probes = Probes(operations)
    flips = Walk(probes.operations, range(len(names)), detectors, free_angles=False).probes
    masks = [Mask(gf2.set_bits(flips[probe])) for probe in range(probes.count)]
    table = probes.table(masks, detectors, observables)
    lines = []
    for channel in table.channels:
        basis = [gf2.vector(mask) for mask in channel.basis]
        for case, chance in zip(channel.cases, table.written[channel.first :], strict=False):
            rows = gf2.set_bits(gf2.combine(basis, gf2.set_bits(case)))
            if (targets := " ".join(names[row] for row in rows)) and chance:
                lines.append(f"error({float(chance)!r}) {targets}")
    for index, coordinates in circuit.get_detector_coordinates().items():
        place = f"({', '.join(map(repr, coordinates))})" if coordinates else ""
        lines.append(f"detector{place} D{index}")
    lines += [f"logical_observable L{j}" for j in range(observables)]
    return stim.DetectorErrorModel("\n".join(lines))
