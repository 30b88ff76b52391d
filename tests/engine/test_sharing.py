"""Circuits share compiled programs and plans. These tests count work, and time nothing."""

import jax
import pytest

import jaxqed
from jaxqed.engine import execute, summation
from jaxqed.models.circuit.exact import ExactEvaluator
from tests.reference import brute, generate
from tests.support import close


@pytest.fixture
def compiled():
    """The names of the programs that are compiled from now on."""
    names = []

    def hear(event, _, fun_name="", **__):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(hear)
    yield names
    jax.monitoring.unregister_event_duration_listener(hear)


def error_of(model):
    return lambda scale: model.rates({"scale": scale}).logical_error


def test_twenty_new_circuits_compile_only_a_few_programs(compiled):
    circuits = [generate.circuit(seed, qubits=4 + seed % 3) for seed in range(2200, 2220)]
    found = [jaxqed.CircuitModel(circuit).rates() for circuit in circuits]
    assert len(compiled) <= 4, compiled
    for circuit, rates in list(zip(circuits, found, strict=True))[-3:]:
        close([rates.acceptance, rates.logical_error], brute.rates(circuit)[:2])
    compiled.clear()
    jax.jit(lambda x: x + 2200)(1.0)
    assert len(compiled) == 1  # the count does count


def test_gradients_of_new_circuits_compile_nothing(compiled):
    first, *others = (jaxqed.CircuitModel(generate.circuit(seed)) for seed in range(2300, 2304))
    jax.grad(error_of(first))(1.0)
    compiled.clear()
    slopes = [jax.grad(error_of(model))(1.0) for model in others]
    assert not compiled
    for slope, error in zip(slopes, map(error_of, others), strict=True):
        close(slope, (error(1 + 1e-5) - error(1 - 1e-5)) / 2e-5, 1e-7)


def test_new_probabilities_cost_no_search_and_no_compilation(compiled, monkeypatch):
    # Too long to be cut into shared pieces.
    first, second = (jaxqed.CircuitModel(generate.memory(3, 40, p)) for p in (1.1e-3, 2.2e-3))
    wanted = first.rates({"scale": 2.0})
    compiled.clear()
    monkeypatch.setattr("jaxqed.engine.planning.order_blocks", pytest.fail)
    close(second.rates().logical_error, wanted.logical_error)
    assert not compiled


def test_a_report_sums_once_for_the_rates_and_each_error(monkeypatch):
    model = jaxqed.CircuitModel(generate.circuit(2400))
    wanted = model.rates().logical_error, *model.observable_errors()
    sums = []
    monkeypatch.setattr(summation, "execute", lambda *a: sums.append(a) or execute.execute(*a))
    found = model.evaluator.run(ExactEvaluator.report, None, None)
    close([found["logical_error"], *found["values"]], wanted)
    assert len(sums) == 1
