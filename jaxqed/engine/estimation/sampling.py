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
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxqed import limits
from jaxqed.engine.estimation.flips import Flips
from jaxqed.engine.estimation.graph import Graph, build_graph
from jaxqed.engine.estimation.groups import Groups, Run, Standing
from jaxqed.engine.estimation.growth import grow
from jaxqed.engine.estimation.pilot import HOPELESS_SUM, LARGEST_POPULATION, Pilot, run_pilot
from jaxqed.engine.estimation.sample import GROUPS, Sample
from jaxqed.engine.estimation.sums import Sums
from jaxqed.engine.estimation.uncertainty import FEWEST_SAMPLES, LARGEST_ERROR

# How the work is spread. These are choices: they change the time and the variance, not the mean.
_FIRST_RUN = 1 / 4  # its population, as a part of the pilot's
_RUNS_TO_DOUBLE = 14  # the population; so it grows 4.9 times in one round of the 32 groups
_LEAST_POPULATION = 32
_LEAST_SHARE = 1 / 16  # of the work, for sizes that matter only at stronger noise
_KEPT = 2048  # sets of each size in a group; more would make every later evaluation slower
_KEPT_HARMLESS = 512  # fewer, since they only correct the acceptance

# When to stop. These are choices too.
_RUNS_BETWEEN_TESTS = 8  # a test after every run would favour error bars that are too small
_RUNS_BEFORE_PROGRESS = 5  # the scatter of fewer says little
_MARGIN = 0.8  # on the targets, since the final error bar has more terms than the search's
_ACCEPTANCE_ERROR = 1e-3  # a tenth of what `uncertainty` allows
_HARMLESS_ERROR = 0.02  # relative to the sum over harmless sets
_DISCARD_ERROR = 1e-4  # or relative to the sum of all flips' odds, which is about the discard

# For each set of a population: three places in two reservoirs take 3 x (32 + 20) bytes, and the
# rest is for resampling. Each of its flips and pivots takes 4 bytes, in a parent and in a child.
_BYTES_FOR_EACH_SET = 256
_BYTES_FOR_EACH_FLIP = 16

