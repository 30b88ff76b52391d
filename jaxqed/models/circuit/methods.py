"""From what a user gives to an evaluator: read the circuit once, and pick its source of faults."""

import uuid
from functools import cached_property
from typing import Any

import numpy as np
import stim

from jaxqed.arguments import is_traced
from jaxqed.circuits.foreign import warn_of_foreign_noise
from jaxqed.circuits.marks import markings, rule_of
from jaxqed.circuits.operations import Unrolled, assemble, exact_text
from jaxqed.circuits.reading import Source
from jaxqed.circuits.rotations import (
    first_beyond_clifford,
    has_rotations,
    nearest_cliffords,
    rotations_of,
)
from jaxqed.decoders.protocol import Decoder, needs_error_model
from jaxqed.engine.sharing import collection_paused
from jaxqed.errors import JaxqedError
from jaxqed.faults.clifford import RandomRowError
from jaxqed.faults.coherent import SignedSource
from jaxqed.faults.error_models import error_model_faults
from jaxqed.faults.marks.choice import skips_gates
from jaxqed.faults.pauli import PauliSource, TableSource
from jaxqed.faults.source import FaultSource
from jaxqed.faults.table import FaultTable
from jaxqed.faults.twins import has_loose_else, likeness, twin
from jaxqed.models.circuit.exact import ExactEvaluator
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.compilation import shared
from jaxqed.models.decoding.policy import Policy
from jaxqed.models.interface import fingerprint
from jaxqed.noise.rewriting import source_at, with_probabilities


class GivenErrorModel:
    """A detector error model, as it was given."""

    leakage_rule: str | None = None

    def __init__(self, model: stim.DetectorErrorModel) -> None:
        self.written: Source = model.copy()
        self._table = error_model_faults(model)

    def identity(self) -> list[object]:
        """What the fingerprint of an undecoded model starts with. It must never change."""
        table = self._table
        places = map(str, table.locations)
        return ["error model", table.detectors, table.observables, *places, *table.written.tolist()]

    def decoded_identity(self) -> str:
        """The same for a decoded model, whose decoder may read coordinates too."""
        return exact_text(self.written)

    def source(self, selection: Selection, decoded: bool) -> FaultSource:
        return TableSource(self._table)

    def without_stand_ins(self) -> "GivenErrorModel":
        return self

    def for_sampler(self, table: FaultTable, written: np.ndarray) -> Source:
        """The same experiment with these probabilities, for Stim to sample."""
        return source_at(self.written, table, written)

    def for_decoder(self, source: FaultSource, written: np.ndarray) -> Source:
        """What a decoder for these probabilities is built from."""
        return self.for_sampler(source.table, written)


class GivenCircuit:
    """A circuit as it was given, and unrolled. It has the methods of `GivenErrorModel`."""

    def __init__(self, circuit: stim.Circuit) -> None:
        self.unrolled = Unrolled.of(circuit)
        self.written: Source = circuit.copy()
        self._operations = self.unrolled.operations
        self._tagged = list(dict.fromkeys(op for op in self._operations if op.tag))
        self._is_clifford = first_beyond_clifford(self._tagged) is None
        self._has_stand_ins = not self._is_clifford or has_rotations(self._tagged)
        self.leakage_rule = rule_of(markings(self._tagged))
        warn_of_foreign_noise(self._tagged)

    def identity(self) -> list[object]:
        # Another heading keeps these apart from sweeps that took the stand-ins for Clifford gates.
        return ["coherent circuit" if self._has_stand_ins else "circuit", *self._operations]

    def decoded_identity(self) -> str:
        is_plain = self._is_clifford and not self.leakage_rule
        return exact_text((self.without_stand_ins() if is_plain else self).written)

    def source(self, selection: Selection, decoded: bool) -> FaultSource:
        """Pauli faults if they will do, since they keep the digits of any small rate."""
        circuit = self.unrolled
        rows = selection.rows(circuit.detectors, circuit.observables)
        if self._has_pauli_faults:
            watched = tuple(range(circuit.detectors)) if decoded else selection.detectors
            try:
                source = PauliSource(circuit, watched, silent=not decoded and not rows.chosen)
            except RandomRowError:
                if not rows.chosen:
                    raise
            else:
                if source.random.isdisjoint(rows.chosen):
                    source.require_definite(rows.required + rows.judged * decoded)
                    return source
        return SignedSource(circuit, rows.chosen)

    @property
    def _has_pauli_faults(self) -> bool:
        if not self._is_clifford or not self.leakage_rule:
            return self._is_clifford
        # A rotation of several qubits meets their marks once, whatever gates it amounts to.
        if any(op.name.startswith("SPP") and rotations_of(op) for op in self._tagged):
            return False
        return not skips_gates(self._operations)

    def without_stand_ins(self) -> "GivenCircuit":
        """A Clifford circuit with its rotations spelled as Stim's own gates."""
        if not self._has_stand_ins:
            return self
        return GivenCircuit(assemble(nearest_cliffords(self._operations)))

    @cached_property
    def _suits_stim(self) -> bool:
        return not (self._has_stand_ins or self.leakage_rule or has_loose_else(self._operations))

    def for_sampler(self, table: FaultTable, written: np.ndarray) -> Source:
        if self._suits_stim:
            return source_at(self.written, table, written)
        return assemble(twin(with_probabilities(self._operations, table, written)))

    def for_decoder(self, source: FaultSource, written: np.ndarray) -> Source:
        # A Clifford circuit has signed weights if a parity is random, and then no model in Stim.
        if self._suits_stim and not isinstance(source, SignedSource):
            return source_at(self.written, source.table, written)
        return likeness(with_probabilities(self._operations, source.table, written))


Given = GivenCircuit | GivenErrorModel


@collection_paused()
def undecoded_evaluator(given: Given, selection: Selection) -> ExactEvaluator:
    chosen = [selection.detectors, *selection.observables, *selection.values]
    key = fingerprint([*given.identity(), *chosen])
    return shared(key, lambda: ExactEvaluator(key, given.source(selection, False), selection))


def decoding_evaluator(
    given: Given, selection: Selection, decoder: Any, built_for: Any, min_gap: float
) -> ExactEvaluator:
    if is_traced(built_for):
        raise JaxqedError("decoder_noise is traced, but a decoder is fixed. Give concrete numbers.")
    evaluator = ExactEvaluator("", given.source(selection, True), selection)
    source = evaluator.source
    silent = [row for row in selection.detectors if row not in evaluator.rows.chosen]

    def build(written: np.ndarray) -> Decoder:
        if not needs_error_model(decoder):
            return Decoder(decoder, given.written, silent)
        chosen = [row for row in selection.detectors if row in evaluator.rows.chosen]
        random = source.random_among(chosen) if isinstance(source, SignedSource) else []
        return Decoder(decoder, given.for_decoder(source, written), silent, random)

    built_for = evaluator.noise.checked(built_for)
    evaluator.policy = Policy(
        evaluator.noise, built_for, None if decoder == "optimal" else build, min_gap
    )
    evaluator.fingerprint = fingerprint(
        [
            "decoded",
            # Nothing says that two functions decode alike, so each gets a name of its own.
            decoder if isinstance(decoder, str) else uuid.uuid4(),
            sorted((key, value.tolist()) for key, value in built_for.items()),
            given.decoded_identity(),
            f"Selection(detectors={selection.detectors}, observables={selection.observables})",
            *selection.values,
            *[f"min_gap {min_gap!r}"] * bool(min_gap),
        ]
    )
    return shared(evaluator.fingerprint, lambda: evaluator)
