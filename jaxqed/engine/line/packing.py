"""Merging ordered blocks into steps, so that one pass over memory applies many faults."""

from jaxqed import gf2
from jaxqed.engine.line.trellis import Trellis, widths
from jaxqed.engine.problem import Block, Mask, Problem, independent

_REACH = 40  # how many blocks away a free block may move
STEP_OVERHEAD = 1024  # the fixed cost of a step, in element updates


def pack_blocks(problem: Problem, blocks: list[Block], rank: int) -> list[Block]:
    """Steps whose masks span at most `rank` bits, unless one block alone spans more."""
    blocks = _settled(problem, blocks)
    trellis = Trellis(problem, blocks)
    pasts: list[gf2.Span] = []
    opened = trellis.sweep(False, pasts)
    bits = widths(opened, trellis.sweep(True))
    lives = _lifetimes(trellis, blocks)
    steps: list[Block] = []
    taken: set[int] = set()
    width = 0

    def joined(section: int) -> list[Mask]:
        return independent(steps[-1].basis + blocks[section - 1].basis)

    def join(section: int) -> bool:
        basis = joined(section)
        if len(basis) <= rank:
            steps[-1] = Block(basis, steps[-1].members + blocks[section - 1].members)
            taken.add(section)
        return section in taken

    # Section i is block i - 1, because the inputs come first.
    for i in range(1, len(blocks) + 1):
        if i in taken:
            continue
        merged = width + opened[i]
        if steps and 1 << merged <= (1 << width) + (1 << bits[i]) + STEP_OVERHEAD and join(i):
            width = merged
            continue
        if steps:
            # A later block that the past already spans widens nothing by coming early.
            later = range(i + 1, min(i + _REACH, len(blocks)) + 1)
            free = [
                j
                for j in later
                if j not in taken and lives[j][0] < i and _spans(pasts[i], trellis.vectors[j])
            ]
            for j in sorted(free, key=lambda j: len(joined(j))):
                join(j)
        steps.append(blocks[i - 1])
        width = bits[i]
    return steps


def _settled(problem: Problem, blocks: list[Block]) -> list[Block]:
    """Move each block that both its past and its future span to the narrowest such cut."""
    trellis = Trellis(problem, blocks)
    pasts: list[gf2.Span] = []
    futures: list[gf2.Span] = []
    opened, closed = trellis.sweep(False, pasts), trellis.sweep(True, futures)
    after = [bits - shut for bits, shut in zip(widths(opened, closed), closed, strict=True)]
    lives = _lifetimes(trellis, blocks)
    places = []
    for i in range(1, len(blocks) + 1):
        if opened[i] or closed[i]:
            places.append((i, 0))
            continue
        vectors, (born, dies) = trellis.vectors[i], lives[i]
        low = high = i  # the cuts after these sections
        while low > max(born, i - _REACH) and _spans(pasts[low], vectors):
            low -= 1
        while high < min(dies - 1, i + _REACH) and _spans(futures[high + 1], vectors):
            high += 1
        places.append((min(range(low, high + 1), key=lambda cut: (after[cut], abs(cut - i))), 1))
    return [blocks[i] for i in sorted(range(len(blocks)), key=places.__getitem__)]


def _lifetimes(trellis: Trellis, blocks: list[Block]) -> dict[int, tuple[int, int]]:
    """For each block's section, the sections between which all of its rows are live."""
    lives = {}
    for i, block in enumerate(blocks, 1):
        rows = Mask().union(*block.basis)
        lives[i] = (
            max(map(trellis.first.__getitem__, rows)),
            min(map(trellis.last.__getitem__, rows)),
        )
    return lives


def _spans(span: gf2.Span, vectors: list[int]) -> bool:
    return all(vector in span for vector in vectors)
