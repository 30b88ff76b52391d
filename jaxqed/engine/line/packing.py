"""Merging ordered blocks into steps, so that one pass over memory applies many faults.

Section i of a trellis is block i - 1, because the inputs come first.
"""

from jaxqed.engine.line.trellis import Trellis
from jaxqed.engine.problem import Block, Mask, independent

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
    born, dies = trellis.lifetime(section)
    low = section
    while low > max(born, section - _REACH) and trellis.pasts[low].holds(vectors):
        low -= 1
    high = section
    latest = min(dies - 1, section + _REACH)
    while high < latest and trellis.futures[high + 1].holds(vectors):
        high += 1
    return range(low, high + 1)


def packed(trellis: Trellis, blocks: list[Block], rank: int) -> list[Block]:
    """Steps whose masks span at most `rank` bits, unless one block alone spans more."""
    born = [0] + [trellis.lifetime(i)[0] for i in range(1, len(blocks) + 1)]
    steps: list[Block] = []
    taken: set[int] = set()
    width = 0  # that of the last step
    for i, block in enumerate(blocks, 1):
        if i in taken:
            continue
        own_width = trellis.section_widths[i]
        if steps:
            merged_width = width + trellis.opened[i]
            pays = 1 << merged_width <= (1 << width) + (1 << own_width) + STEP_OVERHEAD
            if pays and _join(steps[-1], block, rank):
                width = merged_width
                continue
            # A later block that the past already spans widens nothing by coming early.
            past = trellis.pasts[i]
            free = [
                j
                for j in range(i + 1, min(i + _REACH, len(blocks)) + 1)
                if born[j] < i and j not in taken and past.holds(trellis.vectors[j])
            ]
            if free:
                # The last step's rows may have left their slots, so its masks are compared.
                free.sort(key=lambda j: len(_joint_basis(steps[-1], blocks[j - 1])))
                taken.update(j for j in free if _join(steps[-1], blocks[j - 1], rank))
        steps.append(Block(block.basis, block.members.copy()))
        width = own_width
    return steps


def _joint_basis(step: Block, block: Block) -> list[Mask]:
    return independent(step.basis + block.basis)


def _join(step: Block, block: Block, rank: int) -> bool:
    """Add `block` to `step` if they span at most `rank` bits, and say whether they do."""
    basis = _joint_basis(step, block)
    if len(basis) > rank:
        return False
    step.basis = basis
    step.members += block.members
    return True
