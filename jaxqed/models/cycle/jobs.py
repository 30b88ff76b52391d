"""How a job of many cycles ends.

Where a register of all labels is affordable, cycles run on it. Once the transient has died, each
Walsh coefficient of the state grows geometrically, which carries it over any number of cycles.
For a larger code the last few cycles are exact, and those before them count at their steady rates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import gf2, limits
from jaxqed.arguments import Noise
from jaxqed.engine.convolution import non_negative, walsh
from jaxqed.errors import TooLargeError
from jaxqed.faults.labels import split
from jaxqed.models.cycle.outcomes import Tally, cycle_of, rates_of
from jaxqed.models.cycle.solver import DENSE_QUBITS, Solver
from jaxqed.models.precision import epsilon
from jaxqed.noise.layers import power

EXACT = 1e-8  # a smaller uncertainty is rounding
SETTLING_CYCLES, _FEWEST_CYCLES = 24, 6
_SETTLED = 1e-14  # the relative change in a cycle's loss at which the transient has died
_LONGEST_WINDOW, _THIRD_CYCLE = 4, 40
_SEARCH_SECONDS = 0.1


class Ending(NamedTuple):
    """`uncertainty` estimates the relative error of the infidelity."""

    log_acceptance: Any
    log_correctness: Any
    uncertainty: Any


class Position(NamedTuple):
    """The accepted populations part way through a job."""

    state: jax.Array
    log_acceptance: jax.Array
    uncertainty: jax.Array

    @classmethod
    def start(cls, solver: Solver) -> "Position":
        return cls(jnp.zeros(1 << solver.n).at[0].set(1), jnp.zeros(()), jnp.zeros(()))

    def ending(self) -> Ending:
        odds = self.state[1:].sum() / self.state[0]
        return Ending(self.log_acceptance, -jnp.log1p(odds), self.uncertainty)


def can_follow(solver: Solver, cycles: float, seconds: float) -> bool:
    """Whether this many cycles on a register of all labels take at most about `seconds`."""
    if solver.n <= DENSE_QUBITS:
        return True
    if solver.n > limits.REGISTER_BITS:
        return False
    cost = solver.register.schedule.cost
    return cost.fits and cycles * cost.seconds <= seconds


def longest_window(solver: Solver, seconds: float) -> int:
    """The most cycles, and at least two, whose exact trajectory takes about `seconds`.

    Leakage is still settling in the second cycle, so a third is worth far more time than that.
    """
    for cycles in range(2, _LONGEST_WINDOW):
        allowed = seconds * (_THIRD_CYCLE if cycles == 2 else 1)
        try:
            # Another cycle costs more, so its planning is not always worth it.
            if 1.5 * solver.choose(cycles)[1].seconds > allowed:
                return cycles
            cost = solver.choose(cycles + 1)[1]
        except TooLargeError:
            return cycles
        if not cost.fits or cost.seconds > allowed:
            return cycles
    return _LONGEST_WINDOW


def _log_kept(lost: jax.Array, kept: jax.Array) -> jax.Array:
    rare = lost < kept
    return jnp.where(rare, jnp.log1p(-jnp.where(rare, lost, 0)), jnp.log(jnp.where(rare, 1, kept)))


def _excess(state: jax.Array) -> jax.Array:
    """The Walsh coefficients less 1, from the wrong labels alone, which keeps their digits."""
    return walsh(state.at[0].set(-state[1:].sum()))


def _carried(before: jax.Array, after: jax.Array, cycles: jax.Array) -> jax.Array:
    """The state `cycles` beyond `after`, if it goes on changing as it did from `before`."""
    old, new = _excess(before), _excess(after)
    # A coefficient that has died stays dead, whatever its rounding errors do.
    alive = abs(1 + old) > 1e-12
    growth = jnp.where(alive, (new - old) / jnp.where(alive, 1 + old, 1), -1)
    slow = growth > -0.5
    gain = jnp.where(
        slow,
        jnp.expm1(cycles * jnp.log1p(jnp.where(slow, growth, 0))),
        power(jnp.where(slow, 1, jnp.maximum(1 + growth, 0)), cycles) - 1,
    )
    return non_negative(after + walsh((1 + new) * gain) / len(after))


def followed(
    advance: Callable[[jax.Array], tuple[jax.Array, jax.Array]], at: Position, cycles: jax.Array
) -> Position:
    """The position after `cycles` equal cycles. `advance` gives the accepted part and the loss."""

    def cycle(carry: tuple) -> tuple:
        steps, (_, before, state), (_, last, total) = carry
        after, lost = advance(state)
        log = _log_kept(lost, after.sum())
        after = after / jnp.where(after.sum() == 0, 1, after.sum())
        return steps + 1, (before, state, after), (last, log, total + log)

    def is_settling(carry: tuple) -> jax.Array:
        steps, _, (last, log, _) = carry
        moving = (steps < _FEWEST_CYCLES) | (abs(log - last) > _SETTLED * abs(log))
        return moving & (steps < jnp.minimum(cycles, SETTLING_CYCLES).astype(int))

    start = (at.state,) * 3, (0 * at.log_acceptance, 0 * at.log_acceptance, at.log_acceptance)
    ended = jax.lax.while_loop(is_settling, cycle, (0, *start))
    steps, (older, before, state), (_, log, total) = ended
    rest = cycles - steps
    end, rougher = _carried(before, state, rest), _carried(older, before, rest + 1)
    wrong = end[1:].sum()
    change = abs(rougher[1:].sum() - wrong) / jnp.where(wrong > 0, wrong, 1)
    return Position(
        jnp.where(rest > 0, end, state),
        total + jnp.where(rest > 0, rest * log, 0),
        at.uncertainty + jnp.where(rest > 0, change, 0),
    )


class Window(NamedTuple):
    """A few exact cycles: the logarithms of how they end, and of the last one's own factors."""

    log_acceptance: Any
    log_correctness: Any
    log_kept: Any
    log_right: Any
    settling: Any  # a guess at how much `log_right` has yet to change
    cycles: Any  # 1, or in a sum of windows, their number
    length: Any


