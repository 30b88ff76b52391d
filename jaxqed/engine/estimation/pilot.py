"""A first run, which shows what sizes of set matter and how large a population finds any."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxqed.engine.estimation.graph import Graph, may_fail
from jaxqed.engine.estimation.growth import Level, grow

# The 128-bit keys of n independent flips look dependent with probability 2^(n - 128): 4e-6 here.
LARGEST_SET = 110
# It bounds a run's memory. Past it, precision comes from more runs.
LARGEST_POPULATION = 2**20
# With a larger sum of odds, an accepted shot holds dozens of overlapping sets: no estimate holds.
HOPELESS_SUM = 30

# The rest are choices, which trade time against what is left to the error bar: see `uncertainty`.
FIRST_POPULATION = 1024
_GROWTH = 4  # of the population, after an attempt that found nothing
_KEPT = 16384  # sets of each size; a size with no more than this can be listed in full
_LEAST_SIZES = 5  # from the first that has a set; `uncertainty` needs four to see a trend
_NEGLIGIBLE_SIZES = 1e-3  # the part of the sum that the last two sizes may have
_NEGLIGIBLE_REMAINDER = 0.03  # the part that `Level.remainder` may have
_NEGLIGIBLE_HARMLESS = 1e-6  # or, of harmless sets, its part of the sum of all flips' odds


class Pilot(NamedTuple):
    levels: list[Level]  # for each size from 1
    population: int
    interrupted: bool  # whether the deadline cut it short


def run_pilot(
    graph: Graph,
    harmless: bool,
    rng_of: Callable[[int], np.random.Generator],
    deadline: float,
    progress: Callable[[float], None],
) -> Pilot:
    """Try ever larger populations until one finds a set. `rng_of` takes the attempt's number.

    The first attempt is small, and is the least that gives an answer, so it ignores `deadline`.
    """
    singles = _single_flips(graph, harmless)

    def is_late() -> bool:
        return time.monotonic() > deadline

    for attempt in itertools.count():
        population = min(FIRST_POPULATION * _GROWTH**attempt, LARGEST_POPULATION)
        populations = [population] * (LARGEST_SET - 1)
        should_stop = is_late if attempt else lambda: False
        run = grow(graph, harmless, populations, _KEPT, rng_of(attempt), should_stop)
        floor = _NEGLIGIBLE_HARMLESS * graph.odds.sum() if harmless else 0
        levels = _until_negligible(singles, run, harmless, floor)
        if harmless or levels[-1].ended or any(level.weights.any() for level in levels):
            return Pilot(levels, population, interrupted=should_stop())
        if attempt == 0 and not may_fail(graph, deadline):
            return Pilot([singles._replace(ended=True)], population, interrupted=False)
        progress(math.inf)
        if is_late():
            break
    return Pilot(levels, population, interrupted=True)


def _single_flips(graph: Graph, harmless: bool) -> Level:
    """A flip that fires no detector flips an observable, so it is a failing set by itself."""
    flips = np.zeros(0, int) if harmless else np.flatnonzero(graph.keys == 0)
    return Level(flips[:, None], graph.odds[flips], complete=True, remainder=0, ended=False)


def _until_negligible(
    singles: Level, run: Iterator[Level], harmless: bool, floor: float
) -> list[Level]:
    """The levels of `run`, until larger sets no longer matter. Nor does a remainder of `floor`."""
    levels = [singles]
    found = 0.0  # the sum over sets of two flips or more
    sizes = 0  # since the first that had a set; harmless sets need not exist, so all sizes count
    for level in run:
        levels.append(level)
        if level.ended:
            break
        found += level.weights.sum()
        total = found + singles.weights.sum()
        sizes += total > 0 or harmless
        # While sizes are listed in full they are cheap, and the list may come to an end.
        if sizes < _LEAST_SIZES or level.complete:
            continue
        last_two = levels[-2].weights.sum() + level.weights.sum()
        little_is_left = level.remainder <= max(_NEGLIGIBLE_REMAINDER * total, floor)
        if (last_two <= _NEGLIGIBLE_SIZES * total and little_is_left) or found > HOPELESS_SUM:
            break
    return levels
