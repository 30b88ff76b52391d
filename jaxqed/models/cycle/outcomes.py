"""One cycle of a state, and the rates and trajectories that follow from the cycles' outcomes.

A *state* holds the probability of each label, given that the shot is still accepted. Labels run
along its last axis, and label 0 is the right one. With leakage, an axis of marks comes before it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxqed.arguments import ratio
from jaxqed.engine.state import scan
from jaxqed.models.results import Rates, Trajectory

# One cycle: from a state to its accepted part, and the probability of rejection.
Cycle = Callable[[jax.Array], tuple[jax.Array, jax.Array]]
# From the gates of an interval to the cycle that has them.
Stepper = Callable[[Any], Cycle]


class Tally(NamedTuple):
    """How the shots that entered a cycle end. The three sum to 1, or to 0 if none entered.

    For many cycles, each field has an entry for each.
    """

    right: jax.Array
    wrong: jax.Array
    lost: jax.Array

    @property
    def kept(self) -> jax.Array:
        return self.right + self.wrong

    @property
    def log_kept(self) -> jax.Array:
        """From the smaller of `lost` and `kept`, which has the more digits."""
        rare = self.lost < self.kept
        from_lost = jnp.log1p(-jnp.where(rare, self.lost, 0))
        from_kept = jnp.log(jnp.where(rare, 1, self.kept))
        return jnp.where(rare, from_lost, from_kept)


def target_state(shape: int | tuple[int, ...]) -> jax.Array:
    """The state in which every shot starts: the right label, and no mark."""
    state = jnp.zeros(shape)
    return state.at[(0,) * state.ndim].set(1)


def right_and_wrong(state: Any) -> tuple[Any, Any]:
    """The probability of the right label and of all others, whatever the marks."""
    return state[..., 0].sum(), state[..., 1:].sum()


def after_cycle(accepted: jax.Array, lost: jax.Array) -> tuple[jax.Array, Tally]:
    """The next state and the tally, from what a `Cycle` returns."""
    tally = Tally(*right_and_wrong(accepted), lost)
    # Acceptance underflows over many cycles, so the state is kept conditional on it.
    return accepted / jnp.where(tally.kept == 0, 1, tally.kept), tally


def evolve(
    advance: Callable[[jax.Array, Any], tuple[jax.Array, jax.Array]],
    shape: int | tuple[int, ...],
    inputs: Any,
    cycles: int,
) -> Tally:
    """Run cycles from the target. `advance` is a `Cycle` that also takes its row of `inputs`."""

    def cycle(state: jax.Array, row: Any) -> tuple[jax.Array, Tally]:
        return after_cycle(*advance(state, row))

    _, tally = scan(cycle, target_state(shape), inputs, cycles)
    return tally


def cycle_of(tally: Tally, index: Any) -> Tally:
    """The tally of one cycle, or of a slice of them."""
    return Tally(*(values[index] for values in tally))


def _fall(before: Tally, after: Tally) -> jax.Array:
    """How far correctness falls, times both `kept`. Small infidelities keep their digits."""
    return after.wrong * before.right - before.wrong * after.right


def rates_of(first: Tally, second: Tally, physical_error: jax.Array) -> tuple[Rates, jax.Array]:
    """The rates from two cycles, and the infidelity after the first.

    Either tally may be multiplied by any factor.
    """
    logical_error = ratio(_fall(first, second), second.kept * first.right)
    rejection = ratio(second.lost, second.kept + second.lost)
    efficiency = ratio(physical_error - logical_error, rejection)
    infidelity = ratio(first.wrong, first.kept)
    return Rates(rejection, logical_error, physical_error, efficiency), infidelity


def trajectory_of(tally: Tally) -> Trajectory:
    """The trajectory through the cycles of `tally`, with the start as its entry 0."""
    start = Tally(right=jnp.ones(1), wrong=jnp.zeros(1), lost=jnp.zeros(1))
    whole = Tally(*(jnp.concatenate(pair) for pair in zip(start, tally, strict=True)))
    before = cycle_of(whole, slice(-1))
    log_acceptance = jnp.cumsum(whole.log_kept)
    return Trajectory(
        acceptance=jnp.exp(log_acceptance),
        correctness=ratio(whole.right, whole.kept),
        infidelity=ratio(whole.wrong, whole.kept),
        drift=ratio(-_fall(before, tally), before.kept * tally.kept),
        rejection=jnp.where(before.kept == 0, jnp.nan, tally.lost),
        log_acceptance=log_acceptance,
    )
