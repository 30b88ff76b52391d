"""Files of detection events, and fits to them."""

import re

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
    assert found.p_value > 1e-3 and found.degrees_of_freedom > 10


def test_a_fit_separates_the_classes():
    assert_recovers(CIRCUIT, {"DEPOLARIZE1": 0.6, "DEPOLARIZE2": 1.5, "X_ERROR": 3.0})


@pytest.mark.slow
def test_a_fit_to_a_surface_code(public):
    circuit = jaxqed.read_circuit(public("surface_d3.stim"))
    assert_recovers(circuit, {"DEPOLARIZE1": 0.7, "DEPOLARIZE2": 1.5, "M": 1.2})


def write(path, bits, **columns):
    stim.write_shot_data_file(data=bits, path=path, format=path.suffix[1:], **columns)
    return path


@pytest.mark.parametrize("kind", ["01", "b8", "r8", "ptb64", "hits", "dets"])
def test_stims_files(tmp_path, kind):
    model, path = jaxqed.CircuitModel(CIRCUIT), tmp_path / f"shots.{kind}"
    results = CIRCUIT.compile_sampler(seed=0).sample(448)
    both = CIRCUIT.compile_m2d_converter().convert(measurements=results, append_observables=True)
    events = both[:, :8]
    assert np.array_equal(jaxqed.read_events(write(path, events, num_detectors=8), model), events)
    write(path, both, num_detectors=8, num_observables=1)
    assert np.array_equal(jaxqed.read_events(path, model, holds="events+observables"), events)
    with pytest.warns(jaxqed.JaxqedWarning, match="observables in .* 448 shots"):
        assert np.array_equal(jaxqed.read_events(path, model), events)
    write(path, results, num_measurements=9)
    assert np.array_equal(jaxqed.read_events(path, model, holds="measurements"), events)


def test_a_hits_file_of_one_detector(tmp_path):
    model = jaxqed.CircuitModel(stim.Circuit("M(0.1) 0 1\nDETECTOR rec[-1] rec[-2]"))
    for name, format in (("a.hits", None), ("a.txt", "hits")):
        (tmp_path / name).write_bytes(b"0\r\n\r\n\r\n0\r\n\r\n")
        events = jaxqed.read_events(tmp_path / name, model, format)
        assert events.ravel().tolist() == [1, 0, 0, 1, 0]
    with pytest.raises(jaxqed.JaxqedError, match="01 format or in its hits format"):
        jaxqed.read_events(tmp_path / "a.txt", model)


def surface(rounds, p):
    return stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=3, rounds=rounds, after_clifford_depolarization=p
    )


@pytest.mark.parametrize("kind,shots", [("b8", 1920), ("ptb64", 1536)])
def test_appended_observables_do_not_change_the_shots_unnoticed(tmp_path, kind, shots):
    circuit = surface(3, 1e-4)
    model = jaxqed.CircuitModel(circuit)
    both = circuit.compile_detector_sampler(seed=0).sample(shots, append_observables=True)
    path = write(tmp_path / f"a.{kind}", both, num_detectors=24, num_observables=1)
    with pytest.raises(jaxqed.JaxqedError, match=f"either .* shots of events, or {shots:,} with"):
        jaxqed.read_events(path, model)
    assert np.array_equal(jaxqed.read_events(path, model, holds="events+observables"), both[:, :24])


@pytest.mark.parametrize("kind", ["01", "b8", "r8", "ptb64", "hits", "dets"])
def test_measurements_are_not_taken_for_events(tmp_path, kind):
    results = surface(1, 0.01).compile_sampler(seed=1).sample(2048)
    path = write(tmp_path / f"a.{kind}", results, num_measurements=17)
    with pytest.raises(jaxqed.JaxqedError, match="--holds measurements"):
        jaxqed.read_events(path, jaxqed.CircuitModel(surface(1, 0.01)))


def test_the_command_converts_measurements(cli):
    surface(1, 0.01).to_file("a.stim")
    surface(1, 0.015).compile_sampler(seed=1).sample(4000, bit_packed=True).tofile("a.bin")
    assert "give their --format" in cli.error("fit a.stim a.bin")
    assert "measurement results" in cli.error("fit a.stim a.bin --format b8")
    printed = cli("fit a.stim a.bin --format b8 --holds measurements --vary scale")
    assert "to 4,000 shots" in printed and "Goodness of fit" in printed
    estimate, error = map(float, re.search(r"^scale +(\S+) +(\S+)", printed, re.M).groups())
    assert abs(estimate - 1.5) < 3 * error < 0.2
    cli("fit a.stim a.bin --format b8 --holds events --vary scale")
    assert "fits the events badly" in cli.err


def test_measurements_with_t_gates_are_compared_with_their_true_noiseless_values(tmp_path):
    (tmp_path / "a.stim").write_text("RX 0\nT 0\nT 0\nT 0\nT 0\nMX(0.1) 0\nDETECTOR rec[-1]")
    (tmp_path / "a.01").write_text("1\n1\n0\n")
    model = jaxqed.CircuitModel(jaxqed.read_circuit(tmp_path / "a.stim"))
    events = jaxqed.read_events(tmp_path / "a.01", model, holds="measurements")
    assert events.ravel().tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    "name,text,message",
    [
        ("a.01", "0101\n", "line 1.*8 digits"),
        ("a.01", "010100001\n\n0101\n", "line 3.*9 digits"),
        ("a.dets", "shot D1\nshot D8\n", "line 2.*8 detectors"),
        ("a.dets", "shot M1\n", "fit its measurements"),
        ("a.hits", "1\n\n1,99\n", "line 3"),
        ("a.ptb64", "abc", "3 bytes"),
        ("a.01", "\n", "No shots"),
        ("a.b8", "", "No shots"),
        ("a.txt", "shots,accepted\n", "Cannot tell the format"),
    ],
)
def test_bad_files(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(jaxqed.JaxqedError, match=message):
        jaxqed.read_events(tmp_path / name, jaxqed.CircuitModel(CIRCUIT))


@pytest.mark.filterwarnings("ignore::jaxqed.JaxqedWarning")
@pytest.mark.parametrize(
    "repeats,noise",
    [([100, 9900], {"M": 0, "X_ERROR": 1}), ([0, 1000], {"M": 0, "X_ERROR": 0})],
)
def test_a_class_that_is_absent_is_fitted_as_zero(repeats, noise):
    text = "X_ERROR(0.01) 0\nCX 0 1\nM(0.01) 0 1\nDETECTOR rec[-1]\nDETECTOR rec[-2]"
    events = np.repeat([[True, True], [False, False]], repeats, 0)
    found = jaxqed.fit(jaxqed.CircuitModel(stim.Circuit(text)), events)
    assert found.noise == pytest.approx(noise, abs=1e-4) and found.shots == sum(repeats)


def test_a_bad_fit_names_its_likely_cause():
    events = CIRCUIT.compile_detector_sampler(seed=0).sample(5000)
    with pytest.warns(jaxqed.JaxqedWarning, match="badly.*Give the rejected shots too"):
        found = jaxqed.fit(jaxqed.CircuitModel(CIRCUIT, [2]), events[~events[:, 2]], "scale")
    assert found.p_value < 1e-9
