"""Checking a cycle's intervals."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import Noise, as_floats, is_traced
from jaxqed.errors import JaxqedError
from jaxqed.models.compilation import compiled
from jaxqed.models.cycle.check_and_gate import Stage
from jaxqed.models.cycle.solver import Interval, Solver
from jaxqed.noise import by_class
from jaxqed.noise.by_factor import WrittenNoise
from jaxqed.noise.cycle_keys import NoiseRules


def is_layer_list(m: Any) -> bool:
    return isinstance(m, list | tuple) and bool(m) and all(isinstance(x, Mapping) for x in m)


def checked_interval(solver: Solver, rules: NoiseRules, noise: Noise, m: Any) -> Interval:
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
    if fractional and _is_strong(solver.gate, noise) and _least_eigenvalue(solver, noise) < 0:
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


@compiled
def _least_eigenvalue(solver: Solver, noise: Noise) -> jax.Array:
    return 1 + solver.layer(noise)[0].min(initial=0)
