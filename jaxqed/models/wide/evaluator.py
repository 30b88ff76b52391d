"""Weighted shots behind the interface of every model."""

import hashlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import carrying_nan, is_traced
from jaxqed.engine.cost import Cost, float_bytes
from jaxqed.engine.estimation.flips import Flips
from jaxqed.engine.problem import Mask
from jaxqed.engine.progress import Listener
from jaxqed.engine.shots.reading import Curve, Reader
from jaxqed.engine.shots.sample import ShotSample
from jaxqed.errors import warn
from jaxqed.faults.table import FaultTable
from jaxqed.models.circuit.estimate_evaluator import concrete_cases
from jaxqed.models.circuit.evaluator import CircuitEvaluator, with_underflow
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.interface import Settings, fingerprint
from jaxqed.noise.by_factor import WrittenNoise

_SECONDS_PER_MEMBER = 2e-8  # measured on one core
_WARNINGS = {
    "sparse": "too few independent failures were sampled for this noise, so the error bar may be "
    "too small. Estimate again at this noise, with a smaller precision or more time.",
    "biased": "faults that the search left out, or could not make fail, may matter at this noise. "
    "Estimate again at this noise, with more time; if that does not help, sample (model.sampled).",
}


def decoded_rows(table: FaultTable, selection: Selection) -> list[int]:
    """The rows of `table` that are no post-selected detector."""
    postselected = set(selection.detectors)
    return [row for row in range(table.detectors + table.observables) if row not in postselected]


def flips_of(table: FaultTable, selection: Selection) -> Flips:
    """Independent flips, over `decoded_rows` and then the post-selected detectors."""
    decoded = decoded_rows(table, selection)
    new = {row: i for i, row in enumerate([*decoded, *selection.detectors])}
    masks = {mask for channel in table.channels for mask in channel.basis}
    moved = {mask: Mask(new[row] for row in mask) for mask in masks}
    channels = [
        channel._replace(basis=tuple(moved[mask] for mask in channel.basis))
        for channel in table.channels
    ]
    return Flips(channels, len(decoded), WrittenNoise(table).shares > 0)


def sample_fingerprint(base: str, sample: ShotSample) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(sample):
        digest.update(np.asarray(leaf).tobytes())
    return fingerprint(["decoded estimate", base, digest.hexdigest()])


class ShotEvaluator(CircuitEvaluator):
    """A decoded Clifford circuit or error model, summed over a sample of its shots."""

    method = "estimate"
    rate_names = (*CircuitEvaluator.rate_names, "standard_error", "reliable")
    doubt_names = ("underflow", *_WARNINGS)

    def __init__(self, key: str, table: FaultTable, selection: Selection, reader: Reader) -> None:
        super().__init__(key, table, selection)
        self.reader = reader

    def cost(self) -> Cost:
        sample = self.reader.sample
        parts = (sample.failing, sample.plain, sample.checked)
        size = sum(len(part.terms.members) for part in parts) + len(self.table.written)
        memory = 4 * float_bytes() * size
        return Cost(0, size, memory, 4 * memory, _SECONDS_PER_MEMBER * size)

    def from_cases(
        self, cases: jax.Array, settings: Settings, listener: Listener | None
    ) -> dict[str, jax.Array]:
        return self.at_cut(self._labelled(self.reader.curve(cases), cases))

    def at_cut(self, curve: dict[str, jax.Array]) -> dict[str, jax.Array]:
        return {name: values[self.reader.sample.cut] for name, values in curve.items()}

    def curve(self, settings: Settings) -> dict[str, jax.Array]:
        """The result of `rates` for each point of the trade-off curve."""
        cases = self.cases(settings)
        return self._labelled(self.reader.curve(cases), cases)

    def concrete_curve(self, settings: Settings) -> dict[str, jax.Array]:
        """`curve` in NumPy, where it takes less time than JAX would to compile it."""
        cases = concrete_cases(self.noise, self.noise.strengths(settings, np))
        with np.errstate(all="ignore"):
            curve = self.reader.curve(cases, np)
        return _labelled_quickly(curve, cases.max(initial=0), self.has_observables)

    def observable_errors(self, settings: Settings) -> jax.Array:
        return self.by_observable(self.reader.observable_errors(self.cases(settings)))

    def _labelled(self, curve: Curve, cases: jax.Array) -> dict[str, jax.Array]:
        return _labelled(curve, cases.max(initial=0), self.has_observables)

    def review(self, doubts: Mapping[str, Any]) -> None:
        super().review(doubts)
        if is_traced(doubts):
            return
        reasons = [text for name, text in _WARNINGS.items() if np.any(np.asarray(doubts[name]) > 0)]
        if reasons:
            warn(f"The estimate is not reliable: {reasons[-1]}")


def _labelled(curve: Curve, strongest: Any, has_observables: bool) -> dict[str, jax.Array]:
    """The curve by name, with "underflow" and "reliable" added."""
    strongest = jnp.asarray(strongest, float)
    found = {
        name: carrying_nan(jnp.asarray(values, float), strongest)
        for name, values in curve._asdict().items()
    }
    if not has_observables:
        for name in ("logical_error", "standard_error", "bias"):
            found[name] = found[name] * jnp.nan
    found = jax.vmap(with_underflow, (0, None))(found, strongest)
    doubted = sum(found[name] for name in ShotEvaluator.doubt_names)
    return found | {"reliable": jnp.asarray(doubted == 0, float)}


# One small program costs less to compile than each of its operations would alone.
_labelled_quickly = jax.jit(_labelled, static_argnums=2)
