"""Cycles against the dense construction, Stim sampling and a density matrix."""

import jax
import numpy as np
import pytest
import stim

import jaxqed
from jaxqed import Code, CycleModel, JaxqedError, TooLargeError
from tests.reference import dense, density, generate
from tests.reference.measure import assert_matches_stim
from tests.support import NOISE, close, named

CLASSES = {"p1": 0.004, "p2": 0.011, "readout": 0.02, "reset": 0.007, "eta": 0.006}


@pytest.mark.parametrize(
    "seed,n,k,redundant", [(1, 3, 1, True), (2, 4, 0, False), (3, 5, 2, False)]
)
def test_random_codes_match_the_dense_construction_and_stim(seed, n, k, redundant):
    code = Code(*generate.code(seed, n, k, redundant))
    model = CycleModel(code, target=(1 << k) - 1)
    strengths = np.random.default_rng(seed).uniform(0.002, 0.02, len(CLASSES))
    noise = dict(zip(CLASSES, strengths, strict=True))
    wanted, kernel = dense.Cycle(code).cycle(noise, 3), model.cycle_kernel(noise, 3)
    close(kernel, wanted)
    close(kernel.sum(0), 1, 1e-13)
    assert kernel.min() >= 0
    rates = model.rates(noise, 3)
    close([rates.rejection, rates.logical_error], dense.rates(wanted), 1e-9, 1e-15)
    acceptance, infidelity = dense.follow([wanted] * 3)
    assert_matches_stim(model.to_stim(noise, 3, 3), acceptance[3], infidelity[3])


def test_each_kernel_matches_the_dense_construction():
    model, reference = named("4,2,2"), dense.Cycle(Code.named("4,2,2"))
    close(model.check_kernel(NOISE), reference.check(NOISE))
    close(model.gate_kernel(NOISE), reference.gate(1e-3))
    close(model.accepted_block(NOISE, 7), reference.cycle(NOISE, 7)[:-1, :-1])
    joint = model.joint_kernel(NOISE)
    close(joint.sum(0), 1, 1e-13)
    close(jaxqed.analysis.reduce_kernel(joint, 2), reference.check(NOISE))


@pytest.mark.parametrize("stabilizers", [["XXXX", "ZZZZ"], ["-XYZ", "YXZ"]])
def test_populations_of_a_coherent_state_follow_the_kernel(stabilizers):
    code, rng = Code(stabilizers), np.random.default_rng(0)
    state = rng.normal(size=2**code.n) + 1j * rng.normal(size=2**code.n)
    rho = np.outer(state, state.conj()) / np.vdot(state, state)
    basis = [density.projector([*code.logicals, *code.generators], q) for q in range(2**code.n)]
    block = CycleModel(code).accepted_block({"eps": 0.02, "eta": 0.01}, 2)
    populations = np.array([np.trace(p @ rho).real for p in basis])
    for _ in range(2):
        rho, populations = density.cycle(rho, code.stabilizers, 0.02, 0.01, 2), block @ populations
        close(populations, [np.trace(p @ rho).real for p in basis])


def test_general_channels_and_strengths_by_qubit():
    model = named("4,2,2")
    noise = {"p1": {"X": 0.01, "Z": 0.002}, "p2": {"XI": 0.01, "ZY": 0.02}, "readout": 0.01}
    noise["eta"] = {"Y": np.array([0.01, 0, 0.02, 0.03]), "Z": 0.004}
    by_qubit = [{"Y": y, "Z": 0.004} for y in noise["eta"]["Y"]]
    wanted = dense.Cycle(model.code).cycle({**noise, "eta": by_qubit}, 4)
    rates = model.rates(noise, 4)
    close([rates.rejection, rates.logical_error], dense.rates(wanted))


@pytest.mark.parametrize("bias,z", [(0.5, 1 / 3), (9.0, 0.9), (np.inf, 1.0)])
def test_bias_is_the_ratio_of_z_to_x_and_y(bias, z):
    model, other = named("4,2,2"), 0.01 * (1 - z) / 2
    wanted = dense.Cycle(model.code).gate({"X": other, "Y": other, "Z": 0.01 * z})
    close(model.gate_kernel({"eta": 0.01, "bias": bias}), wanted)


@pytest.mark.slow
def test_idle_noise_and_check_strengths_by_qubit_match_stim():
    model = named("4,2,2")
    noise = {"eps": np.linspace(0.001, 0.02, 6), "eta": 0.002, "idle": 0.003, "bias": 2.0}
    circuit, path = model.to_stim(noise, 2, 2), model.trajectory(noise, 2, 2)
    assert "[idle]" in str(circuit)
    assert_matches_stim(circuit, path.acceptance[2], path.infidelity[2])


@pytest.mark.parametrize("eta", [0.75, 0.9, 1.0])
def test_layers_at_and_past_full_depolarization(eta):
    model, noise = named("4,2,2"), {"eps": 0.01, "eta": eta}
    wanted = dense.Cycle(model.code).cycle(noise, 3)
    close(model.cycle_kernel(noise, 3), wanted, 1e-9)
    close(model.rates(noise, 3).rejection, dense.rates(wanted)[0])


def test_real_m_is_a_root_of_the_layer():
    half = named("4,2,2").gate_kernel(NOISE, 1.5)
    close(half @ half, named("4,2,2").gate_kernel(NOISE, 3))


