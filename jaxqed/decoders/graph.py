"""The graph that a matcher works on, from an error model that need not be a graph."""

from typing import NamedTuple


class LeftOut(NamedTuple):
    """The faults that a matcher does not know of. They still occur, so its rate is still right.

    Attributes:
        faults: How many faults fire no post-selected detector, and split over no edges.
        probability: The sum of their probabilities.
        share: That sum, as a share of the sum over all that fire no post-selected detector.
    """

    faults: int = 0
    probability: float = 0.0
    share: float = 0.0
