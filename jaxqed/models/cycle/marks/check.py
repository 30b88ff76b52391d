"""The check as a map of states that have marks.

Its sum drops the impossible histories of marks along with the rejected shots, so a small rejection
cannot be read from what it drops. A second sum, made once for any number of cycles, gives the
chances to pass and to be rejected from each state. Neither is a difference.
"""

from collections.abc import Sequence
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import gf2
from jaxqed.engine.problem import MARK, Channel, Mask, Problem
from jaxqed.engine.progress import Listener
from jaxqed.engine.summation import Summation
from jaxqed.faults.table import FaultTable
from jaxqed.models.cycle.check_and_gate import Stage
from jaxqed.models.cycle.dense import remapped
from jaxqed.models.cycle.outcomes import Cycle

REMEDY = (
    "Each data qubit that may be leaked doubles the state. Use a smaller code, or sample the "
    "circuit from to_stim."
)
_REFUSAL = "A check with leakage", REMEDY


def ends(table: FaultTable) -> tuple[tuple[int | None, ...], tuple[int | None, ...]]:
    """The entering and the leaving row of each carried qubit."""
    return (table.hidden.entering, table.hidden.leaving) if table.hidden else ((), ())


def label_change(stage: Stage, mask: Mask) -> int:
    """The change of label in a mask that may also have hidden rows."""
    rows = range(stage.table.detectors, stage.table.detectors + stage.labels.bits)
    return stage.effect(Mask(row for row in mask if row in rows))[1]


def every_start(starts: Sequence[Mask], first_row: int, first_case: int) -> list[Channel]:
    """Channels that flip each of `starts` at random, and note it in a row from `first_row` on.

    One sum then has a column for every starting state. The weight at `first_case` must be 1/2.
    """
    return [
        Channel((mask ^ Mask([row]),), (1,), first_case)
        for row, mask in enumerate(starts, first_row)
    ]


class MarkedCheck:
    """A state's bits are the label's, and then a mark for each carried qubit."""

    def __init__(self, check: Stage) -> None:
        self.check = check
        self.n = check.labels.bits
        self.entering, self.leaving = ends(check.table)
        self.bits = self.n + len(self.leaving)

    @cached_property
    def _starts(self) -> list[Mask]:
        """For each bit of the state, the rows that it flips in the table, other than labels."""
        readouts = [Mask(gf2.set_bits(fired)) for fired in self.check.label_readouts]
        return readouts + [Mask([] if row is None else [row]) for row in self.entering]

    def _is_label(self, row: int) -> bool:
        return 0 <= row - self.check.table.detectors < self.n

    @cached_property
    def summation(self) -> Summation:
        """From the state, less the marks that nothing reads, to the state of the accepted shots."""
        kept = {row: self.n + i for i, row in enumerate(self.leaving)}

        def vector(mask: Mask) -> int:
            others = (kept.get(row, self.bits + row) for row in mask if not self._is_label(row))
            return label_change(self.check, mask) | gf2.vector(others)

        labels = [vector(mask) | 1 << j for j, mask in enumerate(self._starts[: self.n])]
        marks = [vector(mask) for mask in self._starts[self.n :] if mask]
        inputs = tuple(Mask(gf2.set_bits(one)) for one in labels + marks)
        channels = remapped(self.check.table.channels, vector)
        return Summation(Problem(channels, self.bits, inputs, rival=0), *_REFUSAL)

    @cached_property
    def _deciding(self) -> list[int]:
        """The bits of the state on which a rejection may depend."""
        return [bit for bit, mask in enumerate(self._starts) if mask - set(self.leaving)]

    @cached_property
    def verdicts(self) -> Summation:
        """By the `_deciding` bits, the shots that fire no detector and those that fire any."""
        table = self.check.table
        keep = len(self._deciding)

        def vector(mask: Mask) -> int:
            rows = (row for row in mask if not self._is_label(row) and row not in self.leaving)
            return gf2.vector(keep + row for row in rows)

        starts = [Mask(gf2.set_bits(vector(self._starts[bit]))) for bit in self._deciding]
        # Backwards in time, the kept rows open last, and the sum is no wider than the check's own.
        channels = [
            *remapped(reversed(table.channels), vector),
            *every_start(starts, 0, table.size),
            *(Channel((Mask([keep + row]),), (), MARK) for row in range(table.detectors)),
        ]
        return Summation(Problem(channels, keep, rival=0), *_REFUSAL)

    def _chances(self, weights: jax.Array) -> jax.Array:
        """[passed or rejected, marks, label]: how a shot in that state ends."""
        if not self.check.table.detectors:
            return jnp.array([1.0, 0.0]).reshape(2, 1, 1)
        both = self.verdicts(jnp.append(weights, 0.5)).register.reshape(2, -1)
        axes = [1 + (bit in self._deciding) for bit in reversed(range(self.bits))]
        spread = jnp.broadcast_to((both / both.sum(0)).reshape(2, *axes), (2,) * (1 + self.bits))
        return spread.reshape(2, -1, 1 << self.n)

    def at(self, cases: jax.Array, listener: Listener | None = None) -> Cycle:
        """The check whose written cases have these probabilities."""
        weights = self.check.table.weights(cases)
        passed, rejected = self._chances(weights)
        unread = tuple(np.flatnonzero([row is None for row in reversed(self.entering)]).tolist())

        def advance(state: jax.Array) -> tuple[jax.Array, jax.Array]:
            inputs = state.reshape(*[2] * len(self.entering), -1).sum(unread)
            register = self.summation(weights, inputs.ravel(), listener).register
            # The sum's own weight is 2^-excess of the truth, and may have underflowed.
            total = register.sum()
            scale = (state * passed).sum() / jnp.where(total == 0, 1, total)
            return register.reshape(state.shape) * scale, (state * rejected).sum()

        return advance
