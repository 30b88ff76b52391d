"""The graph that a matcher works on, from an error model that need not be a graph.

An *edge* fires one or two detectors. If Stim has split every fault into edges, those are the graph.
Otherwise a fault that fires a post-selected detector is dropped, since it never reaches the decoder
alone. Any other is split over the likeliest edges that exist, or else is left out and counted.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import stim

# The search for a split visits up to Fibonacci(n) subsets of a fault's n detectors.
_MOST_SPLIT_DETECTORS = 16
_NEARLY_CERTAIN = 1 - 1e-15  # a certain edge would have an infinite weight


class LeftOut(NamedTuple):
    """The faults that a matcher does not know of. They still occur, so its rate is still right.

    Attributes:
        faults: How many faults fire no post-selected detector, and split over no edges.
        probability: The sum of their probabilities.
        share: That sum, as a share of the sum over all that fire no post-selected detector.
        exact_gaps: False if "gap-matching" cannot try every rival matching, as on a large torus.
            Its gaps are then upper bounds.

    Example:
        >>> LeftOut(faults=3, probability=1e-4, share=0.01).exact_gaps
        True
    """

    faults: int = 0
    probability: float = 0.0
    share: float = 0.0
    exact_gaps: bool = True

    def remarks(self) -> list[str]:
        """Say what is left out.

        Returns:
            A sentence or two for each thing that is, and none if nothing is.

        Example:
            >>> LeftOut().remarks()
            []
        """
        remarks = []
        if self.faults:
            remarks.append(
                f"The matcher leaves out {self.faults:,} of the faults, with a total probability "
                f"of {self.probability:.3g} ({100 * self.share:.2g}% of all that it decodes), "
                "which do not split into edges. The rates are right for this decoder, but another "
                "may do better."
            )
        if not self.exact_gaps:
            remarks.append(
                "Loops of edges flip an observable, as on a torus, so the matcher's gaps are upper "
                "bounds, and are slow to find. The rates are right for a cut by those gaps."
            )
        return remarks


class Symptom(NamedTuple):
    """Rising detector indices, and a bit for each observable that is flipped."""

    detectors: tuple[int, ...]
    observables: int

    def __str__(self) -> str:
        flipped = (j for j in range(self.observables.bit_length()) if self.observables >> j & 1)
        return " ".join([*(f"D{i}" for i in self.detectors), *(f"L{j}" for j in flipped)])


class Fault(NamedTuple):
    probability: float
    parts: tuple[Symptom, ...]


class Graph(NamedTuple):
    """Faults whose parts are all edges. If it is `whole`, they are all of the model's."""

    faults: list[Fault]
    whole: bool
    left_out: LeftOut


def graph_of(model: stim.DetectorErrorModel, postselected: Iterable[int]) -> Graph:
    faults = _faults(model)
    if all(len(part.detectors) <= 2 for fault in faults for part in fault.parts):
        return Graph(faults, True, LeftOut())
    silent = frozenset(postselected)
    faults = [fault for fault in faults if silent.isdisjoint(_together(fault.parts).detectors)]
    weights = edge_weights(faults)
    bridges = _bridges(weights) if all(len(fault.parts) == 1 for fault in faults) else set()
    split = _splitter({edge: weight for edge, weight in weights.items() if edge not in bridges})
    kept = []
    missing = []
    for fault in faults:
        if all(len(part.detectors) <= 2 and part not in bridges for part in fault.parts):
            kept.append(fault)
        elif parts := split(_together(fault.parts)):
            kept.append(fault._replace(parts=parts))
        else:
            missing.append(fault.probability)
    total = sum(fault.probability for fault in faults)
    share = sum(missing) / total if missing else 0.0
    return Graph(kept, False, LeftOut(len(missing), math.fsum(missing), share))


def edge_weights(faults: Iterable[Fault]) -> dict[Symptom, float]:
    """For each edge ln((1 - p) / p), where p is the chance that an odd number of faults have it."""
    chances: dict[Symptom, float] = {}
    for probability, parts in faults:
        for part in parts:
            if len(part.detectors) <= 2:
                before = chances.get(part, 0.0)
                chances[part] = before + probability - 2 * before * probability
    return {
        edge: math.log1p(-min(chance, _NEARLY_CERTAIN)) - math.log(chance)
        for edge, chance in chances.items()
        if chance > 0
    }


