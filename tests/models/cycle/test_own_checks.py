"""A user's own check and gate layer in a cycle."""

import numpy as np
import pytest
import stim

import jaxqed
from jaxqed import Code, CycleModel, JaxqedError, JaxqedWarning
from tests.reference import brute, dense
from tests.reference.measure import assert_matches_stim
from tests.support import NOISE, close, named

CODE = Code.named("4,2,2")
PREPARE = "H 0\nCX 0 1 0 2 0 3\n"
READ = "".join(
    f"MPP {pauli}\nOBSERVABLE_INCLUDE({j}) rec[-1]\n"
    for j, pauli in enumerate(["Z0*Z1", "Z0*Z2", "X0*X1*X2*X3", "Z0*Z1*Z2*Z3"])
)
# One ancilla in the X basis, used twice, and a flag.
NOISY = """
    RX 4
    R 5
    CX 4 0 4 5 4 1
    DEPOLARIZE2(0.02) 4 1
    CX 4 2 4 5 4 3
    PAULI_CHANNEL_1[late](0.01, 0.005, 0.02) 3 5
    MRX(0.01) 4
    DETECTOR rec[-1]
    CZ 4 0 4 1
    E(0.01) X4 Y0
    ELSE_CORRELATED_ERROR(0.02) X2 X3
    CZ 4 2 4 3
    MX 4
    M(0.03) 5
    DETECTOR rec[-2]
    DETECTOR rec[-1]
"""


def test_a_noisy_check_keeps_its_own_noise():
    model, layer = CycleModel(CODE, stim.Circuit(NOISY)), "DEPOLARIZE1(0.01) 0 1 2 3\n"
    wanted = brute.rates(stim.Circuit(PREPARE + (2 * layer + NOISY) * 2 + READ))
    path = model.trajectory({"eta": 0.01, "scale": 1.0}, 2, 2)
    close([path.acceptance[2], path.infidelity[2]], wanted[:2])
    assert model.trajectory({"eta": 0.0, "scale": 0.0}, 2, 2).acceptance[2] == 1
    exported = brute.rates(model.to_stim({"eta": 0.01}, 2, 2))
    close(exported[:2], wanted[:2])
    with pytest.warns(JaxqedWarning, match="eps has no effect"):
        model.to_stim(NOISE)


def test_a_noiseless_check_gets_the_noise_model_wherever_its_data_are():
    data, lines = [5, 1, 7, 2], []
    for q in data:
        lines += [f"H {q}", f"CX {q} 0", f"H {q}"]
    lines += ["MR 0", *(f"CX {q} 0" for q in data), "M 0"]
    model = CycleModel(CODE, stim.Circuit("\n".join(lines)), data=data)
    close(model.check_kernel(NOISE), named("4,2,2").check_kernel(NOISE))


def test_product_measurements_take_readout_noise():
    model = CycleModel(CODE, stim.Circuit("MPP X0*X1*X2*X3 !Z0*Z1*Z2*Z3"))
    passing = np.diag(model.check_kernel({"eps": 0.1}))[:-1:4]
    close(passing, [0.81, 0.09, 0.09, 0.01])


def test_the_flagged_check_has_no_first_order_logical_error():
    model = CycleModel(Code.named("iceberg:6"), "flagged")
    assert model.first_order().gamma == 0 < named("iceberg:6").first_order().gamma
    noise = {"eps": 0.01, "eta": 0.005}
    path = model.trajectory(noise, 2, 3)
    assert_matches_stim(model.to_stim(noise, 2, 3), path.acceptance[3], path.infidelity[3])
    with pytest.raises(JaxqedError, match="iceberg"):
        jaxqed.flagged_check(Code.named("steane"))


