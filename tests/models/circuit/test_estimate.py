"""Estimates against brute force, closed forms and exact values."""

import functools
import io
import itertools
import math
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
import stim

import jaxqed
from experiments import calibration
from jaxqed import CircuitModel, JaxqedError, JaxqedWarning
from jaxqed.engine.estimation import sampling
from tests.reference import brute, generate, values
from tests.reference.measure import slope
from tests.support import close

LONG_CHAIN = "E(0.03) X0 X1\n" + "".join(
    f"ELSE_CORRELATED_ERROR(0.03) X{q} X{q + 1}\n" for q in range(1, 7)
)


def estimated(circuit, postselect="all", **options):
    return CircuitModel(circuit, postselect).estimated(**options)


def reading(qubits, observables=1):
    """The first qubits are observables, and the others detectors."""
    names = [f"OBSERVABLE_INCLUDE({q})" if q < observables else "DETECTOR" for q in range(qubits)]
    return "".join(f"\nM {q}\n{name} rec[-1]" for q, name in enumerate(names))


def error_model(errors):
    return stim.DetectorErrorModel("\n".join(f"error({p}) {targets}" for p, targets in errors))


def ladder(length, p, first=0, observable=0):
    """A path of single faults between two boundaries, on detectors from `first`."""
    names = [f"L{observable}", *(f"D{first + i}" for i in range(length - 1)), ""]
    return [(p, f"{a} {b}") for a, b in itertools.pairwise(names)]


def assert_holds(rates, acceptance, logical_error, precision):
    assert rates.reliable and rates.standard_error <= precision * logical_error
    assert abs(rates.logical_error - logical_error) <= 3 * rates.standard_error
    close([rates.acceptance, rates.discard], [acceptance, 1 - acceptance], 0.01, 1e-15)


@functools.cache
def surface():
    return estimated(generate.memory(3, 2, 0.005))


@pytest.mark.parametrize("selected", [None, [0, 2, 3], []])
def test_every_kind_of_channel(selected):
    circuit = generate.circuit(1)
    rates = estimated(circuit, "all" if selected is None else selected).rates()
    assert_holds(rates, *brute.rates(circuit, selected)[:2], 0.02)


@pytest.mark.parametrize(
    "text",
    [
        "DEPOLARIZE2(0.15) 0 1" + reading(2),
        "HERALDED_ERASE(0.9) 0\nDETECTOR rec[-1]\nX_ERROR(0.1) 0" + reading(1),
        "HERALDED_ERASE(0.05) 0 1\nDETECTOR rec[-1] rec[-2]" + reading(2),
        "X_ERROR(0.5) 0\nX_ERROR(1) 5" + reading(1),
        LONG_CHAIN + "X_ERROR(0.02) 1 2 3 4 5 6 7" + reading(8),
        "X_ERROR(0.01) 0 1 2 3 4 5 6 7 8 9\nE(0.05) X0 X10\nX_ERROR(0.05) 10" + reading(11, 10),
    ],
    ids=["disjoint", "herald", "shared herald", "fair coin", "long chain", "many observables"],
)
def test_small_circuits(text):
    circuit = stim.Circuit(text)
    assert_holds(estimated(circuit).rates(), *brute.rates(circuit)[:2], 0.02)


@pytest.mark.parametrize(
    "circuit",
    [
        stim.Circuit("M 0\nOBSERVABLE_INCLUDE(0) rec[-1]"),
        stim.Circuit("HERALDED_ERASE(0.2) 0\nDETECTOR rec[-1]" + reading(1)),
        error_model((0.01, f"D{a} D{b} D{c} D30 L0") for a, b, c in np.ndindex(5, 6, 9)),
    ],
    ids=["no noise", "heralded", "the observable is a detector"],
)
def test_a_circuit_that_cannot_fail(circuit):
    wide = estimated(circuit)
    rates = wide.rates()
    assert rates.logical_error == rates.standard_error == 0 and rates.reliable
    assert (wide.fault_distance, wide.shares, wide.failing_sets()) == (None, {}, [])


def test_cases_of_one_channel_never_fail_together():
    text = "E(0.02) X0 X1\nELSE_CORRELATED_ERROR(0.02) X1\nE(0.01) X1 X2\nX_ERROR(0.01) 2"
    circuit = stim.Circuit(text + reading(3))
    wide = estimated(circuit)
    assert wide.fault_distance == 3 and [len(s.locations) for s in wide.failing_sets()] == [3]
    close(wide.rates().logical_error, brute.rates(circuit)[1], 1e-3)


