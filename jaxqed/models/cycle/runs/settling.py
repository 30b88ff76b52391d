"""A run of equal cycles, followed until its transient has died and extrapolated from there.

A cycle does the same to every logical value. So it acts on each Walsh character of the logical
bits alone, by a matrix over the syndromes (and marks), whose leading eigenvalue soon outlasts the
others. From then on, each Walsh coefficient c of the state changes by its own constant factor:

    c(t + r) = c(t) (c(t) / c(t - 1))^r,

and every cycle keeps the same share of the shots. This can be traced, in forward mode.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxqed.engine.convolution import non_negative, walsh
from jaxqed.models.cycle.outcomes import Cycle, after_cycle, right_and_wrong
from jaxqed.models.cycle.runs.position import Position
from jaxqed.noise.layers import repeat

# The transient has died once a cycle's loss changes by this share: about 50 places of float64.
_SETTLED = 1e-14
# The loss may settle before the rare wrong labels do. The extrapolation and its error estimate
# read the last three states, so six cycles keep the first three out of both.
_FEWEST_CYCLES = 6
# A Walsh coefficient is a sum of terms near 1, so one below this has under four digits left.
_DEAD = 1e-12


class _Recent(NamedTuple):
    """The last three states of a run, and the logarithms of what its last two cycles kept."""

    cycles: jax.Array
    oldest: jax.Array
    previous: jax.Array
    state: jax.Array
    previous_log_kept: jax.Array
    log_kept: jax.Array
    log_acceptance: jax.Array


def followed(cycle: Cycle, at: Position, count: Any, most: int) -> Position:
    """The position `count` cycles after `at`. At `most` of them are run one by one."""

    def step(recent: _Recent) -> _Recent:
        state, tally = after_cycle(*cycle(recent.state))
        log_kept = tally.log_kept
        return _Recent(
            cycles=recent.cycles + 1,
            oldest=recent.previous,
            previous=recent.state,
            state=state,
            previous_log_kept=recent.log_kept,
            log_kept=log_kept,
            log_acceptance=recent.log_acceptance + log_kept,
        )

    def goes_on(recent: _Recent) -> jax.Array:
        change = abs(recent.log_kept - recent.previous_log_kept)
        moving = (recent.cycles < _FEWEST_CYCLES) | (change > _SETTLED * abs(recent.log_kept))
        return moving & (recent.cycles < jnp.minimum(count, most).astype(int))

    count = jnp.asarray(count, float)
    zero = jnp.zeros(())
    start = _Recent(jnp.zeros((), int), at.state, at.state, at.state, zero, zero, at.log_acceptance)
    last = jax.lax.while_loop(goes_on, step, start)

    rest = count - last.cycles
    end = _extrapolated(last.previous, last.state, rest)
    # The same from one cycle earlier differs by what is left of the transient.
    rougher = _extrapolated(last.oldest, last.previous, rest + 1)
    _, wrong = right_and_wrong(end)
    _, rougher_wrong = right_and_wrong(rougher)
    uncertainty = abs(rougher_wrong - wrong) / jnp.where(wrong > 0, wrong, 1)
    return Position(
        state=jnp.where(rest > 0, end, last.state),
        log_acceptance=last.log_acceptance + jnp.where(rest > 0, rest * last.log_kept, 0),
        uncertainty=at.uncertainty + jnp.where(rest > 0, uncertainty, 0),
    )


def _excess(state: jax.Array) -> jax.Array:
    """The Walsh coefficients less 1. Leaving out the target's own entry keeps their digits."""
    flat = state.ravel()
    return walsh(flat.at[0].set(-flat[1:].sum()))


def _extrapolated(before: jax.Array, after: jax.Array, cycles: jax.Array) -> jax.Array:
    """The state `cycles` beyond `after`, if it goes on changing as it did from `before`."""
    old = _excess(before)
    new = _excess(after)
    # Each coefficient's factor, less 1. One that has died, or has changed sign, stays dead.
    alive = abs(1 + old) > _DEAD
    growth = jnp.where(alive, (new - old) / jnp.where(alive, 1 + old, 1), -1)
    gain = repeat(jnp.maximum(growth, -1), cycles)
    change = walsh((1 + new) * gain) / after.size
    return non_negative(after + change.reshape(after.shape))
