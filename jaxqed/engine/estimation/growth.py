"""One unbiased run: sets grow a flip at a time, and are thinned whenever they are too many."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxqed.engine.estimation import kernels
from jaxqed.engine.estimation.graph import Graph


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
    degrees = np.diff(graph.firsts)
    for population in populations:
        most = population, keep
        room = 3 * max(most) + graph.crowd * degrees[: -2 if sets.size else None].max(initial=0)
        scores, items = np.empty((2, room)), np.empty((2, room, 4))
        state, start = np.zeros((2, 3)), 0
        while start < len(sets):
            start = kernels.extend(
                graph, sets, pivots, masses, harmless, scores, items, state, start
            )
            for i in (0, 1):
                allowed = most[i] + most[i] // 2 * (start < len(sets))
                size, bar = kernels.thin(
                    scores[i], items[i], int(state[i, 0]), allowed, rng.random()
                )
                state[i] = size, max(bar, state[i, 1]), rng.random()
        opened, closed = (items[i, : int(state[i, 0])] for i in (0, 1))
        found = np.hstack([sets[closed[:, 0].astype(int)], closed[:, 1:3].astype(np.int32)])
        good = kernels.minimal(found, graph.keys)
        complete, whole = whole and not state[1, 1], whole and not state[0, 1]
        promise = scores[0, : len(opened)]
        ended = whole and not len(opened)
        yield Level(found[good], scores[1, : len(closed)][good], complete, promise.sum(), ended)
        parents, steps = opened[:, 0].astype(int), opened[:, 1:3].astype(np.int32)
        sets = np.hstack([sets[parents], steps[:, :1]])
        pivots = np.hstack([pivots[parents], steps[:, 1:]])
        masses = promise / opened[:, 3]
