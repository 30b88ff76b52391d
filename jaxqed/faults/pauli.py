"""Pauli faults as a source. Each case flips a fixed set of rows, so the table is the problem."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxqed.circuits.operations import Operation, Unrolled, only_detectors
from jaxqed.circuits.rotations import has_rotations, nearest_cliffords, written_angles
from jaxqed.engine.problem import Mask
from jaxqed.engine.progress import announce
from jaxqed.faults.clifford import RandomRowError, circuit_faults, without_random_observables
from jaxqed.faults.coherent import SignedSource, usual_parities
from jaxqed.faults.differences import FEW_DETECTORS, differenced
from jaxqed.faults.marks.hidden import HIDDEN_OBSTACLE, HIDDEN_REMEDY
from jaxqed.faults.source import FaultSource, Posed, Question
from jaxqed.faults.table import FaultTable


class TableSource(FaultSource):
    """A table whose masks cover every row, such as that of a detector error model."""

    obstacle: str | None = None
    remedy = (
        "Ask for an estimate with an error bar (model.estimated, --estimate), post-select fewer "
        "detectors, use fewer rounds, or raise the limit if the machine has the memory."
    )

    def __init__(self, table: FaultTable) -> None:
        self.table = table
        if table.hidden:
            self.obstacle, self.remedy = HIDDEN_OBSTACLE, HIDDEN_REMEDY

    def table_for(self, question: Question) -> FaultTable:
        """A table whose masks are right for the rows of `question`."""
        return self.table

    def pose(self, question: Question) -> Posed:
        rows = question.kept + question.required
        table = self.table_for(question)
        hidden = table.hidden
        posed = Posed(
            table.channels_over(rows + (hidden.rows if hidden else ())),
            lambda: [Mask([i]) for i in range(len(rows))],
        )
        if not hidden:
            return posed
        return replace(
            posed,
            weights=lambda point: table.weights(point.cases),
            excess=hidden.excess,
            conserving=not hidden.rows,  # the sum drops impossible histories of marks too
            takes_padding=True,
        )


class PauliSource(TableSource):
    """A Clifford circuit with Pauli noise.

    Its `table` covers only the `watched` detectors, so the others cost nothing and may be random.
    If those are `silent`, that is, required not to fire, it may hold local parities in their place.
    A question that this table cannot serve gets one of its own.
    """

    def __init__(self, circuit: Unrolled, watched: tuple[int, ...], silent: bool) -> None:
        self._circuit = circuit
        self._operations = circuit.operations
        if has_rotations(circuit.operations):
            self.has_angles = True
            self.angles = written_angles(circuit.operations)
            self._operations = list(nearest_cliffords(circuit.operations))
        self.random: set[int] = set()  # the rows of observables that are random without noise
        self._watched = watched
        self._is_local = silent and len(watched) > FEW_DETECTORS
        self._other_tables: dict[tuple[int, ...], FaultTable] = {}
        super().__init__(self._find_table(watched, self._is_local))

    def _find_table(self, watched: tuple[int, ...], local: bool) -> FaultTable:
        def table_of(operations: list[Operation]) -> FaultTable:
            operations = only_detectors(operations, watched)
            return circuit_faults(differenced(operations, watched) if local else operations)

        announce("finding what each fault flips")
        try:
            table = table_of(self._operations)
        except RandomRowError:
            self._operations, emptied = without_random_observables(self._operations)
            self.random |= {self._circuit.detectors + j for j in emptied}
            table = table_of(self._operations)
        announce("")
        return table

    def table_for(self, question: Question) -> FaultTable:
        count = self.table.detectors
        needed = tuple(sorted(row for row in question.kept + question.required if row < count))
        if self._is_local:
            all_silent = not question.targeted and all(row >= count for row in question.kept)
            serves = all_silent and needed == self._watched
        else:
            serves = set(needed) <= set(self._watched)
        if serves:
            return self.table
        if needed not in self._other_tables:
            self._other_tables[needed] = self._find_table(needed, local=False)
        return self._other_tables[needed]

    def signs(self, rows: Sequence[int]) -> np.ndarray:
        # Other detectors may be random, and none of them matters here.
        own = self._circuit._replace(operations=only_detectors(self._operations, rows))
        odd = usual_parities(own)
        return np.array([0.0 if row in self.random else 1.0 - 2 * odd[row] for row in rows])

    def require_definite(self, rows: Iterable[int]) -> None:
        for row in sorted(self.random.intersection(rows)):
            raise self.undecided(row)

    @cached_property
    def _turning(self) -> FaultSource:
        return SignedSource(self._circuit, free_angles=True)

    def with_free_angles(self) -> FaultSource:
        return self._turning
