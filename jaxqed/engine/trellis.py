"""The register that an ordering of faults needs.

After some faults, only a partial syndrome that the remaining faults can still cancel matters. Those
form span(past) & span(future), the state space of the minimal trellis of a linear code.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from jaxqed import gf2
from jaxqed.engine.faults import Channel, Mask

MARK = -1  # the `first` of a channel that is a mark, not a fault


@dataclass(frozen=True, eq=False)
class Problem:
    """The distribution of rows 0 .. keep-1, over the fault patterns that leave other rows zero.

    `inputs` are the masks of the bits of a starting register. A `MARK` channel excuses its mask:
    patterns that need any mark to reach zero are tallied apart, as wrong, rather than dropped.
    Each of `hints` gives a sort key for each channel, as an order worth trying. `rival` is the
    work of another way to the same answer; a search that cannot beat it stops early.
    """

    channels: Sequence[Channel]
    keep: int = 0
    inputs: tuple[Mask, ...] = ()
    hints: tuple[Sequence[float], ...] = ()
    rival: int | None = None


@dataclass
class Block:
    """Channels that are applied together, and independent masks that span all of theirs."""

    basis: list[Mask]
    members: list[int] = field(default_factory=list)


class Trellis:
    """Sections of masks in order, between the inputs and the kept rows.

    A row holds a bit of an integer, its slot, only while it is live. So the integers stay short,
    and the time linear, however long the circuit is.
    """

    def __init__(self, problem: Problem, blocks: Iterable[Block]) -> None:
        kept = [Mask([row]) for row in range(problem.keep)]
        sections: list[Sequence[Mask]] = [problem.inputs, *(b.basis for b in blocks), kept]
        touched = [Mask().union(*section) for section in sections]
        self.last = {row: i for i, rows in enumerate(touched) for row in rows}
        self.first: dict[int, int] = {}
        self.bit: dict[int, int] = {}
        self.slots = 0
        self.starting: list[list[int]] = []
        self.ending: list[list[int]] = []
        free: list[int] = []
        for i, rows in enumerate(touched):
            # A slot rests for one section, so neighbouring registers agree on its meaning.
            free += self.ending[i - 2] if i >= 2 else []
            self.starting.append([])
            self.ending.append([])
            for row in rows:
                if row not in self.bit:
                    slot = free.pop() if free else self.slots
                    self.slots = max(self.slots, slot + 1)
                    self.bit[row], self.first[row] = 1 << slot, i
                    self.starting[i].append(slot)
                if self.last[row] == i:
                    self.ending[i].append(self.bit[row].bit_length() - 1)
        self.vectors = [[self.vector(mask) for mask in section] for section in sections]

    def vector(self, mask: Mask) -> int:
        return sum(map(self.bit.__getitem__, mask))

    def sweep(self, backward: bool, spans: list[gf2.Span] | None = None) -> list[int]:
        """The rank that each section adds to those before it (or, `backward`, after it).

        `spans` receives, for each section, the live part of the span of those others.
        """
        span, gains = gf2.Span(), []
        step = -1 if backward else 1
        done = self.starting if backward else self.ending
        for vectors, slots in zip(self.vectors[::step], done[::step], strict=True):
            if spans is not None:
                spans.append(span.copy())
            gains.append(sum(map(span.add, vectors)))
            for slot in slots:
                span.restrict(slot)
        if spans is not None and backward:
            spans.reverse()
        return gains[::step]

    def widths(self) -> list[int]:
        """The register's bits while each block is applied."""
        return widths(self.sweep(False), self.sweep(True))[1:-1]


def widths(opened: list[int], closed: list[int]) -> list[int]:
    after = itertools.accumulate(a - b for a, b in zip(opened, closed, strict=True))
    return [bits + shut for bits, shut in zip(after, closed, strict=True)]


def independent(masks: Iterable[Mask]) -> list[Mask]:
    """The masks that are not an XOR of earlier ones."""
    pivots: dict[int, Mask] = {}
    found = []
    for mask in masks:
        rest = mask
        while rest and (pivot := max(rest)) in pivots:
            rest ^= pivots[pivot]
        if rest:
            pivots[pivot] = rest
            found.append(mask)
    return found


def gather_blocks(channels: Sequence[Channel]) -> list[Block]:
    """Blocks in circuit order. A channel inside another's span joins it at no cost."""
    alike: dict[tuple[Mask, ...], Block] = {}
    for i, channel in enumerate(channels):
        if channel.basis not in alike:
            alike[channel.basis] = Block(independent(channel.basis))
        alike[channel.basis].members.append(i)
    blocks: list[Block] = []
    holders: dict[Mask, set[int]] = {}
    for block in sorted(alike.values(), key=lambda block: -len(block.basis)):
        if not block.basis:
            continue
        hosts = set.intersection(*(holders.get(mask, set()) for mask in block.basis))
        if hosts:
            blocks[min(hosts)].members += block.members
            continue
        if len(block.basis) <= 4:
            span = [Mask()]
            for mask in block.basis:
                span += [mask ^ other for other in span]
            for mask in span[1:]:
                holders.setdefault(mask, set()).add(len(blocks))
        blocks.append(block)
    return sorted(blocks, key=lambda block: block.members[0])
