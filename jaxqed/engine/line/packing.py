"""Merging ordered blocks into steps, so that one pass over memory applies many faults.

Section i of a trellis is block i - 1, because the inputs come first.
"""

import itertools

from jaxqed import gf2
from jaxqed.engine.line.trellis import Trellis
from jaxqed.engine.problem import Block

_REACH = 40  # how many blocks away a block may move; this bound keeps the time linear
STEP_OVERHEAD = 1024  # the fixed cost of a step, a few microseconds, in element updates


def settled(trellis: Trellis, blocks: list[Block]) -> list[Block]:
    """Move each block that both its past and its future span to the narrowest such cut."""
    # A place is (section, whether it comes in the cut after that section).
    places = []
    for i in range(1, len(blocks) + 1):
        if trellis.opened[i] or trellis.closed[i]:
            places.append((i, False))
        else:
            cuts = _possible_cuts(trellis, i)
            places.append((min(cuts, key=lambda c: (trellis.cut_widths[c], abs(c - i))), True))
    return [blocks[i] for i in sorted(range(len(blocks)), key=places.__getitem__)]


def _possible_cuts(trellis: Trellis, section: int) -> range:
    """The sections after which this one would widen nothing."""
    vectors = trellis.vectors[section]
    born = trellis.born[section]
    dies = trellis.dies(section)
    low = section
    while low > max(born, section - _REACH) and trellis.pasts[low].holds(vectors):
        low -= 1
    high = section
    latest = min(dies - 1, section + _REACH)
    while high < latest and trellis.futures[high + 1].holds(vectors):
        high += 1
    return range(low, high + 1)


class _OpenStep:
    """A step that may still take blocks."""

    def __init__(self, block: Block, vectors: list[int]) -> None:
        self.block = Block(block.basis.copy(), block.members.copy())
        self.span = gf2.Span(vectors)  # the part of its span that lies in live rows

    def rank_with(self, vectors: list[int]) -> int:
        return len(self.block.basis) + self.span.copy().extend(vectors)

    def join(self, block: Block, vectors: list[int], rank: int) -> bool:
        """Take `block` if they span at most `rank` bits together, and say whether they do."""
        if len(self.block.basis) + len(vectors) > rank and self.rank_with(vectors) > rank:
            return False
        self.block.basis += itertools.compress(block.basis, map(self.span.add, vectors))
        self.block.members += block.members
        return True


def packed(trellis: Trellis, blocks: list[Block], rank: int) -> list[Block]:
    """Steps whose masks span at most `rank` bits, unless one block alone spans more."""
    vectors = trellis.vectors
    steps: list[Block] = []
    step: _OpenStep | None = None
    taken: set[int] = set()
    width = 0  # that of the last step
    for i, block in enumerate(blocks, 1):
        if step:
            for slot in trellis.ending.get(i - 1, ()):
                step.span.restrict(slot)
        if i in taken:
            continue
        own_width = trellis.section_widths[i]
        if step:
            merged_width = width + trellis.opened[i]
            pays = 1 << merged_width <= (1 << width) + (1 << own_width) + STEP_OVERHEAD
            if pays and step.join(block, vectors[i], rank):
                width = merged_width
                continue
            for j in _early(trellis, step, i, taken, rank):
                if step.join(blocks[j - 1], vectors[j], rank):
                    taken.add(j)
        step = _OpenStep(block, vectors[i])
        steps.append(step.block)
        width = own_width
    return steps


def _early(trellis: Trellis, step: _OpenStep, now: int, taken: set[int], rank: int) -> list[int]:
    """The later sections that `step` could take without widening anything, the smallest first."""
    born = trellis.born
    near = range(now + 1, min(now + _REACH + 1, len(born) - 1))
    ranks = {
        j: step.rank_with(trellis.vectors[j]) for j in near if born[j] < now and j not in taken
    }
    fitting = [
        j for j in ranks if ranks[j] <= rank and trellis.pasts[now].holds(trellis.vectors[j])
    ]
    return sorted(fitting, key=ranks.__getitem__)
