"""A look-ahead for circuits whose failing sets are paths between two boundaries.

In surface and repetition codes almost every growing path wanders off, and those that cross the
code are exponentially rare. Summing the walks from each detector to each boundary finds them.

A *label* is a hash of the observables that something flips. Give each detector a label too, its
*potential*, and add it to every flip that fires the detector. An undetected set fires each detector
an even number of times, so its label stays the same. A guide has two useful choices of potential.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

# These four are choices. They decide whether there is a guide and how good it is, and so change the
# variance of an estimate, but never its mean.
_MOST_DETECTORS = 6  # of one flip: the ways to split it grow factorially
_MOST_BOUNDARIES = 64  # the walks take a column for each
_LONGEST_WALK = 150  # longer than the largest set that is sought
_DAMPING = 1.5  # the steps from a detector sum to at most 1 / 1.5, so that the walks converge

_LEAST_LEAD = 1e-100  # scores take its square, which must not underflow

Ends = tuple[int, ...]  # two detectors, or one whose edge leads to a boundary


class Edge(NamedTuple):
    label: int
    odds: float  # of all the flips that it is part of


class Guide(NamedTuple):
    """Each array has an entry for each detector."""

    rooted: np.ndarray  # potentials that leave labels only on edges to a boundary
    nearest: np.ndarray  # potentials that leave none on a detector's way to its likeliest boundary
    leads: np.ndarray  # sqrt(the odds of its second likeliest boundary / those of its likeliest)
    least_lead: float


def find_guide(by_flip: sparse.csr_array, labels: np.ndarray, odds: np.ndarray) -> Guide | None:
    """None unless each flip splits into edges, and no loop of edges flips an observable."""
    count = by_flip.shape[1]
    edges = _edges(by_flip, labels.tolist(), odds.tolist())
    if not edges or (rooted := _potentials(edges, count)) is None:
        return None

    # With those potentials, a boundary is known by the label of the edges that lead to it.
    exits = {
        ends[0]: Edge(edge.label ^ rooted[ends[0]], edge.odds)
        for ends, edge in edges.items()
        if len(ends) == 1
    }
    boundaries = sorted({edge.label for edge in exits.values()})
    if not 2 <= len(boundaries) <= _MOST_BOUNDARIES:
        return None
    exit_odds = np.zeros((count, len(boundaries)))
    for detector, edge in exits.items():
        exit_odds[detector, boundaries.index(edge.label)] = edge.odds

    walks = _walks(edges, exit_odds)
    second, best = np.sort(walks)[:, -2:].T
    leads = np.sqrt(second / np.maximum(best, 1e-300))
    least = float(max(leads[leads > 0].min(initial=1), _LEAST_LEAD))
    potentials = np.array(rooted, np.uint64)
    likeliest = np.array(boundaries, np.uint64)[walks.argmax(1)]
    return Guide(potentials, potentials ^ likeliest, np.maximum(leads, least), least)


def _walks(edges: dict[Ends, Edge], exit_odds: np.ndarray) -> np.ndarray:
    """By [detector, boundary], the sum over walks between them of the product of their odds."""
    count = len(exit_odds)
    inner = [ends for ends in edges if len(ends) == 2]
    places = tuple(np.array(inner, int).reshape(-1, 2).T)
    steps = sparse.csr_array((np.array([edges[e].odds for e in inner]), places), (count, count))
    steps = steps + steps.T
    steps = sparse.diags_array(1 / np.maximum(1, _DAMPING * steps.sum(1))) @ steps
    walks = exit_odds
    for _ in range(_LONGEST_WALK):
        walks = exit_odds + steps @ walks
    return walks


def _edges(
    by_flip: sparse.csr_array, labels: list[int], odds: list[float]
) -> dict[Ends, Edge] | None:
    """Split each flip into the edges of smaller flips. One that cannot be split must be an edge."""
    detectors = by_flip.indices.tolist()
    starts = by_flip.indptr.tolist()
    edge_labels: dict[Ends, int] = {}
    edge_odds: dict[Ends, float] = {}
    for flip in np.argsort(np.diff(starts), kind="stable").tolist():
        fired = tuple(detectors[starts[flip] : starts[flip + 1]])
        if not fired:
            continue
        if len(fired) > _MOST_DETECTORS:
            return None
        parts = _split(fired, labels[flip], edge_labels)
        if parts is None:
            if len(fired) > 2 or fired in edge_labels:
                return None
            edge_labels[fired] = labels[flip]
            edge_odds[fired] = 0.0
            parts = [fired]
        for ends in parts:
            edge_odds[ends] += odds[flip]
    return {ends: Edge(label, edge_odds[ends]) for ends, label in edge_labels.items()}


def _split(fired: Ends, label: int, edge_labels: dict[Ends, int]) -> list[Ends] | None:
    """Known edges that together fire these detectors and have this label, if there are any."""
    if not fired:
        return None if label else []
    for partner in range(len(fired)):
        # The first detector goes to a boundary, or pairs with a later one.
        ends = (fired[0], fired[partner]) if partner else fired[:1]
        if ends in edge_labels:
            others = fired[1:partner] + fired[partner + 1 :]
            rest = _split(others, label ^ edge_labels[ends], edge_labels)
            if rest is not None:
                return [ends, *rest]
    return None


def _potentials(edges: dict[Ends, Edge], count: int) -> list[int] | None:
    """Potentials that clear the label of every inner edge, and of one boundary in each component.

    None if there is a loop with a label, which no potentials can clear.
    """
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(count)]
    for ends, edge in edges.items():
        if len(ends) == 2:
            neighbours[ends[0]].append((ends[1], edge.label))
            neighbours[ends[1]].append((ends[0], edge.label))
    potentials: dict[int, int] = {}
    for ends in sorted(edges, key=len):
        if ends[0] in potentials:
            continue
        potentials[ends[0]] = edges[ends].label
        queue = [ends[0]]
        for detector in queue:
            for neighbour, label in neighbours[detector]:
                needed = potentials[detector] ^ label
                if neighbour not in potentials:
                    potentials[neighbour] = needed
                    queue.append(neighbour)
                elif potentials[neighbour] != needed:
                    return None
    return [potentials.get(detector, 0) for detector in range(count)]
