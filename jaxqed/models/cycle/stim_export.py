"""A cycle's experiment as one Stim circuit."""

import numpy as np
import stim

from jaxqed.arguments import Noise
from jaxqed.circuits.operations import Operation, assemble, qubits_of
from jaxqed.models.cycle.check_and_gate import Stage
from jaxqed.models.cycle.solver import Solver
from jaxqed.noise.rewriting import with_probabilities

TICK = Operation("TICK")


def noisy_circuit(stage: Stage, noise: Noise) -> stim.Circuit:
    """A stage with each location's present probabilities written in."""
    written = np.asarray(stage.noise.written(noise), float)
    operations = with_probabilities(stage.operations, stage.table, written)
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
    fresh_ancillas = assemble([Operation("R", ancillas)] if ancillas else [])
    check = fresh_ancillas + noisy_circuit(solver.check, noise)
    body = stim.Circuit()
    for layers in intervals:
        for own, count in layers:
            body += noisy_circuit(solver.gate, own) * count
        body += check
    start = assemble([*labels.preparation, TICK])
    end = assemble(labels.readout(labels.paulis))
    return start + body * repeats + end