def window(solver: Solver, check: jax.Array, gates: jax.Array, skipped: Any = 0) -> Window:
    """Run a cycle for each row of `gates`. There are at least two; the first `skipped` are void."""
    if not isinstance(skipped, int) or skipped:
        used = (np.arange(len(gates)) >= skipped)[:, None]
        check, gates = check[None] * used, gates * used
    tally = solver.method(len(gates)).evolve(check, gates, len(gates))
    kept = _log_kept(tally.lost, tally.right + tally.wrong)
    rates, _ = rates_of(cycle_of(tally, slice(-1)), cycle_of(tally, slice(1, None)), jnp.zeros(()))
    right, last = jnp.log1p(-rates.logical_error), Tally(*(part[-1] for part in tally))
    # Leakage outlives a check about as often as a check leaves it.
    leaked = tally.wrong[0] / (tally.right[0] + tally.wrong[0])
    settling = (right[-1] - right[-2]) * 2 * leaked if len(gates) > 2 else leaked**2 / 2
    correct = -jnp.log1p(last.wrong / last.right)
    return Window(kept.sum(), correct, kept[-1], right[-1], abs(settling), 1.0, len(gates))


def single_error_kinds(solver: Solver, check: jax.Array) -> jax.Array:
    """For each logical error that one fault of the check can cause unseen, its probability."""
    stage, kinds, cases = solver.check, {0: 0}, []
    for channel in stage.table.channels:
        parts = list(
            zip(*(split(mask, stage.table.detectors) for mask in channel.basis), strict=True)
        )
        for case in channel.cases:
            fired, rows = (gf2.combine(part, gf2.set_bits(case)) for part in parts)
            unseen = rows and not fired and not stage.readout(rows)
            cases.append(kinds.setdefault(rows, len(kinds)) if unseen else 0)
    return jax.ops.segment_sum(check, np.array(cases, np.int32), len(kinds))[1:]


