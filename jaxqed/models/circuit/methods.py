"""Choosing the evaluator of a whole circuit."""

from functools import partial

import numpy as np
import stim

from jaxqed.circuits.operations import Operation, assemble, only_detectors, unroll
from jaxqed.circuits.reading import Source
from jaxqed.circuits.rotations import first_beyond_clifford, nearest_cliffords, rotations_of
from jaxqed.engine.progress import announce
from jaxqed.faults.clifford import RandomRowError, circuit_faults, without_random_observables
from jaxqed.faults.differences import differenced
from jaxqed.faults.error_models import error_model_faults
from jaxqed.models.circuit.coherent import CoherentEvaluator, noiseless_parities
from jaxqed.models.circuit.evaluator import ExactEvaluator
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.compilation import shared
from jaxqed.models.interface import fingerprint


def undecoded_evaluator(source: Source, selection: Selection) -> ExactEvaluator | CoherentEvaluator:
    chosen = [selection.detectors, *selection.observables]
    if isinstance(source, stim.DetectorErrorModel):
        table = error_model_faults(source)
        inputs = ["error model", table.detectors, table.observables]
        key = fingerprint([*inputs, *map(str, table.locations), *table.written.tolist(), *chosen])
        signs = partial(np.ones, table.observables)
        return shared(key, partial(ExactEvaluator, key, table, selection, signs))
    operations = unroll(source)
    tagged = [op for op in dict.fromkeys(operations) if op.tag]
    if not any(op.is_damping or rotations_of(op) is not None for op in tagged):
        key = fingerprint(["circuit", *operations, *chosen])
        return shared(key, partial(_clifford, key, operations, selection))
    # Another heading keeps these apart from sweeps that took the stand-ins for Clifford gates.
    key = fingerprint(["coherent circuit", *operations, *chosen])

    def coherent() -> CoherentEvaluator:
        plain = None
        if not first_beyond_clifford(tagged):
            plain = _clifford(key, list(nearest_cliffords(operations)), selection)
        counts = source.num_detectors, source.num_observables
        return CoherentEvaluator(key, operations, counts, selection, plain)

    return shared(key, coherent)


def _clifford(key: str, operations: list[Operation], selection: Selection) -> ExactEvaluator:
    announce("finding what each fault flips")
    operations = differenced(only_detectors(operations, selection.detectors), selection.detectors)
    random: set[int] = set()
    try:
        table = circuit_faults(operations)
    except RandomRowError:
        operations, random = without_random_observables(operations)
        table = circuit_faults(operations)
    return ExactEvaluator(key, table, selection, partial(_signs, operations, random), random)


def _signs(operations: list[Operation], random: set[int]) -> np.ndarray:
    odd = noiseless_parities(assemble(only_detectors(operations, ())))[1]
    return np.array([0.0 if j in random else 1.0 - 2 * bit for j, bit in enumerate(odd)])
