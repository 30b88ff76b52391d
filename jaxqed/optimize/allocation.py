"""Noise budgets: the best use of a total, and the loosest hardware that meets a target."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import optax

from jaxqed.arguments import Noise, as_scalar
from jaxqed.errors import JaxqedError, warn
from jaxqed.models.cycle.runs.position import EXACT
from jaxqed.models.interface import Model
from jaxqed.models.validity import LIMIT_NAMES, MAX_REJECTION
from jaxqed.optimize.descent import Solution
from jaxqed.optimize.hardware import Box, Hardware
from jaxqed.optimize.jobs import warn_if_unsettled
from jaxqed.optimize.search import Search, is_feasible

# The box is cut to what the total could buy, times this. The margin leaves it to the total to stop
# the search, so that it is the one named as binding.
_MARGIN = 1.01


@dataclass(frozen=True)
class Allocation:
    """How a noise budget is spent. If the optimiser did not converge, most fields are None.

    Attributes:
        converged: Whether the optimiser reached an optimum.
        steps: The steps that it took.
        noise: The new noise.
        m: The interval, for a cycle.
        value: The metric there.
        spend: Each class's cost times its decades of improvement; negative where it is loosened.
        marginal_values: The change in the metric for one more unit of spending on each class.
        binding: The limits that are met.
        last_step: The noise at which the optimiser stopped, if it did not converge.
        uncertainty: 0 unless the value is of a job too large to follow exactly; see `Outcome`.

    Example:
        >>> Allocation(converged=False, steps=5000, last_step={"p2": 1e-4}).noise is None
        True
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
    """Spend a budget on the noise where it does the most good.

    Args:
        model: A cycle or a whole circuit.
        noise: The present noise.
        costs: The price of a tenfold improvement in each class of noise that may change.
        total: The most to spend.
        metric: "logical_error", "acceptance" or "efficiency".
        m: A cycle's interval. If it is left out, it is optimised too.
        depth: Makes error and acceptance those at the end of a job of so many layers.
        bounds: The (least, most) value of any of those classes.
        max_rejection: The largest share of the shots that one cycle may reject.
        optimizer: An Optax optimiser to use in place of the default descent.
        steps: The most steps of one descent.

    Returns:
        The new noise, and what was spent on each class.

    Example:
        >>> import jaxqed, stim
        >>> errors = stim.DetectorErrorModel("error(0.1) D0 L0\\nerror(0.2) D0")
        >>> model = jaxqed.CircuitModel(errors)
        >>> found = budget(model, {}, {"scale": 1.0}, 1.0)  # doctest: +SKIP
        >>> print(f"{found.noise['scale']:.2f}")  # doctest: +SKIP
        0.10
    """
    space = Hardware(model, noise, costs, metric, m, depth)
    total = float(as_scalar(total, "total"))
    low, high = space.box(bounds, looser=False)
    spare = total - space.prices @ low[:-1]
    if spare < 0:
        raise JaxqedError(
            f"Meeting the bounds costs {total - spare:.4g}, past the total. Raise it."
        )
    affordable = np.minimum(high, low + np.append(_MARGIN * spare / space.prices, np.inf))
    search = Search(space, Box(low, affordable), max_rejection, optimizer, steps)
    return _answer(search, search.run(total=total), "total", Box(low, high))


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
    """The cheapest noise that meets a target.

    A class may become worse than it is now, by default up to 100 times, which earns its cost back.

    Args:
        model: A cycle or a whole circuit.
        noise: The present noise.
        costs: The price of a tenfold improvement in each class of noise that may change.
        target: The value that the metric must reach.
        metric: "logical_error", "acceptance" or "efficiency".
        m: A cycle's interval. If it is left out, it is optimised too.
        depth: Makes error and acceptance those at the end of a job of so many layers.
        bounds: The (least, most) value of any of those classes.
        max_rejection: The largest share of the shots that one cycle may reject.
        optimizer: An Optax optimiser to use in place of the default descent.
        steps: The most steps of one descent.

    Returns:
        The new noise, and what was spent on each class.

    Example:
        >>> import jaxqed, stim
        >>> errors = stim.DetectorErrorModel("error(0.1) D0 L0\\nerror(0.2) D0")
        >>> model = jaxqed.CircuitModel(errors)
        >>> found = loosest(model, {}, {"scale": 1.0}, 1e-3)  # doctest: +SKIP
        >>> print(f"{found.value:.0e}")  # doctest: +SKIP
        1e-03
    """
    space = Hardware(model, noise, costs, metric, m, depth)
    target = float(as_scalar(target, "target", 0, math.inf if metric == "efficiency" else 1))
    box = space.box(bounds, looser=True)
    search = Search(space, box, max_rejection, optimizer, steps)
    terms = search.terms(target=target)
    if not any(is_feasible(terms, point) for point in search.samples):
        reach = search.run()
        if reach.converged and not is_feasible(terms, reach.point):
            best, _ = space.measure(reach.point)
            raise JaxqedError(
                f"The target {metric} of {target:g} is out of reach: the best within the bounds is "
                f"{best.metric:.6g}. Relax it, or let more classes improve."
            )
        search.samples.append(reach.point)
    return _answer(search, search.run(target=target), "target", box)


def _answer(search: Search, found: Solution, constraint: str, box: Box) -> Allocation:
    """`box` is the user's own, which the search may have narrowed."""
    space = search.space
    point = found.point
    measured, gradients = jax.tree.map(np.asarray, space.measure(point))
    if not found.converged:
        cause = ""
        if measured.rejection > search.max_rejection:
            cause = f"the rejection there is {measured.rejection:.3g}; "
        warn(
            f"The optimiser did not converge in {found.steps} steps, so there is no answer "
            f"({cause}see last_step). Allow more steps, or check that the limits can be met."
        )
        return Allocation(False, found.steps, last_step=space.values(point))

    def by_class(values: np.ndarray) -> dict[str, float]:
        return dict(zip(space.keys, values.tolist(), strict=True))

    m = round(10 ** point[-1]) if space.free_m else space.settings.get("m")
    if m is not None:
        m = int(m) if m % 1 == 0 else float(m)
    if space.depth is None or space.metric == "efficiency":
        warn_if_unsettled(space.evaluator, {**space.noise, **space.values(point), "m": m})
    binding = list(itertools.compress([constraint, *LIMIT_NAMES], found.multipliers > 0))
    for i, key in enumerate(space.keys):
        if point[i] <= box.low[i]:
            binding.append(f"{key} at its most")
        elif point[i] >= box.high[i]:
            binding.append(f"{key} at its least")
    return Allocation(
        converged=True,
        steps=found.steps,
        noise=space.noise | space.values(point),
        m=m,
        value=float(measured.metric),
        spend=by_class(space.prices * point[:-1]),
        marginal_values=by_class(gradients.metric[:-1] / space.prices),
        binding=tuple(binding),
        uncertainty=float(measured.uncertainty) if measured.uncertainty > EXACT else 0.0,
    )