def extended(solver: Solver, kinds: Any, last: Window, earlier: Window) -> Ending:
    """The `last` window after `earlier` cycles, given as sums over each one's own steady window.

    Two equal logical errors cancel. That is exact for one logical qubit; for more, the errors of
    several faults are taken to spread evenly over k (k + 1) / 2 kinds.
    """
    k = max(solver.check.labels.code.k, 1)
    own = jnp.maximum(-earlier.log_right / jnp.maximum(earlier.cycles, 1e-9), 1e-37)
    shares = kinds / jnp.maximum(own, kinds.sum())
    alike = 1.0 if k == 1 else (shares**2).sum() + (1 - shares.sum()) ** 2 * 2 / (k * (k + 1))

    def log_unflipped(errors: Any) -> jax.Array:
        return jnp.log1p(jnp.expm1(-2 * alike * errors) / 2) / alike

    # A window's rate already holds the cancellations of its own cycles.
    rate = -earlier.log_right * (1 + alike * own * (2 * earlier.length - 1) / 2)
    inside = -last.log_right * last.length
    lost = log_unflipped(inside + rate) - log_unflipped(inside)
    log_correctness = last.log_correctness + lost
    guess = (
        (k > 1) * abs(lost + rate) / 2
        + earlier.settling
        + abs(lost) * (own - last.log_correctness / 4)
    )
    wrong = -jnp.expm1(log_correctness)
    # Near the mixed state, many different errors cancel too.
    mixed = (k > 1) * 2 * (-jnp.expm1(lost) / 2) ** k
    uncertainty = (guess * (1 - wrong) + mixed) / jnp.where(wrong > 0, wrong, 1)
    # However small the guess, steady rates are never called exact.
    uncertainty += 2 * EXACT * (earlier.cycles > 0)
    return Ending(last.log_acceptance + earlier.log_kept, log_correctness, uncertainty)


def repeated(steady: Window, count: Any) -> Window:
    """The sums for `count` cycles at the rates of `steady`."""
    return Window(*(count * value for value in steady))._replace(length=steady.length)


def even_job(solver: Solver, noise: Noise, m: jax.Array, depth: jax.Array, smooth: bool) -> Ending:
    """Checks after every m layers, and after the last. With `smooth`, depth / m equal cycles."""
    check, m = solver.check_cases(noise), jnp.minimum(m, depth)
    # A whole m comes back from its logarithm a little off, which could add a cycle.
    off = jax.lax.stop_gradient(m - jnp.round(m))
    m -= jnp.where(abs(off) < 32 * epsilon() * m, off, 0)
    gates = solver.layers(noise, m)[0]
    whole = jnp.floor(depth / m + 1e-9)
    short = depth - whole * m > 1e-6 * m
    ending = solver.layers(noise, jnp.where(short, jnp.maximum(depth - whole * m, 1), m))[0]
    if not smooth and can_follow(solver, SETTLING_CYCLES, 10 * _SEARCH_SECONDS):
        advance = solver.stepper(check)
        at = followed(advance(gates), Position.start(solver), whole + short - 1)
        return followed(advance(ending), at, jnp.ones(())).ending()
    length = 2 if smooth else longest_window(solver, _SEARCH_SECONDS)
    kinds, rows = single_error_kinds(solver, check), jnp.stack([gates] * length)
    steady = window(solver, check, rows)
    if smooth:
        return extended(solver, kinds, steady, repeated(steady, depth / m - 2))
    # A shorter job starts with noiseless cycles.
    cycles = whole + short
    last = window(solver, check, rows.at[-1].set(ending), jnp.maximum(length - cycles, 0))
    return extended(solver, kinds, last, repeated(steady, jnp.maximum(cycles - length, 0)))
