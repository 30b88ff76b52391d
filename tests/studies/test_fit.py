"""Fits to counts that Stim sampled."""

import numpy as np
import pytest
import stim

import jaxqed
from jaxqed import Counts, JaxqedError, JaxqedWarning
from tests.reference.measure import sample
from tests.support import close, named

TRUE = {"eps": 0.004, "eta": 0.002}
CYCLES = 6


@pytest.fixture(scope="module")
def circuits():
    return {m: named("4,2,2").to_stim(TRUE, m, CYCLES) for m in (1, 20)}


def measured(circuits, shots, seed):
    """One run for each interval: its survivors after each cycle, and a readout at the end."""
    rows = []
    for m, circuit in circuits.items():
        fired, flipped = sample(circuit, shots, 1000 * m + seed)
        alive = ~np.logical_or.accumulate(fired, 1)[:, 1::2]
        correct = [np.nan] * (CYCLES - 1) + [np.sum(alive[:, -1] & ~flipped.any(1))]
        rows += zip(alive.sum(0), correct, range(1, CYCLES + 1), [m] * CYCLES, strict=True)
    accepted, correct, cycle, m = np.transpose(rows)
    return Counts(shots, accepted, correct, cycle=cycle, m=m)


@pytest.mark.slow
def test_intervals_cover_the_truth_95_percent_of_the_time(circuits):
    fits = [jaxqed.fit(named("4,2,2"), measured(circuits, 5000, seed)) for seed in range(200)]
    for key, true in TRUE.items():
        scores = np.array([(f.noise[key] - true) / f.standard_errors[key] for f in fits])
        assert 0.91 <= np.mean(np.abs(scores) < 1.96) <= 0.985
        assert abs(scores.mean()) < 0.25 and 0.85 < scores.std() < 1.15
    assert 0.42 < np.mean([f.p_value for f in fits]) < 0.58
    assert fits[0].degrees_of_freedom == 12 and not fits[0].notes


def test_a_wrong_model_fits_badly(circuits):
    other = named("4,2,2").to_stim({"eps": 0.0, "eta": 0.002, "readout": 0.04}, 1, CYCLES)
    found = jaxqed.fit(named("4,2,2"), measured({**circuits, 1: other}, 50_000, 0))
    assert found.p_value < 1e-6 and "fits the counts badly" in found.notes[0]


def test_parameters_that_the_data_cannot_separate(circuits):
    with pytest.warns(JaxqedWarning) as caught:
        found = jaxqed.fit(named("4,2,2"), Counts(10_000, [7000], cycle=CYCLES))
    assert "cannot separate eps from eta" in str(caught[0].message)
    assert found.inseparable == (("eps", "eta"),) and found.standard_errors["eps"] == np.inf


def test_a_circuit_has_the_binomial_estimate():
    model = jaxqed.CircuitModel(stim.Circuit("M(0.1) 0\nDETECTOR rec[-1]"))
    found = jaxqed.fit(model, Counts([400, 600], [310, 440]))
    close(found.noise["scale"], 2.5, 1e-7)
    close(found.standard_errors["scale"], np.sqrt(0.25 * 0.75 / 1000) / 0.1, 1e-6)


@pytest.mark.parametrize(
    "build,message",
    [
        (lambda: Counts(10, 11, cycle=1), "above shots"),
        (lambda: Counts(10, 5, 6, cycle=1), "above accepted"),
        (lambda: Counts(10, [5, 6], cycle=[1, 2]), "cannot follow"),
        (lambda: Counts(10, 5), "need a 'cycle' column"),
        (lambda: Counts(10, [5, 4], cycle=[1, 2, 3]), "equally long"),
    ],
)
def test_bad_counts_are_named(build, message):
    with pytest.raises(JaxqedError, match=message):
        jaxqed.fit(named("4,2,2"), build())


def test_counts_without_a_failure_only_bound_the_noise():
    model = jaxqed.CircuitModel(stim.Circuit("M(0.1) 0\nDETECTOR rec[-1]"))
    with pytest.warns(JaxqedWarning, match="end of its range"):
        found = jaxqed.fit(model, Counts([400, 600], [400, 600]))
    # The deviance, 2 * shots * p, reaches 1 there.
    close(found.standard_errors["scale"], 1 / (2 * 1000 * 0.1), 0.06)
