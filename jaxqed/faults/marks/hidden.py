"""Marks as hidden rows, so that a chain of dependent steps is again an XOR convolution.

A *stretch* is the part of a qubit's life between two steps. Each stretch has a row that must end as
zero. A step is a channel whose cases are (marks before, marks after, faults), and a case flips the
rows of those of its stretches that are marked. A row is flipped twice or not at all exactly when
its two steps agree on the mark, so the sum runs over just the histories that are possible.

A step's weights sum to 1 for each value of the marks before it. They are halved for each such mark,
to sum to 1 in all, and `excess` counts the halvings. docs/methods/hidden-states.md has an example.
"""

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import gf2
from jaxqed.engine.convolution import non_negative
from jaxqed.engine.problem import Channel, Mask
from jaxqed.faults.marks.rules import Chance, Ending, Marks, Rule

HIDDEN_OBSTACLE = "with leakage or loss each fault depends on earlier ones"
HIDDEN_REMEDY = (
    "Each qubit that may be leaked or lost adds a bit. Use fewer rounds, clear marks with RL, or "
    "sample the file with deltakit-stim for leakage, or with Clifft for loss."
)
_MOST_CHANCES = 2  # in one ending: a mark that does not spread, and then moves


class Step(NamedTuple):
    """One use of a rule. A stretch is named by a probe, or is None where there can be no mark."""

    rule: Rule
    settings: tuple[Any, ...]
    probes: tuple[int, ...]  # what the bits of an ending's `flips` stand for
    before: tuple[int | None, ...]
    after: tuple[int | None, ...]
    location: int  # its probabilities are the cases from this location's first onwards


@dataclass(frozen=True, eq=False)
class HiddenStates:
    """What marks add to a fault table.

    Each term is a part of the weight of one case of a step: its share, times its factors. Those
    index the written probabilities, then 1 less each of them, and then the number 1.

    Attributes:
        rows: The hidden rows, which are numbered after the observables.
        entering: For each qubit that is carried in, the row of its first stretch.
        leaving: The row of its last stretch. Either is None if it has no row.
        excess: A probability is the convolution times 2 to this power.
        size: How many cases the steps have. Their weights follow the written cases.
        cases: For each term, its case among those.
        shares: For each term, its constant part.
        factors: By (factor, term).
        cautions: Where the rule that was followed is not the dialect's own.
    """

    rows: tuple[int, ...]
    entering: tuple[int | None, ...]
    leaving: tuple[int | None, ...]
    excess: int
    size: int
    cases: np.ndarray
    shares: np.ndarray
    factors: np.ndarray
    cautions: tuple[str, ...]

    def weights(self, written: jax.Array, count: int) -> jax.Array:
        """The first `count` of `written`, and then the weights of the steps' cases."""
        return _weights(written[:count], self.cases, self.shares, self.factors, self.size)

    def without_first(self, dropped: int, count: int) -> "HiddenStates":
        """The same for a table of `count` cases, once its first few, which no step uses, go."""
        shifts = np.where(self.factors < count, dropped, 2 * dropped).astype(np.int32)
        return replace(self, factors=self.factors - shifts)


@partial(jax.jit, static_argnames="size")
def _weights(written: jax.Array, cases: Any, shares: Any, factors: Any, size: int) -> jax.Array:
    values = jnp.concatenate([written, non_negative(1 - written), jnp.ones(1)])
    terms = shares * math.prod(values[column] for column in factors)
    return jnp.concatenate([written, jax.ops.segment_sum(terms, cases, size)])


class _Term(NamedTuple):
    case: int
    share: float
    chances: tuple[Chance, ...]


class _Kernel(NamedTuple):
    """A kind of step as a channel. Its *parts* are its marks before, after, and then its probes."""

    reads: tuple[bool, ...]  # the marks before that anything depends on
    basis: tuple[int, ...]  # each a set of parts, as a bit vector
    cases: tuple[int, ...]
    terms: tuple[_Term, ...]


def _all_marks(possible: Sequence[bool]) -> list[Marks]:
    return list(itertools.product(*(range(1 + one) for one in possible)))


@cache
def may_mark(rule: Rule, settings: tuple[Any, ...], possible: tuple[bool, ...]) -> list[bool]:
    """Which qubits may be marked after a step, given those that may be before it."""
    endings = [ending for marks in _all_marks(possible) for ending in rule(marks, *settings)]
    return [any(column) for column in zip(*(ending.marks for ending in endings), strict=True)]


def _seen(ending: Ending, needed: tuple[bool, ...]) -> int:
    """The parts that an ending flips, other than the marks before."""
    marks = gf2.vector(i for i, mark in enumerate(ending.marks) if mark and needed[i])
    return marks | ending.flips << len(needed)


