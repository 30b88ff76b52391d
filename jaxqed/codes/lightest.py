"""The lightest Pauli error with each effect."""

from collections.abc import Sequence

import numpy as np


class LightestErrors:
    """A breadth-first search over effects, given those of X and of Z on each qubit in turn."""

    def __init__(self, effects: Sequence[int], bits: int) -> None:
        pairs = zip(effects[::2], effects[1::2], strict=True)
        self._moves = [move for x, z in pairs for move in (x, z, x ^ z)]
        self.weights = np.full(1 << bits, -1)  # -1 where no error has the effect
        self._last = np.zeros(1 << bits, int)  # the move that first reached each effect
        self.weights[0] = 0
        frontier = np.zeros(1, int)
        weight = 0
        while len(frontier):
            weight += 1
            for i, move in enumerate(self._moves):
                reached = frontier ^ move
                new = reached[self.weights[reached] < 0]
                self.weights[new] = weight
                self._last[new] = i
            frontier = np.flatnonzero(self.weights == weight)

    def error(self, effect: int) -> str:
        """A lightest error with this effect, such as "X0*Z3"."""
        factors = []
        while effect:
            factors.append(self._last[effect])
            effect ^= self._moves[factors[-1]]
        return "*".join(f"{'XZY'[i % 3]}{i // 3}" for i in sorted(factors)) or "I0"