def test_without_observables_only_the_acceptance_is_defined():
    circuit = stim.Circuit("DEPOLARIZE2(0.05) 0 1 1 2 2 0" + reading(3, 0))
    rates = estimated(circuit).rates()
    assert np.isnan([rates.logical_error, rates.standard_error]).all() and rates.reliable
    close(rates.acceptance, brute.rates(circuit)[0], 1e-6)


def test_harmless_sets_raise_the_acceptance():
    triangle = "error(0.05) D0 D1\nerror(0.05) D0\nerror(0.05) D1\nshift_detectors 2"
    model = stim.DetectorErrorModel(f"error(0.1) L0\nrepeat 1000 {{\n{triangle}\n}}")
    close(estimated(model).rates().acceptance, (0.95**3 + 0.05**3) ** 1000, 2e-3)


def test_weak_noise_keeps_its_digits():
    wide = estimated(error_model([*ladder(9, 0.1), (0.2, "L1")]))
    rates = wide.rates({"locations": [1e-20] * 9 + [0]})
    close([rates.discard, rates.logical_error], [9e-20, 1e-180], 1e-12)
    close(wide.rates({"locations": [1e-20] * 9 + [0.2]}).discard, 9e-20, 1e-12)
    rates = surface().rates({"scale": 0})
    assert (rates.acceptance, rates.logical_error, rates.reliable) == (1, 0, True)


def test_what_fails_is_reported():
    wide = estimated(error_model(ladder(2, 1e-3) + ladder(3, 0.02, 1, 1) + ladder(1, 0)))
    two, three = (1e-3 / 0.999) ** 2, (0.02 / 0.98) ** 3
    shares = {2: two / (two + three), 3: three / (two + three)}
    assert wide.fault_distance == 2 and wide.shares == pytest.approx(shares)
    places, shares_found = zip(*wide.failing_sets(), strict=True)
    assert places == (wide.locations[2:5], wide.locations[:2])
    close(shares_found, [shares[3], shares[2]])
    close(wide.rates({"locations": [0] * 5 + [0.25]}).logical_error, 0.25)


def test_the_likeliest_failing_set_fails_in_stim():
    circuit = generate.memory(3, 2, 0.005)
    cases = dict(zip(surface().locations, brute.channels(circuit), strict=True))
    for found in surface().failing_sets(5):
        effects = {0}
        for place in found.locations:
            effects = {effect ^ mask for effect in effects for _, mask in cases[place]}
        assert 1 in effects and len(found.locations) == 3 == surface().fault_distance


def test_a_wide_circuit_with_a_closed_form():
    """Only straight lines cross a grid in 25 steps, and a detour costs 1e-5 for each place."""
    across = [error for row in range(40) for error in ladder(25, 1e-2, 24 * row)]
    between = [(1e-9, f"D{i} D{i + 24}") for i in range(24 * 39)]
    wide = estimated(error_model(across + between))
    close(wide.rates().logical_error, 40 / 99**25, 1e-3)
    assert wide.fault_distance == 25


def with_a_hidden_path():
    """No sample holds the path, whose odds rise from 1e-60 to 1e-5."""
    model = calibration.memory("color_code:memory_xyz", 3, 4, 1e-3).detector_error_model()
    path = str(error_model(ladder(5, 1e-12, 100))).replace("error", "error[hidden]")
    return estimated(model + stim.DetectorErrorModel(path))


@pytest.mark.parametrize(
    ("build", "noise", "cause"),
    [
        (surface, {"scale": 30}, "so strong"),
        (lambda: estimated(stim.Circuit("X_ERROR(0.6) 0" + reading(1))), {}, "so strong"),
        (with_a_hidden_path, {"tag:hidden": 1e11}, "too few"),
    ],
)
def test_an_unreliable_result_is_flagged(build, noise, cause):
    wide = build()
    with pytest.warns(JaxqedWarning, match=cause):
        assert not wide.rates(noise).reliable


def test_running_out_of_time_is_not_silent():
    with pytest.warns(JaxqedWarning, match="ran out"):
        wide = estimated(generate.memory(3, 3), max_seconds=0)
    with pytest.warns(JaxqedWarning, match="too few"):
        rates = wide.rates()
    assert rates.logical_error > 0 and not rates.reliable


def test_finding_no_failure_is_not_a_logical_error_of_zero():
    with pytest.warns(JaxqedWarning, match="ran out"):
        wide = estimated(error_model(ladder(120, 0.1)), max_seconds=0)
    with pytest.warns(JaxqedWarning, match="none was found"):
        rates = wide.rates()
    assert np.isnan(rates.logical_error) and not rates.reliable
    close(rates.acceptance, 0.9**120)


