"""Rotations and damping, against density matrices and published values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stim

import jaxqed
from jaxqed.circuits.reading import parse_circuit
from tests.reference import coherent
from tests.reference.measure import slope
from tests.support import close

slow = pytest.mark.slow
READ = "M 0\nOBSERVABLE_INCLUDE(0) rec[-1]"
PAIR = "M 0 1\nDETECTOR rec[-1] rec[-2]\nOBSERVABLE_INCLUDE(0) rec[-1]"


def model_of(text, *args, **options):
    return jaxqed.CircuitModel(parse_circuit(text, "the test"), *args, **options)


def results(model, noise):
    rates = model.rates(noise)
    both = jnp.stack([rates.acceptance, rates.logical_error])
    return jnp.concatenate([both, model.observable_errors(noise), model.expectations(noise)])


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in range(1, 25))])
def test_random_circuits_match_a_density_matrix(seed):
    text = coherent.circuit(seed)
    close(results(model_of(text), {"scale": 0.7}), coherent.results(text, 0.7), 0, 1e-13)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in range(1, 8))])
def test_gradients_by_noise_and_angles_match_a_density_matrix(seed):
    text = coherent.circuit(seed, controlled=False)
    model = model_of(text)

    def error(scale, shift):
        return model.rates({"scale": scale, "angles": model.angles + shift}).logical_error

    by_scale = slope(lambda x: coherent.results(text, x)[1], 1.0, 1e-2)
    by_angle = slope(lambda x: coherent.results(text, 1, x)[1], 0.0, 1e-3)
    close(jax.jit(jax.grad(error, (0, 1)))(1.0, 0.0), [by_scale, by_angle], 1e-7)


@pytest.mark.parametrize(
    "text,acceptance,error",
    [
        (f"H 0\nT 0\nH 0\n{READ}", 1, 0.14644660940672624),
        (f"h 0\nREPEAT 3 {{\nS_DAG[T:mine] 0\n}}\nH 0\n{READ}", 1, 0.14644660940672624),
        (
            f"REPEAT 2 {{\nr_x(0.02) 0\n}}\nR_X(0.04) 1\n{PAIR}",
            0.9921457902821581,
            1.566753998477753e-05,
        ),
        (f"X 0 1\nI_ERROR[amplitude_damping](0.1) 0 1\n{PAIR}", 0.82, 0.012195121951219516),
        (f"RX 0\nI[R_Z(theta=0.1*pi)] 0\nZ_ERROR(0.1) 0\nH 0\n{READ}", 1, 0.11957739348193855),
    ],
)
def test_small_circuits(text, acceptance, error):
    rates = model_of(text).rates()
    close([rates.acceptance, rates.logical_error], [acceptance, error], 1e-9)


@pytest.mark.parametrize(
    "distance,scale,acceptance,error",
    [
        (3, 0.5, 0.8285997036075838, 1.640659386156274e-07),
        (3, 1, 0.6867847489562792, 8.982790954282404e-07),
        (3, 2, 0.4722572210625386, 5.691897171806141e-06),
        (3, 10, 0.02491159568061165, 0.0008711084809968267),
        pytest.param(5, 0.1, 0.3791841371672007, 2.8461655010721e-10, marks=slow),
        pytest.param(5, 0.2, 0.1439555840959422, 3.328425371418043e-09, marks=slow),
        pytest.param(5, 0.4, 0.02082636419217742, 5.175102366142221e-08, marks=slow),
    ],
)
def test_cultivation_matches_wan_and_zapirain(public, distance, scale, acceptance, error):
    circuit = jaxqed.read_circuit(public(f"cultivation_d{distance}_t_gates.stim"))
    rates = jaxqed.CircuitModel(circuit).rates({"scale": scale})
    close(rates.acceptance, acceptance, 1e-9)
    close(rates.logical_error, error, 1e-7 if distance == 3 else 1e-6)


@slow
def test_the_leading_term_of_cultivation(public):
    model = jaxqed.CircuitModel(jaxqed.read_circuit(public("cultivation_d3_t_gates.stim")))
    curvature = jax.hessian(lambda p: model.rates({"scale": p / 1e-3}).logical_error)(0.0)
    close(curvature / 2, 32 / 75, 1e-9)


def test_a_quarter_turn_is_clifford_until_its_angle_varies():
    model = model_of(f"R_X(0.5) 0\nR_X(-1.5) 0\nX_ERROR(1e-30) 0\n{READ}")
    close([model.rates().logical_error, *model.expectations()], [1e-30, -1])
    close(model.angles, [np.pi / 2, -1.5 * np.pi])
    close(model.rates({"angles": model.angles + 0.1}).logical_error, np.sin(0.1) ** 2)


def test_an_undecided_observable_has_only_an_expectation():
    clifford = model_of(f"H 0\nX 1\nM(0.1) 1\nOBSERVABLE_INCLUDE(1) rec[-1]\n{READ}")
    close(clifford.expectations(), [0, -0.8])
    turned = model_of(f"H 0\nT 0\nI_ERROR[amplitude_damping](0.2) 0\n{READ}")
    close(turned.expectations(), [0.2])
    for model in (clifford, turned):
        with pytest.raises(jaxqed.JaxqedError, match=r"L0 is not deterministic.*expectations"):
            model.rates()


def test_paulis_as_observables():
    includes = "OBSERVABLE_INCLUDE(0) X0\nOBSERVABLE_INCLUDE(1) Y0"
    model = model_of(f"H 0\nR_Z(-0.2) 0\n{includes}")
    close(model.expectations(), [np.cos(0.2 * np.pi), -np.sin(0.2 * np.pi)])
    with pytest.raises(jaxqed.JaxqedError, match="anticommute"):
        model.rates()
    close(model_of("X 0\nX_ERROR(0.1) 0\nOBSERVABLE_INCLUDE(0) Z0").expectations(), [-0.8])


def test_many_observables():
    lines = [f"R_X(0.1) {q}\nM {q}\nOBSERVABLE_INCLUDE({q}) rec[-1]" for q in range(9)]
    model = model_of("\n".join(lines))
    close(model.rates().logical_error, 1 - np.cos(0.05 * np.pi) ** 18)
    close(model.expectations(), [np.cos(0.1 * np.pi)] * 9)


def test_noise_models_budgets_sweeps_and_fits():
    model = model_of(f"R_X(0.1) 0\nCX 0 1\n{PAIR}", noise_model="paper", p=0.01)
    text = "R_X(0.1) 0\nDEPOLARIZE1(0.01) 0\nCX 0 1\nDEPOLARIZE2(0.01) 0 1\nM(0.01) 0\n"
    text += PAIR.replace("M 0 1", "M(0.01) 1")
    acceptance, error = coherent.results(text, 2)[:2]
    close(jaxqed.sweep(model, scale=[2.0])["logical_error"], [error])
    elasticity = slope(lambda x: np.log(coherent.results(text, x)[1]), 1.0, 1e-2)
    close(jaxqed.error_budget(model).logical_error.elasticities.sum(), elasticity, 1e-7)
    counts = jaxqed.Counts(1e12, round(1e12 * acceptance), round(1e12 * acceptance * (1 - error)))
    close(jaxqed.fit(model, counts).noise["scale"], 2, 1e-6)


def test_a_result_near_the_floor_warns():
    model = model_of(f"R_X(1e-8) 0\n{READ}")
    with pytest.warns(jaxqed.JaxqedWarning, match="rounding floor"):
        close(model.rates().logical_error, (np.pi * 1e-8 / 2) ** 2, 0, 1e-15)


def test_too_many_rotations_are_refused_with_their_width():
    rng, lines = np.random.default_rng(0), []
    for _ in range(12):
        qubits = " ".join(map(str, rng.permutation(40)))
        lines += [f"R_Y(0.1) {qubits}", f"CX {qubits}"]
    model = model_of("\n".join([*lines, READ]))
    with pytest.raises(jaxqed.TooLargeError, match=rf"{model.cost().width} bits.*rotation"):
        model.rates()


@pytest.mark.parametrize(
    "text,message",
    [
        ("R_Z 0", "line 1.*units of pi"),
        ("T(0.1) 0", "takes no angle"),
        ("H 0\nCCZ 0 1 1", "line 2.*3 different qubits"),
        ("R_Z(pi/4) 0", "write it like R_Z"),
        ("I[R_Z(0.1)] 0", "looks like a rotation"),
        ("H[R_Z(theta=0.1*pi)] 0", "looks like a rotation"),
        ("I_ERROR[amplitude_damping] 0", "needs one probability"),
        ("CS 0 1", "non-Clifford gate CS"),
    ],
)
def test_bad_spellings(text, message):
    with pytest.raises(jaxqed.JaxqedError, match=message):
        model_of(text)


def test_stand_ins_are_never_taken_for_clifford_gates():
    with pytest.raises(jaxqed.JaxqedError, match="multiple of pi/2"):
        jaxqed.CycleModel(jaxqed.Code.named("4,2,2"), gate=stim.Circuit("I[R_Z(theta=0.1*pi)] 0"))
    with pytest.warns(jaxqed.JaxqedWarning, match="ignored"):
        model_of("I_ERROR[leakage](0.1) 0")


def including(text):
    return model_of(text.replace("|", "\n").replace("L(", "OBSERVABLE_INCLUDE("))


def test_included_paulis_commute_as_products_and_in_time():
    split = including("RX 0|CX 0 1|R_Z(0.1) 0|X_ERROR(0.1) 0|L(0) X0|L(0) X1|L(1) Z0|L(1) Z1")
    close(split.rates().logical_error, 1 - 0.9 * np.cos(0.05 * np.pi) ** 2)
    apart = including("RX 0|T 0|Z_ERROR(0.01) 0|T_DAG 0|L(0) X0|R 0|X_ERROR(0.01) 0|L(1) Z0")
    close(apart.rates().logical_error, 0.0199)
    for text in ("R_Y(0.25) 0|L(0) Z0|H 0|L(1) Z0", "L(0) X0|L(1) Z0|R_X(0.1) 0|L(0) X0|L(1) Z0"):
        with pytest.raises(jaxqed.JaxqedError, match="anticommute"):
            including(text).rates()
    with pytest.warns(jaxqed.JaxqedWarning, match="does not commute with what is read"):
        including("R_Y(0.25) 0|L(0) X0|M 0|DETECTOR rec[-1]").expectations()


def test_the_floor_covers_a_long_run_of_equal_rotations():
    turns = "REPEAT 200 {|R_Z(0.49) 0|R_Z(-0.49) 0|}"
    with pytest.warns(jaxqed.JaxqedWarning, match="off by 4e-14"):
        found = including(f"RX 0|{turns}|Z_ERROR(1e-12) 0|MX 0|L(0) rec[-1]").rates()
    close(found.logical_error, 1e-12, 0, 4e-14)


def test_a_preparation_is_judged_by_its_true_gates():
    def prepared(gates):
        circuit = parse_circuit(f"RX 0\nCX 0 1\n{gates}", "the test")
        return jaxqed.CircuitModel.preparation(circuit, jaxqed.Code(["XX"], ["ZZ"]), p=0)

    prepared("S 0\nT_DAG 0 0")
    with pytest.warns(jaxqed.JaxqedWarning, match=r"stabilizer 0 .* mean of 0.707"):
        prepared("T 0")
    with pytest.raises(jaxqed.JaxqedError, match=r"stabilizer 0 .* is random"):
        prepared("T 0 0")


@pytest.mark.parametrize("tag", ["RX(theta=0.1*pi)", "mine,R_X(theta=0.1*pi)"])
def test_a_misspelt_rotation_is_refused(tag):
    with pytest.raises(jaxqed.JaxqedError, match="looks like a rotation"):
        model_of(f"I[{tag}] 0\n{READ}")


def test_noiseless_values_are_found_without_room_for_a_gradient(monkeypatch):
    monkeypatch.setattr("jaxqed.faults.coherent._ROW_BYTES", 0)
    reads = "M 0 1|DETECTOR rec[-2]|L(0) rec[-1]"
    rates = including(f"R_X(0.875) 0|R_Y(0.125) 1|{reads}").rates()
    close([rates.discard, rates.logical_error], np.sin(np.pi / 16) ** 2)


def test_the_slope_at_full_damping():
    once = including("X 0|I_ERROR[amplitude_damping](1) 0|X 0|M 0|L(0) rec[-1]")
    close(jax.grad(lambda scale: once.rates({"scale": scale}).logical_error)(1.0), 1)
    # Two roots of 1 - gamma make the coherence 1 - gamma, whose slope is finite.
    twice = including("RX 0|I_ERROR[amplitude_damping](1) 0 0|MX 0|L(0) rec[-1]")
    close(jax.grad(lambda scale: twice.rates({"scale": scale}).logical_error)(1.0), 0.5, 1e-7)


def test_a_check_that_rejects_noiseless_shots_is_named():
    model = including("RX 0|T 0|X_ERROR(0.01) 1|MX 0|M 1|DETECTOR rec[-2]|L(0) rec[-1]")
    with pytest.warns(jaxqed.JaxqedWarning, match=r"without noise, D0 rejects 14\.6%"):
        close(model.rates().discard, np.sin(np.pi / 8) ** 2)


@pytest.mark.parametrize(
    "line",
    [
        "I_ERROR[LEAKAGE_TRANSITION_1: (0.01, U-->2)] 0",
        "II_ERROR[crosstalk](0.1) 0 1",
        "I[LEAKAGE_CONTROLLED_ERROR: (0.1, 2-->X)] 0",
    ],
)
def test_another_tools_noise_is_not_ignored_in_silence(line):
    with pytest.warns(jaxqed.JaxqedWarning, match="is ignored"):
        model_of(f"{line}\n{PAIR}")
