"""A circuit's single shots: what they say of the observables, and of the noise."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp

from jaxqed.faults.table import FaultTable
from jaxqed.models.circuit.contractions import KEPT_OBSERVABLES, flip_chances
from jaxqed.models.decoding.shots import Shots, checked_events


class Likelihoods:
    """`build` gives the table with every detector as it is written."""

    def __init__(self, build: Callable[[], FaultTable]) -> None:
        self._build = build
        self._plans: dict[range, Shots] = {}

    @cached_property
    def table(self) -> FaultTable:
        return self._build()

    def shots(self, observables: range) -> Shots:
        if observables not in self._plans:
            self._plans[observables] = Shots(self.table, observables)
        return self._plans[observables]

    def log_likelihood(self, cases: jax.Array, events: Any) -> jax.Array:
        ends, logs = self.shots(range(0))(cases, checked_events(events, self.table.detectors))
        possible = ends[:, 0] != 0
        return jnp.where(possible, jnp.log(jnp.where(possible, ends[:, 0], 1)) + logs, -jnp.inf)

    def posterior(self, cases: jax.Array, events: Any) -> jax.Array:
        events, count = checked_events(events, self.table.detectors), self.table.observables
        parts = [jnp.zeros((len(events), 0))]
        for start in range(0, count, KEPT_OBSERVABLES):
            ends, _ = self.shots(range(start, min(start + KEPT_OBSERVABLES, count)))(cases, events)
            parts.append(_flip_chances(ends))
        return jnp.concatenate(parts, 1)


_flip_chances = jax.jit(jax.vmap(flip_chances))
