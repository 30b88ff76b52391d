"""The built-in matchers against brute force and against PyMatching itself."""

import itertools
import math
import pickle

import cloudpickle
import numpy as np
import pymatching
import pytest
import stim

from jaxqed import JaxqedError, JaxqedWarning
from jaxqed.decoders import gaps, protocol
from jaxqed.decoders.protocol import Decoder, checked_gap

MATCHERS = ["matching", "correlated-matching", "gap-matching"]


def memory(distance=3, p=0.01):
    return stim.Circuit.generated(
        "surface_code:rotated_memory_z",
        distance=distance,
        rounds=distance,
        after_clifford_depolarization=p,
        before_measure_flip_probability=p,
    )


def bits_of(values, count):
    return np.asarray(values)[:, None] >> np.arange(count) & 1 == 1


def model_of(edges, detectors, observables):
    lines = [f"detector D{detectors - 1}", f"logical_observable L{observables - 1}"]
    for (ends, flips), p in edges.items():
        flipped = [f"L{j}" for j in range(observables) if flips >> j & 1]
        lines.append(" ".join([f"error({p})", *(f"D{i}" for i in ends), *flipped]))
    return stim.DetectorErrorModel("\n".join(lines))


def lightest_errors(edges, detectors, observables):
    """The least weight of a set of edges, by (syndrome, flips)."""
    table = np.full(1 << detectors + observables, np.inf)
    table[0] = 0
    for (ends, flips), p in edges.items():
        mask = sum(1 << i for i in ends) << observables | flips
        table = np.minimum(table, table[np.arange(len(table)) ^ mask] + math.log((1 - p) / p))
    return table.reshape(1 << detectors, -1)


def against_brute_force(edges, detectors, observables):
    table = lightest_errors(edges, detectors, observables)
    possible = np.flatnonzero(np.isfinite(table.min(1)))
    decoder = Decoder("gap-matching", model_of(edges, detectors, observables))
    events = bits_of(possible, detectors)
    found = decoder(events)
    quick = decoder.packed(np.packbits(events, 1, bitorder="little"), gaps=False)
    np.testing.assert_array_equal(quick.flips, found.flips)
    best, second = np.sort(table[possible], 1)[:, :2].T
    chosen = table[possible, found.flips @ (1 << np.arange(observables))]
    np.testing.assert_allclose(chosen, best, atol=1e-5)
    return decoder, found.gaps, second - best


def torus(size, rng):
    edges = {}
    for x, y in itertools.product(range(size), repeat=2):
        node = x * size + y
        edges[(node, (x + 1) % size * size + y), int(x == 0)] = rng.uniform(0.01, 0.1)
        edges[(node, x * size + (y + 1) % size), 2 * (y == 0)] = rng.uniform(0.01, 0.1)
    return edges


@pytest.mark.parametrize("seed", range(40))
def test_gaps_on_random_graphs(seed, monkeypatch):
    """They have loops that flip observables, parallel edges, unseen and likely faults."""
    monkeypatch.setattr(gaps, "_FAN", 2)
    rng = np.random.default_rng(seed)
    detectors, observables = int(rng.integers(2, 8)), int(rng.integers(1, 4))
    edges = {}
    for _ in range(rng.integers(1, 20)):
        ends = sorted(rng.choice(detectors, rng.choice(3, p=[0.03, 0.3, 0.67]), replace=False))
        flips = int(rng.integers(1 << observables) * (rng.random() < 0.5))
        if ends or flips:
            edges[tuple(ends), flips] = rng.uniform(0.001, 0.7 if seed % 4 == 0 else 0.3)
    decoder, found, right = against_brute_force(edges, detectors, observables)
    assert decoder.left_out.exact_gaps
    np.testing.assert_allclose(found, right, atol=1e-5)


def test_gaps_on_a_torus_are_exact_or_said_to_be_bounds(monkeypatch):
    edges = torus(3, np.random.default_rng(0))
    decoder, found, right = against_brute_force(edges, 9, 2)
    np.testing.assert_allclose(found, right, atol=1e-5)
    assert not decoder.left_out.remarks()
    monkeypatch.setattr(gaps, "_MOST_EXACT_SWITCHES", 1)
    decoder, found, right = against_brute_force(edges, 9, 2)
    assert (found > right - 1e-5).all()
    assert "upper bounds" in decoder.left_out.remarks()[0]


