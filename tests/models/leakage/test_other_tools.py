"""The rules of leakage and loss, against the simulators that define them. Neither is required."""

import numpy as np
import pytest

import jaxqed
from jaxqed.circuits.reading import parse_circuit
from tests.reference.marked import random_text
from tests.reference.measure import assert_sampled
from tests.support import close

pytestmark = pytest.mark.slow
SHOTS = 100_000


def assert_same_shots(model, events, flips):
    """Every pattern of events, and the flips beside it, are as common as the model says."""
    count = model.detectors
    patterns = np.arange(1 << count)[:, None] >> np.arange(count) & 1
    chances = np.exp(model.log_likelihood(patterns))
    flipped = chances * np.nan_to_num(model.posterior(patterns)[:, 0])
    index = events.astype(int) @ (1 << np.arange(count))
    assert_sampled(np.bincount(index, minlength=len(patterns)), len(events), chances)
    assert_sampled(np.bincount(index, flips[:, 0], len(patterns)), len(events), flipped)


@pytest.mark.parametrize("seed", range(8))
def test_leakage_is_what_deltakit_stim_samples(seed):
    deltakit_stim = pytest.importorskip("deltakit_stim")
    text = random_text(seed, "leakage", ("CX", "CZ", "CY", "SQRT_XX"))
    # In one instruction, a later pair meets the marks that an earlier one left.
    text = text.replace("H 1\nM(", "CZ(0.3,0,0.1,0.2) 0 1 1 2 2 1 1 0\nH 1\nM(")
    circuit = deltakit_stim.Circuit(text)
    sampler = circuit.compile_detector_sampler(seed=seed)
    # In a batch, one blocked move would cancel those of the later shots.
    shots = np.concatenate([sampler.sample(1, append_observables=True) for _ in range(SHOTS)])
    assert_same_shots(jaxqed.CircuitModel(circuit), shots[:, :-1], shots[:, -1:])


def test_a_circuit_of_deltakit_stim_keeps_its_digits_and_its_blocks():
    deltakit_stim = pytest.importorskip("deltakit_stim")
    circuit = deltakit_stim.Circuit("REPEAT 3 {\nLEAKAGE[own](0.0123456789) 0\nCZ 0 1\n}")
    model = jaxqed.CircuitModel(circuit)
    close(model.probabilities, [0.0123456789] * 3, 0)
    assert "tag:own" in model.noise_keys and "REPEAT 3" in str(model.circuit)


@pytest.mark.parametrize("name", ["leaky_surface_d3.stim", "leaky_cultivation_d3.stim"])
def test_public_circuits_are_what_deltakit_stim_samples(public, name):
    deltakit_stim = pytest.importorskip("deltakit_stim")
    # With five times the leakage, errors are common enough to count.
    text = public(name).read_text().replace("LEAKAGE(0.001)", "LEAKAGE(0.005)")
    sampler = deltakit_stim.Circuit(text).compile_detector_sampler(seed=0)
    accepted = wrong = 0
    for _ in range(20):
        events, flips = sampler.sample(10**6, separate_observables=True, bit_packed=True)
        kept = ~events.any(1)
        accepted, wrong = accepted + kept.sum(), wrong + flips[kept].any(1).sum()
    rates = jaxqed.CircuitModel(jaxqed.read_circuit(public(name))).rates({"LEAKAGE": 5.0})
    assert_sampled(accepted, 20 * 10**6, rates.acceptance)
    assert_sampled(wrong, accepted, rates.logical_error)
    assert wrong > 50


@pytest.mark.filterwarnings("ignore:A result is within")  # some patterns are impossible
@pytest.mark.parametrize("seed", range(9))
def test_loss_is_what_clifft_samples(seed):
    noncomp = pytest.importorskip("clifft.noncomp")
    pair_gates = [("CX", "CZ", "CY"), ("SWAP", "SQRT_XX", "ISWAP", "XCY"), ("CZ", "R_ZZ(0.3)")]
    text = random_text(seed, "loss", pair_gates[seed % 3], ("H", "S", "T"))
    lost_reads = 0.2 if seed % 2 else 0.5
    reading = noncomp.Classifier([[1, 0, 1, 0, 1 - lost_reads], [0, 1, 0, 1, lost_reads]])
    found = noncomp.sample(text, noncomp.Model(classifier=reading), SHOTS, seed=seed)
    model = jaxqed.CircuitModel(parse_circuit(text, "the test"), lost_reads=lost_reads)
    assert_same_shots(model, found.detectors, found.observables)
