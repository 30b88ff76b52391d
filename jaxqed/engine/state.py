"""What running a plan gives."""

from typing import Any, NamedTuple, TypeVar

import jax

_T = TypeVar("_T")


class State(NamedTuple):
    """A register and what has left it.

    Probabilities are `register * weight`. Moving their total into the weight keeps ratios exact
    after the total itself has underflowed; `log_weight` outlives that too.
    """

    register: jax.Array  # in a marked plan, row 0 needed no mark and row 1 some
    weight: jax.Array
    log_weight: jax.Array
    lost: jax.Array  # the probability dropped so far, summed rather than subtracted from 1


def varying_like(start: _T, values: Any) -> _T:
    """`start`, typed for a loop that reads `values`. In `shard_map` they may vary by device."""
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(values)))

    def cast(leaf: jax.Array) -> jax.Array:
        missing = tuple(axes - _varying_axes(leaf))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, start)


def _varying_axes(value: Any) -> frozenset[str]:
    return jax.typeof(value).manual_axis_type.varying
