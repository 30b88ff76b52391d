"""Leakage and loss in whole circuits, against brute force and closed forms."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stim

import jaxqed
from jaxqed.circuits.reading import parse_circuit
from tests.reference.marked import Experiment, random_text
from tests.reference.measure import slope
from tests.support import close

slow = pytest.mark.slow
HERALDED = """
    LEAKAGE(0.1) 0
    CZ 0 1
    HERALD_LEAKAGE_EVENT(0.2) 0
    DETECTOR rec[-1]
    M 1
    OBSERVABLE_INCLUDE(0) rec[-1]"""
SPREADING = """
    LEAKAGE(0.05) 0 1
    CX(0.3,0,0,0) 0 1
    RELAX(0.4) 0
    CX 0 2
    CX 1 2
    MR 2
    DETECTOR rec[-1]
    RL 1
    CX 0 2
    CX 1 2
    M(0.01) 2
    DETECTOR rec[-1]
    M 0
    OBSERVABLE_INCLUDE(0) rec[-1]"""
LOSING = """
    H 0
    CX 0 1
    LOSS(0.05) 1
    CX 1 2
    LOSS(0.05) 0
    H 3
    CZ 3 0
    LOSS(0.05) 3
    CZ 3 2
    H 3
    M 3
    DETECTOR rec[-1]
    HERALD_LOSS_EVENT 0
    DETECTOR rec[-1]
    M 1
    M 2
    OBSERVABLE_INCLUDE(0) rec[-1] rec[-2]"""
ALL_PAIRS = ("CX", "CZ", "XCY", "SWAP", "CXSWAP", "ISWAP", "SQRT_XX", "CZSWAP")
GATE_SETS = [
    {},
    {"pair_gates": ALL_PAIRS},
    {"pair_gates": ("CX", "CZ", "R_ZZ(0.3)"), "gates": ("H", "T", "R_X(0.2)")},
]


def model_of(text, *args, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A qubit may be leaked")
        return jaxqed.CircuitModel(parse_circuit(text, "the test"), *args, **options)


def both(rates):
    return jnp.stack([rates.acceptance, rates.logical_error])


def passing(table):
    """The acceptance and the logical error, if every detector of the table is post-selected."""
    kept = table[(0,) * (table.ndim - 1)]
    return np.array([kept.sum(), kept[1] / kept.sum()])


def seeds(count, quick=()):
    return [
        pytest.param(kind, seed, marks=() if (kind, seed) in quick else slow)
        for kind in ("leakage", "loss")
        for seed in range(count)
    ]


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        (HERALDED, [0.92, 0.0108695652174]),
        (SPREADING, [0.9211085, 0.0150001329919]),
        (LOSING, [0.9036875, 0.0131406044678]),
    ],
)
def test_small_circuits_have_their_known_rates(text, wanted):
    close(both(model_of(text).rates()), wanted)


@slow
@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("leaky_surface_d3.stim", [0.767837665969, 1.98097708457e-06]),
        ("leaky_cultivation_d3.stim", [0.593545590388, 2.78260233992e-06]),
    ],
)
def test_public_circuits_have_their_known_rates(public, name, wanted):
    close(both(jaxqed.CircuitModel(jaxqed.read_circuit(public(name))).rates()), wanted)


@pytest.mark.parametrize(("kind", "seed"), seeds(18, [("leakage", 0), ("leakage", 1), ("loss", 5)]))
def test_random_circuits_match_brute_force(kind, seed):
    text = random_text(seed, kind, **GATE_SETS[seed % 3])
    lost_reads = 0.2 if kind == "loss" and seed % 2 else None
    wanted = passing(Experiment(text, 4, lost_reads or 0.5).parities())
    rates = model_of(text, lost_reads=lost_reads).rates()
    close(both(rates), wanted)
    close(rates.discard, 1 - wanted[0])


@pytest.mark.parametrize(("kind", "seed"), seeds(3))
def test_each_factor_has_its_slope_even_at_zero(kind, seed):
    text = random_text(seed, kind, **GATE_SETS[seed % 3])
    model = model_of(text)
    keys = {"LEAKAGE", "LOSS", "RELAX", "HERALD_LEAKAGE_EVENT", "CX", "CZ"} & {*model.noise_keys}
    for key in sorted(keys):
        at = 0.0 if key == kind.upper() else 0.8

        def brute(factor, key=key):
            return passing(Experiment(text, 4, factors={key: factor}).parities())

        found = jax.jacrev(lambda factor, key=key: both(model.rates({key: factor})))(at)
        close(found, slope(brute, at, 1e-3), 1e-10, 1e-11)


def test_the_slope_at_no_leakage_is_that_of_one_leak():
    model = model_of(HERALDED)
    slopes = jax.jacrev(lambda factor: both(model.rates({"LEAKAGE": factor})))(0.0)
    close(slopes, [-0.1 * 0.8, 0.1 * 0.2 / 2])


@slow
@pytest.mark.parametrize("kind", ["leakage", "loss"])
def test_angles_vary_beside_marks(kind):
    text = random_text(5, kind, ("R_ZZ(0.3)", "SQRT_XX"), ("H", "R_X(0.2)"))
    model = model_of(text)
    other = text.replace("ZZ(0.3)", "ZZ(0.6)").replace("ZZ(-0.3)", "ZZ(-0.6)")
    angles = model_of(other).angles
    assert (angles != model.angles).any()
    close(both(model.rates({"angles": angles})), passing(Experiment(other, 4).parities()))


@pytest.mark.parametrize(("kind", "seed"), seeds(6))
def test_decoding_and_single_shots_match_brute_force(kind, seed):
    text = random_text(seed, kind, **GATE_SETS[seed % 3])
    table = Experiment(text, 4).parities()
    kept = table[:, 0].reshape(-1, 2)  # the herald, D0, is decoded with the others
    optimal = model_of(text, [1], decoder="optimal")
    close(both(optimal.rates()), [kept.sum(), kept.min(1).sum() / kept.sum()])
    close(both(model_of(text, [1]).rates()), [kept.sum(), kept[:, 1].sum() / kept.sum()])
    chosen = table[1].reshape(-1, 2).sum(0)
    close(both(model_of(text, ["D0=1"]).rates())[0], chosen.sum(), atol=1e-13)

    by_events = table.reshape(-1, 2)
    possible = by_events.sum(1) > 1e-9
    events = (np.arange(16)[:, None] >> np.arange(3, -1, -1) & 1)[possible]
    totals = by_events.sum(1)[possible]
    close(np.exp(optimal.log_likelihood(events)), totals, atol=1e-14)
    close(optimal.posterior(events)[:, 0], by_events[possible, 1] / totals, 1e-8, 1e-12)


ERASURES = """
    LEAKAGE(0.2) 0 1 2
    X_ERROR(0.02) 0 1 2
    HERALD_LEAKAGE_EVENT(0.1) 0 1 2
    M 0 1 2
    DETECTOR rec[-6]
    DETECTOR rec[-5]
    DETECTOR rec[-4]
    DETECTOR rec[-3] rec[-2]
    DETECTOR rec[-2] rec[-1]
    OBSERVABLE_INCLUDE(0) rec[-1]"""


def test_the_optimal_decoder_uses_heralds_and_matching_does_not():
    table = Experiment(ERASURES, 3).parities()
    with_heralds = table.reshape(-1, 2).min(1).sum()
    without = table.reshape(8, -1, 2).sum(0).min(1).sum()
    assert with_heralds < 0.7 * without
    close(model_of(ERASURES, "none", decoder="optimal").rates().logical_error, with_heralds)
    close(model_of(ERASURES, "none", decoder="matching").rates().logical_error, without)


@pytest.mark.parametrize("through", [lambda f: f, pytest.param(jax.jit, marks=slow)])
def test_a_tiny_discard_keeps_its_digits(through):
    # Strong leakage that nothing sees leaves the acceptance no digit of the weak one.
    model = model_of("LEAKAGE[strong](0.3) 2\nCZ 2 3\nRELAX(0.5) 2\nCZ 2 3" + HERALDED, [0])
    factors = {"tag:strong": 1e11, "LEAKAGE": 1.25e-11}
    close(through(lambda noise: model.rates(noise).discard)(factors), 1e-12)


@slow
def test_a_sweep_keeps_the_digits_of_each_discard():
    factors = np.array([0, 1e-11, 1e-4, 1])
    found = jaxqed.sweep(model_of(HERALDED), LEAKAGE=factors, gradients=True)
    close(found.discard, 0.08 * factors)
    model = model_of(HERALDED, decoder="optimal")
    close(jax.grad(lambda f: model.rates({"LEAKAGE": f}).discard)(1e-11), 0.08)


@slow
def test_a_public_circuits_tiny_discard_is_linear_in_the_noise(public):
    model = jaxqed.CircuitModel(jaxqed.read_circuit(public("leaky_surface_d3.stim")))
    first_order = jax.grad(lambda scale: model.rates({"scale": scale}).discard)(0.0)
    close(model.rates({"scale": 4e-12}).discard, 4e-12 * first_order)


def test_a_discard_whose_digits_are_out_of_reach_is_warned_of(monkeypatch):
    monkeypatch.setattr("jaxqed.faults.marks.rejections._MOST_SLOWDOWN", 0)
    with pytest.warns(jaxqed.JaxqedWarning, match="rounding floor"):
        model_of(HERALDED).rates({"LEAKAGE": 1e-13})


def test_each_probability_has_a_line_in_the_budget():
    budget = jaxqed.error_budget(model_of(SPREADING))
    names = [str(place).partition(": ")[2] for place in budget.locations]
    assert names == ["LEAKAGE 0", "LEAKAGE 1", "CX[spread] 0 1", "RELAX 0", "M 2"]
    for key in ("LEAKAGE", "CX", "RELAX"):

        def log_error(log_factor, key=key):
            factors = {key: np.exp(log_factor)}
            return np.log(passing(Experiment(SPREADING, 3, factors=factors).parities())[1])

        close(budget.logical_error.classes[key], slope(log_error, 0, 1e-3), 1e-8)


@slow
def test_a_fit_finds_the_leakage_and_the_misses():
    truth = {"LEAKAGE": 0.7, "HERALD_LEAKAGE_EVENT": 2.5}
    chances = Experiment(ERASURES, 3, factors=truth).parities().sum(-1).ravel()
    drawn = np.random.default_rng(0).choice(32, 200_000, p=chances)
    events = drawn[:, None] >> np.arange(4, -1, -1) & 1 == 1
    found = jaxqed.fit(model_of(ERASURES, "none"), events, list(truth))
    for key, factor in truth.items():
        assert abs(found.noise[key] - factor) < 3 * found.standard_errors[key] < 0.1 * factor


def test_leak_and_relax_follow_each_two_qubit_gate():
    ending = "\nM 0 1 2\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-2]"
    bare = stim.Circuit("H 3\nCX 0 1 1 2\nCZ[noiseless] 0 2" + ending)
    model = jaxqed.CircuitModel(bare, p=0, leak=0.1, relax=0.3)
    gates = [f"CX {pair}\nLEAKAGE(0.1) {pair}\nRELAX(0.3) {pair}" for pair in ("0 1", "1 2")]
    written = "\n".join([*gates, "CZ 0 2"]) + ending
    close(both(model.rates()), passing(Experiment(written, 3).parities()))


def test_a_noise_model_leaves_heralds_and_resets_of_marks_alone():
    circuit = parse_circuit("LEAKAGE(0.1) 0\nHERALD_LEAKAGE_EVENT 0\nRL 0\nTICK\nH 1", "the test")
    model = jaxqed.CircuitModel(circuit, noise_model="paper")
    assert [(place.instruction, place.qubits) for place in model.locations] == [
        ("LEAKAGE", (0,)),
        ("DEPOLARIZE1", (1,)),
    ]


def test_a_pickle_keeps_the_rule_and_every_digit():
    model = model_of(LOSING.replace("0.05", "0.0123456789"), lost_reads=0.25)
    copy = pickle.loads(pickle.dumps(model))
    assert copy.evaluator is model.evaluator
    assert "Clifft" in copy.leakage_rule and "probability 0.25" in copy.leakage_rule
    assert model_of(LOSING).evaluator is not model_of(LOSING, lost_reads=0.25).evaluator
    assert model_of("X_ERROR(0.1) 0").leakage_rule is None


@pytest.mark.parametrize(
    ("gate", "difference"),
    [
        ("SWAP 0 1", "in SWAP it takes its mark along; there, it does nothing"),
        ("XCX 0 1", "in XCX it scrambles"),
        ("MPP Z0*Z1", "in MPP it scrambles no other qubit"),
    ],
)
def test_a_difference_from_the_dialect_is_warned_of_only_where_it_is_met(gate, difference):
    with pytest.warns(jaxqed.JaxqedWarning, match=difference):
        jaxqed.CircuitModel(parse_circuit(f"LEAKAGE(0.1) 0\n{gate}", "the test"))
    jaxqed.CircuitModel(parse_circuit(f"LEAKAGE(0.1) 0\nRL 0\n{gate}", "the test"))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("H 0\nLEAKAGE(1.5) 0", {}, "line 2 .* not a number from 0 to 1"),
        ("RELAX(nan) 0", {}, "not a number from 0 to 1"),
        ("LEAKAGE 0", {}, "takes one probability"),
        ("LOSS(0.1, 0.2) 0", {}, "takes one probability"),
        ("LOSS(some) 0", {}, "not numbers"),
        ("CZ(0.1) 0 1", {}, "four probabilities or none"),
        ("HERALD_LOSS_EVENT(0.1) 0", {}, "takes no probability"),
        ("RL rec[-1]", {}, "plain qubit indices"),
        ("LEVEL_TRANSITION[up] 0", {}, "dialect of leakage that is not known"),
        ("LEAKAGE(0.1) 0\nLOSS(0.1) 1", {}, "both LOSS and LEAKAGE"),
        ("I_ERROR[jaxqed:DRIFT(0.1)] 0", {}, "no stand-in that this version knows"),
        ("LEAKAGE(0.1) 0\nCZ 0 1", {"leak": 0.1}, "already has LEAKAGE"),
        ("CZ 0 1", {"leak": 2}, "leak"),
        ("CZ 0 1", {"lost_reads": 0.1}, "has no LOSS"),
        ("error(0.1) D0", {"leak": 0.1}, "An error model has its own noise"),
        ("LOSS(0.1) 0 1 2 3 4 5 6\nSPP X0*X1*X2*X3*X4*X5*X6", {}, "Write it with two-qubit gates"),
    ],
)
def test_bad_input_is_refused(text, options, message):
    with pytest.raises(jaxqed.JaxqedError, match=message):
        model_of(text, **options)


def test_what_has_no_effect_or_cannot_be_done_is_said():
    with pytest.warns(jaxqed.JaxqedWarning, match="no qubit leaks"):
        model_of("CZ 0 1", relax=0.1)
    with pytest.warns(jaxqed.JaxqedWarning, match="no two-qubit gate"):
        model_of("H 0", leak=0.1)
    with pytest.warns(jaxqed.JaxqedWarning, match="LOSS beside CCZ"):
        parse_circuit("LOSS(0.1) 0\nCCZ 0 1 2", "the test")
    model = model_of(HERALDED)
    with pytest.raises(jaxqed.JaxqedError, match="forgotten its qubit"):
        jaxqed.CircuitModel(model.circuit.without_noise(), leak=0.1)
    for method in (model.estimated, lambda: model.sampled(10)):
        with pytest.raises(jaxqed.JaxqedError, match=r"depends on earlier ones.*Exact rates"):
            method()


@slow
def test_a_wide_leaky_circuit_is_refused():
    circuit = stim.Circuit.generated("surface_code:rotated_memory_z", distance=7, rounds=7)
    with pytest.raises(jaxqed.TooLargeError, match="deltakit-stim"):
        jaxqed.CircuitModel(circuit, p=1e-3, leak=1e-3).rates()


def test_the_command_names_the_rule_and_the_lines(cli, tmp_path):
    (tmp_path / "leaky.stim").write_text(SPREADING.strip().lower())
    found = cli.json("circuit leaky.stim --budget")
    close([found["acceptance"], found["logical_error"]], [0.9211085, 0.0150001329919])
    assert "deltakit-stim's rule" in found["leakage_rule"] in found["notes"]
    out = cli("circuit leaky.stim --budget")
    assert "CX 0 1, line 2" in out and "after CX 0 1, line 2" in out

    (tmp_path / "bare.stim").write_text("CZ 0 1\nCZ 0 2\nM 2\nOBSERVABLE_INCLUDE(0) rec[-1]")
    found = cli.json("circuit bare.stim --leak 0.1 --relax 0.5")
    spared = (1 - 0.1 * 0.5) * (1 - 0.1)  # neither scrambled by qubit 0, nor leaked itself
    close(found["logical_error"], (1 - spared) / 2)
