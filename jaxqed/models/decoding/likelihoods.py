"""A circuit's single shots: what they say of the observables, and of the noise."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp

from jaxqed.faults.table import FaultTable
from jaxqed.models.circuit.contractions import KEPT_OBSERVABLES, flip_chances
from jaxqed.models.decoding.shots import Shots, checked_events


class Likelihoods:
    """`build` gives the table with every detector as it is written, with observables or without."""

    def __init__(self, build: Callable[[bool], FaultTable]) -> None:
        self._table = cache(build)
        self._plans: dict[range, Shots] = {}

    def shots(self, observables: range) -> Shots:
        if observables not in self._plans:
            self._plans[observables] = Shots(self._table(bool(observables)), observables)
        return self._plans[observables]

    def log_likelihood(self, cases: jax.Array, events: Any) -> jax.Array:
        shots = self.shots(range(0))
        ends, logs = shots(cases, checked_events(events, shots.detectors))
        possible = ends[:, 0] != 0
        return jnp.where(possible, jnp.log(jnp.where(possible, ends[:, 0], 1)) + logs, -jnp.inf)

    def posterior(self, cases: jax.Array, events: Any) -> jax.Array:
        table = self._table(True)
        events, count = checked_events(events, table.detectors), table.observables
        parts = [jnp.zeros((len(events), 0))]
        for start in range(0, count, KEPT_OBSERVABLES):
            ends, _ = self.shots(range(start, min(start + KEPT_OBSERVABLES, count)))(cases, events)
            parts.append(_flip_chances(ends))
        return jnp.concatenate(parts, 1)


_flip_chances = jax.jit(jax.vmap(flip_chances))
