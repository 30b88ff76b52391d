"""The cycle's own noise model: a strength for each class of location."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import ROUNDING, Noise, as_floats, as_scalar, is_traced, nan_unless
from jaxqed.errors import JaxqedError, unknown
from jaxqed.faults.table import PAULIS, FaultTable
from jaxqed.noise.weights import case_shares

# The qubits in each class's Pauli channel; 0 for a single flip.
CHANNEL_QUBITS = {"p1": 1, "p2": 2, "readout": 0, "reset": 0, "idle": 1, "eta": 1, "eta2": 2}
CHECK_CLASSES = ("p1", "p2", "readout", "reset", "idle")
CHECK_KEYS = ("eps", *CHECK_CLASSES)
GATE_KEYS = ("eta", "eta2")
_FALLBACK = {"p1": "eps", "p2": "eps", "readout": "eps", "eta": "eps", "eta2": "eta"}


def checked_strength(key: str, value: Any, qubits: int) -> Any:
    """One probability, one for each qubit, or a dict of those by Pauli."""
    if not isinstance(value, Mapping):
        return _per_qubit(key, value, qubits)
    size = CHANNEL_QUBITS.get(key, 0)
    if not size:
        raise JaxqedError(f"{key} is a dict, but it is not one Pauli channel. Give a probability.")
    for pauli in value:
        if pauli not in PAULIS[size]:
            raise unknown(f"Pauli in {key}:", pauli, PAULIS[size])
    channel = {name: _per_qubit(f"{key}[{name!r}]", p, qubits) for name, p in value.items()}
    if not is_traced(channel) and (total := np.max(sum(channel.values()))) > 1 + ROUNDING:
        raise JaxqedError(f"The probabilities in {key} sum to {total:g}. Keep the sum at most 1.")
    return channel


def checked_bias(value: Any) -> Any:
    infinite = not is_traced(value) and np.ndim(value) == 0 and value == math.inf
    return np.asarray(math.inf) if infinite else as_scalar(value, "bias")


def _per_qubit(name: str, value: Any, qubits: int) -> Any:
    array = as_floats(value, name, 0, 1)
    if array.shape not in ((), (qubits,)):
        raise JaxqedError(
            f"{name} has shape {array.shape}. Give one probability, or {qubits} for one on each "
            "qubit. For many settings use jax.vmap or jaxqed.sweep."
        )
    return array


def given_key(key: str, noise: Noise) -> str | None:
    """The entry of `noise` that sets class `key`, if any does."""
    while key not in noise:
        if key not in _FALLBACK:
            return None
        key = _FALLBACK[key]
    return key


def source_key(key: str, noise: Noise) -> str | None:
    """As `given_key`, but only a class that is off by default may be left unset."""
    source = given_key(key, noise)
    if source is None and (key in _FALLBACK or key == "eps"):
        raise JaxqedError(f"The noise sets neither {key!r} nor 'eps'. Add one of them.")
    return source


class ClassNoise:
    """The probabilities of a table whose locations are tagged with their classes."""

    def __init__(self, table: FaultTable, data: tuple[int, ...]) -> None:
        self.table = table
        self.data = data
        self.classes = [(place.tag.split(",")[0],) for place in table.locations]
        self.members: dict[str, list[int]] = {}
        for i, (key,) in enumerate(self.classes):
            self.members.setdefault(key, []).append(i)
        # `written` builds the cases class by class, and this puts them in the table's order.
        rank = {key: i for i, key in enumerate(self.members)}
        by_class = np.array([rank[key] for (key,) in self.classes], int)[table.owner]
        self._unsort = np.argsort(np.argsort(by_class, kind="stable")).astype(np.int32)

    def written(self, noise: Noise) -> jax.Array:
        """Each case's probability."""
        parts = [self._cases(key, noise).ravel() for key in self.members]
        return jnp.concatenate([jnp.zeros(0), *parts])[self._unsort]

    def shares_at(self, written: np.ndarray) -> np.ndarray:
        return case_shares(self.table, written)

    def keys_used(self, noise: Noise) -> set[str]:
        """The entries of `noise` that reach a location."""
        used = set()
        for key in self.members:
            source = given_key(key, noise)
            size = CHANNEL_QUBITS[key]
            if source:
                by_pauli = isinstance(noise[source], Mapping) and CHANNEL_QUBITS[source] == size
                used |= {source, "bias"} if size and not by_pauli else {source}
        return used

    def _cases(self, key: str, noise: Noise) -> jax.Array:
        """A row of probabilities for each of a class's locations."""
        source = source_key(key, noise)
        size = CHANNEL_QUBITS[key]
        value = noise[source] if source else 0.0
        if isinstance(value, Mapping) and CHANNEL_QUBITS[source or key] == size:
            columns = [self._located(key, source, value.get(p, 0.0)) for p in PAULIS[size]]
            cases = jnp.stack(columns, axis=1)
        else:
            total = sum(value.values()) if isinstance(value, Mapping) else value
            cases = self._located(key, source, total)[:, None] * _shares(size, noise.get("bias"))
        return nan_unless((cases.min(1) >= 0) & (cases.sum(1) <= 1 + _slack()), cases)

    def _located(self, key: str, source: str | None, value: Any) -> jax.Array:
        """The strength at each of a class's locations: the mean over its qubits."""
        value = jnp.asarray(value, float)
        members = self.members[key]
        if not value.ndim:
            return jnp.broadcast_to(value, len(members))
        # Gate strengths are listed by the code's qubits, and check strengths by the circuit's.
        index = {q: i for i, q in enumerate(self.data)} if source in GATE_KEYS else {}
        groups = [self.table.locations[i].qubits for i in members]
        qubits = np.array([index.get(q, q) for group in groups for q in group])
        sizes = np.array([len(group) for group in groups])
        totals = jax.ops.segment_sum(
            nan_unless((value >= 0) & (value <= 1), value)[qubits],
            np.repeat(np.arange(len(groups)), sizes),
            len(groups),
        )
        return totals / sizes


def _slack() -> float:
    """How far cases may sum past 1: half a last place for each of up to 15, rounded up."""
    return max(ROUNDING, 8 * float(jnp.finfo(jnp.result_type(float)).eps))


def _shares(size: int, bias: jax.Array | None) -> jax.Array:
    """How a strength divides among Paulis: those of Z alone are 2 * bias times as likely."""
    count = max(1, 4**size - 1)
    if bias is None or not size:
        return jnp.full((1, count), 1 / count)
    # The ratio 2 * bias : 1, written so that an infinite bias gives 1 : 0.
    other = 1 / (1 + 2 * bias)
    only_z = np.array([[set(pauli) <= set("IZ") for pauli in PAULIS[size]]])
    weights = jnp.where(only_z, 1 - other, other)
    return nan_unless(bias >= 0, weights / weights.sum())
