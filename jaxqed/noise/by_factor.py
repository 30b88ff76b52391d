"""The noise written in a circuit, with factors on it as parameters."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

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
from jaxqed.engine.sharing import standard
from jaxqed.errors import JaxqedError, unknown, warn
from jaxqed.faults.table import FaultTable
from jaxqed.noise.weights import case_shares


class _Scaling(NamedTuple):
    """A noise dict, in a form that does not name the circuit's classes."""

    totals: Any  # each location's probability, before any factor
    scale: Any
    by_class: list[Any] | None  # 1 for no class, then each class's factor; None if none is given


def _strengths(scaling: _Scaling, classes: Any, xp: Any) -> Any:
    """`classes` has a row for each location, of places in `by_class`."""
    strengths = xp.asarray(scaling.totals) * scaling.scale
    if scaling.by_class is not None:
        factors = xp.asarray(scaling.by_class)
        for column in classes.T:
            strengths = strengths * factors[column]
    return strengths


def _written(scaling: _Scaling, classes: Any, owner: Any, shares: Any) -> jax.Array:
    strengths = _strengths(scaling, classes, jnp)
    valid = jnp.all((strengths >= 0) & (strengths <= 1 + ROUNDING))
    for factor in (scaling.scale, *(scaling.by_class or ())):
        valid &= factor >= 0
    return nan_unless(valid, strengths[owner] * shares)


_shared_written = jax.jit(_written)


class WrittenNoise:
    """A location's probability is multiplied by `scale`, its instruction's factor and its tag's."""

    def __init__(self, table: FaultTable) -> None:
        self.table = table
        totals = np.bincount(table.owner, table.written, len(table.locations))
        self.shares = case_shares(table, table.written)
        # Stim lets a channel's cases sum to a little over 1.
        self.totals = np.minimum(totals, 1)
        kinds = [(place.instruction, place.tag) for place in table.locations]
        # A circuit has few kinds of location, so each kind's classes are worked out once.
        classes_of = {kind: _classes(*kind) for kind in set(kinds)}
        self.classes = [classes_of[kind] for kind in kinds]
        self.keys = ("scale", *sorted({key for keys in classes_of.values() for key in keys}))
        most = max(map(len, classes_of.values()), default=1)
        position = {key: i for i, key in enumerate(self.keys)}
        row_of = {
            keys: [position[key] for key in keys] + [0] * (most - len(keys))
            for keys in classes_of.values()
        }
        rows = [row_of[keys] for keys in self.classes]
        self._factors = np.array(rows, np.int32).reshape(-1, most)

    def checked(self, noise: Any, others: Sequence[str] = ()) -> dict[str, Any]:
        """A whole circuit's noise as arrays. The keys in `others` are left to the caller."""
        known = (*self.keys, "locations", *others)
        result = {}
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
        return _strengths(self._scaling(noise), self._factors, xp)

    def _scaling(self, noise: Noise) -> _Scaling:
        by_class = None
        if any(key in noise for key in self.keys[1:]):
            by_class = [1.0, *(noise.get(key, 1.0) for key in self.keys[1:])]
        return _Scaling(noise.get("locations", self.totals), noise.get("scale", 1.0), by_class)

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
        return _written(self._scaling(noise), self._factors, self.table.owner, self.shares)

    def padded_written(self, noise: Noise) -> Any:
        """`written` for checked noise, padded to a standard length with no program of its own."""
        if not is_traced(noise):
            return standard(self.strengths(noise, np)[self.table.owner] * self.shares)
        scaling = self._scaling(noise)
        scaling = scaling._replace(totals=standard(scaling.totals))
        return _shared_written(scaling, *self._padded_tables)

    @cached_property
    def _padded_tables(self) -> tuple[np.ndarray, ...]:
        return standard(self._factors), standard(self.table.owner), standard(self.shares)

    def by_qubit(self, noise: Noise, qubits: Sequence[int]) -> jax.Array:
        """Column j has the strengths of the locations on `qubits[j]`, padded with zeros."""
        places: dict[int, list[int]] = {qubit: [] for qubit in qubits}
        for i, place in enumerate(self.table.locations):
            for qubit in set(place.qubits):
                places[qubit].append(i)
        most = max(map(len, places.values()))
        padded = np.array([own + [-1] * (most - len(own)) for own in places.values()], int)
        return jnp.append(self.strengths(noise), 0)[padded.T]


def _classes(instruction: str, tag: str) -> tuple[str, ...]:
    """A class such as "readout" is put before the tag that an instruction already had."""
    tags = tag.split(",", 1) if tag.startswith(("readout,", "spread,", "move,")) else []
    return (instruction, *(f"tag:{own}" for own in dict.fromkeys([tag, *tags]) if own))