def test_a_seed_fixes_the_result_on_any_number_of_cores(monkeypatch):
    circuit, seen, first = generate.memory(3, 2, 0.005), [], surface()
    monkeypatch.setattr(sampling, "_workers", lambda _: 5)
    assert estimated(circuit, progress=seen.append) == first != estimated(circuit, seed=1)
    assert seen[0] == math.inf and 0 < seen[-1] < 0.05
    copy = pickle.loads(pickle.dumps(first))
    assert copy == first != CircuitModel(circuit) and copy.shares == first.shares


@pytest.mark.parametrize(
    "options",
    [{"precision": 0}, {"precision": 5}, {"seed": -1}, {"max_seconds": "1"}, {"noise": {"x": 1}}],
)
def test_bad_options_are_named(options):
    with pytest.raises(JaxqedError, match=next(iter(options))):
        estimated(generate.memory(3, 2), **options)


@pytest.mark.slow
def test_a_sweep_stores_the_error_bar():
    with pytest.warns(JaxqedWarning, match="not reliable"):
        found = jaxqed.sweep(surface(), scale=[0.0, 2.0, 30.0])
    assert found["reliable"].values.tolist() == [1, 1, 0]
    rates = surface().rates({"scale": 2.0})
    for name in ("acceptance", "logical_error", "standard_error"):
        close(found[name][1], getattr(rates, name), 1e-9)


def test_a_location_without_noise_has_a_slope():
    budget = jaxqed.error_budget(estimated(error_model([*ladder(3, 0.01)[:2], (0, "D1")])))
    close(budget.logical_error.slopes, [0, 0, 99.0**-2], 1e-12)
    close(budget.discard.slopes, [0.99, 0.99, 0.99**2 - 0.01**2], 1e-12)


@pytest.mark.slow
def test_transforms_and_studies(tmp_path):
    exact, wide = CircuitModel(generate.memory(3, 2, 0.005)), surface()
    found, wanted = jaxqed.error_budget(wide), jaxqed.error_budget(exact)
    assert found.method == "estimate"
    close(found.logical_error.elasticities, wanted.logical_error.elasticities, 0.01, 1e-4)
    close(found.discard.slopes, wanted.discard.slopes, 1e-4)

    pair = estimated(error_model(ladder(2, 0.1)))
    close(jax.hessian(lambda s: pair.rates({"scale": s}).logical_error)(0.0), 0.02)
    slopes = jaxqed.sweep(wide, scale=[0.0, 2.0], gradients=True)["d_logical_error_d_scale"]
    close(slopes, [0, slope(lambda s: wide.rates({"scale": s}).logical_error, 2.0, 1e-3)], 1e-7)
    invalid = jax.jit(lambda model, scale: model.rates({"scale": scale}))(wide, -1.0)
    assert np.isnan(invalid.logical_error) and not invalid.reliable
    jaxqed.sweep_to_csv(wide, tmp_path / "a.csv", scale=[1.0, 2.0])
    close(jaxqed.read_sweep(tmp_path / "a.csv")["standard_error"][0], wide.rates().standard_error)
    with pytest.raises(JaxqedError):
        other = estimated(exact.circuit, seed=1)
        jaxqed.sweep_to_csv(other, tmp_path / "a.csv", scale=[1.0, 2.0])
    kept = round(1e6 * float(exact.rates({"scale": 1.5}).acceptance))
    close(jaxqed.fit(wide, jaxqed.Counts(10**6, kept)).noise["scale"], 1.5, 1e-4)


@pytest.mark.slow
def test_using_an_estimate_does_not_import_numba(tmp_path):
    (tmp_path / "model").write_bytes(pickle.dumps(surface()))
    program = (
        "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).rates().logical_error)"
    )
    program += "; assert 'numba' not in sys.modules"
    printed = subprocess.check_output([sys.executable, "-c", program, tmp_path / "model"])
    close(float(printed), surface().rates().logical_error)


@pytest.mark.slow
def test_a_large_surface_code_reaches_its_precision():
    wide = estimated(generate.memory(13, 13), max_seconds=60)
    assert wide.fault_distance == 13 and wide.rates().reliable


def assert_calibrated(found, least):
    for at_home in (True, False):
        good = [one for one in found if one.reliable and one.at_home == at_home]
        assert len(good) >= least and np.mean([one.sigmas <= 2 for one in good]) >= 0.9
        assert max(one.acceptance for one in good) < 0.01


def test_error_bars_hold_the_truth():
    model = CircuitModel(calibration.memory("color_code:memory_xyz", 3, 4, 0.01))
    found = list(calibration.outcomes(model, 6, 0.1))
    assert_calibrated(found, 6)
    assert np.mean([one.sigmas for one in found if one.at_home]) > 0.2


