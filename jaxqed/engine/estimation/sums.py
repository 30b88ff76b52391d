"""Rates from the samples, at any noise.

An accepted shot is a union of minimal undetected sets. If those were independent, each would be one
more flip, whose odds w are the product of its members'. The rates would then be exact:

    log acceptance = log P(no detectable flip) + the sum over sets of log(1 + w)

and `effects` would give the logical error from the failing sets' angles, atanh w. But sets that
share a flip exclude each other. With h and f the odds of the harmless and failing sets that overlap
a set, its logarithm is divided by 1 + (h + f) / 2 and its angle by 1 + h. That is right to first
order in the overlap, and `uncertainty` bounds the rest. docs/methods/estimates.md derives it.

A sum over all sets of g(w) is estimated as the sum over the sample of value x g(w) / w.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.engine.estimation.effects import Effects, Flipped, effects_of, flipped_observables
from jaxqed.engine.estimation.flips import Flips
from jaxqed.engine.estimation.sample import OVERLAP_FACTOR, Sample, Terms, terms_of
from jaxqed.engine.estimation.spans import sum_by
from jaxqed.engine.estimation.uncertainty import Evidence, assess, rises_of

# Below this, three terms of a series are exact to x^3 / 4 = 3e-16.
_SERIES_BELOW = 1e-5

# A search is crowded out if less than this part of what it found can occur. A choice, which trades
# the time of another search against the variance.
_CROWDED_OUT = 0.1


@dataclass(frozen=True, eq=False)
class Sums:
    """All that a search found. `cases`, below, is the probability of each case of the channels."""

    flips: Flips
    steering: np.ndarray  # the odds of each flip at which the samples have their weights
    failing: Sample
    harmless: Sample

    def rates(self, cases: Any, xp: Any = jnp) -> dict[str, Any]:
        """The rates by name. "sparse" and "biased" are true where that makes them unreliable."""
        flips = self.flips.odds(cases, xp)
        ratios = flips.odds / self.steering
        failing, harmless = self._terms(ratios, xp)

        log_acceptance = flips.log_quiet + self._log_gain(self.failing, failing, xp)
        log_acceptance = log_acceptance + self._log_gain(self.harmless, harmless, xp)
        error = self._effects.logical_error(_angles(failing, xp), xp)
        # Sampling error may carry either past its bound. `maximum` would halve the slope at 0.
        log_acceptance = xp.where(log_acceptance > 0, 0, log_acceptance)
        error = xp.where(error < 0, 0, error)

        constant = jax.lax.stop_gradient if xp is jnp else lambda tree: tree
        uncertainty = assess(
            Evidence(self.failing, constant(failing)),
            Evidence(self.harmless, constant(harmless)),
            self._effects,
            rises_of(self.flips, self.steering, constant(ratios)),
            constant(error),
            xp,
        )
        if not self.flips.observables or self.is_empty_handed:
            error = xp.nan
        error = error * xp.where(log_acceptance == -xp.inf, xp.nan, 1)

        # To a derivative, the error bar is a fixed fraction of the error. It is NaN where that is.
        size = xp.where(error > 0, error, 1 + 0 * error)
        standard_error = xp.hypot(uncertainty.spread, uncertainty.bias)
        return {
            "acceptance": xp.exp(log_acceptance),
            "discard": 0 - xp.expm1(log_acceptance),
            "logical_error": error,
            "standard_error": standard_error * size / constant(size),
            "bias": uncertainty.bias * size / constant(size),
            "sparse": uncertainty.is_sparse | self.is_empty_handed,
            "biased": uncertainty.is_biased | flips.past_half,
        }

    def observable_errors(self, cases: jax.Array) -> jax.Array:
        """The chance that each observable is flipped, given acceptance."""
        failing, _ = self._terms(self.flips.odds(cases).odds / self.steering, jnp)
        angles = _angles(failing, jnp)[self._flipped.sets]
        by_observable = sum_by(self._flipped.observables, angles, self.flips.observables)
        errors = -jnp.expm1(-2 * by_observable) / 2
        return jnp.where(errors < 0, 0, errors) * (jnp.nan if self.is_empty_handed else 1)

    @property
    def is_empty_handed(self) -> bool:
        """Whether failing sets may exist, but none was found."""
        return not len(self.failing.sizes) and self.failing.remainder > 0

    def is_crowded_out(self, cases: np.ndarray) -> bool:
        """Whether the failing sets were mostly sought among faults that `cases` rule out."""
        ratios = self.flips.odds(cases, np).odds / self.steering
        possible = self.failing.weights @ abs(self.failing.products(ratios, np))
        return bool(possible < _CROWDED_OUT * self.failing.weights.sum())

    @cached_property
    def _effects(self) -> Effects:
        return effects_of(self.failing)

    @cached_property
    def _flipped(self) -> Flipped:
        return flipped_observables(self.flips, self.failing)

    def _terms(self, ratios: Any, xp: Any) -> tuple[Terms, Terms]:
        return terms_of(self.failing, self.harmless, self.flips.sites, self.steering, ratios, xp)

    def _log_gain(self, sample: Sample, terms: Terms, xp: Any) -> Any:
        """What the sets of one kind add to the log of the acceptance."""
        overlap = xp.maximum(terms.harmless_overlap + terms.failing_overlap, 0)
        logs = terms.values * _over_argument(xp.log1p, terms.odds, -1 / 2, xp)
        logs = logs / (1 + OVERLAP_FACTOR / 2 * overlap)
        # A flip that fires no detector is a set by itself, and was left out of `log_quiet` too.
        is_detected = self.flips.detected[sample.members[sample.starts]]
        return xp.where(is_detected, logs, 0).sum()


def _angles(failing: Terms, xp: Any) -> Any:
    """Each failing set's part of the sum of the angles."""
    angles = failing.values * _over_argument(xp.arctanh, failing.odds, 0, xp)
    return angles / (1 + OVERLAP_FACTOR * xp.maximum(failing.harmless_overlap, 0))


def _over_argument(function: Any, x: Any, second: float, xp: Any) -> Any:
    """function(x) / x, with its slopes at 0, for a series that begins x + second x^2 + x^3 / 3."""
    is_small = abs(x) < _SERIES_BELOW
    largest = 1 - 8 * xp.finfo(x.dtype).eps  # just short of the functions' poles
    safe = xp.where(is_small, 0.5, xp.clip(x, -largest, largest))
    return xp.where(is_small, 1 + x * (second + x / 3), function(safe) / safe)
