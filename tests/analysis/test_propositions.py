"""The paper's propositions, on random codes."""

import numpy as np
import pytest

from jaxqed import Code, CycleModel, analysis
from tests.reference import dense, generate
from tests.support import close


@pytest.fixture(
    scope="module",
    params=[
        (1, 4, 1),
        (2, 4, 2),
        *(pytest.param((s, 5, s % 3), marks=pytest.mark.slow) for s in range(3, 9)),
    ],
)
def case(request):
    rng = np.random.default_rng(request.param[0])
    model = CycleModel(Code(*generate.code(*request.param)))
    noise = dict(zip(("eps", "eta"), rng.uniform(1e-4, 5e-4, 2), strict=True))
    return model, noise, int(rng.integers(2, 6))


def test_the_ideal_check_keeps_logical_states_and_rejects_the_rest(case):
    code = case[0].code
    wanted = np.zeros((2**code.n + 1,) * 2)
    wanted[: 2**code.k, : 2**code.k], wanted[-1, 2**code.k :] = np.eye(2**code.k), 1
    close(analysis.expansion(case[0]).ideal_check, wanted, atol=1e-15)


def test_the_cycle_is_a_sum_of_four_terms(case):
    model, noise, m = case
    ideal, delta = analysis.expansion(model).ideal_check, analysis.perturbations(*case)
    wanted = dense.Cycle(model.code).cycle(noise, m)
    close(ideal + delta.check + ideal @ delta.gate + delta.check @ delta.gate, wanted, atol=1e-15)
    close(ideal + delta.cycle, wanted, atol=1e-15)


def test_the_spectrum_is_that_of_the_accepted_block_inside_two_disks(case):
    model, noise, m = case
    kernel = dense.Cycle(model.code).cycle(noise, m)
    found, wanted = analysis.spectrum(kernel, model.code), np.linalg.eigvals(kernel)
    assert np.abs(wanted[:, None] - np.append(found.accepted, 1)).min(1).max() < 1e-9
    close(np.sum(found.eigenvalues), np.trace(kernel))
    assert found.separated and len(found.slow) == 2**model.code.k + 1
    assert np.abs(found.slow - 1).max() <= found.radius >= np.abs(found.fast).max()
    ideal = dense.Cycle(model.code).check({"eps": 0})
    close(found.radius, 4 * np.linalg.norm(kernel - ideal, 1))
    strong = dense.Cycle(model.code).cycle({"eps": 0.05, "eta": 0.05}, m)
    assert not analysis.spectrum(strong, model.code).separated


def test_flux(case):
    model, noise, m = case
    code, reference = model.code, dense.Cycle(model.code)
    gate, size = np.linalg.matrix_power(reference.gate(noise["eta"]), m), 2**code.k
    delta = np.asarray(analysis.perturbations(*case).gate)
    close(delta[:size, :-1].sum(0), -delta[size:-1, :-1].sum(0), atol=1e-15)
    state = np.random.default_rng(0).dirichlet(np.ones(len(gate)))
    moved = analysis.flux(gate, code, state)
    close(moved.sum(0), [state[:size].sum(), state[size:-1].sum(), state[-1]])
    close(moved[1, 0], (gate[size:-1, :size] @ state[:size]).sum())
    # An ideal check rejects exactly what the gates leaked.
    checked = analysis.flux(reference.check({"eps": 0}) @ gate, code, state)
    close(checked[2, :2], moved[1, :2])
    assert not checked[1].any()


@pytest.mark.filterwarnings("ignore:The hypothesis")
def test_leading_efficiency_is_monotone_and_the_limit_of_the_exact_one(case):
    model, _, m = case
    first, values = model.first_order(), analysis.leading_efficiency(model, np.arange(1, 200))
    rising = (1 - first.gate_gamma) * first.alpha + first.beta * first.gamma > 0
    assert np.all((np.diff(values) > 0) == rising) and (rising or first.gate_gamma > 0)
    rejection, error = dense.rates(dense.Cycle(model.code).cycle({"eps": 1e-7, "eta": 1e-7}, m))
    close(values[m - 1], (1e-7 * m - error) / rejection, 1e-4)
