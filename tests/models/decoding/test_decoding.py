"""Decoded rates, against a table of every outcome built from Stim's error model."""

import functools
import pickle

import jax
import numpy as np
import pytest
import sinter
import stim

import jaxqed
from jaxqed import CircuitModel, JaxqedError, JaxqedWarning
from tests.reference.measure import slope
from tests.support import close

slow = pytest.mark.slow
NOISES = ["after_clifford_depolarization", "before_round_data_depolarization"]
NOISES += ["before_measure_flip_probability", "after_reset_flip_probability"]
STEANE = jaxqed.Code(["IIIXXXX", "IXXIIXX", "XIXIXIX", "IIIZZZZ", "IZZIIZZ", "ZIZIZIZ"])


def memory(p=0.001, task="surface_code:rotated_memory_z", rounds=2):
    return stim.Circuit.generated(task, distance=3, rounds=rounds, **dict.fromkeys(NOISES, p))


def repetition(p=0.03):
    return memory(p, "repetition_code:memory")


@functools.cache
def outcomes(p):
    """P[observable, detectors] of the repetition code. Its channels are independent errors."""
    table = np.eye(1, 128)[0]
    for error in (e for e in repetition(p).detector_error_model().flattened() if e.type == "error"):
        mask = sum(1 << t.val + 6 * t.is_logical_observable_id() for t in error.targets_copy())
        chance = error.args_copy()[0]
        table = (1 - chance) * table + chance * table[np.arange(128) ^ mask]
    return table.reshape(2, 64)


EVERY_EVENT = np.arange(64)[:, None] >> np.arange(6) & 1 == 1


@pytest.mark.parametrize(
    "selected,acceptance,optimal,matching",
    [
        pytest.param("none", 1, 0.00045824504389029757, 0.0005338766566373027, marks=slow),
        (range(4), 0.9659474602824077, 0.00021625310085105585, 0.000252211603077606),
    ],
)
def test_a_surface_code(selected, acceptance, optimal, matching):
    rates = CircuitModel(memory(), selected, decoder="optimal").rates()
    close([rates.acceptance, rates.logical_error], [acceptance, optimal], 1e-7)
    close(
        CircuitModel(memory(), selected, decoder="matching").rates().logical_error, matching, 0.05
    )


@slow
def test_the_surface_codes_tradeoff_and_shots():
    model = CircuitModel(memory(), "none", decoder="optimal")
    curve = model.tradeoff()
    at = np.searchsorted(curve.gap, [2, 6])
    close(curve.acceptance[at], [0.9992430667031708, 0.9610365305363912], 1e-7)
    close(curve.logical_error[at], [0.00024061457799863195, 2.1056215532112733e-05], 1e-7)
    events = np.arange(16) == np.array([[-1], [0]])
    close(model.log_likelihood(events), [-0.11791807297097066, -6.360310307309994], 1e-7)
    close(model.posterior(events)[1], [0.004132357798808861], 1e-7)


@slow
@pytest.mark.parametrize(
    "name,error",
    [("superdense_color_d3", 0.005642688782654233), ("surface_d3", 0.002865090672189268)],
)
def test_published_circuits(public, name, error):
    model = CircuitModel(jaxqed.read_circuit(public(f"{name}.stim")), "none", decoder="optimal")
    close(model.rates().logical_error, error, 1e-7)


@pytest.mark.parametrize(
    "state,acceptance,error",
    [
        ("zero", 0.9942299882508084, 8.251653266031996e-06),
        ("plus", 0.9904202227767476, 1.5080073013179558e-05),
    ],
)
def test_verified_preparations(public, state, acceptance, error):
    circuit = jaxqed.read_circuit(public(f"steane_{state}_verified.stim"))
    rates = CircuitModel.preparation(circuit, STEANE, decoder="optimal").rates()
    close([rates.acceptance, rates.logical_error], [acceptance, error], 1e-7)


def test_a_preparation_finds_its_logicals():
    circuit = stim.Circuit("H 0\nCX 0 1 0 2\nZ_ERROR(0.1) 0\nX_ERROR(0.2) 1")
    model = CircuitModel.preparation(circuit, jaxqed.Code.named("repetition:3"), decoder="optimal")
    close([model.rates().acceptance, model.rates().logical_error], [1, 0.1])


