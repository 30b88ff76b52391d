"""Learned layers, against Qiskit's density matrices and samplomatic's own sampling."""

import enum
import itertools

import numpy as np
import pytest
from scipy.linalg import expm

import jaxqed
from jaxqed import JaxqedError, JaxqedWarning
from tests.support import close

qiskit = pytest.importorskip("qiskit")
from qiskit import QuantumCircuit  # noqa: E402
from qiskit.circuit import Annotation, BoxOp, Measure, library  # noqa: E402
from qiskit.providers import QubitProperties  # noqa: E402
from qiskit.quantum_info import Operator, Pauli, PauliLindbladMap, SuperOp  # noqa: E402
from qiskit.transpiler import InstructionProperties, Target  # noqa: E402

from tests.hardware.reference import Ensemble  # noqa: E402

Site = enum.Enum("Site", {"BEFORE": "before", "AFTER": "after"}, type=str)


class InjectNoise(Annotation):
    namespace = "samplomatic.inject_noise"

    def __init__(self, ref, site="after"):
        self.ref, self.site = ref, Site(site)


class Twirl(Annotation):
    namespace = "samplomatic.twirl"

    def __init__(self, dressing):
        self.dressing = dressing


def channel(terms):
    """The exponential of the Lindbladian, for labels with qubit 0 on the right."""
    same = np.eye(4 ** len(terms[0][0]))
    return SuperOp(expm(sum(rate * (SuperOp(Pauli(p)).data - same) for p, rate in terms)))


def random_layer(random, n):
    layer = QuantumCircuit(n)
    for _ in range(3):
        first, second = random.permutation(n)[:2].tolist()
        getattr(layer, random.choice(["h", "s", "sx"]))(first)
        getattr(layer, random.choice(["cx", "cz"]))(first, second)
    return layer


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 20))]
)
def test_random_mirrored_circuits_agree_with_density_matrices(seed):
    random = np.random.default_rng(seed)
    circuit, ensemble, learned = QuantumCircuit(4, 4), Ensemble(4, 4), {}
    layers = [(random_layer(random, n), random.permutation(4)[:n].tolist()) for n in (3, 2, 3)]
    layers += [(layer.inverse(), qubits) for layer, qubits in reversed(layers)]
    for i, (layer, qubits) in enumerate(layers):
        labels = ["".join(random.choice([*"IXYZ"], len(qubits))) for _ in range(6)]
        terms = [(label, random.uniform(0, 0.03)) for label in labels]
        learned[f"layer {i}"] = PauliLindbladMap.from_list(terms)
        site = ["before", "after", None][(i + seed) % 3]
        annotations = [InjectNoise(f"layer {i}", site)] if site else []
        label = "unused" if site else f"layer {i}"
        circuit.append(BoxOp(layer, label=label, annotations=annotations), qubits)
        parts = [(Operator(layer), qubits), (channel(terms), sorted(qubits))]
        for part in reversed(parts) if site == "before" else parts:
            ensemble.evolve(*part)
    for qubit in range(4):
        circuit.measure(qubit, qubit)
        ensemble.measure(qubit, qubit)
    found = jaxqed.from_qiskit(circuit, [[0, 1], [2]], [[1, 3]], learned=learned)
    rates = jaxqed.CircuitModel(found).rates()
    accepted = ensemble.probability(lambda b: b[0] == b[1] and not b[2])
    wrong = ensemble.probability(lambda b: b[0] == b[1] != b[3] and not b[2])
    close([rates.acceptance, rates.logical_error], [accepted, wrong / accepted])


def two_layers():
    circuit = QuantumCircuit(3, 3)
    for label, pair in (("a", (0, 1)), ("b", (2, 1)), ("a", (0, 1))):
        with circuit.box(label=label):
            circuit.cz(*pair)
    circuit.measure(range(3), range(3))
    return circuit


def maps(**terms):
    return {key: PauliLindbladMap.from_list(own) for key, own in terms.items()}


def test_the_budget_ranks_generators_and_layers():
    learned = maps(a=[("IX", 0.01), ("ZZ", 0.0)], b=[("XI", 0.03)])
    circuit = jaxqed.from_qiskit(two_layers(), [[0, 2]], learned=learned)
    budget = jaxqed.error_budget(jaxqed.CircuitModel(circuit))
    assert [(place.tick, place.tag, place.qubits) for place in budget.locations] == [
        *((0, "a", (0,)), (0, "a", (0, 1)), (1, "b", (2,)), (2, "a", (0,)), (2, "a", (0, 1)))
    ]
    assert [*map(str, budget.locations[:2])] == ["tick 0: E[a] X0", "tick 0: E[a] Z0 Z1"]
    # The discard is (1 - exp(-2 R)) / 2 for the total rate R, and p dr/dp is (exp(2 r) - 1) / 2.
    each = np.expm1(2 * np.array([0.03, 0.01])) / np.expm1(2 * 0.05)
    assert [*budget.discard.groups] == ["tag:b", "tag:a"] and budget.discard.worst(1) == [2]
    close([*budget.discard.groups.values()], each * [1, 2])


def device():
    target = Target(num_qubits=3, qubit_properties=[QubitProperties(1e-4, 1e-4)] * 3)
    for gate, seconds in ((library.HGate(), 0.0), (library.XGate(), 1e-6), (Measure(), 0.0)):
        target.add_instruction(gate, {(q,): InstructionProperties(seconds, 0.1) for q in range(3)})
    return target


