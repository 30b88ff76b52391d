"""The built-in matchers. All three are PyMatching on the graph that `graph.py` makes."""

import numpy as np
import stim

from jaxqed.circuits.reading import Source
from jaxqed.decoders.gaps import GapMatcher
from jaxqed.decoders.graph import (
    Graph,
    LeftOut,
    closed_components,
    components,
    edge_weights,
    graph_of,
)
from jaxqed.decoders.sinter_protocol import error_model

MATCHERS = ("matching", "correlated-matching", "gap-matching")

_BYTES_AT_ONCE = 2**24  # of unpacked events


class Matcher:
    """The matcher of this name, for the noise that is written in `source`."""

    def __init__(self, name: str, source: Source, postselected: tuple[int, ...]) -> None:
        import pymatching

        model = error_model(source)
        graph = graph_of(model, postselected)
        self.left_out: LeftOut = graph.left_out
        self._detectors = model.num_detectors
        self._observables = model.num_observables
        self._options = {"enable_correlations": True} if name == "correlated-matching" else {}
        self._gaps = None
        if name == "gap-matching":
            self._gaps = GapMatcher(edge_weights(graph.faults), self._detectors, self._observables)
            self.left_out = graph.left_out._replace(exact_gaps=self._gaps.exact)
            return
        # Given Stim's own model, "matching" is sinter's "pymatching", ties included.
        if name != "matching" or not graph.whole:
            model = self._model_of(graph)
        self._matching = pymatching.Matching.from_detector_error_model(model, **self._options)

    def flips(self, bits: np.ndarray) -> np.ndarray:
        """The flips by (shot, observable), for rows of packed events."""
        if self._gaps is not None:
            return self._gaps.flips(bits)
        flips = self._matching.decode_batch(bits, bit_packed_shots=True, **self._options)
        return flips[:, : self._observables].astype(bool)

    def decode(self, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The fields of `Decoded`, for rows of packed events."""
        discarded = np.zeros(len(bits), bool)
        if self._gaps is None:
            return self.flips(bits), discarded, None
        flips = np.empty((len(bits), self._observables), bool)
        gaps = np.empty(len(bits))
        step = 1 + _BYTES_AT_ONCE // (1 + self._detectors)
        for start in range(0, len(bits), step):
            part = slice(start, start + step)
            flips[part], gaps[part] = self._gaps.decode(bits[part])
        return flips, discarded, gaps

    def _model_of(self, graph: Graph) -> stim.DetectorErrorModel:
        faults = [fault for fault in graph.faults if fault.parts[0].detectors]
        edges = {part for fault in faults for part in fault.parts}
        lines = [f"error({chance!r}) {' ^ '.join(map(str, parts))}" for chance, parts in faults]
        exits = closed_components(edges, components(edges, self._detectors))
        lines += [f"error(0.25) D{detector}" for detector in exits]
        lines += [f"logical_observable L{j}" for j in range(self._observables)]
        return stim.DetectorErrorModel("\n".join(lines))
