"""Circuits share compiled programs and plans. These tests count work, and time nothing."""

import gc
import tracemalloc

import jax
import numpy as np
import pytest
import stim

import jaxqed
from jaxqed.circuits.operations import assemble, unroll
from jaxqed.engine import execute, summation
from jaxqed.engine.sharing import runs_at_once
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
    jaxqed.error_budget(first)
    compiled.clear()
    slopes = [jax.grad(error_of(model))(1.0) for model in others]
    budgets = [jaxqed.error_budget(model) for model in others]
    assert not compiled
    for slope, budget, error in zip(slopes, budgets, map(error_of, others), strict=True):
        wanted = (error(1 + 1e-5) - error(1 - 1e-5)) / 2e-5
        close([slope, budget.logical_error.slopes @ budget.probabilities], wanted, 1e-7)


def test_new_probabilities_cost_no_search_and_no_compilation(compiled, monkeypatch):
    # Too long to be cut into shared pieces.
    first, second = (jaxqed.CircuitModel(generate.memory(3, 40, p)) for p in (1.1e-3, 2.2e-3))
    wanted = first.rates({"scale": 2.0})
    compiled.clear()
    monkeypatch.setattr("jaxqed.engine.planning.order_blocks", pytest.fail)
    close(second.rates().logical_error, wanted.logical_error)
    assert not compiled


@pytest.mark.parametrize("seed", range(2500, 2503))
def test_new_probabilities_of_every_channel_reach_a_reused_table(seed, monkeypatch):
    circuit = generate.circuit(seed)
    rng = np.random.default_rng(seed)
    other = assemble(
        op._replace(args=tuple(float(p * rng.integers(3) / 2) for p in op.args))
        if op.is_noisy
        else op
        for op in unroll(circuit)
    )
    jaxqed.CircuitModel(circuit.flattened())
    monkeypatch.setattr("jaxqed.faults.clifford.probes_of", pytest.fail)
    rates = jaxqed.CircuitModel(other).rates()
    close([rates.acceptance, rates.logical_error], brute.rates(other)[:2])


def test_another_observable_is_another_structure():
    text = "X_ERROR(0.1) 0\nM 0\nOBSERVABLE_INCLUDE({}) rec[-1]\nOBSERVABLE_INCLUDE(1)"
    for index, wanted in enumerate([[0.1, 0], [0, 0.1]]):
        close(jaxqed.CircuitModel(stim.Circuit(text.format(index))).observable_errors(), wanted)


@pytest.mark.parametrize("observables, options", [(2, "--expectations"), (1, "--budget")])
def test_a_command_sums_once(cli, monkeypatch, observables, options):
    circuit = generate.circuit(2400, observables=observables)
    circuit.to_file("circuit.stim")
    acceptance, error, each = brute.rates(stim.Circuit.from_file("circuit.stim"))
    sums = []

    def counted(plan, weights, *rest):
        state = execute.execute(plan, weights, *rest)
        sums.append(runs_at_once(state))  # a look at the shapes alone sums nothing
        return state

    monkeypatch.setattr(summation, "execute", counted)
    found = cli.json(f"circuit circuit.stim {options}")
    close([found["acceptance"], found["logical_error"]], [acceptance, error])
    close(found["observable_errors"], each)
    assert sum(sums) == 1


@pytest.mark.slow
def test_memory_stays_flat_over_a_thousand_circuits():
    def held_after(seeds):
        for seed in seeds:
            jaxqed.CircuitModel(generate.circuit(seed)).rates()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early = held_after(range(200))
        late = held_after(range(200, 1000))
    finally:
        tracemalloc.stop()
    assert late - early < 2**20  # one model with its plan holds about 100 kB