def _signature(endings: Sequence[Ending], needed: tuple[bool, ...]) -> dict[int, float]:
    """The weights at each corner of the probabilities, packed so that equal rules compare equal.

    A weight is linear in each probability, so its values where those are 0 and 1 determine it.
    """
    weights: dict[int, float] = {}
    for corner in range(1 << _MOST_CHANCES):
        for ending in endings:
            if all(corner >> chance.number & 1 == chance.happens for chance in ending.chances):
                key = _seen(ending, needed) << _MOST_CHANCES | corner
                weights[key] = weights.get(key, 0) + ending.share
    return weights


@cache
def _kernel(
    rule: Rule, settings: tuple[Any, ...], possible: tuple[bool, ...], needed: tuple[bool, ...]
) -> _Kernel:
    """`possible` says which marks before may be set, and `needed` which marks after are read."""
    endings = {marks: list(rule(marks, *settings)) for marks in _all_marks(possible)}
    signatures = {marks: _signature(own, needed) for marks, own in endings.items()}
    reads = tuple(
        any(signatures[marks] != signatures[(*marks[:i], 0, *marks[i + 1 :])] for marks in endings)
        for i in range(len(possible))
    )
    span = gf2.Span()
    basis: list[int] = []
    cases: dict[int, int] = {}  # from a subset of the basis to its place
    terms = []
    for marks in _all_marks(reads):
        before = gf2.vector(i for i, mark in enumerate(marks) if mark)
        for ending in endings[marks]:
            if parts := before | _seen(ending, needed) << len(reads):
                if span.add(parts, 1 << len(basis)):
                    basis.append(parts)
                case = cases.setdefault(span.tag_of(parts), len(cases))
                terms.append(_Term(case, ending.share / 2 ** sum(reads), ending.chances))
    return _Kernel(reads, tuple(basis), tuple(cases), tuple(terms))


class Chain:
    """A circuit's steps, with a row for only those stretches whose mark something reads.

    `entering` and `leaving` are stretches that go on outside the circuit.
    """

    def __init__(
        self, steps: Sequence[Step], entering: Sequence[int], leaving: Sequence[int | None]
    ) -> None:
        self._steps = steps
        self._ends = entering, leaving
        self._read = {stretch for stretch in leaving if stretch is not None}
        self._kernels: list[_Kernel] = []
        for step in reversed(steps):
            possible = tuple(stretch is not None for stretch in step.before)
            needed = tuple(stretch in self._read for stretch in step.after)
            kernel = _kernel(step.rule, step.settings, possible, needed)
            self._kernels.append(kernel)
            self._read.update(itertools.compress(step.before, kernel.reads))
        self._kernels.reverse()

    @property
    def stretches(self) -> Collection[int]:
        return sorted(self._read)

    def channels(self, masks: Sequence[Mask], first: int) -> list[Channel]:
        """One for each step, from the mask of each probe. Their cases begin at `first`."""
        channels = []
        for step, kernel in zip(self._steps, self._kernels, strict=True):
            parts = (*step.before, *step.after, *step.probes)
            basis = []
            for vector in kernel.basis:
                mask = Mask()
                for part in gf2.set_bits(vector):
                    mask ^= masks[parts[part]]  # type: ignore[index]
                basis.append(mask)
            channels.append(Channel(tuple(basis), kernel.cases, first))
            first += len(kernel.cases)
        return channels

    def states(
        self, rows: dict[int, int], starts: Sequence[int], count: int, cautions: tuple[str, ...]
    ) -> HiddenStates:
        """`rows` has each stretch's row, and `starts` each location's first case among `count`."""
        cases, shares, factors = [], [], []
        size = 0
        for step, kernel in zip(self._steps, self._kernels, strict=True):
            for term in kernel.terms:
                cases.append(size + term.case)
                shares.append(term.share)
                own = [
                    starts[step.location] + chance.number + (0 if chance.happens else count)
                    for chance in term.chances
                ]
                factors.append(own + [2 * count] * (_MOST_CHANCES - len(own)))
            size += len(kernel.cases)
        entering, leaving = ([rows.get(s) for s in own] for own in self._ends)  # type: ignore[arg-type]
        return HiddenStates(
            rows=tuple(rows.values()),
            entering=tuple(entering),
            leaving=tuple(leaving),
            excess=sum(sum(kernel.reads) for kernel in self._kernels),
            size=size,
            cases=np.array(cases, np.int32),
            shares=np.array(shares, float),
            factors=np.array(factors, np.int32).reshape(-1, _MOST_CHANCES).T,
            cautions=cautions,
        )
