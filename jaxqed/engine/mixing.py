"""From the weights of cases to one small distribution for each group of channels.

A group is a step of a line or a leaf of a tree. Its masks span 2^rank *columns*. Each channel is
first spread over those columns, and then the group's channels are convolved.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import gf2
from jaxqed.engine.convolution import convolve, non_negative
from jaxqed.engine.problem import FLIP

# The channels that one level convolves in turn. Two levels then cover 64 channels, which few
# groups pass, and a group of one channel wastes seven convolutions at most.
FAN_IN = 8
# Rows of padding that are too few to repay compiling another level.
_FREE_ROWS = 64
# Up to the rank of a two-qubit channel, listing the whole span is quicker than XORing each case.
_LISTED_RANK = 4


class Placed(NamedTuple):
    """A channel within its group."""

    first: int  # as in `Channel`
    columns: list[int]  # the column of each case


class Mixing(NamedTuple):
    """How the weights of cases become each group's distribution over its columns.

    Each level turns a table of distributions into a shorter one: new row j is the convolution of
    the rows `level[:, j]`. The row past a table's end stands for no fault.
    """

    source: np.ndarray  # the cases that take part
    slot: np.ndarray  # the flat position of each in the first table, which has a row per channel
    levels: list[np.ndarray]
    channels: int
    flips: np.ndarray  # rows of (number, group, column), for the channels that flip for certain


def case_columns(basis: list[int], cases: tuple[int, ...]) -> list[int]:
    """The column of each case, given the column of each of the channel's basis faults."""
    if len(basis) > _LISTED_RANK:
        return [gf2.combine(basis, gf2.set_bits(case)) for case in cases]
    span = [0]
    for vector in basis:
        span += [vector ^ other for other in span]
    return [span[case] for case in cases]


def mixing_of(groups: Sequence[Sequence[Placed]], rank: int) -> Mixing:
    """The tables that mix these groups."""
    source: list[int] = []
    slot: list[int] = []
    flips = []
    rows_by_group: list[list[int]] = []
    count = 0
    for number, group in enumerate(groups):
        rows_by_group.append([])
        for first, columns in group:
            if first <= FLIP:
                flips.append((FLIP - first, number, columns[0]))
                continue
            # A case that flips nothing belongs with the probability of no fault.
            source += [first + case for case, column in enumerate(columns) if column]
            slot += [count << rank | column for column in columns if column]
            rows_by_group[-1].append(count)
            count += 1
    return Mixing(
        source=np.array(source, np.int32),
        slot=np.array(slot, np.int32),
        levels=_levels(rows_by_group, count),
        channels=count,
        flips=np.array(flips, np.int32).reshape(-1, 3),
    )


def _levels(groups: list[list[int]], rows: int) -> list[np.ndarray]:
    """Levels that reduce each group of rows to one row."""
    levels: list[np.ndarray] = []
    while not levels or any(len(group) > 1 for group in groups):
        longest = max(1, *map(len, groups))
        # One level finishes the job, and so compiles soonest, if at most half of it is padding.
        is_even = longest * len(groups) <= 2 * rows + _FREE_ROWS
        fan_in = longest if is_even else min(longest, FAN_IN)
        batches: list[list[int]] = []
        for i, group in enumerate(groups):
            parts = [group[j : j + fan_in] for j in range(0, max(len(group), 1), fan_in)]
            groups[i] = list(range(len(batches), len(batches) + len(parts)))
            batches += [part + [rows] * (fan_in - len(part)) for part in parts]
        levels.append(np.array(batches, np.int32).T)
        rows = len(batches)
    return levels


def step_distributions(
    mixing: Mixing, rank: int, weights: jax.Array, signed: bool, flips: jax.Array | None
) -> jax.Array:
    """Each group's distribution over its 2^rank columns."""
    size = 1 << rank
    table = spread(weights, mixing.source, mixing.slot, (mixing.channels + 1) * size)
    table = with_no_fault(table.reshape(-1, size), signed)
    no_fault = np.eye(1, size, dtype=weights.dtype)
    for level in mixing.levels:
        table = jnp.concatenate([convolve_all(table[level]), no_fault])
    if flips is None or not len(mixing.flips):
        return table[:-1]
    return _flipped(table[:-1], mixing.flips, flips, rank)


def spread(weights: jax.Array, source: np.ndarray, slot: np.ndarray, size: int) -> jax.Array:
    """A table that sums each `source` weight into its `slot`, unless that is past the end."""
    table = jnp.zeros(size, weights.dtype)
    if not len(source):
        return table
    own = weights.at[source].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return table.at[slot].add(own, mode="drop", wrap_negative_indices=False)


def with_no_fault(table: jax.Array, signed: bool) -> jax.Array:
    """Complete each channel's weights, along the last axis, with the rest of 1 in column 0."""
    rest = 1 - table.sum(-1, keepdims=True)
    no_fault = np.eye(1, table.shape[-1], dtype=table.dtype)
    no_fault = no_fault.reshape(*[1] * (table.ndim - 1), -1)
    return table + no_fault * (rest if signed else non_negative(rest))


def convolve_all(factors: jax.Array) -> jax.Array:
    """The convolution of the distributions along the first axis."""
    if len(factors) == 1:
        return factors[0]
    return jax.lax.scan(lambda a, b: (convolve(a, b), None), factors[0], factors[1:])[0]


def _flipped(table: jax.Array, places: np.ndarray, flips: jax.Array, rank: int) -> jax.Array:
    """Shift each group's distribution by the XOR of its columns that flip for certain."""
    numbers, groups, columns = places.T
    bits = np.arange(rank, dtype=np.int32)[None]
    flipped_bits = flips[numbers, None] * (columns[:, None] >> bits & 1)
    counts = jax.ops.segment_sum(flipped_bits, groups, len(table))
    shifts = ((counts & 1) << bits).sum(1, keepdims=True)
    return jnp.take_along_axis(table, np.arange(1 << rank)[None] ^ shifts, 1)