def test_an_observable_in_the_bulk_has_the_gaps_of_one_on_the_boundary():
    model = memory(5).detector_error_model(decompose_errors=True).flattened()
    added = np.random.default_rng(0).random(model.num_detectors) < 0.5
    lines = [f"detector D{model.num_detectors - 1}"]
    for error in (item for item in model if item.type == "error"):
        parts = []
        for part in error.target_groups():
            odd = sum(added[t.val] if t.is_relative_detector_id() else 1 for t in part) % 2
            fired = [str(t) for t in part if t.is_relative_detector_id()]
            parts.append(" ".join(fired + ["L0"] * odd))
        lines.append(f"error({error.args_copy()[0]}) {' ^ '.join(parts)}")
    events = model.compile_sampler(seed=0).sample(200)[0]
    moved = Decoder("gap-matching", stim.DetectorErrorModel("\n".join(lines)))
    plain = Decoder("gap-matching", model)(events)
    assert moved.left_out.exact_gaps
    np.testing.assert_allclose(moved(events).gaps, plain.gaps, atol=1e-5)
    shift = events[:, added].sum(1) % 2 == 1
    np.testing.assert_array_equal(moved(events).flips[:, 0] ^ shift, plain.flips[:, 0])


@pytest.mark.parametrize("name", MATCHERS)
def test_a_circuit_that_decomposes_is_matched_as_pymatching_does(name):
    circuit = memory(5)
    options = {"enable_correlations": name == "correlated-matching"}
    model = circuit.detector_error_model(decompose_errors=True)
    events = circuit.compile_detector_sampler(seed=0).sample(500)
    right = pymatching.Matching.from_detector_error_model(model, **options)
    found = Decoder(name, circuit, [0])(events)
    np.testing.assert_array_equal(found.flips, right.decode_batch(events, **options))


@pytest.mark.parametrize("name", MATCHERS)
def test_faults_that_stim_did_not_split_are_split_as_well(name):
    circuit = memory(5)
    events, flips = circuit.compile_detector_sampler(seed=0).sample(1500, separate_observables=True)
    unsplit = Decoder(name, circuit.detector_error_model())
    errors = [(own(events).flips != flips).sum() for own in (unsplit, Decoder(name, circuit))]
    assert unsplit.left_out == (0, 0, 0, True)
    assert 20 < errors[0] < 1.15 * errors[1]


@pytest.mark.parametrize("name", MATCHERS)
def test_what_is_left_out_is_counted_and_its_events_are_still_decoded(name):
    model = stim.DetectorErrorModel("""
        error(0.1) D0 D1 L0
        error(0.1) D2
        error(0.1) D0 D1 D2 L0
        error(0.02) D0 D2 D3
        error(0.3) D0 D1 D4
    """)
    decoder = Decoder(name, model, [4])
    with pytest.warns(JaxqedWarning, match="leaves out 1 of the faults"):
        assert decoder.left_out == pytest.approx((1, 0.02, 0.02 / 0.32, True))
    assert decoder(bits_of(range(16), 5)).flips[[0, 3, 4, 7], 0].tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize("name", MATCHERS)
@pytest.mark.parametrize(
    "text", ["error(0.1) L0", "error(0.1) D0", "detector D8\nlogical_observable L9", ""]
)
@pytest.mark.parametrize("shots", [0, 2])
def test_models_with_next_to_nothing(name, text, shots):
    model = stim.DetectorErrorModel(text)
    found = Decoder(name, model)(np.zeros((shots, model.num_detectors), bool))
    assert found.flips.shape == (shots, model.num_observables)
    assert not found.flips.any()


def test_a_copy_keeps_every_digit_and_compiles_once():
    p = 0.123456789012
    circuit = stim.Circuit(f"X_ERROR({p}) 0\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]")
    decoder = Decoder("gap-matching", circuit)
    decoder(np.zeros((1, 0), bool))
    copy = pickle.loads(cloudpickle.dumps(decoder))
    assert copy(np.zeros((1, 0), bool)).gaps == pytest.approx(math.log((1 - p) / p), abs=1e-13)
    assert pickle.loads(cloudpickle.dumps(decoder)) is copy


@pytest.mark.parametrize("given,gap", [("60dB", math.log(1e6)), (" 10 DB ", math.log(10)), (2, 2)])
def test_a_gap_in_decibels(given, gap):
    assert checked_gap(given) == pytest.approx(gap, rel=1e-14)


@pytest.mark.parametrize("given", ["dB", "60 bels", -1, math.nan, [1.0], True])
def test_bad_gaps(given):
    with pytest.raises(JaxqedError, match="60dB"):
        checked_gap(given)


@pytest.mark.parametrize(
    "function,message",
    [
        (lambda events: (events[:, :1], events), "a natural logarithm for each"),
        (lambda events: (events[:, :1], np.full(len(events), np.nan)), "no NaN"),
        (lambda events: events[:, 0], r"shape \(shots, observables\)"),
        (lambda events: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_bad_functions(function, message):
    with pytest.raises(JaxqedError, match=message):
        Decoder(function, memory())(np.zeros((3, 24), bool))


def test_a_cut_needs_gaps():
    with pytest.raises(JaxqedError, match="reports none"):
        protocol.kept_shots(Decoder("matching", memory())(np.zeros((3, 24), bool)), 1.0)
