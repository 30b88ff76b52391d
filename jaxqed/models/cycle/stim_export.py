"""A cycle's experiment as one Stim circuit."""

from typing import Any

import numpy as np
import stim

from jaxqed.arguments import Noise, as_count, is_traced
from jaxqed.circuits.marks import stand_in
from jaxqed.circuits.operations import Operation, assemble, qubits_of
from jaxqed.errors import JaxqedError
from jaxqed.models.cycle.check_and_gate import Stage
from jaxqed.models.cycle.evaluator import CycleEvaluator
from jaxqed.models.cycle.intervals import has_nested_layers, is_layer_list
from jaxqed.noise.cycle_keys import CHECK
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


def _layers(evaluator: CycleEvaluator, noise: Noise, m: Any) -> list[tuple[Noise, int]]:
    """One interval, as each layer's noise and its count."""
    evaluator.bind_interval(noise, m)
    if is_layer_list(m):
        return [({**noise, **evaluator.rules.layer(own)}, 1) for own in m]
    return [(noise, as_count(float(m), "m, in a Stim circuit,", 1))]


def experiment(evaluator: CycleEvaluator, noise: Noise, m: Any, cycles: int) -> stim.Circuit:
    """The circuit of `CycleModel.to_stim`."""
    if is_traced((noise, m)):
        raise JaxqedError("to_stim needs concrete numbers. Call it outside jit, grad and vmap.")
    varied = not is_layer_list(m) and (has_nested_layers(m) or np.ndim(m) > 0)
    if varied and len(m) != cycles:
        raise JaxqedError(f"m has {len(m)} entries. Give one, or {cycles} for one in each cycle.")
    solver, noise = evaluator.bind(noise, [CHECK])
    intervals = [_layers(evaluator, noise, one) for one in (m if varied else [m])]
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
    # Other tools run an MPP as gates, in which a leaked qubit would scramble the others.
    carried = tuple(map(str, evaluator.carried))
    cleared = [stand_in(Operation("RL", carried))] if carried else []
    end = assemble([*cleared, *labels.readout(labels.paulis)])
    return start + body * (1 if varied else cycles) + end
