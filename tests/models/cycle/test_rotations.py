"""Rotations by Clifford angles in a check or a gate layer, against the plainly spelled circuit."""

import itertools

import jax
import numpy as np
import pytest
import stim
from scipy.linalg import expm

import jaxqed
from jaxqed import Code, CycleModel, JaxqedError
from jaxqed.circuits.operations import unroll
from jaxqed.circuits.reading import parse_circuit
from jaxqed.models.cycle.rotations import as_clifford_gates
from tests.reference import brute
from tests.support import close

CODE = Code.named("4,2,2")
# H is U3(1/2, 0, 1), and CZ is R_ZZ(1/2) between two R_Z(-1/2).
CHECK = """
    R 4 5
    {H} 4
    CX 4 0 4 1 4 2 4 3
    {H} 4
    CX 0 5 1 5 2 5
    {H} 5
    {ZZ} 3 5
    {S_DAG} 3 5
    {H} 5
    M 4 5
"""
GATE = "{SQRT_X} 0 1\n{SQRT_X_DAG} 0 1\n{II} 2 3\n{ZZ} 1 2\n{ZZ_DAG} 1 2"
ROTATED = {
    **{"H": "U3(0.5, 0, 1)", "S_DAG": "R_Z(-0.5)", "ZZ": "R_ZZ(0.5)", "ZZ_DAG": "R_ZZ(1.5)"},
    **{"SQRT_X": "R_X(0.5)", "SQRT_X_DAG": "R_X(3.5)", "II": "R_YY(2)"},
}
PLAIN = {name: name for name in ROTATED} | {"ZZ": "SQRT_ZZ", "ZZ_DAG": "SQRT_ZZ_DAG"}
NOISE = {"p1": 0.01, "p2": 0.02, "readout": 0.005, "eta": {"Z": 0.01, "X": 0.002}, "eta2": 0.004}


def read(text):
    return parse_circuit(text, "a test")


def model_of(names, check=CHECK, gate=GATE):
    return CycleModel(CODE, read(check.format(**names)), gate=read(gate.format(**names)))


def rotation(pauli, angle):
    return expm(-0.5j * np.pi * angle * stim.PauliString(pauli).to_unitary_matrix(endian="little"))


def assert_is_one_gate(text, unitary):
    gates = as_clifford_gates(unroll(read(text)), "check")
    circuit = stim.Circuit("\n".join(map(str, gates)))
    found = circuit.to_tableau().to_unitary_matrix(endian="little")
    close(abs(np.trace(found.conj().T @ unitary)), len(unitary), 1e-6)
    assert sum("noiseless" not in gate.tag for gate in gates) == 1


def test_every_clifford_rotation_becomes_one_gate_with_its_matrix():
    angles = (0, 0.5, 1, -0.5)
    for theta, phi, lam in itertools.product(angles, repeat=3):
        unitary = rotation("Z", phi) @ rotation("Y", theta) @ rotation("Z", lam)
        assert_is_one_gate(f"U3({theta}, {phi}, {lam}) 0", unitary)
    for angle in angles:
        assert_is_one_gate(f"R_X({angle}) 0", rotation("X", angle))
        assert_is_one_gate(f"R_PAULI({angle}) !Y0", rotation("-Y", angle))
        assert_is_one_gate(f"R_XX({angle}) 0 1", rotation("XX", angle))
        assert_is_one_gate(f"R_PAULI({angle}) X0*!Y1*Z2", rotation("-XYZ", angle))


def test_a_noise_class_takes_a_rotation_as_one_gate():
    rotated, plain = model_of(ROTATED), model_of(PLAIN)
    exported = rotated.to_stim(NOISE, 2, 2)
    close(brute.rates(exported)[:2], brute.rates(plain.to_stim(NOISE, 2, 2))[:2])
    path = rotated.trajectory(NOISE, 2, 2)
    close([path.acceptance[2], path.infidelity[2]], brute.rates(exported)[:2])


def test_a_rotation_keeps_its_own_tag():
    gate = read("R_Z[noiseless](0.5) 0\nR_Z(-0.5) 0")
    circuit = CycleModel(CODE, gate=gate).to_stim({"eps": 0.0, "eta": 0.25})
    assert str(circuit).count("(0.25)") == 1


@pytest.mark.slow
def test_gradients_sweeps_and_fits_match_the_plain_circuit():
    # The written noise does not commute with the rotations around it.
    check = CHECK.replace("{S_DAG}", "PAULI_CHANNEL_1(0.02, 0, 0.01) 3 5\n{S_DAG}")
    rotated, plain = model_of(ROTATED, check), model_of(PLAIN, check)

    def results(model):
        slopes = jax.grad(lambda noise: model.rates(noise, 3).logical_error)
        grid = jaxqed.sweep(model, scale=[0.5, 2.0], eta=1e-3, m=[1, 9])
        return [*slopes({"scale": 1.0, "eta": 1e-3}).values(), *np.ravel(grid["rejection"])]

    close(results(rotated), results(plain))
    path = plain.trajectory({"scale": 1.5, "eta": 1e-3}, 1, 3)
    shots = 10**9
    accepted = np.round(shots * np.asarray(path.acceptance[1:])).astype(int)
    counts = jaxqed.Counts(cycle=[1, 2, 3], shots=[shots] * 3, accepted=accepted)
    close(jaxqed.fit(rotated, counts, ["scale"], fixed={"eta": 1e-3}).noise["scale"], 1.5, 1e-5)


@pytest.mark.parametrize(
    "line,reason",
    [
        ("T 0\nT_DAG 0", "takes Paulis to Paulis"),
        ("R_XX(0.1) 0 1", "takes Paulis to Paulis"),
        ("I_ERROR[amplitude_damping](0.1) 0", "no mixture of Paulis"),
    ],
)
def test_anything_else_is_refused_with_the_reason(line, reason):
    for part in ("check", "gate"):
        with pytest.raises(JaxqedError, match=f"{reason}.*CircuitModel"):
            CycleModel(CODE, **{part: read(line)})
