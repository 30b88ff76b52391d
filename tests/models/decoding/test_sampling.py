"""Discards, gaps and sampling, against sinter's own counting and against brute force."""

import math
import pickle
import signal
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sinter
import stim
from scipy.stats import binomtest
from sinter._decoding._stim_then_decode_sampler import classify_discards_and_errors

import jaxqed
from jaxqed import CircuitModel, JaxqedError, JaxqedWarning
from tests.support import close

PAIR = stim.Circuit("""
    X_ERROR(0.1) 0 1
    M 0 1
    DETECTOR rec[-1] rec[-2]
    OBSERVABLE_INCLUDE(0) rec[-1]
""")
DETECTORS, OBSERVABLES, FAULTS = 4, 2, 8


class Table(sinter.Decoder, sinter.CompiledDecoder):
    """Answers each syndrome with its row of bytes."""

    def __init__(self, rows):
        self.rows = np.array(rows, np.uint8)

    def compile_decoder_for_dem(self, *, dem):
        return self

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        return self.rows[bit_packed_detection_event_data[:, 0]]


class ThroughFiles(Table):
    def compile_decoder_for_dem(self, *, dem):
        raise NotImplementedError

    def decode_via_files(self, *, dets_b8_in_path, obs_predictions_b8_out_path, **_):
        self.rows[np.fromfile(dets_b8_in_path, np.uint8)].tofile(obs_predictions_b8_out_path)


def agrees(count, total, chance):
    return binomtest(int(count), int(total), min(float(chance), 1)).pvalue > 1e-5


def require_like(found, acceptance, logical_error):
    assert agrees(found.accepted, found.shots, acceptance)
    assert agrees(found.errors, found.accepted, logical_error)


@pytest.mark.parametrize(
    "decoder,acceptance,logical_error",
    [(Table([[0, 0], [0, 1]]), 0.82, 0.01 / 0.82), (ThroughFiles([[0], [0]]), 1, 0.1)],
)
def test_the_discard_byte_and_the_fallback_on_files(decoder, acceptance, logical_error):
    model = CircuitModel(PAIR, "none", decoder=decoder)
    rates = model.rates()
    close([rates.acceptance, rates.logical_error], [acceptance, logical_error])
    require_like(model.sampled(20_000), acceptance, logical_error)


def random_circuit(rng):
    """A circuit, and the probability of each (syndrome, flips)."""
    rows = DETECTORS + OBSERVABLES
    joint = np.eye(1 << rows)[0]
    lines = []
    for mask in rng.integers(1, 1 << rows, FAULTS):
        p = rng.uniform(0.02, 0.3)
        joint = (1 - p) * joint + p * joint[np.arange(1 << rows) ^ mask]
        lines.append(f"E({p}) " + " ".join(f"X{i}" for i in range(rows) if mask >> i & 1))
    lines += [f"M {j}\nOBSERVABLE_INCLUDE({j}) rec[-1]" for j in range(OBSERVABLES)]
    lines += [f"M {i}\nDETECTOR rec[-1]" for i in range(OBSERVABLES, rows)]
    return stim.Circuit("\n".join(lines)), joint.reshape(1 << DETECTORS, -1)


