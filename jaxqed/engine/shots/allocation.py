"""Which runs to do next. It looks at results and counts of decodings, never at the clock.

A part with variance v after a cost c has v c / C after a cost C. The total is least for a given
cost when each C is in proportion to sqrt(v c), which is Neyman's allocation.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxqed.engine.shots import plain
from jaxqed.engine.shots.ledger import Ledger
from jaxqed.engine.shots.reading import ENOUGH_RUNS, LARGEST_ERROR, Reader

PLAIN = -1  # in place of a stratum's index
FIRST_RUNS = 4  # of every stratum, however small it seems
_ROUND_GROWTH = 0.6  # a round costs at most this part of all before it
_FEWEST_IN_A_ROUND = 8
_SAFETY = 0.9  # aiming a little past the precision saves a last small round
_ACCEPTANCE_ERROR = 0.01
_WEAK_SCALE = 1e-9
# A stratum's runs grow once it has this many, which bounds the stored sample.
_RUNS_BEFORE_GROWTH = 32
# A run decodes at most about this many detectors in all, a minute's work for a slow matcher.
_LONGEST_RUN = 2e8


class Order(NamedTuple):
    """A run that is wanted."""

    account: int
    effort: int


class Part(NamedTuple):
    """A stratum, or the plain shots. Values are relative to the logical error."""

    account: int
    value: float
    weak_value: float  # at a much weaker noise
    variance: float
    runs: int
    effort: int
    calls: int  # for each unit of effort


class Standing(NamedTuple):
    error: float  # the relative standard error
    orders: list[Order]  # none if the search is done


def standing(ledger: Ledger, reader: Reader, precision: float) -> Standing:
    """How far the search has come, and its next round."""
    cut = reader.sample.cut
    with np.errstate(all="ignore"):
        curve = reader.curve(ledger.home, np)
        error = float(curve.standard_error[cut] / curve.logical_error[cut])
        bias = float(curve.bias[cut] / curve.logical_error[cut])
        kept_error = float(curve.acceptance_error[cut] / curve.acceptance[cut])
        parts = _parts(ledger, reader)
    if not curve.standard_error[cut] or not reader.sample.failing.wrong.shape[1]:
        error = 0.0
    error = error if error >= 0 else math.inf
    kept_error = min(kept_error, 1) if kept_error >= 0 else 1
    goal = min(precision, LARGEST_ERROR)

    wanted = {part.account: _for_enough_runs(part) for part in parts}
    plain_effort = sum(effort for effort, _ in ledger.plain)
    kept_goal = min(_ACCEPTANCE_ERROR, goal / 4)
    # More runs cannot mend a bias, so the scatter need only be small beside it.
    if curve.biased[cut] or bias > goal / 2:
        goal = max(goal, 1.5 * bias) if bias < math.inf else math.inf
        kept_goal = max(kept_goal, min(goal, 1) / 4)
    if kept_error > kept_goal:
        wanted[PLAIN] = plain_effort * ((kept_error / kept_goal / _SAFETY) ** 2 - 1)
    if parts and (error > goal or (curve.sparse[cut] and not curve.biased[cut])):
        shrink = (_SAFETY * goal / error) ** 2 if goal < error < math.inf else 0.7
        for account, effort in _neyman(parts, shrink).items():
            wanted[account] = max(wanted[account], effort)

    plain_part = Part(PLAIN, 0, 0, 0, len(ledger.plain), plain_effort, plain.DRAWS)
    return Standing(error, _orders([*parts, plain_part], wanted, ledger.experiment.judge.detectors))


def _parts(ledger: Ledger, reader: Reader) -> list[Part]:
    sample = reader.sample
    sums = reader.sums(ledger.home, np)
    scatter = reader.scatter(sums.failing, np)
    unit = scatter.unit[sample.cut]
    total = unit * abs(scatter.values[:, sample.cut]).sum()
    grains = reader.band_grains(sums.failing, np)[sample.cut]
    unseen = reader.by_size(sums.checked, np) * sample.checked.unseen
    listed = len(ledger.experiment.source.listed)
    scale = total or grains.sum() or 1.0
    weak_values = _weak_values(reader)

    parts = []
    started = [(i, account) for i, account in enumerate(ledger.accounts) if account.runs]
    for number, (index, account) in enumerate(started):
        assert account.plan and account.plan.ladder
        own, grains = np.split(grains, [len(account.plan.ladder.floors)])
        variance = scatter.variances[number, sample.cut] * (unit / scale) ** 2 if total else 0
        variance += (own.sum() / scale) ** 2
        if account.stratum.sampled_sizes:
            variance += (unseen[listed + account.stratum.sampled_sizes] / scale) ** 2
        value = abs(scatter.values[number, sample.cut]) * unit / scale
        work = (len(account.runs), account.effort, account.plan.calls)
        parts.append(Part(index, value, weak_values[number], variance, *work))
    return parts


def _weak_values(reader: Reader) -> np.ndarray:
    """Each stratum's part of the logical error at a noise where the fewest faults dominate."""
    failing = reader.sums(_WEAK_SCALE * reader.sample.home, np).failing
    values = abs(reader.scatter(failing, np).values[:, reader.sample.cut])
    return values / (values.sum() or 1)


def _for_enough_runs(part: Part) -> float:
    """A stratum with half of the answer needs `ENOUGH_RUNS`, whatever its scatter seems to be."""
    value = max(part.value, part.weak_value)
    return max(round(ENOUGH_RUNS * min(math.sqrt(2 * value), 1)) - part.runs, 0)


def _neyman(parts: list[Part], shrink: float) -> dict[int, float]:
    """The effort to add to each part, for `shrink` times the variance."""
    variances = np.array([part.variance for part in parts])
    variances = variances if variances.any() else np.ones(len(parts))
    costs = np.array([part.effort * part.calls for part in parts], float)
    merits = np.sqrt(variances / costs)
    level = 1 / merits.max()
    factors = np.ones(len(parts))
    while (variances / factors).sum() > max(shrink, 0.25) * variances.sum():
        level *= 1.05
        factors = np.maximum(level * merits, 1)
    return {p.account: p.effort * (factor - 1) for p, factor in zip(parts, factors, strict=True)}


def _orders(parts: list[Part], wanted: dict[int, float], detectors: int) -> list[Order]:
    """Runs for the `wanted` efforts, or a part of them. The strata take turns."""
    spent = sum(part.effort * part.calls for part in parts)
    cost = sum(wanted.get(part.account, 0) * part.calls for part in parts)
    if not cost:
        return []
    least = min(_FEWEST_IN_A_ROUND / sum(wanted.values()), 1)
    portion = np.clip(_ROUND_GROWTH * spent / cost, least, 1)

    turns = []
    for part in parts:
        effort = portion * wanted.get(part.account, 0)
        size = max((part.effort + effort) / _RUNS_BEFORE_GROWTH, 1)
        if part.value and part.runs >= ENOUGH_RUNS:
            # Runs that scatter by more than their mean have heavy tails, and must be larger.
            size = max(size, min(part.effort * part.variance / part.value**2, effort / 4))
        size = int(min(size, max(_LONGEST_RUN / part.calls / (detectors + 1), 1)))
        count = math.ceil(effort / size)
        turns += [((i + 0.5) / count, Order(part.account, size)) for i in range(count)]
    return [order for _, order in sorted(turns)]
