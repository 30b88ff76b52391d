"""What an exact model and an estimate of a whole circuit both tell of it."""

import numpy as np

from jaxqed.faults.table import Location
from jaxqed.models.circuit.evaluator import CircuitEvaluator
from jaxqed.models.interface import Model


class CircuitProperties(Model):
    evaluator: CircuitEvaluator

    @property
    def detectors(self) -> int:
        """The number of detectors, post-selected or not."""
        return self.evaluator.table.detectors

    @property
    def observables(self) -> int:
        """The number of observables."""
        return self.evaluator.table.observables

    @property
    def locations(self) -> tuple[Location, ...]:
        """Every place where a fault can occur, in circuit order."""
        return self.evaluator.table.locations

    @property
    def probabilities(self) -> np.ndarray:
        """Each location's written probability. The noise key "locations" replaces this array."""
        return self.evaluator.noise.totals.copy()

    @property
    def postselected(self) -> tuple[int, ...]:
        """The indices of the detectors that reject a shot."""
        return self.evaluator.selection.detectors