def counted_by_sinter(joint, answers, rejecting):
    """The accepted, the wrong and the discarded probability of each syndrome."""
    accepted, wrong, discarded = np.zeros((3, len(joint)))
    for (syndrome, flips), chance in np.ndenumerate(joint):
        discards, errors = classify_discards_and_errors(
            actual_obs=np.array([[flips]], np.uint8),
            predictions=answers[[syndrome]],
            postselected_observables_mask=np.array([rejecting], np.uint8),
            out_count_observable_error_combos=None,
            num_obs=OBSERVABLES,
        )
        accepted[syndrome] += chance * (1 - discards)
        wrong[syndrome] += chance * errors
        discarded[syndrome] += chance * discards
    return accepted, wrong, discarded


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 14))]
)
@pytest.mark.parametrize("kind", [Table, ThroughFiles])
def test_random_decoders_that_discard_agree_with_sinter(kind, seed):
    rng = np.random.default_rng(seed)
    circuit, joint = random_circuit(rng)
    discards = rng.integers(1, 256, len(joint)) * (rng.random(len(joint)) < 0.3)
    answers = np.stack([rng.integers(4, size=len(joint)), discards], 1).astype(np.uint8)
    if kind is ThroughFiles:  # Sinter's files have no byte for discards.
        answers = answers[:, :1]
    checks_detector, checks_observable = seed % 2, seed % 3 > 0
    accepted, wrong, discarded = counted_by_sinter(joint, answers, 2 * checks_observable)
    passes = np.arange(len(joint)) & checks_detector == 0
    accepted, wrong = accepted * passes, wrong * passes
    discard = np.where(passes, discarded, joint.sum(1)).sum()
    postselect = ["D0"] * checks_detector + ["L1"] * checks_observable
    model = CircuitModel(circuit, postselect, decoder=kind(answers))

    rates = model.rates()
    right = accepted.sum(), wrong.sum() / accepted.sum()
    close([rates.acceptance, rates.logical_error, rates.discard], [*right, discard])
    sampled = model.sampled(30_000, seed=seed, tradeoff=True)
    require_like(sampled, *right)

    with np.errstate(all="ignore"):
        gaps = np.diff(np.log(np.sort(joint, 1)[:, -2:]))[:, 0]
    for curve in (model.tradeoff(), sampled.tradeoff()):
        for i, gap in enumerate(np.asarray(curve.gap)):
            kept = gaps >= gap - 1e-9
            found = curve.acceptance[i], curve.acceptance[i] * np.nan_to_num(curve.logical_error[i])
            if hasattr(curve, "errors"):
                assert agrees(curve.accepted[i], 30_000, accepted[kept].sum())
                assert agrees(curve.errors[i], 30_000, wrong[kept].sum())
            else:
                close(found, [accepted[kept].sum(), wrong[kept].sum()], 1e-9, 1e-15)


