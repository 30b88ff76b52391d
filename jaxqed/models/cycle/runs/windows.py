"""A job of a code whose labels do not fit in a register.

A *window* is a few cycles from the target, which can be unrolled exactly. The job's last cycles
are one. Each earlier cycle counts at its *steady* rates: those of the last cycle in a window of
cycles like it. The losses of acceptance add up. Logical errors do not quite, because two of the
same kind cancel. If errors of 1/a equally likely kinds come at random, x of them on average, then
every kind has come an even number of times with probability

    U(x) = ((1 + exp(-2 a x)) / 2)^(1/a),

so that a is the chance that two errors are alike. With one logical qubit a = 1. This is an
approximation, and every ending says how far it may be off.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.errors import TooLargeError
from jaxqed.models.cycle.outcomes import cycle_of, rates_of
from jaxqed.models.cycle.runs.position import EXACT, Ending
from jaxqed.models.cycle.solver import Solver

# The second cycle is the first that has rates. It is not yet steady, and was measured to put a
# job's error off by up to 13%. So a third cycle may overrun the time allowed, and a fourth may not.
SHORTEST_WINDOW = 2
_LONGEST_WINDOW = 4
_THIRD_CYCLE_OVERRUN = 40  # in a search, which allows 0.005 s for a window, up to 0.2 s
_TINY = 1e-37  # just above the least normal float32


class Steady(NamedTuple):
    """Sums over some cycles, each counted at its steady rates."""

    cycles: Any = 0.0
    log_kept: Any = 0.0  # of the share of shots that a cycle accepts
    log_right: Any = 0.0  # of the factor by which it lowers correctness
    settling: Any = 0.0  # a guess at how much `log_right` has yet to change

    def plus(self, count: Any, other: "Steady") -> "Steady":
        """These sums, with `count` times the `other`."""
        return Steady(*(own + count * more for own, more in zip(self, other, strict=True)))


class Window(NamedTuple):
    """How a few exact cycles end, and the rates of the last of them."""

    log_acceptance: Any
    log_correctness: Any
    last_cycle: Steady


def longest_window(solver: Solver, seconds: float) -> int:
    """The most cycles, and at least two, whose exact trajectory takes about `seconds`."""
    for cycles in range(SHORTEST_WINDOW, _LONGEST_WINDOW):
        allowed = seconds * (_THIRD_CYCLE_OVERRUN if cycles == SHORTEST_WINDOW else 1)
        try:
            # A third cycle is at least 3/2 of the work of two, so planning it may be of no use.
            if 1.5 * solver.cost(cycles).seconds > allowed:
                return cycles
            longer = solver.cost(cycles + 1)
        except TooLargeError:
            return cycles
        if not longer.fits or longer.seconds > allowed:
            return cycles
    return _LONGEST_WINDOW


def window(solver: Solver, check: jax.Array, gates: Any, length: int, void: Any = 0) -> Window:
    """Two or more cycles, each with its row of `gates`. The first `void` of them have no noise."""
    if not isinstance(void, int) or void:
        noisy = (np.arange(length) >= void)[:, None]
        check = check[None] * noisy
        gates = gates * noisy
    tally = solver.method(length).evolve(check, gates, length)

    rates, _ = rates_of(cycle_of(tally, slice(-1)), cycle_of(tally, slice(1, None)), jnp.zeros(()))
    log_right = jnp.log1p(-rates.logical_error)
    # An error outlives a check about as often as a check leaves one, so the transient shrinks by
    # about that factor in each cycle. The 2 and the 1/2 are margins; see `_uncertainty`.
    first = cycle_of(tally, 0)
    left = first.wrong / first.kept
    if length > SHORTEST_WINDOW:
        settling = 2 * left * abs(log_right[-1] - log_right[-2])
    else:
        settling = left**2 / 2

    last = cycle_of(tally, -1)
    log_kept = tally.log_kept
    return Window(
        log_acceptance=log_kept.sum(),
        log_correctness=-jnp.log1p(last.wrong / last.right),
        last_cycle=Steady(1.0, log_kept[-1], log_right[-1], settling),
    )


def extended(
    solver: Solver, check: jax.Array, last: Window, earlier: Steady, length: Any
) -> Ending:
    """The ending of the `last` window after `earlier` cycles. All windows had `length` cycles."""
    k = max(solver.check.labels.code.k, 1)
    per_cycle = jnp.maximum(
        -earlier.log_right / jnp.where(earlier.cycles > 0, earlier.cycles, 1), _TINY
    )
    alike = _chance_alike(solver.unseen_errors(check), per_cycle, k)

    def log_even(errors: Any) -> jax.Array:
        """ln U(x)."""
        return jnp.log1p(jnp.expm1(-2 * alike * errors) / 2) / alike

    # The slope of -ln U is about 1 - a x. So a window's last cycle, whose middle comes after
    # length - 1/2 cycles, shows that much fewer errors than occur in it.
    errors = -earlier.log_right * (1 + alike * per_cycle * (length - 0.5))
    in_window = -last.last_cycle.log_right * length
    fall = log_even(in_window) - log_even(in_window + errors)
    log_correctness = last.log_correctness - fall

    # The error of `fall`: the transient, and products of two rates, which U(x) leaves out.
    doubt = earlier.settling + abs(fall) * (per_cycle - last.log_correctness / 4)
    mixing: Any = 0.0
    if k > 1:
        # The kinds are guessed, so half of what they cancel is in doubt.
        doubt += abs(errors - fall) / 2
        # Near the mixed state, different kinds cancel too, as they are not independent.
        mixing = 2 * (-jnp.expm1(-fall) / 2) ** k
    uncertainty = _uncertainty(doubt, mixing, log_correctness)
    # However small that is, steady rates are never called exact.
    uncertainty += 2 * EXACT * (earlier.cycles > 0)
    return Ending(last.log_acceptance + earlier.log_kept, log_correctness, uncertainty)


def _chance_alike(single: jax.Array, per_cycle: jax.Array, k: int) -> Any:
    """The chance a that two logical errors are of one kind.

    `single` has the probability of each kind that one fault can cause. The rest of `per_cycle` is
    taken to spread evenly over the k (k + 1) / 2 flips of one or two logicals.
    """
    if k == 1:
        return 1.0
    shares = single / jnp.maximum(per_cycle, single.sum())
    return (shares**2).sum() + (1 - shares.sum()) ** 2 * 2 / (k * (k + 1))


def _uncertainty(doubt: jax.Array, mixing: Any, log_correctness: jax.Array) -> jax.Array:
    """The infidelity's relative error, from errors in ln correctness and in correctness itself.

    The factors in these are not derived. They are held by `tests/optimize/test_jobs.py`, in which
    the true error of six codes is below three times this.
    """
    wrong = -jnp.expm1(log_correctness)
    return (doubt * (1 - wrong) + mixing) / jnp.where(wrong > 0, wrong, 1)
