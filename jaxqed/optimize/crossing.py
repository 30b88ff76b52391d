"""The noise at which detection breaks even with PEC."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import brentq

from jaxqed.arguments import Noise
from jaxqed.errors import JaxqedError, JaxqedWarning, TooLargeError, unknown
from jaxqed.models.cycle.model import CycleModel
from jaxqed.models.validity import MAX_REJECTION, PEC_THRESHOLD, Validity
from jaxqed.optimize.intervals import interval
from jaxqed.optimize.jobs import concrete_cycle, cycle_rates, warn_if_unsettled

# Factors are tried in steps of 2, out to 2^20 = 1e6 either way.
_STEP = math.log(2)
_STEPS = 20
_EDGE_HALVINGS = 12  # they place the limit on rejection to 2^-12 of a step, or 0.02% of the noise
_TOLERANCE = 1e-12  # of the root, in the logarithm of the factor
_ROUNDING = 1e-9  # a larger shortfall of SE at the root means that SE steps over 1/4


@dataclass(frozen=True)
class BreakEven:
    """The noise at which SE = 1/4.

    Attributes:
        factor: The factor on the given noise.
        noise: The noise with that factor.
        m: The interval there.
        wins_below: Whether SE passes 1/4 on the side of weaker noise.
        efficiency: The SE there. It is a little above 1/4 if SE steps over that, as when the best m
            lies on a limit.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code.named("4,2,2"))
        >>> break_even(model, {"eps": 1e-3}).wins_below  # doctest: +SKIP
        True
    """

    factor: float
    noise: dict[str, Any]
    m: float
    wins_below: bool
    efficiency: float


class _Trial(NamedTuple):
    """Both are NaN where the noise is too strong to have an answer."""

    margin: float  # SE - 1/4
    m: float


_Trials = Callable[[float], _Trial]  # by the logarithm of the factor


def break_even(
    model: CycleModel,
    noise: Noise,
    m: float | None = None,
    *,
    keys: Iterable[str] | None = None,
    max_rejection: float = MAX_REJECTION,
) -> BreakEven:
    """The factor nearest 1 on the noise that gives SE = 1/4.

    Args:
        model: The cycle.
        noise: The noise, as for `CycleModel.rates`.
        m: The interval. If it is left out, each noise level gets its own best one.
        keys: The noise keys that the factor multiplies; by default, every strength.
        max_rejection: The largest share of the shots that one cycle may reject.

    Returns:
        The factor, and the noise and interval there.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code.named("4,2,2"))
        >>> print(f"{break_even(model, {'eps': 1e-3}).efficiency:.2f}")  # doctest: +SKIP
        0.25
    """
    evaluator = concrete_cycle(model, noise)
    _, base, _ = evaluator.bind_interval(noise, 1 if m is None else m)
    validity = Validity.checked(max_rejection)
    if keys is None:
        base = {"scale": 1.0, **base} if "scale" in model.noise_keys else base
        keys = [key for key in base if key in (*evaluator.strengths, "scale")]
    varied = [keys] if isinstance(keys, str) else list(keys)
    for key in varied:
        if key not in base:
            raise unknown("key of the given noise:", key, base)

    def scaled(log: float) -> dict[str, Any]:
        def times(key: str) -> Any:
            factor = math.exp(log) if key in varied else 1
            return jax.tree.map(lambda value: (np.asarray(value) * factor).tolist(), base[key])

        return {key: times(key) for key in base}

    @cache
    def trial(log: float) -> _Trial:
        try:
            # The given noise has had its warnings, and SE does not need the logical error's digits.
            with warnings.catch_warnings(action="ignore", category=JaxqedWarning):
                if m is None:
                    best = interval(model, scaled(log), max_rejection=max_rejection)
                    return _Trial(best.efficiency - PEC_THRESHOLD, best.m)
                rates = cycle_rates(evaluator, evaluator.check({**scaled(log), "m": m}))
        except TooLargeError:
            raise
        except JaxqedError:
            return _Trial(math.nan, math.nan)
        if not validity.holds(rates["rejection"], rates["infidelity"]):
            return _Trial(math.nan, math.nan)
        return _Trial(rates["efficiency"] - PEC_THRESHOLD, m)

    if (bracket := _nearest_bracket(trial)) is None:
        raise _no_crossing(trial, varied)
    low, high = bracket
    root = brentq(lambda log: trial(log).margin, low, high, xtol=_TOLERANCE)
    wins_below = trial(low).margin > 0
    if trial(root).margin < -_ROUNDING:  # it has landed on the losing side of a step
        root += 10 * (-_TOLERANCE if wins_below else _TOLERANCE)
    efficiency = trial(root).margin + PEC_THRESHOLD
    warn_if_unsettled(evaluator, {**scaled(root), "m": trial(root).m})
    return BreakEven(math.exp(root), scaled(root), trial(root).m, wins_below, efficiency)


def _nearest_bracket(trial: _Trials) -> tuple[float, float] | None:
    """Two logarithms, as near to 0 as can be found, between which the margin changes sign."""
    for step in sorted(range(-_STEPS, _STEPS), key=lambda step: abs(step + 0.5)):
        low = step * _STEP
        high = (step + 1) * _STEP
        if not math.isnan(trial(low).margin) and math.isnan(trial(high).margin):
            # A crossing may lie just inside the limit on rejection.
            for _ in range(_EDGE_HALVINGS):
                middle = (low + high) / 2
                if trial(middle).margin * trial(low).margin > 0:
                    low = middle
                else:
                    high = middle
        if trial(low).margin * trial(high).margin <= 0:
            return low, high
    return None


def _no_crossing(trial: _Trials, varied: list[str]) -> JaxqedError:
    logs = np.arange(-_STEPS, _STEPS + 1) * _STEP
    seen = np.array([trial(log).margin for log in logs.tolist()]) + PEC_THRESHOLD
    factors = np.exp(logs[~np.isnan(seen)])
    span = "is undefined for factors from 1e-6 to 1e6"
    if len(factors):
        span = (
            f"stays within {np.nanmin(seen):.4g} .. {np.nanmax(seen):.4g} for factors from "
            f"{factors[0]:.2g} to {factors[-1]:.2g}"
        )
    beyond = ""
    if math.isnan(seen[-1]):
        beyond = " Stronger noise is past the limit on rejection or mixing."
    return JaxqedError(
        f"SE never crosses 1/4: it {span} on {', '.join(varied)}.{beyond} "
        "Try another interval, code or choice of keys."
    )
