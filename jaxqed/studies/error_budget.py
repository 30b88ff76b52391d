"""The error budget: how much each class of noise, and each location, matters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import limits
from jaxqed.arguments import Noise, as_scalar, is_traced
from jaxqed.engine.execute import Progress
from jaxqed.errors import JaxqedError
from jaxqed.faults.table import Location
from jaxqed.models.circuit.model import CircuitModel
from jaxqed.models.cycle.evaluator import Machine
from jaxqed.models.cycle.model import CycleModel
from jaxqed.noise.by_class import ClassNoise
from jaxqed.noise.by_factor import WrittenNoise, case_shares, disjoint
from jaxqed.noise.layers import repeat

Model = CycleModel | CircuitModel

_LARGE_BYTES = 2**28


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """How one rate responds to the noise.

    `elasticities` is d log(rate) / d log(p) for each location, and `classes` is its sum over each
    class, largest first. `slopes` is d rate / d p, which also ranks a location whose p is 0.
    """

    rate: float
    classes: dict[str, float]
    elasticities: np.ndarray
    slopes: np.ndarray

    def worst(self, count: int = 10) -> list[int]:
        """The indices of the locations with the largest elasticities."""
        return np.argsort(-np.nan_to_num(self.elasticities), kind="stable")[:count].tolist()


@dataclass(frozen=True, eq=False)
class ErrorBudget:
    """The sensitivities of the logical error and of the discard (a cycle's rejection)."""

    locations: tuple[Location, ...]
    probabilities: np.ndarray
    logical_error: Sensitivity
    discard: Sensitivity


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise JaxqedError(
            f"Expected a model, not {type(model).__name__}. Build a CycleModel or a CircuitModel."
        )


def error_budget(
    model: Model,
    noise: Noise | None = None,
    m: Any = 1,
    *,
    progress: Callable[[int], None] | None = None,
) -> ErrorBudget:
    """Rank the noise of a circuit, or of a cycle of `m` layers, from one gradient for each rate.

    A circuit's classes are its instructions and its tags, which each cover it once. A location in
    a cycle's gate layer stands for that place in all m layers.

    >>> from jaxqed import Code
    >>> budget = error_budget(CycleModel(Code.named("4,2,2")), {"eps": 1e-3}, m=10)
    >>> list(budget.discard.classes)
    ['eta', 'p1', 'p2', 'readout', 'reset']
    """
    require_model(model)
    if is_traced((noise, m)):
        raise JaxqedError("error_budget needs concrete numbers. Under jit, use jax.grad instead.")
    parts: dict[str, ClassNoise | WrittenNoise]
    subject: Machine | CircuitModel
    if isinstance(model, CycleModel):
        subject, noise, m = model._with_interval(
            {} if noise is None else noise, as_scalar(m, "m", 1)
        )
        parts, cost = (
            {"check": subject.check.noise, "gate": subject.gate.noise},
            subject.choose(2)[1],
        )
    else:
        subject, noise = model, model._checked(noise)
        parts, cost = {"": model._noise}, model.cost()
    written = [np.asarray(part.written(noise), float) for part in parts.values()]
    if cost.gradient_memory < _LARGE_BYTES:
        pull = partial(_pull_back, progress=progress)
    else:
        pull = _compiled_for_memory(_pull_back.lower(subject, written, m, np.ones(2), progress))
    pulled = [jax.block_until_ready(pull(subject, written, m, weights)) for weights in np.eye(2)]
    tables = [part.table for part in parts.values()]

    def by_location(cases: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(tables, cases, strict=True)
        return np.concatenate([np.bincount(t.owner, c, len(t.locations)) for t, c in pairs])

    probabilities = by_location(written)
    shares = [
        part.shares if isinstance(part, WrittenNoise) else case_shares(part.table, own)
        for part, own in zip(parts.values(), written, strict=True)
    ]
    classes = [keys for part in parts.values() for keys in part.classes]
    sensitivities = []
    for i, (rates, gradients) in enumerate(pulled):
        slopes = by_location([s * np.asarray(g) for s, g in zip(shares, gradients, strict=True)])
        sensitivities.append(_sensitivity(float(rates[i]), slopes, probabilities, classes))
    locations = tuple(
        place._replace(part=name or place.part)
        for name, part in parts.items()
        for place in part.table.locations
    )
    return ErrorBudget(locations, probabilities, *sensitivities)


def _compiled_for_memory(lowered: jax.stages.Lowered) -> Any:
    """A wide gradient with the least memory that XLA can arrange, refused if that is too much."""
    try:
        compiled = lowered.compile(
            {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
        )
    except jax.errors.JaxRuntimeError:  # XLA's options change between releases
        compiled = lowered.compile()
    limits.require_memory(
        getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0),
        "A budget by location",
        "jax.jvp by a class's noise key gives its entry in twice the memory of the rates.",
    )
    return compiled


@partial(jax.jit, static_argnums=4)
def _pull_back(
    subject: Machine | CircuitModel,
    written: list[jax.Array],
    m: jax.Array,
    weights: jax.Array,
    progress: Progress | None,
) -> tuple[jax.Array, list[jax.Array]]:
    """The two rates, and the gradient of their weighted sum by each written probability."""

    def rates(written: list[jax.Array]) -> jax.Array:
        if isinstance(subject, CircuitModel):
            whole = subject._survivors.rates(disjoint(subject._noise.table, written[0]), progress)
            return jnp.stack([whole.logical_error, whole.discard])
        excess = repeat(subject.spectrum.excess(subject.gate.cases(written[1])), m)
        check, gates = subject.check.cases(written[0]), subject.spectrum.cases(excess)
        cycle, _ = subject.rates_from(check, gates, jnp.zeros(()), progress)
        return jnp.stack([cycle.logical_error, cycle.rejection])

    values, pull = jax.vjp(rates, written)
    return values, pull(weights)[0]


def _sensitivity(
    rate: float, slopes: np.ndarray, probabilities: np.ndarray, classes: Sequence[Sequence[str]]
) -> Sensitivity:
    slopes = slopes + 0 * rate  # an undefined rate has no slope either
    elasticities = slopes * probabilities / (rate or np.nan)
    totals: dict[str, float] = {}
    for keys, value in zip(classes, elasticities.tolist(), strict=True):
        for key in keys:
            totals[key] = totals.get(key, 0.0) + value
    ranked = dict(sorted(totals.items(), key=lambda item: -item[1]))
    return Sensitivity(rate, ranked, elasticities, slopes)
