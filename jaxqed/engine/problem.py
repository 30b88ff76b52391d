"""What the engine is asked: a coefficient of the XOR convolution of channels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

Mask = frozenset[int]  # the rows flipped

MARK = -1  # the `first` of a channel that is a mark, not a fault
FLIP = -2  # a channel whose `first` is FLIP - i flips for certain if entry i of `flips` is 1
DENSE_RANK = 7  # a longer ELSE chain is applied case by case instead of as a matrix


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

    @property
    def case_elements(self) -> int:
        """Room for the vectors of cases, from the noise to the plan."""
        return 4 * max((c.first + len(c.cases) for c in self.channels), default=0)


@dataclass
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
            alike[key] = Block(independent(channel.basis))
        alike[key].members.append(i)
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
