"""The error budget: how much each class of noise, and each location, matters."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import limits
from jaxqed.arguments import Noise, as_mapping, as_scalar, is_traced
from jaxqed.engine.gradient_guard import unguarded
from jaxqed.engine.progress import Listener, reporting
from jaxqed.errors import JaxqedError, warn
from jaxqed.faults.table import Location
from jaxqed.models.compilation import jitted
from jaxqed.models.interface import Evaluator, Model, Settings, evaluator_of

_LARGE_BYTES = 2**28
_RATES = ("logical_error", "discard")


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """How one rate depends on each part of the noise.

    Attributes:
        rate: Its value.
        classes: The sum of the elasticities over each noise key, largest first.
        elasticities: d log(rate) / d log(p) for each location.
        slopes: d rate / d p, which also ranks a location whose p is 0.
        groups: Like `classes`, but with each location once: under its tag, or else its instruction.

    Example:
        >>> import jaxqed, stim
        >>> errors = stim.DetectorErrorModel("error(0.1) D0 L0\\nerror(0.2) D0")
        >>> found = error_budget(jaxqed.CircuitModel(errors))  # doctest: +SKIP
        >>> print(found.discard.slopes)  # doctest: +SKIP
        [0.6 0.8]
    """

    rate: float
    classes: dict[str, float]
    elasticities: np.ndarray
    slopes: np.ndarray
    groups: dict[str, float] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"groups": {}} | state)  # an earlier release's pickle has none

    def worst(self, count: int = 10) -> list[int]:
        """The locations with the largest elasticities.

        Args:
            count: The most to list.

        Returns:
            Their indices, from the largest.

        Example:
            >>> Sensitivity(0.1, {}, np.array([0.2, 0.7, 0.1]), np.ones(3)).worst(2)
            [1, 0]
        """
        return np.argsort(-np.nan_to_num(self.elasticities), kind="stable")[:count].tolist()


@dataclass(frozen=True, eq=False)
class ErrorBudget:
    """What each location contributes to the logical error and to the discard.

    Attributes:
        locations: Every place where a fault can occur.
        probabilities: That of a fault at each.
        logical_error: The sensitivities of the logical error.
        discard: Those of the discard, or of a cycle's rejection.
        method: "exact", or "estimate".

    Example:
        >>> import jaxqed, stim
        >>> errors = stim.DetectorErrorModel("error(0.1) D0 L0\\nerror(0.2) D0")
        >>> print(error_budget(jaxqed.CircuitModel(errors)).probabilities)  # doctest: +SKIP
        [0.1 0.2]
    """

    locations: tuple[Location, ...]
    probabilities: np.ndarray
    logical_error: Sensitivity
    discard: Sensitivity
    method: str = "exact"


def error_budget(
    model: Model,
    noise: Noise | None = None,
    m: Any = 1,
    *,
    progress: Callable[[int], None] | None = None,
) -> ErrorBudget:
    """Rank the noise of a circuit or of a cycle, from one gradient for each rate.

    A circuit's classes are its instructions and its tags, which each cover it once. A location in
    a cycle's gate layer stands for that place in all m layers.

    Args:
        model: A cycle, a whole circuit or an estimate.
        noise: The noise at which the slopes are taken.
        m: The layers in a cycle.
        progress: Called with the element updates of each wide step as it runs.

    Returns:
        The sensitivities, by location and by class.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> budget = error_budget(CycleModel(Code.named("4,2,2")), {"eps": 1e-3}, m=10)
        >>> list(budget.discard.classes)
        ['eta', 'p1', 'p2', 'readout', 'reset']
    """
    evaluator = evaluator_of(model)
    if is_traced((noise, m)):
        raise JaxqedError("error_budget needs concrete numbers. Under jit, use jax.grad instead.")
    m = as_scalar(m, "m", 1)
    if evaluator.repeats:
        noise = {**as_mapping({} if noise is None else noise, "{'eps': 1e-3}"), "m": m}
    elif m != 1:
        warn("m has no effect: a whole circuit has no interval. Leave it out.")
    settings = evaluator.check(noise)
    parts = evaluator.weights(settings)
    written = [np.asarray(own, float) for own in jitted(_written, evaluator)(settings)]

    def both(listener: Listener | None) -> Any:
        pull = jitted(_pull_back, evaluator)
        with unguarded():
            if evaluator.cost().gradient_memory >= _LARGE_BYTES:
                pull = _compiled_for_memory(pull.lower(written, settings, listener))
            return pull(written, settings, listener)

    rates, gradients = reporting(progress, both)
    evaluator.review(rates)
    tables = [part.table for part in parts.values()]

    def by_location(cases: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(tables, cases, strict=True)
        return np.concatenate([np.bincount(t.owner, c, len(t.locations)) for t, c in pairs])

    probabilities = by_location(written)
    shares = [part.shares_at(own) for part, own in zip(parts.values(), written, strict=True)]
    classes = [keys for part in parts.values() for keys in part.classes]
    sensitivities = []
    for i, name in enumerate(_RATES):
        slopes = by_location([s * np.asarray(g)[i] for s, g in zip(shares, gradients, strict=True)])
        sensitivities.append(_sensitivity(float(rates[name]), slopes, probabilities, classes))
    locations = tuple(
        place._replace(part=name or place.part)
        for name, part in parts.items()
        for place in part.table.locations
    )
    logical_error, discard = sensitivities
    return ErrorBudget(locations, probabilities, logical_error, discard, evaluator.method)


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


def _written(evaluator: Evaluator, settings: Settings) -> list[jax.Array]:
    return [part.written(settings) for part in evaluator.weights(settings).values()]


def _pull_back(
    evaluator: Evaluator,
    written: list[jax.Array],
    settings: Settings,
    listener: Listener | None,
) -> tuple[dict[str, jax.Array], list[jax.Array]]:
    """The two rates, and their gradients by each written probability, from one forward pass."""

    def rates(written: list[jax.Array]) -> tuple[jax.Array, dict[str, jax.Array]]:
        found = evaluator.losses(written, settings, listener)
        return jnp.stack([found[name] for name in _RATES]), found

    _, pull, found = jax.vjp(rates, written, has_aux=True)
    return found, jax.lax.map(pull, jnp.eye(2))[0]


def _sensitivity(
    rate: float, slopes: np.ndarray, probabilities: np.ndarray, classes: Sequence[Sequence[str]]
) -> Sensitivity:
    slopes = slopes + 0 * rate  # an undefined rate has no slope either
    elasticities = slopes * probabilities / (rate or np.nan)

    def ranked(members: Iterable[Sequence[str]]) -> dict[str, float]:
        totals: dict[str, float] = {}
        for keys, value in zip(members, elasticities.tolist(), strict=True):
            for key in keys:
                totals[key] = totals.get(key, 0.0) + value
        return dict(sorted(totals.items(), key=lambda item: -item[1]))

    groups = ranked(keys[1:2] or keys for keys in classes)
    return Sensitivity(rate, ranked(classes), elasticities, slopes, groups)
