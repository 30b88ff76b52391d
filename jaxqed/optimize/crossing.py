"""The noise at which detection breaks even with PEC."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import numpy as np
from scipy.optimize import brentq

from jaxqed.arguments import Noise
from jaxqed.errors import JaxqedError, JaxqedWarning, TooLargeError, unknown
from jaxqed.models.cycle.model import CycleModel
from jaxqed.models.validity import MAX_REJECTION, PEC_THRESHOLD, Validity
from jaxqed.optimize.intervals import interval
from jaxqed.optimize.jobs import concrete_cycle, cycle_rates

_STEP, _STEPS = math.log(2), 20


@dataclass(frozen=True)
class BreakEven:
    """The `factor` on the noise at which SE = 1/4, that `noise`, and the interval `m` there.

    `wins_below` says whether SE passes 1/4 on the side of weaker noise. `efficiency` is the SE
    there. It is a little above 1/4 if SE steps over that, as when the best m lies on a limit.
    """

    factor: float
    noise: dict[str, Any]
    m: float
    wins_below: bool
    efficiency: float


def break_even(
    model: CycleModel,
    noise: Noise,
    m: float | None = None,
    *,
    keys: Iterable[str] | None = None,
    max_rejection: float = MAX_REJECTION,
) -> BreakEven:
    """The factor nearest 1 on the noise `keys` (by default, every strength) that gives SE = 1/4.

    With `m` left out, each noise level gets its own best interval.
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
    def margin(log: float) -> tuple[float, float]:
        """SE - 1/4 and the interval, or NaN where the noise is too strong to have an answer."""
        try:
            # The given noise has had its warnings, and SE does not need the logical error's digits.
            with warnings.catch_warnings(action="ignore", category=JaxqedWarning):
                if m is None:
                    best = interval(model, scaled(log), max_rejection=max_rejection)
                    return best.efficiency - PEC_THRESHOLD, best.m
                rates = cycle_rates(evaluator, evaluator.check({**scaled(log), "m": m}))
        except TooLargeError:
            raise
        except JaxqedError:
            return math.nan, math.nan
        valid = validity.holds(rates["rejection"], rates["infidelity"])
        return rates["efficiency"] - PEC_THRESHOLD if valid else math.nan, m

    for step in sorted(range(-_STEPS, _STEPS), key=lambda step: abs(step + 0.5)):
        low, high = step * _STEP, (step + 1) * _STEP
        # A crossing may lie just inside the limit on rejection.
        for _ in range(12 if not math.isnan(margin(low)[0]) and math.isnan(margin(high)[0]) else 0):
            middle = (low + high) / 2
            same_side = margin(middle)[0] * margin(low)[0] > 0
            low, high = (middle, high) if same_side else (low, middle)
        if margin(low)[0] * margin(high)[0] <= 0:
            root = brentq(lambda log: margin(log)[0], low, high, xtol=1e-12)
            wins_below = margin(low)[0] > 0
            # Where SE steps over 1/4, the root may have landed on the losing side of the step.
            if margin(root)[0] < -1e-9:
                root += -1e-11 if wins_below else 1e-11
            above, best_m = margin(root)
            efficiency = above + PEC_THRESHOLD
            return BreakEven(math.exp(root), scaled(root), best_m, wins_below, efficiency)
    seen = (
        np.array([margin(step * _STEP)[0] for step in range(-_STEPS, _STEPS + 1)]) + PEC_THRESHOLD
    )
    span = "is undefined for factors from 1e-6 to 1e6"
    if len(factors := np.exp((np.flatnonzero(~np.isnan(seen)) - _STEPS) * _STEP)):
        span = (
            f"stays within {np.nanmin(seen):.4g} .. {np.nanmax(seen):.4g} for factors from "
            f"{factors[0]:.2g} to {factors[-1]:.2g}"
        )
    beyond = " Stronger noise is past the limit on rejection or mixing." * math.isnan(seen[-1])
    raise JaxqedError(
        f"SE never crosses 1/4: it {span} on {', '.join(varied)}.{beyond} "
        "Try another interval, code or choice of keys."
    )
