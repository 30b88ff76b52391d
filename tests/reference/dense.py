"""The paper's construction with dense matrices: each fault is pushed to the end of the check."""

import itertools

import numpy as np
import stim

from tests.reference.brute import PAIRS, convolve


def check_gates(stabilizers):
    """The paper's check as (gate, qubits), without its resets and measurements."""
    gates, n = [], len(stabilizers[0])
    for j, stabilizer in enumerate(stabilizers):
        for q in range(n):
            turn = {1: [("H", (q,))], 2: [("H_YZ", (q,))]}.get(stabilizer[q], [])
            gates += [*turn, ("CX", (q, n + j)), *turn] * bool(stabilizer[q])
    return gates


def flips(error, paulis):
    return sum((not error.commutes(pauli)) << j for j, pauli in enumerate(paulis))


def channel(strength, names):
    if isinstance(strength, dict):
        return strength
    return dict.fromkeys(names, strength / len(names))


class Cycle:
    """`code` needs only n, k, and its stabilizers, generators and logicals as Stim Paulis."""

    def __init__(self, code):
        self.n, self.k, self.stabilizers = code.n, code.k, code.stabilizers
        self.labels, self.a = [*code.logicals, *code.generators], len(code.stabilizers)
        self.readout = {0: 0}
        for q, letter in itertools.product(range(self.n), "XZ"):
            error = self._pauli(letter, [q], self.n)
            label, fired = self.label(error), flips(error, self.stabilizers)
            self.readout |= {old ^ label: y ^ fired for old, y in self.readout.items()}

    @staticmethod
    def _pauli(letters, qubits, size):
        pauli = stim.PauliString(size)
        for letter, q in zip(letters, qubits, strict=True):
            pauli[q] = letter
        return pauli

    def label(self, error):
        return flips(error, self.labels)

    def locations(self, noise):
        """Each location's cases, as (probability, ancilla flips << n | change of label)."""
        gates, n, found = check_gates(self.stabilizers), self.n, []
        for i, (_, qubits) in enumerate(gates):
            rest = stim.Circuit(
                "\n".join(f"{g} {' '.join(map(str, q))}" for g, q in gates[i + 1 :])
            )
            key, names = ("p1", "XYZ") if len(qubits) == 1 else ("p2", PAIRS)
            cases = []
            for letters, p in channel(noise.get(key, noise.get("eps")), names).items():
                end = self._pauli(letters, qubits, n + self.a).after(rest)
                fired = sum((end[n + j] in (1, 2)) << j for j in range(self.a))
                cases.append((p, fired << n | self.label(end[:n])))
            found.append(cases)
        for p in (noise.get("readout", noise.get("eps")), noise.get("reset", 0)):
            found += [[(p, 1 << n + j)] for j in range(self.a)] * bool(p)
        return found

    def kernel_of(self, joint):
        size = 1 << self.n
        joint, kernel = joint.reshape(-1, size), np.zeros((size + 1, size + 1))
        for q in range(size):
            kernel[np.arange(size) ^ q, q] = joint[self.readout[q]]
            kernel[-1, q] = np.delete(joint, self.readout[q], 0).sum()
        kernel[-1, -1] = 1
        return kernel

    def check(self, noise):
        return self.kernel_of(convolve(self.locations(noise), self.n + self.a))

    def gate(self, eta):
        """`eta` is a strength, a dict by Pauli, or a list with one of those for each qubit."""
        each = eta if isinstance(eta, list) else [eta] * self.n
        places = [
            [(p, self.label(self._pauli(c, [q], self.n))) for c, p in channel(own, "XYZ").items()]
            for q, own in enumerate(each)
        ]
        index, kernel = np.arange(1 << self.n), np.eye((1 << self.n) + 1)
        kernel[:-1, :-1] = convolve(places, self.n)[index[:, None] ^ index]
        return kernel

    def cycle(self, noise, m):
        return self.check(noise) @ np.linalg.matrix_power(self.gate(noise["eta"]), m)


def follow(kernels):
    """Acceptance and infidelity before and after each of `kernels`."""
    states = [np.eye(len(kernels[0]))[0]]
    for kernel in kernels:
        states.append(kernel @ states[-1])
    states = np.array(states)
    acceptance = states[:, :-1].sum(1)
    return acceptance, states[:, 1:-1].sum(1) / acceptance


def rates(kernel):
    """The rejection and the logical error of the second cycle."""
    acceptance, wrong = follow([kernel] * 2)
    return 1 - acceptance[2] / acceptance[1], (wrong[2] - wrong[1]) / (1 - wrong[1])
