"""Choosing the evaluator of a whole circuit."""

import uuid
from functools import partial
from typing import Any

import numpy as np
import stim

from jaxqed.arguments import is_traced
from jaxqed.circuits.operations import Operation, assemble, exact_text, only_detectors, unroll
from jaxqed.circuits.reading import Source
from jaxqed.circuits.rotations import first_beyond_clifford, nearest_cliffords, rotations_of
from jaxqed.engine.progress import announce
from jaxqed.errors import JaxqedError, shorten
from jaxqed.faults.clifford import RandomRowError, circuit_faults, without_random_observables
from jaxqed.faults.differences import differenced
from jaxqed.faults.error_models import error_model_faults
from jaxqed.faults.table import FaultTable
from jaxqed.models.circuit.coherent import CoherentEvaluator, noiseless_parities
from jaxqed.models.circuit.evaluator import ExactEvaluator
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.compilation import shared
from jaxqed.models.decoding.decoders import Predict, predictor
from jaxqed.models.decoding.evaluator import DecodingEvaluator
from jaxqed.models.interface import fingerprint
from jaxqed.noise.rewriting import source_at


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


def raw_table(source: Source, purpose: str, observables: bool = True) -> FaultTable:
    """The table with every detector as it is written. Left out, observables may be random."""
    if isinstance(source, stim.DetectorErrorModel):
        return error_model_faults(source)
    operations = unroll(clifford_source(source, purpose))
    return circuit_faults(
        [op for op in operations if observables or op.name != "OBSERVABLE_INCLUDE"]
    )


def clifford_source(source: Source, purpose: str) -> Source:
    """`source` without stand-ins, as Stim and decoders need it."""
    operations = unroll(source) if isinstance(source, stim.Circuit) else []
    if beyond := first_beyond_clifford(operations):
        raise JaxqedError(
            f"{purpose} takes only Clifford gates and Pauli noise, and the circuit has the "
            f"rotation or damping {shorten(beyond)}. Post-select every detector for exact rates, "
            "or write Pauli channels in its place."
        )
    return assemble(nearest_cliffords(operations)) if any(map(rotations_of, operations)) else source


def decoding_evaluator(
    source: Source, selection: Selection, decoder: Any, built_for: Any
) -> DecodingEvaluator:
    source = clifford_source(source, "Decoding")
    table = raw_table(source, "Decoding")
    if is_traced(built_for):
        raise JaxqedError("decoder_noise is traced, but a decoder is fixed. Give concrete numbers.")

    def build(written: np.ndarray) -> Predict:
        return predictor(decoder, source_at(source, table, written))

    def signs() -> np.ndarray:
        is_circuit = isinstance(source, stim.Circuit)
        return _signs(unroll(source), set()) if is_circuit else np.ones(table.observables)

    evaluator = DecodingEvaluator(
        "", table, selection, None if decoder == "optimal" else build, built_for, signs
    )
    # Nothing says that two functions decode alike, so each gets a name of its own.
    name = decoder if isinstance(decoder, str) else uuid.uuid4()
    noise = sorted((key, value.tolist()) for key, value in evaluator.built_for.items())
    evaluator.fingerprint = fingerprint(["decoded", name, noise, exact_text(source), selection])
    return shared(evaluator.fingerprint, lambda: evaluator)


def _clifford(key: str, operations: list[Operation], selection: Selection) -> ExactEvaluator:
    announce("finding what each fault flips")
    operations = differenced(only_detectors(operations, selection.detectors), selection.detectors)
    random: set[int] = set()
    try:
        table = circuit_faults(operations)
    except RandomRowError:
        operations, random = without_random_observables(operations)
        table = circuit_faults(operations)
    announce("")
    return ExactEvaluator(key, table, selection, partial(_signs, operations, random), random)


def _signs(operations: list[Operation], random: set[int]) -> np.ndarray:
    odd = noiseless_parities(assemble(only_detectors(operations, ())))[1]
    return np.array([0.0 if j in random else 1.0 - 2 * bit for j, bit in enumerate(odd)])
