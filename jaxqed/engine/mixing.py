"""From the probabilities of cases to one small distribution for each group of channels."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import gf2
from jaxqed.engine.convolution import convolve, non_negative
from jaxqed.engine.problem import FLIP

_FAN_IN = 8

Group = Sequence[tuple[int, list[int]]]  # each channel's first case, and its cases' columns


class Mixing(NamedTuple):
    """How the cases' probabilities become each step's distribution over its columns."""

    source: np.ndarray  # the cases that take part
    slot: np.ndarray  # the flat position of each in the table of channels
    levels: list[np.ndarray]  # rows of the table so far to convolve; one past the end is no fault
    channels: int
    flips: np.ndarray  # rows of (number, group, column), for the channels that flip for certain


def case_columns(basis: list[int], cases: tuple[int, ...]) -> list[int]:
    if len(basis) > 4:
        return [gf2.combine(basis, gf2.set_bits(case)) for case in cases]
    table = [0]
    for vector in basis:
        table += [vector ^ other for other in table]
    return [table[case] for case in cases]


def mixing_of(steps: Sequence[Group], rank: int) -> Mixing:
    source, slot, flips, count = [], [], [], 0
    groups: list[list[int]] = []
    for step in steps:
        flips += [(FLIP - first, len(groups), own[0]) for first, own in step if first <= FLIP]
        step = [(first, columns) for first, columns in step if first > FLIP]
        groups.append(list(range(count, count + len(step))))
        for first, columns in step:
            # A case that flips nothing belongs with the probability of no fault.
            source += [first + case for case, column in enumerate(columns) if column]
            slot += [count << rank | column for column in columns if column]
            count += 1
    levels: list[np.ndarray] = []
    rows = count
    while not levels or any(len(group) > 1 for group in groups):
        longest = max(1, *map(len, groups))
        # Few large levels compile faster; small ones waste less on padding.
        fan_in = longest if longest * len(groups) <= 2 * rows + 64 else min(longest, _FAN_IN)
        chunks: list[list[int]] = []
        for i, group in enumerate(groups):
            parts = [group[j : j + fan_in] for j in range(0, max(len(group), 1), fan_in)]
            groups[i] = list(range(len(chunks), len(chunks) + len(parts)))
            chunks += [part + [rows] * (fan_in - len(part)) for part in parts]
        levels.append(np.array(chunks, np.int32).T)
        rows = len(chunks)
    return Mixing(
        np.array(source, np.int32),
        np.array(slot, np.int32),
        levels,
        count,
        np.array(flips, np.int32).reshape(-1, 3),
    )


def step_distributions(
    mixing: Mixing, rank: int, probabilities: jax.Array, signed: bool, flips: jax.Array | None
) -> jax.Array:
    """Each step's distribution over its 2^rank columns."""
    size = 1 << rank
    certain = (np.arange(size) == 0).astype(probabilities.dtype)[None, :]
    table = jnp.zeros((mixing.channels + 1) * size, probabilities.dtype)
    table = table.at[mixing.slot].add(probabilities[mixing.source]).reshape(-1, size)
    rest = 1 - table.sum(1, keepdims=True)
    table = table + certain * (rest if signed else non_negative(rest))
    for level in mixing.levels:
        factors = table[level]
        table = factors[0]
        if len(level) > 1:
            table, _ = jax.lax.scan(lambda a, b: (convolve(a, b), None), table, factors[1:])
        table = jnp.concatenate([table, certain])
    if flips is None or not len(mixing.flips):
        return table[:-1]
    numbers, groups, columns = mixing.flips.T
    bits = np.arange(rank, dtype=np.int32)[None]
    counts = jax.ops.segment_sum(
        flips[numbers, None] * (columns[:, None] >> bits & 1), groups, len(table) - 1
    )
    shifts = ((counts & 1) << bits).sum(1, keepdims=True)
    return jnp.take_along_axis(table[:-1], np.arange(size)[None] ^ shifts, 1)
