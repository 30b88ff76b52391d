"""The noise written in a circuit, with factors on it as parameters."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import ROUNDING, Noise, is_traced, nan_unless
from jaxqed.errors import JaxqedError
from jaxqed.faults.table import FaultTable


class WrittenNoise:
    """A location's probability is multiplied by `scale`, its instruction's factor and its tag's."""

    def __init__(self, table: FaultTable) -> None:
        self.table = table
        totals = np.bincount(table.owner, table.written, len(table.locations))
        self.shares = case_shares(table, table.written)
        # Stim lets a channel's cases sum to a little over 1.
        self.totals = np.minimum(totals, 1)
        self.classes = [
            (place.instruction, f"tag:{place.tag}") if place.tag else (place.instruction,)
            for place in table.locations
        ]
        named = sorted({key for keys in self.classes for key in keys})
        self.keys = ("scale", *named)
        position = {key: i for i, key in enumerate(named, 1)}
        rows = [[position[key] for key in keys] + [0] * (2 - len(keys)) for keys in self.classes]
        self._factors = np.array(rows, np.int32).reshape(-1, 2).T

    def strengths(self, noise: Noise, xp: Any = jnp) -> Any:
        """Each location's probability of any fault."""
        strengths = xp.asarray(noise.get("locations", self.totals)) * noise.get("scale", 1.0)
        if any(key in noise for key in self.keys[1:]):
            factors = xp.asarray([1.0, *(noise.get(key, 1.0) for key in self.keys[1:])])
            strengths = strengths * factors[self._factors[0]] * factors[self._factors[1]]
        return strengths

    def require_valid(self, noise: Noise) -> None:
        if is_traced(noise):
            return
        strengths = self.strengths(noise, np)
        if strengths.max(initial=0) > 1 + ROUNDING:
            worst = int(strengths.argmax())
            used = [key for key in ("scale", *self.classes[worst]) if key in noise]
            raise JaxqedError(
                f"With {' and '.join(f'{key} = {noise[key]:g}' for key in used)}, the probability "
                f"at {self.table.locations[worst]} is {strengths[worst]:g}, past 1. "
                f"Use a factor at least {strengths[worst]:g} times smaller."
            )

    def written(self, noise: Noise) -> jax.Array:
        """Each case's probability, as a circuit would give it."""
        strengths = self.strengths(noise)
        valid = jnp.all((strengths >= 0) & (strengths <= 1 + ROUNDING))
        for key in self.keys:
            valid &= noise.get(key, 1.0) >= 0
        return nan_unless(valid, strengths[self.table.owner] * self.shares)

    def by_qubit(self, noise: Noise, qubits: Sequence[int]) -> jax.Array:
        """Column j has the strengths of the locations on `qubits[j]`, padded with zeros."""
        places: dict[int, list[int]] = {qubit: [] for qubit in qubits}
        for i, place in enumerate(self.table.locations):
            for qubit in set(place.qubits):
                places[qubit].append(i)
        most = max(map(len, places.values()))
        padded = np.array([own + [-1] * (most - len(own)) for own in places.values()], int)
        return jnp.append(self.strengths(noise), 0)[padded.T]


def case_shares(table: FaultTable, written: np.ndarray) -> np.ndarray:
    """Each case's part of its location's probability; equal parts where that is 0."""
    totals = np.bincount(table.owner, written)[table.owner]
    equal = 1 / np.bincount(table.owner)[table.owner]
    return np.divide(written, totals, out=equal, where=totals > 0)


def disjoint(table: FaultTable, written: jax.Array) -> jax.Array:
    """The probability that each case occurs: an ELSE case needs those before it not to."""
    if not table.chains.any():
        return written
    by_length: dict[int, list[int]] = {}
    for channel in table.channels:
        if table.chains[channel.first + len(channel.cases) - 1]:
            by_length.setdefault(len(channel.cases), []).append(channel.first)
    for length, firsts in by_length.items():
        cases = np.add.outer(firsts, np.arange(length))
        spared = jnp.cumprod(1 - written[cases[:, :-1]], axis=1)
        written = written.at[cases[:, 1:]].multiply(spared, unique_indices=True)
    return written
