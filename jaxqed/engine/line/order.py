"""The search for a cheap order of blocks. It is seeded and counts work, not seconds."""

import heapq
import operator
import random
from collections.abc import Iterator, Sequence
from itertools import islice

from jaxqed import gf2, limits
from jaxqed.engine.line.schedule import HOPELESS_BITS
from jaxqed.engine.line.trellis import Trellis
from jaxqed.engine.problem import Block, Mask, Problem

_BEAMS = (1, 4, 16, 16, 64, 64, 128, 128, 256)  # a repeated width gets other random ties
_BEAM_ROWS = 20_000  # the beam's bit sets grow with the square of this
_FORESIGHTS = (1, 4, 16)  # for how many more rows a partial order's last width is assumed to last
# Rows to try when none is open. The first choice matters most, and is made only once.
_FIRST_STARTS = 1024
_LATER_STARTS = 8

# Effort is counted in units of about a microsecond, the time of 400 element updates.
_UPDATES_PER_EFFORT = 400
_EFFORT_PER_BLOCK = 8  # to rate an order
_SEARCH_SHARE = 10  # a search may take a tenth of the run that it shortens
_LEAST_EFFORT = 30_000  # 30 ms, which is small beside compiling
_MOST_EFFORT = 2_500_000
_RIVAL_FACTOR = 4  # a search seldom gains more than two bits, so it cannot catch such a rival

_NUDGES_PER_BLOCK = 20
_NUDGED_LENGTHS = (1, 1, 1, 2, 4, 8)  # half of the moves take one block
_NUDGE_REACH = 24


