"""A model that the library has never seen, and how long models and their code live."""

import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import stim

import jaxqed
from jaxqed.engine.line import loops
from jaxqed.models.interface import Evaluator, Model
from jaxqed.noise.by_factor import WrittenNoise
from tests.support import NOISE, close, named


class Coins(Evaluator):
    """The first coin rejects, and the second makes a shot wrong if it lands twice."""

    fingerprint = "coins"

    def __init__(self):
        circuit = stim.Circuit("X_ERROR[a](0.1) 0\nX_ERROR[b](0.2) 1")
        self.noise = WrittenNoise(jaxqed.CircuitModel(circuit).evaluator.table)
        self.noise_keys = self.noise.keys

    def check(self, settings):
        return self.noise.checked(settings)

    def cost(self):
        return jaxqed.Cost(0, 1, 8, 8, 0.0)

    def weights(self, settings):
        return {"": self.noise}

    def losses(self, written, settings, listener=None):
        a, b = written[0]
        return {"acceptance": 1 - a, "discard": a, "logical_error": b**2}

    def rates(self, settings, listener=None):
        return self.losses([self.noise.written(settings)], settings)


def test_a_new_kind_of_model_is_swept_fitted_budgeted_and_optimised():
    model = Model()
    vars(model).update(evaluator=Coins())
    close(jaxqed.sweep(model, scale=[1, 2])["logical_error"], [0.04, 0.16])
    close(jaxqed.fit(model, jaxqed.Counts(1000, 800, 672)).noise["scale"], 2, 1e-6)
    close(jaxqed.error_budget(model).logical_error.elasticities, [0, 2])
    close(jaxqed.optimize.budget(model, {}, {"tag:b": 1}, 1).value, 4e-4, 1e-4)
    with pytest.raises(jaxqed.JaxqedError, match="optimizer cannot be used"):
        slow = optax.lookahead(optax.sgd(0.1), 2, 0.5)
        jaxqed.optimize.budget(model, {}, {"tag:b": 1}, 1, optimizer=slow)


def test_dropped_models_are_freed():
    def used(p):
        model = jaxqed.CircuitModel(stim.Circuit(f"M({p}) 0\nDETECTOR rec[-1]"))
        close(model.rates().discard, p)
        return weakref.ref(model.evaluator)

    first = used(0.321)
    for i in range(10):
        jaxqed.CircuitModel(stim.Circuit(f"M(0.0{i}) 0"))
    gc.collect()
    assert first() is None


def test_a_new_progress_function_compiles_nothing(caplog, monkeypatch):
    monkeypatch.setattr(loops, "_PROGRESS_BITS", 0)
    model, first, second = jaxqed.CircuitModel(stim.Circuit("M(0.432) 0\nDETECTOR rec[-1]")), [], []
    model.rates(progress=first.append)
    with jax.log_compiles():
        model.rates(progress=second.append)
    assert first and first == second and "Compiling" not in caplog.text


@pytest.mark.parametrize("kind", [stim.Circuit, stim.DetectorErrorModel])
def test_pickling_keeps_every_digit(kind):
    p = 0.123456789012345
    text = (
        f"REPEAT 1 {{\nM({p}) 0\n}}\nDETECTOR rec[-1]" if kind is stim.Circuit else f"error({p}) D0"
    )
    model = jaxqed.CircuitModel(kind(text))
    copy = pickle.loads(pickle.dumps(model))
    assert copy == model and copy.circuit == kind(text)
    close(jaxqed.CircuitModel(copy.circuit).probabilities, [p], 0)
    cycle = pickle.loads(pickle.dumps(named("4,2,2")))
    assert cycle == named("4,2,2") and cycle.check == named("4,2,2").check


def test_a_logical_error_has_eight_digits_or_a_warning():
    model = named("5,1,3")
    close(model.rates({"eps": 1e-6, "eta": 1e-6}).logical_error, 1.01870698328e-11, 1e-8)
    for eps in (1e-9, 1e-15, 1e-20):
        with pytest.warns(jaxqed.JaxqedWarning, match="cannot resolve the logical error"):
            model.rates({"eps": eps, "eta": eps})
    with pytest.warns(jaxqed.JaxqedWarning, match="cannot resolve the logical error"):
        jaxqed.sweep(model, eps=[1e-15, 1e-3])


@pytest.mark.parametrize(
    "name,noise,key",
    [
        ("4,2,2", {**NOISE, "eta2": 0.1}, "eta2"),
        ("repetition:3", {**NOISE, "p1": 0.1}, "p1"),
        ("4,2,2", {**NOISE, "p1": 0.1, "p2": 0.1, "readout": 0.1}, "eps"),
    ],
)
def test_a_key_that_touches_no_location_warns(name, noise, key):
    with pytest.warns(jaxqed.JaxqedWarning, match=f"{key} has no effect"):
        named(name).evaluator.check(noise)
    with pytest.warns(jaxqed.JaxqedWarning, match="scale has no effect"):
        jaxqed.CircuitModel(stim.Circuit("M 0")).evaluator.check({"scale": 2})


def test_a_gradient_that_cannot_fit_is_refused_before_it_runs(monkeypatch):
    circuit = stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=3, rounds=30, after_clifford_depolarization=1e-3
    )
    cost = jaxqed.CircuitModel(circuit).cost()
    monkeypatch.setenv("JAXQED_MEMORY_GIB", str((cost.memory + cost.gradient_memory) / 2**31))
    model = jaxqed.CircuitModel(circuit)

    def error(scale):
        return model.rates({"scale": scale}).logical_error

    for job in (jax.grad(error), jax.jit(jax.grad(error)), lambda x: jax.vjp(error, x)):
        with pytest.raises(jaxqed.TooLargeError, match=r"reverse-mode.*jax.jvp"):
            job(1.0)
    assert jax.eval_shape(jax.jacfwd(error), jnp.ones(())).shape == np.shape(1.0)
