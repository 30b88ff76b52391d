"""The noise written in a circuit, with factors on it as parameters."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import (
    ROUNDING,
    Noise,
    as_floats,
    as_mapping,
    as_scalar,
    is_traced,
    nan_unless,
)
from jaxqed.errors import JaxqedError, unknown, warn
from jaxqed.faults.table import FaultTable, Location
from jaxqed.noise.weights import case_shares


class WrittenNoise:
    """A location's probability is multiplied by `scale`, its instruction's factor and its tag's."""

    def __init__(self, table: FaultTable) -> None:
        self.table = table
        totals = np.bincount(table.owner, table.written, len(table.locations))
        self.shares = case_shares(table, table.written)
        # Stim lets a channel's cases sum to a little over 1.
        self.totals = np.minimum(totals, 1)
        self.classes = [_classes(place) for place in table.locations]
        named = sorted({key for keys in self.classes for key in keys})
        self.keys = ("scale", *named)
        position = {key: i for i, key in enumerate(named, 1)}
        most = max(map(len, self.classes), default=1)
        rows = [[position[key] for key in keys] + [0] * (most - len(keys)) for keys in self.classes]
        self._factors = np.array(rows, np.int32).reshape(-1, most)

    def checked(self, noise: Any, others: Sequence[str] = ()) -> dict[str, Any]:
        """A whole circuit's noise as arrays. The keys in `others` are left to the caller."""
        known, result = (*self.keys, "locations", *others), {}
        for key, value in as_mapping({} if noise is None else noise, "{'scale': 1.0}").items():
            if key not in known:
                raise unknown("noise key", key, known)
            if key == "locations":
                result[key] = as_floats(value, key, 0, 1)
            elif key not in others:
                result[key] = as_scalar(value, key)
        if "locations" in result and result["locations"].shape != self.totals.shape:
            raise JaxqedError(
                f"locations has shape {result['locations'].shape}. Give {len(self.totals)} "
                "probabilities, in the order of model.locations."
            )
        self.require_valid(result)
        scale = result.setdefault("scale", np.ones(()))
        if not self.classes and (is_traced(scale) or scale != 1):
            warn("scale has no effect: the circuit has no noise. Give it a noise model.")
        return result

    def shares_at(self, written: np.ndarray) -> np.ndarray:
        return self.shares

    def strengths(self, noise: Noise, xp: Any = jnp) -> Any:
        """Each location's probability of any fault."""
        strengths = xp.asarray(noise.get("locations", self.totals)) * noise.get("scale", 1.0)
        if any(key in noise for key in self.keys[1:]):
            factors = xp.asarray([1.0, *(noise.get(key, 1.0) for key in self.keys[1:])])
            for column in self._factors.T:
                strengths = strengths * factors[column]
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


def _classes(place: Location) -> tuple[str, ...]:
    """A noise model puts its class before the tag that a measurement already had."""
    tags = place.tag.split(",", 1) if place.tag.startswith("readout,") else []
    return (place.instruction, *(f"tag:{tag}" for tag in dict.fromkeys([place.tag, *tags]) if tag))
