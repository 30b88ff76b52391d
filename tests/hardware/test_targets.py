"""Whatever a target lists gets its own noise: closed forms, and Qiskit's own channels."""

import itertools

import numpy as np
import pytest

import jaxqed
from jaxqed import JaxqedError, JaxqedWarning
from tests.support import close

qiskit = pytest.importorskip("qiskit")
from qiskit import QuantumCircuit  # noqa: E402
from qiskit.circuit import Instruction, Measure, Parameter, Reset, library  # noqa: E402
from qiskit.circuit.classical import expr  # noqa: E402
from qiskit.providers import QubitProperties  # noqa: E402
from qiskit.quantum_info import Kraus, Operator, average_gate_fidelity  # noqa: E402
from qiskit.transpiler import InstructionProperties, Target  # noqa: E402

from tests.hardware.reference import Ensemble, depolarizing, relaxation  # noqa: E402

LIFETIME = 100e-6


def device(*extra, readout=0.0):
    target = Target(
        num_qubits=3, dt=1e-9, qubit_properties=[QubitProperties(LIFETIME, LIFETIME)] * 3
    )
    for gate, error in ((library.HGate(), 0.0), (Measure(), readout)):
        target.add_instruction(gate, {(q,): InstructionProperties(0.0, error) for q in range(3)})
    for gate, qubits, seconds, error in extra:
        target.add_instruction(gate, {qubits: InstructionProperties(seconds, error)})
    return target


def rates(*arguments):
    found = jaxqed.CircuitModel(jaxqed.from_qiskit(*arguments)).rates()
    return [found.acceptance, found.logical_error]


def channels(circuit):
    return [(item.name, *item.gate_args_copy()) for item in circuit if item.gate_args_copy()]


@pytest.mark.parametrize("kind", ["to_gate", "to_instruction"])
def test_a_native_gate_with_its_own_calibration(kind):
    body = QuantumCircuit(2, name="ms")
    body.h(0)
    body.cx(0, 1)
    body.h(0)
    gate = getattr(body, kind)()
    circuit = QuantumCircuit(3, 2)
    circuit.append(gate, [0, 1])
    circuit.append(gate, [0, 1])
    circuit.measure([0, 1], [0, 1])
    mixed = 1 - (1 - 0.1 * 4 / 3) ** 2
    found = rates(circuit, [[0]], [[1]], device((gate, (0, 1), 0.0, 0.1)))
    close(found, [1 - mixed / 2, mixed / (4 - 2 * mixed)])


def test_a_native_three_qubit_gate():
    circuit = QuantumCircuit(3, 3)
    circuit.ccx(0, 1, 2)
    circuit.measure(range(3), range(3))
    mixed = 0.1 * 8 / 7
    found = rates(circuit, [[0], [1]], [[2]], device((library.CCXGate(), (0, 1, 2), 0.0, 0.1)))
    close(found, [1 - mixed * 3 / 4, mixed / (8 - 6 * mixed)])


@pytest.mark.parametrize("length,unit", [(50, "us"), (50_000, "dt")])
def test_a_box_with_a_duration(length, unit):
    circuit = QuantumCircuit(1, 1)
    circuit.h(0)
    with circuit.box(duration=length, unit=unit):
        circuit.noop(0)
    circuit.h(0)
    circuit.measure(0, 0)
    close(rates(circuit, [], [[0]], device())[1], (1 - np.exp(-0.5)) / 2)


def test_a_box_that_is_too_short_or_has_no_known_length():
    target = device((library.XGate(), (0,), 1e-6, 0.0))
    circuit = QuantumCircuit(1)
    with circuit.box(duration=1, unit="ns"):
        circuit.x(0)
    with pytest.warns(JaxqedWarning, match="longer than its duration"):
        jaxqed.from_qiskit(circuit, target=target)
    with circuit.box(duration=circuit.add_stretch("wait")):
        circuit.x(0)
    with pytest.raises(JaxqedError, match=r"length of instruction 1 \(box"):
        jaxqed.from_qiskit(circuit, target=target)


def test_a_dead_readout_is_random_and_reported():
    circuit = QuantumCircuit(1, 1)
    circuit.measure(0, 0)
    with pytest.warns(JaxqedWarning, match="wholly random: measure 0"):
        assert channels(jaxqed.from_qiskit(circuit, target=device(readout=1.0))) == [("M", 0.5)]


def test_a_measurement_that_resets_has_its_own_calibration():
    both = type("MeasureReset", (Instruction,), {})("measure_reset", 1, 1, [])
    circuit = QuantumCircuit(1, 2)
    circuit.h(0)
    circuit.append(both, [0], [0])
    circuit.measure(0, 1)
    found = jaxqed.from_qiskit(circuit, target=device((both, (0,), 0.0, 0.2), readout=0.1))
    assert str(found) == "H 0\nM[readout](0.2) 0\nR 0\nTICK\nM[readout](0.1) 0"


def test_a_name_does_not_earn_a_calibration():
    body = QuantumCircuit(1, name="x")
    body.h(0)
    circuit = QuantumCircuit(1)
    circuit.append(body.to_gate(), [0])
    found = jaxqed.from_qiskit(circuit, target=device((library.XGate(), (0,), 0.0, 0.1)))
    assert str(found) == "H 0"


