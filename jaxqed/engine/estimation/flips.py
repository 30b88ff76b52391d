"""Channels rewritten as independent flips, one for each mask.

A channel is exactly a product of flips on the masks that it spans, if their odds may be negative.
Flips with equal masks then merge exactly. So exclusive cases and faults that cancel in pairs cost
no accuracy, and the smallest harmless set has three members.
"""

import functools
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.engine.problem import Channel, Mask

_LARGEST_SPAN = 64  # a channel that spans more masks keeps its cases, which exclude each other

Cases = list[tuple[int, Mask | None]]  # a case's index, and its mask unless it is always rejected


class Odds(NamedTuple):
    odds: Any  # of each flip
    log_quiet: Any  # the log probability that no detectable flip occurs
    past_half: Any  # whether some parity is likelier flipped than not, which no product gives


class Flips:
    """Rows below `observables` make a shot wrong, and the others reject it.

    Cases that are not `possible` have probability 0 at any noise. At most one flip of each of
    `sites` occurs. `faults` is the fewest cases that make up each flip. `flip_of` is each case's
    flip or -1, and `channel_of` its channel.
    """

    def __init__(self, channels: Sequence[Channel], observables: int, possible: np.ndarray) -> None:
        self.observables, self.masks = observables, list[Mask]()
        self.flip_of, self.channel_of = np.full((2, len(possible)), -1)
        spans: dict[int, list[tuple[Cases, dict[Mask, int]]]] = {}
        chains = []
        for i, cases in enumerate(_cases(channels, observables, possible.tolist())):
            self.channel_of[channels[i].first :][: len(channels[i].cases)] = i
            if span := _span(cases):
                spans.setdefault(len(span), []).append((cases, span))
            else:
                chains.append(cases)
        # A channel's slots hold the probability of rejection, and then that of each mask.
        slot_of, flip_of = [-1] * len(possible), [-1] * len(possible)
        merged: dict[Mask, int] = {}
        targets, orders, self._shapes, start = [], [], [], 0
        for size, members in sorted(spans.items()):
            self._shapes.append((len(members), size))
            for cases, span in members:
                targets += [merged.setdefault(mask, len(merged)) for mask in span if mask]
                orders += _orders(size, frozenset(span[mask] for _, mask in cases if mask))
                for case, mask in cases:
                    slot_of[case] = start + (span[mask] if mask else 0)
                    flip_of[case] = merged[mask] if mask else -1
                start += size
        self.masks, sites, self._chain_of = list(merged), list(range(len(merged))), []
        for i, cases in enumerate(chains):
            own: dict[Mask | None, int] = {None: -1}
            for case, mask in cases:
                if mask and mask not in own:
                    own[mask] = len(self.masks)
                    self.masks.append(mask)
                    sites.append(len(merged) + i)
                flip_of[case] = own[mask]
                self._chain_of.append((case, i))
        self.flip_of, self.sites = np.array(flip_of, int), np.array(sites, np.int32)
        self._slot_of, self._slots, self._merged = np.array(slot_of, int), start, len(merged)
        self._targets, self._orders = np.array(targets, int), np.array(orders, int)
        self.faults = np.ones(len(self.masks), int)
        self.faults[: len(merged)] = _LARGEST_SPAN
        np.minimum.at(self.faults, self._targets, self._orders)
        self.detected = np.array([max(mask) >= observables for mask in self.masks], bool)
        self.detected[len(merged) :] = True  # in a chain, every case competes with those that are

    def odds(self, cases: Any, xp: Any = jnp) -> Odds:
        """From the probability of each case. `xp` is NumPy on the host."""
        angles, _, log_quiet, past_half = self._angles(cases, xp)
        odds = xp.tanh(sum_by(self._targets, angles, self._merged, xp))
        log_quiet -= (xp.log1p(odds) * self.detected[: self._merged]).sum()
        if self._chain_of:
            members, chain = np.array(self._chain_of).T
            totals = sum_by(chain, cases[members], chain[-1] + 1, xp)
            own = cases[members] / xp.maximum(1 - totals[chain], 1e-7)
            more = sum_by(self.flip_of[members], own, len(self.masks), xp)[self._merged :]
            odds, log_quiet = xp.concatenate([odds, more]), log_quiet + xp.log1p(-totals).sum()
            past_half |= (totals > 0.5).any()
        return Odds(odds, log_quiet, past_half)

    def magnitudes(self, cases: np.ndarray) -> np.ndarray:
        """Positive stand-ins for the odds, which do not vanish where terms happen to cancel."""
        angles, totals, _, _ = self._angles(cases, np)
        sizes = np.maximum(abs(angles), 1e-2 * totals**self._orders * (self._orders > 1))
        found = abs(self.odds(cases, np).odds)
        found[: self._merged] = np.tanh(sum_by(self._targets, sizes, self._merged, np))
        first_order = sum_by(self.flip_of, cases, len(found), np)
        return np.clip(np.maximum(found, 0.1 * first_order), 1e-150, 1)

    def _angles(self, cases: Any, xp: Any) -> tuple[Any, Any, Any, Any]:
        """The inverse tanh of the odds of each channel's flips, which adds when flips merge."""
        slots, start = sum_by(self._slot_of, cases, self._slots, xp), 0
        angles, totals = [xp.zeros(0)], [xp.zeros(0)]
        log_quiet, past_half = xp.zeros(()), xp.zeros((), bool)
        margin = 8 * xp.finfo(slots.dtype).eps  # a fair coin has no finite logarithm
        for count, size in self._shapes:
            block = slots[start : (start := start + count * size)].reshape(count, size)
            rejected = xp.minimum(block[:, :1], 1)
            log_quiet = log_quiet + xp.log1p(-rejected).sum()
            kept = block[:, 1:] / xp.where(rejected < 1, 1 - rejected, 1)
            odd = np.bitwise_count(np.arange(1, size)[:, None] & np.arange(1, size)) % 2 * 1.0
            flipped = kept @ odd
            past_half = past_half | (flipped > 0.5 + margin).any()
            # The linear term is kept out of the transform, whose rounding would swamp the rest.
            x = xp.minimum(flipped, 0.5 - margin)
            series = x * x * (1 + x * (4 / 3 + x * (2 + x * 3.2)))
            rest = xp.where(x < 1e-3, series, -xp.log1p(-2 * x) / 2 - flipped)
            angles.append((kept + rest @ ((2 * odd - 1) * 2 / size)).ravel())
            totals.append(xp.repeat(kept.sum(1), size - 1))
        return xp.concatenate(angles), xp.concatenate(totals), log_quiet, past_half


