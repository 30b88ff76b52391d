"""A cycle's experiment as one Stim circuit."""

import numpy as np
import stim

from jaxqed.arguments import Noise
from jaxqed.circuits.operations import Operation, assemble, qubits_of
from jaxqed.models.cycle.check_and_gate import Stage
from jaxqed.models.cycle.solver import Solver

TICK = Operation("TICK")


def noisy_circuit(stage: Stage, noise: Noise) -> stim.Circuit:
    """A stage with each location's present probabilities written in."""
    written = np.asarray(stage.noise.written(noise), float)
    starts = np.flatnonzero(np.diff(stage.table.owner, prepend=-1))
    # The cases of an ELSE chain are stored together, so locations are not in order.
    cases = dict(
        zip(stage.table.owner[starts].tolist(), np.split(written, starts[1:]), strict=False)
    )
    operations, location = [], 0
    for op in stage.operations:
        if not op.is_noisy:
            operations.append(op)
            continue
        for group in op.groups():
            own, name = cases[location].tolist(), op.name
            location += 1
            if len(own) != len(op.args):
                if len(set(own)) == 1:
                    own = [min(own[0] * len(own), 1.0)]
                else:
                    name = f"PAULI_CHANNEL_{len(group)}"
            operations.append(Operation(name, group, tuple(own), op.tag))
    if any(op.name == "ELSE_CORRELATED_ERROR" for op in operations):
        # Stim keeps a chain open until the next E, which must not be in an earlier stage.
        operations.insert(0, Operation("E", (), (0.0,)))
    return assemble([*operations, TICK])


def experiment(
    solver: Solver, noise: Noise, intervals: list[list[tuple[Noise, int]]], repeats: int
) -> stim.Circuit:
    """Each interval is a list of (layer's noise, count); all of them run `repeats` times."""
    labels = solver.check.labels
    used = {q for op in solver.check.operations if op.name != "MPAD" for q in qubits_of(op.targets)}
    ancillas = tuple(map(str, sorted(used - set(labels.data))))
    check = assemble([Operation("R", ancillas)] * bool(ancillas)) + noisy_circuit(
        solver.check, noise
    )
    body = stim.Circuit()
    for layers in intervals:
        for own, count in layers:
            body += noisy_circuit(solver.gate, own) * count
        body += check
    start, end = assemble([*labels.preparation, TICK]), assemble(labels.readout(labels.paulis))
    return start + body * repeats + end
