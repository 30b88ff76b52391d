"""Rates and their errors from a `ShotSample`, at any noise. `xp` is `jax.numpy`, or NumPy.

With r the rates of the flips, R the total rate of all clusters, and w a stored weight,

    failing = exp(-R) Σ w Π r / steering,   kept = Σ share w Π ... / Σ w Π ...,
    logical error = failing / kept,         acceptance = P(no checked flip) exp(R_checked) kept.

The first sum is over the failing shots, and the others over the plain ones. Each is taken at every
point of the trade-off curve. docs/methods/decoded-estimates.md derives them and the error bar.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.engine.estimation.flips import Flips
from jaxqed.engine.estimation.spans import sum_by
from jaxqed.engine.shots.clusters import flip_rates
from jaxqed.engine.shots.sample import ShotSample

# The scatter of fewer runs is itself too uncertain, so they are taken to disagree more than seen.
ENOUGH_RUNS = 24
# Runs are skewed, so a mean that is low tends to come with a scatter that is low too. To first
# order, z error bars must then grow by a part (2 z^2 + 1) g / (6 z sqrt(n)), for n runs of skewness
# g. A lognormal has g / sqrt(n) near 3 times the relative error, so at z = 2 the part is this many.
_SKEW = 2.25

# What a reliable result needs.
LARGEST_ERROR = 0.3
LARGEST_RUN_SHARE = 0.2  # heavy tails and slow mixing both show as one run that outweighs the rest
LARGEST_DISTRUST = 0.03  # which takes 14 runs of a stratum that has the whole answer
FEWEST_SHOTS = 100  # effective ones
LARGEST_BIAS = 0.1
LARGEST_ACCEPTANCE_ERROR = 0.03
_LARGEST_CHECKED_RATE = 2  # beyond it, shots have more cycles than `ClusterSource.shares` counts


class Sums(NamedTuple):
    """The terms of the three sums at one noise."""

    rates: Any  # of each flip
    failing: Any
    plain: Any
    checked: Any
    log_passing: Any  # the log of the acceptance over `kept`
    past_half: Any


class Scatter(NamedTuple):
    """What the runs say of each stratum, by [stratum, point], in the `unit` of each point."""

    unit: Any
    values: Any
    variances: Any
    distrust: Any  # the part of the variances' root that is there because the runs are few
    largest_run: Any


class Curve(NamedTuple):
    """For each point. `sparse` and `biased` are true where that makes it unreliable."""

    acceptance: Any
    discard: Any
    logical_error: Any
    standard_error: Any
    bias: Any
    acceptance_error: Any
    sparse: Any
    biased: Any


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads `sample`, whose sets are made of `flips`."""

    flips: Flips
    sample: ShotSample

    def sums(self, cases: Any, xp: Any) -> Sums:
        sample = self.sample
        odds, log_quiet, past_half = self.flips.odds(cases, xp)
        rates = flip_rates(self.flips.detected, odds, xp)
        ratios = self._ratios(rates, xp)
        checked = sample.checked.terms.values(ratios, 0.0, xp)
        total = xp.where(self._drawn & ~self.flips.detected, rates, 0).sum() + checked.sum()
        return Sums(
            rates,
            sample.failing.terms.values(ratios, -total, xp),
            sample.plain.terms.values(ratios, -total, xp),
            checked,
            log_quiet + checked.sum(),
            past_half,
        )

    def curve(self, cases: Any, xp: Any = jnp) -> Curve:
        sums = self.sums(cases, xp)
        kept, lost = self._kept(sums.plain, xp)
        failing = self._tails(self.sample.failing.points, sums.failing, xp)
        error = xp.where(kept > 0, failing / xp.where(kept > 0, kept, 1), xp.nan)
        log_passing = xp.minimum(sums.log_passing, 0)
        acceptance = xp.exp(log_passing) * kept
        discard = xp.exp(log_passing) * lost - xp.expm1(log_passing)

        frozen = jax.lax.stop_gradient if xp is jnp else lambda tree: tree
        spread, bias, kept_error, sparse, biased = self._doubts(xp, *frozen((sums, kept, failing)))
        # To a derivative, an error bar is a fixed fraction of its value.
        size = xp.where(error > 0, error, 1 + 0 * error)
        scale = size / frozen(size) / frozen(kept)
        return Curve(
            acceptance,
            discard,
            xp.where(error < 0, 0, error),
            xp.hypot(spread, bias) * scale,
            bias * scale,
            kept_error * acceptance,
            sparse,
            biased,
        )

    def observable_errors(self, cases: Any, xp: Any = jnp) -> Any:
        """The chance that each observable is mispredicted, given acceptance."""
        sums = self.sums(cases, xp)
        failing = self.sample.failing
        wrong = failing.wrong & (failing.points >= self.sample.cut)[:, None]
        return xp.maximum(sums.failing @ wrong, 0) / self._kept(sums.plain, xp)[0][self.sample.cut]

    def scatter(self, failing: Any, xp: Any) -> Scatter:
        """Each stratum's sum, and its variance from the disagreement of its independent runs."""
        own = self.sample.failing
        by_run = self._tails_by(own.terms.runs, len(own.strata), failing, xp)
        # Squares of the values themselves could underflow.
        largest = abs(by_run).max(0, initial=0)
        unit = xp.where(largest > 0, largest, 1)
        by_run = by_run / unit

        values = self._membership @ by_run
        deviations = by_run - own.efforts[:, None] * values[own.strata]
        freedom = np.maximum(1 - self._membership @ own.efforts**2, 1e-9)
        runs = np.maximum(self._membership.sum(1), 1)
        variances = self._membership @ deviations**2 * ((1 + 2 / runs) / freedom)[:, None]
        variances = _widened(variances, values, xp)
        distrust = np.maximum(1 / runs - 1 / ENOUGH_RUNS, 0)[:, None] * abs(values)
        return Scatter(unit, values, variances + distrust**2, distrust, largest / unit)

    def band_grains(self, failing: Any, xp: Any) -> Any:
        """By [point, band], what one more chain could have found."""
        own = self.sample.failing
        return own.grains * sum_by(own.bands, abs(failing), own.grains.shape[1], xp)

    def by_size(self, checked: Any, xp: Any) -> Any:
        """The total rate of the checked clusters of each size from 0."""
        own = self.sample.checked
        return sum_by(own.terms.sizes, abs(checked), len(own.unseen), xp)

    def kept_variance(self, plain: Any, kept: Any, xp: Any) -> Any:
        """The variance of `kept`, with a term for one shot that could have gone the other way."""
        own = self.sample.plain
        squares = (plain / plain.sum()) ** 2
        mixed = self._tails(own.points, squares * own.kept, xp)
        pure = self._tails(own.points, squares * own.kept**2, xp)
        variance = xp.maximum(pure - 2 * kept * mixed + kept**2 * squares.sum(), 0)
        # Plain weights average to 1. A miss shows that the shots do not cover this noise.
        return variance + (squares.sum() / xp.minimum(abs(plain.sum()), 1)) ** 2

    def checked_variance(self, checked: Any, xp: Any) -> Any:
        own = self.sample.checked
        by_run = sum_by(own.terms.runs, checked, len(own.efforts), xp)
        deviations = by_run - own.efforts * by_run.sum()
        return (deviations**2).sum() / max(1 - own.efforts @ own.efforts, 1e-9)

    def _doubts(self, xp: Any, sums: Sums, kept: Any, failing: Any) -> tuple[Any, ...]:
        """The error and the bias of `failing`, the relative error of the acceptance, and flags."""
        sample = self.sample
        scatter = self.scatter(sums.failing, xp)
        unit = scatter.unit
        by_size = self.by_size(sums.checked, xp)
        rise = self._largest_rise(sums.rates, xp)

        beyond = _beyond(by_size, xp) if sample.checked.unseen[-1] == 1 else 0.0
        left_out = xp.where(self._drawn, 0, abs(sums.rates)).sum()
        bias = by_size @ (sample.checked.unseen == 1) + beyond + left_out
        bias = bias + sample.unresolved * xp.maximum(rise, 1) ** max(len(by_size) - 1, 1)
        bias = xp.minimum(bias, 1) + 0 * kept

        kept_variance = self.kept_variance(sums.plain, kept, xp) / kept**2
        kept_error = xp.sqrt(kept_variance + self.checked_variance(sums.checked, xp) + beyond**2)
        parts = [
            unit * xp.sqrt(scatter.variances.sum(0)),
            self.band_grains(sums.failing, xp).sum(1),
            by_size @ np.where(sample.checked.unseen < 1, sample.checked.unseen, 0),
            self._hidden(rise, xp),
            failing * kept_error,
        ]
        spread = 0.0
        for part in parts:
            spread = xp.hypot(spread, part)

        largest = abs(sums.failing).max(initial=0)
        scaled = sums.failing / xp.where(largest > 0, largest, 1)
        noise = largest * xp.sqrt(self._tails(sample.failing.points, scaled**2, xp))
        settled = xp.hypot(spread, bias) <= LARGEST_ERROR * failing
        settled &= unit * scatter.largest_run <= LARGEST_RUN_SHARE * failing
        settled &= unit * scatter.distrust.sum(0) <= LARGEST_DISTRUST * failing
        settled &= noise * FEWEST_SHOTS**0.5 <= failing
        settled &= kept_error <= LARGEST_ACCEPTANCE_ERROR
        if not sample.failing.wrong.shape[1]:
            settled = kept_error <= LARGEST_ACCEPTANCE_ERROR
            bias = 0 * bias
        biased = (bias > LARGEST_BIAS * failing) | sums.past_half
        return spread, bias, kept_error, ~settled, biased | (by_size.sum() > _LARGEST_CHECKED_RATE)

    def _hidden(self, rise: Any, xp: Any) -> Any:
        """What a way to fail that every run missed could add, if no flip rose by more than `rise`.

        At home it is as large as one independent shot. It needs two flips, since each was decoded
        alone; and it is taken to need no more than those that were found.
        """
        sizes, orders = self._missed_at_home
        return (sizes * rise ** xp.where(rise < 1, 2, orders)).sum(0)

    @cached_property
    def _missed_at_home(self) -> tuple[np.ndarray, np.ndarray]:
        """By [stratum, point], the value of one independent shot, and the flips that it needs."""
        own = self.sample.failing
        with np.errstate(all="ignore"):
            sums = self.sums(self.sample.home, np)
            scatter = self.scatter(abs(sums.failing), np)
            counted = abs(sums.failing) * own.terms.sizes
            totals = self._tails_by(own.strata[own.terms.runs], len(self._membership), counted, np)
            background = abs(sums.plain) @ self.sample.plain.terms.sizes / abs(sums.plain).sum()
            orders = totals / scatter.unit / scatter.values - background
            sizes = scatter.unit * scatter.variances / scatter.values
        return np.nan_to_num(sizes), np.nan_to_num(orders).clip(1)

    def _largest_rise(self, rates: Any, xp: Any) -> Any:
        """The largest factor by which a fault has become likelier since the search."""
        rises = abs(self._ratios(rates, xp)) ** (1 / self.flips.faults)
        return rises.max(initial=0)

    def _ratios(self, rates: Any, xp: Any) -> Any:
        return xp.where(self._drawn, rates / np.where(self._drawn, self.sample.steering, 1), 0)

    def _kept(self, plain: Any, xp: Any) -> tuple[Any, Any]:
        """The parts that are kept and lost. Each is a sum of its own, so keeps its digits."""
        own = self.sample.plain
        by_point = sum_by(own.points, plain * own.kept, len(self.sample.gaps), xp)
        cut = xp.append(0.0, xp.cumsum(by_point)[:-1])
        lost = cut + (plain * (1 - own.kept)).sum()
        kept = xp.cumsum(by_point[::-1])[::-1]
        return kept / (kept + lost), lost / (kept + lost)

    def _tails(self, points: np.ndarray, values: Any, xp: Any) -> Any:
        """For each point, the sum over the shots that it keeps."""
        return xp.cumsum(sum_by(points, values, len(self.sample.gaps), xp)[::-1])[::-1]

    def _tails_by(self, groups: np.ndarray, count: int, values: Any, xp: Any) -> Any:
        """`_tails` of the failing shots, by [group, point]."""
        width = len(self.sample.gaps)
        table = sum_by(groups * width + self.sample.failing.points, values, count * width, xp)
        return xp.cumsum(table.reshape(count, width)[:, ::-1], 1)[:, ::-1]

    @cached_property
    def _drawn(self) -> np.ndarray:
        return self.sample.steering > 0

    @cached_property
    def _membership(self) -> np.ndarray:
        """[stratum, run]"""
        strata = self.sample.failing.strata
        return (np.arange(strata.max(initial=-1) + 1)[:, None] == strata).astype(float)


def _widened(variances: Any, values: Any, xp: Any) -> Any:
    """Variances by [stratum, point], with allowance for scatter that came out small by chance.

    A point's failures are a part of those of the points before it, so it is taken to be no more
    precise than they are on average.
    """
    squares = values**2
    relative = xp.minimum(variances / xp.where(squares > 0, squares, 1), 1)
    so_far = xp.cumsum(relative, 1) / np.arange(1, relative.shape[1] + 1)
    variances = xp.maximum(variances, so_far * squares)
    return variances * (1 + _SKEW * xp.sqrt(xp.maximum(relative, so_far))) ** 2


def _beyond(by_size: Any, xp: Any) -> Any:
    """The total rate of larger clusters, as a geometric series. Odd and even sizes may differ."""
    last = by_size[-2:].sum()
    before = by_size[-4:-2].sum()
    return last * (last / xp.maximum(before - last, xp.where(last > 0, 1e-2 * last, 1)))