@pytest.mark.slow
def test_sinter_collects_the_same_from_a_decoder_that_discards(tmp_path, monkeypatch):
    """Sinter's workers must import the decoder, so it is written to a module."""
    text = """if True:
        import numpy, sinter
        class Doubter(sinter.Decoder, sinter.CompiledDecoder):
            def compile_decoder_for_dem(self, *, dem):
                return self
            def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
                events = bit_packed_detection_event_data
                return numpy.hstack([events >> 1 & 3, events & 8])
    """
    (tmp_path / "doubter.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    decoder = __import__("doubter").Doubter()
    circuit, _ = random_circuit(np.random.default_rng(0))
    masks = {"postselection_mask": np.uint8([1]), "postselected_observables_mask": np.uint8([2])}
    [stats] = sinter.collect(
        num_workers=1,
        tasks=[sinter.Task(circuit=circuit, **masks)],
        decoders="doubter",
        custom_decoders={"doubter": decoder},
        max_shots=10**5,
    )
    rates = CircuitModel(circuit, ["D0", "L1"], decoder=decoder).rates()
    assert agrees(stats.discards, stats.shots, rates.discard)
    assert agrees(stats.errors, stats.shots - stats.discards, rates.logical_error)


def with_random_gaps(events):
    return np.zeros((len(events), 1), bool), np.random.default_rng(0).exponential(9, len(events))


def test_a_cut_is_an_entry_of_the_curve():
    options = {"postselect": "none", "decoder": with_random_gaps}
    cut = CircuitModel(PAIR, min_gap="60dB", **options).sampled(10**5)
    whole = CircuitModel(PAIR, **options).sampled(10**5)
    curve = whole.tradeoff()
    entry = np.searchsorted(curve.gap, math.log(1e6))
    for name in ("accepted", "errors", "acceptance", "logical_error", "standard_error", "high"):
        assert getattr(curve, name)[entry] == getattr(cut, name)
        assert getattr(curve, name)[0] == getattr(whole, name)
    assert agrees(cut.accepted, 10**5, 1e6 ** (-1 / 9))
    assert pickle.loads(pickle.dumps(cut)).by_gap == whole.by_gap
    assert len(jaxqed.plot.tradeoff(curve).containers) == 1


def test_shots_without_gaps_have_no_curve():
    with pytest.raises(JaxqedError, match="tradeoff=True"):
        CircuitModel(PAIR, "none", decoder="matching").sampled(10).tradeoff()


def test_the_seed_alone_fixes_the_result():
    model = CircuitModel(PAIR, "none", decoder="gap-matching")
    with ThreadPoolExecutor(3) as threads:
        assert model.sampled(200_000, executor=threads) == model.sampled(200_000)
    assert model.sampled(200_000, seed=1) != model.sampled(200_000)


@pytest.mark.slow
@pytest.mark.parametrize("decoder", ["gap-matching", "optimal", with_random_gaps])
def test_other_processes_give_the_same_result(decoder):
    import loky

    if callable(decoder):  # A worker cannot import this module, so it gets a copy.
        decoder = lambda events: (events, 1.0 + events[:, 0])  # noqa: E731
    model = CircuitModel(PAIR, "none", decoder=decoder, min_gap=1.5)
    with loky.ProcessPoolExecutor(2) as pool:
        found = model.sampled(300_000, {"scale": 1.2345678}, executor=pool)
    assert found == model.sampled(300_000, {"scale": 1.2345678})


@pytest.mark.slow
def test_memory_is_flat_in_the_shots():
    model = CircuitModel(PAIR, "none", decoder=with_random_gaps)
    peaks = []
    for shots in (10**5, 2 * 10**5, 4 * 10**6):
        tracemalloc.start()
        model.sampled(shots)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def failing_at_third_batch(fail):
    calls = []

    def decoder(events):
        calls.append(len(events))
        if calls.count(2**16) == 3:
            fail()
        return events

    return CircuitModel(PAIR, "none", decoder=decoder)


def test_finished_batches_survive_ctrl_c_and_a_failing_decoder():
    right = failing_at_third_batch(None).sampled(2**17)
    with pytest.warns(JaxqedWarning, match="Interrupted"):
        found = failing_at_third_batch(lambda: signal.raise_signal(signal.SIGINT)).sampled(10**9)
    with pytest.raises(jaxqed.BatchError, match="ZeroDivisionError") as caught:
        failing_at_third_batch(lambda: 1 / 0).sampled(10**9)
    assert found == caught.value.partial == right


CHOSEN = """
    X 2
    {}
    X_ERROR(0.1) 0 1 2 3
    CX 2 3 3 0
    M 0 1 2 3
    DETECTOR rec[-1]
    DETECTOR rec[-2]
    OBSERVABLE_INCLUDE(0) rec[-4]
    OBSERVABLE_INCLUDE(1) rec[-3]
"""


@pytest.mark.parametrize(
    "start,postselect,decoder",
    [
        ("", ["D1=0", "L1=1"], lambda events: events),
        ("H 1\nCX 1 0 1 3", ["L1=1"], lambda events: events),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("H 1\nCX 1 0", ["D0", "L1=1"], None),
                ("H 1\nCX 1 0", ["D0", "L1=0"], None),
                ("H 2\nCX 2 1", ["D1=1", "L1"], "matching"),
                ("", ["D1=0"], "optimal"),
                ("", ["D1=1", "L1=1"], None),
            ]
        ),
    ],
)
def test_chosen_values_are_sampled(start, postselect, decoder):
    model = CircuitModel(stim.Circuit(CHOSEN.format(start)), postselect, decoder=decoder)
    rates = model.rates()
    require_like(model.sampled(10**5), rates.acceptance, rates.logical_error)


@pytest.mark.parametrize("decoder", [None, pytest.param("matching", marks=pytest.mark.slow)])
def test_an_else_with_no_e_before_it_opens_a_chain(decoder):
    """Stim's sampler would let it continue the last chain of an earlier shot."""
    circuit = stim.Circuit("""
        ELSE_CORRELATED_ERROR(0.3) X0
        E(0.5) X1
        M 0 1
        DETECTOR rec[-1]
        OBSERVABLE_INCLUDE(0) rec[-2]
    """)
    model = CircuitModel(circuit, decoder=decoder)
    rates = model.rates()
    close([rates.acceptance, rates.logical_error], [0.5, 0.3])
    require_like(model.sampled(50_000), 0.5, 0.3)