# Each use of random numbers has a stream of its own.
_PILOT_STREAM = 0
_GROUP_STREAM = 1
_RUN_STREAM = 2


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
    `deadline` is a reading of `time.monotonic`. Only the graph and two small runs can pass it.
    """
    steering = flips.magnitudes(steering_cases)
    graph, order = build_graph(flips, steering, deadline)
    built = time.monotonic()
    ratios = (flips.odds(cases, np).odds / steering)[order]

    def sample(harmless: bool, until: float, report: Callable[[float], None]) -> _Found:
        found = _Search(graph, harmless, precision, seed, until, report).sample(ratios)
        members = order[found.sample.members].astype(np.int32)
        return found._replace(sample=replace(found.sample, members=members))

    harmless = sample(True, (built + deadline) / 2, lambda _: None)
    failing = sample(False, deadline, progress)
    finished = built <= deadline and harmless.finished and failing.finished
    return Sums(flips, steering, failing.sample, harmless.sample), finished


class _Found(NamedTuple):
    sample: Sample
    finished: bool  # whether it reached its precision in time


@dataclass
class _Search:
    """For the failing sets, or for the `harmless` ones, which flip no observable."""

    graph: Graph
    harmless: bool
    precision: float
    seed: int
    deadline: float
    progress: Callable[[float], None]

    def sample(self, ratios: np.ndarray) -> _Found:
        """`ratios` are the odds at which the precision is wanted, over the graph's."""
        rng_of = partial(self._rng, _PILOT_STREAM)
        pilot = run_pilot(self.graph, self.harmless, rng_of, self.deadline, self.progress)
        levels = pilot.levels
        # An interrupted pilot must not pass for a full list, so its last size counts as sampled.
        trusted = levels[: max(len(levels) - 1, 1)] if pilot.interrupted else levels
        listed = list(itertools.takewhile(lambda level: level.complete, trusted))
        groups = Groups(self.graph, ratios, listed)

        finished = not pilot.interrupted
        if len(listed) < len(levels) and any(level.weights.any() for level in levels):
            finished &= self._fill(groups, pilot)
        # A remainder of 0 would say that no larger set exists.
        remainder = 0.0 if levels[-1].ended else max(levels[-1].remainder, 1e-307)
        return _Found(groups.sample(len(levels), remainder), finished)

    def _rng(self, stream: int, number: int) -> np.random.Generator:
        return np.random.default_rng([self.harmless, stream, number, self.seed])

    def _fill(self, groups: Groups, pilot: Pilot) -> bool:
        """Add runs to `groups` until the precision is reached, and return whether it was."""
        rng = self._rng(_GROUP_STREAM, 0)
        totals = np.array([level.weights.sum() for level in pilot.levels])
        while True:
            shares = _shares_of_work(totals)
            kept = (shares * (_KEPT_HARMLESS if self.harmless else _KEPT)).astype(int).tolist()
            with closing(self._round(groups.runs, pilot, shares, max(kept))) as runs:
                for run in runs:
                    if len(run.levels) < len(shares):
                        if not groups.runs:  # time is up, and the pilot is the only run there is
                            groups.add(Run(pilot.levels[1:], pilot.population), kept, rng)
                        return False
                    groups.add(run, kept, rng)
                    standing = groups.standing()
                    is_telling = groups.runs >= _RUNS_BEFORE_PROGRESS
                    self.progress(standing.error if is_telling else math.inf)
                    is_tested = groups.runs >= GROUPS and groups.runs % _RUNS_BETWEEN_TESTS == 0
                    if is_tested and self._is_done(standing):
                        return True
            if (found := groups.totals()).any():
                totals = found

    def _is_done(self, standing: Standing) -> bool:
        total = standing.total
        if total == 0:
            return self.harmless
        if total > HOPELESS_SUM:
            return True
        # The sum is a term of the log of the acceptance. Past 1/4 its bias, which grows as its
        # square, is the larger error.
        if standing.error * total > _ACCEPTANCE_ERROR * max(1, 4 * total) ** 2:
            return False
        if self.harmless:
            of_discard = _DISCARD_ERROR * self.graph.odds.sum() / total
            return standing.error <= max(_HARMLESS_ERROR, of_discard)
        is_precise = standing.error <= _MARGIN * min(self.precision, LARGEST_ERROR)
        return is_precise and standing.granularity**2 < _MARGIN / FEWEST_SAMPLES

    def _round(
        self, first: int, pilot: Pilot, shares: np.ndarray, keep: int
    ) -> Generator[Run, None, None]:
        """A run for each group, numbered from `first`. One that meets the deadline lacks levels."""
        closed = threading.Event()

        def should_stop() -> bool:
            return closed.is_set() or time.monotonic() > self.deadline

        def run(number: int) -> Run:
            doublings = min(number / _RUNS_TO_DOUBLE, math.log2(LARGEST_POPULATION))
            population = min(_FIRST_RUN * pilot.population * 2**doublings, LARGEST_POPULATION)
            # The sets that grow on while one size is found are the parents of the next size.
            populations = [max(int(population * s), _LEAST_POPULATION) for s in [*shares[1:], 0]]
            rng = self._rng(_RUN_STREAM, number)
            levels = grow(self.graph, self.harmless, populations, keep, rng, should_stop)
            return Run(list(levels), population)

        bytes_each = LARGEST_POPULATION * (_BYTES_FOR_EACH_SET + _BYTES_FOR_EACH_FLIP * len(shares))
        threads = ThreadPoolExecutor(_workers(bytes_each))
        try:
            yield from threads.map(run, range(first, first + GROUPS))
        finally:
            closed.set()
            threads.shutdown(cancel_futures=True)


def _shares_of_work(totals: np.ndarray) -> np.ndarray:
    """For each size from 2, its part of a full population, from the sum over each size from 1.

    A size gets all of it while a quarter of the sum lies there or beyond, and then the square root.
    """
    from_here_on = np.cumsum(totals[::-1])[::-1]
    return np.clip(2 * np.sqrt(from_here_on[1:] / from_here_on[0]), _LEAST_SHARE, 1)


def _workers(bytes_each: int) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(cores or 1, limits.memory_limit() // bytes_each))