def sum_by(index: np.ndarray, values: Any, count: int, xp: Any = jnp) -> Any:
    """The sum of the values that have each index. Those with -1 are left out."""
    if xp is np:
        return np.bincount(index + 1, values, count + 1)[1:].astype(float)
    return jax.ops.segment_sum(values, index, count)


def _cases(channels: Sequence[Channel], observables: int, possible: list[bool]) -> list[Cases]:
    """A detector that only one channel fires, such as a herald, can never be cleared."""
    listed = []
    for channel in channels:
        cases = []
        for i, bits in enumerate(channel.cases, channel.first):
            if possible[i]:
                mask = Mask()
                while bits:
                    mask ^= channel.basis[(bits & -bits).bit_length() - 1]
                    bits &= bits - 1
                if mask:
                    cases.append((i, mask))
        listed.append(cases)
    users = Counter(row for cases in listed for row in Mask().union(*(m for _, m in cases)))
    private = {row for row, count in users.items() if count == 1 and row >= observables}
    return [[(i, m if private.isdisjoint(m) else None) for i, m in cases] for cases in listed]


def _span(cases: Cases) -> dict[Mask, int] | None:
    """The coordinates of every XOR of the masks, unless there are too many."""
    span = {Mask(): 0}
    for _, mask in cases:
        if mask and mask not in span:
            if len(span) == _LARGEST_SPAN:
                return None
            span |= {mask ^ other: len(span) + i for other, i in span.items()}
    return span


@functools.lru_cache(1024)
def _orders(size: int, cases: frozenset[int]) -> list[int]:
    """The fewest of `cases` whose XOR is 1, 2, ... size - 1."""
    orders, queue = {0: 0}, [0]
    for reached in queue:
        for other in {reached ^ case for case in cases} - orders.keys():
            orders[other] = orders[reached] + 1
            queue.append(other)
    return [orders[i] for i in range(1, size)]