def test_a_gate_layer_with_two_qubit_faults():
    gate = stim.Circuit("SWAP 0 1 2 3\nSWAP 0 1 2 3")
    model, noise = CycleModel(CODE, gate=gate), {"eps": 0.01, "eta": 0.0, "eta2": 0.02}
    layer = "DEPOLARIZE2(0.02) 0 1 2 3\n" * 2
    change = brute.outcomes(stim.Circuit(PREPARE + 3 * layer + READ))[0]
    close(model.gate_kernel(noise, 3)[:-1, 0], change)
    # Of a pair's 15 faults, XX and YY change a logical or both, unseen.
    close(model.first_order().gate_gamma, 4 * 2 / 15)
    with pytest.warns(JaxqedWarning, match="c_prop < d fails"):
        jaxqed.analysis.leading_efficiency(model, 10)


def test_a_noisy_gate_layer_keeps_its_own_noise():
    layer = "E(0.1) X0\nELSE_CORRELATED_ERROR(0.2) Z1 X2\nY_ERROR(0.05) 3\n"
    model = CycleModel(CODE, gate=stim.Circuit(layer))
    change = brute.outcomes(stim.Circuit(PREPARE + 4 * layer + READ))[0]
    close(model.gate_kernel({}, 4)[:-1, 0], change, atol=1e-16)


def test_a_check_that_misses_a_syndrome_warns_and_is_still_exact():
    with pytest.warns(JaxqedWarning, match=r"misses some syndromes.*stabilizer 0 \(\+XXXX\)"):
        model = CycleModel(CODE, stim.Circuit("MPP Z0*Z1*Z2*Z3"))
    noise = {"eps": 0.02, "eta": 0.03}
    kernel = np.diag([0.98] * 8 + [0.02] * 8 + [1]) @ dense.Cycle(CODE).gate(0.03)
    rates = model.rates(noise)
    close([rates.rejection, rates.logical_error], dense.rates(kernel))


@pytest.mark.parametrize(
    "role,text,message",
    [
        ("check", "CX 0 4\nM 4", r"disturbs stabilizer 0 \(\+XXXX\): it leaves it random"),
        ("check", "X 0 1\nMPP Z0*Z1*Z2*Z3", r"disturbs logical 1 \(\+Z_Z_\): it flips its sign"),
        ("check", "SWAP 1 2\nMPP Z0*Z1*Z2*Z3", "disturbs logical 0 .* on some basis states"),
        ("check", "MPP Z0*Z1", "depends on logical 0"),
        ("check", "H 4\nM 4", "Measurement 0 of the check is not deterministic"),
        ("check", "M 4\nDETECTOR rec[-2]", r"reads rec\[-2\]"),
        ("gate", "H 0", "gate layer disturbs"),
        ("gate", "M 0", "Put measurements in the check"),
        ("gate", "X 4", "qubit 4, which is not a data qubit"),
    ],
)
def test_circuits_that_cannot_stand_in_a_cycle(role, text, message):
    with pytest.raises(JaxqedError, match=message):
        CycleModel(CODE, **{role: stim.Circuit(text)})


def test_a_noisy_layers_baseline_is_a_qubits_chance_of_any_fault():
    layer = stim.Circuit("X_ERROR(0.01) 0 1 2 3\nZ_ERROR(0.02) 0 1 2 3")
    model, noise = CycleModel(CODE, gate=layer), {"eps": 1e-3, "scale": 0.1}
    rates = model.rates(noise, 3)
    close(rates.physical_error, 1 - (0.999 * 0.998) ** 3)
    close(jaxqed.analysis.taylor_rates(model, 8, 3, noise).efficiency.sum(), rates.efficiency)
    with pytest.raises(JaxqedError, match="share no unit"):
        jaxqed.analysis.leading_efficiency(model, 3)


def test_a_layer_of_two_qubit_gates_has_eta2_as_its_baseline():
    model = CycleModel(CODE, gate=stim.Circuit("II 0 1 2 3"))
    close(model.rates({"eps": 1e-3, "eta2": 0.01}, 5).physical_error, 1 - 0.99**5)


def test_noise_that_only_a_tag_describes_is_not_passed_over():
    with pytest.warns(JaxqedWarning, match="only the tag describes it"):
        CycleModel(CODE, gate=stim.Circuit("I 0\nI_ERROR[crosstalk](0.1) 0"))
