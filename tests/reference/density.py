"""The paper's noisy cycle on a density matrix, which knows nothing of labels or masks."""

import functools
import itertools

import numpy as np

from tests.reference.dense import check_gates

MATRICES = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}
GATES = {
    "H": (MATRICES["X"] + MATRICES["Z"]) / 2**0.5,
    "H_YZ": (MATRICES["Y"] + MATRICES["Z"]) / 2**0.5,
    "CX": np.eye(4)[[0, 1, 3, 2]],
}


def matrix(letters):
    return functools.reduce(np.kron, [MATRICES[letter] for letter in letters])


def projector(paulis, label):
    """Onto the states where Pauli j has the eigenvalue (-1)^(bit j of the label)."""
    total = identity = np.eye(2 ** len(paulis[0]))
    for j, pauli in enumerate(paulis):
        signed = (-1) ** (label >> j & 1) * pauli.sign * matrix("IXYZ"[p] for p in pauli)
        total = total @ (identity + signed) / 2
    return total


def _conjugated(rho, gate, qubits):
    size, count = len(rho).bit_length() - 1, len(qubits)
    tensor = rho.reshape([2] * 2 * size)
    for offset, factor in ((0, gate), (size, gate.conj())):
        axes = [q + offset for q in qubits]
        tensor = np.tensordot(factor.reshape([2] * 2 * count), tensor, (range(-count, 0), axes))
        tensor = np.moveaxis(tensor, range(count), axes)
    return tensor.reshape(rho.shape)


def _depolarized(rho, p, qubits):
    errors = list(itertools.product("IXYZ", repeat=len(qubits)))[1:]
    return (1 - p) * rho + p / len(errors) * sum(
        _conjugated(rho, matrix(e), qubits) for e in errors
    )


def cycle(rho, stabilizers, eps, eta, m):
    """The unnormalised state of the accepted shots."""
    n, a = len(stabilizers[0]), len(stabilizers)
    for q in list(range(n)) * m:
        rho = _depolarized(rho, eta, [q])
    rho = np.kron(rho, np.diag(np.eye(2**a)[0]))
    for name, qubits in check_gates(stabilizers):
        rho = _depolarized(_conjugated(rho, GATES[name], qubits), eps, qubits)
    for q in range(n, n + a):
        rho = (1 - eps) * rho + eps * _conjugated(rho, MATRICES["X"], [q])
    passing = sum((s.sign == -1) << a - 1 - j for j, s in enumerate(stabilizers))
    return rho.reshape(2**n, 2**a, 2**n, 2**a)[:, passing, :, passing]