@pytest.mark.slow
def test_unequal_layers_and_intervals():
    model = named("4,2,2")
    reference, layers = dense.Cycle(model.code), [{"eta": 0.01}, {}, {"eta": {"X": 0.03}}]
    check, gate = reference.check(NOISE), reference.gate
    mixed = check @ gate({"X": 0.03}) @ gate(1e-3) @ gate(0.01)
    close(model.cycle_kernel(NOISE, layers), mixed)
    close(model.rates(NOISE, layers).physical_error, 1 - 0.99 * 0.999 * 0.97)
    path = model.trajectory(NOISE, [layers, 5], 2)
    close([path.acceptance, path.infidelity], dense.follow([mixed, reference.cycle(NOISE, 5)]))
    path = model.trajectory(NOISE, [1, 20, 3], 3)
    wanted = dense.follow([reference.cycle(NOISE, m) for m in (1, 20, 3)])
    close([path.acceptance, path.infidelity], wanted)
    assert_matches_stim(model.to_stim(NOISE, [1, 20, 3], 3), wanted[0][3], wanted[1][3])


@pytest.mark.parametrize("name,cycles", [("shor", 5), ("iceberg:10", 2)])
def test_codes_past_the_dense_method(name, cycles):
    model = named(name)
    path = model.trajectory(CLASSES, 2, cycles)
    wanted = dense.follow([dense.Cycle(model.code).cycle(CLASSES, 2)] * cycles)
    close([path.acceptance, path.infidelity], wanted)


@pytest.mark.slow
def test_three_unrolled_cycles_of_a_large_code_match_stim():
    model, noise = named("iceberg:40"), {"eps": 1e-3, "eta": 2e-4}
    path = model.trajectory(noise, [1, 9, 2], 3)
    assert_matches_stim(model.to_stim(noise, [1, 9, 2], 3), path.acceptance[3], path.infidelity[3])


def test_a_long_trajectory_outlives_the_underflow_of_its_acceptance():
    model = named("5,1,3")
    path = model.trajectory(NOISE, 1, 100_000)
    block = dense.Cycle(model.code).cycle(NOISE, 1)[:-1, :-1]
    largest = np.abs(np.linalg.eigvals(block)).max()
    state = np.linalg.matrix_power(block / largest, 100_000)[:, 0]
    assert path.acceptance[-1] == 0
    close(path.correctness[-1], state[0] / state.sum(), 1e-9)
    close(path.log_acceptance[-1], 100_000 * np.log(largest) + np.log(state.sum()), 1e-9)


def test_the_unencoded_baseline_has_k_qubits():
    rates = CycleModel(Code.named("4,2,2"), baseline="unencoded").rates(NOISE, 10)
    close(rates.physical_error, 1 - 0.999**20)
    close(rates.efficiency, (1 - 0.999**20 - rates.logical_error) / rates.rejection)


def test_states_are_ordered_logical_leakage_rejected():
    model = CycleModel(Code.named("4,2,2"), target="10")
    sectors = [model.state(i).sector for i in range(17)]
    assert sectors == ["logical"] * 4 + ["leakage"] * 12 + ["rejected"]
    assert model.state(0).logical == (1, 0)
    assert model.state(model.code.mask("ZIII")).syndrome == (1, 0)


def test_efficiency_is_undefined_without_rejection():
    rates = named("4,2,2").rates({"eps": 0.0, "eta": 0.0}, 1)
    assert rates.rejection == rates.logical_error == 0 and np.isnan(rates.efficiency)


def test_models_and_results_are_immutable_pytrees():
    model = named("4,2,2")
    assert jax.jit(lambda model: model)(model) == CycleModel(Code.named("422")) != named("5,1,3")
    for owner, field in ((model, "code"), (model.rates(NOISE), "rejection"), (model.code, "n")):
        with pytest.raises(AttributeError):
            setattr(owner, field, 0)


@pytest.mark.parametrize(
    "noise,m,message",
    [
        ({"eps": 1.5}, 1, "eps is 1.5"),
        ({"eps": 1e-3, "eta": -1e-9}, 1, "eta is -1e-09"),
        ({"eps": 1e-3, "readout": np.nan}, 1, "readout is nan"),
        ({"eps": "0.1"}, 1, "Give a real number"),
        ({"esp": 1e-3}, 1, "Unknown noise key 'esp'.*'eps'.*'readout'"),
        ({"eta": 1e-3}, 1, "nor 'eps'"),
        ({"eps": [1e-3, 2e-3]}, 1, "or 6 for one on each qubit"),
        ({"eps": 0, "eta": {"X": 0.6, "Z": 0.6}}, 1, "sum to 1.2"),
        ({"eps": 0, "p2": {"X": 0.1}}, 1, "Unknown Pauli in p2"),
        (1e-3, 1, "Give a dict"),
        (NOISE, 0, "m is 0"),
        (NOISE, np.inf, "m is inf"),
        ({"eps": 0, "eta": 0.9}, 1.5, "no fractional power"),
    ],
)
def test_bad_noise_is_named(noise, m, message):
    with pytest.raises(JaxqedError, match=message):
        named("4,2,2").rates(noise, m)


def test_bad_models_are_named():
    code = Code.named("4,2,2")
    for arguments, message in [
        ({"target": 4}, "The target is 4"),
        ({"baseline": "none"}, "Unknown baseline"),
        ({"check": "flag"}, "Did you mean 'flagged'"),
        ({"data": [0, 1, 2, 2]}, "4 different indices"),
        ({"check": stim.DetectorErrorModel()}, "Expected a stim.Circuit"),
    ]:
        with pytest.raises(JaxqedError, match=message):
            CycleModel(code, **arguments)


def test_what_is_too_large_is_refused_with_its_size():
    with pytest.raises(TooLargeError, match=r"2\^20 states, needs 32 TiB.*rates"):
        named("iceberg:20").check_kernel(NOISE)
    with pytest.raises(TooLargeError, match=r"2\^40 labels"):
        named("iceberg:40").trajectory(NOISE, 1, 1000)
    with pytest.raises(TooLargeError, match=r"bits, needs .* first_order works"):
        named("surface:9").rates(NOISE)