def test_the_decoder_stays_fixed_as_the_noise_varies():
    model = CircuitModel(repetition(), [0], decoder="optimal")
    wrong = 1 - outcomes(0.03)[:, ::2].argmax(0)

    def error(scale):
        table = outcomes(0.03 * scale)[:, ::2]
        return table[wrong, np.arange(32)].sum() / table.sum()

    close(jaxqed.sweep(model, scale=[1, 8])["logical_error"], [error(1), error(8)])
    budget = jaxqed.error_budget(model).logical_error
    close(budget.elasticities.sum(), slope(error, 1.0, 1e-2) / error(1), 1e-7)
    rebuilt = CircuitModel(repetition(), [0], decoder="optimal", decoder_noise={"scale": 8})
    table = outcomes(0.24)[:, ::2]
    close(
        pickle.loads(pickle.dumps(rebuilt)).rates({"scale": 8}).logical_error,
        table.min(0).sum() / table.sum(),
    )


def test_a_function_and_a_sinter_decoder():
    table = outcomes(0.03)
    model = CircuitModel(repetition(), [1], decoder=lambda events: events[:, 4:5] ^ events[:, :1])
    kept = ~EVERY_EVENT[:, 1]
    wrong = table[1 - (EVERY_EVENT[:, 4] ^ EVERY_EVENT[:, 0]), np.arange(64)]
    close(model.rates().logical_error, wrong[kept].sum() / table[:, kept].sum())
    [own] = jaxqed.sinter_decoders().values()
    close(CircuitModel(repetition(), "none", decoder=own).rates().logical_error, table.min(0).sum())


def test_a_mispredicted_observable_rejects():
    rates = CircuitModel(repetition(), ["L0"], decoder="optimal").rates()
    close(rates.discard, outcomes(0.03).min(0).sum())


def test_the_tradeoff():
    table = outcomes(0.03)
    curve, gaps = CircuitModel(repetition(), "none").tradeoff(), abs(np.log(table[0] / table[1]))
    kept = gaps >= np.asarray(curve.gap)[:, None] - 1e-10
    assert kept[0].all() and (np.diff(curve.gap) > 0).all() and len(curve.gap) > 20
    close(curve.acceptance, kept @ table.sum(0))
    close(curve.logical_error, kept @ table.min(0) / (kept @ table.sum(0)))
    assert len(jaxqed.plot.tradeoff(curve).lines[0].get_xdata()) > 20


def test_every_shot():
    model, events = CircuitModel(repetition()), EVERY_EVENT[::-1]
    close(model.posterior(events)[::-1, 0], outcomes(0.03)[1] / outcomes(0.03).sum(0))
    close(model.log_likelihood(events, {"scale": 2})[::-1], np.log(outcomes(0.06).sum(0)))
    gradient = jax.jit(jax.grad(lambda s, e: model.log_likelihood(e, {"scale": s}).sum()))
    close(
        gradient(1.0, events),
        slope(lambda s: np.log(outcomes(0.03 * s).sum(0)).sum(), 1.0, 1e-2),
        1e-7,
    )


def test_impossible_events():
    model = CircuitModel(stim.DetectorErrorModel("error(0.1) D0 D1 L0"))
    close(model.log_likelihood([[1, 1], [1, 0]]), [np.log(0.1), -np.inf])
    assert np.isnan(model.posterior([[1, 0]])).all() and model.posterior(
        np.zeros((0, 2))
    ).shape == (0, 1)


@pytest.mark.parametrize("decoder", ["matching", "optimal"])
def test_samples_agree_with_exact_rates(decoder):
    model = CircuitModel(repetition(), [0], decoder=decoder)
    exact, found = model.rates({"scale": 2}), model.sampled(10**5, {"scale": 2})
    assert abs(found.logical_error - exact.logical_error) < 4 * found.standard_error
    close((found.high - found.low) / found.standard_error, 2 * 1.96, 0.05)
    close(found.acceptance, exact.acceptance, 0.01)


