"""A bare state preparation, completed with an ideal reading of its code."""

from collections.abc import Iterable

import numpy as np
import stim

from jaxqed.circuits.checks import data_qubits, measure
from jaxqed.circuits.operations import Operation, assemble, detect_all_measurements, unroll
from jaxqed.codes.code import Code
from jaxqed.engine.faults import circuit_faults
from jaxqed.errors import JaxqedError
from jaxqed.models.labels import Labels


def completed(
    circuit: stim.Circuit, code: Code, data: Iterable[int] | None, final_check: bool
) -> stim.Circuit:
    if circuit.num_observables:
        raise JaxqedError("The circuit has observables of its own. Use CircuitModel(circuit).")
    labels = Labels(code, data_qubits(code, data))
    operations = unroll(circuit)

    def unprepared(j: int, how: str) -> str:
        return (
            f"The circuit does not prepare a basis state of the code: {labels.name(j)} {how}. "
            "Give the code in the circuit's qubit order, with logicals that the state has a "
            "definite value of."
        )

    bare = [op for op in unroll(circuit.without_noise()) if op.name != "DETECTOR"]
    bare += labels.readout(labels.paulis)
    circuit_faults(bare, lambda _, j: unprepared(j, "is random"))
    for j in np.flatnonzero(assemble(bare).reference_sample()[-code.n :]):
        if j >= code.k:
            raise JaxqedError(unprepared(int(j), "is -1"))
    ending = labels.readout(labels.paulis[: code.k] if final_check else labels.paulis)
    for generator in code.generators if final_check else ():
        ending += [measure(generator, labels.data), Operation("DETECTOR", ("rec[-1]",))]
    return assemble([*detect_all_measurements(operations), Operation("TICK"), *ending])
