"""Whole circuits against brute force and Stim sampling."""

import jax
import numpy as np
import pytest
import stim

import jaxqed
from jaxqed import CircuitModel, Code, JaxqedError, TooLargeError
from tests.reference import brute, generate
from tests.reference.measure import assert_matches_stim
from tests.support import NOISE, close, named

FLAG, READ = "DETECTOR rec[-1]", "OBSERVABLE_INCLUDE(0) rec[-1]"
SMALL = [
    (f"DEPOLARIZE2(0.15) 0 1;M 0;{FLAG};M 1;{READ}", 0.92, 1 / 23),
    (f"HERALDED_ERASE(0.2) 0;{FLAG};M 0;{READ}", 0.8, 0),
    (f"M 0;HERALDED_ERASE(0.2) 0;M 0;{READ} rec[-3]", 1, 0.1),
    (f"E(0.2) X0;ELSE_CORRELATED_ERROR(0.25) X1;M 0;{FLAG};M 1;{FLAG};M 2;{READ}", 0.6, 0),
    (f"PAULI_CHANNEL_2(0,0.1,0,0.2{',0' * 11}) 0 1;M 0;{FLAG};M 1;{READ}", 0.8, 0.125),
    (f"X 0;X_ERROR(0.1) 0;M 0;{FLAG};M 1;{READ}", 0.9, 0),
    (f"M(0.1) 0;CX rec[-1] 1;M 0;{FLAG};M 1;{READ}", 1, 0.1),
    (f"DEPOLARIZE1(0.9) 0;M 0;{READ}", 1, 0.6),
    (f"RX 0 1;Z_ERROR(0.2) 0;MPP(0.1) X0*X1;{FLAG};OBSERVABLE_INCLUDE(0) X0", 0.74, 1 / 37),
    (f"CX sweep[0] 0;X_ERROR(0.3) 0;M !0;{READ}", 1, 0.3),
]


def written(text):
    return stim.Circuit(text.replace(";", "\n"))


@pytest.mark.parametrize("text,acceptance,error", SMALL)
def test_small_circuits(text, acceptance, error):
    rates = CircuitModel(written(text)).rates()
    close(jax.tree.leaves(rates), [acceptance, 1 - acceptance, error], 1e-12, 1e-16)


@pytest.mark.parametrize("seed,selected", [(0, None), (1, None), (2, [0, 3]), (3, [])])
def test_random_circuits_match_brute_force_and_stim(seed, selected):
    circuit = generate.circuit(seed)
    model = CircuitModel(circuit, "all" if selected is None else selected)
    rates, (acceptance, error, each) = model.rates(), brute.rates(circuit, selected)
    close([rates.acceptance, rates.logical_error], [acceptance, error])
    close(rates.discard, 1 - acceptance, atol=1e-14)
    close(model.observable_errors(), each)
    if selected is None:
        assert_matches_stim(circuit, rates.acceptance, rates.logical_error)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10, 40))
def test_many_random_circuits(seed):
    circuit = generate.circuit(seed, qubits=4 + seed % 9, observables=1 + seed % 4)
    rates = CircuitModel(circuit).rates()
    close([rates.acceptance, rates.logical_error], brute.rates(circuit)[:2])


def test_more_observables_than_fit_the_register():
    circuit = generate.circuit(5, qubits=12, observables=10)
    model, (acceptance, error, each) = CircuitModel(circuit), brute.rates(circuit)
    close(jax.tree.leaves(model.rates()), [acceptance, 1 - acceptance, error])
    close(model.observable_errors(), each)


def test_a_long_else_chain():
    chain = ";".join(f"ELSE_CORRELATED_ERROR(0.0{q}) X{q} X{q - 1}" for q in range(1, 10))
    ending = ";".join(f"X_ERROR(0.1) {q};M {q};{FLAG if q else READ}" for q in range(10))
    circuit = written(f"E(0.1) X0;{chain};{ending}")
    rates = CircuitModel(circuit).rates()
    close([rates.acceptance, rates.logical_error], brute.rates(circuit)[:2])


def use_of(gate):
    """Lines that use `gate` on qubits 0 and 1 and undo it, or None for a reset or measurement."""
    targets = "X0*!Y1" if gate.name in ("MPP", "SPP", "SPP_DAG") else "0 1"
    if gate.is_unitary:
        middle = "PAULI_CHANNEL_1(0.01,0.02,0.04) 0;PAULI_CHANNEL_1(0.05,0.03,0.08) 1"
        return f"{gate.name} {targets};{middle};{gate.inverse.name} {targets}"
    special = {
        "E": "E(0.1) X0 Z1",
        "ELSE_CORRELATED_ERROR": "E(0.3) Y1;ELSE_CORRELATED_ERROR(0.1) X0 Z1",
        "MPAD": f"MPAD(0.1) 1;{FLAG}",
        "DETECTOR": "DETECTOR(1,2)",
        "OBSERVABLE_INCLUDE": "OBSERVABLE_INCLUDE(0) Z0 Z2;X_ERROR(0.1) 0",
        "QUBIT_COORDS": "QUBIT_COORDS(1,2) 0",
        "SHIFT_COORDS": "SHIFT_COORDS(1)",
        "TICK": "TICK",
        "REPEAT": "REPEAT 3 {;X_ERROR(0.1) 0;}",
    }
    if gate.name in special:
        return special[gate.name]
    count = max(1, gate.num_parens_arguments_range.start)
    line = f"{gate.name}({','.join(str(0.003 * (i + 1)) for i in range(count))}) {targets}"
    if gate.name.startswith("HERALDED"):
        return f"{line};{FLAG}"
    return None if gate.is_reset or gate.produces_measurements else line


