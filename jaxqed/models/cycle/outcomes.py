"""From the outcome of each cycle to rates and trajectories."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxqed.arguments import ratio
from jaxqed.engine.state import scan
from jaxqed.models.results import Rates, Trajectory


class Tally(NamedTuple):
    """For each cycle, how the shots that entered it end. The three sum to 1, or 0 if none did."""

    right: jax.Array
    wrong: jax.Array
    lost: jax.Array


Advance = Callable[[jax.Array, Any], tuple[jax.Array, jax.Array]]
# From gate cases to a cycle, which maps populations to the accepted ones and the loss.
Stepper = Callable[[jax.Array], Callable[[jax.Array], tuple[jax.Array, jax.Array]]]


def evolve(advance: Advance, size: int, inputs: Any, cycles: int) -> Tally:
    """Run cycles from the target. `advance` gives the accepted populations and the loss."""

    def cycle(state: jax.Array, entry: Any) -> tuple[jax.Array, Tally]:
        state, lost = advance(state, entry)
        right, wrong = state[0], state[1:].sum()
        # Acceptance underflows over many cycles, so the state is kept conditional on it.
        kept = right + wrong
        return state / jnp.where(kept == 0, 1, kept), Tally(right, wrong, lost)

    return scan(cycle, jnp.zeros(size).at[0].set(1), inputs, cycles)[1]


def _fall(before: Tally, after: Tally) -> jax.Array:
    """How far correctness falls, times both acceptances. Small infidelities keep their digits."""
    return after.wrong * before.right - before.wrong * after.right


def rates_of(first: Tally, second: Tally, physical_error: jax.Array) -> tuple[Rates, jax.Array]:
    """The rates from two cycles, and the infidelity after the first.

    Either tally may be multiplied by any factor.
    """
    kept = second.right + second.wrong
    logical_error = ratio(_fall(first, second), kept * first.right)
    rejection = ratio(second.lost, kept + second.lost)
    efficiency = ratio(physical_error - logical_error, rejection)
    infidelity = ratio(first.wrong, first.right + first.wrong)
    return Rates(rejection, logical_error, physical_error, efficiency), infidelity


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
        drift=ratio(-_fall(cycle_of(whole, slice(-1)), tally), kept[:-1] * kept[1:]),
        rejection=jnp.where(kept[:-1] == 0, jnp.nan, tally.lost),
        log_acceptance=log_acceptance,
    )
