"""The space that a noise budget searches: decades of improvement in each class, and log m."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import Noise, as_mapping, as_scalar, is_traced
from jaxqed.errors import JaxqedError, JaxqedWarning, unknown
from jaxqed.models.compilation import compiled_with_static
from jaxqed.models.interface import Evaluator, Model, evaluator_of

METRICS = ("efficiency", "logical_error", "acceptance")
_DECADES, _LOOSER_DECADES, _LONGEST_M = 8, 2, 9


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
        self.metric, self.cyclic = metric, self.evaluator.repeats
        if metric not in (known := METRICS[not self.cyclic :]):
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
        if key not in (
            known := [
                k for k in self.evaluator.noise_keys if k not in ("bias", "locations", "angles")
            ]
        ):
            raise unknown("noise class", key, known)
        value = self.evaluator.present(key, self.settings)
        if isinstance(value, Mapping) or np.ndim(value) or not value > 0:
            raise JaxqedError(
                f"To be improved, {key} needs one positive value. Set it in the noise."
            )
        return float(value)

    def box(self, bounds: Mapping[str, Any] | None, looser: bool) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest points. By default noise only improves, unless `looser`."""
        count = len(self.keys)
        low, high = np.zeros(count + 1), np.full(count + 1, float(_DECADES))
        if looser:
            strengths = np.isin(self.keys, self.evaluator.strengths)
            low[:-1] = np.where(
                strengths,
                np.clip(np.log10(2 * self.present), -_LOOSER_DECADES, 0),
                -_LOOSER_DECADES,
            )
        high[-1] = math.log10(self.depth) if self.depth else _LONGEST_M
        if not self.free_m:
            low[-1] = high[-1] = math.log10(self.settings.get("m", 1))
        # Factors multiply, so the default range shrinks until every probability stays valid.
        while looser and not self._valid(low):
            low[:-1] = np.minimum(low[:-1] + 0.05, 0)
        self.limits = {}
        for key, pair in (bounds or {}).items():
            if key not in self.keys:
                raise unknown("bounded class", key, self.keys)
            least, most = (
                (float(as_scalar(x, f"A bound of {key}")) for x in pair)
                if np.shape(pair) == (2,)
                else (1, 0)
            )
            i = self.keys.index(key)
            if not 0 <= least <= most or not most:
                raise JaxqedError(
                    f"The bounds of {key} are {pair}. Give (least, most), with most above 0."
                )
            low[i] = math.log10(self.present[i] / most)
            low[i] = low[i] if looser else max(low[i], 0)
            high[i] = math.log10(self.present[i] / least) if least else max(high[i], low[i])
            if high[i] < low[i]:
                raise JaxqedError(f"{key} is already below its bounds {pair}. Widen them.")
            self.limits[key] = least, most
        self._checked(self.settings | self.values(low))
        return low, high

    def _valid(self, point: np.ndarray) -> bool:
        try:
            self._checked(
                self.settings | dict(zip(self.keys, self.present / 10 ** point[:-1], strict=True)),
            )
        except JaxqedError:
            return False
        return True

    def values(self, point: np.ndarray) -> dict[str, float]:
        """The varied noise, kept inside the user's bounds against rounding."""
        pairs = zip(self.keys, self.present / 10 ** point[:-1], strict=True)
        return {key: float(np.clip(p, *self.limits.get(key, (0, np.inf)))) for key, p in pairs}

    def measure(self, point: Any, smooth: bool = False) -> tuple[jax.Array, jax.Array]:
        """The metric, a cycle's rejection, its first infidelity, and the metric's uncertainty.

        Then their Jacobian. With `smooth`, a job has depth / m cycles even if that is not whole.
        """
        arrays = self.settings, self.present, self.depth, point
        return _measure(self.evaluator, *arrays, self.keys, self.metric, smooth)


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
) -> tuple[jax.Array, jax.Array]:
    def measured(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        varied = {**settings, **dict(zip(keys, present / 10 ** point[:-1], strict=True))}
        varied |= {"m": 10 ** point[-1]} if evaluator.repeats else {}
        rates = evaluator.rates(varied)
        limited = [rates.get(name, 0.0) for name in ("rejection", "infidelity")]
        if depth is not None and metric != "efficiency":
            rates = evaluator.job(varied, depth, smooth)
        elif metric not in rates:
            rates[metric] = 1 - rates["rejection"]
        found = jnp.stack([rates[metric], *limited, rates.get("uncertainty", 0.0)])
        return found, found

    return jax.jacfwd(measured, has_aux=True)(point)[::-1]
