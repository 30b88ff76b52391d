"""Drawing the shots of one stratum, and Markov chains that keep them failing.

A shot is one marked cluster and a *background* of Poisson clusters. A *redraw* draws a random part
of it afresh. That leaves the distribution of all shots unchanged and is reversible. So taking the
move only if the shot still fails leaves the distribution of failing shots unchanged. A tilt, and a
move to `neighbours`, each add a factor to the Metropolis-Hastings ratio.
"""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxqed.engine.shots.clusters import Clusters
from jaxqed.engine.shots.failures.neighbours import Neighbours
from jaxqed.engine.shots.failures.tilts import Tilt
from jaxqed.engine.shots.judging import Verdicts
from jaxqed.engine.shots.sets import Sets
from jaxqed.engine.shots.strata import Experiment, Stratum

# No rate is raised past this, a flip in one shot of five: more would add work and few failures.
_SATURATED_RATE = 0.25
# A failure is local, so a move that redraws one stretch of the circuit whole often spares it. This
# part of the moves does so, with a stretch of up to this part of the noise.
_WINDOW_MOVES = 0.3
_WIDEST_WINDOW = 0.6
# Once shots have this many clusters, more of those without leverage would only slow the decoder.
# But they may hide other ways to fail, so they never lag by more than this factor.
_EVEN_TOTAL = 2
_MOST_UNEVEN = 4
_ENTRIES_AT_ONCE = 2**20


