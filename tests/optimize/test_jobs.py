"""A job's outcome, against the trajectory through the same checks."""

import numpy as np
import pytest

import jaxqed
from jaxqed import optimize
from jaxqed.models.cycle.runs import windows
from jaxqed.models.cycle.solver import Solver
from jaxqed.optimize import jobs
from tests.support import NOISE, close, named

slow = pytest.mark.slow


def followed(model, noise, depth, m):
    lengths = [m] * (depth // m) + [depth % m] * bool(depth % m)
    path = model.trajectory(noise, np.array(lengths), len(lengths))
    return [path.acceptance[-1], path.infidelity[-1]]


@pytest.mark.parametrize(
    "name,m,error", [("shor", 50, 0.0207559), pytest.param("surface:3", 25, 0.0130852, marks=slow)]
)
def test_the_outcome_has_the_errors_that_the_last_check_accepts(name, m, error):
    job = jobs.Job(named(name).evaluator, NOISE, 50)
    close(job.outcome(jobs.even_runs(50, m)).infidelity, error, 4e-6)
    best = optimize.interval(named(name), NOISE, "error", depth=50)
    assert best.outcome.exact and best.outcome.infidelity <= error
    close(
        [best.outcome.acceptance, best.outcome.infidelity], followed(named(name), NOISE, 50, best.m)
    )
    # Far past the cycles that are run one by one.
    long = jobs.Job(named(name).evaluator, NOISE, 3001).outcome(jobs.even_runs(3001, 6), True)
    assert long.exact
    close([long.acceptance, long.infidelity], followed(named(name), NOISE, 3001, 6), 1e-9)


@pytest.mark.parametrize(
    "name",
    [
        "iceberg:10",
        *(pytest.param(n, marks=slow) for n in ("shor", "repetition:12", "iceberg:16", "15,7,3")),
    ],
)
def test_a_job_that_cannot_be_followed_is_within_a_percent(name, monkeypatch):
    monkeypatch.setattr(Solver, "can_follow", lambda *_: False)
    for eps, depth, m in ((1e-3, 1203, 30), (1e-4, 120_000, 300), (2e-3, 40, 1)):
        noise = {"eps": eps, "eta": eps}
        outcome = jobs.Job(named(name).evaluator, noise, depth).outcome(
            jobs.even_runs(depth, m), True
        )
        acceptance, error = followed(named(name), noise, depth, m)
        close([np.log(outcome.acceptance), outcome.infidelity], [np.log(acceptance), error], 0.01)
        assert not outcome.exact and abs(outcome.infidelity / error - 1) < 3 * outcome.uncertainty


@slow
@pytest.mark.parametrize("name", ["surface:3", "iceberg:10"])
@pytest.mark.parametrize("length", [2, 3])
def test_a_short_window_owns_up_to_its_error(name, length, monkeypatch):
    monkeypatch.setattr(Solver, "can_follow", lambda *_: False)
    monkeypatch.setattr(windows, "longest_window", lambda *_: length)
    noise = {"eps": 2e-3, "eta": 2e-3}
    outcome = jobs.Job(named(name).evaluator, noise, 40).outcome(jobs.even_runs(40, 1))
    error = abs(outcome.infidelity / followed(named(name), noise, 40, 1)[1] - 1)
    assert error < outcome.uncertainty < 30 * error


@slow
def test_a_schedule_of_a_large_code_is_exact():
    best = optimize.schedule(named("shor"), NOISE, 30, "error")
    path = named("shor").trajectory(NOISE, np.array(best.intervals), len(best.intervals))
    close(best.outcome.infidelity, path.infidelity[-1])


@pytest.mark.parametrize("m,depth", [(50, 100), pytest.param(None, 107, marks=slow)])
def test_a_budget_meets_its_target_at_the_end_of_the_job(m, depth):
    model, costs = named("4,2,2"), {"p2": 1, "eta": 1}
    found = optimize.loosest(model, NOISE, costs, 2e-3, m=m, depth=depth)
    close(followed(model, found.noise, depth, found.m)[1], found.value)
    close(found.value, 2e-3, 1e-4)
    assert found.value <= 2e-3
    with pytest.raises(jaxqed.JaxqedError, match="out of reach"):
        optimize.loosest(model, NOISE, costs, 1e-3, m=m, depth=depth)
