"""The error bar of an estimate, and whether it can be trusted.

The *spread* is what more samples would remove: the scatter of the groups, and allowances for sets
that no run found. The *bias* is what they would not: the overlap of sets, and the sizes that were
not sought. These are estimates, not proofs; experiments/calibration.py tests them on exact rates.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqed.engine.estimation.effects import Effects
from jaxqed.engine.estimation.flips import Flips
from jaxqed.engine.estimation.sample import GROUPS, OVERLAP_FACTOR_ERROR, Sample, Terms
from jaxqed.engine.estimation.spans import sum_by

# What "reliable" means. These are choices, and docs/estimates.md promises them.
FEWEST_SAMPLES = 200  # effective ones: with heavy tails, fewer may scatter little by chance
LARGEST_ERROR = 0.25  # the spread, as a part of the logical error
_LARGEST_BIAS = 0.05  # likewise
_ACCEPTANCE_ERROR = 0.01  # relative: half of it for the bias, and half for three times the spread

# Equal sets scatter little, yet every run can miss a kind of set that the scores slight. The spread
# allows for a kind with the part of the sum that this many sets of the whole population have.
# Measured on the memory of `test_equal_rounds_do_not_make_the_error_bar_too_small`: the worst of
# its four seeds is off by 38 error bars without this allowance, and by 2.4 with it.
HIDDEN_SETS = 40

# Two choices. Sizes whose sums do not fall are taken to fall by this part in each two, which makes
# the tail 100 times the last two. And rounding counts as this many last places of the result.
_LEAST_FALL = 1e-2
_ROUNDINGS = 1e3


class Evidence(NamedTuple):
    """The sets of one kind, and their terms at the noise asked for."""

    sample: Sample
    terms: Terms


class Rises(NamedTuple):
    """The factor by which each fault of a flip is likelier than in the search."""

    by_flip: Any  # 0 for a flip that fires no detector, since those are all listed
    mean: Any  # weighted by the odds in the search


class Uncertainty(NamedTuple):
    spread: Any  # of the logical error
    bias: Any
    is_sparse: Any  # whether the samples are too few, for the logical error or the acceptance
    is_biased: Any  # whether the bias of either is too large


def assess(
    failing: Evidence, harmless: Evidence, effects: Effects, rises: Rises, error: Any, xp: Any
) -> Uncertainty:
    """How far to trust the logical `error`, and the acceptance that goes with it."""
    spread = _spread(failing, rises, xp)
    tail = _tail(failing, xp)
    total = abs(failing.terms.values).sum()
    parts = abs(failing.terms.values) / xp.where(total > 0, total, 1)
    bias = _relative_bias(failing.terms, parts, total, effects, xp) * xp.minimum(total, 1) + tail

    # Both sums are terms of the log of the acceptance, which counts each overlapping pair once.
    pairs = (_overlapping_pairs(failing.terms) + _overlapping_pairs(harmless.terms)) / 2
    acceptance_bias = OVERLAP_FACTOR_ERROR * pairs + tail + _tail(harmless, xp)
    acceptance_spread = xp.hypot(spread, _spread(harmless, rises, xp))

    # The relative variance if the sets had survived independently is 1 / (effective samples).
    inverse_samples = (parts**2 * (1 - failing.sample.chances)).sum()
    is_sparse = (
        (spread > LARGEST_ERROR * error)
        | (3 * acceptance_spread > _ACCEPTANCE_ERROR / 2)
        | (inverse_samples > 1 / FEWEST_SAMPLES)
        | failing.sample.is_short
        | harmless.sample.is_short
    )
    is_biased = (bias > _LARGEST_BIAS * error) | (acceptance_bias > _ACCEPTANCE_ERROR / 2)
    return Uncertainty(spread, bias, is_sparse, is_biased)


def rises_of(flips: Flips, steering: np.ndarray, ratios: Any) -> Rises:
    """`ratios` are each flip's odds over its `steering` odds."""
    by_flip = abs(ratios) ** (1 / flips.faults) * flips.detected
    weights = steering * flips.detected
    return Rises(by_flip, (by_flip * weights).sum() / (weights.sum() or 1))


