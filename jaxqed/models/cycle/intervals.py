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
from jaxqed.models.cycle.solver import Interval, LayerStack, Solver
from jaxqed.noise import by_class
from jaxqed.noise.by_factor import WrittenNoise
from jaxqed.noise.cycle_keys import GATE, NoiseRules


def is_layer_list(m: Any) -> bool:
    return isinstance(m, list | tuple) and bool(m) and all(isinstance(x, Mapping) for x in m)


def has_nested_layers(m: Any) -> bool:
    return isinstance(m, list | tuple) and any(map(is_layer_list, m))


def checked_interval(solver: Solver, rules: NoiseRules, noise: Noise, m: Any) -> Interval:
    """A number of layers (or an array of such), or a list of layers stacked by their structure."""
    if is_layer_list(m):
        return _stacked(rules, noise, m)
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


def _stacked(rules: NoiseRules, noise: Noise, given: Any) -> list[LayerStack]:
    """Layers with the same keys and shapes go together, so that each kind is traced once."""
    layers = [rules.layer(layer) for layer in given]
    positions: dict[Any, list[int]] = {}
    for position, layer in enumerate(layers):
        rules.require_complete({**noise, **layer}, [GATE])
        leaves, structure = jax.tree.flatten(layer)
        positions.setdefault((structure, *(leaf.shape for leaf in leaves)), []).append(position)
    stack = jnp.stack if is_traced(given) else np.stack
    return [
        LayerStack(jax.tree.map(lambda *x: stack(x), *(layers[i] for i in alike)), np.array(alike))
        for alike in positions.values()
    ]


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
    return 1 + solver.layer_excess(noise).min(initial=0)