def test_every_instruction_that_stim_has():
    """Each acts on halves of Bell pairs, so that every Pauli it causes or moves is seen."""
    for name, gate in stim.gate_data().items():
        if use := use_of(gate):
            text = f"H 0 1;CX 0 2 1 3;{use};CX 0 2 1 3;H 0 1;M 0 1 2 3;"
            text += ";".join(f"DETECTOR rec[-{i}]" for i in range(1, 5))
        else:
            line = f"{name}{'(0.07)' * gate.produces_measurements} "
            line += "X0*!Y1" if name == "MPP" else "0 1"
            basis = {"X": "MX", "Y": "MY"}.get(name[-1], "M")
            last = 1 + gate.is_single_qubit_gate
            noise = "PAULI_CHANNEL_1(0.01,0.02,0.04) 0 1"
            if gate.is_reset:
                text = f"R{basis[1:]} 0 1;{noise};{line};{noise};{basis} 0;{FLAG}"
                text += ";DETECTOR rec[-2]" * gate.produces_measurements
            else:
                text = f"{line};{noise};{line};{FLAG} rec[-{1 + last}]"
        circuit = written(text)
        # The fault table is compared, since compiling a model for each gate would take minutes.
        table = jaxqed.faults.clifford.circuit_faults(jaxqed.circuits.operations.unroll(circuit))
        close(from_table(table), brute.outcomes(circuit).ravel(), 1e-12, 1e-17)


def from_table(table):
    rows = [*range(table.detectors, table.detectors + table.observables), *range(table.detectors)]
    chances, locations = (
        jaxqed.noise.weights.disjoint(table, jax.numpy.asarray(table.written)),
        [],
    )
    chances = np.asarray(chances)
    for channel in table.channels:
        basis = [sum(1 << rows.index(row) for row in mask) for mask in channel.basis]
        masks = [
            np.bitwise_xor.reduce([0] + [b for j, b in enumerate(basis) if case >> j & 1])
            for case in channel.cases
        ]
        locations.append(list(zip(chances[channel.first :], masks, strict=False)))
    return brute.convolve(locations, len(rows))


def test_forms_of_postselection():
    circuit = written("M(0.1) 0 1 2;DETECTOR(0,0,0,1) rec[-3];DETECTOR(5) rec[-2];DETECTOR rec[-1]")
    for which, wanted in [
        ("all", (0, 1, 2)),
        ("none", ()),
        ("marked", (0,)),
        ([2, 0], (0, 2)),
        (np.array([False, True, True]), (1, 2)),
        (lambda index, coordinates: coordinates[:1] == (5,), (1,)),
    ]:
        assert CircuitModel(circuit, which).postselected == wanted
    close(CircuitModel(circuit, [2, 0]).rates().acceptance, 0.81)


def test_an_error_model_gives_its_circuits_rates():
    circuit = generate.memory(3, 2)
    wanted = jax.tree.leaves(CircuitModel(circuit).rates())
    model = CircuitModel(circuit.detector_error_model(decompose_errors=True))
    close(jax.tree.leaves(model.rates()), wanted, 1e-9)


def test_factors_by_instruction_tag_and_location():
    model = CircuitModel(
        written(f"X_ERROR[a](0.1) 0;X_ERROR(0.05) 1;M(0.02) 2;M 0 1;{FLAG};{READ} rec[-2] rec[-3]")
    )
    assert model.noise_keys == ("scale", "M", "X_ERROR", "tag:a", "locations")
    rates = model.rates({"scale": 2, "X_ERROR": 1.5, "tag:a": 0.5, "M": 0})
    close([rates.acceptance, rates.logical_error], [0.85, 0.15])
    rates = model.rates({"locations": [0, 0.5, 0.25]})
    close([rates.acceptance, rates.logical_error], [0.5, 0.25])


@pytest.mark.slow
def test_a_cycle_exported_to_stim_gives_the_same_numbers():
    for model in (named("4,2,2"), named("iceberg:20")):
        path, rates = (
            model.trajectory(NOISE, 5, 2),
            CircuitModel(model.to_stim(NOISE, 5, 2)).rates(),
        )
        close([rates.acceptance, rates.logical_error], [path.acceptance[2], path.infidelity[2]])


