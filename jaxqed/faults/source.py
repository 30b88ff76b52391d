"""A source of faults: what turns a question about a circuit's parities into channels.

A *row* is a detector or an observable; the observables are numbered after the detectors. A row is
*flipped* when it differs from its *usual* value, the likelier one without noise. Every answer is
read off the joint distribution of the flips of some *kept* rows, over the shots in which some
*required* rows have given flips. A source poses that as an XOR convolution, and knows neither how
it will be summed nor what will be read from it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqed.engine.problem import Channel, Mask
from jaxqed.engine.summation import Completion
from jaxqed.errors import JaxqedError
from jaxqed.faults.clifford import random_row_message
from jaxqed.faults.table import FaultTable


class Question(NamedTuple):
    """Unless it is `targeted`, no required row will be asked to be flipped."""

    kept: tuple[int, ...]
    required: tuple[int, ...]
    targeted: bool = False


class Point(NamedTuple):
    """One setting of the noise: the chance of each case of the table, and any new angles."""

    cases: jax.Array
    angles: Any = None


def _cases(point: Point) -> jax.Array:
    return point.cases


@dataclass(frozen=True, eq=False)
class Posed:
    """A question as channels. Their first rows are the kept ones, and all others must end as zero.

    Attributes:
        channels: Their cases point into the vector that `weights` gives.
        handles: Gives for each kept row, and then each required one, the mask that flips it alone.
        weights: The weight of each case, as a JAX function of the noise.
        origin: Gives the flips of those rows that the all-zero mask stands for; None for no flip.
        excess: A probability is the convolution times 2 to this power.
        signed: Whether a weight may be negative.
        conserving: Whether all that the sum drops is rejected shots.
        completion: Fills in masks that depend on the order of the channels.
        takes_padding: Whether `weights` ignores entries past the table's cases.
    """

    channels: Sequence[Channel]
    handles: Callable[[], Sequence[Mask]]
    weights: Callable[[Point], jax.Array] = _cases
    origin: Callable[[], np.ndarray] | None = None
    excess: int = 0
    signed: bool = False
    conserving: bool = True
    completion: Completion | None = None
    takes_padding: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether the weights take padded cases, and need no program of the circuit's own."""
        return self.weights is _cases or self.takes_padding


class UndecidedError(JaxqedError):
    """The observables have means, but no error rate."""


class FaultSource(ABC):
    """A new source sets `table`, which lists its locations and their cases, and can `pose`."""

    table: FaultTable
    angles: np.ndarray = np.zeros(0)  # of its rotations as written, in radians
    has_angles = False  # whether the noise key "angles" is known
    # What keeps it from being sampled or estimated, to follow "because"; None if nothing does.
    obstacle: str | None = "its faults are not independent Paulis"
    remedy = "Use fewer rounds."  # for a sum that is too wide

    @abstractmethod
    def pose(self, question: Question) -> Posed:
        """The channels that answer `question`."""

    @property
    def floor(self) -> float:
        """The absolute rounding error of a probability. It is 0 if no terms cancel."""
        return 0.0

    def signs(self, rows: Sequence[int]) -> np.ndarray:
        """The mean of (-1)^parity for each row, in the shots that do not flip it."""
        return np.ones(len(rows))

    def require_definite(self, rows: Iterable[int]) -> None:
        """Refuse rows that have no usual value."""
        return None

    def require_compatible(self, question: Question) -> None:
        """Refuse kept rows that have no joint distribution."""
        return None

    def cautions(self, question: Question) -> list[str]:
        """What anyone who asks `question` must be warned of."""
        return []

    def remarks(self, question: Question) -> list[str]:
        """What a report of the answer should add, beyond the cautions."""
        return []

    def with_free_angles(self) -> "FaultSource":
        """The source to ask when the angles differ from those written."""
        return self

    def row_name(self, row: int) -> str:
        detectors = self.table.detectors
        return f"D{row}" if row < detectors else f"L{row - detectors}"

    def undecided(self, row: int) -> JaxqedError:
        """The error for a row that has no usual value."""
        name = self.row_name(row)
        cause = random_row_message(name[0], int(name[1:]))
        if row < self.table.detectors:
            return JaxqedError(cause)
        return UndecidedError(
            f"{cause} If that is meant, it has no error rate: expectations (--expectations) gives "
            f"its mean, and post-selecting on '{name}=0' or '{name}=1' keeps one of its values."
        )
