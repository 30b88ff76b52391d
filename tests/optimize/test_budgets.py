"""Noise budgets against fine grids."""

import itertools

import jax
import numpy as np
import optax
import pytest
import stim

import jaxqed
from jaxqed import JaxqedError, JaxqedWarning, optimize
from tests.reference.measure import slope
from tests.support import NOISE, close, named

COSTS = {"p2": 2.0, "eta": 1.0, "p1": 0.25}


@jax.jit
@jax.vmap
def rates_at(point):
    """By decades of improvement in p2, eta and p1, and by m."""
    noise = dict(zip(COSTS, 1e-3 / 10 ** point[:3], strict=True))
    return named("4,2,2").rates({"eps": 1e-3, **noise}, point[3])


def on_grid(points):
    points = np.array(points)
    padded = np.resize(points, (-(-len(points) // 512), 512, 4))
    parts = [rates_at(batch) for batch in padded]
    return jax.tree.map(lambda *x: np.concatenate(x)[: len(points)], *parts)


@pytest.mark.parametrize("classes", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_best_allocation(classes):
    costs = dict(list(COSTS.items())[:classes])
    found = optimize.budget(named("4,2,2"), NOISE, costs, 1.5, m=10)
    steps = np.linspace(0, 1.5, 2001 if classes == 2 else 121)
    spends = [
        (a, 1.5 - a - c, c)
        for a in steps
        for c in steps[: 121 if classes == 3 else 1]
        if a + c <= 1.5
    ]
    errors = on_grid([(*np.divide(s, list(COSTS.values())), 10) for s in spends]).logical_error
    assert found.converged and found.binding[0] == "total" and sum(found.spend.values()) <= 1.5
    # The grid is coarser than the optimiser, which may only be the better of the two.
    assert errors.min() * (1 - 1e-3) < found.value <= errors.min() * (1 + 1e-5)
    close(list(found.spend.values()), spends[errors.argmin()][:classes], 0, 0.02)
    close(found.value, named("4,2,2").rates(found.noise, 10).logical_error)

    def spending(x):
        noise = {**found.noise, "p2": found.noise["p2"] / 10 ** (x / 2)}
        return named("4,2,2").rates(noise, 10).logical_error

    close(found.marginal_values["p2"], slope(spending, 0.0, 1e-3), 1e-7)


@pytest.mark.slow
def test_the_loosest_hardware_within_bounds():
    costs, model = {"p2": 2.0, "eta": 1.0}, named("4,2,2")
    found = optimize.loosest(model, NOISE, costs, 5e-5, m=10)
    grid = np.array(
        list(itertools.product(np.linspace(0.2, 1.2, 151), np.linspace(0, 1, 151), [0], [10]))
    )
    spends = np.where(on_grid(grid).logical_error <= 5e-5, grid[:, :2] @ [2, 1], np.inf)
    assert found.value <= 5e-5 and found.binding == ("target",)
    assert spends.min() - 1 / 150 < sum(found.spend.values()) <= spends.min() + 1e-5
    bounded = optimize.loosest(model, NOISE, costs, 5e-5, m=10, bounds={"eta": (4e-4, 1e-2)})
    assert bounded.value <= 5e-5 and bounded.noise["eta"] == pytest.approx(4e-4)
    assert bounded.noise["eta"] >= 4e-4 and "eta at its least" in bounded.binding
    with pytest.raises(JaxqedError, match="out of reach"):
        optimize.loosest(model, NOISE, costs, 5e-5, m=10, bounds={"eta": (9e-4, 1e-2)})


def test_the_interval_is_optimised_jointly_and_is_whole():
    costs = {"p2": 2.0, "eta": 1.0}
    found = optimize.budget(named("4,2,2"), NOISE, costs, 1, metric="efficiency")
    lengths = np.unique(np.geomspace(1, 3000, 400).round())
    rates = on_grid([(a / 2, 1 - a, 0, m) for a in np.linspace(0, 1, 21) for m in lengths])
    assert isinstance(found.m, int) and named("4,2,2").rates(found.noise, found.m).rejection <= 0.5
    best = rates.efficiency[rates.rejection <= 0.5].max()
    assert best - 1e-6 <= found.value < best + 1e-3


def test_any_optimiser_and_no_answer_without_convergence():
    model, costs = named("4,2,2"), {"p2": 2.0, "eta": 1.0}
    wanted = optimize.budget(model, NOISE, costs, 1.5, m=10)
    found = optimize.budget(model, NOISE, costs, 1.5, m=10, optimizer=optax.sgd(0.05, 0.8))
    close(found.value, wanted.value, 1e-5)
    with pytest.warns(JaxqedWarning, match="did not converge"):
        stopped = optimize.budget(model, NOISE, costs, 1.5, m=10, steps=2)
    assert not stopped.converged and stopped.noise is stopped.value is None
    assert set(stopped.last_step) == set(costs)


def test_a_circuit_has_the_analytic_optimum():
    text = "M[a](0.001) 0\nM[b](0.004) 0\nOBSERVABLE_INCLUDE(0) rec[-1] rec[-2]"
    found = optimize.budget(
        jaxqed.CircuitModel(stim.Circuit(text)), {}, {"tag:a": 1, "tag:b": 1}, 2
    )
    close([found.noise["tag:a"], found.noise["tag:b"]], [0.2, 0.05], 1e-4)


@pytest.mark.parametrize("m", [None, 200])
def test_break_even(m):
    model = named("4,2,2")
    found = optimize.break_even(model, NOISE, m)
    close(model.rates(found.noise, found.m).efficiency, 0.25, 1e-9)
    assert found.noise["eps"] == pytest.approx(1e-3 * found.factor)
    if m is None:
        assert found.wins_below and found.m == optimize.interval(model, found.noise).m


def test_no_break_even():
    with pytest.raises(JaxqedError, match="never crosses"):
        optimize.break_even(named("4,2,2"), NOISE, 1)


def test_one_class_takes_the_whole_total():
    found = optimize.budget(named("4,2,2"), NOISE, {"p2": 1, "eta": 1e6}, 1.0, m=1)
    assert found.binding == ("total", "eta at its most")
    close(found.noise["p2"], 1e-4, 1e-5)


def test_a_break_even_at_a_step_reports_its_efficiency():
    found = optimize.break_even(named("5,1,3"), NOISE)
    close(named("5,1,3").rates(found.noise, found.m).efficiency, found.efficiency)
    assert 0.25 < found.efficiency < 0.251