@pytest.mark.slow
def test_a_few_detectors_of_a_large_circuit_and_the_refusal_of_all():
    circuit = generate.memory(15, 15)
    selected = range(1500, 1512)
    fired = circuit.compile_detector_sampler(seed=0).sample(20_000)[:, selected]
    acceptance = CircuitModel(circuit, selected).rates().acceptance
    assert abs(1 - fired.any(1).mean() - acceptance) < 4 * np.sqrt(0.1 / 20_000) < 1 - acceptance
    with pytest.raises(TooLargeError, match=r"register of \d+ bits, needs .*fewer detectors"):
        CircuitModel(circuit).rates()


def test_the_logical_error_outlives_an_acceptance_that_underflows():
    rates = CircuitModel(written(f"REPEAT 2000 {{;M(0.5) 0;{FLAG};}};M(0.125) 0;{READ}")).rates()
    close(jax.tree.leaves(rates), [0, 1, 0.125])


def test_no_observables_and_no_survivors():
    rates = CircuitModel(written(f"M(0.25) 0;{FLAG}")).rates()
    assert rates.acceptance == 0.75 and np.isnan(rates.logical_error)
    rates = CircuitModel(written(f"M(1) 0;{FLAG};{READ}")).rates()
    assert (rates.acceptance, rates.discard) == (0, 1) and np.isnan(rates.logical_error)


def test_progress_hears_of_wide_steps():
    model, heard = CircuitModel(generate.memory(5, 3)), []
    jax.block_until_ready(model.rates(progress=heard.append))
    assert model.cost().width >= 18 and 0.5 < sum(heard) / model.cost().updates <= 1


@pytest.mark.parametrize(
    "text,which,noise,message",
    [
        (f"M 0;{FLAG};H 0;M 0;{FLAG}", "all", {}, "D1 .*not deterministic"),
        (f"H 0;M 0;{READ}", "all", {}, "L0 .*not deterministic"),
        (f"M 0;{FLAG}", [1], {}, "index 1 is out of range"),
        (f"M 0;{FLAG}", [True, False], {}, "mask has 2 entries"),
        (f"M(0.4) 0;{FLAG}", "all", {"scale": 3}, "scale = 3.*tick 0: M 0 is 1.2"),
        (f"M(0.4) 0;{FLAG}", "all", {"eps": 3}, "Unknown noise key 'eps'"),
        (f"M(0.4) 0;{FLAG}", "all", {"scale": -1}, "scale is -1"),
        ("M 0;DETECTOR rec[-2]", "all", {}, "before"),
    ],
)
def test_bad_input_is_named(text, which, noise, message):
    with pytest.raises(JaxqedError, match=message):
        CircuitModel(written(text), which).rates(noise)


def test_a_bare_preparation():
    circuit, code = written("H 0;CX 0 1 1 2 2 3 0 4 3 4;M 4"), Code.named("4,2,2")
    model = CircuitModel.preparation(circuit, code, p=0.01)
    by_hand = jaxqed.add_noise(circuit, "paper", 0.01) + written(
        f"{FLAG};MPP X0*X1*X2*X3;{FLAG};MPP Z0*Z1*Z2*Z3;{FLAG};"
        f"MPP Z0*Z1;{READ};MPP Z0*Z2;OBSERVABLE_INCLUDE(1) rec[-1]"
    )
    rates = model.rates()
    close([rates.acceptance, rates.logical_error], brute.rates(by_hand)[:2])
    with pytest.raises(JaxqedError, match=r"does not prepare .* is random"):
        CircuitModel.preparation(written("H 0;CX 0 1"), code)


def test_a_published_preparation(public):
    circuit, code = jaxqed.read_circuit(public("steane_zero_verified.stim")), Code.named("steane")
    with pytest.raises(JaxqedError, match=r"try data=\[0, 1, 3, 6, 5, 4, 2\]"):
        CircuitModel.preparation(circuit, code)
    model = CircuitModel.preparation(circuit, code, p=0.02, data=[0, 1, 3, 6, 5, 4, 2])
    rates = model.rates()
    assert_matches_stim(model.circuit, rates.acceptance, rates.logical_error, 10**6)
    # Verified: it takes more than one fault to pass with a logical error.
    assert sum(jaxqed.error_budget(model, {"scale": 0.01}).logical_error.elasticities) > 1.99


def test_a_strength_alone_adds_the_papers_noise():
    assert CircuitModel(written(f"M 0;{FLAG}"), p=0.25).probabilities.tolist() == [0.25]
    with pytest.raises(JaxqedError, match="would double it"):
        CircuitModel(written(f"M(0.1) 0;{FLAG}"), p=0.25)
    with pytest.raises(JaxqedError, match="noise key 'scale'"):
        jax.grad(lambda p: CircuitModel(written("M 0"), p=p))(0.1)


def test_a_preparation_that_measures_and_corrects():
    text, code = "H 4;CX 4 0 4 1 4 2 4 3;MX 4;CZ rec[-1] 0", Code.named("4,2,2")
    with pytest.raises(JaxqedError, match=r"Measurement 0 is random.*empty DETECTOR"):
        CircuitModel.preparation(written(text), code)
    assert CircuitModel.preparation(written(text + ";DETECTOR"), code).detectors == 3
