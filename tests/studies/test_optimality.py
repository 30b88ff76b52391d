"""Fits and allocations end at an optimum, and the goodness of a fit is calibrated."""

import itertools

import numpy as np
import pytest
import stim
from scipy import optimize

import jaxqed
from jaxqed.optimize.descent import Descent
from jaxqed.studies.fitting.ascent import Point, maximise
from jaxqed.studies.fitting.goodness import Patterns, goodness_of_events
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore::jaxqed.JaxqedWarning")

FLIPS = {"tag:a": [1, 0, 0], "tag:b": [1, 1, 0], "tag:c": [0, 1, 1], "tag:d": [0, 0, 1]}
ERROR_MODEL = "error[a](0.01) D0\nerror[b](0.01) D0 D1\nerror[c](0.01) D1 D2\nerror[d](0.01) D2"


def chances_of_patterns(factors):
    chances = np.zeros(8)
    for faults in itertools.product([0, 1], repeat=4):
        pattern = faults @ np.array([*FLIPS.values()]) % 2 @ [1, 2, 4]
        chances[pattern] += np.where(faults, 0.01 * factors, 1 - 0.01 * factors).prod()
    return chances


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 40))]
)
def test_no_other_optimiser_improves_a_fit_to_events(seed):
    random = np.random.default_rng(seed)
    truth = 10 ** random.uniform(-1.5, 1.3, 4) * (random.random(4) < 0.7)
    seen = random.multinomial(10 ** random.integers(2, 6), chances_of_patterns(truth))
    if seed % 2:  # shots that the model does not describe
        seen += random.poisson(0.02 * seen.sum() * random.random(8))
    events = np.repeat(np.arange(8)[:, None] >> np.arange(3) & 1, seen, 0)
    model = jaxqed.CircuitModel(stim.DetectorErrorModel(ERROR_MODEL))
    found = np.array([*jaxqed.fit(model, events, FLIPS).noise.values()])

    def loss(factors):
        return -seen @ np.log(chances_of_patterns(factors) + 1e-300)

    for start in (found, truth + 0.01):
        other = optimize.minimize(loss, start, method="Nelder-Mead", bounds=[(0, 50)] * 4)
        assert loss(found) < other.fun + 1e-3


@pytest.mark.parametrize(
    "accepted,correct,noise",
    [(900, 900, [1, 0]), (1000, 700, [0, 3]), (500, 0, [5, 10]), (1000, 1000, [0, 0])],
)
def test_counts_whose_best_noise_is_at_a_bound(accepted, correct, noise):
    model = jaxqed.CircuitModel(stim.DetectorErrorModel("error[a](0.1) D0\nerror[b](0.1) L0"))
    found = jaxqed.fit(model, jaxqed.Counts(1000, accepted, correct), ["tag:a", "tag:b"])
    close([*found.noise.values()], noise, 1e-5)


def test_a_point_that_is_no_optimum_is_not_returned():
    def rising_to_a_cliff(x):
        return Point(x, x[0] if x[0] < 2 else np.nan, np.ones(1), np.ones((1, 1)))

    with pytest.raises(jaxqed.JaxqedError, match="did not converge"):
        maximise(rising_to_a_cliff, rising_to_a_cliff(np.ones(1)), np.full(1, np.inf), 1, 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_an_allocations_descent_stops_only_at_the_optimum(seed):
    random = np.random.default_rng(seed)
    # The logarithm of a sum of classes, of which one is absent and one is nearly so.
    weights = np.append(10 ** random.uniform(-2, 0, 3), [0, 1e-9])
    prices = random.uniform(0.5, 2, 5)

    def terms(x):
        parts = weights * 10.0**-x
        slopes = -np.log(10) * parts / parts.sum()
        return np.array([np.log(parts.sum()), prices @ x - 2]), np.array([slopes, prices])

    found = Descent(terms, None).minimise(np.zeros(5), np.zeros(5), np.full(5, 1.0), 500)
    budget = {"type": "ineq", "fun": lambda x: -terms(x)[0][1]}
    other = optimize.minimize(
        lambda x: terms(x)[0][0], np.zeros(5), bounds=[(0, 1)] * 5, constraints=budget, tol=1e-12
    )
    assert found.converged
    close(terms(found.point)[0][0], other.fun, 0, 1e-4)


def p_value_of_independent_detectors(events):
    """For the model in which every detector fires alone, with one fitted chance."""
    p = events.mean()

    def log_likelihood(rows):
        return np.where(rows, np.log(p), np.log1p(-p)).sum(1)

    rows, repeats = np.unique(events, axis=0, return_counts=True)
    scores = np.where(rows, 1 / p, -1 / (1 - p)).sum(1, keepdims=True)
    patterns = Patterns(rows, repeats, log_likelihood(rows), scores)
    return goodness_of_events(patterns, log_likelihood).p_value


@pytest.mark.parametrize("detectors,p", [(6, 0.05), (24, 0.2)], ids=["by patterns", "by detectors"])
def test_p_values_are_uniform_for_the_right_model_and_small_for_a_wrong_one(detectors, p):
    random = np.random.default_rng(0)
    draws = (random.random((1000, detectors)) < p for _ in range(200))
    values = np.array([*map(p_value_of_independent_detectors, draws)])
    assert 0.43 < values.mean() < 0.58 and 0.01 < np.mean(values < 0.05) < 0.1
    events = random.random((5000, detectors)) < p
    events[:, 0] |= random.random(5000) < 0.3
    assert p_value_of_independent_detectors(events) < 1e-6


def test_two_noises_with_the_same_acceptance_are_both_named():
    # Two flips cancel, so the acceptance is 0.82 where each has a chance of 0.1 or of 0.9.
    model = jaxqed.CircuitModel(stim.Circuit("M(0.1) 0 1\nDETECTOR rec[-1] rec[-2]"))
    with pytest.warns(jaxqed.JaxqedWarning, match="about as well") as caught:
        found = jaxqed.fit(model, jaxqed.Counts(10**4, 8200))
    other = float(str(caught[0].message).split()[5])
    assert [found.noise["scale"], other] == pytest.approx([1, 9])
