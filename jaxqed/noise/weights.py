"""What both kinds of noise give: the probability of each case of a fault table."""

from collections.abc import Sequence
from typing import Any, Protocol

import jax
import numpy as np

from jaxqed.arguments import Noise
from jaxqed.faults.table import FaultTable


class Weights(Protocol):
    @property
    def table(self) -> FaultTable: ...

    @property
    def classes(self) -> Sequence[tuple[str, ...]]:
        """The noise keys that each location belongs to."""

    def written(self, noise: Noise) -> jax.Array:
        """Each case's probability, as a circuit would give it."""

    def shares_at(self, written: np.ndarray) -> np.ndarray:
        """How a rise in a location's probability divides among its cases."""


def case_shares(table: FaultTable, written: np.ndarray) -> np.ndarray:
    """Each case's part of its location's probability; equal parts where that is 0."""
    totals = np.bincount(table.owner, written)[table.owner]
    equal = 1 / np.bincount(table.owner)[table.owner]
    return np.divide(written, totals, out=equal, where=totals > 0)


def disjoint(table: FaultTable, written: Any) -> Any:
    """The probability that each case occurs: an ELSE case needs those before it not to."""
    if not table.chains.any():
        return written
    by_length: dict[int, list[int]] = {}
    for channel in table.channels:
        last = channel.first + len(channel.cases) - 1
        if last < len(table.chains) and table.chains[last]:
            by_length.setdefault(len(channel.cases), []).append(channel.first)
    for length, firsts in by_length.items():
        cases = np.add.outer(firsts, np.arange(length))
        spared = (1 - written[cases[:, :-1]]).cumprod(axis=1)
        if isinstance(written, np.ndarray):
            written = written.copy()
            written[cases[:, 1:]] *= spared
        else:
            written = written.at[cases[:, 1:]].multiply(spared, unique_indices=True)
    return written
