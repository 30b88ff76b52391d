"""One unbiased run: sets grow a flip at a time, and are resampled whenever they are too many."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxqed.engine.estimation import kernels
from jaxqed.engine.estimation.graph import Graph
from jaxqed.engine.estimation.kernels import Cursor, Parents, Reservoir, Scratch
from jaxqed.engine.estimation.selection import are_minimal, move_to_front, resample

# The threshold at which a reservoir starts. Smaller scores are resampled, so that none underflows.
_LEAST_THRESHOLD = 1e-300
# A weight above this is taken to have a score above that, which leaves 1e-30 for its outlook.
_SAFE_WEIGHT = 1e30 * _LEAST_THRESHOLD

# A reservoir has room for this many times its final size. More would trade memory for fewer pauses.
_ROOM = 3

# Parents between looks at the clock. Their work dwarfs that of a call, and the result is the same.
_PARENTS_AT_ONCE = 4096


class Level(NamedTuple):
    """The minimal undetected sets of one size that a run found."""

    sets: np.ndarray  # [set, member]
    weights: np.ndarray  # the product of each set's odds, over its probability of being here
    complete: bool  # whether no set of this size was lost to resampling
    remainder: float  # the total score of the sets that grow on: a guess at all larger sizes
    ended: bool  # whether no larger set exists


def grow(
    graph: Graph,
    harmless: bool,
    populations: list[int],
    keep: int,
    rng: np.random.Generator,
    should_stop: Callable[[], bool] = lambda: False,
) -> Iterator[Level]:
    """Yield about `keep` sets of each size from 2, one size for each of `populations`.

    About `populations[i]` unfinished sets of i + 1 flips grow on. As soon as `should_stop`, the run
    ends without the level that it was working on.
    """
    no_flips = np.zeros((1, 0), np.int32)
    parents = Parents(no_flips, no_flips, np.ones(1))
    room = _ROOM * max(*populations, keep) + graph.most_alike
    growing = _reservoir(kernels.GROWING, room)
    finished = _reservoir(kernels.FINISHED, room)
    scratch = _scratch(graph)
    none_lost = True

    for population in populations:
        _empty(growing, rng)
        _empty(finished, rng)
        cursor = Cursor(0, 0)
        total = len(parents.weights)
        while cursor.parent < total:
            if should_stop():
                return
            end = min(cursor.parent + _PARENTS_AT_ONCE, total)
            cursor = kernels.extend(
                graph, harmless, parents, cursor, end, growing, finished, scratch
            )
            if cursor.parent < end:
                # A reservoir is full. Keep half as many again for now, since more are to come.
                _resample(growing, population + population // 2, rng)
                _resample(finished, keep + keep // 2, rng)
        if total:
            _resample(growing, population, rng)
            _resample(finished, keep, rng)

        none_lost &= parents.weights.min(initial=1) * graph.odds.min(initial=1) > _SAFE_WEIGHT
        complete = none_lost and _holds_all(finished)
        none_lost &= _holds_all(growing)
        sets, weights = _minimal_sets(graph, parents, finished)
        remainder = growing.scores[: growing.state["count"]].sum()
        ended = none_lost and not growing.state["count"]
        yield Level(sets, weights, complete, remainder, ended)
        parents = _children(parents, growing)


def resampled(
    weights: np.ndarray, most: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of about `most` survivors, and new weights that keep each one's expectation."""
    survivors, threshold = resample(weights, most, rng.random())
    return survivors, np.maximum(weights[survivors], threshold)


def _reservoir(item: np.dtype, room: int) -> Reservoir:
    [state] = np.zeros(1, kernels.RESERVOIR_STATE)
    return Reservoir(np.empty(room), np.empty(room, item), state)


def _scratch(graph: Graph) -> Scratch:
    detectors = len(graph.ease)
    return Scratch(
        fired=np.empty(detectors, np.uint32),
        factors=graph.ease.copy(),
        banned_up_to=np.full(detectors + 2, kernels.NO_BAN, np.int32),
        site_taken=np.zeros(len(graph.odds), bool),
    )


def _empty(reservoir: Reservoir, rng: np.random.Generator) -> None:
    reservoir.state["count"] = 0
    reservoir.state["threshold"] = _LEAST_THRESHOLD
    reservoir.state["credit"] = rng.random()


def _resample(reservoir: Reservoir, most: int, rng: np.random.Generator) -> None:
    """Cut it to about `most` items, and raise the threshold that later ones must meet."""
    state = reservoir.state
    survivors, threshold = resample(reservoir.scores[: state["count"]], most, rng.random())
    if threshold:
        count = len(survivors)
        reservoir.scores[:count] = np.maximum(reservoir.scores[survivors], threshold)
        move_to_front(reservoir.items, survivors)
        state["count"] = count
        state["threshold"] = max(threshold, state["threshold"])
    state["credit"] = rng.random()


def _holds_all(reservoir: Reservoir) -> bool:
    return bool(reservoir.state["threshold"] == _LEAST_THRESHOLD)


def _minimal_sets(
    graph: Graph, parents: Parents, finished: Reservoir
) -> tuple[np.ndarray, np.ndarray]:
    """The finished sets that are minimal, and their weights, which are their scores."""
    items = finished.items[: finished.state["count"]]
    sets = np.column_stack([parents.flips.take(items["parent"], 0), items["flip"], items["last"]])
    minimal = are_minimal(sets, graph.keys, graph.second_keys)
    return sets[minimal], finished.scores[: len(items)][minimal]


def _children(parents: Parents, growing: Reservoir) -> Parents:
    items = growing.items[: growing.state["count"]]
    return Parents(
        flips=np.column_stack([parents.flips.take(items["parent"], 0), items["flip"]]),
        pivots=np.column_stack([parents.pivots.take(items["parent"], 0), items["pivot"]]),
        weights=growing.scores[: len(items)] / items["outlook"],
    )
