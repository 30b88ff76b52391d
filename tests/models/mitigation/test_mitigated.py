"""PEC beside post-selection, against a sum over every signed circuit that PEC would run."""

import functools
import itertools
from pathlib import Path

import jax
import numpy as np
import pytest
import stim

from jaxqed import CircuitModel, JaxqedError
from tests.support import close

BY_HAND = """
X_ERROR(0.1) 0 1
E(0.02) X0 X1
M 0 1
DETECTOR rec[-1] rec[-2]
OBSERVABLE_INCLUDE(0) rec[-1]
"""
CHECKED_PAIR = "\nM 0 1\nDETECTOR rec[-2]\nOBSERVABLE_INCLUDE(0) rec[-1]"


def fields(found):
    return [found.acceptance, found.logical_error, found.overhead, found.pec_overhead]


def of_text(text, *arguments, **options):
    return CircuitModel(stim.Circuit(text), *arguments, **options)


def test_a_case_worked_by_hand():
    wanted = [0.82, 0.01 / 0.82, 1 / 0.96**2 / 0.82, 1 / (0.96 * 0.8) ** 2]
    close(fields(of_text(BY_HAND).mitigated()), wanted)
    close(wanted, [0.82, 0.0121951219512, 1.32325542005, 1.69542100694])
    errors = stim.Circuit(BY_HAND).detector_error_model()
    close(fields(CircuitModel(errors).mitigated()), wanted)


class Mirrored:
    """Random Cliffords and their inverse, with noise between. Qubit q is read as bit q.

    `sites` has, for each noise instruction, the bits that each of its Paulis flips and their
    probability. `generators` has the same noise as independent Paulis.
    """

    def __init__(self, seed, qubits):
        random = np.random.default_rng(seed)
        gates = [
            f"{random.choice(['H', 'S', 'SQRT_X'])} {a}\n{random.choice(['CX', 'CZ'])} {a} {b}"
            for a, b in (random.permutation(qubits)[:2] for _ in range(4))
        ]
        layers = [stim.Circuit(text) for text in gates]
        layers += [layer.inverse() for layer in reversed(layers)]
        self.qubits = qubits
        self.circuit = stim.Circuit()
        self.sites = []
        self.generators = []
        for i, layer in enumerate(layers):
            self.circuit += layer
            rest = sum(layers[i + 1 :], stim.Circuit(f"I {qubits - 1}")).to_tableau()
            self.add_noise(random, rest, depolarizing=i in (2, 5))
        self.circuit.append("M", range(qubits))

    def add_noise(self, random, rest, depolarizing):
        def bits(paulis, targets):
            pauli = stim.PauliString(self.qubits)
            for letter, target in zip(paulis, targets, strict=True):
                pauli[target] = letter
            return int(rest(pauli).to_numpy()[0] @ 2 ** np.arange(self.qubits))

        p = random.uniform(0.01, 0.1)
        if depolarizing:
            qubit = int(random.integers(self.qubits))
            self.circuit.append("DEPOLARIZE1", [qubit], p)
            self.sites.append([(bits(letter, [qubit]), p / 3) for letter in "XYZ"])
            each = (1 - np.sqrt(1 - 4 * p / 3)) / 2
            self.generators += [(flipped, each) for flipped, _ in self.sites[-1]]
        else:
            targets = random.permutation(self.qubits)[:2].tolist()
            paulis = random.choice([*"XYZ"], 2).tolist()
            self.circuit.append("E", map(stim.target_pauli, targets, paulis), p)
            self.sites.append([(bits(paulis, targets), p)])
            self.generators += self.sites[-1]

    def with_pec(self, cancelled):
        """The signed distribution of the bits over all PEC circuits, and their total weight."""
        outcomes = np.arange(2**self.qubits)
        noisy = np.eye(len(outcomes))[0]
        for site in self.sites:
            noisy = noisy + sum(p * (noisy[outcomes ^ flipped] - noisy) for flipped, p in site)
        signed = np.zeros(len(outcomes))
        gamma = 0
        choices = [[(0, (1 - p) / (1 - 2 * p)), (f, -p / (1 - 2 * p))] for f, p in cancelled]
        for inserted in itertools.product(*choices):
            weight = np.prod([own for _, own in inserted])
            signed += (
                weight
                * noisy[outcomes ^ functools.reduce(int.__xor__, (f for f, _ in inserted), 0)]
            )
            gamma += abs(weight)
        return signed, gamma


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 60))]
)
def test_random_circuits_agree_with_the_signed_pec_circuits(seed):
    made = Mirrored(seed, qubits=4)
    checks, observables = [([0b0011, 0b0110], [0b1001]), ([0b1111], [0b0001, 0b0110])][seed % 2]
    circuit = made.circuit.copy()

    def records(parity):
        return [stim.target_rec(q - 4) for q in range(4) if parity >> q & 1]

    for parity in [*checks, 0b0100]:  # the last is not post-selected
        circuit.append("DETECTOR", records(parity))
    for j, parity in enumerate(observables):
        circuit.append("OBSERVABLE_INCLUDE", records(parity), j)
    fired = np.bitwise_count(np.arange(16)[:, None] & checks) % 2
    wrong = (np.bitwise_count(np.arange(16)[:, None] & observables) % 2).any(1)
    postselect = [f"D{i}" for i in range(len(checks))]
    passes = ~fired.any(1)
    if seed % 3 == 2:
        postselect[0] = "D0=1"
        passes = (fired == np.eye(len(checks))[0]).all(1)

    harmful = [(flipped, p) for flipped, p in made.generators if wrong[flipped]]
    signed, gamma = made.with_pec([(f, p) for f, p in harmful if not fired[f].any()])
    alone, gamma_alone = made.with_pec(harmful)
    acceptance = signed[passes].sum()
    assert abs(alone[wrong].sum()) < 1e-14 < acceptance
    error = signed[passes & wrong].sum() / acceptance
    wanted = [acceptance, error, gamma**2 / acceptance, gamma_alone**2]
    close(fields(CircuitModel(circuit, postselect).mitigated()), wanted, atol=1e-14)


