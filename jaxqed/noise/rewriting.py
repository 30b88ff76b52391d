"""Circuits and error models with other probabilities written in."""

import numpy as np
import stim

from jaxqed.circuits.operations import Operation, assemble, unroll
from jaxqed.circuits.reading import Source
from jaxqed.faults.table import FaultTable


def with_probabilities(
    given: list[Operation], table: FaultTable, written: np.ndarray
) -> list[Operation]:
    """`written` has the probability of each case of the operations' `table`."""
    starts = np.flatnonzero(np.diff(table.owner, prepend=-1))
    # The cases of an ELSE chain are stored together, so locations are not in order.
    cases = dict(zip(table.owner[starts].tolist(), np.split(written, starts[1:]), strict=False))
    operations, location = [], 0
    for op in given:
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
    return operations


def source_at(source: Source, table: FaultTable, written: np.ndarray) -> Source:
    if np.allclose(written, table.written, 1e-14, 0):
        return source
    if isinstance(source, stim.Circuit):
        return assemble(with_probabilities(unroll(source), table, written))
    model, probabilities = stim.DetectorErrorModel(), iter(written.tolist())
    for item in source.flattened():
        if item.type == "error":
            item = stim.DemInstruction("error", [next(probabilities)], item.targets_copy())
        model.append(item)
    return model
