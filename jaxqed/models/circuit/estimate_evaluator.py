"""Sampled sums behind the interface of every model."""

import hashlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import is_traced
from jaxqed.engine.cost import Cost, float_bytes
from jaxqed.engine.estimation.sums import Sums
from jaxqed.engine.progress import Listener
from jaxqed.errors import warn
from jaxqed.faults.table import FaultTable
from jaxqed.models.circuit.evaluator import CircuitEvaluator, with_underflow
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.interface import Settings, fingerprint
from jaxqed.noise.by_factor import WrittenNoise
from jaxqed.noise.weights import disjoint

_SECONDS_PER_MEMBER = 2e-8
_WARNINGS = {
    "sparse": "too few sets of faults were sampled for this noise, so the error bar may be too "
    "small. Estimate again at this noise, with a smaller precision or more time.",
    "biased": "the noise is so strong that sets of faults overlap, or grow larger than those "
    "sampled. Estimate again at this noise; if that does not help, use the exact rates or Stim.",
}


def estimate_fingerprint(base: str, sums: Sums) -> str:
    digest = hashlib.sha256(sums.steering.tobytes())
    for sample in (sums.failing, sums.harmless):
        for field in sample.__dataclass_fields__:
            digest.update(np.asarray(getattr(sample, field)).tobytes())
    return fingerprint(["estimate", base, digest.hexdigest()])


def concrete_cases(noise: WrittenNoise, strengths: np.ndarray) -> np.ndarray:
    """The probability that each case occurs, from that of each location."""
    table = noise.table
    written: Any = np.minimum(strengths, 1)[table.owner] * noise.shares
    if table.chains.any():
        written = disjoint(table, jnp.asarray(written))
    return np.asarray(written, float)


class EstimateEvaluator(CircuitEvaluator):
    """A Clifford circuit or an error model, summed over a sample of its sets of faults."""

    method = "estimate"
    rate_names = (*CircuitEvaluator.rate_names, "standard_error", "reliable")
    doubt_names = ("underflow", *_WARNINGS)

    def __init__(self, key: str, table: FaultTable, selection: Selection, sums: Sums) -> None:
        super().__init__(key, table, selection)
        self.sums = sums

    def cost(self) -> Cost:
        members = len(self.sums.failing.members) + len(self.sums.harmless.members)
        size = members + len(self.table.written)
        memory = 4 * float_bytes() * size
        return Cost(0, size, memory, 4 * memory, _SECONDS_PER_MEMBER * size)

    def from_cases(
        self, cases: jax.Array, settings: Settings, listener: Listener | None
    ) -> dict[str, jax.Array]:
        return self._labelled(self.sums.rates(cases), cases.max(initial=0))

    def observable_errors(self, settings: Settings) -> jax.Array:
        return self.by_observable(self.sums.observable_errors(self.cases(settings)))

    def concrete_rates(self, settings: Settings) -> dict[str, jax.Array]:
        """`rates` in NumPy, where they take less time than JAX would to compile them."""
        cases = concrete_cases(self.noise, self.noise.strengths(settings, np))
        with np.errstate(all="ignore"):
            return self._labelled(self.sums.rates(cases, np), cases.max(initial=0))

    def _labelled(self, rates: dict[str, Any], strongest: Any) -> dict[str, jax.Array]:
        # A fault that flips nothing is in no set, so its NaN has to be carried over.
        poison = 0 * jax.lax.stop_gradient(jnp.asarray(strongest, float))
        found = {name: jnp.asarray(value, float) + poison for name, value in rates.items()}
        found = with_underflow(found, strongest + poison)
        doubted = sum(found[name] for name in self.doubt_names)
        return found | {"reliable": jnp.asarray(doubted == 0, float)}

    def review(self, doubts: Mapping[str, Any]) -> None:
        super().review(doubts)
        if is_traced(doubts):
            return
        if self.sums.is_empty_handed:
            warn(
                "The logical error is unknown: failing sets exist, but none was found. Give the "
                "estimate more time, unless every such set has more than 110 faults."
            )
        elif reasons := [
            text for name, text in _WARNINGS.items() if np.any(np.asarray(doubts[name]) > 0)
        ]:
            warn(f"The estimate is not reliable: {reasons[-1]}")
