"""Files of detection events, and fits to them."""

import numpy as np
import pytest
import stim

import jaxqed

CIRCUIT = stim.Circuit.generated(
    "repetition_code:memory",
    distance=3,
    rounds=3,
    after_clifford_depolarization=0.02,
    before_round_data_depolarization=0.03,
    before_measure_flip_probability=0.01,
)


def scaled(circuit, factors):
    result = stim.Circuit()
    for op in circuit.flattened():
        args = [factors.get(op.name, 1) * arg for arg in op.gate_args_copy()]
        result.append(op.name, op.targets_copy(), args)
    return result


def assert_recovers(circuit, factors):
    events = scaled(circuit, factors).compile_detector_sampler(seed=1).sample(10**5)
    found = jaxqed.fit(jaxqed.CircuitModel(circuit, "none"), events, factors)
    for key, factor in factors.items():
        assert abs(found.noise[key] - factor) < 3 * found.standard_errors[key] < 0.3 * factor


def test_a_fit_separates_the_classes():
    assert_recovers(CIRCUIT, {"DEPOLARIZE1": 0.6, "DEPOLARIZE2": 1.5, "X_ERROR": 3.0})


@pytest.mark.slow
def test_a_fit_to_a_surface_code(public):
    circuit = jaxqed.read_circuit(public("surface_d3.stim"))
    assert_recovers(circuit, {"DEPOLARIZE1": 0.7, "DEPOLARIZE2": 1.5, "M": 1.2})


@pytest.mark.parametrize("kind", ["01", "b8", "dets"])
def test_stims_files(tmp_path, kind):
    model, path = jaxqed.CircuitModel(CIRCUIT), tmp_path / f"shots.{kind}"
    both = CIRCUIT.compile_detector_sampler(seed=0).sample(500, append_observables=True)
    stim.write_shot_data_file(data=both[:, :8], path=path, format=kind, num_detectors=8)
    assert np.array_equal(jaxqed.read_events(path, model), both[:, :8])
    stim.write_shot_data_file(data=both, path=path, format=kind, num_detectors=8, num_observables=1)
    with pytest.warns(jaxqed.JaxqedWarning, match="observables in"):
        assert np.array_equal(jaxqed.read_events(path, model), both[:, :8])


@pytest.mark.parametrize(
    "name,text,message",
    [
        ("a.01", "0101\n", "Line 1.*8 digits"),
        ("a.dets", "shot D1\nshot D8\n", "line 2.*8 detectors"),
        ("a.dets", "shot M1\n", "line 1"),
        ("a.01", "\n", "No shots"),
        ("a.txt", "shots,accepted\n", "Cannot tell the format"),
    ],
)
def test_bad_files(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(jaxqed.JaxqedError, match=message):
        jaxqed.read_events(tmp_path / name, jaxqed.CircuitModel(CIRCUIT))


@pytest.mark.filterwarnings("ignore::jaxqed.JaxqedWarning")
def test_shots_in_which_nothing_fired_are_fitted_with_no_noise():
    model = jaxqed.CircuitModel(stim.Circuit("X_ERROR(0.01) 0\nM(0.03) 0\nDETECTOR rec[-1]"))
    assert max(jaxqed.fit(model, np.zeros((1000, 1), bool)).noise.values()) < 0.01
