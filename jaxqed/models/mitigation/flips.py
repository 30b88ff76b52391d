"""Pauli channels as independent flips, with one flip for each mask of them all.

A flip of probability p multiplies the mean sign of each parity that it flips by 1 - 2p = exp(-2r).
Here r is its *rate*, as for a Pauli-Lindblad generator, and the rates of equal masks add. A channel
has a rate on each mask that its cases span; `engine.estimation.spans` finds it, as an "angle".
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxqed import gf2
from jaxqed.engine.estimation.spans import angles_of, odd_overlaps, span_of, sum_by
from jaxqed.engine.problem import Channel, Mask, independent
from jaxqed.errors import TooLargeError

# A span of N masks takes an N x N matrix, here of 8 MiB. Only a long ELSE chain comes near it.
LARGEST_SPAN = 1024
_FAIR_WITHIN = 8  # units of the last place: the margin at which `angles_of` cuts its logarithm off


class Kind(NamedTuple):
    """Channels whose cases have the same masks."""

    masks: tuple[Mask, ...]  # of each case; empty for one that flips nothing or never occurs
    firsts: list[int]  # of each channel, as in `Channel`

    @property
    def cases(self) -> np.ndarray:
        """The number of each case in the table, by (channel, case)."""
        return np.add.outer(self.firsts, np.arange(len(self.masks)))

    def within(self, rows: Mask) -> "Kind":
        """The same channels, as these rows alone see them."""
        return Kind(tuple(mask & rows for mask in self.masks), self.firsts)

    @property
    def rank(self) -> int:
        return len(independent(self.masks))


def kinds_of(channels: Iterable[Channel], possible: np.ndarray) -> list[Kind]:
    """Cases that are not `possible` have probability 0 at any noise."""
    firsts = defaultdict(list)
    for basis, cases, first in channels:
        firsts[basis, cases, possible[first : first + len(cases)].tobytes()].append(first)

    def mask_of(basis: tuple[Mask, ...], case: int) -> Mask:
        mask = Mask()
        for position in gf2.set_bits(case):
            mask ^= basis[position]
        return mask

    return [
        Kind(tuple(mask_of(basis, c * can) for c, can in zip(cases, occurs, strict=True)), own)
        for (basis, cases, occurs), own in firsts.items()
    ]


class FlipRates(NamedTuple):
    rates: Any  # of each mask
    undefined: Any  # the first case of a channel that is no product of flips, or -1


class _Spans(NamedTuple):
    """The channels whose spans have one size."""

    firsts: np.ndarray  # by channel
    flips: np.ndarray  # by (channel, coordinate - 1): the mask's number
    cases: np.ndarray  # those that flip anything
    slots: np.ndarray  # for each of those, channel * size + coordinate


class IndependentFlips:
    """The flips that make up some channels.

    Attributes:
        masks: The mask of each flip.
        is_direct: Whether a single case has that mask. Any other rate is of higher order.
        may_be_negative: Whether a channel with several masks adds to its rate.
    """

    def __init__(self, kinds: Iterable[Kind]) -> None:
        numbers: dict[Mask, int] = {}
        direct: set[Mask] = set()
        by_size: dict[int, list[tuple[Kind, list[int], list[int]]]] = defaultdict(list)
        for kind in kinds:
            span = span_of(kind.masks, Mask(), LARGEST_SPAN)
            if span is None:
                raise TooLargeError(
                    f"An ELSE chain spans 2^{kind.rank} masks, each of which is a flip to cancel, "
                    f"and the limit is {LARGEST_SPAN:,}. Write its errors as independent E lines."
                )
            if len(span) > 1:
                flips = [numbers.setdefault(mask, len(numbers)) for mask in span if mask]
                by_size[len(span)].append((kind, flips, [span[mask] for mask in kind.masks]))
                direct.update(kind.masks)
        self._spans = {size: _spans_of(size, own) for size, own in by_size.items()}
        self.masks = list(numbers)
        self.is_direct = np.array([mask in direct for mask in numbers], bool)
        self.may_be_negative = np.zeros(len(numbers), bool)
        for size, spans in self._spans.items():
            self.may_be_negative[spans.flips] |= size > 2

    def __call__(self, cases: Any, xp: Any) -> FlipRates:
        """From the probability that each case of the table occurs. `xp` is NumPy on the host."""
        rates = xp.zeros(len(self.masks))
        undefined = xp.array(-1)
        for size, spans in self._spans.items():
            slots = sum_by(spans.slots, cases[spans.cases], len(spans.firsts) * size, xp)
            slots = slots.reshape(-1, size)
            if size == 2:
                own = _rate_of_flip(slots[:, 1], xp)
            else:
                own = angles_of(slots, xp).angles
                firsts = xp.where(_lacks_logarithm(slots), spans.firsts, -1)
                undefined = xp.maximum(undefined, firsts.max())
            rates = rates + sum_by(spans.flips.ravel(), own, len(self.masks), xp)
        return FlipRates(rates, undefined)

    def is_positive(self, rates: Any) -> Any:
        """A rate of 0 counts by the way that it leaves zero noise, so that derivatives are right.

        That is upwards if a case has its mask, and else downwards, by the products of two cases.
        """
        return (rates > 0) | ((rates == 0) & self.is_direct)


def _spans_of(size: int, kinds: list[tuple[Kind, list[int], list[int]]]) -> _Spans:
    """Each kind comes with the flip of each nonzero coordinate, and the coordinate of each case."""
    firsts: list[int] = []
    flips: list[list[int]] = []
    cases: list[int] = []
    slots: list[int] = []
    for kind, own_flips, coordinates in kinds:
        flipping = [(case, place) for case, place in enumerate(coordinates) if place]
        for first in kind.firsts:
            cases += [first + case for case, _ in flipping]
            slots += [len(firsts) * size + place for _, place in flipping]
            flips.append(own_flips)
            firsts.append(first)
    return _Spans(*(np.array(own, np.int32) for own in (firsts, flips, cases, slots)))


def _rate_of_flip(probability: Any, xp: Any) -> Any:
    """-log|1 - 2p| / 2. Past 1/2, it is a certain flip, which is free to undo, and one of 1 - p."""
    lesser = xp.where(probability > 0.5, 1 - probability, probability)
    is_fair = lesser == 0.5
    return xp.where(is_fair, xp.inf, -xp.log1p(-2 * xp.where(is_fair, 0, lesser)) / 2)


def _lacks_logarithm(slots: Any) -> Any:
    """For each channel, whether it flips some parity at least half of the time."""
    coordinates = np.arange(slots.shape[1])
    flipped = slots @ odd_overlaps(coordinates, coordinates)
    return flipped.max(1) >= 0.5 - _FAIR_WITHIN * np.finfo(slots.dtype).eps
