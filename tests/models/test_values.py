"""The paper's numbers, and those of independent programs."""

import jax
import numpy as np
import pytest

import jaxqed
from tests.reference import values
from tests.reference.measure import assert_sampled
from tests.support import NOISE, close, named


def cases(rows):
    wide = ("golay", "cultivation_d5.stim")
    return [
        pytest.param(*row, marks=[pytest.mark.slow] * (row[0] in wide), id=f"{row[0]}-{i}")
        for i, row in enumerate(rows)
    ]


@pytest.mark.parametrize("name", values.FIRST_ORDER)
def test_first_order(name):
    found = named(name).first_order()
    close([found.alpha, found.beta, found.gamma, found.leakage], values.FIRST_ORDER[name], 1e-7)
    assert found.gate_gamma == 0


@pytest.mark.parametrize("name,eps,eta,m,rejection,error,efficiency", cases(values.RATES))
def test_rates(name, eps, eta, m, rejection, error, efficiency):
    found = named(name).rates({"eps": eps, "eta": eta}, m)
    close([found.rejection, found.logical_error], [rejection, error], 1e-7)
    close([found.efficiency, found.physical_error], [efficiency, 1 - (1 - eta) ** m], 1e-7)


@pytest.mark.parametrize("name,acceptance,correctness", values.TRAJECTORIES)
def test_trajectories(name, acceptance, correctness):
    found = named(name).trajectory({"eps": 1e-3, "eta": 0.0}, 1, 20)
    close([found.acceptance[20], found.correctness[20]], [acceptance, correctness], 1e-7)
    close(found.drift, np.diff(found.correctness), 1e-9)
    close(found.infidelity, 1 - found.correctness, 1e-9)


@pytest.mark.parametrize("eps,eta,transient", values.TRANSIENTS)
def test_transient(eps, eta, transient):
    drift = named("4,2,2").trajectory({"eps": eps, "eta": eta}, 1, 20).drift
    close(drift[0] - drift[1], transient, 1e-5)


def test_the_papers_printed_efficiencies():
    found = [float(named("4,2,2").rates(NOISE, m).efficiency) for m in (1, 100)]
    assert np.round(found, 3).tolist() == [0.040, 0.247]


def test_first_order_of_a_large_code_is_the_slope_of_its_rates():
    model = named("iceberg:20")
    first, rates = model.first_order(), model.rates({"eps": 1e-11, "eta": 1e-11}, 3)
    close(rates.rejection, 1e-11 * (first.alpha + 3 * first.beta), 1e-7)
    close(rates.logical_error, 1e-11 * first.gamma, 1e-6)


def test_first_order_needs_no_register():
    first = named("surface:9").first_order()
    assert not named("surface:9").cost().fits
    assert first.beta == pytest.approx(81) and first.gamma == 0 < first.leakage < first.alpha


@pytest.mark.parametrize("name,scale,discard,error", cases(values.CIRCUITS))
def test_public_circuits(public, name, scale, discard, error):
    found = jaxqed.CircuitModel(jaxqed.read_circuit(public(name))).rates({"scale": scale})
    close(jax.tree.leaves(found), [1 - discard, discard, error], 1e-7)
    if (name, scale) in values.PUBLISHED:
        shots, discards, errors = values.PUBLISHED[name, scale]
        assert_sampled(discards, shots, found.discard)
        assert_sampled(errors, shots - discards, found.logical_error)
