"""jit, vmap and derivatives compose, and lower for a GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqed
from jaxqed.engine import planning
from jaxqed.engine.line import schedule
from tests.reference import dense, generate
from tests.reference.measure import forward_slope, slope
from tests.support import NOISE, close, named


def cycle_metrics(name):
    def metrics(x):
        noise = {"eps": x[0], "eta": x[1]}
        return jnp.stack(jax.tree.leaves(named(name).rates(noise, x[2])))

    return metrics, np.array([2e-3, 1e-3, 6.5])


def trajectory_metrics(name):
    def metrics(x):
        path = named(name).trajectory({"eps": x[0], "eta": x[1]}, x[2], 3)
        return jnp.stack([field[-1] for field in jax.tree.leaves(path)])

    return metrics, np.array([2e-3, 1e-3, 6.5])


def circuit_metrics(seed):
    model = jaxqed.CircuitModel(generate.circuit(seed))

    def metrics(x):
        return jnp.stack(jax.tree.leaves(model.rates({"scale": x[0], "tag:odd": x[1]})))

    return metrics, np.array([0.7, 1.3])


@pytest.mark.parametrize(
    "build,which",
    [
        (cycle_metrics, "4,2,2"),
        pytest.param(trajectory_metrics, "repetition:3", marks=pytest.mark.slow),
        (circuit_metrics, 0),
        pytest.param(cycle_metrics, "iceberg:20", marks=pytest.mark.slow),
        pytest.param(trajectory_metrics, "shor", marks=pytest.mark.slow),
    ],
)
def test_derivatives_match_finite_differences(build, which):
    metrics, x = build(which)
    forward = jax.jit(jax.jacfwd(metrics))

    def differences(f):
        columns = [slope(lambda t, e=e: f(x + t * e), 0.0, 1e-3) for e in np.diag(x)]
        return np.stack(columns, -1) / x

    close(forward(x), differences(metrics), 1e-7, 1e-12)

    # vmap over the metrics, of a Hessian that is forward over reverse.
    def weighted(x, weights):
        return weights @ metrics(x)

    both = jax.vmap(lambda w: (jax.grad(weighted)(x, w), jax.hessian(weighted)(x, w)))
    gradients, hessians = jax.jit(both)(np.eye(len(forward(x))))
    close(gradients, forward(x), 1e-9, 1e-14)
    close(hessians * np.outer(x, x), differences(forward) * np.outer(x, x), 1e-6, 1e-11)


def test_gradients_by_every_form_of_noise():
    model = named("repetition:3")
    noise = {"p2": np.linspace(0.01, 0.02, 5), "readout": 0.01, "reset": 0.02}
    noise |= {"idle": 0.003, "eta": {"X": 0.01, "Y": 0.002}, "bias": 3.0}
    gradient = jax.jit(jax.grad(lambda p: model.rates(p, 4).efficiency))(noise)
    for key in noise:

        def scaled(t, key=key):
            return model.rates({**noise, key: jax.tree.map(lambda x: t * x, noise[key])}, 4)

        pairs = zip(jax.tree.leaves(gradient[key]), jax.tree.leaves(noise[key]), strict=True)
        close(
            sum(np.sum(g * p) for g, p in pairs),
            slope(lambda t: scaled(t).efficiency, 1, 1e-3),
            1e-7,
        )


def test_derivatives_at_zero_noise_are_the_first_order_kernels():
    model, zero = named("4,2,2"), {"eps": 0.0, "eta": 0.0}
    reference = dense.Cycle(model.code)
    t1 = forward_slope(lambda eps: reference.check({"eps": eps}), 1e-6)
    close(jax.jacfwd(model.check_kernel)(zero)["eps"], t1, 1e-7, 1e-8)
    g1 = forward_slope(reference.gate, 1e-6)
    close(jax.jacrev(model.gate_kernel)(zero)["eta"], g1, 1e-7, 1e-8)
    gradient = jax.grad(lambda p: model.rates(p, 3).rejection)(zero)
    close([gradient["eps"], gradient["eta"]], [262 / 15, 12])


def test_m_may_be_batched():
    model, lengths = named("4,2,2"), jnp.arange(1, 101)
    mapped = jax.vmap(lambda m: model.rates(NOISE, m).efficiency)(lengths)
    close(mapped[::33], [model.rates(NOISE, m).efficiency for m in (1, 34, 67, 100)])
    close(model.rates(NOISE, lengths).efficiency, mapped)


def test_new_values_compile_nothing(caplog):
    model = named("4,2,2")

    def calls(model, eps, m):
        model.rates({"eps": eps, "eta": 2 * eps}, m)
        model.trajectory({"eps": eps, "eta": 0}, m, 20)

    calls(model, 1e-3, 1)
    with jax.log_compiles():
        calls(model, np.float32(0.25), 7.5)
        calls(jaxqed.CycleModel(model.code), 0, np.int64(3))
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text


def test_traced_values_out_of_range_give_nan():
    rates = jax.jit(lambda eps, eta, m: named("4,2,2").rates({"eps": eps, "eta": eta}, m))
    assert np.isfinite(rates(1e-3, 1e-3, 1.0).efficiency)
    for arguments in [(1.5, 1e-3, 1.0), (1e-3, -1e-3, 1.0), (1e-3, 1e-3, 0.5)]:
        assert np.isnan(rates(*arguments).efficiency)


def test_checkpointed_gradients_equal_stored_ones(monkeypatch):
    circuit = generate.circuit(4, qubits=7)
    stored = jaxqed.CircuitModel(circuit)
    wanted = slope(lambda s: stored.rates({"scale": s}).logical_error, 1.0, 1e-3)
    monkeypatch.setattr(schedule, "_STORED_UPDATES", 64)
    planning.forget_plans()
    model = jaxqed.CircuitModel(circuit + type(circuit)("TICK"))
    model.cost()
    planning.forget_plans()
    gradient = jax.jit(jax.grad(lambda s: model.rates({"scale": s}).logical_error))
    assert "checkpoint" in str(gradient.trace(1.0).jaxpr) or "remat" in str(
        gradient.trace(1.0).jaxpr
    )
    close(gradient(1.0), wanted, 1e-8)


@pytest.mark.parametrize(
    "build,which",
    [
        (cycle_metrics, "4,2,2"),
        (cycle_metrics, "iceberg:20"),
        (trajectory_metrics, "shor"),
        (circuit_metrics, 0),
    ],
)
def test_values_and_gradients_export_for_cuda(build, which):
    metrics, x = build(which)
    both = jax.jit(jax.value_and_grad(lambda x: metrics(x).sum()))
    exported = jax.export.export(both, platforms=["cuda"])(x)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()
    products = [line for line in exported.mlir_module().splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products if "stablehlo." in line)
