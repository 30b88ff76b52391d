"""The space that a noise budget searches: decades of improvement in each class, and log m."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import Noise, as_mapping, as_scalar, is_traced
from jaxqed.errors import JaxqedError, JaxqedWarning, unknown
from jaxqed.models.compilation import compiled_with_static
from jaxqed.models.interface import Evaluator, Model, evaluator_of

METRICS = ("efficiency", "logical_error", "acceptance")
_NOT_CLASSES = ("bias", "locations", "angles")  # noise keys that are not one strength or factor

# The default range, in decades. These are choices, and `bounds` overrides the first two.
_BETTER_DECADES = 8
_LOOSER_DECADES = 2
_INTERVAL_DECADES = 9
_SHRINK_DECADES = 0.05  # a step back from noise that is not valid


class Box(NamedTuple):
    """The least and the greatest point."""

    low: np.ndarray
    high: np.ndarray


class Measured(NamedTuple):
    """What the search needs at one point."""

    metric: Any
    rejection: Any  # of one cycle
    infidelity: Any  # after the first
    uncertainty: Any  # of the metric; see `Outcome`


class Hardware:
    """A point has log10(present / new) for each key of `costs`, and last log10(m)."""

    def __init__(
        self,
        model: Model,
        noise: Noise,
        costs: Mapping[str, float],
        metric: str,
        m: float | None,
        depth: float | None,
    ) -> None:
        self.evaluator = evaluator_of(model)
        self.metric = metric
        self.cyclic = self.evaluator.repeats
        known = [name for name in METRICS if self.cyclic or name != "efficiency"]
        if metric not in known:
            raise unknown("metric for this model:", metric, known)
        if is_traced(noise) or not isinstance(costs, Mapping) or not costs:
            raise JaxqedError("Give concrete noise, and costs such as {'p2': 2, 'readout': 1}.")
        if not self.cyclic and (m is not None or depth is not None):
            raise JaxqedError("A whole circuit has no m or depth. Leave them out.")
        self.free_m = self.cyclic and m is None
        if self.free_m and metric != "efficiency" and depth is None:
            raise JaxqedError(
                f"The {metric} of one cycle is always best at m = 1. Give m, or the depth of a job."
            )
        self.depth = None if depth is None else as_scalar(depth, "depth", 1)
        self.noise = dict(as_mapping(noise, "{'eps': 1e-3}"))
        self.settings = self.evaluator.check(self.noise | ({} if m is None else {"m": m}))
        self.keys = tuple(costs)
        self.limits: dict[str, tuple[float, float]] = {}  # the user's bounds, once `box` has them
        self.present = np.array([self._present(key) for key in self.keys])
        self.prices = np.array([as_scalar(costs[key], f"The cost of {key}") for key in self.keys])
        if not self.prices.all():
            raise JaxqedError(
                "A cost is 0. Give positive costs; set free improvements in the noise."
            )

    def _checked(self, settings: Noise) -> dict[str, Any]:
        """A trial setting. A class under study may leave the user's eps with nothing to set."""
        with warnings.catch_warnings(action="ignore", category=JaxqedWarning):
            return self.evaluator.check(settings)

    def _present(self, key: str) -> float:
        known = [name for name in self.evaluator.noise_keys if name not in _NOT_CLASSES]
        if key not in known:
            raise unknown("noise class", key, known)
        value = self.evaluator.present(key, self.settings)
        if isinstance(value, Mapping) or np.ndim(value) or not value > 0:
            raise JaxqedError(
                f"To be improved, {key} needs one positive value. Set it in the noise."
            )
        return float(value)

    def box(self, bounds: Mapping[str, Any] | None, looser: bool) -> Box:
        """The range of the search. By default noise only improves, unless `looser`."""
        low, high = self._default_box(looser)
        for key, pair in (bounds or {}).items():
            if key not in self.keys:
                raise unknown("bounded class", key, self.keys)
            least, most = self.limits[key] = _checked_bounds(key, pair)
            i = self.keys.index(key)
            low[i] = math.log10(self.present[i] / most)
            low[i] = low[i] if looser else max(low[i], 0)
            high[i] = math.log10(self.present[i] / least) if least else max(high[i], low[i])
            if high[i] < low[i]:
                raise JaxqedError(f"{key} is already below its bounds {pair}. Widen them.")
        self._checked(self.settings | self.values(low))
        return Box(low, high)

    def _default_box(self, looser: bool) -> Box:
        low = np.zeros(len(self.keys) + 1)
        high = np.full(len(low), float(_BETTER_DECADES))
        high[-1] = math.log10(self.depth) if self.depth else _INTERVAL_DECADES
        if not self.free_m:
            low[-1] = high[-1] = math.log10(self.settings.get("m", 1))
        if looser:
            is_probability = np.isin(self.keys, self.evaluator.strengths)
            up_to_a_half = np.clip(np.log10(2 * self.present), -_LOOSER_DECADES, 0)
            low[:-1] = np.where(is_probability, up_to_a_half, -_LOOSER_DECADES)
            # Factors multiply, so the range shrinks until every probability stays valid.
            while not self._valid(low):
                low[:-1] = np.minimum(low[:-1] + _SHRINK_DECADES, 0)
        return Box(low, high)

    def _valid(self, point: np.ndarray) -> bool:
        try:
            self._checked(self.settings | self.values(point))
        except JaxqedError:
            return False
        return True

    def values(self, point: np.ndarray) -> dict[str, float]:
        """The varied noise, kept inside the user's bounds against rounding."""
        pairs = zip(self.keys, self.present / 10 ** point[:-1], strict=True)
        return {key: float(np.clip(p, *self.limits.get(key, (0, np.inf)))) for key, p in pairs}

    def measure(self, point: Any, smooth: bool = False) -> tuple[Measured, Measured]:
        """The values at `point`, and their gradients.

        With `smooth`, a job has depth / m cycles even if that is not whole.
        """
        arrays = self.settings, self.present, self.depth, point
        return _measure(self.evaluator, *arrays, self.keys, self.metric, smooth)


def _checked_bounds(key: str, pair: Any) -> tuple[float, float]:
    if np.shape(pair) == (2,):
        least, most = (float(as_scalar(bound, f"A bound of {key}")) for bound in pair)
        if 0 <= least <= most and most > 0:
            return least, most
    raise JaxqedError(f"The bounds of {key} are {pair}. Give (least, most), with most above 0.")


@compiled_with_static(5, 6, 7)
def _measure(
    evaluator: Evaluator,
    settings: Noise,
    present: jax.Array,
    depth: jax.Array | None,
    point: jax.Array,
    keys: tuple[str, ...],
    metric: str,
    smooth: bool,
) -> tuple[Measured, Measured]:
    def measured(point: jax.Array) -> tuple[Measured, Measured]:
        varied = {**settings, **dict(zip(keys, present / 10 ** point[:-1], strict=True))}
        if evaluator.repeats:
            varied["m"] = 10 ** point[-1]
        cycle = evaluator.rates(varied)
        if depth is not None and metric != "efficiency":
            judged = evaluator.job(varied, depth, smooth)
        elif metric not in cycle:  # a cycle gives its acceptance as a rejection
            judged = cycle | {metric: 1 - cycle["rejection"]}
        else:
            judged = cycle
        zero = jnp.zeros(())
        found = Measured(
            metric=judged[metric],
            rejection=cycle.get("rejection", zero),
            infidelity=cycle.get("infidelity", zero),
            uncertainty=jnp.asarray(judged.get("uncertainty", zero), float),
        )
        return found, found

    gradients, values = jax.jacfwd(measured, has_aux=True)(point)
    return values, gradients
