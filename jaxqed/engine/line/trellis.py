"""The register that an ordering of faults needs.

After some faults, only a partial syndrome that the remaining faults can still cancel matters. Those
form span(past) & span(future), the state space of the minimal trellis of a linear code.
"""

import itertools
from collections.abc import Iterable, Sequence

from jaxqed import gf2
from jaxqed.engine.problem import Block, Mask, Problem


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
