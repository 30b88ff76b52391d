"""Expansions in the noise, and truncation in the number of faults."""

import itertools
import math

import jax
import numpy as np
import pytest

from jaxqed import Code, TooLargeError, analysis
from tests.reference import dense
from tests.reference.measure import forward_slope, slope
from tests.support import NOISE, close, named

REFERENCE = dense.Cycle(Code.named("4,2,2"))


def kernel(x, m=3):
    return REFERENCE.cycle({"eps": x, "eta": x}, m)


def test_first_order_matrices():
    found = analysis.expansion(named("4,2,2"), 3)
    close(found.accepted_slope, forward_slope(kernel, 1e-6)[:-1, :-1], 1e-7, 1e-8)
    close(found.gate_slope, forward_slope(REFERENCE.gate, 1e-6), 1e-7, 1e-8)
    wanted = forward_slope(lambda eps: REFERENCE.check({"eps": eps}), 1e-6)
    close(found.check_slope, wanted, 1e-7, 1e-8)


def test_the_first_order_trajectory_and_leakage():
    code, weak = named("4,2,2").code, kernel(1e-7)
    path, (acceptance, wrong) = (
        analysis.first_order_trajectory(weak, code, 5),
        dense.follow([weak] * 5),
    )
    close([1 - path.acceptance, path.infidelity], [1 - acceptance, wrong], 1e-4)
    leakage = analysis.accepted_leakage(weak, code)
    close([leakage, path.drift[1] - path.drift[0]], 1e-7 * 52 / 15, 1e-5)
    close(analysis.leakage_from_acceptance(acceptance[1], acceptance[2]), leakage, 1e-4)


def test_the_efficiency_gap():
    leading = (100 - 2 / 15) / (262 / 15 + 400)
    close(analysis.efficiency_gap(named("4,2,2"), NOISE, 100), 0.247154531833 - leading, 1e-8)


def test_taylor_series_converge_to_the_exact_values():
    model, x = named("4,2,2"), 2e-3
    powers, series = x ** np.arange(9), analysis.taylor_rates(model, 8, 3)
    close(np.tensordot(powers, analysis.taylor_kernel(model, 8, 3), 1), kernel(x), 1e-9)
    (rejection, error), physical = dense.rates(kernel(x)), 1 - (1 - x) ** 3
    wanted = [rejection, error, physical, (physical - error) / rejection]
    close(np.array(jax.tree.leaves(series)) @ powers, wanted, 1e-9)


@pytest.mark.parametrize("z", [0, 1, 2])
def test_truncation_equals_enumeration_and_its_error_has_order_z_plus_one(z):
    model, reference, noise = named("4,2,2"), REFERENCE, {"eps": 0.01}
    places, joint = reference.locations(noise), np.zeros(64)
    for count in range(z + 1):
        for chosen in itertools.combinations(places, count):
            for faults in itertools.product(*chosen):
                mask = np.bitwise_xor.reduce([0] + [mask for _, mask in faults])
                joint[mask] += math.prod(p for p, _ in faults) * 0.99 ** (len(places) - count)
    found = analysis.truncated_kernel(model, noise, z)
    close(found.kernel, reference.kernel_of(joint / joint.sum()))
    close(found.discarded, 1 - joint.sum(), 1e-9)
    errors = [
        np.abs(analysis.truncated_kernel(model, p, z).kernel - reference.check(p)).sum(0).max()
        for p in ({"eps": 1e-4}, {"eps": 2e-4})
    ]
    close(errors[1] / errors[0], 2 ** (z + 1), 0.01)


def test_the_long_run():
    block, found = kernel(0.01)[:-1, :-1], analysis.long_run(kernel(0.01))
    values, vectors = np.linalg.eig(block)
    leading = vectors[:, values.real.argmax()].real
    close(found.state, leading / leading.sum(), 1e-8)
    close(found.rejection, 1 - values.real.max())
    close(found.lifetime, np.linalg.inv(np.eye(16) - block)[:, 0].sum())


@pytest.mark.slow
def test_analyses_are_differentiable():
    model = named("repetition:3")

    @jax.jit
    def figures(eps):
        noise = {"eps": eps, "eta": 0.01}
        cycle = model.cycle_kernel(noise, 2)
        return [
            analysis.long_run(cycle).lifetime,
            analysis.spectrum(cycle, model.code).slow[1].real,
            analysis.truncated_kernel(model, noise, 1).discarded,
            analysis.corrected_populations(model, noise, 2, 3)[3, 0],
            analysis.shot_cost(analysis.kernel_rates(cycle, 0.02), 10).advantage,
        ]

    close(jax.jit(jax.jacfwd(figures))(0.02), slope(figures, 0.02, 1e-5), 1e-7)


@pytest.mark.parametrize("eps,wins", [(1e-3, False), (1e-4, True)])
def test_detection_saves_shots_exactly_when_efficiency_passes_a_quarter(eps, wins):
    rates = named("4,2,2").rates({"eps": eps, "eta": eps}, 0.1 / eps)
    cost = analysis.shot_cost(rates, 7)
    close(cost.pec, np.exp(28 * rates.physical_error))
    close(cost.qed_pec, np.exp(7 * rates.rejection + 28 * rates.logical_error))
    close(cost.log_advantage, np.log(cost.advantage), 1e-9)
    close(cost.advantage, cost.pec / cost.qed_pec)
    assert cost.worthwhile == wins == (cost.advantage > 1)


@pytest.mark.parametrize(
    "analyse",
    [
        analysis.expansion,
        analysis.lookup_decoder,
        lambda model: analysis.taylor_rates(model, 2),
        lambda model: analysis.truncated_kernel(model, NOISE, 2),
        lambda model: analysis.correction_kernel(model, NOISE),
        lambda model: analysis.symmetry(model.code),
    ],
)
def test_dense_analyses_of_a_large_code_are_refused(analyse):
    with pytest.raises(TooLargeError, match="limit is"):
        analyse(named("iceberg:20"))
