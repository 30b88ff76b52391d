"""The search for a cheap order of blocks. It is seeded and counts work, not seconds."""

import heapq
import random
from collections.abc import Iterator, Sequence
from itertools import islice

from jaxqed import gf2, limits
from jaxqed.engine.line.trellis import Trellis
from jaxqed.engine.problem import Block, Mask, Problem

_BEAMS = (1, 4, 16, 16, 64, 64, 128, 128, 256)
_BEAM_ROWS = 20_000  # the beam's bit sets grow with the square of this
_FIRST_STARTS, _LATER_STARTS = 1024, 8  # rows to try when none is open
_HOPELESS_BITS = 2 * limits.REGISTER_BITS
# Effort is counted in units of about a microsecond, the time of 400 element updates.
_UPDATES_PER_EFFORT = 400
_LEAST_EFFORT, _MOST_EFFORT = 30_000, 2_500_000


class _Search:
    """The best order so far, and the effort spent on finding it."""

    def __init__(self, problem: Problem, blocks: list[Block]) -> None:
        self.problem, self.blocks = problem, blocks
        trellis = Trellis(problem, blocks)
        self.widths, self.slots = trellis.widths(), trellis.slots
        self.effort = 0

    @property
    def cost(self) -> int:
        return sum(1 << bits for bits in self.widths)

    def offer(self, blocks: list[Block]) -> None:
        trellis = Trellis(self.problem, blocks)
        self.effort += 8 * len(blocks)
        # An order with very many live rows is slow to rate, and unlikely to beat a workable one.
        crowded = trellis.slots > 2 * max(self.slots, _HOPELESS_BITS)
        if crowded and max(self.widths) <= limits.REGISTER_BITS:
            return
        widths = trellis.widths()
        if sum(1 << bits for bits in widths) <= self.cost:
            self.blocks, self.widths, self.slots = blocks, widths, trellis.slots

    def can_afford(self, effort: int) -> bool:
        """Searching may take about a tenth of the run that it shortens."""
        rival = self.problem.rival
        if max(self.widths) > _HOPELESS_BITS or (rival is not None and self.cost > 4 * rival):
            return not self.effort
        budget = max(self.cost // (10 * _UPDATES_PER_EFFORT), _LEAST_EFFORT)
        return self.effort + effort <= min(budget, _MOST_EFFORT)


def order_blocks(problem: Problem, blocks: list[Block]) -> list[Block]:
    """The cheapest order found. No one rule wins everywhere, so several are tried."""
    if len(blocks) < 3:
        return blocks
    search, rng = _Search(problem, blocks), random.Random(0)
    for keys in problem.hints:
        search.offer(sorted(blocks, key=lambda block: keys[block.members[0]]))
    supports = [Mask().union(*block.basis) for block in blocks]
    kept, fed = Mask(range(problem.keep)), Mask().union(*problem.inputs)
    rows = sorted(Mask().union(*supports))
    search.offer(_by_closing(blocks, supports, [row for row in rows if row not in kept]))
    search.offer(_by_closing(blocks, supports, [r for r in rows[::-1] if r not in fed])[::-1])
    search.effort = 0
    if len(rows) <= _BEAM_ROWS:
        for beam in _BEAMS:
            effort = 2 * beam * len(rows) * max(search.widths)
            if beam > 1 and not search.can_afford(effort):
                break
            forward = _closing_order(supports, rows, fed, kept, beam, rng)
            search.offer(_by_closing(blocks, supports, forward))
            backward = _closing_order(supports, rows, kept, fed, beam, rng)
            search.offer(_by_closing(blocks, supports, backward)[::-1])
            search.effort += effort
    for _ in range(20 * len(blocks)):
        if not search.can_afford(8 * len(blocks)):
            break
        search.offer(_nudged(search.blocks, search.widths, rng))
    return search.blocks


def _by_closing(blocks: list[Block], supports: list[Mask], closing: Sequence[int]) -> list[Block]:
    """Blocks in the order that finishes the rows in turn, opening new rows as late as possible."""
    turn = {row: i for i, row in enumerate(closing)}
    due = [min(turn.get(row, len(turn)) for row in support) for support in supports]
    opens: dict[int, int] = {}
    for when, support in zip(due, supports, strict=True):
        for row in support:
            opens[row] = min(opens.get(row, when), when)
    ranked = sorted(
        range(len(blocks)), key=lambda i: (due[i], sum(opens[row] == due[i] for row in supports[i]))
    )
    return [blocks[i] for i in ranked]


def _closing_order(
    supports: list[Mask], rows: list[int], live: Mask, pinned: Mask, beam: int, rng: random.Random
) -> list[int]:
    """A beam search for the order in which to finish rows, with open rows standing in for width.

    `live` rows are open from the start and `pinned` rows never finish.
    """
    bit = {row: 1 << i for i, row in enumerate(rows)}
    reach = dict.fromkeys(rows, 0)
    for support in supports:
        together = sum(map(bit.__getitem__, support))
        for row in support:
            reach[row] |= together
    neighbours = list(reach.values())
    closable = sum(bit[row] for row in rows if row not in pinned)
    foresight = rng.choice((1, 4, 16))
    # Score, cost so far, rows touched, rows not yet finished, and the path as nested pairs.
    states: list[tuple[int, int, int, int, tuple]] = [
        (0, 0, sum(bit.get(row, 0) for row in live), closable, ())
    ]
    for finished in range(closable.bit_count()):
        best: dict[int, tuple[int, int, int, int, tuple]] = {}
        for _, cost, touched, left, path in states:
            for i in gf2.set_bits(touched & left) if touched & left else _starts(left, finished):
                grown, rest = touched | neighbours[i], left ^ 1 << i
                step = 1 << (grown.bit_count() - finished)
                if rest not in best or cost + step < best[rest][1]:
                    best[rest] = cost + foresight * step, cost + step, grown, rest, (i, path)
        candidates = list(best.values())
        if beam > 1:
            rng.shuffle(candidates)
        states = heapq.nsmallest(beam, candidates, key=lambda state: state[0])
        # A search that has strayed opens ever more rows, and would take cubic time to finish.
        if states[0][2].bit_count() - finished > 2 * _HOPELESS_BITS:
            break
    *_, left, path = states[0]
    return [rows[i] for i in (*reversed([*_unwound(path)]), *gf2.set_bits(left))]


def _starts(left: int, finished: int) -> Iterator[int]:
    return islice(gf2.set_bits(left), _LATER_STARTS if finished else _FIRST_STARTS)


def _unwound(path: tuple) -> Iterator[int]:
    while path:
        head, path = path
        yield head


def _nudged(blocks: list[Block], widths: list[int], rng: random.Random) -> list[Block]:
    """The order with a short run moved, most often from where the register is wide."""
    top = max(widths)
    [start] = rng.choices(range(len(blocks)), [2.0 ** (bits - top) for bits in widths])
    stop = start + rng.choice((1, 1, 1, 2, 4, 8))
    moved = blocks[:start] + blocks[stop:]
    target = max(0, start + rng.randint(-24, 24))
    moved[target:target] = blocks[start:stop]
    return moved