def depolarized_pair(p):
    """Each of the three masks is four of the 15 cases, and a flip of probability q."""
    q = -np.expm1(np.log1p(-16 * p / 15) / 2) / 2
    acceptance = 1 - 2 * q * (1 - q)
    return [acceptance, q * q / acceptance, (1 - 2 * q) ** -2 / acceptance, (1 - 2 * q) ** -4]


def test_digits_and_derivatives_at_any_noise():
    model = of_text("DEPOLARIZE2(0.1) 0 1" + CHECKED_PAIR)
    both = jax.jit(lambda x: jax.jvp(lambda x: model.mitigated({"scale": x}), (x,), (1.0,)))
    for scale in (1e-40, 1e-9, 0.02, 3.0, 9.0):
        close(fields(both(scale)[0]), depolarized_pair(0.1 * scale))
    steps = np.subtract(depolarized_pair(0.1 + 1e-6), depolarized_pair(0.1 - 1e-6))
    close(fields(both(1.0)[1]), steps / 2e-5, 1e-7)
    close(fields(both(0.0)[1]), np.array([-8, 0, 24, 32]) * 0.1 / 15)
    assert np.isnan([*fields(both(9.375)[0]), *fields(both(-1.0)[0])]).all()
    with pytest.raises(JaxqedError, match="DEPOLARIZE2 0 1 flips some parity at least half"):
        model.mitigated({"scale": 9.375})


def test_reverse_mode_by_location():
    model = of_text(BY_HAND)
    slopes = jax.grad(lambda p: model.mitigated({"locations": p}).overhead)(np.array([0, 0.1, 0]))
    close(slopes, [0.8 / 0.81, 1 / 0.81, 4 / 0.9])


@pytest.mark.parametrize(
    "noise",
    [
        "E(0.1) X0\nELSE_CORRELATED_ERROR(0.2) X0 X1",
        "CX 0 1\nHERALDED_ERASE(0.2) 1\nDETECTOR rec[-1]",
    ],
)
def test_a_flip_of_negative_probability_is_left(noise):
    """These channels' detected cases exclude each other, so no accepted shot is wrong."""
    model = of_text(noise + CHECKED_PAIR)
    acceptance, pec = (0.72, 1 / 0.64**2) if noise[0] == "E" else (0.8, 1 / 0.8**2)
    close(fields(model.mitigated()), [acceptance, 0, 1 / acceptance, pec], atol=1e-14)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 30))]
)
def test_sparse_channels_agree_with_a_decomposition_of_the_whole_noise(seed):
    """Bit 0 is checked, and bits 1 and 2 are observables. Some flips here are negative."""
    random = np.random.default_rng(seed)
    outcomes = np.arange(8)
    is_odd = np.bitwise_count(outcomes[:, None] & outcomes) % 2
    signs = 1.0 - 2 * is_odd
    circuit = stim.Circuit()
    means = np.ones(8)  # of the sign of each parity
    for a, b in ((0, 1), (2, 0)):
        cases = random.uniform(0, 0.04, 15) * (random.random(15) < 0.3)
        circuit.append("PAULI_CHANNEL_2", [a, b], cases)
        paulis = list(itertools.product("IXYZ", repeat=2))[1:]
        flipped = [(first in "XY") << a | (second in "XY") << b for first, second in paulis]
        means *= 1 - 2 * is_odd[:, flipped] @ cases
    circuit += stim.Circuit("M 0 1 2\nDETECTOR rec[-3]")
    circuit += stim.Circuit("OBSERVABLE_INCLUDE(0) rec[-2]\nOBSERVABLE_INCLUDE(1) rec[-1]")

    rates = np.append(0, np.linalg.solve(-2.0 * is_odd[1:, 1:], np.log(means[1:])))
    cancelled = np.maximum(rates, 0) * (outcomes % 2 == 0)
    accepted = (signs @ np.exp(-2.0 * is_odd @ (rates - cancelled)) / 8)[::2]
    unchecked = np.maximum(rates.reshape(4, 2).sum(1)[1:], 0)
    wanted = [accepted.sum(), accepted[1:].sum() / accepted.sum()]
    wanted += [np.exp(4 * cancelled.sum()) / accepted.sum(), np.exp(4 * unchecked.sum())]
    close(fields(CircuitModel(circuit).mitigated()), wanted, atol=1e-14)


