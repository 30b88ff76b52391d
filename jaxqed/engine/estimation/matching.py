"""A look-ahead for circuits whose failing sets are paths between two boundaries.

In surface and repetition codes almost every growing path wanders off, and those that cross the
code are exponentially rare. Summing the walks from each detector to each boundary finds them.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

_MOST_DETECTORS, _MOST_BOUNDARIES = 6, 64
_LONGEST_WALK = 150

Edge = tuple[int, ...]  # one detector and a boundary, or two detectors


class Guide(NamedTuple):
    """Two equivalent forms of the observables, as a label to add for each detector, and leads.

    In the form `rooted`, only flips on a boundary have labels. In the form `nearest`, taking each
    fired detector to its likeliest boundary adds no label. A detector's lead is the square root of
    the odds of its second likeliest boundary against that one. A last entry holds the least lead.
    """

    rooted: np.ndarray
    nearest: np.ndarray
    leads: np.ndarray


def guide(by_flip: sparse.csr_array, labels: np.ndarray, odds: np.ndarray) -> Guide | None:
    """None unless each flip splits into edges, and no loop of edges flips an observable."""
    count = by_flip.shape[1]
    edges = _edges(by_flip, labels.tolist(), odds.tolist())
    if not edges or (rooted := _potentials(edges, count)) is None:
        return None
    ends = [(e[0], label ^ rooted[e[0]], w) for e, (label, w) in edges.items() if len(e) == 1]
    boundaries = {label: i for i, label in enumerate(sorted({label for _, label, _ in ends}))}
    if not 2 <= len(boundaries) <= _MOST_BOUNDARIES:
        return None
    exits = np.zeros((count, len(boundaries)))
    for detector, label, weight in ends:
        exits[detector, boundaries[label]] = weight
    pairs = np.array([(*e, w) for e, (_, w) in edges.items() if len(e) == 2]).reshape(-1, 3).T
    steps = sparse.csr_array((pairs[2], tuple(pairs[:2].astype(int))), (count, count))
    steps = steps + steps.T
    steps = sparse.diags_array(1 / np.maximum(1, 1.5 * steps.sum(1))) @ steps
    walks = exits
    for _ in range(_LONGEST_WALK):
        walks = exits + steps @ walks
    second, best = np.sort(walks)[:, -2:].T
    leads = np.sqrt(second / np.maximum(best, 1e-300))
    least = max(leads[leads > 0].min(initial=1), 1e-100)
    potentials = np.array(rooted, np.uint64)
    nearest = potentials ^ np.array(list(boundaries), np.uint64)[walks.argmax(1)]
    return Guide(potentials, nearest, np.append(np.maximum(leads, least), least))


def _edges(
    by_flip: sparse.csr_array, labels: list[int], odds: list[float]
) -> dict[Edge, tuple[int, float]] | None:
    """Each edge's label, and the odds of all the flips that it is part of."""
    rows, starts = by_flip.indices.tolist(), by_flip.indptr.tolist()
    edges: dict[Edge, tuple[int, float]] = {}

    def split(fired: Edge, label: int) -> list[Edge] | None:
        if not fired:
            return None if label else []
        for i in range(len(fired)):
            edge = (fired[0], fired[i]) if i else fired[:1]
            if edge in edges:
                rest = split(fired[1:i] + fired[i + 1 :], label ^ edges[edge][0])
                if rest is not None:
                    return [edge, *rest]
        return None

    for flip in np.argsort(np.diff(starts), kind="stable").tolist():
        fired = tuple(rows[starts[flip] : starts[flip + 1]])
        if len(fired) > _MOST_DETECTORS:
            return None
        parts = split(fired, labels[flip]) if fired else []
        if parts is None:
            if len(fired) > 2 or fired in edges:
                return None
            edges[fired], parts = (labels[flip], 0.0), [fired]
        for edge in parts:
            edges[edge] = edges[edge][0], edges[edge][1] + odds[flip]
    return edges


def _potentials(edges: dict[Edge, tuple[int, float]], count: int) -> list[int] | None:
    """Labels for the detectors that explain every inner edge's, and one boundary's."""
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(count)]
    for edge, (label, _) in edges.items():
        if len(edge) == 2:
            neighbours[edge[0]].append((edge[1], label))
            neighbours[edge[1]].append((edge[0], label))
    found: dict[int, int] = {}
    for edge, (label, _) in sorted(edges.items(), key=lambda item: len(item[0])):
        if edge[0] not in found:
            found[edge[0]], queue = label, [edge[0]]
            for detector in queue:
                for other, step in neighbours[detector]:
                    if other not in found:
                        found[other] = found[detector] ^ step
                        queue.append(other)
                    elif found[other] != found[detector] ^ step:
                        return None
    return [found.get(detector, 0) for detector in range(count)]
