"""The runs that have finished, and their assembly into one `ShotSample`."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxqed.engine.shots.failures.ladder import Weighted
from jaxqed.engine.shots.failures.pilot import Plan
from jaxqed.engine.shots.judging import DECIBEL, SAME_GAP, Verdicts
from jaxqed.engine.shots.plain import PlainRun
from jaxqed.engine.shots.sample import Checked, Failing, Plain, ShotSample, Terms
from jaxqed.engine.shots.sets import Sets
from jaxqed.engine.shots.strata import Experiment, Stratum

_MOST_POINTS = 160  # of a trade-off curve
_BANDS_A_CHAIN = 4  # a chain wanders, so at least one in this many visits any band


class Finished(NamedTuple):
    effort: int
    shots: Weighted | None


@dataclass
class Account:
    """The work on one stratum."""

    stratum: Stratum
    plan: Plan | None = None
    runs: list[Finished] = field(default_factory=list)

    @property
    def effort(self) -> int:
        return sum(run.effort for run in self.runs)

    @property
    def unresolved(self) -> float:
        """A bound on its part of the logical error, if no run stands for it."""
        if self.runs:
            return 0.0
        if self.plan is None or self.plan.ladder:
            return self.stratum.mass
        return self.stratum.mass * self.plan.unseen


@dataclass
class Ledger:
    """`sampled_sizes` have a stratum, unless none of their clusters was found."""

    experiment: Experiment
    home: np.ndarray
    accounts: list[Account] = field(default_factory=list)
    plain: list[tuple[int, PlainRun]] = field(default_factory=list)  # each with its effort
    sampled_sizes: int = 0
    has_larger: bool = False  # whether clusters past those sizes exist
    remainder: float = 0.0  # a guess at their rate, if even the next two sizes have none

    @property
    def plain_sizes(self) -> int:
        """Plain shots have two more sizes, which show how fast the rates of larger ones fall."""
        return self.sampled_sizes + 2 * self.has_larger

    @property
    def started(self) -> list[Account]:
        """The strata of the sample, in its order."""
        return [account for account in self.accounts if account.runs]

    def sample(self) -> ShotSample | None:
        """None until there is a plain run."""
        if not self.plain:
            return None
        gaps, cut = self._points()
        # Before the strata are known, any shot might fail.
        unresolved = sum(account.unresolved for account in self.accounts) if self.accounts else 1
        return ShotSample(
            self.experiment.source.steering,
            self.home,
            gaps,
            cut,
            self._failing(gaps),
            self._plain(gaps),
            self._checked(),
            self.remainder + unresolved,
        )

    def _points(self) -> tuple[np.ndarray, int]:
        """The gaps of the curve, and the index of the cut.

        They are the gaps that occur if those are few, and otherwise whole numbers of decibels.
        """
        cut = self.experiment.cut
        runs = [run.shots for account in self.started for run in account.runs if run.shots]
        failing = np.concatenate([np.zeros(0), *(shots.verdicts.gaps for shots in runs)])
        seen = np.sort(np.concatenate([failing, *(run.verdicts.gaps for _, run in self.plain)]))
        gaps = seen[np.append(True, seen[1:] > seen[:-1] + SAME_GAP)]
        if len(gaps) > _MOST_POINTS:
            finite = gaps[np.isfinite(gaps)]
            first = min(finite[0], 0)
            last = min(failing.max(initial=first), finite[-1])
            step = DECIBEL * max(math.ceil((last - first) / DECIBEL / _MOST_POINTS), 1)
            gaps = step * np.arange(math.floor(first / step), math.floor(last / step) + 1)
        if cut == -math.inf:
            return gaps, 0
        # The first point keeps every shot, so it must lie below the cut.
        below = gaps[gaps < cut - SAME_GAP]
        below = below if len(below) else np.zeros(1)
        return np.concatenate([below, [cut], gaps[gaps > cut + SAME_GAP]]), len(below)

    def _failing(self, gaps: np.ndarray) -> Failing:
        judge = self.experiment.judge
        # An empty part gives every array its shape, even if no shot has failed.
        nothing = judge(Sets.of([]), self.experiment.columns)
        parts = [Weighted(Sets.of([]), np.zeros(0), nothing, np.zeros(0, int))]
        runs = [np.zeros(0, int)]
        grains = [np.zeros((len(gaps), 0))]
        strata: list[int] = []
        efforts: list[float] = []
        for number, account in enumerate(self.started):
            first_band = sum(block.shape[1] for block in grains)
            for effort, shots in account.runs:
                if shots:
                    log_weights = shots.log_weights + math.log(effort / account.effort)
                    bands = shots.bands + first_band
                    parts.append(shots._replace(log_weights=log_weights, bands=bands))
                    runs.append(np.full(len(bands), len(strata)))
                strata.append(number)
                efforts.append(effort / account.effort)
            grains.append(_grains(account, gaps))

        shots = Weighted.joined(parts)
        can_be_wrong = [j for j in range(judge.observables) if j not in judge.rejecting]
        return Failing(
            _terms(shots.flips, shots.log_weights, np.concatenate(runs)),
            _last_points(gaps, shots.verdicts.gaps),
            shots.verdicts.wrong[:, can_be_wrong],
            shots.bands,
            np.array(strata, int),
            np.array(efforts),
            np.hstack(grains),
        )

    def _plain(self, gaps: np.ndarray) -> Plain:
        runs = [run for _, run in self.plain]
        owners = np.repeat(np.arange(len(runs)), [run.flips.count for run in runs])
        log_weights = np.concatenate([run.log_weights for run in runs])
        log_weights += np.log(self._plain_efforts())[owners]
        verdicts = Verdicts.joined([run.verdicts for run in runs])
        return Plain(
            _terms(Sets.joined([run.flips for run in runs]), log_weights, owners),
            _last_points(gaps, verdicts.gaps),
            np.concatenate([run.shares for run in runs]) * verdicts.kept,
        )

    def _checked(self) -> Checked:
        parts = [run.checked for _, run in self.plain]
        owners = np.repeat(np.arange(len(parts)), [len(part.rates) for part in parts])
        # Every run samples its clusters alike, whatever its effort.
        efforts = np.full(len(parts), 1 / len(parts))
        log_weights = np.log(np.concatenate([part.rates for part in parts]) / len(parts))

        listed = len(self.experiment.source.listed)
        unseen = np.zeros(1 + listed + self.plain_sizes)
        unseen[1 + listed + self.sampled_sizes :] = 1
        for account in self.started:
            if account.stratum.sampled_sizes and account.plan and account.plan.ladder:
                draws = account.plan.ladder.draws * account.effort
                unseen[listed + account.stratum.sampled_sizes] = 1 / draws
        flips = Sets.joined([part.flips for part in parts])
        return Checked(_terms(flips, log_weights, owners), efforts, unseen)

    def _plain_efforts(self) -> np.ndarray:
        efforts = np.array([effort for effort, _ in self.plain])
        return efforts / efforts.sum()


def _terms(flips: Sets, log_weights: np.ndarray, runs: np.ndarray) -> Terms:
    owners = np.repeat(np.arange(flips.count, dtype=np.int32), flips.sizes)
    return Terms(owners, flips.ordered.astype(np.int32), log_weights, runs)


def _last_points(points: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    return np.maximum(np.searchsorted(points - SAME_GAP, gaps, "right") - 1, 0)


def _grains(account: Account, gaps: np.ndarray) -> np.ndarray:
    """By [point, band], 1 over the chains in the highest band below it that any run reached."""
    assert account.plan and account.plan.ladder
    floors = account.plan.ladder.floors
    reached = np.zeros(len(floors), bool)
    for run in account.runs:
        reached[run.shots.bands if run.shots else []] = True
    chains = account.plan.ladder.chains * account.effort / min(len(floors), _BANDS_A_CHAIN)
    grains = np.zeros((len(gaps), len(floors)))
    for band in np.flatnonzero(reached):
        above = gaps >= floors[band] - SAME_GAP
        grains[above] = 0
        grains[above, band] = 1 / chains
    return grains
