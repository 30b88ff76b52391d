"""Noise budgets: the best use of a total, and the loosest hardware that meets a target."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.stats import qmc

from jaxqed.arguments import Noise, as_count, as_scalar
from jaxqed.errors import JaxqedError, warn
from jaxqed.models.cycle.runs.position import EXACT
from jaxqed.models.interface import Model
from jaxqed.models.validity import LIMIT_NAMES, MAX_REJECTION, Validity
from jaxqed.optimize.descent import Descent, Solution, Terms
from jaxqed.optimize.hardware import Hardware

_SAMPLES, _STARTS = 128, 3
_TINY = 1e-30


@dataclass(frozen=True)
class Allocation:
    """The new `noise`, the interval `m` for a cycle, and the metric's `value` there.

    `spend` is each class's cost times its decades of improvement, negative where it is loosened.
    `marginal_values` is the change in the metric for one more unit of spending on each class, and
    `binding` lists the limits that are met. If the optimiser did not converge there is no answer:
    those fields are None, and `last_step` holds the noise at which it stopped. `uncertainty` is 0
    unless the value is of a job whose code is too large to follow exactly; see `Outcome`.
    """

    converged: bool
    steps: int
    noise: dict[str, Any] | None = None
    m: float | None = None
    value: float | None = None
    spend: dict[str, float] | None = None
    marginal_values: dict[str, float] | None = None
    binding: tuple[str, ...] | None = None
    last_step: dict[str, float] | None = None
    uncertainty: float = 0.0


def budget(
    model: Model,
    noise: Noise,
    costs: Mapping[str, float],
    total: float,
    *,
    metric: str = "logical_error",
    m: float | None = None,
    depth: float | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    max_rejection: float = MAX_REJECTION,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 5000,
) -> Allocation:
    """Spend at most `total` for the best `metric`: "logical_error", "acceptance" or "efficiency".

    `costs` gives the price of a tenfold improvement in each class, and `bounds` its (least, most)
    value. A cycle's interval is `m` or, if that is left out, is optimised too. With `depth`, error
    and acceptance are those at the end of a job of that many layers.
    """
    space = Hardware(model, noise, costs, metric, m, depth)
    total, (low, high) = float(as_scalar(total, "total")), space.box(bounds, looser=False)
    spare = total - space.prices @ low[:-1]
    if spare < 0:
        raise JaxqedError(
            f"Meeting the bounds costs {total - spare:.4g}, past the total. Raise it."
        )
    # The margin leaves it to the total to stop the search, so that it is named as binding.
    affordable = np.minimum(high, low + np.append(1.01 * spare / space.prices, np.inf))
    search = _Search(space, low, affordable, max_rejection, optimizer, steps)
    return search.answer(search.run(total=total), "total", high)


def loosest(
    model: Model,
    noise: Noise,
    costs: Mapping[str, float],
    target: float,
    *,
    metric: str = "logical_error",
    m: float | None = None,
    depth: float | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    max_rejection: float = MAX_REJECTION,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 5000,
) -> Allocation:
    """The cheapest noise whose `metric` meets `target`. The other arguments are as in `budget`.

    A class may become worse than it is now, by default up to 100 times, which earns its cost back.
    """
    space = Hardware(model, noise, costs, metric, m, depth)
    target = float(as_scalar(target, "target", 0, math.inf if metric == "efficiency" else 1))
    search = _Search(space, *space.box(bounds, looser=True), max_rejection, optimizer, steps)
    terms = search.terms(target=target)
    if not any(_feasible(terms, point) for point in search.samples):
        reach = search.run()
        if reach.converged and not _feasible(terms, reach.point):
            raise JaxqedError(
                f"The target {metric} of {target:g} is out of reach: the best within the bounds is "
                f"{space.measure(reach.point)[0][0]:.6g}. Relax it, or let more classes improve."
            )
        search.samples.append(reach.point)
    return search.answer(search.run(target=target), "target", search.high)


def _feasible(terms: Terms, point: np.ndarray) -> bool:
    return bool(np.all(np.asarray(terms(point)[0])[1:] <= 0))


def _badness(metric: str, value: jax.Array) -> jax.Array:
    """Lower is better. Rates span decades, so they count by logarithms that stay finite at 0."""
    if metric == "efficiency":
        return -value
    loss = value if metric == "logical_error" else -jnp.log(value + _TINY)
    return jnp.arcsinh(loss / (_TINY if loss.dtype == np.float64 else 1e-12))


@jax.jit(static_argnums=0)
def _terms(
    metric: str, measured: Any, point: Any, prices: Any, limit: Any, total: Any, target: Any
) -> tuple[jax.Array, jax.Array]:
    """The objective, the main constraint, and the limits on rejection and on mixing."""

    def terms(values: jax.Array, point: jax.Array) -> jax.Array:
        badness, spend = _badness(metric, values[0]), prices @ point[:-1]
        if target is not None:
            pair = spend, badness - _badness(metric, target)
        else:
            pair = badness, jnp.full((), -1.0) if total is None else spend - total
        return jnp.stack([*pair, *Validity(limit).excess(values[1], values[2])])

    by_values, by_point = jax.jacfwd(terms, (0, 1))(measured[0], point)
    return terms(measured[0], point), by_values @ measured[1] + by_point


class _Search:
    def __init__(
        self,
        space: Hardware,
        low: np.ndarray,
        high: np.ndarray,
        max_rejection: float,
        optimizer: optax.GradientTransformation | None,
        steps: int,
    ) -> None:
        self.space, self.low, self.high, self.optimizer = space, low, high, optimizer
        self.limit = Validity.checked(max_rejection).max_rejection
        self.steps = as_count(steps, "steps", 1)
        # SE has several peaks, so the descent starts from the best of a spread of points.
        count = _SAMPLES if space.evaluator.cost().seconds < 0.05 else 4
        spread = qmc.Halton(len(low), scramble=False).random(count) ** 2
        present = np.clip(np.zeros(len(low)), low, high)
        self.samples = [present, np.append(high[:-1], low[-1]), *(low + spread * (high - low))]
        for log_m in np.linspace(low[-1], min(high[-1], 5), 16 * space.free_m):
            self.samples.append(np.append(present[:-1], log_m))

    def terms(
        self, total: float | None = None, target: float | None = None, whole: bool = False
    ) -> Terms:
        """While m is free and not yet `whole`, a job's metric must be smooth in it."""
        space = self.space
        smooth = space.free_m and space.depth is not None and not whole
        return lambda point: _terms(
            space.metric,
            space.measure(point, smooth),
            point,
            space.prices,
            self.limit,
            total,
            target,
        )

    def run(self, total: float | None = None, target: float | None = None) -> Solution:
        terms = self.terms(total, target)

        def rank(point: np.ndarray) -> tuple[float, float]:
            values = np.nan_to_num(np.asarray(terms(point)[0], float), nan=np.inf)
            return float(np.maximum(values[1:], 0).sum()), float(values[0])

        def best(solutions: list[Solution]) -> Solution:
            chosen = min(solutions, key=lambda one: (not one.converged, rank(one.point)))
            return chosen._replace(steps=sum(one.steps for one in solutions))

        starts = sorted(self.samples, key=rank)[
            : _STARTS if self.space.metric == "efficiency" else 1
        ]
        if rank(starts[0])[1] == math.inf:
            raise JaxqedError(f"The {self.space.metric} is undefined for this model and noise.")
        if (self.low == self.high).all():
            return Solution(self.low, _feasible(terms, self.low), 0, np.zeros(3))
        descent = Descent(terms, self.optimizer)
        found = best([descent.minimise(start, self.low, self.high, self.steps) for start in starts])
        if not (self.space.free_m and found.converged):
            return found
        m, whole, lengths = 10 ** found.point[-1], [], set()
        if self.space.depth is not None:
            terms = self.terms(total, target, whole=True)
            descent, cycles = Descent(terms, self.optimizer), self.space.depth / m
            # A short last interval wastes a check, so the even spacings nearby are tried too.
            lengths = {
                math.ceil(self.space.depth / c) for c in (max(cycles // 1, 1), -(-cycles // 1))
            }
        longest = math.floor(10 ** self.high[-1] + 1e-6)
        for rounded in sorted({min(x, longest) for x in (math.floor(m), math.ceil(m), *lengths)}):
            start, low, high = (
                np.append(x[:-1], math.log10(rounded)) for x in (found.point, self.low, self.high)
            )
            whole.append(descent.minimise(start, low, high, self.steps))
        return best([*whole, found._replace(converged=False)])

    def answer(self, found: Solution, constraint: str, bounded: np.ndarray) -> Allocation:
        """`bounded` is the user's own greatest point, which the search may have narrowed."""
        space, point = self.space, found.point
        (value, rejection, _, uncertainty), jacobian = map(np.asarray, space.measure(point))
        if not found.converged:
            cause = f"the rejection there is {rejection:.3g}; " if rejection > self.limit else ""
            warn(
                f"The optimiser did not converge in {found.steps} steps, so there is no answer "
                f"({cause}see last_step). Allow more steps, or check that the limits can be met."
            )
            return Allocation(False, found.steps, last_step=space.values(point))
        m = round(10 ** point[-1]) if space.free_m else space.settings.get("m")
        spend = space.prices * point[:-1]
        names = constraint, *LIMIT_NAMES
        limits = list(itertools.compress(names, found.multipliers > 0))
        for key, x, low, high in zip(space.keys, point, self.low, bounded, strict=False):
            if x <= low or x >= high:
                limits.append(f"{key} at its {'most' if x <= low else 'least'}")
        return Allocation(
            converged=True,
            steps=found.steps,
            noise=space.noise | space.values(point),
            m=None if m is None else int(m) if m % 1 == 0 else float(m),
            value=float(value),
            spend=dict(zip(space.keys, spend.tolist(), strict=True)),
            marginal_values=dict(
                zip(space.keys, (jacobian[0, :-1] / space.prices).tolist(), strict=True)
            ),
            binding=tuple(limits),
            uncertainty=float(uncertainty) if uncertainty > EXACT else 0.0,
        )