def components(edges: Iterable[Symptom], detectors: int) -> np.ndarray:
    """A label for each detector, which it shares with those that edges join it to."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    pairs = [edge.detectors for edge in edges if len(edge.detectors) == 2]
    first, second = np.array(pairs, int).reshape(-1, 2).T
    adjacency = coo_array((np.ones(len(pairs)), (first, second)), (detectors, detectors))
    return connected_components(adjacency, directed=False)[1]


def closed_components(edges: Iterable[Symptom], labels: np.ndarray) -> list[int]:
    """One detector of each component that has no edge to the boundary.

    A fault that the graph lacks may fire an odd number of detectors there, which no matching
    explains. One edge to the boundary mends that. Its weight does not matter, since that parity
    alone decides whether it is used.
    """
    opened = {labels[edge.detectors[0]] for edge in edges if len(edge.detectors) == 1}
    names, firsts = np.unique(labels, return_index=True)
    return [int(first) for name, first in zip(names, firsts, strict=True) if name not in opened]


def _faults(model: stim.DetectorErrorModel) -> list[Fault]:
    """Read from the model's text, which has every digit and is much quicker than its objects."""
    faults = []
    symptom = functools.cache(_symptom)
    for line in str(model.flattened().without_tags()).splitlines():
        if line.startswith("error("):
            probability, targets = line.removeprefix("error(").split(")")
            parts = tuple(symptom(part.strip()) for part in targets.split("^"))
            if len(parts) > 1 and not all(part.detectors for part in parts):
                parts = _without_unseen(parts)
            if float(probability) > 0:
                faults.append(Fault(float(probability), parts))
    return faults


def _symptom(text: str) -> Symptom:
    detectors: set[int] = set()
    observables = 0
    for target in text.split():
        if target[0] == "D":
            detectors ^= {int(target[1:])}
        else:
            observables ^= 1 << int(target[1:])
    return Symptom(tuple(sorted(detectors)), observables)


def _without_unseen(parts: tuple[Symptom, ...]) -> tuple[Symptom, ...]:
    """A part that fires no detector never occurs alone, so it joins one that does."""
    seen = [part for part in parts if part.detectors]
    unseen = [part for part in parts if not part.detectors]
    return (_together([*seen[:1], *unseen]), *seen[1:])


def _together(parts: list[Symptom] | tuple[Symptom, ...]) -> Symptom:
    if len(parts) == 1:
        return parts[0]
    detectors: set[int] = set()
    observables = 0
    for part in parts:
        detectors.symmetric_difference_update(part.detectors)
        observables ^= part.observables
    return Symptom(tuple(sorted(detectors)), observables)


def _bridges(weights: dict[Symptom, float]) -> set[Symptom]:
    """The edges that are really two edges to the boundary, in graphs that are otherwise apart.

    A Y error in a corner fires one X and one Z detector. Stim splits it, where it splits at all.
    """
    split = _splitter({edge: weights[edge] for edge in weights if len(edge.detectors) == 1})
    pairs = [edge for edge in weights if len(edge.detectors) == 2]
    doubtful = {edge for edge in pairs if split(edge)}
    if not doubtful:
        return set()
    detectors = 1 + max(edge.detectors[1] for edge in pairs)
    labels = components((edge for edge in pairs if edge not in doubtful), detectors)
    sizes = np.bincount(labels)
    bridges = set()
    for edge in doubtful:
        first, second = labels[list(edge.detectors)]
        if first != second and min(sizes[first], sizes[second]) > 1:
            bridges.add(edge)
    return bridges


class _Split(NamedTuple):
    weight: float
    parts: tuple[Symptom, ...]


def _splitter(weights: dict[Symptom, float]) -> Callable[[Symptom], tuple[Symptom, ...]]:
    """A function that gives the lightest disjoint edges that add up to a symptom, or none."""
    between: dict[tuple[int, ...], list[Symptom]] = {}
    for edge in weights:
        between.setdefault(edge.detectors, []).append(edge)

    @functools.cache
    def lightest(detectors: tuple[int, ...]) -> dict[int, _Split]:
        """For each flip of the observables, the best way to cover `detectors`."""
        if not detectors:
            return {0: _Split(0.0, ())}
        best: dict[int, _Split] = {}
        first = detectors[0]
        for ends in [(first,), *((first, other) for other in detectors[1:])]:
            for edge in between.get(ends, ()):
                rest = tuple(detector for detector in detectors if detector not in ends)
                for observables, split in lightest(rest).items():
                    flips = observables ^ edge.observables
                    weight = split.weight + weights[edge]
                    if flips not in best or weight < best[flips].weight:
                        best[flips] = _Split(weight, (edge, *split.parts))
        return best

    def split(symptom: Symptom) -> tuple[Symptom, ...]:
        if len(symptom.detectors) > _MOST_SPLIT_DETECTORS:
            return ()
        found = lightest(symptom.detectors).get(symptom.observables)
        return found.parts if found else ()

    return split
