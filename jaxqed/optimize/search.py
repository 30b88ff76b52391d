"""The search behind a noise budget: a spread of starts, a descent, and then a whole interval."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.stats import qmc

from jaxqed.arguments import as_count
from jaxqed.errors import JaxqedError
from jaxqed.models.validity import LIMIT_NAMES, Validity
from jaxqed.optimize.descent import Descent, Solution, Terms
from jaxqed.optimize.hardware import Box, Hardware, Measured

# SE has several peaks, so descents start from the best of a spread of points. These are choices,
# which trade time against the chance of ending on a lower peak.
_SAMPLES = 128
_SLOW_SAMPLES = 4  # for a model that takes longer than the next
_SLOW_SECONDS = 0.05
_INTERVAL_SAMPLES = 16  # at the present noise, over the first of the next decades
_INTERVAL_DECADES = 5
_EFFICIENCY_STARTS = 3

# Rates below these no longer count by their logarithm, so that a rate of 0 stays finite.
_TINY = 1e-30
_TINY_IN_FLOAT32 = 1e-12  # the square of a rate over this must not overflow


class Search:
    """Without a `total` or a `target`, it seeks the best metric in the box."""

    def __init__(
        self,
        space: Hardware,
        box: Box,
        max_rejection: float,
        optimizer: optax.GradientTransformation | None,
        steps: int,
    ) -> None:
        self.space = space
        self.box = box
        self.optimizer = optimizer
        self.max_rejection = Validity.checked(max_rejection).max_rejection
        self.steps = as_count(steps, "steps", 1)
        self.samples = _samples(space, box)

    def terms(
        self, total: float | None = None, target: float | None = None, whole: bool = False
    ) -> Terms:
        """While m is free and not yet `whole`, a job's metric must be smooth in it."""
        space = self.space
        smooth = space.free_m and space.depth is not None and not whole

        def at(point: np.ndarray) -> tuple[jax.Array, jax.Array]:
            measured = space.measure(point, smooth)
            limit = self.max_rejection
            return _terms(space.metric, *measured, point, space.prices, limit, total, target)

        return at

    def run(self, total: float | None = None, target: float | None = None) -> Solution:
        low, high = self.box
        terms = self.terms(total, target)
        count = _EFFICIENCY_STARTS if self.space.metric == "efficiency" else 1
        starts = sorted(self.samples, key=lambda point: _rank(terms, point))[:count]
        _, objective = _rank(terms, starts[0])
        if objective == math.inf:
            raise JaxqedError(f"The {self.space.metric} is undefined for this model and noise.")
        if (low == high).all():
            return Solution(low, is_feasible(terms, low), 0, np.zeros(1 + len(LIMIT_NAMES)))

        descent = Descent(terms, self.optimizer)
        found = _best(terms, [descent.minimise(start, low, high, self.steps) for start in starts])
        if not (self.space.free_m and found.converged):
            return found

        # The interval must be whole, so descend again with it fixed at each nearby integer.
        if self.space.depth is not None:
            terms = self.terms(total, target, whole=True)
            descent = Descent(terms, self.optimizer)
        solutions = []
        for m in self._whole_intervals(10 ** found.point[-1]):
            start, least, most = (_at_interval(point, m) for point in (found.point, low, high))
            solutions.append(descent.minimise(start, least, most, self.steps))
        return _best(terms, [*solutions, found._replace(converged=False)])

    def _whole_intervals(self, m: float) -> list[int]:
        nearby = {math.floor(m), math.ceil(m)}
        if (depth := self.space.depth) is not None:
            # A short last interval wastes a check, so the even spacings nearby are tried too.
            counts = max(math.floor(depth / m), 1), math.ceil(depth / m)
            nearby |= {math.ceil(depth / count) for count in counts}
        longest = math.floor(10 ** self.box.high[-1] + 1e-6)  # the power may round down
        return sorted({min(whole, longest) for whole in nearby})


def is_feasible(terms: Terms, point: np.ndarray) -> bool:
    values, _ = terms(point)
    return bool(np.all(np.asarray(values)[1:] <= 0))


def _samples(space: Hardware, box: Box) -> list[np.ndarray]:
    """The present noise, the best noise, and a spread that is denser near the low corner."""
    low, high = box
    count = _SAMPLES if space.evaluator.cost().seconds < _SLOW_SECONDS else _SLOW_SAMPLES
    spread = qmc.Halton(len(low), scramble=False).random(count) ** 2
    present = np.clip(np.zeros(len(low)), low, high)
    samples = [present, np.append(high[:-1], low[-1]), *(low + spread * (high - low))]
    if space.free_m:
        logs = np.linspace(low[-1], min(high[-1], _INTERVAL_DECADES), _INTERVAL_SAMPLES)
        samples += [np.append(present[:-1], log_m) for log_m in logs]
    return samples


def _at_interval(point: np.ndarray, m: int) -> np.ndarray:
    return np.append(point[:-1], math.log10(m))


def _rank(terms: Terms, point: np.ndarray) -> tuple[float, float]:
    """How far the constraints are broken, and then the objective. NaN counts as infinite."""
    values, _ = terms(point)
    objective, *constraints = np.nan_to_num(np.asarray(values, float), nan=np.inf)
    return float(np.maximum(constraints, 0).sum()), float(objective)


def _best(terms: Terms, solutions: list[Solution]) -> Solution:
    """It counts the steps of them all."""
    chosen = min(solutions, key=lambda one: (not one.converged, _rank(terms, one.point)))
    return chosen._replace(steps=sum(one.steps for one in solutions))


def _badness(metric: str, value: jax.Array) -> jax.Array:
    """Lower is better. Rates span decades, so they count by logarithms that stay finite at 0."""
    if metric == "efficiency":
        return -value
    loss = value if metric == "logical_error" else -jnp.log(value + _TINY)
    return jnp.arcsinh(loss / (_TINY if loss.dtype == np.float64 else _TINY_IN_FLOAT32))


@jax.jit(static_argnums=0)
def _terms(
    metric: str,
    measured: Measured,
    gradients: Measured,
    point: Any,
    prices: Any,
    max_rejection: Any,
    total: Any,
    target: Any,
) -> tuple[jax.Array, jax.Array]:
    """The objective, the main constraint and those of `LIMIT_NAMES`; and their Jacobian."""

    def terms(values: jax.Array, point: jax.Array) -> jax.Array:
        at = Measured(*values)
        badness = _badness(metric, at.metric)
        spend = prices @ point[:-1]
        if target is not None:
            main = [spend, badness - _badness(metric, target)]
        elif total is not None:
            main = [badness, spend - total]
        else:
            main = [badness, jnp.full((), -1.0)]  # a constraint that always holds
        return jnp.stack([*main, *Validity(max_rejection).excess(at.rejection, at.infidelity)])

    values = jnp.stack(measured)
    by_values, by_point = jax.jacfwd(terms, (0, 1))(values, point)
    return terms(values, point), by_values @ jnp.stack(gradients) + by_point
