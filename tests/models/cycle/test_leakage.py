"""A cycle whose qubits leak, against the same cycles as one circuit and against brute force."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxqed
from jaxqed import Code, CycleModel, JaxqedError, JaxqedWarning, TooLargeError, analysis, optimize
from jaxqed.models.cycle.marks import powers
from tests.models.cycle.leaky import (
    check_text,
    circuit_rates,
    heralds,
    model_of,
    read,
    unrolled,
    usual_check,
    usual_layer,
)
from tests.reference.marked import Experiment

PAIR = Code(["ZZ"])
FOUR = Code.named("4,2,2")
CHECK = usual_check(PAIR, 0.01, 0.02, 0.1, heralds([0, 1], 0.3))
LAYER = usual_layer(PAIR, 0.01, 0.02, 0.1)
unsettled = pytest.mark.filterwarnings("ignore:Leaked qubits outlast")
other_rule = pytest.mark.filterwarnings("ignore:A qubit may be leaked where the rule differs")


def ending(path, cycle=-1):
    return np.array([path.acceptance[cycle], path.infidelity[cycle]])


def random_cycle(code, seed):
    rng = np.random.default_rng(seed)

    def chance():
        return round(rng.uniform(0.01, 0.1), 3)

    def transport():
        return rng.choice(["", f"({chance()},0,0,{chance()})", f"(0,{chance()},{chance()},0)"])

    def marks(qubits, count):
        names = ["LEAKAGE", "LEAKAGE", "RELAX", "DEPOLARIZE1", "HERALD_LEAKAGE_EVENT", "RL"]
        lines = []
        for name in rng.choice(names, count):
            lines.append(f"{name}{f'({chance()})' * (name != 'RL')} {rng.choice(qubits)}")
            lines += ["DETECTOR rec[-1]"] * name.startswith("HERALD")
        return "\n".join(lines)

    data = list(range(code.n))
    first, second = rng.choice(data, 2, replace=False)
    name = rng.choice(["CZ", "CX"])
    joined = f"{name}{transport()} {first} {second}\n{marks(data, 2)}\n{name} {first} {second}"
    swapped = f"SWAP {first} {second}\n{marks(data, 2)}\nSWAP {first} {second}"
    parts = [f"LEAKAGE({chance()}) {first}", marks(data, 3), joined, swapped]
    layer = "\n".join(rng.permutation(parts[: 2 + seed % 3]))
    check = check_text(code, lambda pair: (transport(), marks(pair.split(), 2)), marks(data, 2))
    return check, layer


@other_rule
@pytest.mark.parametrize(
    ("code", "seed"),
    [
        (PAIR, 2),
        *(pytest.param(PAIR, seed, marks=pytest.mark.slow) for seed in range(3, 15)),
        *(pytest.param(FOUR, seed, marks=pytest.mark.slow) for seed in range(6)),
    ],
)
def test_a_random_cycle_equals_its_unrolled_circuit(code, seed):
    check, layer = random_cycle(code, seed)
    intervals = [3, 1, 2]
    path = model_of(code, check, layer).trajectory({}, intervals, 3)
    expected = circuit_rates(unrolled(code, check, [[layer] * m for m in intervals]))
    np.testing.assert_allclose(ending(path), expected, 1e-10)
    np.testing.assert_allclose(
        path.rejection, 1 - path.acceptance[1:] / path.acceptance[:-1], 1e-10
    )


@pytest.mark.slow
@other_rule
def test_marks_go_along_with_a_swap_that_keeps_the_labels():
    code = Code(["XXI", "ZZI"])
    check = usual_check(code, 0.01, 0.02, ending=heralds([1], 0.2))
    layer = "SWAP 0 1\nLEAKAGE(0.05) 0\nRELAX(0.3) 1"
    path = model_of(code, check, layer).trajectory({}, 3, 2)
    expected = circuit_rates(unrolled(code, check, [[layer] * 3] * 2))
    np.testing.assert_allclose(ending(path), expected, 1e-10)


@pytest.mark.slow
def test_a_cycle_equals_density_matrices():
    final = "M 0 1\nOBSERVABLE_INCLUDE(0) rec[-1]\nOBSERVABLE_INCLUDE(1) rec[-2]"
    experiment = Experiment("\n".join([LAYER, LAYER, CHECK] * 2 + [final]), 3)
    # Without feedback, a shot is accepted and right if its whole record is 0.
    ends = np.zeros(2)
    for (_, record), rho in experiment.states.items():
        ends[int(any(record[-2:]))] += 0 if any(record[:-2]) else np.trace(rho).real
    path = model_of(Code(["ZZ"], logicals=["ZI"]), CHECK, LAYER).trajectory({}, 2, 2)
    np.testing.assert_allclose(ending(path), [ends.sum(), ends[1] / ends.sum()], 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("check", "layer", "noise"),
    [
        ("paper", usual_layer(FOUR, 0.01, 0.02), {"eps": 0.01, "idle": 0.002}),
        ("flagged", "LEAKAGE(0.05) 1", {"eps": 0.01, "LEAKAGE": 0.5}),
        (usual_check(FOUR, 0.01, 0.02), None, {"eta": 0.01}),
        (check_text(FOUR, lambda _: ("", ""), "HERALD_LEAKAGE_EVENT 0\nDETECTOR rec[-1]\nRL 1"),
         usual_layer(FOUR, 0.01, 0.02), {"eps": 0.01}),
        (check_text(FOUR, lambda _: ("", "LEAKAGE(0.02) 4")), None, {"eta": 0.01}),
        ("paper", "LEAKAGE(0.05) 0 1\nHERALD_LEAKAGE_EVENT(0.2) 0 1\nRL 1", {"eps": 0.01}),
    ],
)  # fmt: skip
def test_either_circuit_may_leak_and_the_export_agrees(check, layer, noise):
    model = model_of(FOUR, check, layer, target=1)
    exported = jaxqed.CircuitModel(model.to_stim(noise, 2, 3)).rates()
    expected = [exported.acceptance, exported.logical_error]
    np.testing.assert_allclose(ending(model.trajectory(noise, 2, 3)), expected, 1e-10)


@pytest.mark.slow
def test_unequal_layers_act_in_their_order():
    layers = [{"LEAKAGE": 3.0}, {"LEAKAGE": 0.0, "RELAX": 9.0}, {"LEAKAGE": 0.5}]
    texts = [usual_layer(PAIR, 0.01, *own) for own in [(0.06, 0.1), (0, 0.9), (0.01, 0.1)]]
    path = model_of(PAIR, CHECK, LAYER).trajectory({}, layers, 2)
    np.testing.assert_allclose(
        ending(path), circuit_rates(unrolled(PAIR, CHECK, [texts] * 2)), 1e-10
    )


@pytest.mark.slow
def test_a_cluster_too_large_for_direct_products():
    code = Code([f"{'I' * i}ZZ{'I' * (4 - i)}" for i in range(5)])
    chain = [f"CZ(0.1,0,0,0) {i} {i + 1}" for i in range(5)]
    layer = "\n".join([usual_layer(code, 0.01, 0.02), *chain, heralds([0], 0.5)])
    check = usual_check(code, 0.01, 0.01)
    model = model_of(code, check, layer)
    assert not model.evaluator.solver.kinds[0].is_direct
    expected = circuit_rates(unrolled(code, check, [[layer] * 3]))
    np.testing.assert_allclose(ending(model.trajectory({}, 3, 1)), expected, 1e-10)


def test_a_trillion_layers_keep_the_digits_of_a_two_state_chain():
    leak, relax, m = 1e-20, 1e-12, 1e12
    kept = np.array([[1 - leak, relax], [leak, 1 - relax]])[..., None]
    found = jax.jit(powers.repeated_layer)(powers.Passage(kept, np.zeros(2)), m)
    marked = leak / (leak + relax) * -np.expm1(m * np.log1p(-leak - relax))
    np.testing.assert_allclose(found.kept[1, 0, 0], marked, 1e-13)


@pytest.mark.slow
@unsettled
def test_small_rates_keep_their_digits():
    # Only the layer leaks. Its scramble passes the check half of the time, and then so does the
    # scrambled ancilla, so a quarter of each cycle's new marks and half of the old ones go on.
    model = model_of(PAIR, check_text(PAIR, lambda _: ("", "X_ERROR(0) 2")), "LEAKAGE(1e-14) 0")
    path = model.trajectory({}, 100, 2)
    np.testing.assert_allclose(path.rejection, [1e-12 / 2, 1e-12 * 3 / 4], 1e-10)
    np.testing.assert_allclose(model.rates({}, 100).rejection, path.rejection[1], 1e-13)


@pytest.mark.slow
@unsettled
@pytest.mark.parametrize("leakage", [0.0, 1.0])
def test_gradients_equal_those_of_the_unrolled_circuit(leakage):
    model = model_of(PAIR, CHECK, LAYER)
    circuit = jaxqed.CircuitModel(unrolled(PAIR, CHECK, [[LAYER] * 3] * 3))
    noise = {"LEAKAGE": leakage, "RELAX": 1.0, "HERALD_LEAKAGE_EVENT": 1.0, "DEPOLARIZE1": 1.0}
    for ours, theirs in [("acceptance", "acceptance"), ("infidelity", "logical_error")]:
        found = jax.grad(lambda x, n=ours: getattr(model.trajectory(x, 3, 3), n)[-1])(noise)
        expected = jax.grad(lambda x, n=theirs: getattr(circuit.rates(x), n))(noise)
        for key in noise:
            np.testing.assert_allclose(found[key], expected[key], 1e-10, 1e-14)


@pytest.mark.slow
def test_zero_leakage_is_the_plain_cycle_at_any_m():
    model = model_of(FOUR, "paper", usual_layer(FOUR))
    m = np.array([1, 2.5, 114])
    found = model.rates({"eps": 1e-3, "LEAKAGE": 0.0}, m)
    expected = CycleModel(FOUR).rates({"eps": 1e-3}, m)
    for name, value in vars(expected).items():
        np.testing.assert_allclose(getattr(found, name), value, 1e-10)


@pytest.mark.slow
def test_rates_warn_until_the_marks_are_cleared():
    with pytest.warns(JaxqedWarning, match="have not settled"):
        rates = model_of(FOUR, "paper", usual_layer(FOUR, 1e-4, 1e-4, 0)).rates({"eps": 1e-4}, 5)
    np.testing.assert_allclose(rates.physical_error, 1 - (1 - 1e-4) ** 10, 1e-10)
    cleared = model_of(FOUR, usual_check(FOUR, ending="RL 0 1 2 3"), usual_layer(FOUR))
    rejection = cleared.trajectory({}, 5, 30).rejection[-1]
    np.testing.assert_allclose(cleared.rates({}, 5).rejection, rejection, 1e-2)


@pytest.mark.slow
@unsettled
def test_studies_and_searches_follow_the_marks():
    model = model_of(PAIR, CHECK, LAYER)
    noise = {"LEAKAGE": 0.1, "DEPOLARIZE1": 0.1}
    intervals = np.arange(1, 61)
    swept = jaxqed.sweep(model, fixed=noise, m=intervals)
    path = model.trajectory(noise, 7, 2)
    np.testing.assert_allclose(swept["rejection"][6], path.rejection[1], 1e-12)
    assert optimize.interval(model, noise, max_m=60).m == 1 + swept["efficiency"].values.argmax()

    best = optimize.interval(model, noise, "error", depth=500, max_m=4)
    whole, rest = divmod(500, best.m)
    each = [best.m] * whole + [rest] * bool(rest)
    assert best.outcome.exact
    expected = ending(model.trajectory(noise, each, len(each)))
    np.testing.assert_allclose([best.outcome.acceptance, best.outcome.infidelity], expected, 1e-9)

    layers = [{"DEPOLARIZE1": factor} for factor in (0.1, 3.0, 0.2, 1.0)]
    placed = optimize.schedule(model, noise, layers)
    each = [layers[a:b] for a, b in zip((0, *placed.checks), placed.checks, strict=False)]
    expected = ending(model.trajectory(noise, each, len(each)))
    np.testing.assert_allclose(placed.outcome.infidelity, expected[1], 1e-10)


@pytest.mark.slow
@unsettled
def test_the_budget_has_a_line_for_leakage():
    model = model_of(PAIR, CHECK, LAYER)
    budget = jaxqed.error_budget(model, {}, 3)
    slope = jax.grad(lambda x: model.rates({"LEAKAGE": x}, 3).logical_error)(1.0)
    found = budget.logical_error
    np.testing.assert_allclose(found.classes["LEAKAGE"] * found.rate, slope, 1e-10)


def test_a_model_names_its_rule_and_survives_a_pickle():
    model = model_of(PAIR, CHECK, LAYER)
    assert "deltakit-stim" in model.leakage_rule
    assert pickle.loads(pickle.dumps(model)) == model != model_of(PAIR, CHECK, None)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.first_order(),
        lambda model: model.check_kernel({}),
        lambda model: model.gate_kernel({}),
        lambda model: model.accepted_block({}),
        lambda model: model.joint_kernel({}),
        lambda model: analysis.expansion(model),
        lambda model: analysis.perturbations(model, {}),
        lambda model: analysis.leading_efficiency(model, 1),
        lambda model: analysis.taylor_rates(model, 1),
        lambda model: analysis.taylor_kernel(model, 1),
        lambda model: analysis.truncated_kernel(model, {}, 1),
        lambda model: analysis.lookup_decoder(model),
        lambda model: analysis.correction_kernel(model, {}),
        lambda model: analysis.corrected_populations(model, {}, 1, 1),
    ],
)
def test_what_knows_only_labels_is_refused(call):
    with pytest.raises(JaxqedError, match="defined on labels alone"):
        call(model_of(PAIR, CHECK, LAYER))


def test_other_refusals():
    with pytest.raises(JaxqedError, match="skipped, which is no Pauli"):
        model_of(PAIR, "paper", "LOSS(0.1) 0")
    with pytest.raises(JaxqedError, match="LEAKAGE acts on qubit 5"):
        model_of(PAIR, "paper", "LEAKAGE(0.1) 5")
    with pytest.raises(JaxqedError, match="below 2"):
        model_of(PAIR, CHECK, LAYER).rates({}, 1e16)
    with pytest.raises(JaxqedError, match="differ in their leakage"):
        optimize.schedule(model_of(PAIR, CHECK, LAYER), {}, [{"LEAKAGE": 2.0}, {"LEAKAGE": 1.0}])


@pytest.mark.parametrize("n", [14, 40])
def test_a_wide_cycle_is_refused(n):
    code = Code(["X" * n, "Z" * n])
    with pytest.raises(TooLargeError, match="doubles the state"):
        model_of(code, usual_check(code), usual_layer(code)).rates({})


def test_a_mark_left_on_an_unreset_ancilla_is_warned_of():
    check = "CX 0 2 1 2\nLEAKAGE(0.1) 2\nM 2"
    with pytest.warns(JaxqedWarning, match="Ancilla 2 may be leaked"):
        CycleModel(PAIR, read(check))
    CycleModel(PAIR, read(f"R 2\n{check}"))
    CycleModel(PAIR, read(check.replace("M 2", "MR 2")))


def test_only_a_written_product_measurement_is_cautioned():
    with pytest.warns(JaxqedWarning, match="in MPP it scrambles no other"):
        model_of(PAIR, "MPP Z0*Z1", LAYER)


@pytest.mark.slow
def test_a_budget_with_a_depth_follows_the_marks():
    model = model_of(PAIR, CHECK, LAYER)
    noise = {"LEAKAGE": 1.0, "DEPOLARIZE1": 1.0}
    found = optimize.budget(model, noise, dict.fromkeys(noise, 1.0), 1.0, depth=12)
    whole, rest = divmod(12, found.m)
    each = [found.m] * whole + [rest] * bool(rest)
    expected = model.trajectory(found.noise, each, len(each)).infidelity[-1]
    np.testing.assert_allclose(found.value, expected, 1e-9)


@pytest.mark.slow
def test_the_commands_take_leaky_files(cli):
    Path("code.txt").write_text("ZZ\n")
    Path("check.stim").write_text(CHECK + "\nRL 0 1")
    Path("layer.stim").write_text(LAYER)
    model = model_of(PAIR, CHECK + "\nRL 0 1", LAYER)
    files = "code.txt --check check.stim --gate layer.stim"
    found = cli.json(f"analyze {files} --m 2 --budget")
    np.testing.assert_allclose(found["rejection"], model.rates({}, 2).rejection, 1e-12)
    best = cli.json(f"optimize interval {files}")
    assert best["m"] == optimize.interval(model, {}).m
    swept = cli.json(f"sweep {files} --m 1:3 --out rates.csv")
    assert {one["leakage_rule"] for one in (found, best, swept)} == {model.leakage_rule}
