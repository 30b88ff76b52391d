"""The joint distribution that every exact answer is read off.

This is where a source of faults meets a way to sum. Neither is asked what kind it is.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxqed.engine.cost import Cost
from jaxqed.engine.problem import MARK, Channel, Mask, Problem
from jaxqed.engine.progress import Listener
from jaxqed.engine.sharing import collection_paused
from jaxqed.engine.state import State
from jaxqed.engine.summation import Summation
from jaxqed.engine.targets import Move, Targets
from jaxqed.faults.marks.rejections import Rejections
from jaxqed.faults.source import FaultSource, Point, Posed, Question


class Joint:
    """The distribution of the flips of the `kept` rows, over the shots that pass.

    A shot passes if each row in `chosen` has the parity given there, and no other `required` row
    is flipped. Bit j of an index is the flip of `kept[j]`.
    """

    runs = 1  # how often it is expected to be summed, which sets the effort of planning

    def __init__(
        self,
        source: FaultSource,
        kept: tuple[int, ...],
        required: tuple[int, ...],
        chosen: Mapping[int, bool],
        refusal: tuple[str, str] | None = None,
    ) -> None:
        """`refusal` says what this is and what to do instead, should it be too wide."""
        self.source = source
        self.question = Question(kept, required, targeted=bool(chosen))
        self.chosen = chosen
        self._refusal = refusal or ("This circuit", source.remedy)

    @cached_property
    def posed(self) -> Posed:
        with collection_paused():
            return self.source.pose(self.question)

    def _problem(self) -> Problem:
        keep = len(self.question.kept)
        return Problem(self.posed.channels, keep, signed=self.posed.signed, runs=self.runs)

    @cached_property
    def targets(self) -> Targets | None:
        """None if the convolution is only ever read at zero."""
        if self.question.targeted or self.posed.origin:
            return Targets(self._problem(), self.posed.handles())
        return None

    @cached_property
    def summation(self) -> Summation:
        problem = self.targets.problem if self.targets else self._problem()
        return Summation(problem, *self._refusal, self.posed.completion)

    @property
    def cost(self) -> Cost:
        return self.summation.cost

    @cached_property
    def target(self) -> np.ndarray:
        """The handles that lead from the zero mask to a passing shot with no kept row flipped."""
        rows = self.question.kept + self.question.required
        target = self.posed.origin() if self.posed.origin else np.zeros(len(rows), bool)
        if self.chosen:
            usual = dict(zip(self.chosen, self.source.signs([*self.chosen]) < 0, strict=True))
            target = target ^ [row in usual and usual[row] != self.chosen[row] for row in rows]
        return target

    def __call__(self, point: Point, listener: Listener | None = None) -> State:
        """The probabilities are `register * weight`, and `lost` is that of not passing."""
        # Finding the usual values may take a sum too, so a refusal has to come before it.
        self.summation.require_affordable()
        # The target comes first, since it finds the usual values of all rows in one sum.
        move = self.targets.move(self.target) if self.targets else None
        self.source.require_definite(
            row for row in self.question.required if row not in self.chosen
        )
        state = self.at(point, move, listener)
        if self.posed.conserving and (move is None or move.reachable):
            return state
        passing = state.register.sum() * state.weight
        lost = (1 - passing) * bool(self.question.required)
        if self.rejections:
            lost = self.rejections.sharpened(lost, point)
        return state._replace(lost=lost)

    @cached_property
    def rejections(self) -> Rejections | None:
        """Where the sum cannot give the digits of a small `lost`, another sum that can."""
        posed = self.posed
        if posed.conserving or posed.signed or not self.question.required:
            return None
        if self.targets and self.target.any():
            return None  # then the noiseless shot is rejected
        return Rejections(posed, len(self.question.kept), self.cost)

    def at(self, point: Point, move: Move | None, listener: Listener | None = None) -> State:
        """The distribution at the target that `move` leads to. Its `lost` may mean nothing."""
        flips: Any = move.flips if move else None
        state = self.summation(self.posed.weights(point), listener=listener, flips=flips)
        register = state.register if state.register.ndim == 1 else state.register.ravel()
        if move:
            if not isinstance(move.offset, int) or move.offset:
                register = register[jnp.arange(len(register)) ^ move.offset]
            register = register * move.reachable
        if self.posed.excess:
            log_weight = state.log_weight + self.posed.excess * math.log(2)
            state = state._replace(weight=jnp.exp(log_weight), log_weight=log_weight)
        return state._replace(register=register)


class Tally(Joint):
    """A joint distribution with two entries: no kept row is flipped, or some is.

    It needs no bit for each kept row, but only a line can sum it, and its `lost` means nothing.
    """

    rejections = None
    rival: int | None = None  # the work of another way to the answer, past which planning gives up

    def _problem(self) -> Problem:
        count = len(self.question.kept)
        marks = [Channel((Mask([j]),), (), MARK) for j in range(count)]
        channels = [*self.posed.channels, *marks]
        # Kept rows often follow the qubits of a code, along which the trellis is narrow.
        touched = [[j for mask in c.basis for j in mask if j < count] for c in channels]
        hints = (
            [*self._first_qubits(), *range(count)],
            [min(rows, default=0) for rows in touched],
            [max(rows, default=0) for rows in touched],
        )
        return replace(super()._problem(), channels=channels, keep=0, hints=hints, rival=self.rival)

    def _first_qubits(self) -> list[int]:
        """The lowest qubit of each channel's location, or of the last location before it."""
        table = self.source.table
        qubits = [0]
        for channel in self.posed.channels:
            if channel.first < len(table.owner):
                qubits.append(min(table.locations[table.owner[channel.first]].qubits, default=0))
            else:
                qubits.append(qubits[-1])
        return qubits[1:]
