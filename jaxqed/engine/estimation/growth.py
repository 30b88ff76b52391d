"""One unbiased run: sets grow a flip at a time, and are thinned whenever they are too many."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxqed.engine.estimation import kernels
from jaxqed.engine.estimation.graph import Graph

_TINY = 1e-300  # smaller scores are always thinned, so that none underflows to 0


class Level(NamedTuple):
    """The minimal undetected sets of one size. A mass is odds over the chance of survival."""

    sets: np.ndarray
    masses: np.ndarray
    whole: bool  # whether none has been lost to thinning
    promise: float  # the total score of the sets that go on growing
    ended: bool  # whether no larger set exists


def grow(
    graph: Graph, harmless: bool, populations: list[int], keep: int, rng: np.random.Generator
) -> Iterator[Level]:
    """Yields about `keep` sets of each size from 2, and lets one of `populations` grow on."""
    sets, pivots = np.zeros((2, 1, 0), np.int32)
    masses, whole = np.ones(1), True
    room = 3 * max(*populations, keep) + graph.crowd
    scores, items = np.empty((2, room)), np.empty((2, room, 4))
    for population in populations:
        state, start, choice = np.array([[0, _TINY, rng.random()] for _ in scores]), 0, -1
        while start < len(sets):
            start, choice = kernels.extend(
                graph, sets, pivots, masses, harmless, scores, items, state, start, choice
            )
            for i, most in enumerate((population, keep)):
                most += most // 2 * (start < len(sets))
                size, bar = kernels.thin(scores[i], items[i], int(state[i, 0]), most, rng.random())
                state[i] = size, max(bar, state[i, 1]), rng.random()
        whole &= masses.min(initial=1) * graph.odds.min(initial=1) > 1e30 * _TINY
        opened, closed = (items[i, : int(state[i, 0])] for i in (0, 1))
        found = np.hstack([sets[closed[:, 0].astype(int)], closed[:, 1:3].astype(np.int32)])
        good = kernels.minimal(found, graph.keys)
        complete, whole = whole and state[1, 1] == _TINY, whole and state[0, 1] == _TINY
        promise = scores[0, : len(opened)]
        ended = whole and not len(opened)
        yield Level(found[good], scores[1, : len(closed)][good], complete, promise.sum(), ended)
        parents, steps = opened[:, 0].astype(int), opened[:, 1:3].astype(np.int32)
        sets = np.hstack([sets[parents], steps[:, :1]])
        pivots = np.hstack([pivots[parents], steps[:, 1:]])
        masses = promise / opened[:, 3]
