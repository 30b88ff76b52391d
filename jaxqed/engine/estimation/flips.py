"""Channels rewritten as independent flips, one for each mask.

A channel is exactly a product of flips on the masks that it spans, if their odds may be negative
(see `spans`). Flips with equal masks then merge exactly. So exclusive cases and faults that cancel
in pairs cost no accuracy, and the smallest harmless set of such flips has three members.

A channel with too large a span, which is a long ELSE *chain*, keeps a flip for each of its masks.
Those exclude each other, and are said to share a *site*. Every other flip has a site to itself.
"""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxqed.engine.estimation.spans import Angles, angles_of, fewest_cases, span_of, sum_by
from jaxqed.engine.problem import Channel, Mask

# A span of N masks costs N flips and an N x N matrix. This choice holds any channel on 3 qubits.
_LARGEST_SPAN = 64

# Floors on the odds that steer a search, so that a flip whose terms happen to cancel at this noise
# is still sampled. They are choices: higher ones trade variance here for less at other noise.
_FLOOR_OF_ORDER = 1e-2  # times p^k, for a flip that takes k cases of a channel of strength p
_FLOOR_OF_CASES = 0.1  # times the probability of the flip's own cases
_LEAST_ODDS = 1e-150  # the product of two must not underflow

_LEAST_QUIET = 1e-7  # keeps a chain's odds finite, in float32 too, where it is sure to have a fault

NONE = -1  # in an array of indices


class Odds(NamedTuple):
    odds: Any  # of each flip: p / (1 - p)
    log_quiet: Any  # the log probability that no detectable flip occurs
    past_half: Any  # whether some parity is likelier flipped than not, which no product gives


class Spanned(NamedTuple):
    """The channels that are rewritten, by the size of their spans.

    Each has that many *slots*: one for its cases that always reject, and one for each of its masks.
    """

    shapes: list[tuple[int, int]]  # (channels, size of span)
    slot_of: np.ndarray  # by case, or `NONE`
    flips: np.ndarray  # for each slot of a mask, the flip that it merges into
    orders: np.ndarray  # for each slot of a mask, the fewest of its channel's cases that make it
    flip_count: int  # they come before the flips of chains


class Chains(NamedTuple):
    cases: np.ndarray  # those of every chain in turn
    chain_of: np.ndarray  # for each of those


class _Case(NamedTuple):
    number: int
    mask: Mask | None  # None if it always rejects


class _Span(NamedTuple):
    cases: list[_Case]
    coordinates: dict[Mask, int]


