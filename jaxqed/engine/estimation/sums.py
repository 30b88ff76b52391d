"""Rates and their errors from the samples, at any noise.

An undetected pattern is a union of minimal undetected sets. If those were independent, each would
be one more flip, and the rates would follow exactly. Sets that share a flip are not, and that
overlap is the method's bias. Most of it is corrected here, and its size is reported.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.engine.estimation.flips import Flips, sum_by
from jaxqed.engine.estimation.sample import Sample

# What a reliable result needs.
FEWEST_SAMPLES = 200  # effective ones: with heavy tails, a small scatter may be luck
LARGEST_ERROR = 0.25
_LARGEST_BIAS = 0.05
_ACCEPTANCE_ERROR = 0.01

_LARGEST_SPAN = 256  # of effects on the observables that are combined exactly

# Two sets may share several flips, so summing over flips counts their overlap once or more.
_OVERLAP, _OVERLAP_DOUBT = 0.75, 0.5


class Terms(NamedTuple):
    """For each set of a sample."""

    values: Any  # its part of the sum
    odds: Any
    harmless: Any  # the odds of the other harmless sets that overlap it
    failing: Any


@dataclass(frozen=True, eq=False)
class Sums:
    """`steering` has the odds of each flip that the masses of the samples refer to."""

    flips: Flips
    steering: np.ndarray
    failing: Sample
    harmless: Sample

    def rates(self, cases: Any, xp: Any = jnp) -> dict[str, Any]:
        """`sparse` and `biased` are 1 where that makes the result unreliable."""
        odds, log_acceptance, past_half = self.flips.odds(cases, xp)
        ratios = odds / self.steering
        bad, good = self._terms(ratios, xp)
        for sample, terms in ((self.failing, bad), (self.harmless, good)):
            # A flip that fires no detector has been left out of both parts of the acceptance.
            counted = self.flips.detected[sample.members[sample.starts]]
            damping = 1 + _OVERLAP / 2 * xp.maximum(terms.harmless + terms.failing, 0)
            logs = terms.values * _over_argument(xp.log1p, terms.odds, -1 / 2, xp) / damping
            log_acceptance = log_acceptance + xp.where(counted, logs, 0).sum()
        log_acceptance = xp.where(log_acceptance > 0, 0, log_acceptance)
        error = self._error(bad, xp)
        error = xp.where(error < 0, 0, error)
        frozen = jax.lax.stop_gradient if xp is jnp else lambda tree: tree
        spread, bias, sparse, biased = self._doubts(xp, *frozen((ratios, bad, good, error)))
        biased |= past_half
        if not self.flips.observables or self.is_empty_handed:
            error, sparse = xp.nan, sparse | self.is_empty_handed
        error = error * xp.where(log_acceptance == -xp.inf, xp.nan, 1)
        # To a derivative, the error bar is a fixed fraction of the error.
        size = xp.where(error > 0, error, 1 + 0 * error)
        return {
            "acceptance": xp.exp(log_acceptance),
            "discard": 0 - xp.expm1(log_acceptance),
            "logical_error": error,
            "standard_error": xp.hypot(spread, bias) * size / frozen(size),
            "bias": bias * size / frozen(size),
            "sparse": sparse,
            "biased": biased,
        }

    @property
    def is_empty_handed(self) -> bool:
        """Whether failing sets exist, but none was found."""
        return not len(self.failing.sizes) and self.failing.promise > 0

    def is_crowded_out(self, cases: np.ndarray) -> bool:
        """Whether the failing sets were mostly sought among faults that `cases` rule out."""
        ratios = self.flips.odds(cases, np).odds / self.steering
        found = self.failing.masses @ abs(self.failing.products(ratios, np))
        return bool(found < 0.1 * self.failing.masses.sum())

    def observable_errors(self, cases: jax.Array) -> jax.Array:
        """The chance that each observable is flipped, given acceptance."""
        bad, _ = self._terms(self.flips.odds(cases).odds / self.steering, jnp)
        sets, observables = self._flipped
        angles = sum_by(observables, self._angles(bad, jnp)[sets], self.flips.observables)
        return jnp.maximum(-jnp.expm1(-2 * angles) / 2, 0) * (
            jnp.nan if self.is_empty_handed else 1
        )

    @cached_property
    def _flipped(self) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a failing set and an observable that it flips."""
        from scipy.sparse import coo_array, csr_array

        count, sample = self.flips.observables, self.failing
        pairs = [(i, row) for i, mask in enumerate(self.flips.masks) for row in mask if row < count]
        shape, ends = (len(self.steering), count), np.append(0, np.cumsum(sample.sizes))
        by_flip = coo_array(([1] * len(pairs), np.reshape(pairs, (-1, 2)).T.astype(int)), shape)
        by_set = csr_array(
            (np.ones_like(sample.members), sample.members, ends), (len(ends) - 1, shape[0])
        )
        found = (by_set @ by_flip).tocoo()
        return found.row[found.data % 2 == 1], found.col[found.data % 2 == 1]

    def _angles(self, bad: Terms, xp: Any) -> Any:
        """The inverse tanh of each failing set's odds, which adds among sets of one effect."""
        angles = bad.values * _over_argument(xp.arctanh, bad.odds, 0, xp)
        return angles / (1 + _OVERLAP * xp.maximum(bad.harmless, 0))

    def _terms(self, ratios: Any, xp: Any) -> list[Terms]:
        samples, sites = (self.failing, self.harmless), self.flips.sites
        products = [sample.products(ratios, xp) for sample in samples]
        values = [s.masses * product for s, product in zip(samples, products, strict=True)]
        loads = [
            sum_by(sites, sample.by_flip(own, len(sites), xp), len(sites), xp)[sites]
            for sample, own in zip(samples, values, strict=True)
        ]
        found = []
        for i, sample in enumerate(samples):
            odds, overlaps = sample.products(self.steering, np) * products[i], []
            for j in (1, 0):
                own = odds * (i == j)
                total = abs(values[j]).sum() - abs(own)
                overlaps.append(xp.minimum(sample.sums(loads[j], xp) - sample.sizes * own, total))
            found.append(Terms(values[i], odds, *overlaps))
        return found

    def _error(self, bad: Terms, xp: Any) -> Any:
        """Failing sets that flip the same observables cancel in pairs."""
        classes, count, parities = self._classes
        angles = sum_by(classes, self._angles(bad, xp), count, xp)
        if parities is None:
            return -xp.expm1(-xp.log1p(xp.tanh(angles)).sum())
        return (0 - xp.expm1(-2 * parities @ angles)).mean()

    @cached_property
    def _classes(self) -> tuple[np.ndarray, int, np.ndarray | None]:
        """Each failing set's effect, their count, and which each parity of observables sees."""
        labels, classes = np.unique(self.failing.labels, return_inverse=True)
        span = {0: 0}
        for label in labels.tolist():
            if label not in span:
                if len(span) == _LARGEST_SPAN:
                    return classes, len(labels), None
                span |= {label ^ other: len(span) + i for other, i in span.items()}
        places = np.array([span[label] for label in labels.tolist()], int)
        return classes, len(labels), np.bitwise_count(np.arange(len(span))[:, None] & places) % 2.0

    def _doubts(self, xp: Any, ratios: Any, bad: Terms, good: Terms, error: Any) -> tuple[Any, ...]:
        """The logical error's sampling error and bias, and whether either is too large."""
        weights = self.steering * self.flips.detected
        rises = abs(ratios) ** (1 / self.flips.faults) * self.flips.detected
        mean = (rises * weights).sum() / (weights.sum() or 1)
        spread, tail = self.failing.errors(bad.values, rises, mean, xp)
        other_spread, other_tail = self.harmless.errors(good.values, rises, mean, xp)

        _, count, parities = self._classes
        total = abs(bad.values).sum()
        parts = abs(bad.values) / xp.where(total > 0, total, 1)
        # Overlap between sets with one effect changes the error only in third order.
        rivals = bad.failing**2 if count == 1 else abs(bad.failing) / 2
        relative = (parts * (_OVERLAP_DOUBT * abs(bad.harmless) + rivals)).sum()
        relative += 1e3 * xp.finfo(parts.dtype).eps + (total**2 / 6 if parities is None else 0)
        bias = relative * xp.minimum(total, 1) + tail

        # Half of the error allowed in the acceptance is for bias, and half for three error bars.
        pairs = sum((abs(t.values) * (abs(t.harmless) + abs(t.failing))).sum() for t in (bad, good))
        biased = _OVERLAP_DOUBT * pairs / 2 + tail + other_tail > _ACCEPTANCE_ERROR / 2
        sparse = 3 * xp.hypot(spread, other_spread) > _ACCEPTANCE_ERROR / 2
        biased |= bias > _LARGEST_BIAS * error
        sparse |= spread > LARGEST_ERROR * error
        sparse |= (parts**2 * (1 - self.failing.chances)).sum() > 1 / FEWEST_SAMPLES
        return spread, bias, sparse | self.failing.is_short | self.harmless.is_short, biased


def _over_argument(function: Any, x: Any, slope: float, xp: Any) -> Any:
    """function(x) / x, for one that begins x + slope x^2 + x^3 / 3."""
    small, largest = abs(x) < 1e-5, 1 - 8 * xp.finfo(x.dtype).eps
    safe = xp.where(small, 0.5, xp.clip(x, -largest, largest))
    return xp.where(small, 1 + x * (slope + x / 3), function(safe) / safe)
