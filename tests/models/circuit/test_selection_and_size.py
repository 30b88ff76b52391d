"""What may be post-selected, and circuits that are long or have many outputs."""

import jax
import numpy as np
import pytest
import stim

import jaxqed
from jaxqed.faults import pauli
from jaxqed.models.compilation import jitted
from tests.reference import generate
from tests.support import close

TWO = stim.Circuit("""
    X_ERROR(0.01) 0
    X_ERROR(0.1) 1
    M 0 1
    DETECTOR rec[-2]
    DETECTOR rec[-1]
    OBSERVABLE_INCLUDE(0) rec[-1]
""")
ROUND = "X_ERROR({0}) 0 1 2\nMPP({0}) Z0*Z1 Z1*Z2\nDETECTOR rec[-1]\nDETECTOR rec[-2]"


def pair(model):
    rates = model.rates()
    return [rates.discard, rates.logical_error]


def test_sinters_mask():
    mask = np.array([1], np.uint8)
    close(pair(jaxqed.CircuitModel(TWO, postselection_mask=mask)), [0.01, 0.1])
    with pytest.warns(jaxqed.JaxqedWarning, match="postselection_mask"):
        assert jaxqed.CircuitModel(TWO, mask).postselected == (1,)
    for bad, message in (([1], "uint8"), (np.array([4], np.uint8), "out of range")):
        with pytest.raises(jaxqed.JaxqedError, match=message):
            jaxqed.CircuitModel(TWO, postselection_mask=bad)


def test_post_selecting_an_observable():
    circuit = TWO + stim.Circuit("M(0.3) 1\nOBSERVABLE_INCLUDE(1) rec[-1]")
    model = jaxqed.CircuitModel(circuit, ["D0", "L1"])
    kept = 0.9 * 0.7 + 0.1 * 0.3
    close(pair(model), [1 - 0.99 * kept, 0.03 / kept])
    close(model.observable_errors(), [0.03 / kept, 0])
    assert model == jaxqed.CircuitModel(circuit, "D0,L1") != jaxqed.CircuitModel(circuit, [0])
    with pytest.raises(jaxqed.JaxqedError, match="2 observables"):
        jaxqed.CircuitModel(circuit, ["L2"])


def test_an_inverted_herald_and_a_random_detector_that_is_not_post_selected():
    text = "HERALDED_ERASE(0.1) !0\nDETECTOR rec[-1]\nH 1\nM 1\nDETECTOR rec[-1]"
    close(jaxqed.CircuitModel(stim.Circuit(text), [0]).rates().discard, 0.1)
    with pytest.raises(jaxqed.JaxqedError, match="D1 is not deterministic"):
        jaxqed.CircuitModel(stim.Circuit(text))


def chains():
    lines = ["E(0.001) X0", *(f"ELSE_CORRELATED_ERROR(0.001) X{q}" for q in range(1, 16))]
    ending = "".join(f"M {q}\nDETECTOR rec[-1]\n" for q in range(16))
    return stim.Circuit("\n".join(lines)) * 2 + stim.Circuit(ending)


def test_repeated_else_chains():
    close(jaxqed.CircuitModel(chains()).rates().discard, 0.03149316190, 1e-9)


@pytest.mark.parametrize(
    "circuit",
    [chains(), generate.memory(3, 20, 1e-3), stim.Circuit("DEPOLARIZE2(0.1) 0 1") * 3000 + TWO],
)
def test_the_predicted_memory_bounds_the_compiled_one(circuit):
    own = (model := jaxqed.CircuitModel(circuit)).evaluator
    compiled = jitted(type(own).rates, own).lower(own.check(None), None).compile()
    assert 0 < compiled.memory_analysis().temp_size_in_bytes <= model.cost().memory


def test_undifferenced_detectors_give_a_table_of_linear_size():
    def built(rounds, p=1e-3):
        ending = stim.Circuit("M 0\nOBSERVABLE_INCLUDE(0) rec[-1]")
        return jaxqed.CircuitModel(stim.Circuit(ROUND.format(p)) * rounds + ending)

    small, large = (
        sum(
            len(mask)
            for channel in built(rounds).evaluator.table.channels
            for mask in channel.basis
        )
        for rounds in (200, 1000)
    )
    assert large < 5.5 * small
    # The chain over the eight errors, in which a round passes if its flips hide the syndrome.
    p, errors = 1e-3, np.arange(8)
    flips = np.bitwise_count(errors[:, None] ^ errors)
    seen = np.bitwise_count((errors ^ errors >> 1) & 3)[:, None]
    step = p ** (flips + seen) * (1 - p) ** (5 - flips - seen)
    ends = np.linalg.matrix_power(step, 200)[:, 0]
    close(pair(built(200)), [1 - ends.sum(), ends[1::2].sum() / ends.sum()], 1e-11)


@pytest.mark.parametrize("seed", range(3))
def test_differencing_accepts_the_same_shots(seed, monkeypatch):
    check = jaxqed.CycleModel(jaxqed.Code.named("4,2,2")).to_stim({"eps": 0.01}, 1, 12)
    chosen = np.flatnonzero(np.random.default_rng(seed).random(24) < 0.8).tolist()
    wanted = jaxqed.CircuitModel(check, chosen)
    monkeypatch.setattr(pauli, "FEW_DETECTORS", 0)
    found = jaxqed.CircuitModel(check + stim.Circuit("TICK"), chosen)
    assert found.evaluator.table.channels != wanted.evaluator.table.channels
    close(pair(found), pair(wanted), 1e-11)


def test_many_alike_observables_share_a_plan():
    p = np.linspace(1e-4, 1e-3, 300)
    lines = [f"M({x}) {q}\nOBSERVABLE_INCLUDE({2 * q}) rec[-1]" for q, x in enumerate(p.tolist())]
    model = jaxqed.CircuitModel(stim.Circuit("\n".join(lines)))
    errors = jax.jit(model.observable_errors)()
    close(errors[::2], p)
    assert not errors[1::2].any() and len(model.evaluator._outcomes({})._marginals.kinds) <= 2


def test_a_batch_of_gradients_that_cannot_fit_is_refused(monkeypatch):
    model = jaxqed.CircuitModel(generate.memory(3, 3, 0.01))
    monkeypatch.setenv("JAXQED_MEMORY_GIB", str(10 * model.cost().gradient_memory / 2**30))

    def error(scale):
        return model.rates({"scale": scale}).logical_error

    with pytest.raises(jaxqed.TooLargeError, match="reverse-mode gradient"):
        jax.eval_shape(jax.vmap(jax.grad(error)), np.ones(11))
    for fitting, count in ((jax.grad, 9), (jax.jacfwd, 11)):
        assert jax.eval_shape(jax.vmap(fitting(error)), np.ones(count)).shape == (count,)


@pytest.mark.slow
def test_a_ninth_observable_keeps_the_tree(public):
    circuit = jaxqed.read_circuit(public("transversal_cx_d3.stim"))
    plain, first = jaxqed.CircuitModel(circuit).rates().logical_error, circuit.num_observables
    for j in range(first, 9):
        circuit += stim.Circuit(f"M(1e-9) {100 + j}\nOBSERVABLE_INCLUDE({j}) rec[-1]")
    model = jaxqed.CircuitModel(circuit)
    assert model.cost().width < 18
    close(model.rates().logical_error, plain + (9 - first) * 1e-9, 1e-5)