class Flips:
    """The flips of `channels`. Rows below `observables` make a shot wrong, and others reject it.

    Cases that are not `possible` have probability 0 at any noise.
    """

    observables: int
    spanned: Spanned
    chains: Chains

    # By flip.
    masks: list[Mask]
    sites: np.ndarray
    faults: np.ndarray  # the fewest cases that make it up
    detected: np.ndarray  # whether it is among those that `Odds.log_quiet` rules out

    # By case, or `NONE`.
    flip_of: np.ndarray
    channel_of: np.ndarray

    def __init__(self, channels: Sequence[Channel], observables: int, possible: np.ndarray) -> None:
        self.observables = observables
        self.flip_of = np.full(len(possible), NONE)
        self.channel_of = np.full(len(possible), NONE)
        for number, channel in enumerate(channels):
            self.channel_of[channel.first : channel.first + len(channel.cases)] = number

        spans = []
        chains = []
        for cases in _cases_by_channel(channels, observables, possible.tolist()):
            masks = (case.mask for case in cases if case.mask)
            if coordinates := span_of(masks, Mask(), _LARGEST_SPAN):
                spans.append(_Span(cases, coordinates))
            else:
                chains.append(cases)
        self._merge(spans)
        self._append(chains)

        merged = self.spanned.flip_count
        self.faults = np.ones(len(self.masks), int)
        self.faults[:merged] = _LARGEST_SPAN  # more than any order
        np.minimum.at(self.faults, self.spanned.flips, self.spanned.orders)
        self.detected = np.array([max(mask) >= observables for mask in self.masks], bool)
        self.detected[merged:] = True  # in a chain, every case competes with those that are

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_shapes" in state:
            names = ("_shapes", "_slot_of", "_targets", "_orders", "_merged")
            state["spanned"] = Spanned(*(state.pop(name) for name in names))
            state["chains"] = Chains(*np.array(state.pop("_chain_of"), int).reshape(-1, 2).T)
        vars(self).update(state)

    def odds(self, cases: Any, xp: Any = jnp) -> Odds:
        """From the probability of each case. `xp` is NumPy on the host."""
        merged = self.spanned.flip_count
        found = self._angles(cases, xp)
        odds = xp.tanh(sum_by(self.spanned.flips, found.angles, merged, xp))
        log_quiet = found.log_unrejected - (xp.log1p(odds) * self.detected[:merged]).sum()
        if not len(self.chains.cases):
            return Odds(odds, log_quiet, found.past_half)

        # A case of a chain has its odds against the chain's having no fault.
        chain_of = self.chains.chain_of
        probabilities = cases[self.chains.cases]
        strengths = sum_by(chain_of, probabilities, chain_of[-1] + 1, xp)
        by_case = probabilities / xp.maximum(1 - strengths[chain_of], _LEAST_QUIET)
        by_flip = sum_by(self.flip_of[self.chains.cases], by_case, len(self.masks), xp)
        return Odds(
            odds=xp.concatenate([odds, by_flip[merged:]]),
            log_quiet=log_quiet + xp.log1p(-strengths).sum(),
            past_half=found.past_half | (strengths > 0.5).any(),
        )

    def magnitudes(self, cases: np.ndarray) -> np.ndarray:
        """Positive stand-ins for the odds, which do not vanish where terms happen to cancel."""
        merged = self.spanned.flip_count
        orders = self.spanned.orders
        found = self._angles(cases, np)
        floors = np.where(orders > 1, _FLOOR_OF_ORDER * found.strengths**orders, 0)
        angles = np.maximum(abs(found.angles), floors)
        odds = abs(self.odds(cases, np).odds)
        odds[:merged] = np.tanh(sum_by(self.spanned.flips, angles, merged, np))
        of_cases = sum_by(self.flip_of, cases, len(odds), np)
        return np.clip(np.maximum(odds, _FLOOR_OF_CASES * of_cases), _LEAST_ODDS, 1)

    def _angles(self, cases: Any, xp: Any) -> Angles:
        """Those of all the spanned channels together."""
        shapes = self.spanned.shapes
        slots = sum_by(self.spanned.slot_of, cases, sum(n * size for n, size in shapes), xp)
        parts = [Angles(xp.zeros(0), xp.zeros(0), xp.zeros(()), xp.zeros((), bool))]
        for count, size in shapes:
            parts.append(angles_of(slots[: count * size].reshape(count, size), xp))
            slots = slots[count * size :]
        return Angles(
            angles=xp.concatenate([part.angles for part in parts]),
            strengths=xp.concatenate([part.strengths for part in parts]),
            log_unrejected=sum(part.log_unrejected for part in parts),
            past_half=xp.stack([part.past_half for part in parts]).any(),
        )

    def _merge(self, spans: list[_Span]) -> None:
        """Make a flip for each distinct mask of the spans."""
        spans = sorted(spans, key=lambda span: len(span.coordinates))
        numbers: dict[Mask, int] = {}
        slot_of = np.full(len(self.flip_of), NONE)
        flips: list[int] = []
        orders: list[int] = []
        first_slot = 0
        for cases, coordinates in spans:
            flips += [numbers.setdefault(mask, len(numbers)) for mask in coordinates if mask]
            own = frozenset(coordinates[case.mask] for case in cases if case.mask)
            orders += fewest_cases(len(coordinates), own)
            for number, mask in cases:
                slot_of[number] = first_slot + (coordinates[mask] if mask else 0)
                self.flip_of[number] = numbers[mask] if mask else NONE
            first_slot += len(coordinates)
        sizes = Counter(len(span.coordinates) for span in spans)
        shapes = [(count, size) for size, count in sizes.items()]
        self.masks = list(numbers)
        self.spanned = Spanned(
            shapes, slot_of, np.array(flips, int), np.array(orders, int), len(numbers)
        )

    def _append(self, chains: list[list[_Case]]) -> None:
        """Make a flip for each distinct mask of each chain, at the chain's own site."""
        sites = list(range(len(self.masks)))
        for site, cases in enumerate(chains, len(sites)):
            numbers: dict[Mask | None, int] = {None: NONE}
            for number, mask in cases:
                if mask and mask not in numbers:
                    numbers[mask] = len(self.masks)
                    self.masks.append(mask)
                    sites.append(site)
                self.flip_of[number] = numbers[mask]
        self.sites = np.array(sites, np.int32)
        self.chains = Chains(
            cases=np.array([case.number for case in itertools.chain(*chains)], int),
            chain_of=np.repeat(np.arange(len(chains)), [len(cases) for cases in chains]),
        )


def _cases_by_channel(
    channels: Sequence[Channel], observables: int, possible: list[bool]
) -> list[list[_Case]]:
    """The possible cases that flip anything.

    A detector that only one channel fires, such as a herald, can never be cleared. So a case that
    fires one always rejects.
    """
    known: dict[Mask, Mask] = {}  # many cases have equal masks, and can share one object
    by_channel = [_cases(channel, possible, known) for channel in channels]
    rows = [Mask().union(*(case.mask or () for case in cases)) for cases in by_channel]
    users = Counter(itertools.chain.from_iterable(rows))
    private = {row for row, count in users.items() if count == 1 and row >= observables}
    for cases, own_rows in zip(by_channel, rows, strict=True):
        if not private.isdisjoint(own_rows):
            cases[:] = [
                case if private.isdisjoint(case.mask or ()) else _Case(case.number, None)
                for case in cases
            ]
    return by_channel


def _cases(channel: Channel, possible: list[bool], known: dict[Mask, Mask]) -> list[_Case]:
    cases = []
    for number, bits in enumerate(channel.cases, channel.first):
        mask = Mask()
        while bits and possible[number]:
            lowest = bits & -bits
            mask ^= channel.basis[lowest.bit_length() - 1]
            bits ^= lowest
        if mask:
            cases.append(_Case(number, known.setdefault(mask, mask)))
    return cases