class _Search:
    """The best order so far, and the effort spent on finding it."""

    def __init__(self, problem: Problem, blocks: list[Block], trellis: Trellis) -> None:
        self.problem = problem
        self.effort = 0
        self._adopt(blocks, trellis)

    def _adopt(self, blocks: list[Block], trellis: Trellis) -> None:
        self.blocks = blocks
        self.trellis = trellis
        self.width = max(trellis.widths, default=0)
        self.updates = _updates(trellis)

    def offer(self, blocks: list[Block]) -> None:
        trellis = Trellis(self.problem, blocks)
        self.effort += _EFFORT_PER_BLOCK * len(blocks)
        # An order with very many live rows is slow to rate, and unlikely to beat a workable one.
        crowded = trellis.slots > 2 * max(self.trellis.slots, HOPELESS_BITS)
        if crowded and self.width <= limits.REGISTER_BITS:
            return
        if _updates(trellis) <= self.updates:
            self._adopt(blocks, trellis)

    def can_afford(self, effort: int) -> bool:
        rival = self.problem.rival
        is_beaten = rival is not None and self.updates > _RIVAL_FACTOR * rival
        if self.width > HOPELESS_BITS or is_beaten:
            return not self.effort
        budget = max(self.updates // (_SEARCH_SHARE * _UPDATES_PER_EFFORT), _LEAST_EFFORT)
        return self.effort + effort <= min(budget, _MOST_EFFORT)


def _updates(trellis: Trellis) -> int:
    return sum(1 << bits for bits in trellis.widths)


def order_blocks(problem: Problem, blocks: list[Block], trellis: Trellis) -> list[int]:
    """The numbers of the blocks in the cheapest order found. `trellis` is that of their own."""
    search = _Search(problem, blocks, trellis)
    if len(blocks) > 2:
        _improve(search)
    numbers = {id(block): number for number, block in enumerate(blocks)}
    return [numbers[id(block)] for block in search.blocks]


def _improve(search: _Search) -> None:
    """No one rule wins everywhere, so several are tried."""
    problem = search.problem
    blocks = search.blocks
    rng = random.Random(0)
    supports = [Mask().union(*block.basis) for block in blocks]
    rows = sorted(Mask().union(*supports))
    kept = Mask(range(problem.keep))
    fed = Mask().union(*problem.inputs)

    # The caller's hints, and the rows in their own order from either end.
    for keys in problem.hints:
        search.offer(sorted(blocks, key=lambda block: keys[block.members[0]]))
    search.offer(_by_closing(blocks, supports, [row for row in rows if row not in kept]))
    search.offer(_by_closing(blocks, supports, [r for r in rows[::-1] if r not in fed])[::-1])
    search.effort = 0

    # Ever wider beams, from either end.
    for beam in _BEAMS if len(rows) <= _BEAM_ROWS else ():
        effort = 2 * beam * len(rows) * search.width
        if beam > 1 and not search.can_afford(effort):
            break
        forward = _closing_order(supports, rows, fed, kept, beam, rng)
        search.offer(_by_closing(blocks, supports, forward))
        backward = _closing_order(supports, rows, kept, fed, beam, rng)
        search.offer(_by_closing(blocks, supports, backward)[::-1])
        search.effort += effort

    # Small random changes to the best so far.
    for _ in range(_NUDGES_PER_BLOCK * len(blocks)):
        if not search.can_afford(_EFFORT_PER_BLOCK * len(blocks)):
            break
        search.offer(_nudged(search.blocks, search.trellis.widths, rng))


def _by_closing(blocks: list[Block], supports: list[Mask], closing: Sequence[int]) -> list[Block]:
    """Blocks in the order that finishes the rows in turn, opening new rows as late as possible."""
    turn = {row: i for i, row in enumerate(closing)}
    due = [min(turn.get(row, len(turn)) for row in support) for support in supports]
    opens: dict[int, int] = {}
    for when, support in zip(due, supports, strict=True):
        for row in support:
            opens[row] = min(opens.get(row, when), when)

    def place(i: int) -> tuple[int, int]:
        newly_opened = sum(opens[row] == due[i] for row in supports[i])
        return due[i], newly_opened

    return [blocks[i] for i in sorted(range(len(blocks)), key=place)]


# A partial order of the beam: (score, cost so far, rows touched, rows not yet finished, path).
# Sets of rows are integers, and a path is nested pairs with the latest row first. It is a plain
# tuple because the search builds millions, and a named one takes several times as long.
_Partial = tuple[int, int, int, int, tuple]
_score_of = operator.itemgetter(0)
_cost_of = operator.itemgetter(1)


def _closing_order(
    supports: list[Mask], rows: list[int], live: Mask, pinned: Mask, beam: int, rng: random.Random
) -> list[int]:
    """A beam search for the order in which to finish rows, with open rows standing in for width.

    `live` rows are open from the start and `pinned` rows never finish.
    """
    bit = {row: 1 << i for i, row in enumerate(rows)}
    neighbours = _neighbours(supports, bit)
    closable = sum(bit[row] for row in rows if row not in pinned)
    foresight = rng.choice(_FORESIGHTS)
    partials: list[_Partial] = [(0, 0, sum(bit.get(row, 0) for row in live), closable, ())]
    for finished in range(closable.bit_count()):
        best: dict[int, _Partial] = {}  # by the rows not yet finished
        for _, cost, touched, left, path in partials:
            opened = touched & left
            for i in gf2.set_bits(opened) if opened else _starts(left, finished):
                grown = touched | neighbours[i]
                rest = left ^ 1 << i
                step = 1 << (grown.bit_count() - finished)
                if rest not in best or cost + step < _cost_of(best[rest]):
                    best[rest] = cost + foresight * step, cost + step, grown, rest, (i, path)
        candidates = list(best.values())
        if beam > 1:
            rng.shuffle(candidates)
        partials = heapq.nsmallest(beam, candidates, key=_score_of)
        # A search that has strayed opens ever more rows, and would take cubic time to finish.
        _, _, touched, _, _ = partials[0]
        if touched.bit_count() - finished > 2 * HOPELESS_BITS:
            break
    *_, left, path = partials[0]
    return [rows[i] for i in (*_unwound(path), *gf2.set_bits(left))]


def _neighbours(supports: list[Mask], bit: dict[int, int]) -> list[int]:
    """For each row, the set of rows that share a block with it."""
    found = dict.fromkeys(bit, 0)
    for support in supports:
        together = sum(map(bit.__getitem__, support))
        for row in support:
            found[row] |= together
    return list(found.values())


def _starts(left: int, finished: int) -> Iterator[int]:
    return islice(gf2.set_bits(left), _LATER_STARTS if finished else _FIRST_STARTS)


def _unwound(path: tuple) -> list[int]:
    """The rows of a path, earliest first."""
    latest_first = []
    while path:
        row, path = path
        latest_first.append(row)
    return latest_first[::-1]


def _nudged(blocks: list[Block], widths: list[int], rng: random.Random) -> list[Block]:
    """The order with a short run moved, most often from where the register is wide."""
    top = max(widths)
    [start] = rng.choices(range(len(blocks)), [2.0 ** (bits - top) for bits in widths])
    stop = start + rng.choice(_NUDGED_LENGTHS)
    moved = blocks[:start] + blocks[stop:]
    target = max(0, start + rng.randint(-_NUDGE_REACH, _NUDGE_REACH))
    moved[target:target] = blocks[start:stop]
    return moved
