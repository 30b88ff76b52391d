"""A whole circuit behind the interface of every model."""

from abc import abstractmethod
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.engine.cost import Cost
from jaxqed.engine.progress import Listener
from jaxqed.errors import JaxqedError
from jaxqed.faults.clifford import random_row_message
from jaxqed.faults.table import FaultTable
from jaxqed.models.circuit.contractions import Contractions
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.decoding.likelihoods import Likelihoods
from jaxqed.models.interface import Evaluator, Settings
from jaxqed.models.precision import underflow
from jaxqed.noise.by_factor import WrittenNoise
from jaxqed.noise.weights import Weights, disjoint


class CircuitEvaluator(Evaluator):
    """What the methods for a whole circuit share: its written noise, and what is post-selected.

    The table's rows in `zero_rows` reject a shot, and those in `error_rows` make it wrong.
    """

    likelihoods: Likelihoods | None = None

    def __init__(self, fingerprint: str, table: FaultTable, selection: Selection) -> None:
        self.fingerprint, self.table, self.selection = fingerprint, table, selection
        self.noise = WrittenNoise(table)
        self.noise_keys = (*self.noise.keys, "locations")
        first, chosen = table.detectors, set(selection.observables)
        self.zero_rows = (*selection.detectors, *(first + j for j in selection.observables))
        self.error_rows = tuple(first + j for j in range(table.observables) if j not in chosen)
        self.has_observables = bool(self.error_rows)
        self.angles = np.zeros(0)

    @abstractmethod
    def from_cases(
        self, cases: jax.Array, settings: Settings, listener: Listener | None
    ) -> dict[str, jax.Array]:
        """The result of `rates`, from the probability that each case of the table occurs."""

    def check(self, settings: Any) -> dict[str, Any]:
        return self.noise.checked(settings)

    def cases(self, settings: Settings) -> jax.Array:
        return disjoint(self.table, self.noise.written(settings))

    def rates(self, settings: Settings, listener: Listener | None = None) -> dict[str, jax.Array]:
        return self.from_cases(self.cases(settings), settings, listener)

    def log_likelihood(self, settings: Settings, events: Any) -> jax.Array:
        if self.likelihoods is None:
            return super().log_likelihood(settings, events)
        return self.likelihoods.log_likelihood(self.cases(settings), events)

    def weights(self, settings: Settings) -> dict[str, Weights]:
        return {"": self.noise}

    def losses(
        self, written: list[jax.Array], settings: Settings, listener: Listener | None = None
    ) -> dict[str, jax.Array]:
        return self.from_cases(disjoint(self.table, written[0]), settings, listener)

    def by_observable(self, errors: jax.Array) -> jax.Array:
        """An entry for every observable: a post-selected one is never flipped."""
        places = jnp.array([row - self.table.detectors for row in self.error_rows], int)
        return jnp.zeros(self.table.observables).at[places].set(errors)


class ExactEvaluator(CircuitEvaluator):
    """A Clifford circuit or an error model, summed over every pattern of faults."""

    doubt_names = ("underflow",)

    def __init__(
        self,
        fingerprint: str,
        table: FaultTable,
        selection: Selection,
        signs: Callable[[], np.ndarray],
        random: Collection[int] = (),
    ) -> None:
        """`signs` gives the observables' noiseless means, and `random` lists those with none."""
        super().__init__(fingerprint, table, selection)
        self._signs, self._random = signs, sorted(table.detectors + j for j in random)
        self.require_definite(self.zero_rows)
        self.contractions = Contractions(table, self.zero_rows, self.error_rows)

    def require_definite(self, rows: Collection[int]) -> None:
        for row in self._random:
            if row in rows:
                raise random_row_error(row, self.table.detectors)

    def cost(self) -> Cost:
        return self.contractions.cost

    def from_cases(
        self, cases: jax.Array, settings: Settings, listener: Listener | None
    ) -> dict[str, jax.Array]:
        self.require_definite(self.error_rows)
        return with_underflow(vars(self.contractions.rates(cases, listener)), cases)

    def observable_errors(self, settings: Settings, listener: Listener | None) -> dict[str, Any]:
        """Each observable's error as "values", and doubts."""
        self.require_definite(self.error_rows)
        cases = self.cases(settings)
        errors = self.contractions.observable_errors(cases, listener)
        doubts = underflow(errors, cases.max(initial=0))
        return {"values": self.by_observable(errors), "underflow": doubts}

    def expectations(self, settings: Settings, listener: Listener | None) -> dict[str, Any]:
        errors = self.contractions.observable_errors(self.cases(settings), listener)
        return {"values": self._signs() * (1 - 2 * self.by_observable(errors))}


class UndecidedError(JaxqedError):
    """The observables have means, but no error rate."""


def random_row_error(row: int, detectors: int) -> JaxqedError:
    if row < detectors:
        return JaxqedError(random_row_message("D", row))
    return UndecidedError(
        f"{random_row_message('L', row - detectors)} If that is meant, it has no error rate: "
        "expectations (--expectations) gives its mean."
    )


def with_underflow(rates: dict[str, jax.Array], cases: jax.Array) -> dict[str, jax.Array]:
    strongest = cases.max(initial=0)
    doubts = [underflow(rates["logical_error"], strongest)]
    if cases.dtype == jnp.float32:
        doubts.append(underflow(rates["acceptance"], strongest))
    return rates | {"underflow": jnp.stack(doubts).max()}