def test_a_fixed_angle_has_its_own_calibration():
    target = device((library.RXGate(np.pi), (0,), 0.0, 0.2))
    half = {(0,): InstructionProperties(0.0, 0.1)}
    target.add_instruction(library.RXGate(np.pi / 2), half, name="rx_90")
    circuit = QuantumCircuit(1)
    circuit.rx(np.pi / 2, 0)
    circuit.rx(np.pi, 0)
    close([p for _, p in channels(jaxqed.from_qiskit(circuit, target=target))], [0.15, 0.3])
    circuit.rx(1, 0)
    with pytest.warns(JaxqedWarning, match="another angle is used: rx"):
        jaxqed.from_qiskit(circuit, target=target)


def test_the_reference_channel_has_qiskits_infidelity():
    close([1 - average_gate_fidelity(depolarizing(0.1, n)) for n in (1, 2, 3)], [0.1] * 3)


ANGLES = [np.pi / 2, np.pi, -np.pi / 2, np.pi / 4, np.arccos(-0.6), 2 * np.arctan(0.5), 1e-4]
NAMES = ["reset_anc_1", "measure_2", "delay_3", "barrier_0", "unitary", "cx", "ms", "box_1"]


class Experiment:
    """A random circuit on a random target, followed by Qiskit's channels as it is built.

    A barrier follows each instruction, so the other qubits wait for just as long as it takes.
    """

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.qubits = [
            QubitProperties(t1, t1 * random.uniform(0.3, 2)) for t1 in random.uniform(2e-5, 1e-4, 3)
        ]
        self.target = Target(num_qubits=3, dt=1e-9, qubit_properties=self.qubits)
        self.defined = [
            self.defined_gate(name, n) for n, name in enumerate(random.permutation(NAMES)[:3], 1)
        ]
        angle = Parameter("angle")
        standard = [
            library.HGate(),
            library.CZGate(),
            library.RYGate(angle),
            library.RXXGate(angle),
        ]
        for gate in [*standard, *self.defined, Measure(), Reset()]:
            places = itertools.permutations(range(3), gate.num_qubits)
            own = {
                on: InstructionProperties(random.uniform(0, 3e-6), random.uniform(0, 0.05))
                for on in places
            }
            self.target.add_instruction(gate, own)
        self.target.add_instruction(library.YGate(), {None: InstructionProperties(0.0, 0.0)})
        self.circuit = QuantumCircuit(3, 3)
        self.ensemble = Ensemble(3, 3)
        self.begun = set()

    def defined_gate(self, name, n):
        body = QuantumCircuit(n, name=str(name))
        body.h(0)
        body.s(n - 1)
        for qubit in range(n - 1):
            body.cx(qubit, qubit + 1)
        return body.to_gate()

    def wait(self, seconds, busy=()):
        for qubit in self.begun - set(busy):
            own = self.qubits[qubit]
            self.ensemble.evolve(relaxation(seconds, own.t1, own.t2), [qubit])
        self.begun.update(busy)

    def gate(self, boxed):
        angle = self.random.choice(ANGLES)
        choices = [library.HGate(), library.CZGate(), library.RYGate(angle), library.RXXGate(angle)]
        gate = [*choices, *self.defined][self.random.integers(7)]
        on = tuple(self.random.permutation(3)[: gate.num_qubits].tolist())
        own = self.target[gate.name][on]
        if boxed:
            with self.circuit.box(duration=5, unit="us"):
                self.circuit.append(gate, on)
            self.wait(5e-6 - own.duration)
        else:
            self.circuit.append(gate, on)
        self.wait(own.duration, on)
        self.ensemble.evolve(Operator(gate), on)
        self.ensemble.evolve(depolarizing(own.error, len(on)), on)
        self.circuit.barrier()

    def measure(self, qubit):
        own = self.target["measure"][qubit,]
        self.circuit.measure(qubit, qubit)
        self.ensemble.measure(qubit, qubit, own.error)
        self.wait(own.duration, [qubit])
        self.circuit.barrier()

    def reset(self, qubit):
        own = self.target["reset"][qubit,]
        self.circuit.reset(qubit)
        self.ensemble.evolve(Reset(), [qubit])
        flip = Kraus([np.sqrt(1 - own.error) * np.eye(2), np.sqrt(own.error) * np.eye(2)[::-1]])
        self.ensemble.evolve(flip, [qubit])
        self.wait(own.duration, [qubit])
        self.circuit.barrier()

    def feedback(self, first, second, qubit):
        bits = self.circuit.clbits
        with self.circuit.if_test(expr.equal(bits[first], bits[second])):
            self.circuit.y(qubit)
        self.ensemble.evolve(library.YGate(), [qubit], lambda read: read[first] == read[second])
        self.wait(0, [qubit])
        self.circuit.barrier()


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 25))]
)
def test_random_circuits_on_random_targets_agree_with_qiskits_channels(seed):
    experiment = Experiment(seed)
    first, second, third = experiment.random.permutation(3).tolist()
    for step in range(9):
        experiment.gate(boxed=experiment.random.random() < 0.3)
        if step == 4:
            experiment.measure(first)
            experiment.measure(second)
            experiment.feedback(first, second, third)
            experiment.reset(first)
    experiment.measure(first)
    experiment.measure(third)
    parities = [own for n in (1, 2, 3) for own in itertools.combinations(range(3), n)]
    circuit = jaxqed.from_qiskit(experiment.circuit, [], parities, experiment.target)
    wanted = [experiment.ensemble.mean(parity) for parity in parities]
    np.testing.assert_allclose(jaxqed.CircuitModel(circuit).expectations(), wanted, atol=1e-12)
