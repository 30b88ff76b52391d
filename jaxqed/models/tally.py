"""From the outcome of each cycle to rates and trajectories."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxqed.models.results import Rates, Trajectory
from jaxqed.models.values import ratio


class Tally(NamedTuple):
    """For each cycle, how the shots that entered it end. The three sum to 1."""

    right: jax.Array
    wrong: jax.Array
    lost: jax.Array


Advance = Callable[[jax.Array, Any], tuple[jax.Array, jax.Array]]


def evolve(advance: Advance, size: int, inputs: Any, cycles: int) -> Tally:
    """Run cycles from the target. `advance` gives the accepted populations and the loss."""

    def cycle(state: jax.Array, entry: Any) -> tuple[jax.Array, Tally]:
        state, lost = advance(state, entry)
        right, wrong = state[0], state[1:].sum()
        # Acceptance underflows over many cycles, so the state is kept conditional on it.
        kept = right + wrong
        return state / jnp.where(kept == 0, 1, kept), Tally(right, wrong, lost)

    return jax.lax.scan(cycle, jnp.zeros(size).at[0].set(1), inputs, length=cycles)[1]


def _fall(before: Tally, after: Tally) -> jax.Array:
    """How far correctness falls, from whichever of it and the infidelity is the smaller."""
    use_wrong = before.wrong < before.right
    first = ratio(jnp.where(use_wrong, before.wrong, -before.right), before.right + before.wrong)
    second = ratio(jnp.where(use_wrong, after.wrong, -after.right), after.right + after.wrong)
    return second - first


def rates_of(first: Tally, second: Tally, physical_error: jax.Array) -> tuple[Rates, jax.Array]:
    """The rates from two cycles, and the infidelity after the first."""
    kept = first.right + first.wrong
    logical_error = ratio(_fall(first, second) * kept, first.right)
    rejection = jnp.where(kept == 0, jnp.nan, second.lost)
    efficiency = ratio(physical_error - logical_error, rejection)
    return Rates(rejection, logical_error, physical_error, efficiency), ratio(first.wrong, kept)


def cycle_of(tally: Tally, index: Any) -> Tally:
    return Tally(*(values[index] for values in tally))


def trajectory_of(tally: Tally) -> Trajectory:
    start = Tally(jnp.ones(1), jnp.zeros(1), jnp.zeros(1))
    whole = Tally(*(jnp.concatenate(pair) for pair in zip(start, tally, strict=True)))
    kept = whole.right + whole.wrong
    rare = whole.lost < kept
    logs = jnp.where(
        rare, jnp.log1p(-jnp.where(rare, whole.lost, 0)), jnp.log(jnp.where(rare, 1, kept))
    )
    log_acceptance = jnp.cumsum(logs)
    return Trajectory(
        acceptance=jnp.exp(log_acceptance),
        correctness=ratio(whole.right, kept),
        infidelity=ratio(whole.wrong, kept),
        drift=-_fall(cycle_of(whole, slice(-1)), tally),
        rejection=jnp.where(kept[:-1] == 0, jnp.nan, tally.lost),
        log_acceptance=log_acceptance,
    )
