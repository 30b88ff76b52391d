"""What every method for a whole circuit shares: its written noise, and what is post-selected."""

from abc import abstractmethod
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.engine.progress import Listener
from jaxqed.faults.table import FaultTable
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.interface import Evaluator, Settings
from jaxqed.models.precision import underflow
from jaxqed.noise.by_factor import WrittenNoise
from jaxqed.noise.weights import Weights, disjoint


class CircuitEvaluator(Evaluator):
    """The table's rows in `zero_rows` reject a shot, and those in `error_rows` make it wrong."""

    def __init__(self, fingerprint: str, table: FaultTable, selection: Selection) -> None:
        self.fingerprint = fingerprint
        self.table = table
        self.selection = selection
        self.noise = WrittenNoise(table)
        self.noise_keys = (*self.noise.keys, "locations")
        self.rows = selection.rows(table.detectors, table.observables)
        self.zero_rows = self.rows.required
        self.error_rows = self.rows.judged
        self.has_observables = bool(self.error_rows)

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

    def weights(self, settings: Settings) -> dict[str, Weights]:
        return {"": self.noise}

    def losses(
        self, written: list[jax.Array], settings: Settings, listener: Listener | None = None
    ) -> dict[str, jax.Array]:
        return self.from_cases(disjoint(self.table, written[0]), settings, listener)

    def by_observable(self, errors: jax.Array) -> jax.Array:
        """An entry for every observable: a post-selected one is never wrong."""
        places = np.array(self.error_rows, int) - self.table.detectors
        return _placed(errors, places, self.table.observables)


@partial(jax.jit, static_argnames="count")
def _placed(values: jax.Array, places: np.ndarray, count: int) -> jax.Array:
    return jnp.zeros(count).at[places].set(values)


def with_underflow(rates: dict[str, jax.Array], cases: jax.Array) -> dict[str, jax.Array]:
    strongest = cases.max(initial=0)
    doubts = [underflow(rates["logical_error"], strongest)]
    if cases.dtype == jnp.float32:
        doubts.append(underflow(rates["acceptance"], strongest))
    return rates | {"underflow": jnp.stack(doubts).max()}
