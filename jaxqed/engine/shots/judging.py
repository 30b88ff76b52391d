"""What the decoder makes of a shot. This is the only place that calls it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxqed.engine.shots.sets import Sets

DECIBEL = math.log(10) / 10
SAME_GAP = 1e-9  # gaps that differ by less differ by rounding alone
_BITS_AT_ONCE = 2**24  # a function gets a byte for each, so this is 16 MiB

Decode = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray | None]]


class Verdicts(NamedTuple):
    """For each shot."""

    kept: np.ndarray  # whether it is accepted, before any cut on the gap
    wrong: np.ndarray  # [shot, observable]: whether the decoder mispredicts it
    gaps: np.ndarray  # all 0 if the decoder reports none

    @property
    def fails(self) -> np.ndarray:
        return self.kept & self.wrong.any(1)

    def take(self, indices: np.ndarray) -> "Verdicts":
        return Verdicts(self.kept[indices], self.wrong[indices], self.gaps[indices])

    @classmethod
    def joined(cls, parts: list["Verdicts"]) -> "Verdicts":
        return cls(*(np.concatenate(field) for field in zip(*parts, strict=True)))


def reaches(gaps: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    """Whether each gap passes a cut at `floor`."""
    return gaps >= floor - SAME_GAP


@dataclass(frozen=True, eq=False)
class Judge:
    """A shot's bits are its detectors, padded to whole bytes, and then its observables.

    `decode` takes packed detectors, and returns the predicted flips, the shots that it discards,
    and the gaps or None. `predict`, if given, is the same decoder but quicker, since it leaves out
    the gaps. A mispredicted observable among `rejecting` rejects its shot.
    """

    decode: Decode
    detectors: int
    observables: int
    rejecting: tuple[int, ...]
    has_gaps: bool
    predict: Decode | None = None

    @property
    def first_observable(self) -> int:
        """The column of observable 0."""
        return 8 * -(-self.detectors // 8)

    def __call__(self, shots: Sets, columns: Sets, every_gap: bool = False) -> Verdicts:
        """Decode `shots`, whose members each flip one set of `columns`.

        Without `every_gap`, a shot that does not fail may be given the gap 0.
        """
        most = max(1, _BITS_AT_ONCE // (self.detectors + 1))
        if shots.count > most:
            parts = np.array_split(np.arange(shots.count), -(-shots.count // most))
            return Verdicts.joined([self(shots.take(part), columns, every_gap) for part in parts])
        if not shots.count:
            return Verdicts(np.zeros(0, bool), np.zeros((0, self.observables), bool), np.zeros(0))

        from jaxqed.engine.shots.bits import toggle

        event_bytes = self.first_observable // 8
        bits = np.zeros((shots.count, event_bytes + self.observables // 8 + 1), np.uint8)
        toggle(bits, shots.owners, shots.members, columns.starts, columns.ordered)
        actual = np.unpackbits(bits[:, event_bytes:], 1, self.observables, "little").view(bool)
        events = np.ascontiguousarray(bits[:, :event_bytes])
        if every_gap or not self.predict:
            return self._verdicts(self.decode, events, actual)
        verdicts = self._verdicts(self.predict, events, actual)
        if (fails := verdicts.fails).any():
            verdicts.gaps[fails] = self.decode(events[fails])[2]
        return verdicts

    def _verdicts(self, decode: Decode, events: np.ndarray, actual: np.ndarray) -> Verdicts:
        predicted, discarded, gaps = decode(events)
        wrong = predicted ^ actual
        kept = ~discarded
        if self.rejecting:
            kept &= ~wrong[:, list(self.rejecting)].any(1)
        return Verdicts(kept, wrong, np.zeros(len(events)) if gaps is None else gaps)
