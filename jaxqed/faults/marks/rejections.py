"""The digits of a small discard rate, where a sum drops more than the rejected shots.

With hidden rows, the sum also drops every impossible history of marks, so the discard has to be 1
less the acceptance. When that leaves too few digits, a second sum adds up the rejected shots.
"""

import math
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp

from jaxqed.arguments import ratio
from jaxqed.engine.cost import Cost
from jaxqed.engine.problem import MARK, Channel, Mask, Problem
from jaxqed.engine.sharing import runs_at_once
from jaxqed.engine.summation import Summation
from jaxqed.faults.source import Point, Posed

# Shares of a float's digits. A quick second sum is run to keep the first, which is 10 digits of
# float64. A slow one is run only to keep the second, which is 6.
_WANTED_DIGITS, _NEEDED_DIGITS = 0.65, 0.4
_QUICK_SECONDS = 0.5  # about the time to compile it
_MOST_SLOWDOWN = 1000  # past this many times the first sum, a warning serves better than a wait


class Rejections:
    """The chance that any required row of `posed` is flipped. Its first sum has this `cost`."""

    def __init__(self, posed: Posed, keep: int, cost: Cost) -> None:
        self._posed = posed
        self._keep = keep
        self._cost = cost

    @property
    def rounding(self) -> float:
        """The absolute error of 1 less the acceptance, whose logarithm has parts of this size."""
        return _last_place() * max(4.0, self._posed.excess * math.log(2))

    @cached_property
    def _summation(self) -> Summation:
        """The kept rows are summed out, and a flip of a required one is tallied, not dropped."""
        kept = Mask(range(self._keep))
        channels = [
            channel._replace(basis=tuple(mask - kept for mask in channel.basis))
            for channel in self._posed.channels
        ]
        channels += [Channel((mask,), (), MARK) for mask in self._posed.handles()[self._keep :]]
        return Summation(Problem(channels), "The digits of a small discard", "Use fewer rounds.")

    @property
    def _is_affordable(self) -> bool:
        cost = self._summation.cost
        return cost.fits and cost.seconds < _MOST_SLOWDOWN * max(
            self._cost.seconds, _QUICK_SECONDS / 5
        )

    def _least(self, digits: float) -> float:
        """The least discard that has this share of a float's digits without a second sum."""
        return self.rounding / _last_place() ** digits

    def sharpened(self, rough: jax.Array, point: Point) -> jax.Array:
        """`rough` with its lost digits. Its derivatives have theirs already."""
        value, cases = jax.lax.stop_gradient((rough, point.cases))
        at_once = runs_at_once(value)
        if (at_once and not value < self._least(_WANTED_DIGITS)) or not self._is_affordable:
            return rough
        is_quick = self._summation.cost.seconds < max(_QUICK_SECONDS, self._cost.seconds)
        is_small = value < self._least(_WANTED_DIGITS if is_quick else _NEEDED_DIGITS)
        if at_once:
            return self._summed(cases) + (rough - value) if is_small else rough

        # In a batch, each point decides for itself, and only one register is held at a time.
        @jax.custom_batching.sequential_vmap
        def chosen(is_small: jax.Array, value: jax.Array, cases: jax.Array) -> jax.Array:
            return jax.lax.cond(is_small, self._summed, lambda _: value, cases)

        return chosen(is_small, value, cases) + (rough - value)

    def _summed(self, cases: jax.Array) -> jax.Array:
        passed, rejected = self._summation(self._posed.weights(Point(cases))).register.ravel()
        return ratio(rejected, passed + rejected)

    def doubt(self, discard: jax.Array) -> Any:
        """1 where `discard` has too few digits, because the second sum is out of reach."""
        is_small = discard < self._least(_NEEDED_DIGITS / 2)
        if (runs_at_once(discard) and not is_small) or self._is_affordable:
            return jnp.zeros(())
        return is_small.astype(float)


def _last_place() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)
