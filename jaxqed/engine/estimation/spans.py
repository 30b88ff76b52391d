"""One channel as independent flips, one on each mask that its cases span.

Let x_u be the probability that the channel flips parity u. An independent flip of odds w multiplies
the mean sign of each parity that it flips by exp(-2 a), where a = atanh w is its *angle*. So the
angles of the flips that are odd under u must sum to -log(1 - 2 x_u) / 2. Over a span of N masks,
a Walsh transform solves that:

    a_m = (2 / N) x the sum over u of s(u, m) x -log(1 - 2 x_u) / 2

where s is 1 if mask m is odd under u, and -1 if not. An angle may be negative.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

_Vector = TypeVar("_Vector", int, frozenset[int])

# Below this, the series to x^5 is off by 16 x^6 / 3, which is 5e-12 of its first term.
_SERIES_BELOW = 1e-3


class Angles(NamedTuple):
    """Of channels whose spans have one size."""

    angles: Any  # for each channel in turn, those of its masks 1 .. size - 1
    strengths: Any  # for each of those, its channel's probability of any fault
    log_unrejected: Any  # the log probability that none of them has a case that always rejects
    past_half: Any  # whether some parity is likelier flipped than not, which no angles can give


def angles_of(slots: Any, xp: Any) -> Angles:
    """`slots[channel]` has the probability of certain rejection, and then that of each mask."""
    size = slots.shape[1]
    margin = 8 * xp.finfo(slots.dtype).eps  # a fair coin has no finite logarithm
    rejected = xp.minimum(slots[:, :1], 1)
    given_kept = slots[:, 1:] / xp.where(rejected < 1, 1 - rejected, 1)
    is_odd = odd_overlaps(np.arange(1, size), np.arange(1, size))
    flipped = given_kept @ is_odd

    # The linear term of the logarithm transforms back to `given_kept`. It is kept out of the
    # transform, where its rounding would swamp the higher orders.
    x = xp.minimum(flipped, 0.5 - margin)
    series = x * x * (1 + x * (4 / 3 + x * (2 + x * (16 / 5))))
    higher_orders = xp.where(x < _SERIES_BELOW, series, -xp.log1p(-2 * x) / 2 - flipped)
    angles = given_kept + higher_orders @ ((2 * is_odd - 1) * 2 / size)
    return Angles(
        angles=angles.ravel(),
        strengths=xp.repeat(given_kept.sum(1), size - 1),
        log_unrejected=xp.log1p(-rejected).sum(),
        past_half=(flipped > 0.5 + margin).any(),
    )


def span_of(vectors: Iterable[_Vector], zero: _Vector, most: int) -> dict[_Vector, int] | None:
    """Every XOR of `vectors`, with its coordinates as bits. None if there are more than `most`."""
    span = {zero: 0}
    for vector in vectors:
        if vector not in span:
            if len(span) == most:
                return None
            new_bit = len(span)
            span |= {vector ^ other: new_bit + bits for other, bits in span.items()}
    return span


@functools.lru_cache(1024)
def fewest_cases(size: int, cases: frozenset[int]) -> list[int]:
    """For each of the coordinates 1 .. size - 1, the fewest of `cases` whose XOR it is."""
    fewest = {0: 0}
    queue = [0]
    for reached in queue:
        for other in {reached ^ case for case in cases} - fewest.keys():
            fewest[other] = fewest[reached] + 1
            queue.append(other)
    return [fewest[bits] for bits in range(1, size)]


def odd_overlaps(parities: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """Entry [i, j] is 1.0 if `parities[i]` and `coordinates[j]` share an odd number of bits."""
    return np.bitwise_count(parities[:, None] & coordinates) % 2.0


def sum_by(index: np.ndarray, values: Any, count: int, xp: Any = jnp) -> Any:
    """For each index below `count`, the sum of the values that have it. -1 leaves a value out."""
    if xp is np:
        return np.bincount(index + 1, values, count + 1)[1:].astype(float)
    return jax.ops.segment_sum(values, index, count)
