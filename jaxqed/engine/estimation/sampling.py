"""Independent runs on every core, each larger than the last, until their scatter is small."""

import itertools
import math
import os
import threading
import time
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from jaxqed import limits
from jaxqed.engine.estimation.flips import Flips
from jaxqed.engine.estimation.graph import Graph, build_graph, can_fail
from jaxqed.engine.estimation.groups import Groups, Standing
from jaxqed.engine.estimation.growth import Level, grow
from jaxqed.engine.estimation.sample import GROUPS, Sample
from jaxqed.engine.estimation.sums import FEWEST_SAMPLES, LARGEST_ERROR, Sums

_LARGEST_SET = 110  # keys of 128 bits cannot tell whether much larger sets are minimal
_PILOT, _LARGEST_POPULATION = 1024, 2**20
_RUNS_TO_DOUBLE = 14
_KEPT = 2048  # sets in each group, of a size that matters
_HOPELESS = 30  # with a larger sum of odds, the sets overlap too much for any estimate


def search(
    flips: Flips,
    cases: np.ndarray,
    steering_cases: np.ndarray,
    precision: float,
    seed: int,
    deadline: float,
    progress: Callable[[float], None],
) -> tuple[Sums, bool]:
    """Sums that are good to `precision` at `cases`, and whether they were reached by `deadline`.

    Sets are drawn as if the probabilities were `steering_cases`, which must not be 0 where another
    noise could make them matter. A finished search depends on neither the clock nor the cores.
    """
    steering = flips.magnitudes(steering_cases)
    graph, order = build_graph(flips, steering)
    ratios = (flips.odds(cases, np).odds / steering)[order]
    midway = (time.monotonic() + deadline) / 2
    harmless, first = _Search(graph, True, precision, seed, midway, lambda _: None).sample(ratios)
    failing, second = _Search(graph, False, precision, seed, deadline, progress).sample(ratios)
    samples = (replace(s, members=order[s.members].astype(np.int32)) for s in (failing, harmless))
    return Sums(flips, steering, *samples), first and second


@dataclass
class _Search:
    """For the failing sets, or for the `harmless` ones, which flip no observable."""

    graph: Graph
    harmless: bool
    precision: float
    seed: int
    deadline: float
    progress: Callable[[float], None]

    def sample(self, ratios: np.ndarray) -> tuple[Sample, bool]:
        """The sample, and whether it was finished in time."""
        lone = np.flatnonzero((self.graph.keys[:, 0] == 0) & (not self.harmless))
        population, pilot = self._pilot(Level(lone[:, None], self.graph.odds[lone], True, 0, False))
        whole = list(itertools.takewhile(lambda level: level.whole, pilot))
        groups = Groups(self.graph, ratios, whole)
        totals = np.array([level.masses.sum() for level in pilot])
        finished = totals.any() or self.harmless or pilot[-1].ended
        if totals.any() and len(whole) < len(pilot):
            finished = self._fill(groups, population // 4, totals)
        promise = 0.0 if pilot[-1].ended else max(pilot[-1].promise, 1e-307)
        return groups.sample(len(pilot), promise), bool(finished)

    def _rng(self, *place: int) -> np.random.Generator:
        return np.random.default_rng([self.harmless, *place, self.seed])

    def _pilot(self, lone: Level) -> tuple[int, list[Level]]:
        """A run that shows which sizes matter, with the population that it needed to find any."""
        floor = 1e-6 * self.graph.odds.sum() * self.harmless
        for attempt in itertools.count():
            population = min(_PILOT << 2 * attempt, _LARGEST_POPULATION)
            most, rng = [population] * (_LARGEST_SET - 1), self._rng(0, attempt)
            levels, found, beyond = [lone], 0.0, 0
            for level in grow(self.graph, self.harmless, most, 8 * _KEPT, rng):
                levels.append(level)
                found += level.masses.sum()
                total, last = found + lone.masses.sum(), sum(x.masses.sum() for x in levels[-2:])
                beyond += total > 0 or self.harmless
                enough = last <= 1e-3 * total and level.promise <= max(0.03 * total, floor)
                late = attempt and not total and time.monotonic() > self.deadline
                settled = beyond > 4 and not level.whole and (enough or found > _HOPELESS)
                if level.ended or late or settled:
                    break
            if total or self.harmless or levels[-1].ended:
                break
            if not attempt and not can_fail(self.graph):
                return population, [lone._replace(ended=True)]
            self.progress(math.inf)
            if time.monotonic() > self.deadline:
                break
        return population, levels

    def _fill(self, groups: Groups, population: int, totals: np.ndarray) -> bool:
        """Add runs until the precision is reached, and return whether it was."""
        rng, count = self._rng(1, 0), 0
        while True:
            # Work goes to the sizes that matter so far, but stronger noise will need larger ones.
            tails = np.cumsum(totals[::-1])[::-1]
            shares = np.clip(2 * np.sqrt(tails[1:] / tails[0]), 1 / 16, 1)
            kept = (shares * _KEPT / (1 + 3 * self.harmless)).astype(int).tolist()
            with closing(self._runs(count, population, [*shares[1:], 0], max(kept))) as runs:
                for size, levels in runs:
                    if len(levels) < len(shares):
                        return False
                    groups.add(levels, size, kept, rng)
                    standing, count = groups.standing(), count + 1
                    self.progress(standing.error if count > 4 else math.inf)
                    # Stopping at the first lucky moment would favour error bars that are too small.
                    if count >= GROUPS and count % 8 == 0 and self._is_done(standing):
                        return True
            if (found := groups.totals()).any():
                totals = found

    def _is_done(self, standing: Standing) -> bool:
        total, error, luck = standing
        if not total or total > _HOPELESS:
            return self.harmless or total > 0
        # The sum itself corrects the logarithm of the acceptance, unless it is too large to.
        if error * total > 1e-3 * max(1, 4 * total) ** 2:
            return False
        if self.harmless:
            return error <= max(0.02, 1e-4 * self.graph.odds.sum() / total)
        return error <= 0.8 * min(self.precision, LARGEST_ERROR) and luck**2 < 0.8 / FEWEST_SAMPLES

    def _runs(
        self, first: int, population: int, shares: list[float], keep: int
    ) -> Generator[tuple[float, list[Level]], None, None]:
        """A run for each group: its population, and its sets as far as it got by the deadline."""
        stop = threading.Event()

        def run(number: int) -> tuple[float, list[Level]]:
            size = min(population * 2 ** min(number / _RUNS_TO_DOUBLE, 20), _LARGEST_POPULATION)
            populations, levels = [max(int(size * share), 32) for share in shares], []
            for level in grow(self.graph, self.harmless, populations, keep, self._rng(2, number)):
                if stop.is_set() or (number and time.monotonic() > self.deadline):
                    break
                levels.append(level)
            return size, levels

        threads = ThreadPoolExecutor(_workers(_LARGEST_POPULATION * (256 + 16 * len(shares))))
        try:
            yield from threads.map(run, range(first, first + GROUPS))
        finally:
            stop.set()
            threads.shutdown(cancel_futures=True)


def _workers(bytes_each: int) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(cores or 1, limits.memory_limit() // bytes_each))
