"""Decoded estimates against closed forms, brute force and exact rates."""

import functools
import itertools
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import stim

import jaxqed
from jaxqed import CircuitModel, JaxqedError, JaxqedWarning
from tests.support import close


def error_model(errors):
    return stim.DetectorErrorModel("\n".join(f"error({p!r}) {targets}" for p, targets in errors))


def path(length, p):
    """A repetition code, each of whose bits flips with probability p."""
    names = ["L0", *(f"D{i}" for i in range(length - 1)), ""]
    return [(p, f"{a} {b}") for a, b in itertools.pairwise(names)]


def at_least(count, length, p):
    return sum(
        math.comb(length, k) * p**k * (1 - p) ** (length - k) for k in range(count, length + 1)
    )


def vote(length):
    """The majority decoder of `path`. Its gap is the margin of the vote."""

    def decode(events):
        differing = np.logical_xor.accumulate(events[:, : length - 1], 1).sum(1)
        return (2 * differing > length)[:, None], abs(length - 2.0 * differing)

    return decode


def majority(length):
    return lambda events: vote(length)(events)[0]


def estimated(errors, decoder, postselect="none", min_gap=None, precision=0.2, **options):
    model = CircuitModel(error_model(errors), postselect, decoder=decoder, min_gap=min_gap)
    with ThreadPoolExecutor(1) as one_core:
        return model.estimated(precision, **{"executor": one_core} | options)


def brute_force(errors, decode, postselect):
    """The acceptance and the logical error, summed over every set of faults."""
    model = error_model(errors)
    rows = np.zeros((len(errors), model.num_detectors + 1), int)
    for row, (_, targets) in zip(rows, errors, strict=True):
        row[[int(name[1:]) if name[0] == "D" else -1 for name in targets.split()]] = 1
    chances = np.array([p for p, _ in errors])
    occurred = np.array(list(itertools.product([0, 1], repeat=len(errors))))
    shots = occurred @ rows % 2 == 1
    weights = np.where(occurred, chances, 1 - chances).prod(1) * ~shots[:, postselect].any(1)
    wrong = decode(shots[:, :-1])[:, 0] != shots[:, -1]
    return weights.sum(), weights[wrong].sum() / weights.sum()


def assert_holds(rates, acceptance, logical_error):
    assert rates.reliable
    assert abs(rates.logical_error - logical_error) <= 3 * rates.standard_error
    assert abs(rates.acceptance - acceptance) <= 3 * rates.acceptance_error


@functools.cache
def five_bits():
    return estimated(path(5, 1e-5), majority(5))


def test_a_rare_failure_at_its_own_noise_and_at_others():
    for scale in (1, 0.1, 30):
        assert_holds(five_bits().rates({"scale": scale}), 1, at_least(3, 5, 1e-5 * scale))
    rates = five_bits().rates()
    assert rates.standard_error < 0.2 * rates.logical_error


def test_the_gradient_is_that_of_the_rates_and_of_the_closed_form():
    def log_error(scale):
        return jax.numpy.log(five_bits().rates({"scale": scale}).logical_error)

    found = jax.jit(jax.grad(log_error))(1.0)
    close(found, (log_error(1.001) - log_error(0.999)) / 0.002, 1e-5)
    close(found, 3, 0.01)


def test_an_error_budget_shares_the_blame_among_the_bits():
    budget = jaxqed.error_budget(five_bits())
    close(budget.logical_error.elasticities, np.full(5, 3 / 5), 0.2)


def test_a_sweep_stores_the_error_bar():
    grid = jaxqed.sweep(five_bits(), scale=[0.5, 2.0])
    rates = five_bits().rates({"scale": 2.0})
    close(grid.standard_error[1], rates.standard_error, 1e-6)
    close(grid.logical_error[1], rates.logical_error, 1e-6)
    assert grid.reliable.all()


def test_a_pickle_holds_plain_data_and_no_decoder():
    stored = pickle.dumps(five_bits())
    assert stored.count(b"jaxqed") == 1
    assert pickle.loads(stored).rates({"scale": 2.0}) == five_bits().rates({"scale": 2.0})
    load, (state,) = five_bits().__reduce__()
    with pytest.raises(JaxqedError, match="Upgrade jaxqed"):
        load(state | {"version": state["version"] + 1})


def test_a_cut_and_the_whole_curve():
    p = 0.004
    wide = estimated(path(5, p), vote(5), min_gap=3)
    # A margin of 5, 3 or 1 is that of 0, 1 or 2 flips, or of all but those.
    wrong = np.array([at_least(flips, 5, p) for flips in (3, 4, 5)])
    kept = wrong + [1 - at_least(flips, 5, p) for flips in (3, 2, 1)]
    assert_holds(wide.rates(), kept[1], wrong[1] / kept[1])
    curve = wide.tradeoff()
    assert isinstance(curve, jaxqed.Tradeoff)
    close(curve.gap, [1, 3, 5])
    assert (abs(curve.logical_error - wrong / kept) <= 3 * curve.standard_error).all()
    assert (abs(curve.acceptance - kept) <= 3 * curve.acceptance_error).all()
    assert (curve.standard_error < 0.3 * curve.logical_error).all()


def test_faults_that_pass_the_post_selection_only_together():
    errors = [*path(3, 0.01), (0.05, "D2 D0 L0"), (0.08, "D2 D3"), (0.06, "D3 D1"), (0.04, "D2 D0")]
    errors += [(0.07, "D3"), (0.03, "D3 D0 D1")]
    wide = estimated(errors, majority(3), [2, 3])
    assert_holds(wide.rates(), *brute_force(errors, majority(3), [2, 3]))


def test_a_rare_flip_that_no_decoder_sees_is_not_missed():
    wide = estimated([*path(3, 1e-3), (1e-11, "L0")], majority(3))
    # It is 3e-6 of the failures at the noise of the search, and nearly all of them here.
    assert_holds(wide.rates({"scale": 1e-8}), 1, 1e-19 + at_least(2, 3, 1e-11))


def test_a_noise_that_a_few_shots_must_stand_for_is_not_reliable():
    with pytest.warns(JaxqedWarning, match="not reliable"):
        rates = five_bits().rates({"locations": np.array([0.3, 1e-12, 1e-12, 1e-12, 1e-12])})
    assert not rates.reliable


def test_what_cannot_be_estimated_is_refused():
    with pytest.raises(JaxqedError, match="reports none"):
        five_bits().tradeoff()
    with pytest.raises(JaxqedError, match="Give a fraction"):
        estimated(path(3, 0.01), "matching", precision=5)
    with pytest.raises(JaxqedError, match=r"Give a concurrent\.futures\.Executor"):
        estimated(path(3, 0.01), "matching", executor=2)
    rotated = stim.Circuit("RX 0\nS[T] 0\nS_DAG[T] 0\nMX(0.01) 0\nOBSERVABLE_INCLUDE(0) rec[-1]")
    with pytest.raises(JaxqedError, match=r"no Clifford gate.*model\.rates"):
        CircuitModel(rotated, "none", decoder="optimal").estimated()