def test_flips_of_half_and_more():
    model = of_text("X_ERROR(0.5) 1" + CHECKED_PAIR)
    assert fields(model.mitigated()) == [1, 0, np.inf, np.inf]
    close(fields(model.mitigated({"scale": 1.8})), [1, 0, 1 / 0.64, 1 / 0.64])


@pytest.mark.slow
def test_many_observables_and_many_detectors():
    """Copies of one pair are independent. So many take the paths for wide circuits."""
    copies = 70
    lines = []
    for i in range(copies):
        lines += [f"DEPOLARIZE2(0.01) {2 * i} {2 * i + 1}", f"M {2 * i} {2 * i + 1}"]
        lines += ["DETECTOR rec[-2]", f"OBSERVABLE_INCLUDE({i}) rec[-1]"]
    acceptance, error, overhead, pec = depolarized_pair(0.01)
    wanted = [acceptance**copies, 1 - (1 - error) ** copies, overhead**copies, pec**copies]
    close(fields(of_text("\n".join(lines)).mitigated()), wanted, 1e-9)


def test_an_error_far_below_the_cancelled_flip_keeps_its_digits():
    lines = ["error(1e-9) D0 L0", "error(1e-9) D0 D1", "error(1e-9) D1", "error(0.1) L0"]
    close(
        CircuitModel(stim.DetectorErrorModel("\n".join(lines))).mitigated().logical_error,
        1e-27,
        1e-8,
    )


def test_a_post_selected_observable_is_a_check_and_none_leaves_no_error():
    found = of_text(BY_HAND, ["D0", "L0"]).mitigated()
    acceptance = 0.81 * 0.98 + 0.01 * 0.02
    assert np.isnan(found.logical_error)
    close([found.acceptance, found.overhead, found.pec_overhead], [acceptance, 1 / acceptance, 1])


LONG_CHAIN = "E(0.01) X0\n" + "".join(f"ELSE_CORRELATED_ERROR(0.01) X{q}\n" for q in range(1, 11))
LONG_CHAIN += "".join(f"M {q}\nOBSERVABLE_INCLUDE({q}) rec[-1]\n" for q in range(11))


@pytest.mark.parametrize(
    "text,options,noise,message",
    [
        (BY_HAND, {"postselect": "none", "decoder": "optimal"}, None, "beside a decoder"),
        ("S[T] 0\n" + BY_HAND, {}, None, r"fixed set .* S\[T\] 0 is no Clifford"),
        ("I[R_Z(theta=0.5*pi)] 0\n" + BY_HAND, {}, {"angles": [0.1]}, "free angles"),
        ("H 0\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]", {}, None, "L0 is not deterministic"),
        ("CZ 0 1\n" + BY_HAND, {"leak": 0.01}, None, "fixed set .* leak"),
        (LONG_CHAIN, {}, None, r"spans 2\^11 masks"),
    ],
)
def test_refusals_give_the_reason(text, options, noise, message):
    with pytest.raises(JaxqedError, match=message):
        of_text(text, **options).mitigated(noise)


def test_the_command_says_which_is_cheaper(cli):
    Path("both.stim").write_text(BY_HAND)
    Path("alone.stim").write_text("X_ERROR(0.1) 0 1" + CHECKED_PAIR)
    assert "Checks and PEC are cheaper: they need 78% of" in cli("circuit both.stim --mitigated")
    assert "PEC alone is cheaper: it needs 90% of" in cli("circuit alone.stim --mitigated")
    assert "as many shots" in cli("circuit both.stim --mitigated --postselect none")
    assert "no number of shots" in cli("circuit alone.stim --mitigated --scale 5")
    found = cli.json("circuit both.stim --mitigated")["mitigated"]
    assert found.pop("cheaper") == "checks and PEC"
    close([*found.values()], fields(of_text(BY_HAND).mitigated()))
    assert "does not go with --estimate" in cli.error("circuit both.stim --mitigated --estimate")
    assert "has none" in cli.error("circuit both.stim --mitigated --postselect D0,L0")