def test_a_layer_replaces_the_targets_gate_and_idle_noise_inside_it():
    circuit = QuantumCircuit(3, 1)
    circuit.h(range(3))
    circuit.barrier()
    with circuit.box(label="a", duration=3, unit="us"):
        circuit.x(0)
        circuit.measure(1, 0)
    circuit.barrier()
    circuit.x(2)
    found = jaxqed.from_qiskit(circuit, target=device(), learned=maps(a=[("ZX", 0.01)]))
    noise = [item for item in found if item.gate_args_copy()]
    assert [(item.tag, [t.value for t in item.targets_copy()]) for item in noise] == [
        *(("p1", [0]), ("p1", [1]), ("p1", [2]), ("readout", [1]), ("a", [0, 1])),
        *(("idle", [2]), ("p1", [2]), ("idle", [0, 1])),
    ]
    waits = [item.gate_args_copy()[0] for item in noise if item.tag == "idle"]
    close(waits, -np.expm1([-0.03, -0.01]) / 4)


@pytest.mark.parametrize(
    "dressing,site,wanted",
    [
        ("left", "before", "H E CX S"),
        ("left", "after", "H CX S E"),
        ("right", "before", "E H CX S"),
        ("right", "after", "H CX E S"),
    ],
)
def test_noise_lies_beside_the_hard_content_of_a_twirled_box(dressing, site, wanted):
    circuit = QuantumCircuit(2)
    with circuit.box([Twirl(dressing), InjectNoise("a", site)]):
        circuit.h(0)
        circuit.cx(0, 1)
        circuit.s(1)
    found = jaxqed.from_qiskit(circuit, learned=maps(a=[("ZX", 0.01)]))
    assert [item.name for item in found] == wanted.split()


@pytest.mark.slow
@pytest.mark.parametrize("sites", [*itertools.product(["before", "after"], repeat=2)])
def test_samplomatic_injects_the_same_noise(sites):
    """Both noisy boxes are dressed on the left: samplomatic 0.21 drops a right-dressed one's."""
    samplomatic = pytest.importorskip("samplomatic")
    from qiskit.quantum_info import Statevector

    layer = QuantumCircuit(3)
    layer.h(0)
    layer.sx(2)
    layer.cx(0, 1)
    layer.cz(1, 2)
    circuit = QuantumCircuit(4, 4)
    for body, ref, site in zip((layer, layer.inverse()), "ab", sites, strict=True):
        annotations = [samplomatic.Twirl(), samplomatic.InjectNoise(ref, site=site)]
        circuit.append(BoxOp(body, annotations=annotations), [3, 0, 2])
    closing = BoxOp(QuantumCircuit(3), annotations=[samplomatic.Twirl(dressing="right")])
    circuit.append(closing, [3, 0, 2])
    learned = maps(a=[("XII", 0.3), ("IZY", 0.1)], b=[("ZII", 0.05), ("IIX", 0.2)])
    template, samplex = samplomatic.build(circuit)
    shots = 1000
    inputs = samplex.inputs().bind(pauli_lindblad_maps=learned)
    angles = samplex.sample(inputs, num_randomizations=shots, rng=1)["parameter_values"]
    states = (Statevector(template.assign_parameters(own)) for own in angles)
    outcomes = np.array([state.probabilities().argmax() for state in states])
    circuit.measure(range(4), range(4))
    parities = [[0], [2], [3], [0, 2], [0, 3], [2, 3]]
    found = jaxqed.CircuitModel(jaxqed.from_qiskit(circuit, [], parities, learned=learned))
    for parity, p in zip(parities, (1 - np.array(found.expectations())) / 2, strict=True):
        flips = sum(outcomes >> bit & 1 for bit in parity) % 2
        assert abs(flips.mean() - p) <= 4 * np.sqrt(p * (1 - p) / shots)


@pytest.mark.parametrize(
    "learned,message",
    [
        (maps(a=[("XX", 0.1)], bb=[("XX", 0.1)]), "Unknown box 'bb'. Did you mean 'b'"),
        (maps(a=[("XXX", 0.1)]), r"'a' is on 3 qubits, and its box is on 2: instruction 0"),
        (maps(a=[("XI", -0.1)]), r"'a', the rate of X on its qubits \[1\] is negative"),
        (maps(a=[("XI", np.nan)]), "not a number"),
        ({"a": [("XI", 0.1)]}, "'a' is list. Give a PauliLindbladMap"),
        (PauliLindbladMap.identity(2), "Give a dictionary"),
    ],
)
def test_bad_maps_are_named(learned, message):
    with pytest.raises(JaxqedError, match=message):
        jaxqed.from_qiskit(two_layers(), learned=learned)


def test_a_box_without_noise_is_reported():
    with pytest.warns(JaxqedWarning, match="no noise at all: 'b'"):
        jaxqed.from_qiskit(two_layers(), learned=maps(a=[("XX", 0.1)]))
    jaxqed.from_qiskit(two_layers(), learned=dict.fromkeys("ab", PauliLindbladMap.identity(2)))
    circuit = QuantumCircuit(1)
    with circuit.box([InjectNoise("a")]):
        circuit.x(0)
    with pytest.warns(JaxqedWarning, match="the target's noise instead: 'a'"):
        jaxqed.from_qiskit(circuit, target=device(), learned={})


@pytest.mark.parametrize("key", ["idle", "R_X(0.1)", "noiseless", "a]\\ #b", "T"])
def test_any_key_is_a_class_of_its_own(key):
    circuit = QuantumCircuit(1, 1)
    with circuit.box(label=key):
        circuit.x(0)
    circuit.measure(0, 0)
    found = jaxqed.from_qiskit(circuit, [[0]], learned=maps(**{key: [("X", 0.1)]}))
    [place] = jaxqed.CircuitModel(found).locations
    assert place.tag.endswith(key) and place.tag != "idle"
