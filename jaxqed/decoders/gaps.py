"""Complementary gaps: how much heavier the best matching is that predicts other flips.

Other flips differ in some observable, so the gap is the least of one gap for each observable.
Adding detectors to an observable changes which edges flip it, and no gap. That clears it from the
bulk of most graphs, and leaves it on edges to one side of the boundary. Those edges are led to a
new node, a *switch*. Firing the switch or not then forces the observable's value.

On a torus or a projective plane some loops of edges flip the observable, so it also stays on a
*seam* of edges in the bulk. Detectors that cover the seam each hand their seam edges to a switch.
A matching predicts the other value if it differs from the best in an odd number of switches. With
few switches all such sets are tried. With many only single ones are, which bounds the gap above.
"""

import itertools
from collections import Counter, defaultdict, deque
from typing import Any, NamedTuple

import numpy as np

from jaxqed.decoders.graph import Symptom, closed_components, components

_MOST_EXACT_SWITCHES = 7  # which take 64 matchings for each shot
_BOUNDARY = -1
# PyMatching scans a node's edges whenever one of them is reached, so a switch with hundreds is
# slow. It gets a tree of weightless edges instead, whose leaves have this many. At distances 11
# and 15 that saved 14% and 19% of the time.
_FAN = 16


class _Edges(NamedTuple):
    """An edge to the boundary has `_BOUNDARY` as its second node."""

    first: np.ndarray
    second: np.ndarray
    weight: np.ndarray


class _Switch(NamedTuple):
    """The edges whose end at `detector`, which may be `_BOUNDARY`, is led to a new node."""

    detector: int
    edges: np.ndarray


