"""Reading a convolution at other masks than zero, with the same plan.

The convolution at a target mask is the convolution at zero, once one more fault has flipped that
mask for certain. Masks that the channels already have can make up any target that can be reached
at all, and flipping those costs no width. What they do to the kept rows is an offset of the index.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import gf2
from jaxqed.engine.convolution import matmul
from jaxqed.engine.problem import FLIP, Channel, Mask, Problem


class Move(NamedTuple):
    """How to read one target. Entry k of the answer is entry k ^ `offset` of the register."""

    flips: Any  # 1 for each certain flip to apply
    offset: Any
    reachable: Any  # if not, the answer is 0


class Targets:
    """Every XOR of `handles` as a target. `problem` is the given one with the certain flips."""

    def __init__(self, problem: Problem, handles: Sequence[Mask]) -> None:
        keep = problem.keep
        hosts: dict[Mask, int] = {}
        for i, channel in enumerate(problem.channels):
            for mask in channel.basis:
                hosts.setdefault(mask, i)
        span = gf2.Span()  # over the rows that must end as zero, tagged by position in `basis`
        flipped = [
            mask
            for mask in sorted(hosts, key=len)
            if span.add(gf2.vector(mask) >> keep, 1 << len(span))
        ]
        # The handles complete the basis. A target that needs one of these is out of reach.
        missing = [mask for mask in handles if span.add(gf2.vector(mask) >> keep, 1 << len(span))]
        basis = [gf2.vector(mask) for mask in flipped + missing]

        # Each handle's move as one bit vector: the offset, then the flips, then what is missing.
        self._moves = []
        for vector in map(gf2.vector, handles):
            _, used = span.reduce(vector >> keep)
            offset = vector ^ gf2.combine(basis, gf2.set_bits(used))
            self._moves.append(used << keep | offset)
        self._keep = keep
        self._flip_count = len(flipped)
        self._bits = keep + len(basis)
        flips = [Channel((mask,), (1,), FLIP - i) for i, mask in enumerate(flipped)]
        self.problem = replace(
            problem,
            channels=[*problem.channels, *flips],
            hints=tuple([*keys, *(keys[hosts[m]] for m in flipped)] for keys in problem.hints),
        )

    def move(self, used: np.ndarray) -> Move:
        """The move to the XOR of the handles where `used` is true."""
        move = gf2.combine(self._moves, np.flatnonzero(used).tolist())
        flips = np.zeros(self._flip_count, np.int32)
        flips[[*gf2.set_bits(move >> self._keep & (1 << self._flip_count) - 1)]] = 1
        offset = move & (1 << self._keep) - 1
        return Move(flips, offset, not move >> self._keep + self._flip_count)

    @cached_property
    def _matrix(self) -> np.ndarray:
        matrix = np.zeros((len(self._moves), self._bits))
        for row, move in zip(matrix, self._moves, strict=True):
            row[list(gf2.set_bits(move))] = 1
        return matrix

    def moves(self, used: jax.Array) -> Move:
        """`move` in JAX, for each row of `used`."""
        bits = (matmul(used.astype(float), self._matrix) % 2).astype(np.int32)
        offset, flips, missing = jnp.split(bits, [self._keep, self._keep + self._flip_count], 1)
        return Move(flips, (offset << np.arange(self._keep)[None]).sum(1), ~missing.any(1))
