"""Intervals and schedules against exhaustive search on the dense construction."""

import functools
import itertools

import numpy as np
import pytest

from jaxqed import Code, JaxqedError, optimize
from tests.reference import dense
from tests.support import NOISE, close, named

REFERENCE = dense.Cycle(Code.named("4,2,2"))
CHECK = REFERENCE.check(NOISE)
gate = functools.cache(REFERENCE.gate)


def ending(etas, checks):
    """Acceptance, infidelity and log shot cost."""
    state = np.eye(17)[0]
    for layer, eta in enumerate(etas, 1):
        state = gate(eta) @ state
        state = CHECK @ state if layer in checks else state
    kept = state[:-1].sum()
    return kept, state[1:-1].sum() / kept, -np.log(kept) - 4 * np.log(state[0] / kept)


def score(etas, checks, objective, floor):
    kept, error, cost = ending(etas, checks)
    return np.inf if kept < floor else error if objective == "error" else cost


@pytest.mark.parametrize("eps,m,efficiency", [(1e-3, 114, 0.247556), (1e-4, 916, 0.258040)])
def test_the_best_interval(eps, m, efficiency):
    best = optimize.interval(named("4,2,2"), {"eps": eps, "eta": eps})
    assert (best.m, round(best.efficiency, 6), best.binding) == (m, efficiency, None)
    assert best.beats_pec == (efficiency > 0.25)


def test_an_answer_on_a_limit_says_so():
    model = named("5,1,3")
    best = optimize.interval(model, NOISE)
    assert best.binding == "max_rejection"
    assert model.rates(NOISE, best.m).rejection <= 0.5 < model.rates(NOISE, best.m + 1).rejection
    assert optimize.interval(model, NOISE, max_m=10).binding == "max_m"


@pytest.mark.parametrize("objective,floor", [("shot_cost", 0), ("error", 0), ("error", 0.6)])
def test_the_interval_of_a_job(objective, floor):
    best = optimize.interval(named("4,2,2"), NOISE, objective, depth=100, min_acceptance=floor)
    scores = [
        score([1e-3] * 100, {*range(m, 100, m), 100}, objective, floor) for m in range(1, 101)
    ]
    assert best.m == 1 + np.argmin(scores) and (best.binding == "min_acceptance") == bool(floor)
    close(
        best.outcome.infidelity if objective == "error" else best.outcome.log_shot_cost, min(scores)
    )


@pytest.mark.parametrize("objective,floor", [("shot_cost", 0), ("error", 0), ("error", 0.45)])
@pytest.mark.parametrize("depth", [8, 12])
def test_schedules_match_exhaustive_search(depth, objective, floor):
    etas = (np.random.default_rng(depth).uniform(0.04, 1, depth) ** 2 * 0.4 / depth).tolist()
    best = optimize.schedule(named("4,2,2"), NOISE, etas, objective, min_acceptance=floor)
    every = [(*c, depth) for r in range(depth) for c in itertools.combinations(range(1, depth), r)]
    assert best.checks == min(every, key=lambda checks: score(etas, checks, objective, floor))
    outcome = best.outcome
    close(
        [outcome.acceptance, outcome.infidelity, outcome.log_shot_cost], ending(etas, best.checks)
    )
    assert best.gain >= 1 and outcome.exact and best.exhaustive == (depth == 8)


def test_checks_crowd_where_the_noise_is():
    best = optimize.schedule(named("4,2,2"), NOISE, [2e-4] * 150 + [3e-3] * 50)
    assert best.intervals[0] > 5 * best.intervals[-1] and best.gain > 1
    etas = [2e-4] * 150 + [3e-3] * 50
    close(np.log(best.gain), ending(etas, best.even_checks)[2] - ending(etas, best.checks)[2], 1e-8)


@pytest.mark.parametrize(
    "arguments,message",
    [
        ({"max_rejection": 0.01}, "Even m = 1"),
        ({"objective": "error"}, "need a depth"),
        ({"objective": "error", "depth": 100, "min_acceptance": 0.99}, "No interval keeps"),
        ({"objective": "speed"}, "Unknown objective"),
    ],
)
def test_bad_questions_are_named(arguments, message):
    with pytest.raises(JaxqedError, match=message):
        optimize.interval(named("4,2,2"), NOISE, **arguments)


def test_noise_that_mixes_the_state_below_the_rejection_limit():
    noise = {"eps": 1e-4, "eta": {"X": 1e-3}}
    best = optimize.interval(named("4,2,2"), noise)
    assert (best.m, best.binding, best.beats_pec) == (12, None, False)
    wrong = [dense.follow([REFERENCE.cycle(noise, best.largest_m + i)])[1][1] for i in (0, 1)]
    assert wrong[0] <= 1 / 3 < wrong[1]


def test_a_shallow_job_cannot_reach_the_peak():
    best = optimize.interval(named("4,2,2"), {"eps": 5e-4, "eta": 1e-3}, "shot_cost", depth=5)
    assert (best.largest_m, best.beats_pec, best.binding) == (5, False, None)