class GapMatcher:
    """Flips and gaps on a graph that is given by its edges' `weights`."""

    def __init__(self, weights: dict[Symptom, float], detectors: int, observables: int) -> None:
        self._detectors = detectors
        self._observables = observables
        # An edge that is likelier than not is taken to occur, and its absence is the fault.
        likely = [edge for edge in weights if weights[edge] < 0]
        fired = np.array([detector for edge in likely for detector in edge.detectors], int)
        usual = np.bincount(fired, minlength=detectors) % 2
        self._usual_events = np.packbits(usual, bitorder="little")
        self._usual_flips = np.logical_xor.reduce(_flip_table(likely, observables), 0)
        unseen = [edge for edge in weights if edge.observables and not edge.detectors]
        self._largest_gap = min((abs(weights[edge]) for edge in unseen), default=np.inf)

        seen = [edge for edge in weights if edge.detectors]
        labels = components(seen, detectors)
        exits = [Symptom((detector,), 0) for detector in closed_components(seen, labels)]
        symptoms = [*seen, *exits]
        ends = np.array([(*edge.detectors, _BOUNDARY)[:2] for edge in symptoms], int).reshape(-1, 2)
        weight = np.abs([weights.get(edge, 1.0) for edge in symptoms])
        edges = _Edges(ends[:, 0], ends[:, 1], weight)

        flips = _flip_table(symptoms, observables)
        switches = [_switches(edges, column, labels) for column in flips.T]
        self._rivals = [_Rival(edges, own, detectors) for own in switches if own]
        self.exact = all(len(own) <= _MOST_EXACT_SWITCHES for own in switches)
        # The best matching reports the state of each switch as if it were an observable.
        reported = [np.flatnonzero(column) for column in flips.T]
        reported += [switch.edges for own in switches for switch in own]
        self._best = _matching(edges, detectors, reported)

    def flips(self, bits: np.ndarray) -> np.ndarray:
        """The flips that `decode` gives, in a tenth of its time."""
        reported = self._best.decode_batch(bits ^ self._usual_events, bit_packed_shots=True)
        return reported[:, : self._observables].astype(bool) ^ self._usual_flips

    def decode(self, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flips by (shot, observable) and the gaps, for rows of packed events."""
        events = np.unpackbits(bits ^ self._usual_events, 1, self._detectors, "little")
        reported, weight = self._best.decode_batch(events, return_weights=True)
        gaps = np.full(len(bits), self._largest_gap)
        start = self._observables
        for rival in self._rivals:
            states = reported[:, start : start + len(rival.switches)]
            gaps = np.minimum(gaps, rival.lightest(events, states) - weight)
            start += len(rival.switches)
        # PyMatching rounds weights to 24 bits, so a tie may come out just below 0.
        return reported[:, : self._observables].astype(bool) ^ self._usual_flips, np.maximum(
            gaps, 0
        )


class _Rival:
    """The graph of one observable, in which switch i is node `detectors + i`."""

    def __init__(self, edges: _Edges, switches: list[_Switch], detectors: int) -> None:
        self.switches = switches
        first = edges.first.copy()
        second = edges.second.copy()
        self._nodes = detectors + len(switches)
        branches = []
        for node, switch in enumerate(switches, detectors):
            leaves = [node]
            if len(switch.edges) > _FAN:
                leaves = [*range(self._nodes, self._nodes + -(-len(switch.edges) // _FAN))]
                branches += [(node, leaf) for leaf in leaves]
                self._nodes += len(leaves)
            for place, edge in enumerate(switch.edges):
                end = first if first[edge] == switch.detector else second
                end[edge] = leaves[place // _FAN]
        stems, tips = np.array(branches, int).reshape(-1, 2).T
        weight = np.append(edges.weight, np.zeros(len(branches)))
        cut = _Edges(np.append(first, stems), np.append(second, tips), weight)
        self._matching = _matching(cut, self._nodes, [])
        largest = len(switches) if len(switches) <= _MOST_EXACT_SWITCHES else 1
        self._changes = [
            list(change)
            for size in range(1, largest + 1, 2)
            for change in itertools.combinations(range(len(switches)), size)
        ]

    def lightest(self, events: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The weight of each shot's best matching that has the observable's other value."""
        detectors = events.shape[1]
        fired = np.pad(events, ((0, 0), (0, self._nodes - detectors)))

        def toggle(index: int, where: Any) -> None:
            fired[:, detectors + index] ^= where
            if (detector := self.switches[index].detector) != _BOUNDARY:
                fired[:, detector] ^= where

        for index, state in enumerate(states.T):
            toggle(index, state)
        lightest = np.full(len(events), np.inf)
        for change in self._changes:
            for index in change:
                toggle(index, 1)
            weight = self._matching.decode_batch(fired, return_weights=True)[1]
            lightest = np.minimum(lightest, weight)
            for index in change:
                toggle(index, 1)
        return lightest


def _switches(edges: _Edges, flips: np.ndarray, labels: np.ndarray) -> list[_Switch]:
    """The switches of the observable that the edges marked in `flips` flip."""
    added = _added_detectors(edges, flips, len(labels))
    outer = edges.second == _BOUNDARY
    flips = flips ^ added[edges.first] ^ (added[edges.second] & ~outer)
    # Adding all of a component's detectors swaps its two sides. The smaller gets the switch.
    component = labels[edges.first]
    surplus = np.bincount(component, outer * np.where(flips, 1, -1))
    side = np.flatnonzero(outer & (flips ^ (surplus > 0)[component]))
    switches = [_Switch(_BOUNDARY, side)] if len(side) else []
    seam = np.flatnonzero(flips & ~outer)
    while len(seam):
        ends = Counter([*edges.first[seam].tolist(), *edges.second[seam].tolist()])
        detector = ends.most_common(1)[0][0]
        covered = (edges.first[seam] == detector) | (edges.second[seam] == detector)
        switches.append(_Switch(detector, seam[covered]))
        seam = seam[~covered]
    return switches


def _added_detectors(edges: _Edges, flips: np.ndarray, detectors: int) -> np.ndarray:
    """Which detectors to add to an observable, so that few edges in the bulk flip it.

    Breadth first, each detector clears most of its edges to those before it. So a seam is left
    only where two fronts meet, and the edges that are cleared still join every component.
    """
    neighbours = defaultdict(list)
    for first, second, flip in zip(
        edges.first.tolist(), edges.second.tolist(), flips.tolist(), strict=True
    ):
        if second != _BOUNDARY:
            neighbours[first].append((second, flip))
            neighbours[second].append((first, flip))
    added: dict[int, bool] = {}
    for root in range(detectors):
        queue = deque([root])
        while queue:
            if (node := queue.popleft()) not in added:
                votes = [added[other] ^ flip for other, flip in neighbours[node] if other in added]
                added[node] = 2 * sum(votes) > len(votes)
                queue.extend(other for other, _ in neighbours[node] if other not in added)
    return np.array([added[node] for node in range(detectors)], bool)


def _flip_table(edges: list[Symptom], observables: int) -> np.ndarray:
    """Booleans by (edge, observable)."""
    rows = [[edge.observables >> j & 1 for j in range(observables)] for edge in edges]
    return np.array(rows, bool).reshape(len(edges), observables)


def _matching(edges: _Edges, nodes: int, reported: list[np.ndarray]) -> Any:
    """PyMatching's graph, which predicts the parity of each set of edges in `reported`."""
    import pymatching
    from scipy.sparse import csc_matrix

    count = len(edges.weight)
    inner = np.flatnonzero(edges.second != _BOUNDARY)
    rows = np.append(edges.first, edges.second[inner])
    columns = np.append(np.arange(count), inner)
    checks = csc_matrix((np.ones(len(rows), np.uint8), (rows, columns)), (nodes, count))
    parities = np.zeros((max(len(reported), 1), count), np.uint8)
    for row, members in zip(parities, reported, strict=False):
        row[members] = 1
    return pymatching.Matching.from_check_matrix(
        checks, edges.weight, faults_matrix=csc_matrix(parities), use_virtual_boundary_node=True
    )
