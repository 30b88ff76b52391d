"""What running a plan gives, and the loop that carries it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxqed.arguments import carrying_nan


class State(NamedTuple):
    """A register and what has left it.

    Probabilities are `register * weight`. Moving their total into the weight keeps ratios exact
    after the total itself has underflowed; `log_weight` outlives that too.
    """

    register: jax.Array  # in a marked plan, row 0 needed no mark and row 1 some
    weight: jax.Array
    log_weight: jax.Array
    lost: jax.Array  # the probability dropped so far, summed rather than subtracted from 1

    def carrying_nan(self, weights: Any) -> "State":
        """The same, but NaN if any weight is, even one that the plan never reads."""
        register = carrying_nan(self.register, weights)
        return self._replace(register=register, lost=carrying_nan(self.lost, weights))


def scan(
    step: Callable[[Any, Any], Any], start: Any, entries: Any = None, length: int | None = None
) -> Any:
    """`jax.lax.scan`, whose carry may start as a constant and come to vary across a `shard_map`."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.manual_axes:
        entry = jax.tree.map(lambda x: x[0], entries)
        # What one leaf of the carry learns, the others may learn in later steps.
        ends = jax.tree.leaves(jax.make_jaxpr(step)(start, entry).out_avals)
        axes = frozenset().union(*(end.manual_axis_type.varying for end in ends))

        def cast(leaf: jax.Array) -> jax.Array:
            missing = tuple(axes - jax.typeof(leaf).manual_axis_type.varying)
            return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

        start = jax.tree.map(cast, start)
    return jax.lax.scan(step, start, entries, length=length)
