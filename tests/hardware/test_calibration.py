"""A device's noise and counts, against closed forms and Qiskit Aer."""

import json
import warnings

import numpy as np
import pytest
import stim

import jaxqed
from jaxqed import Counts, JaxqedError, JaxqedWarning
from tests.support import close

qiskit = pytest.importorskip("qiskit")
from qiskit import QuantumCircuit  # noqa: E402
from qiskit.circuit import Measure, Reset, library  # noqa: E402
from qiskit.providers import QubitProperties  # noqa: E402
from qiskit.transpiler import InstructionProperties, Target  # noqa: E402

T1, T2 = 100e-6, 60e-6


def device(cz=0.0, x=0.0, measure=0.0, reset=0.0, t1=T1, t2=T2):
    target = Target(num_qubits=156, dt=1e-9, qubit_properties=[QubitProperties(t1, t2)] * 156)
    for gate, error, time in [
        (library.XGate(), x, 1e-6),
        (library.HGate(), 0.0, 0.0),
        (Measure(), measure, 3e-6),
        (Reset(), reset, 0.0),
    ]:
        target.add_instruction(gate, {(q,): InstructionProperties(time, error) for q in (7, 150)})
    target.add_instruction(library.CZGate(), {(7, 150): InstructionProperties(0.0, cz)})
    return target


def program(text):
    circuit = QuantumCircuit(156, 2)
    for name, *numbers in map(str.split, text.split("|")):
        getattr(circuit, name)(*map(int, numbers))
    return circuit


def decay(seconds, time):
    return (1 - np.exp(-seconds / time)) / 2


@pytest.mark.parametrize(
    "text,noise,wanted",
    [
        # Under depolarizing noise, any pure state's infidelity is the average one.
        ("x 7|measure 7 0|measure 150 1", {"x": 0.01}, 0.01),
        ("cz 7 150|measure 7 0|measure 150 1", {"cz": 0.02}, 0.02),
        ("measure 7 0|measure 150 1", {"measure": 0.1}, 0.19),
        ("reset 7|measure 7 0|measure 150 1", {"reset": 0.1}, 0.1),
        ("delay 900 7|x 7|delay 5000 7|measure 7 0|measure 150 1", {}, decay(5e-6, T1)),
        ("h 7|delay 5000 7|h 7|measure 7 0|measure 150 1", {}, decay(5e-6, T2)),
        ("h 7|barrier|x 150|measure 150 1|barrier|h 7|measure 7 0", {}, decay(4e-6, T2)),
        ("cz 7 150|x 7|x 7|cz 7 150|measure 7 0|measure 150 1", {}, decay(2e-6, T1)),
    ],
)
def test_closed_forms(text, noise, wanted):
    circuit = jaxqed.from_qiskit(program(text), [[0], [1]], target=device(**noise))
    close(jaxqed.CircuitModel(circuit).rates().discard, wanted)


def test_locations_name_the_devices_qubits():
    circuit = program("x 7|cz 7 150|cz 7 150|measure 150 0")
    model = jaxqed.CircuitModel(jaxqed.from_qiskit(circuit, [[0]], target=device(0.1, 0.1, 0.1)))
    assert [(place.tick, place.tag, place.qubits) for place in model.locations] == [
        *((0, "p1", (7,)), (0, "p2", (7, 150)), (1, "p2", (7, 150))),
        *((2, "readout", (150,)), (2, "idle", (7,))),
    ]


@pytest.mark.parametrize(
    "noise,message",
    [
        ({"cz": None}, "no calibrated error.*: cz 7 150"),
        ({"cz": 1.0}, "wholly random: cz 7 150"),
        ({"t1": None}, "no T1.*qubit 150"),
        ({"t2": 1.0}, "T2 is past.*qubit 150"),
    ],
)
def test_a_doubtful_calibration_is_reported(noise, message):
    with pytest.warns(JaxqedWarning, match=message):
        jaxqed.from_qiskit(program("cz 7 150|x 7|cz 7 150"), target=device(**noise))


def test_a_gate_that_the_device_lacks():
    with pytest.raises(JaxqedError, match=r"instruction 1 \(cz on qubits \[7, 8\]\). Transpile"):
        jaxqed.from_qiskit(program("x 7|cz 7 8"), target=device())


def three_bits():
    """Its noiseless outcome is "0 01": the check on bits 0 and 1 is odd."""
    circuit = QuantumCircuit(3, 3)
    circuit.x(0)
    circuit.measure([0, 1, 2], [0, 1, 2])
    return jaxqed.from_qiskit(circuit, [[0, 1], [1]], [[2]])


