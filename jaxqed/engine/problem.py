"""What the engine is asked: a coefficient of the XOR convolution of channels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

Mask = frozenset[int]  # the rows flipped

MARK = -1  # the `first` of a channel that is a mark, not a fault
FLIP = -2  # a channel whose `first` is FLIP - i flips for certain if entry i of `flips` is 1
# A longer ELSE chain is applied case by case: its matrix would have 2^16 entries, nearly all 0.
DENSE_RANK = 7
_HOST_RANK = 4  # a block up to the rank of a two-qubit channel lists its span, to take in others
_VECTORS_OF_CASES = 4  # shares, written probabilities, disjoint ones, and a gathered copy


class Channel(NamedTuple):
    """Mutually exclusive cases. Their probabilities start at `first` in the vector of cases."""

    basis: tuple[Mask, ...]
    cases: tuple[int, ...]
    first: int


@dataclass(frozen=True, eq=False)
class Problem:
    """The distribution of rows 0 .. keep-1, over the fault patterns that leave other rows zero.

    `inputs` are the masks of the bits of a starting register. A `MARK` channel excuses its mask:
    patterns that need any mark to reach zero are tallied apart, as wrong, rather than dropped.
    Each of `hints` gives a sort key for each channel, as an order worth trying. `rival` is the
    work of another way to the same answer; a search that cannot beat it stops early. In a
    `signed` problem weights may be negative, though each channel's still sum to 1. A plan that is
    expected to have many `runs` repays a longer search.
    """

    channels: Sequence[Channel]
    keep: int = 0
    inputs: tuple[Mask, ...] = ()
    hints: tuple[Sequence[float], ...] = ()
    rival: int | None = None
    signed: bool = False
    runs: int = 1

    @cached_property
    def structure(self) -> tuple:
        """All that a plan depends on, as a key. A problem holds no probabilities."""
        hints = tuple(map(tuple, self.hints))
        settings = (self.keep, self.rival, self.signed, self.runs)
        return tuple(self.channels), tuple(self.inputs), hints, settings

    @cached_property
    def case_elements(self) -> int:
        """Room for the vectors of cases, from the noise to the plan."""
        return _VECTORS_OF_CASES * max((c.first + len(c.cases) for c in self.channels), default=0)


@dataclass(slots=True)
class Block:
    """Channels that are applied together, and independent masks that span all of theirs."""

    basis: list[Mask]
    members: list[int] = field(default_factory=list)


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
    alike: dict[tuple[tuple[Mask, ...], int], Block] = {}
    for i, channel in enumerate(channels):
        # Two long chains in one block would be convolved through a matrix over all their columns.
        key = channel.basis, i if len(channel.basis) > DENSE_RANK else -1
        if key not in alike:
            alike[key] = Block(independent(channel.basis), [i])
        else:
            alike[key].members.append(i)
    blocks: list[Block] = []
    holders: dict[Mask, list[int]] = {}  # the blocks that span each mask
    for block in sorted(alike.values(), key=lambda block: -len(block.basis)):
        if not block.basis:
            continue
        if block.basis[0] in holders and (hosts := _holding_all(block.basis, holders)):
            blocks[min(hosts)].members += block.members
            continue
        if len(block.basis) <= _HOST_RANK:
            for mask in _nonzero_span(block.basis):
                holders.setdefault(mask, []).append(len(blocks))
        blocks.append(block)
    return sorted(blocks, key=lambda block: block.members[0])


def _holding_all(masks: list[Mask], holders: dict[Mask, list[int]]) -> set[int]:
    """The blocks whose spans hold every one of `masks`."""
    first, *others = (holders.get(mask, ()) for mask in masks)
    return set(first).intersection(*others)


def _nonzero_span(basis: list[Mask]) -> list[Mask]:
    span = basis[:1]
    for mask in basis[1:]:
        span += [mask, *(mask ^ other for other in span)]
    return span
