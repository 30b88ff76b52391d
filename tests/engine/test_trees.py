"""Trees, forced onto small problems, against a register of every row."""

import functools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqed
from jaxqed.engine.execute import execute
from jaxqed.engine.planning import build_plan
from jaxqed.engine.problem import Channel, Problem, gather_blocks
from jaxqed.engine.tree import schedule, search, tables
from tests.reference import generate, values
from tests.support import close

ROWS, KEEP = 9, 2


def random_problem(seed, signed=False):
    rng, channels, count = random.Random(seed), [], 0
    for _ in range(12):
        basis = [frozenset(rng.sample(range(ROWS), 2)) for _ in range(rng.randint(1, 3))]
        channels.append(Channel(tuple(basis), tuple(range(1, 1 << len(basis))), count))
        count += len(channels[-1].cases)
    weights = np.random.default_rng(seed).uniform(-0.5 * signed, 0.1, count)
    return Problem(channels, KEEP, signed=signed), weights


def whole_register(problem, weights, xp=np):
    def flipped(basis, case):
        index = np.arange(1 << ROWS)
        for bit, mask in enumerate(basis):
            index = index ^ (case >> bit & 1) * sum(1 << row for row in mask)
        return index

    state = xp.eye(1, 1 << ROWS)[0]
    for basis, cases, first in problem.channels:
        own = weights[first : first + len(cases)]
        moved = state[np.array([flipped(basis, case) for case in cases])]
        state = (1 - own.sum()) * state + own @ moved
    return xp.append(state[: 1 << KEEP], state[1 << KEEP :].sum())


def random_tree(problem, seed):
    blocks = gather_blocks(problem.channels)
    leaves = [[sum(1 << row for row in mask) for mask in block.basis] for block in blocks]
    rng, tree, loose = random.Random(seed), [()] * len(leaves), list(range(len(leaves)))
    while len(loose) > 1:
        rng.shuffle(loose)
        tree.append((loose.pop(), loose.pop()))
        loose.append(len(tree) - 1)
    return schedule.TreeSchedule(problem, blocks, leaves, tree)


def ending(tree):
    plan = build_plan(tree)

    def run(weights):
        state = execute(plan, weights)
        return jnp.append(state.register * state.weight, state.lost)

    return jax.jit(run)


@pytest.fixture(params=[(13, 19), (7, 9), ()], ids=["shared", "mixed", "wide"])
def loop_bits(request, monkeypatch):
    monkeypatch.setattr(schedule, "_LOOP_BITS", request.param or (0,))
    monkeypatch.setattr(tables, "_UNSCALED_BITS", 2)
    return len(request.param) + sum(request.param)


def test_any_tree_keeps_the_digits_of_rare_outcomes(loop_bits):
    problem, weights = random_problem(loop_bits)
    run = ending(random_tree(problem, 1))
    for scale in (1, 1e-20, 0):
        close(run(scale * weights), whole_register(problem, scale * weights), 1e-12)


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(i, marks=pytest.mark.slow) for i in range(2, 30))]
)
def test_signs_and_slices(seed, monkeypatch):
    monkeypatch.setattr(schedule, "_LOOP_BITS", (7, 10))
    problem, weights = random_problem(seed, signed=True)
    found = ending(random_tree(problem, seed))(weights)
    close(found[:-1], whole_register(problem, weights)[:-1], 1e-9)
    problem, weights = random_problem(seed)
    whole = random_tree(problem, seed)
    sliced = whole.sliced().sliced()
    assert sliced.cost.slices == 4 and sum(map(len, sliced.layouts)) < sum(map(len, whole.layouts))
    for scale in (1, 1e-12):
        close(ending(sliced)(scale * weights), whole_register(problem, scale * weights), 1e-11)


@pytest.mark.parametrize("cuts", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_derivatives_batches_and_cuda(cuts, monkeypatch):
    monkeypatch.setattr(schedule, "_LOOP_BITS", (9 - cuts,))
    monkeypatch.setattr(schedule, "_STORED_ELEMENTS", 0)
    problem, weights = random_problem(3)
    tree = functools.reduce(lambda one, _: one.sliced(), range(cuts), random_tree(problem, 3))
    assert {merge.loop for merge in tree.merges} == {0, None}
    mix, run = np.arange(1.0, 6), ending(tree)

    def derivatives(f):
        def slopes(w):
            return jax.jvp(jax.grad(lambda w: (mix * f(w)).sum()), (w,), (weights,))

        return jax.jit(jax.vmap(slopes))

    points = np.stack([weights, 0 * weights])
    wanted = derivatives(lambda w: whole_register(problem, w, xp=jnp))(points)
    close(derivatives(run)(points), wanted, 1e-9, 1e-12)
    module = jax.export.export(derivatives(run), platforms=["cuda"])(points).mlir_module()
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products) and "callback" not in module


def test_the_search_improves_on_its_line_and_repeats():
    table = jaxqed.CircuitModel(generate.memory(3, 3, 1e-3)).evaluator.table
    line = random_tree(Problem(table.channels), 0)

    def rate(tree):
        return schedule.TreeSchedule(line.problem, line.blocks, line.leaves, tree)

    first, second = (search.best_tree(line.leaves, 0, rate, 0) for _ in range(2))
    assert first.tree == second.tree
    assert first.cost.width < rate(search.chain(len(line.leaves))).cost.width


@pytest.mark.slow
def test_a_transversal_gate_is_narrow_as_a_tree(public):
    model = jaxqed.CircuitModel(jaxqed.read_circuit(public("transversal_cx_d3.stim")))
    rates = model.rates()
    assert model.cost().width <= 17
    close([rates.discard, rates.logical_error], [0.786804282983559, 4.19760237e-06], 1e-8)


@pytest.mark.slow
def test_a_circuit_past_the_memory_limit_runs_in_slices(public, monkeypatch):
    monkeypatch.setenv("JAXQED_MEMORY_GIB", "0.4")
    model = jaxqed.CircuitModel(jaxqed.read_circuit(public("cultivation_d5.stim")))
    assert model.cost().slices > 1 and model.cost().fits
    [wanted] = [row[2:] for row in values.CIRCUITS if row[:2] == ("cultivation_d5.stim", 1)]
    rates = model.rates()
    close([rates.discard, rates.logical_error], wanted, 1e-8)