@pytest.mark.parametrize("keys", [["0 01", "1 01", "1 00", "0 10"], ["0x1", "0x5", "0x4", "0x2"]])
def test_counts(tmp_path, keys):
    given = dict(zip(keys, [1000, 200, 30, 4], strict=True))
    (tmp_path / "counts.json").write_text(json.dumps(given))
    for source in (given, tmp_path / "counts.json"):
        counts = Counts.from_qiskit(source, three_bits())
        assert [*counts.shots, *counts.accepted, *counts.correct] == [1234, 1200, 1000]
    assert Counts.from_qiskit(given, jaxqed.CircuitModel(three_bits(), [0])).accepted == 1204


@pytest.mark.parametrize(
    "counts,message",
    [
        ({"01": 1}, "2 bits, and the circuit has 3"),
        ({"0x8": 1}, "4 bits"),
        ({"012": 1}, "not binary or hex"),
        ({"001": 0.5}, "or probabilities"),
        ({}, "get_counts"),
    ],
)
def test_bad_counts_are_named(counts, message):
    with pytest.raises(JaxqedError, match=message):
        Counts.from_qiskit(counts, three_bits())


def test_integers_that_may_be_one_registers_are_reported():
    assert Counts.from_qiskit({1: 9, 4: 1}, three_bits()).accepted == 9
    with pytest.warns(JaxqedWarning, match="2 of the circuit's 3 bits.*only one register"):
        Counts.from_qiskit({1: 9, 2: 1}, three_bits())


def test_counts_need_the_classical_bits():
    with pytest.raises(JaxqedError, match="which classical bits"):
        Counts.from_qiskit({"0": 1}, stim.Circuit("M 0\nDETECTOR rec[-1]"))


def experiment(backend):
    """A verified [[4,2,2]] state, checked for XXXX and read out, with every delay written in."""
    circuit = QuantumCircuit(6, 6)
    circuit.h([0, 5])
    circuit.cx([0, 1, 2, 0, 3], [1, 2, 3, 4, 4])
    circuit.cx(5, range(4))
    circuit.h(5)
    circuit.measure(range(6), range(6))
    return qiskit.transpile(
        circuit, backend, optimization_level=1, scheduling_method="alap", seed_transpiler=1
    )


def with_channels(circuit, target):
    """The same noise, from Aer's own channels and Qiskit's own schedule."""
    from qiskit.quantum_info import Chi
    from qiskit_aer import noise

    noisy, begun = circuit.copy_empty_like(), set()
    for item in circuit.data:
        name, qubits = item.name, tuple(circuit.find_bit(q).index for q in item.qubits)
        if name == "delay":
            if qubits[0] in begun:
                own, time = target.qubit_properties[qubits[0]], item.params[0] * target.dt
                damping = noise.thermal_relaxation_error(own.t1, min(own.t2, 2 * own.t1), time)
                twirled = np.diag(Chi(damping.to_quantumchannel()).data).real / 2
                noisy.append(noise.pauli_error([*zip("IXYZ", twirled, strict=True)]), qubits)
            continue
        begun.update(qubits)
        error, size = target[name][qubits].error, 2 ** len(qubits)
        if name == "measure":
            noisy.append(noise.pauli_error([("X", error), ("I", 1 - error)]), qubits)
        noisy.append(item)
        if name != "measure" and error:
            noisy.append(noise.depolarizing_error(error * size / (size - 1), len(qubits)), qubits)
    return noisy


@pytest.mark.slow
@pytest.mark.parametrize("name", ["FakeFez", "FakeSherbrooke"])
def test_a_transpiled_experiment_agrees_with_aer(name):
    aer = pytest.importorskip("qiskit_aer")
    backend = getattr(pytest.importorskip("qiskit_ibm_runtime.fake_provider"), name)()
    circuit, shots = experiment(backend), 1_000_000
    with warnings.catch_warnings(action="ignore", category=JaxqedWarning):
        ours = jaxqed.from_qiskit(circuit, [[0, 1, 2, 3], [4], [5]], [[0, 1], [0, 2]], backend)
    rates = jaxqed.CircuitModel(ours).rates()
    print(f"\n{name}: exact {rates.acceptance:.5f} {rates.logical_error:.3e}")
    runs = {
        "same channels": (aer.AerSimulator(), with_channels(circuit, backend.target)),
        "Aer's model": (aer.AerSimulator.from_backend(backend), circuit),
    }
    for title, (simulator, run) in runs.items():
        job = simulator.run(run, shots=shots, seed_simulator=1, method="density_matrix")
        counts = Counts.from_qiskit(job.result().get_counts(), ours)
        [kept], [wrong] = counts.accepted, counts.accepted - counts.correct
        print(f"{title}: {kept / shots:.5f} {wrong / kept:.3e} ({wrong:.0f} errors)")
        if title == "same channels":
            for hits, total, p in [
                (kept, shots, rates.acceptance),
                (wrong, kept, rates.logical_error),
            ]:
                assert abs(hits - total * p) < 4 * np.sqrt(total * p * (1 - p))
