"""What is done with a syndrome. It is settled once, and stays fixed as the noise varies."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxqed.decoders.protocol import Decoded, Decoder
from jaxqed.faults.pauli import TableSource
from jaxqed.faults.source import Point
from jaxqed.faults.table import FaultTable
from jaxqed.models.decoding.shots import Shots, best_columns, gaps_of
from jaxqed.noise.by_factor import WrittenNoise
from jaxqed.noise.weights import disjoint


class Policy:
    """A decoder for the noise `built_for`, and the least gap that it keeps.

    `build` makes the decoder from the written probabilities. Without it, it is the optimal one.
    """

    def __init__(
        self,
        noise: WrittenNoise,
        built_for: dict[str, Any],
        build: Callable[[np.ndarray], Decoder] | None = None,
        min_gap: float = 0.0,
    ) -> None:
        self.built_for = built_for
        self.min_gap = min_gap
        self._noise = noise
        self._build = build

    @cached_property
    def written(self) -> np.ndarray:
        return self._noise.padded_written(self.built_for)[: len(self._noise.table.written)]

    @cached_property
    def cases(self) -> np.ndarray:
        return disjoint(self._noise.table, self.written)

    @cached_property
    def decoder(self) -> Decoder | None:
        return self._build(self.written) if self._build else None

    def for_shots(
        self, table: FaultTable, needs_gaps: bool = False
    ) -> Callable[[np.ndarray], Decoded]:
        """The decoder as a function of events, with gaps if they are needed here or for the cut."""
        decoder = self.decoder
        if decoder and (not (needs_gaps or self.min_gap) or decoder.reports_gaps):
            return decoder
        return ByLikelihood(table, self.cases, decoder)


class ByLikelihood:
    """Each shot's true gap, with the flips that `decoder` predicts, or else the likeliest ones.

    It pickles as plain tables, and plans again where it arrives.
    """

    def __init__(
        self, table: FaultTable, cases: np.ndarray, decoder: Decoder | None = None
    ) -> None:
        self._table = table
        self._cases = cases
        self._decoder = decoder

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._table, self._cases, self._decoder)

    @cached_property
    def _shots(self) -> Shots:
        first = self._table.detectors
        observables = tuple(range(first, first + self._table.observables))
        return Shots(TableSource(self._table), observables)

    def __call__(self, events: np.ndarray) -> Decoded:
        tables, _ = self._shots.each(Point(jnp.asarray(self._cases)), events)
        # A syndrome that the decoder's own noise cannot cause is as doubtful as can be.
        gaps = np.nan_to_num(gaps_of(tables), nan=0.0, posinf=np.inf)
        if self._decoder:
            return self._decoder(events)._replace(gaps=gaps)
        flips = best_columns(tables)[:, None] >> np.arange(self._table.observables) & 1 == 1
        return Decoded(flips, np.zeros(len(events), bool), gaps)
