"""The built-in matchers, on PyMatching."""

import numpy as np

from jaxqed.circuits.reading import Source
from jaxqed.decoders.graph import LeftOut
from jaxqed.decoders.sinter_protocol import SinterDecoder

MATCHERS = {"matching": "pymatching", "correlated-matching": "pymatching-correlated"}


class Matcher:
    def __init__(self, name: str, source: Source, postselected: tuple[int, ...]) -> None:
        self._decoder = SinterDecoder(MATCHERS[name], source)
        self.left_out = LeftOut()

    def decode(self, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._decoder.decode(bits)
