"""What needs a process of its own: several devices, float32, and flat memory."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

START = """
import gc, warnings, weakref
import jax, jax.numpy as jnp, numpy as np, pytest, stim
from jax.sharding import NamedSharding, PartitionSpec as P
import jaxqed
from tests.reference import dense, generate
from tests.support import NOISE, close, named
"""


def run(program, **environment):
    done = subprocess.run(
        [sys.executable, "-c", START + textwrap.dedent(program)],
        env=os.environ | environment,
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert not done.returncode, done.stderr[-3000:]


MESHES = """
    scales = np.array([0.5, 1.0, 1.5, 2.0])
    wanted = [float(f(scale)) for scale in scales]
    slopes = [float(jax.jacfwd(f)(scale)) for scale in scales]
    for kind in (jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto):
        mesh = jax.make_mesh((4,), ("x",), (kind,))
        spread = jax.device_put(scales, NamedSharding(mesh, P("x")))
        mapped = jax.shard_map(jax.vmap(f), mesh=mesh, in_specs=P("x"), out_specs=P("x"))
        close(jax.jit(mapped)(spread), wanted)
        close(jax.vmap(f)(spread), wanted)
        with jax.set_mesh(mesh):
            close(f(1.0), wanted[1])
            close(jax.jit(jax.vmap(f))(spread), wanted)
            close(swept(scales)["logical_error"], wanted)
            close(jax.grad(f)(1.0), slopes[1])
            close(jax.vmap(jax.grad(f))(spread), slopes)
"""
SUBJECTS = {
    "circuit": """
    model = jaxqed.CircuitModel(generate.memory(3, 1, 0.01))
    f = lambda x: model.rates({"scale": x}).logical_error
    swept = lambda x: jaxqed.sweep(model, scale=x)
    """,
    **{
        name: f"""
    model = named({name!r})
    f = lambda x: model.rates({{"eps": x / 1e3, "p2": 2e-3}}, 3).logical_error
    swept = lambda x: jaxqed.sweep(model, eps=x / 1e3, p2=2e-3, m=3)
    """
        for name in ("4,2,2", "shor", "iceberg:20")
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SUBJECTS)
def test_rates_and_sweeps_under_a_mesh(name):
    run(SUBJECTS[name] + MESHES, JAX_NUM_CPU_DEVICES="4")


@pytest.mark.slow
def test_slices_spread_over_devices():
    run(
        """
        from tests.engine.test_trees import ending, random_problem, random_tree, whole_register
        problem, weights = random_problem(5)
        f = ending(random_tree(problem, 5).sliced().sliced().sliced())
        assert "num_partitions = 4" in f.lower(weights).as_text()
        value, slope = jax.jvp(f, (weights,), (weights,))
        close(value, whole_register(problem, weights))
        close(jax.grad(lambda w: f(w)[1])(weights) @ weights, slope[1])
        # CPU devices share one memory, which here holds two slices.
        import os
        tree = random_tree(problem, 5).sliced().sliced().sliced()
        os.environ["JAXQED_MEMORY_GIB"] = str(2.5 * tree.cost.memory / 2**30)
        assert "num_partitions = 2" in ending(tree).lower(weights).as_text()
        """,
        JAX_NUM_CPU_DEVICES="4",
    )


@pytest.mark.slow
def test_precision_may_be_switched_and_float32_warns_of_underflow():
    run("""
        circuit = jaxqed.CircuitModel(generate.memory(3, 1, 0.01))
        def values():
            cycle = named("4,2,2").rates(NOISE | {"p2": 0.01})
            return circuit.rates().logical_error, cycle.rejection
        double = values()
        jax.config.update("jax_enable_x64", False)
        assert values()[0].dtype == np.float32
        close(values(), double, 1e-4)
        for job in (
            lambda: circuit.rates({"scale": 1e-16}),
            lambda: jaxqed.sweep(circuit, scale=[1e-16, 1]),
            lambda: jaxqed.error_budget(circuit, {"scale": 1e-16}),
            lambda: circuit.observable_errors({"scale": 1e-16}),
        ):
            with pytest.warns(jaxqed.JaxqedWarning, match="float32 cannot resolve"):
                job()
        jax.config.update("jax_enable_x64", True)
        close(values(), double, 0)
    """)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_two_thousand_models_run_in_flat_memory():
    run("""
        def usage():
            gc.collect()
            with open("/proc/self/maps") as maps, open("/proc/self/statm") as pages:
                return len(maps.readlines()), int(pages.read().split()[1]) * 4096 / 2**20
        for i in range(2000):
            p = (i + 1) / 1e4
            model = jaxqed.CircuitModel(stim.Circuit(f"M({p}) 0\\nDETECTOR rec[-1]"))
            close(model.rates().discard, p)
            if i == 200:
                before = usage()
        maps, mebibytes = np.subtract(usage(), before)
        assert maps < 500 and mebibytes < 100, (maps, mebibytes)
    """)


@pytest.mark.slow
def test_a_long_job_in_float32():
    run(
        """
        model, weak = named("4,2,2"), {"eps": 1e-8, "eta": 1e-8}
        job = jaxqed.optimize.interval(model, weak, "error", depth=10**6, max_m=1).outcome
        close(job.acceptance, model.trajectory(weak, 1, 10**6).acceptance[-1], 1e-4)
        found = jaxqed.optimize.budget(model, NOISE, {"eta": 1}, 0, m=50, depth=1000)
        close(found.value, model.trajectory(NOISE, 50, 20).infidelity[-1], 1e-4)
        decoded = jaxqed.CircuitModel(generate.memory(3, 1, 0.01), [], decoder="optimal")
        for method in (decoded.observable_errors, decoded.tradeoff):
            with pytest.warns(jaxqed.JaxqedWarning, match="underflow"):
                method({"scale": 1e-22})
        """,
        JAX_ENABLE_X64="0",
    )