@slow
def test_sinter_collect():
    tasks = [sinter.Task(circuit=memory(0.005))]
    names, options = {"pymatching": "matching", "jaxqed": "optimal"}, {"max_shots": 10**5}
    custom = jaxqed.sinter_decoders()
    for stats in sinter.collect(
        num_workers=1, tasks=tasks, decoders=names, custom_decoders=custom, **options
    ):
        exact = CircuitModel(memory(0.005), "none", decoder=names[stats.decoder]).rates()
        expected = stats.shots * exact.logical_error
        assert abs(stats.errors - expected) < 4 * expected**0.5


def fails(events):
    raise RuntimeError("out of cheese")


@pytest.mark.parametrize(
    "job,message",
    [
        (lambda: CircuitModel(repetition()).posterior(np.zeros((3, 7), bool)), r"\(shots, 6\)"),
        (lambda: CircuitModel(repetition()).posterior(np.zeros((3, 1), np.uint8)), "Unpack"),
        (lambda: CircuitModel(repetition()).posterior(np.full((3, 6), 2)), "Booleans"),
        (lambda: CircuitModel(repetition(), "none", decoder=fails).rates(), "fails failed.*cheese"),
        (lambda: CircuitModel(repetition(), "none", decoder=lambda e: e).rates(), "must return"),
        (lambda: CircuitModel(repetition(), decoder="machting"), "Did you mean 'matching'"),
        (lambda: CircuitModel(repetition(), decoder=3), "sinter.Decoder"),
        (
            lambda: CircuitModel(memory(rounds=5), "none", decoder="optimal").rates(),
            "40 detectors.*--sample",
        ),
        (lambda: CircuitModel(stim.Circuit("S[T] 0")).estimated(), "no Clifford gate"),
        (lambda: CircuitModel(repetition(), min_gap=3), "without a decoder"),
    ],
)
def test_clear_errors(job, message):
    with pytest.raises(JaxqedError, match=message):
        job()


def test_exact_and_sampled_rates_settle_ties_alike():
    checks = "".join(f"DETECTOR rec[-{i}] rec[-{i + 1}]\n" for i in (1, 2, 3))
    text = f"X_ERROR[a](0.013) 0 1\nX_ERROR(0.013) 2 3\nM 0 1 2 3\n{checks}"
    model = CircuitModel(
        stim.Circuit(text + "OBSERVABLE_INCLUDE(0) rec[-1]"), [], decoder="optimal"
    )
    found = model.sampled(100_000, {"tag:a": 10})
    # A tie is read as no flip, so it is wrong if the last bit is one of the two.
    p = np.array([0.13, 0.13, 0.013, 0.013])
    bits = np.arange(16)[:, None] >> np.arange(4) & 1
    wanted = np.where(bits, p, 1 - p).prod(1)[bits.sum(1) + bits[:, 3] > 2].sum()
    close(model.rates({"tag:a": 10}).logical_error, wanted)
    close(found.logical_error, wanted, 0, 4 * found.standard_error)


def test_a_likelihood_needs_no_definite_observable():
    text = "H 0\nX_ERROR(0.05) 1\nM 0 1\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-2]"
    close(CircuitModel(stim.Circuit(text)).log_likelihood([[0], [1]]), np.log([0.95, 0.05]))


def test_matching_names_checks_that_are_not_compared():
    circuit = stim.Circuit("X_ERROR(0.01) 0\nM(0.01) 0\nDETECTOR rec[-1]") * 100
    with pytest.warns(JaxqedWarning, match="Compare each check with its last round"):
        CircuitModel(circuit, "none", decoder="matching").sampled(10)


def test_a_fault_that_is_no_edge_is_left_out_and_goes_uncorrected():
    source = stim.DetectorErrorModel("error(0.1) D0 D1 D2 L0")
    with pytest.warns(JaxqedWarning, match="leaves out 1 of the faults"):
        close(CircuitModel(source, "none", decoder="matching").rates().logical_error, 0.1)


def test_an_order_is_suggested_for_any_state_of_the_code():
    circuit, code = stim.Circuit("H 0\nCX 0 2\nH 1\nCX 1 3\nS 0"), jaxqed.Code(["ZZII", "IIZZ"])
    with pytest.raises(JaxqedError, match=r"try data=\[0, 2, 1, 3\]"):
        CircuitModel.preparation(circuit, code)
