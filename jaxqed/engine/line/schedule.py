"""The steps of a computation and what they will cost, known before anything is allocated."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from jaxqed import limits
from jaxqed.engine.cost import SECONDS_PER_UPDATE, Cost, float_bytes
from jaxqed.engine.line.packing import STEP_OVERHEAD, pack_blocks
from jaxqed.engine.line.trellis import Trellis
from jaxqed.engine.problem import MARK, Block, Problem

_COMPILE_UPDATES = 30_000_000  # compiling one more loop takes as long as this many updates
_BUFFERS = 3  # a step's input, its gathered copy, and the copy between loops
_STORED_UPDATES = 2**27  # reverse mode stores every step of a job smaller than this
_MOST_CHECKPOINTS = 16


class Run(NamedTuple):
    """Steps start .. stop-1, which share one compiled loop and so one padded shape."""

    start: int
    stop: int
    width: int
    rank: int

    @property
    def updates(self) -> int:
        return self.stop - self.start << self.width


@dataclass(frozen=True, eq=False)
class LineSchedule:
    problem: Problem
    blocks: list[Block]  # one for each step
    widths: list[int]
    rank: int

    @cached_property
    def marked(self) -> bool:
        return any(channel.first == MARK for channel in self.problem.channels)

    @cached_property
    def runs(self) -> list[Run]:
        """Padding a step wastes work and a new loop costs compilation; this balances the two."""
        ranks = [max(self.rank, len(step.basis)) for step in self.blocks]
        own = [max(pair) for pair in zip(self.widths, ranks, strict=True)]
        if max(own) > limits.REGISTER_BITS:
            return [Run(i, i + 1, own[i], ranks[i]) for i in range(len(own))]
        # A loop's register also holds the result of the step before.
        needs = list(map(max, own, [len(self.problem.inputs), *own]))
        work = sum((1 << bits) + STEP_OVERHEAD for bits in needs)
        padded = _cheapest_padding(needs, min(max(work // 25, 30_000), _COMPILE_UPDATES))
        # Reverse mode keeps each run's input and one run's steps; the square root balances them.
        total = sum(1 << bits for bits in padded)
        piece = max(math.isqrt(total << max(padded)), total // _MOST_CHECKPOINTS, _STORED_UPDATES)
        runs, start = [], 0
        for (width, rank), group in itertools.groupby(zip(padded, ranks, strict=True)):
            stop, stride = start + len(list(group)), max(1, piece >> width)
            runs += [Run(i, min(i + stride, stop), width, rank) for i in range(start, stop, stride)]
            start = stop
        return runs

    @property
    def checkpointed(self) -> bool:
        return sum(run.updates for run in self.runs) > _STORED_UPDATES

    @cached_property
    def cost(self) -> Cost:
        width = max(self.problem.keep, *(run.width for run in self.runs))
        tallies, work = 1 + self.marked, [run.updates for run in self.runs]
        inputs = sum(1 << run.width for run in self.runs)
        # XLA overlaps the replays of several runs, which was measured to double what they keep.
        stored = 2 * inputs + 4 * max(work) if self.checkpointed else inputs + 2 * sum(work)
        # Each step also keeps its matrix, which outweighs a narrow register.
        matrices = sum(run.stop - run.start << 2 * min(run.rank, 7) for run in self.runs)
        # Each channel has a row of its step's columns, and every eight share a matrix as they mix.
        for run in self.runs:
            channels = sum(len(step.members) for step in self.blocks[run.start : run.stop])
            matrices += channels + run.stop - run.start << run.rank + 1
            matrices += channels // 8 << 2 * min(run.rank, 7)
        elements = (_BUFFERS * tallies << width) + 2 * matrices + self.problem.case_elements
        updates = tallies * sum(work)
        return Cost(
            width=width,
            updates=updates,
            memory=elements * float_bytes(),
            gradient_memory=(2 * elements + tallies * stored) * float_bytes(),
            seconds=min(updates + len(self.blocks) * STEP_OVERHEAD, 2**1000) * SECONDS_PER_UPDATE,
            products=tallies * sum(run.updates << min(run.rank, 7) for run in self.runs),
        )


def line_schedule(problem: Problem, blocks: list[Block]) -> LineSchedule:
    """Pack ordered blocks into steps."""
    widths = Trellis(problem, blocks).widths()
    # A matrix product hides behind memory traffic, so wider registers afford larger ones.
    width = max(widths)
    rank = 6 if width >= 20 else 5 if width >= 15 else max(1, min(4, width))
    if 0 < width <= 2 * limits.REGISTER_BITS:
        blocks = pack_blocks(problem, blocks, rank)
        widths = Trellis(problem, blocks).widths()
    return LineSchedule(problem, blocks, widths, rank)


def _cheapest_padding(needs: list[int], penalty: int) -> list[int]:
    """Widths of at least `needs` that minimise the work plus `penalty` for each change."""
    costs = dict.fromkeys(sorted(set(needs)), 0)
    origins = []
    for need in needs:
        best = min(costs, key=costs.__getitem__)
        switched = costs[best] + penalty
        origin = {
            width: width if costs.get(width, switched + 1) <= switched else best
            for width in range(need, max(costs) + 1)
        }
        costs = {w: min(costs.get(w, switched), switched) + (1 << w) for w in origin}
        origins.append(origin)
    padded = [min(costs, key=costs.__getitem__)]
    for origin in origins[:0:-1]:
        padded.append(origin[padded[-1]])
    return padded[::-1]
