"""The error budget: how much each class of noise, and each location, matters."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import limits
from jaxqed.arguments import Noise, as_mapping, as_scalar, is_traced
from jaxqed.engine.gradient_guard import unguarded
from jaxqed.engine.progress import Listener, Progress, reporting
from jaxqed.errors import JaxqedError, warn
from jaxqed.faults.table import Location
from jaxqed.models.compilation import jitted
from jaxqed.models.interface import Evaluator, Model, Settings, evaluator_of

_LARGE_BYTES = 2**28  # a gradient predicted to take less cannot exhaust a machine
_WASTEFUL_BYTES = 2**30  # a pass with this much working memory runs for longer than it compiles
_FRUGAL: dict[str, Any] = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
_RATES = ("logical_error", "discard")

_Found = dict[str, jax.Array]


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
    return budget_and_rates(model, noise, m, progress=progress)[0]


def budget_and_rates(
    model: Model, noise: Noise | None, m: Any, progress: Progress | None
) -> tuple[ErrorBudget, _Found]:
    """`error_budget`, and the evaluator's `losses` that it found on the way."""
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
    tables = [part.table for part in parts.values()]
    rates, given, by_rate = reporting(progress, partial(_gradients, evaluator, settings))
    evaluator.review(rates)

    def unpadded(cases: Sequence[Any]) -> list[np.ndarray]:
        pairs = zip(tables, cases, strict=True)
        return [np.asarray(own, float)[: len(table.written)] for table, own in pairs]

    written = unpadded(given)

    def by_location(cases: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(tables, cases, strict=True)
        return np.concatenate([np.bincount(t.owner, c, len(t.locations)) for t, c in pairs])

    probabilities = by_location(written)
    shares = [part.shares_at(own) for part, own in zip(parts.values(), written, strict=True)]
    classes = [keys for part in parts.values() for keys in part.classes]
    sensitivities = []
    for name, gradients in zip(_RATES, map(unpadded, by_rate), strict=True):
        slopes = by_location([s * g for s, g in zip(shares, gradients, strict=True)])
        sensitivities.append(_sensitivity(float(rates[name]), slopes, probabilities, classes))
    locations = tuple(
        place._replace(part=name or place.part)
        for name, part in parts.items()
        for place in part.table.locations
    )
    logical_error, discard = sensitivities
    return ErrorBudget(locations, probabilities, logical_error, discard, evaluator.method), rates


def _gradients(
    evaluator: Evaluator, settings: Settings, listener: Listener | None
) -> tuple[_Found, list[Any], list[Any]]:
    """The losses, the written probabilities, and the gradient of each rate by those.

    One forward pass serves both backward passes.
    """
    is_large = evaluator.cost().gradient_memory >= _LARGE_BYTES
    with unguarded():
        if not is_large and (written := evaluator.padded_written(settings)):
            pull, found = _forward(evaluator, written, settings, listener)
            return found, written, [pull(unit)[0] for unit in _units()]
        written = jitted(_written, evaluator)(settings)
        passes = partial(_wide_passes, evaluator) if is_large else jitted(_all_passes, evaluator)
        found, by_rate = passes(written, settings, listener)
        return found, written, by_rate


def _units() -> list[tuple[Any, ...]]:
    """For each rate, the cotangents that ask for its gradient alone."""
    return [tuple(unit) for unit in np.eye(len(_RATES), dtype=jnp.result_type(float))]


def _all_passes(
    evaluator: Evaluator, written: list[Any], settings: Settings, listener: Listener | None
) -> tuple[_Found, list[Any]]:
    """To be one program, which is the quickest to compile and to call."""
    pull, found = _forward(evaluator, written, settings, listener)
    stacked = jax.lax.map(lambda unit: pull(tuple(unit))[0], jnp.eye(len(_RATES)))
    return found, [[own[i] for own in stacked] for i in range(len(_RATES))]


def _wide_passes(
    evaluator: Evaluator, written: list[Any], settings: Settings, listener: Listener | None
) -> tuple[_Found, list[Any]]:
    """As separate programs, which need two thirds of the memory of one."""
    first = jitted(_forward, evaluator).lower(written, settings, listener)
    second = jitted(_backward, evaluator).lower(first.out_info[0], _units()[0])
    with ThreadPoolExecutor(2) as pool:  # most of compiling takes one core
        forward, backward = pool.map(_compiled_for_memory, (first, second))
    pull, found = forward(written, settings, listener)
    # In turn, so that the two passes do not hold their working memory at once.
    return found, [jax.block_until_ready(backward(pull, unit)) for unit in _units()]


def _written(evaluator: Evaluator, settings: Settings) -> list[jax.Array]:
    return [part.written(settings) for part in evaluator.weights(settings).values()]


def _forward(
    evaluator: Evaluator, written: list[Any], settings: Settings, listener: Listener | None
) -> tuple[Any, _Found]:
    """The function that takes the rates' cotangents to the gradient, and the losses."""

    def rates(written: list[jax.Array]) -> tuple[tuple[jax.Array, ...], _Found]:
        found = evaluator.losses(written, settings, listener)
        return tuple(found[name] for name in _RATES), found

    return jax.vjp(rates, written, has_aux=True)[1:]


def _backward(_: Evaluator, pull: Any, cotangents: tuple[Any, ...]) -> list[jax.Array]:
    return pull(cotangents)[0]


def _compiled_for_memory(lowered: jax.stages.Lowered) -> Any:
    """A wide pass, refused if it would take too much memory."""
    compiled = lowered.compile()
    # XLA's frugal order helps a pass that replays steps, but can harm one that does not.
    if _bytes(compiled, "temp") > _WASTEFUL_BYTES:
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # its options change between releases
            frugal = lowered.compile(_FRUGAL)
            compiled = min(compiled, frugal, key=lambda one: _bytes(one, "temp"))
    limits.require_memory(
        sum(_bytes(compiled, kind) for kind in ("argument", "temp", "output")),
        "A budget by location",
        "jax.jvp by a class's noise key gives its entry in twice the memory of the rates.",
    )
    return compiled


def _bytes(compiled: Any, kind: str) -> int:
    return getattr(compiled.memory_analysis(), f"{kind}_size_in_bytes", 0)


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
