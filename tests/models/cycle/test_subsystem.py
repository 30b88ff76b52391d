"""Subsystem codes, against Stim's samples of circuits that are written out here."""

import itertools

import numpy as np
import pytest
import stim

import jaxqed
from jaxqed import Code, CycleModel, JaxqedError
from tests.reference.measure import assert_matches_stim
from tests.support import NOISE, close

GAUGE = ["XXII", "IIXX", "ZIZI", "IZIZ"]
CODE = Code(["XXXX", "ZZZZ"], ["ZZII"], gauge=GAUGE)
CHECK = stim.Circuit("""
    RX 4 5
    CX 4 0 4 1 5 2 5 3
    MX 4 5
    DETECTOR rec[-1] rec[-2]
    R 4 5
    CX 0 4 2 4 1 5 3 5
    M 4 5
    DETECTOR rec[-1] rec[-2]
""")
MODEL = CycleModel(CODE, CHECK)


def test_the_smallest_bacon_shor_code():
    # Uniform noise takes the polynomials, and a strength for each qubit takes the matrices.
    for noise in (NOISE, {**NOISE, "eta": np.full(4, 1e-3)}):
        rates = MODEL.rates(noise)
        assert f"{rates.rejection:.6g} {rates.logical_error:.6g}" == "0.0153344 9.26575e-06"


def test_a_trajectory_and_its_kernel_match_stim():
    noise = {"eps": 0.01, "eta": 0.05}
    cycle = stim.Circuit("DEPOLARIZE1(0.05) 0 1 2 3") + jaxqed.add_noise(CHECK, p=0.01)
    end = "".join(
        f"MPP {pauli}\nOBSERVABLE_INCLUDE({j}) rec[-1]\n"
        for j, pauli in enumerate(["Z0*Z1", "X0*X1*X2*X3", "Z0*Z1*Z2*Z3"])
    )
    path = MODEL.trajectory(noise, 1, 3)
    by_hand = stim.Circuit("H 0\nCX 0 1 0 2 0 3") + cycle * 3 + stim.Circuit(end)
    for circuit in (by_hand, MODEL.to_stim(noise, 1, 3)):
        assert_matches_stim(circuit, path.acceptance[3], path.infidelity[3])
    column = np.linalg.matrix_power(MODEL.cycle_kernel(noise), 3)[:, 0]
    close([1 - column[8], column[0] / column[:8].sum()], [path.acceptance[3], path.correctness[3]])
    assert MODEL.state(8).sector == "rejected"


def bacon_shor(rows, columns):
    def on(letter, cells):
        return "*".join(f"{letter}{r * columns + c}" for r, c in cells)

    down, across, grid = range(rows), range(columns), itertools.product
    stabilizers = [on("X", grid((r, r + 1), across)) for r in down[:-1]]
    stabilizers += [on("Z", grid(down, (c, c + 1))) for c in across[:-1]]
    gauge = [on("X", [(r, c), (r + 1, c)]) for r, c in grid(down[:-1], across)]
    gauge += [on("Z", [(r, c), (r, c + 1)]) for r, c in grid(down, across[:-1])]
    return Code(stabilizers, gauge=gauge)


@pytest.mark.parametrize(
    "shape", [(2, 3), *(pytest.param(x, marks=pytest.mark.slow) for x in [(2, 9), (2, 32)])]
)
def test_larger_codes_match_stim(shape):
    model, noise = CycleModel(bacon_shor(*shape)), {"eps": 0.002, "eta": 0.004}
    path = model.trajectory(noise, 2, 2)
    assert model.code.k == 1
    assert_matches_stim(model.to_stim(noise, 2, 2), path.acceptance[2], path.infidelity[2])


def test_logicals_are_found_where_none_is_made_of_z():
    for gauge in (["XI", "ZX"], ["XX", "YX"], ["XY", "ZY"]):
        code = Code(["IIZ"], gauge=[pauli + "I" for pauli in gauge])
        [logical] = code.logicals
        assert logical[:2].weight and all(map(logical.commutes, code.gauge))


def test_a_file_with_a_gauge():
    assert Code.from_text(f"XXXX\nZZZZ\nGauge operators:\n{GAUGE}") == CODE


@pytest.mark.parametrize(
    "build,message",
    [
        (lambda: Code(["XXXX", "ZZZZ"], ["ZIZI"], gauge=GAUGE), "gauge operator 0 .* logical 0"),
        (lambda: Code(["XXXX"], gauge=GAUGE), "product ZZZZ .* as a stabilizer"),
        (lambda: Code(["XXXX", "ZZZZ"], ["ZZII", "IIZZ"], gauge=GAUGE), "product of stabilizers"),
        (lambda: CycleModel(CODE, stim.Circuit("MPP Z0*Z2")), "not deterministic"),
        (lambda: CycleModel(CODE, CHECK, gate=stim.Circuit("SWAP 1 2")), "disturbs logical 0"),
        (lambda: jaxqed.analysis.symmetry(CODE), "subsystem code"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(JaxqedError, match=message):
        build()


def test_a_preparation_may_leave_the_gauge_in_any_state():
    # Only X0 X2, a gauge operator times a logical error, is both unseen and harmful.
    noise = "E(0.1) X0 X1\nE(0.2) X0 X2\nE(0.3) Z0"
    circuit = stim.Circuit(f"H 0\nCX 0 1 0 2 0 3\nMXX 0 1\nX 4\nM 4\nDETECTOR rec[-1]\n{noise}")
    rates = jaxqed.CircuitModel.preparation(circuit, CODE).rates()
    close([rates.acceptance, rates.logical_error], [0.7, 0.2])


def test_analyses_count_label_bits():
    noise = {"eps": 1e-5, "eta": 1e-5}
    series = jaxqed.analysis.taylor_kernel(MODEL, 3)
    close(np.tensordot(1e-5 ** np.arange(4), series, 1), MODEL.cycle_kernel(noise), atol=1e-14)
    close(jaxqed.analysis.correction_kernel(MODEL, noise).sum(0), np.ones(9))
