"""Checking the noise dict of a cycle."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxqed.arguments import Noise, as_mapping, as_scalar, is_traced
from jaxqed.errors import unknown, warn
from jaxqed.noise import by_class
from jaxqed.noise.by_class import CHECK_KEYS, GATE_KEYS, ClassNoise
from jaxqed.noise.by_factor import WrittenNoise

StageNoise = ClassNoise | WrittenNoise

# A cycle's stages, in the order in which it lists them.
CHECK = 0
GATE = 1

# Why a key may reach no location.
_LOCATIONS = {
    "p1": "the check has no one-qubit gate",
    "p2": "the check has no two-qubit gate",
    "readout": "the check has no noisy measurement",
    "reset": "the check has no reset",
    "idle": "no qubit idles in a tick of the check",
    "eta2": "the gate layer has no two-qubit gate",
    "bias": "no Pauli channel is given as one strength",
}


class NoiseRules:
    """The keys that one cycle knows, and the shapes that their values may have.

    A gate strength may be listed for each of the `n` data qubits, and a check's for its `qubits`.
    """

    def __init__(self, check: StageNoise, gate: StageNoise, n: int, qubits: int) -> None:
        self.stages = (check, gate)
        self.n = n
        self.qubits = qubits
        self.check_keys = (*CHECK_KEYS, "bias") if isinstance(check, ClassNoise) else check.keys
        self.gate_keys = (*GATE_KEYS, "bias") if isinstance(gate, ClassNoise) else gate.keys
        fallback = ("eps",) if "eta" in self.gate_keys else ()
        self.keys = tuple(dict.fromkeys([*self.check_keys, *self.gate_keys, *fallback]))

    def checked(self, noise: Any, stages: Sequence[int] = (CHECK, GATE)) -> dict[str, Any]:
        """`noise` as float arrays, with all the keys that `stages` need."""
        result = self._converted(noise, self.keys, "noise key")
        self.require_complete(result, stages)
        return result

    def unused(self, noise: Noise, check: StageNoise) -> list[str]:
        """The keys that touch no location. `check` has idle locations if `noise` asks for them."""
        used: set[str] = set()
        for stage in (check, self.stages[GATE]):
            used.update(stage.keys_used(noise) if isinstance(stage, ClassNoise) else stage.keys)
        return [key for key in noise if key not in used]

    def warn_of_unused(self, noise: Noise, check: StageNoise) -> None:
        for key in self.unused(noise, check):
            if not is_traced(noise[key]) and not any(map(np.any, jax.tree.leaves(noise[key]))):
                continue
            if key == "eps" and key not in self.check_keys:
                warn("eps has no effect: the check keeps its own noise. Vary that with 'scale'.")
            else:
                why = _LOCATIONS.get(key, "other keys set every location that it would")
                warn(f"{key} has no effect: {why}. Leave it out.")

    def require_complete(self, noise: Noise, stages: Sequence[int]) -> None:
        for stage in (self.stages[i] for i in stages):
            if isinstance(stage, WrittenNoise):
                stage.require_valid(noise)
            else:
                for key in stage.members:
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