def variance_of_sum(totals: Any, efforts: np.ndarray) -> Any:
    """The variance of the sum of independent totals, whose means are in the ratio of `efforts`.

    For n equal efforts the divisor is Bessel's 1 - 1/n. It is 0 for one, and so is the numerator.
    """
    residuals = totals - efforts * totals.sum()
    return (residuals**2).sum() / max(1 - efforts @ efforts, 1e-9)


def _relative_bias(failing: Terms, parts: Any, total: Any, effects: Effects, xp: Any) -> Any:
    """What overlap leaves uncertain in the logical error. Each set has its part of the `total`."""
    # Two failing sets that overlap cannot both occur. With different effects that changes the error
    # by their product, or half of it for each. With one effect, only the next order changes.
    if effects.distinct == 1:
        from_failing = failing.failing_overlap**2
    else:
        from_failing = abs(failing.failing_overlap) / 2
    from_harmless = OVERLAP_FACTOR_ERROR * abs(failing.harmless_overlap)
    # Three effects that cancel, where those are not accounted for, have at most total^3 / 3!.
    cancelling = total**2 / 6 if effects.parities is None else 0
    rounding = _ROUNDINGS * xp.finfo(parts.dtype).eps
    return (parts * (from_harmless + from_failing)).sum() + (rounding + cancelling)


def _overlapping_pairs(terms: Terms) -> Any:
    return (abs(terms.values) * (abs(terms.harmless_overlap) + abs(terms.failing_overlap))).sum()


def _spread(evidence: Evidence, rises: Rises, xp: Any) -> Any:
    """The standard error of the sum of the values."""
    sample = evidence.sample
    values = evidence.terms.values
    total = abs(values).sum()
    unit = xp.where(total > 0, total, 1)  # squares of the values themselves could underflow
    by_group = sum_by(sample.groups, values / unit, GROUPS + 1, xp)[:GROUPS]
    scatter = unit * xp.sqrt(variance_of_sum(by_group, sample.efforts))
    hidden = HIDDEN_SETS / sample.population * (abs(values) * (1 - sample.chances)).sum()
    return xp.hypot(scatter, xp.hypot(_one_more_set(sample, rises, xp), hidden))


def _one_more_set(sample: Sample, rises: Rises, xp: Any) -> Any:
    """What one more set of each size could add, if it were made of the flips that rose most.

    The smallest takes just those, and a larger one adds flips of the mean rise.
    """
    typical = _typical_weights(sample)
    sizes = np.flatnonzero(typical)
    if not len(sizes):
        return 0.0
    smallest = int(sizes[0])
    padded = xp.append(rises.by_flip, xp.zeros(smallest))
    largest = np.sort(padded)[-smallest:] if xp is np else jax.lax.top_k(padded, smallest)[0]
    return largest.prod() * (rises.mean ** (sizes - smallest) @ typical[sizes])


def _typical_weights(sample: Sample) -> np.ndarray:
    """By size, the mean weight that resampling gave a set: 0 if the size is listed in full."""
    unit = sample.weights.max(initial=1e-300)
    weights = sample.weights / unit
    totals = sample.by_size(weights, np)
    typical = unit * sample.by_size(weights**2 * (1 - sample.chances), np) / (totals + 1e-300)
    if not totals[-2:].any():
        typical[-1] = sample.remainder  # the last sizes show no trend, so `_tail` is 0
    return typical


def _tail(evidence: Evidence, xp: Any) -> Any:
    """The sum over the sizes that were not sought, as a geometric series.

    Odd and even sizes may differ, so it goes in steps of two: last r / (1 - r), r = last / before.
    """
    sample = evidence.sample
    if not sample.remainder or sample.depth < 4:
        return 0.0
    totals = sample.by_size(abs(evidence.terms.values), xp)
    before = totals[-4:-2].sum()
    last = totals[-2:].sum()
    fall = xp.maximum(before - last, xp.where(last > 0, _LEAST_FALL * last, 1))
    return last * (last / fall)
