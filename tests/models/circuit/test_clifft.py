"""Published circuits with rotations, against the samples of Clifft, a non-Clifford simulator."""

import re

import pytest

import jaxqed
from jaxqed.circuits.reading import parse_circuit
from tests.reference.measure import assert_sampled

pytestmark = pytest.mark.slow


def samples(text, shots):
    """The parities of the detectors and of the observables."""
    clifft = pytest.importorskip("clifft")
    # Clifft refuses a tag, and a measurement or a channel that has no targets.
    text = re.sub(r"^(MX|DEPOLARIZE1\(.*\)) *$", "", text, flags=re.MULTILINE)
    text = text.replace("[FEED_FORWARD]", "")
    found = clifft.sample(clifft.compile(text), shots, seed=0)
    return found.detectors.astype(bool), found.observables.astype(bool)


@pytest.mark.parametrize("dropped", [2, 1])
def test_a_decoded_logical_rotation(public, dropped):
    """All 32 decoded detectors would need 33 bits, so the last noisy rounds are dropped."""
    *rounds, ideal_round = public("star_d3.stim").read_text().split("\nR 9 10 11 12\n")
    text = "\nR 9 10 11 12\n".join([*rounds[:-dropped], ideal_round])
    shots = 2 * 10**6
    events, parities = samples(text, shots)  # all of them are most likely 0 without noise
    kept = ~events[:, :24].any(1)

    model = jaxqed.CircuitModel(parse_circuit(text, "star_d3"), range(24), decoder="matching")
    assert model.detectors == 56 - 8 * dropped
    wrong = model.evaluator.policy.decoder(events[kept]).flips != parities[kept]
    rates = model.rates()
    assert_sampled(kept.sum(), shots, rates.acceptance)
    assert_sampled(wrong.sum(), kept.sum(), rates.logical_error)
    assert wrong.sum() < parities[kept].sum() / 2


def test_a_distilled_state_for_a_chosen_syndrome(public):
    path = public("distillation_d3.stim")
    shots = 2 * 10**6
    checks, parities = samples(path.read_text(), shots)
    usual = checks.mean(0) > 0.5
    kept = (checks == usual).all(1) & (parities[:, 1:] == [1, 0, 1, 1]).all(1)

    names = [*range(15), "L1=1", "L2=0", "L3=1", "L4=1"]
    model = jaxqed.CircuitModel(jaxqed.read_circuit(path), names)
    acceptance = model.rates().acceptance
    mean = model.expectations()[0]
    assert_sampled(kept.sum(), shots, acceptance)
    assert_sampled(parities[kept, 0].sum(), kept.sum(), (1 - mean) / 2)