@pytest.mark.slow
def test_error_bars_hold_the_truth_on_many_circuits():
    models = [model for _, model in calibration.models(None)]
    assert_calibrated([one for m in models for one in calibration.outcomes(m, 17, 0.1)], 200)


@pytest.mark.parametrize(("name", "distance"), [("cultivation_d5.stim", 4), ("surface_d5.stim", 5)])
def test_published_circuits(public, name, distance):
    exact = [row[1:] for row in values.CIRCUITS if row[0] == name]
    wide = estimated(jaxqed.read_circuit(public(name)), precision=0.02)
    for scale, discard, logical_error in exact or [(1, 0.8517224141736645, 3.148262501e-10)]:
        assert_holds(wide.rates({"scale": scale}), 1 - discard, logical_error, 0.03)
        close(wide.rates({"scale": scale}).discard, discard, 1e-6)
    assert wide.fault_distance == distance


def test_each_observables_error():
    model = error_model([(0.01, "D0 L0"), (0.02, "D0 L1"), (0.03, "D0")])
    found = estimated(model)
    pairs = np.array([0.01 * 0.02 * 0.97, 0.01 * 0.98 * 0.03, 0.99 * 0.02 * 0.03])
    wanted = (pairs[0] + pairs[1:]) / (pairs.sum() + 0.99 * 0.98 * 0.97)
    close(found.observable_errors(), wanted, 0, float(found.rates().standard_error))


def repetition(distance, rounds):
    noise = {"after_clifford_depolarization": 1e-3, "before_measure_flip_probability": 1e-3}
    return stim.Circuit.generated(
        "repetition_code:memory", distance=distance, rounds=rounds, **noise
    )


def test_a_fault_that_cannot_occur_does_not_crowd_out_the_others():
    circuit = repetition(9, 2)
    never = stim.Circuit("E(0) " + " ".join(f"X{q}" for q in range(0, 17, 2)))
    found = estimated(circuit[:1] + never + circuit[1:])
    assert found.rates().reliable and found.fault_distance == 9
    close(found.rates().logical_error, CircuitModel(circuit).rates().logical_error, 0.02)


@pytest.mark.slow
def test_equal_rounds_do_not_make_the_error_bar_too_small():
    model = CircuitModel(repetition(3, 2000))
    for seed in range(4):
        found = model.estimated(seed=seed).rates()
        close(found.logical_error, model.rates().logical_error, 0, 3 * found.standard_error)


def inverted_pair():
    """L0 is 1 without noise, and L1 is 0. Each is wrong only if both of its qubits flip."""
    reads = "M 0 1 2 3\nDETECTOR rec[-4] rec[-3]\nDETECTOR rec[-2] rec[-1]\n"
    reads += "OBSERVABLE_INCLUDE(0) rec[-4]\nOBSERVABLE_INCLUDE(1) rec[-1]"
    return estimated(stim.Circuit(f"X 0 1\nX_ERROR(0.01) 0 1\nX_ERROR(0.02) 2 3\n{reads}"))


def test_expectations_have_the_noiseless_signs():
    def means(scale):
        p = scale * np.array([0.01, 0.02])
        return [-1, 1] * (1 - 2 * p**2 / (p**2 + (1 - p) ** 2))

    wide = inverted_pair()
    close(wide.expectations({"scale": 2.0}), means(2.0))
    found = jax.jacfwd(lambda scale: wide.expectations({"scale": scale}))(1.0)
    close(found, slope(means, 1.0, 1e-2), 1e-7)


def test_a_pickle_is_plain_data_with_a_version():
    class OnlyPlainData(pickle.Unpickler):
        def find_class(self, module, name):
            assert module.startswith("numpy") or name == "opened", (module, name)
            return super().find_class(module, name)

    wide = inverted_pair()
    copy = OnlyPlainData(io.BytesIO(pickle.dumps(wide))).load()
    close(copy.expectations(), wide.expectations())
    opened, (stored,) = wide.__reduce__()
    # Under its own key it would share the evaluator that is in memory.
    afresh = opened(pickle.loads(pickle.dumps(stored)) | {"key": "afresh"})
    assert afresh.evaluator is not wide.evaluator and afresh.failing_sets() == wide.failing_sets()
    close(afresh.rates({"scale": 2.0}).logical_error, wide.rates({"scale": 2.0}).logical_error)
    with pytest.raises(JaxqedError, match="stored in format 2"):
        opened(stored | {"version": 2})
