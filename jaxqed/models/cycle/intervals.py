"""Checking a cycle's noise and intervals."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import Noise, as_floats, as_mapping, as_scalar, is_traced
from jaxqed.circuits.operations import qubits_of
from jaxqed.errors import JaxqedError, unknown, warn
from jaxqed.models.cycle.check_and_gate import Stage
from jaxqed.models.cycle.evaluator import Interval, Machine
from jaxqed.noise import by_class
from jaxqed.noise.by_class import CHECK_KEYS, GATE_KEYS, ClassNoise
from jaxqed.noise.by_factor import WrittenNoise


class NoiseRules:
    """The keys that one cycle knows, and the shapes that their values may have."""

    def __init__(self, check: Stage, gate: Stage) -> None:
        self.stages = check, gate
        self.n = check.labels.code.n
        used = (q for op in check.operations if op.name != "MPAD" for q in qubits_of(op.targets))
        self.qubits = 1 + max([*used, *check.labels.data])
        self.check_keys, self.gate_keys = (
            (*own, "bias") if isinstance(stage.noise, ClassNoise) else stage.noise.keys
            for stage, own in ((check, CHECK_KEYS), (gate, GATE_KEYS))
        )
        fallback = ("eps",) if "eta" in self.gate_keys else ()
        self.keys = tuple(dict.fromkeys([*self.check_keys, *self.gate_keys, *fallback]))

    def checked(self, noise: Any, stages: Sequence[int] = (0, 1)) -> dict[str, Any]:
        """`noise` as float arrays, with all that stages 0 (the check) and 1 (the gates) need."""
        result = self._converted(noise, self.keys, "noise key")
        self.require_complete(result, stages)
        if "eps" in result and "eta" in result and "eps" not in self.check_keys:
            warn("eps has no effect: the check keeps its own noise. Vary that with 'scale'.")
        return result

    def require_complete(self, noise: Noise, stages: Sequence[int]) -> None:
        for stage in (self.stages[i] for i in stages):
            if isinstance(stage.noise, WrittenNoise):
                stage.noise.require_valid(noise)
            else:
                for key in stage.noise.members:
                    by_class.source_key(key, noise)

    def layer(self, layer: Any) -> dict[str, Any]:
        """One of a list of unequal layers."""
        return self._converted(layer, self.gate_keys, "key of a gate layer")

    def _converted(self, noise: Any, known: Sequence[str], kind: str) -> dict[str, Any]:
        result = {}
        for key, value in as_mapping(noise, "{'eps': 1e-3, 'eta': 1e-3}").items():
            if key not in known:
                raise unknown(kind, key, known)
            if key == "bias":
                result[key] = by_class.checked_bias(value)
            elif key in CHECK_KEYS or key in GATE_KEYS:
                qubits = self.n if key in GATE_KEYS else self.qubits
                result[key] = by_class.checked_strength(key, value, qubits)
            else:
                result[key] = as_scalar(value, key)
        return result


def is_layer_list(m: Any) -> bool:
    return isinstance(m, list | tuple) and bool(m) and all(isinstance(x, Mapping) for x in m)


def checked_interval(machine: Machine, rules: NoiseRules, noise: Noise, m: Any) -> Interval:
    """A number of layers (or an array of such), or a list of layers stacked by their structure."""
    if is_layer_list(m):
        groups: dict[Any, list[Noise]] = {}
        for layer in map(rules.layer, m):
            rules.require_complete({**noise, **layer}, [1])
            leaves, structure = jax.tree.flatten(layer)
            groups.setdefault((structure, *(leaf.shape for leaf in leaves)), []).append(layer)
        stack = jnp.stack if is_traced(m) else np.stack
        return [
            # The index gives an axis to map over even when no key is overridden.
            {"noise": jax.tree.map(lambda *x: stack(x), *group), "index": np.arange(len(group))}
            for group in groups.values()
        ]
    m = as_floats(list(m) if isinstance(m, range) else m, "m", 1)
    if not m.size:
        raise JaxqedError("m is empty. Give a number of layers, 1 or more.")
    fractional = not is_traced((m, noise)) and (m % 1).any()
    if fractional and _is_strong(machine.gate, noise) and _least_eigenvalue(machine, noise) < 0:
        raise JaxqedError(
            "m is not a whole number, and the gate layer is past full depolarization, so it has "
            "no fractional power. Use a whole m, or weaker gate noise."
        )
    return m


def _is_strong(gate: Stage, noise: Noise) -> bool:
    """Only a channel that fails over half of the time can have a negative eigenvalue.

    This bound needs no compilation, so weak noise at a fractional m costs none.
    """
    if isinstance(gate.noise, WrittenNoise):
        strengths = gate.noise.strengths(noise, np)
        return bool((strengths.sum() if gate.table.chains.any() else strengths.max()) > 0.5)
    values = (noise[by_class.source_key(key, noise) or key] for key in gate.noise.members)
    return any(np.max(sum(jax.tree.leaves(value))) > 0.5 for value in values)


@jax.jit
def _least_eigenvalue(machine: Machine, noise: Noise) -> jax.Array:
    return 1 + machine.layer(noise)[0].min(initial=0)
