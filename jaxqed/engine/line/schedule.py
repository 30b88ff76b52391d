"""The steps of a line and what they will cost, known before anything is allocated."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from jaxqed import limits
from jaxqed.engine.cost import SECONDS_PER_UPDATE, Cost, float_bytes
from jaxqed.engine.line.packing import STEP_OVERHEAD, packed, settled
from jaxqed.engine.line.trellis import Trellis
from jaxqed.engine.mixing import FAN_IN
from jaxqed.engine.problem import DENSE_RANK, MARK, Block, Problem

# A step of this width takes a quarter of `STEP_OVERHEAD`, so a narrower one saves next to nothing.
NARROW_BITS = 8
HOPELESS_BITS = 2 * limits.REGISTER_BITS  # no search or packing brings such a line within reach

# Another loop must save this share of a line's work. It is charged at least as much as 30 narrow
# steps, and at most its compilation, which is 0.15 s at `SECONDS_PER_UPDATE`.
_LOOP_SHARE = 25
_LEAST_LOOP_UPDATES = 30_000
_MOST_LOOP_UPDATES = 30_000_000
_BUFFERS = 3  # a step's input, its gathered copy, and the copy between loops
_STORED_UPDATES = 2**27  # reverse mode stores every step of a job below this, 1 GiB in float64
_MOST_CHECKPOINTS = 16  # each is another loop to compile
_MOST_UPDATES = 2**1000  # more would overflow a float


class Run(NamedTuple):
    """Steps start .. stop-1, which share one compiled loop and so one padded shape."""

    start: int
    stop: int
    width: int
    rank: int

    @property
    def steps(self) -> int:
        return self.stop - self.start

    @property
    def updates(self) -> int:
        return self.steps << self.width

    @property
    def matrix_bits(self) -> int:
        """The bits of a side of each step's matrix. A larger step has none, but costs no less."""
        return min(self.rank, DENSE_RANK)


@dataclass(frozen=True, eq=False)
class LineSchedule:
    problem: Problem
    blocks: list[Block]  # one for each step
    rank: int

    @cached_property
    def trellis(self) -> Trellis:
        return Trellis(self.problem, self.blocks)

    @property
    def widths(self) -> list[int]:
        return self.trellis.widths

    @cached_property
    def marked(self) -> bool:
        return any(channel.first == MARK for channel in self.problem.channels)

    @cached_property
    def runs(self) -> list[Run]:
        """Padding a step wastes work and a new loop costs compilation; this balances the two."""
        ranks = [max(self.rank, len(step.basis)) for step in self.blocks]
        own = list(map(max, self.widths, ranks))
        if max(own) > limits.REGISTER_BITS:
            return [Run(i, i + 1, own[i], ranks[i]) for i in range(len(own))]
        # A loop's register also holds the result of the step before.
        needs = list(map(max, own, [len(self.problem.inputs), *own]))
        work = sum((1 << bits) + STEP_OVERHEAD for bits in needs)
        penalty = min(max(work // _LOOP_SHARE, _LEAST_LOOP_UPDATES), _MOST_LOOP_UPDATES)
        padded = _cheapest_padding(needs, penalty)
        # Reverse mode keeps each run's input and one run's steps; the square root balances them.
        total = sum(1 << bits for bits in padded)
        balanced = math.isqrt(total << max(padded))
        most_updates = max(balanced, total // _MOST_CHECKPOINTS, _STORED_UPDATES)
        runs = []
        start = 0
        for (width, rank), group in itertools.groupby(zip(padded, ranks, strict=True)):
            stop = start + len(list(group))
            stride = max(1, most_updates >> width)
            runs += [Run(i, min(i + stride, stop), width, rank) for i in range(start, stop, stride)]
            start = stop
        return runs

    @property
    def checkpointed(self) -> bool:
        """Whether reverse mode replays each run instead of storing its steps."""
        return sum(run.updates for run in self.runs) > _STORED_UPDATES

    @cached_property
    def cost(self) -> Cost:
        width = max(self.problem.keep, *(run.width for run in self.runs))
        registers = 2 if self.marked else 1
        work = [run.updates for run in self.runs]
        run_inputs = sum(1 << run.width for run in self.runs)
        if self.checkpointed:
            # XLA overlaps the replays of several runs, which was measured to double what they keep.
            stored = 2 * (run_inputs + 2 * max(work))
        else:
            stored = run_inputs + 2 * sum(work)
        elements = _BUFFERS * registers << width
        elements += 2 * sum(map(self._mixing_elements, self.runs)) + self.problem.case_elements
        updates = registers * sum(work)
        with_overhead = min(updates + len(self.blocks) * STEP_OVERHEAD, _MOST_UPDATES)
        return Cost(
            width=width,
            updates=updates,
            memory=elements * float_bytes(),
            gradient_memory=(2 * elements + registers * stored) * float_bytes(),
            seconds=with_overhead * SECONDS_PER_UPDATE,
            products=registers * sum(run.updates << run.matrix_bits for run in self.runs),
        )

    def _mixing_elements(self, run: Run) -> int:
        """The room for a run's distributions and matrices, which outweigh a narrow register."""
        channels = sum(len(step.members) for step in self.blocks[run.start : run.stop])
        distributions = 2 * (channels + run.steps)
        matrices = run.steps + channels // FAN_IN
        return (distributions << run.rank) + (matrices << 2 * run.matrix_bits)


def line_schedule(problem: Problem, blocks: list[Block], trellis: Trellis) -> LineSchedule:
    """Pack ordered blocks, whose trellis is given, into steps."""
    width = max(trellis.widths)
    rank = _step_rank(width)
    if not 0 < width <= HOPELESS_BITS:
        return LineSchedule(problem, blocks, rank)
    if width > NARROW_BITS:
        blocks = settled(trellis, blocks)
        trellis = Trellis(problem, blocks)
    return LineSchedule(problem, packed(trellis, blocks, rank), rank)


def _step_rank(width: int) -> int:
    """A matrix product hides behind memory traffic, so wider registers afford larger ones."""
    if width >= 20:  # 8 MiB in float64: the register and its copies outgrow the last cache
        return 6
    if width >= 15:  # 256 KiB: they outgrow a core's own cache
        return 5
    return max(1, min(4, width))


def _cheapest_padding(needs: list[int], penalty: int) -> list[int]:
    """Widths of at least `needs` that minimise the work plus `penalty` for each change.

    This is the Viterbi algorithm, with the width as its state.
    """
    widest = max(needs)
    if (len(needs) << widest) - sum(1 << need for need in needs) <= penalty:
        return [widest] * len(needs)
    costs = dict.fromkeys(sorted(set(needs)), 0)  # of the best way so far to end in each width
    origins = []
    for need in needs:
        best = min(costs, key=costs.__getitem__)
        switched = costs[best] + penalty
        origin = {
            width: width if costs.get(width, switched + 1) <= switched else best
            for width in range(need, widest + 1)
        }
        costs = {
            width: min(costs.get(width, switched), switched) + (1 << width) for width in origin
        }
        origins.append(origin)
    padded = [min(costs, key=costs.__getitem__)]
    for origin in origins[:0:-1]:
        padded.append(origin[padded[-1]])
    return padded[::-1]
