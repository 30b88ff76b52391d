"""Decoders that published circuits were scored with, rebuilt from their descriptions."""

import itertools
from collections.abc import Sequence

import numpy as np
import pymatching
import stim


class ObservableNodes:
    """The gap decoder of Vaknin et al.'s cultivation circuits.

    Each observable is a node, a fault with more than two nodes is left out, and each shot is
    matched once for every value of the observables. Each process builds its own matcher.
    """

    def __init__(self, circuit: stim.Circuit) -> None:
        model = circuit.detector_error_model(approximate_disjoint_errors=True).flattened()
        self.detectors = model.num_detectors
        self.observables = model.num_observables
        self.edges = []
        for error in (item for item in model if item.type == "error"):
            nodes = [
                target.val + self.detectors * target.is_logical_observable_id()
                for target in error.targets_copy()
            ]
            if len(nodes) <= 2:
                self.edges.append((nodes, error.args_copy()[0]))
        self.matching = None

    def __getstate__(self) -> dict:
        return vars(self) | {"matching": None}

    def __call__(self, events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.matching = self.matching or self._matching()
        values = np.array(list(itertools.product([False, True], repeat=self.observables)))
        nodes = np.zeros((len(events), self.detectors + self.observables), np.uint8)
        nodes[:, : self.detectors] = events
        weights = []
        for value in values:
            nodes[:, self.detectors :] = value
            packed = np.packbits(nodes, 1, bitorder="little")
            found = self.matching.decode_batch(packed, return_weights=True, bit_packed_shots=True)
            weights.append(found[1])
        rising = np.sort(weights, 0)
        return values[np.argmin(weights, 0)], rising[1] - rising[0]

    def _matching(self) -> pymatching.Matching:
        matching = pymatching.Matching()
        for nodes, p in self.edges:
            add = matching.add_edge if len(nodes) == 2 else matching.add_boundary_edge
            weight = np.log((1 - p) / p)
            add(*nodes, weight=weight, error_probability=p, merge_strategy="independent")
        return matching


class Lookup:
    """Corrects the lightest error with the syndrome of the last detectors, one for each check."""

    def __init__(self, checks: Sequence[str], logical: str) -> None:
        matrix = np.array([list(map(int, row)) for row in checks])
        self.places = 1 << np.arange(len(checks))
        qubits = list(zip((self.places @ matrix).tolist(), map(int, logical), strict=True))
        flips = {0: 0}
        queue = [0]
        for syndrome in queue:  # breadth first, so by rising weight
            for fired, flip in qubits:
                if syndrome ^ fired not in flips:
                    flips[syndrome ^ fired] = flips[syndrome] ^ flip
                    queue.append(syndrome ^ fired)
        self.table = np.zeros(2 ** len(checks), bool)
        self.table[queue] = list(flips.values())

    def __call__(self, events: np.ndarray) -> np.ndarray:
        return self.table[events[:, -len(self.places) :] @ self.places, None]


# The codes of the Munich Quantum Toolkit's verified preparations, by distance.
COLOUR_LOOKUPS = {
    5: (
        [
            "10000011000000100",
            "01000011000111011",
            "00100010000000101",
            "00010001000000101",
            "00001011001110011",
            "00000100001011000",
            "00000000101001010",
            "00000000011101000",
        ],
        "11101010000000000",
    ),
    7: (
        [
            "1000000000000001001011000001011",
            "0100000000000000000001001001000",
            "0010000000000000010000100000100",
            "0001000000000101011011011110100",
            "0000100000000000000001000011000",
            "0000010000000000010000100100000",
            "0000001000000000110000010100111",
            "0000000100000001111011010101110",
            "0000000010000000001000010000001",
            "0000000001000000000010010000001",
            "0000000000100100000001000001000",
            "0000000000010101011010011111100",
            "0000000000001001000000010000001",
            "0000000000000011101011000001001",
            "0000000000000000000100100100100",
        ],
        "1001000100011011000000000000000",
    ),
}