class Rates(NamedTuple):
    """The rate of each cluster at one strength of noise."""

    each: np.ndarray
    logs: np.ndarray
    ends: np.ndarray  # their running sum, as a part of the total
    total: float

    def log_density(self, shots: Sets) -> np.ndarray:
        """The log probability of each background, but for a term that no rate changes."""
        return shots.sums(self.logs) - self.total

    def draw(self, starts: np.ndarray, widths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A cluster from each window of the running sum. A window wraps round at 1."""
        return np.searchsorted(self.ends, (starts + widths * rng.random(len(starts))) % 1, "right")

    def backgrounds(self, count: int, rng: np.random.Generator) -> Sets:
        owners = np.repeat(np.arange(count), rng.poisson(self.total, count))
        return Sets(owners, np.searchsorted(self.ends, rng.random(len(owners)), "right"), count)


def rates_at(rates: np.ndarray, sizes: np.ndarray, strength: float | np.ndarray) -> Rates:
    """The rates if every flip's were `strength` times as large, so far as they do not saturate."""
    with np.errstate(divide="ignore"):
        logs = np.log(rates)
    logs = np.minimum(logs + sizes * np.log(strength), np.maximum(logs, np.log(_SATURATED_RATE)))
    each = np.exp(logs)
    ends = np.cumsum(each)
    total = float(ends[-1]) if len(ends) else 0.0
    return Rates(each, logs, ends / (total or 1), total)


class Population(NamedTuple):
    """Some shots, and what the decoder made of them."""

    marks: np.ndarray
    background: Sets
    verdicts: Verdicts

    @property
    def size(self) -> int:
        return len(self.marks)

    @property
    def clusters(self) -> Sets:
        return self.background.plus(Sets.of_rows(self.marks[:, None]))

    def take(self, indices: np.ndarray) -> "Population":
        return Population(
            self.marks[indices], self.background.take(indices), self.verdicts.take(indices)
        )

    @classmethod
    def joined(cls, parts: list["Population"]) -> "Population":
        return cls(
            np.concatenate([part.marks for part in parts]),
            Sets.joined([part.background for part in parts]),
            Verdicts.joined([part.verdicts for part in parts]),
        )


class Target(NamedTuple):
    """Failing shots, in proportion to their probability at `rates` times a tilt."""

    rates: Rates
    tilt: Tilt

    def log_density(self, shots: Population) -> np.ndarray:
        return self.rates.log_density(shots.background) + self.tilt(shots.verdicts.gaps)


class Moves(NamedTuple):
    """What each chain does at one stage."""

    redraws: int
    fraction: float  # of the whole shot, that most of them draw afresh
    local: int = 0  # the moves to neighbours before each


class Walk(NamedTuple):
    """Every state of some chains, one chain after another."""

    states: Population
    survival: float  # of the moves that redrew a part of the whole shot


class Sampler:
    """One run's clusters and random numbers.

    The last cluster is empty. It is the mark of the first stratum, which needs none.
    """

    def __init__(
        self, experiment: Experiment, stratum: Stratum, effort: int, rng: np.random.Generator
    ) -> None:
        self.experiment = experiment
        self.rng = rng
        self.calls = 0  # the shots decoded so far

        sizes = itertools.islice(experiment.source.sampled(effort, rng), stratum.sampled_sizes)
        sampled = Clusters.joined([size.clusters for size in sizes])
        sampled = Clusters.joined([sampled, Clusters(Sets.of([[]]), np.ones(1))])
        self.clusters = Clusters.joined([experiment.listed, sampled])
        self._columns = Sets.joined(
            [experiment.listed_columns, sampled.flips.expanded(experiment.columns)]
        )

        listed = np.arange(len(stratum.kinds))
        allowed = self.clusters.flips.sizes > 0
        allowed[listed] = stratum.kinds <= stratum.kind
        self._rates = self.clusters.rates * allowed
        self._leverage = np.append(stratum.leverage, np.ones(len(sampled.rates)))
        marked_size = len(experiment.source.listed) + stratum.sampled_sizes
        self._markable = self.clusters.flips.sizes == (marked_size if stratum.kind else 0)
        self._markable[listed] = (stratum.kinds == stratum.kind) & (stratum.kind > 0)

        # Half of the marks go by rate, and half to all alike, so that the rarest is tried too.
        self._candidates = np.flatnonzero(self._markable)
        own = self.clusters.rates[self._candidates]
        self._chances = np.zeros(len(allowed))
        self._chances[self._candidates] = (own / own.sum() + 1 / max(len(own), 1)) / 2
        self._mark_ends = np.cumsum(self._chances[self._candidates])

    @property
    def is_empty(self) -> bool:
        """Whether this run's sample has no cluster to mark."""
        return not len(self._candidates)

    def at(self, strength: float) -> Rates:
        """A cluster with leverage gets the whole `strength`, and one without gets its `reach`."""
        reach = self.reach(strength)
        strengths = reach * (strength / reach) ** self._leverage
        return rates_at(self._rates, self.clusters.flips.sizes, strengths)

    def reach(self, strength: float) -> float:
        """The factor by which every flip is raised."""
        if (self._leverage == 1).all():
            return strength
        even = max(_EVEN_TOTAL / (self._rates.sum() or _EVEN_TOTAL), 1)
        return max(min(strength, even), strength / _MOST_UNEVEN)

    def log_weights(self, shots: Population, target: Target) -> np.ndarray:
        """The product of each shot's rates, over its density in `target`.

        Any cluster of the marked kind could have been the mark, so they share the weight.
        """
        marks = np.log(self.clusters.rates[shots.marks] / self._chances[shots.marks])
        marks -= np.log1p(shots.background.sums(self._markable))
        own = shots.background.sums(self._home.logs)
        return marks + own - target.log_density(shots)

    def draw(self, rates: Rates, count: int) -> Population:
        """Independent shots."""
        marks = self._marks(count)
        background = rates.backgrounds(count, self.rng)
        return Population(marks, background, self._judged(marks, background))

    def failures(self, rates: Rates, count: int) -> Population:
        """Those among `count` independent shots that fail."""
        most = int(_ENTRIES_AT_ONCE / (rates.total + 1)) + 1
        parts = []
        for start in range(0, count, most):
            shots = self.draw(rates, min(most, count - start))
            parts.append(shots.take(np.flatnonzero(shots.verdicts.fails)))
        return Population.joined(parts)

    def walk(self, starts: Population, target: Target, moves: Moves) -> Walk:
        """Run a chain from each start. Each step leaves `target` unchanged."""
        states = [starts]
        tried = 0
        survived = 0
        for _ in range(moves.redraws):
            for _ in range(moves.local if self._home.total else 0):
                states.append(self._local_step(states[-1], target))
            windowed = self.rng.random(starts.size) < _WINDOW_MOVES
            shots, taken = self._redraw(states[-1], target, windowed, moves.fraction)
            states.append(shots)
            tried += int((~windowed).sum())
            survived += int((taken & ~windowed).sum())
        by_chain = np.arange(len(states) * starts.size).reshape(len(states), -1).T.ravel()
        return Walk(Population.joined(states).take(by_chain), (survived + 0.5) / (tried + 1))

    def _local_step(self, shots: Population, target: Target) -> Population:
        marks = Sets.of_rows(shots.marks[:, None])
        proposal = self._neighbours.propose(marks, shots.background, target.rates.logs, self.rng)
        needed = self._needed_tilts(shots, target) - proposal.log_ratios
        # Most births would be refused whatever their gap, and those need no decoder.
        is_open = needed <= target.tilt.logs[-1]
        moved = self._decoded(shots, shots.marks, proposal.background, is_open)
        taken = is_open & moved.verdicts.fails & (target.tilt(moved.verdicts.gaps) >= needed)
        return _chosen(taken, moved, shots)

    def _redraw(
        self, shots: Population, target: Target, windowed: np.ndarray, fraction: float
    ) -> tuple[Population, np.ndarray]:
        """Redraw a window of each background, or else `fraction` of it and perhaps the mark."""
        rng = self.rng
        rates = target.rates
        old = shots.background
        starts = rng.random(shots.size)
        widths = np.where(windowed, _WIDEST_WINDOW * rng.random(shots.size), 1)
        depths = np.where(windowed, 1, fraction)

        spans = rates.each[old.members] / rates.total
        places = rates.ends[old.members] - spans * rng.random(len(spans))
        inside = (places - starts[old.owners]) % 1 < widths[old.owners]
        removed = inside & (rng.random(len(spans)) < depths[old.owners])
        births = rng.poisson(rates.total * widths * depths)
        owners = np.repeat(np.arange(shots.size), births)
        added = Sets(owners, rates.draw(starts[owners], widths[owners], rng), shots.size)
        remarked = ~windowed & (rng.random(shots.size) < fraction)
        marks = np.where(remarked, self._marks(shots.size), shots.marks)

        # At weak noise many moves change nothing, and those need no decoder.
        is_changed = (births > 0) | (marks != shots.marks)
        is_changed[old.owners[removed]] = True
        moved = self._decoded(shots, marks, old.where(~removed).plus(added), is_changed)
        needed = self._needed_tilts(shots, target)
        taken = moved.verdicts.fails & (target.tilt(moved.verdicts.gaps) >= needed)
        return _chosen(taken, moved, shots), taken

    def _needed_tilts(self, shots: Population, target: Target) -> np.ndarray:
        """The Metropolis rule: the least φ with which a reversible move is taken."""
        return target.tilt(shots.verdicts.gaps) - self.rng.standard_exponential(shots.size)

    def _decoded(
        self, old: Population, marks: np.ndarray, background: Sets, wanted: np.ndarray
    ) -> Population:
        """New shots, which keep the verdicts of the `old` ones except where they are `wanted`."""
        changed = np.flatnonzero(wanted)
        verdicts = old.verdicts.take(np.arange(old.size))
        fresh = self._judged(marks[changed], background.take(changed))
        for field, values in zip(verdicts, fresh, strict=True):
            field[changed] = values
        return Population(marks, background, verdicts)

    @cached_property
    def _home(self) -> Rates:
        return self.at(1)

    @cached_property
    def _neighbours(self) -> Neighbours:
        columns = self._columns
        detectors = columns.where(columns.members < self.experiment.judge.detectors).odd()
        return Neighbours(self._rates, self._leverage, detectors)

    def _marks(self, count: int) -> np.ndarray:
        points = self.rng.random(count) * self._mark_ends[-1]
        return self._candidates.take(np.searchsorted(self._mark_ends, points), mode="clip")

    def _judged(self, marks: np.ndarray, background: Sets) -> Verdicts:
        self.calls += len(marks)
        shots = background.plus(Sets.of_rows(marks[:, None]))
        return self.experiment.judge(shots, self._columns)


def _chosen(taken: np.ndarray, new: Population, old: Population) -> Population:
    """The shots of `new` where `taken`, and elsewhere those of `old`."""
    background = new.background.where(taken[new.background.owners]).plus(
        old.background.where(~taken[old.background.owners])
    )
    verdicts = Verdicts(
        old.verdicts.kept,
        np.where(taken[:, None], new.verdicts.wrong, old.verdicts.wrong),
        np.where(taken, new.verdicts.gaps, old.verdicts.gaps),
    )
    return Population(np.where(taken, new.marks, old.marks), background, verdicts)
