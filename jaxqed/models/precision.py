"""How far rounding may have moved a result, and the warning when that is too far."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import is_traced
from jaxqed.errors import warn

_ROUNDINGS = 16  # bounds the measured error of an infidelity, in units of the last place
_MIXED = 0.1
_BY_SERIES = "analysis.taylor_rates gives its series in the noise."
_WEAK = 1e-20  # with any stronger noise, a float64 rate of 0 is taken to be a true 0


def is_single() -> bool:
    return jnp.result_type(float) == np.float32


def epsilon() -> float:
    """The last place of the floats in use. `jnp.finfo(float)` is float64's, whichever they are."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def _smallest() -> float:
    """The terms of a smaller sum begin to underflow."""
    return 1e-30 if is_single() else 1e-290


def least_resolved() -> float:
    """A cycle's logical error above this is resolved, whatever its infidelity."""
    odds = 1 if is_single() else _MIXED / (1 - _MIXED)
    return _ROUNDINGS * epsilon() * odds / _tolerated()


def _tolerated() -> float:
    return 1e-2 if is_single() else 1e-8


def cancellation(logical_error: jax.Array, infidelity: jax.Array) -> jax.Array:
    """The relative error of a cycle's logical error, which is a difference of two infidelities."""
    # Near the mixed state the error is 1e-15 at most, and the rate has lost its meaning anyway.
    wrong = jnp.where(is_single() | (infidelity < _MIXED), jnp.minimum(infidelity, 0.5), 0)
    floor = _ROUNDINGS * jnp.finfo(wrong.dtype).eps * wrong
    size = jnp.maximum(abs(logical_error) * (1 - wrong), floor)
    return jax.lax.stop_gradient(floor / jnp.where(size > 0, size, 1))


def underflow(rate: jax.Array, strongest: jax.Array) -> jax.Array:
    """1 if `rate` may have lost digits by underflow. `strongest` is the size of the noise."""
    doubtful = (rate != 0) | is_single() | (strongest < _WEAK)
    return ((abs(rate) < _smallest()) & (strongest > 0) & doubtful).astype(rate.dtype)


def warn_of_rounding(doubts: Mapping[str, Any], remedy: str = _BY_SERIES) -> None:
    if is_traced(doubts):
        return

    def worst(name: str) -> float:
        return float(np.fmax.reduce(np.asarray(doubts.get(name, 0)), None, initial=0))

    kind = "float64"
    if is_single():
        kind, remedy = "float32", "Unset JAX_ENABLE_X64 for float64."
    if worst("cancellation") > _tolerated():
        size = (
            f"{worst('cancellation'):.0e} of itself" if worst("cancellation") < 1 else "any factor"
        )
        warn(
            f"{kind} cannot resolve the logical error here: it is a difference of two much larger "
            f"infidelities, and rounding may have changed it by {size}. {remedy}"
        )
    if worst("underflow"):
        warn(
            f"{kind} cannot resolve a rate here: it is below {_smallest():g}, where its terms "
            "underflow, so it may be too small or 0. "
            f"{remedy if is_single() else 'Use more noise.'}"
        )
