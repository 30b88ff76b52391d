"""Public circuits that end in a decoder, against their authors' own Monte Carlo counts."""

import itertools
from typing import NamedTuple

import pytest
from scipy.stats import binomtest

import jaxqed
from experiments.outside_decoders import COLOUR_LOOKUPS, Lookup

pytestmark = pytest.mark.slow


class Published(NamedTuple):
    """The authors' counts with no cut on the gap."""

    postselect: str
    shots: int
    accepted: int
    errors: int


PUBLISHED = {
    "end_to_end_cx_d3": Published("0:122", 80538281216, 15869504181, 100002727),
    "end_to_end_cx_d5": Published("0:604", 1000000000000, 711743988, 340358),
    "end_to_end_color_d3": Published(
        "0:13,15:18,20,22,126,131,138,352,357,583", 1000000000, 538742143, 1656461
    ),
    "end_to_end_rp2_d3": Published("0:33", 2000000000, 1124810916, 4475111),
    "end_to_end_rp2_d5": Published("0:105", 642700000000, 78673615326, 95540813),
    "hook_injection": Published("marked", 338515, 271898, 1054),
}
# The authors of hook injection match with correlations, and plain matching fails more often.
# The widest circuit takes minutes, so it gets one matcher.
MATCHED = [
    *itertools.product(PUBLISHED.keys() - {"hook_injection"}, ["matching"]),
    *itertools.product(PUBLISHED.keys() - {"end_to_end_cx_d5"}, ["correlated-matching"]),
]
ERRORS = 70  # to be expected, which puts a factor of 1.5 over three standard errors away


def accepts_like(accepted, shots, acceptance):
    return binomtest(accepted, shots, acceptance).pvalue > 1e-5


@pytest.mark.parametrize("name,decoder", sorted(MATCHED))
def test_a_matcher_does_about_as_well_as_the_authors(cli, public, name, decoder):
    known = PUBLISHED[name]
    command = ["circuit", str(public(f"{name}.stim")), "--postselect", known.postselect]
    command += ["--decoder", decoder]
    shots = ERRORS * known.shots // known.errors
    is_rare = shots > 10**6
    found = cli.json(*command, "--sample", str(200_000 if is_rare else shots))
    assert accepts_like(found["accepted"], found["sampled_shots"], known.accepted / known.shots)
    if is_rare:
        found = cli.json(*command, "--estimate", "--precision", "0.2", "--max-seconds", "600")
        assert found["reliable"]
    assert 0.25 < found["logical_error"] * known.accepted / known.errors < 1.5


@pytest.mark.parametrize(
    "name,distance,acceptance,logical_error",
    [
        ("color_d5_steane_type.stim", 5, 0.790306, 500 / (0.790306 * 7922100000)),
        ("color_d7_steane_type.stim", 7, 0.618548, 49 / (0.618548 * 69000100000)),
    ],
)
def test_a_preparation_with_a_lookup_function(public, name, distance, acceptance, logical_error):
    circuit = jaxqed.read_circuit(public(name))
    lookup = Lookup(*COLOUR_LOOKUPS[distance])
    found = jaxqed.CircuitModel(circuit, "marked", decoder=lookup).sampled(10**6)
    assert accepts_like(found.accepted, found.shots, acceptance)
    assert binomtest(found.errors, found.accepted, logical_error).pvalue > 1e-5
    assert jaxqed.CircuitModel(circuit, "marked").sampled(10**6).errors > 1000  # if undecoded
