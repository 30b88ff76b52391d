"""Lines, in shared pieces and in programs of their own, against a register of every row."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

from jaxqed.engine import planning
from jaxqed.engine.execute import execute
from jaxqed.engine.line import loops
from jaxqed.engine.problem import MARK, Channel, Problem
from jaxqed.engine.sharing import Recent
from tests.reference.measure import slope
from tests.support import close

KEEP = 2


def random_channels(seed, rows, count, signed=False):
    """Channels on a window of rows that slides along, so that steps drop rows on the way."""
    rng = random.Random(seed)
    channels = []
    first = 0
    for i in range(count):
        start = KEEP + i * (rows - KEEP) // count
        near = [*range(KEEP), *range(start, min(start + 4, rows))]
        basis = tuple(frozenset(rng.sample(near, 2)) for _ in range(rng.randint(1, 4)))
        channels.append(Channel(basis, tuple(range(1, 1 << len(basis))), first))
        first += len(channels[-1].cases)
    return channels, np.random.default_rng(seed).uniform(-0.02 * signed, 0.01, first)


def every_row(channels, rows, weights):
    state = np.eye(1, 1 << rows)[0]
    for basis, cases, first in channels:
        own = weights[first : first + len(cases)]
        moved = (1 - own.sum()) * state
        for case, weight in zip(cases, own, strict=True):
            index = np.arange(1 << rows)
            for bit, mask in enumerate(basis):
                index = index ^ (case >> bit & 1) * sum(1 << row for row in mask)
            moved = moved + weight * state[index]
        state = moved
    return state


def ending(state):
    return np.append(np.asarray(state.register) * float(state.weight), state.lost)


def wanted_ending(channels, rows, weights):
    state = every_row(channels, rows, weights)
    return np.append(state[: 1 << KEEP], state[1 << KEEP :].sum())


def plan_of(channels, **options):
    return planning.build_plan(planning.schedule(Problem(channels, **options)))


@pytest.mark.parametrize("seed", range(12))
def test_pieces_keep_the_digits_of_rare_outcomes(seed):
    # Few rows put many channels in one step, which must be split; many need several pieces.
    rows = 3 + seed * 2 // 3
    channels, weights = random_channels(seed, rows, 10 + 12 * seed)
    plan = plan_of(channels, keep=KEEP)
    assert plan.pieces
    for scale in (1, 1e-20, 0):
        found = ending(execute(plan, scale * weights))
        close(found, wanted_ending(channels, rows, scale * weights), 1e-12)


def test_pieces_take_signed_weights_and_marks():
    channels, weights = random_channels(0, 8, 60, signed=True)
    plan = plan_of(channels, keep=KEEP, signed=True)
    assert plan.pieces
    close(ending(execute(plan, weights))[:-1], every_row(channels, 8, weights)[: 1 << KEEP], 1e-10)
    plan = plan_of(channels + [Channel((frozenset([row]),), (), MARK) for row in range(KEEP)])
    assert plan.pieces
    state = every_row(channels, 8, abs(weights))
    close(ending(execute(plan, abs(weights)))[:2], [state[0], state[1 : 1 << KEEP].sum()], 1e-12)


def test_a_line_may_skip_the_sums_of_steps_that_drop_nothing(monkeypatch):
    monkeypatch.setattr(loops, "_BRANCH_BITS", 0)
    channels, weights = random_channels(1, 10, 40)
    plan = plan_of(channels, keep=KEEP)

    def lost(scale):
        return execute(plan, scale * jnp.asarray(weights)).lost

    def wanted(scale):
        return wanted_ending(channels, 10, scale * weights)[-1]

    mesh = jax.make_mesh((1,), ("x",), axis_types=(jax.sharding.AxisType.Auto,))
    spec = PartitionSpec("x")
    both = jax.vmap(jax.value_and_grad(lost))
    both = jax.jit(jax.shard_map(both, mesh=mesh, in_specs=spec, out_specs=spec))
    values, slopes = both(np.array([1, 1e-20]))
    close(values, [wanted(1), wanted(1e-20)], 1e-12)
    close(slopes[0], slope(wanted, 1.0, 1e-3), 1e-8)


def test_equal_structures_share_a_plan(monkeypatch):
    def fresh(**options):
        return plan_of(random_channels(2, 6, 10)[0], **options)

    first = fresh(keep=KEEP)
    assert fresh(keep=KEEP) is first
    assert fresh(keep=1) is not first and fresh(keep=KEEP, signed=True) is not first
    monkeypatch.setenv("JAXQED_MEMORY_GIB", "0.5")
    assert fresh(keep=KEEP) is not first


def test_recent_values_are_bounded_in_number_and_size():
    recent = Recent(most_values=3, most_size=10)
    built = []

    def use(key, size=1):
        recent.get(key, size, lambda: built.append(key))

    for key in "abcadab":
        use(key)
    assert built == [*"abcdb"]
    use("huge", 11)
    use("huge", 11)
    use("b")
    assert built[5:] == ["huge", "b"]
