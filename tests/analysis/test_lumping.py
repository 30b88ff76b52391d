import itertools

import jax
import numpy as np
import pytest

from jaxqed import Code, JaxqedError, analysis
from tests.reference import dense
from tests.support import NOISE, close


def symmetric(code):
    reference = dense.Cycle(code)
    return reference.gate(0.02) @ reference.check({"eps": 0}) @ reference.gate(0.01)


def lumped(states, orbits):
    return np.array([states[list(orbit)].sum(0) for orbit in orbits])


@pytest.mark.parametrize("name,order,orbits", [("4,2,2", 24, 7), ("steane", 168, 11)])
def test_the_symmetric_model_lumps_exactly_and_the_real_one_within_its_bound(name, order, orbits):
    code = Code.named(name)
    group, kernel = analysis.symmetry(code), analysis.symmetric_check(code, 0.01, 0.02)
    assert (group.order, len(group.orbits), len(set(group.descriptions))) == (order, orbits, orbits)
    close(kernel, symmetric(code))
    real = dense.Cycle(code).cycle(NOISE, 2)
    quotient, rough = (
        analysis.lump(kernel, group.orbits),
        analysis.approximate_lumping(real, group.orbits),
    )
    for t in (1, 2, 20):
        exact = lumped(np.linalg.matrix_power(kernel, t)[:, 0], group.orbits)
        close(np.linalg.matrix_power(quotient, t)[:, 0], exact, 1e-12)
        exact = lumped(np.linalg.matrix_power(real, t), group.orbits)
        averaged = np.linalg.matrix_power(rough.quotient, t) @ lumped(
            np.eye(len(real)), group.orbits
        )
        assert 0 < np.linalg.norm(exact - averaged, 1) <= rough.bound(t) * (1 + 1e-12)
    close(analysis.lump(analysis.group_average(real, group), group.orbits), rough.quotient)


def test_the_orbits_of_the_smallest_code():
    code = Code.named("4,2,2")
    group, real = analysis.symmetry(code), dense.Cycle(code).cycle(NOISE, 1)
    assert group.orbit_sizes == (1, 3, 1, 3, 4, 4, 1)
    errors = {code.mask("".join(p)): p for p in itertools.product("IXYZ", repeat=4)}
    total = np.zeros_like(real)
    for order in itertools.permutations(range(4)):
        image = [code.mask("".join(errors[q][i] for i in order)) for q in range(16)] + [16]
        total += real[np.ix_(image, image)] / 24
    close(analysis.group_average(real, group), total)
    assert analysis.survives_lumping(np.arange(17) < 4, group.orbits)
    assert not analysis.survives_lumping(np.arange(17) == 1, group.orbits)


def test_a_partition_that_is_not_lumpable_is_never_lumped():
    code = Code.named("4,2,2")
    orbits, real = (
        analysis.symmetry(code).orbits,
        dense.Cycle(code).cycle({"eps": 1e-9, "eta": 0}, 1),
    )
    assert not analysis.is_lumpable(real, orbits)
    with pytest.raises(JaxqedError, match="not lumpable"):
        analysis.lump(real, orbits)
    assert np.isnan(jax.jit(lambda kernel: analysis.lump(kernel, orbits))(real)).all()
    with pytest.raises(JaxqedError, match="not a partition"):
        analysis.lump(real, orbits[:-1])


def test_a_users_symmetries():
    code = Code.named("5,1,3")
    group = analysis.symmetry(code, [(1, 2, 3, 4, 0)])
    assert group.order == 5 and analysis.is_lumpable(symmetric(code), group.orbits)
    assert analysis.symmetry(code).order == 10
    with pytest.raises(JaxqedError, match="does not map"):
        analysis.symmetry(code, [(1, 0, 2, 3, 4)])


def test_dephasing_reaches_three_states():
    code = Code.named("4,2,2")
    kernel = analysis.symmetric_check(code, {"Z": 0.01}, {"Z": 0.02})
    states = analysis.reachable_states(kernel)
    assert states.tolist() == [0, code.mask("ZIII"), 16]
    path = analysis.kernel_trajectory(analysis.restrict(kernel, states), 4)
    close([path.acceptance, path.infidelity], dense.follow([np.asarray(kernel)] * 4))
    with pytest.raises(JaxqedError, match="leaves those states"):
        analysis.restrict(kernel, [0, 16])


def test_a_kernel_must_end_in_rejection():
    kernel = symmetric(Code.named("4,2,2"))
    close(analysis.kernel_from_accepted(kernel[:-1, :-1]), kernel)
    with pytest.raises(JaxqedError, match="not absorbing"):
        analysis.kernel_rates(kernel[::-1, ::-1], 0.01)


def test_the_wrong_kind_of_argument_is_named():
    with pytest.raises(JaxqedError, match=r"symmetry was given str as its code. Give Code"):
        analysis.symmetry("steane")
    with pytest.raises(JaxqedError, match=r"given Code as its model. Give CycleModel"):
        analysis.expansion(model=Code.named("steane"))
