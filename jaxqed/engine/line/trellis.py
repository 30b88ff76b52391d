"""The register that an ordering of faults needs.

After some faults, only a partial syndrome that the remaining faults can still cancel matters. Those
form span(past) & span(future), the state space of the minimal trellis of a linear code.
"""

import itertools
import operator
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

from jaxqed import gf2
from jaxqed.engine.problem import Block, Mask, Problem


class Trellis:
    """Sections of masks in order: the inputs, then each block, then the kept rows.

    A row is *live* from the first section that touches it to the last. Only then does it hold a bit
    of an integer, its *slot*. So the integers stay short, and the time linear, however long the
    circuit is.
    """

    def __init__(self, problem: Problem, blocks: Iterable[Block]) -> None:
        kept = [Mask([row]) for row in range(problem.keep)]
        sections: list[Sequence[Mask]] = [problem.inputs, *(b.basis for b in blocks), kept]
        self.rows = [own[0] if len(own) == 1 else Mask().union(*own) for own in sections]
        self.last = {row: i for i, rows in enumerate(self.rows) for row in rows}
        self.first: dict[int, int] = {}
        self.slots = 0
        # The slots whose rows begin, and end, in each section.
        self._starting: dict[int, list[int]] = {}
        self.ending: dict[int, list[int]] = {}
        bits = self._assign_slots()
        bit_of = bits.__getitem__
        self.vectors = [[sum(map(bit_of, mask)) for mask in section] for section in sections]
        self.vector_of = _Vectors(bits)

    def _assign_slots(self) -> dict[int, int]:
        """Each row's bit."""
        bits: dict[int, int] = {}
        free: list[int] = []
        for i, rows in enumerate(self.rows):
            # A slot rests for one section, so neighbouring registers agree on its meaning.
            free += self.ending.get(i - 2, ())
            for row in rows:
                if row in bits:
                    continue
                if not free:
                    free.append(self.slots)
                    self.slots += 1
                slot = free.pop()
                bits[row] = 1 << slot
                self.first[row] = i
                self._starting.setdefault(i, []).append(slot)
                self.ending.setdefault(self.last[row], []).append(slot)
        return bits

    @property
    def inputs(self) -> list[int]:
        return self.vectors[0]

    @property
    def kept(self) -> list[int]:
        return self.vectors[-1]

    @cached_property
    def opened(self) -> list[int]:
        """The rank that each section adds to those before it."""
        return [gain for gain, _ in self._sweep(backward=False)]

    @cached_property
    def closed(self) -> list[int]:
        """The rank that each section adds to those after it."""
        return [gain for gain, _ in self._sweep(backward=True)][::-1]

    @cached_property
    def pasts(self) -> list[gf2.Span]:
        """For each section, the part of the span of those before it that lies in live rows."""
        return [gf2.Span(), *(span.copy() for _, span in self._sweep(backward=False))][:-1]

    @cached_property
    def futures(self) -> list[gf2.Span]:
        """For each section, the part of the span of those after it that lies in live rows."""
        return [gf2.Span(), *(span.copy() for _, span in self._sweep(backward=True))][-2::-1]

    def _sweep(self, backward: bool) -> Iterator[tuple[int, gf2.Span]]:
        """After each section in turn, the rank that it added and the one growing span."""
        sections = range(len(self.vectors))
        finished = self._starting if backward else self.ending
        span = gf2.Span()
        for i in reversed(sections) if backward else sections:
            gain = span.extend(self.vectors[i])
            for slot in finished.get(i, ()):
                span.restrict(slot)
            yield gain, span

    @cached_property
    def cut_widths(self) -> list[int]:
        """The dimension of span(past) & span(future) after each section."""
        changes = map(operator.sub, self.opened, self.closed)
        return list(itertools.accumulate(changes))

    @cached_property
    def section_widths(self) -> list[int]:
        """The register's bits while each section is applied."""
        return list(map(operator.add, self.cut_widths, self.closed))

    @property
    def widths(self) -> list[int]:
        """The register's bits while each block is applied."""
        return self.section_widths[1:-1]

    @cached_property
    def born(self) -> list[int]:
        """For each section, the first in which all of its rows are live."""
        first = self.first.__getitem__
        return [max(map(first, rows), default=0) for rows in self.rows]

    def dies(self, section: int) -> int:
        """The last section in which all rows of this one are live."""
        return min(map(self.last.__getitem__, self.rows[section]))


class _Vectors(dict[Mask, int]):
    """Each mask as an integer over the slots, worked out when it is first needed."""

    def __init__(self, bits: dict[int, int]) -> None:
        self._bit_of = bits.__getitem__

    def __missing__(self, mask: Mask) -> int:
        self[mask] = sum(map(self._bit_of, mask))
        return self[mask]
