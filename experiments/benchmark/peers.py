"""The same work in NumPy and in Stim."""

import time

import numpy as np
import scipy.linalg
import stim

from jaxqed import Code
from tests.reference.dense import Cycle

_SAMPLING_SECONDS = 3


def one_by_one(check: np.ndarray, gate: np.ndarray, eta: float, m: int) -> float:
    """SE at one point, from prebuilt kernels."""
    cycle = check @ np.linalg.matrix_power(gate, m)
    first = cycle[:, 0]
    second = cycle @ first
    kept = first[:-1].sum(), second[:-1].sum()
    error = 1 - second[0] / kept[1] * kept[0] / first[0]
    return (1 - (1 - eta) ** m - error) / (1 - kept[1] / kept[0])


class Vectorised:
    """Vectorised NumPy for a grid. Its tables are built before the timing.

    It borrows jaxqed's polynomial in the gate noise, so a point costs one small product. It gets
    the check from a Walsh-Hadamard transform at each eps, where jaxqed reads a table built once.
    """

    def __init__(self, code: Code) -> None:
        cycle, n = Cycle(code), code.n
        self.n, labels, index = n, np.arange(1 << n), np.arange(1 << n + cycle.a)
        # How many locations with 3, 15 and 1 cases damp each Fourier coefficient.
        damped = {3: 0 * index, 15: 0 * index, 1: 0 * index}
        for cases in cycle.locations({"eps": 0.1}):
            odd = [np.bitwise_count(index & mask) & 1 for _, mask in cases]
            damped[len(cases)] += np.any(odd, axis=0)
        self.powers, self.which = np.unique(list(damped.values()), axis=1, return_inverse=True)
        self.transforms = [scipy.linalg.hadamard(1 << b) / 2**b for b in (cycle.a, n)]
        self.xor = labels[:, None] ^ labels
        self.needed = np.array([cycle.readout[q] for q in labels])
        self.entries = self.needed << n | self.xor
        self.counts = np.zeros((n + 1, 1 << n))
        self.counts[0, 0] = 1
        for q in range(n):
            errors = [stim.PauliString("I" * q + letter) for letter in "XYZ"]
            self.counts[1:] += sum(self.counts[:-1, labels ^ cycle.label(e)] for e in errors)
        self.spread = self.counts[:, self.xor].reshape(-1, 1 << n)
        weights = np.add.outer(np.arange(n + 1), np.arange(n + 1)).ravel()
        self.by_total = (weights[:, None] == np.arange(2 * n + 1)).astype(float)

    def _coefficients(self, eps: np.ndarray) -> np.ndarray:
        n, count = self.n, len(eps)
        spectrum = np.exp(np.log1p(-np.outer(eps, [4 / 3, 16 / 15, 2])) @ self.powers)
        spectrum = spectrum.take(self.which.ravel(), 1).reshape(-1, 1 << n) @ self.transforms[1]
        joint = self.transforms[0] @ spectrum.reshape(count, -1, 1 << n)
        accepted = joint.reshape(count, -1).take(self.entries, 1)
        wrong = accepted[:, 1:].sum(1)
        ends = np.stack([accepted[:, 0], wrong, 1 - wrong - accepted[:, 0]], 1)
        first = (ends @ self.counts.T)[:, :, None] * self.counts.sum(1)[:, None]
        later = (ends.reshape(-1, 1 << n) @ self.spread.T).reshape(count, -1, 1 << n)
        second = (later @ (accepted @ self.counts.T)).reshape(first.shape)
        return np.concatenate([first[:, :2], second], 1).reshape(count, 5, -1) @ self.by_total

    def __call__(self, eps: np.ndarray, eta: np.ndarray, m: np.ndarray) -> np.ndarray:
        """Rejection, logical error, physical error and SE on the grid."""
        each = -np.expm1(np.outer(np.log1p(-4 / 3 * eta), m)).ravel() / 4
        monomials = np.empty((2 * self.n + 1, len(each)))
        monomials[0], odds = (1 - 3 * each) ** (2 * self.n), each / (1 - 3 * each)
        for w in range(2 * self.n):
            np.multiply(monomials[w], odds, out=monomials[w + 1])
        result = np.empty((4, len(eps), len(each)))
        result[2] = physical = -np.expm1(np.outer(np.log1p(-eta), m)).ravel()
        # One eps at a time stays in the cache.
        for i, coefficients in enumerate(self._coefficients(eps)):
            right, wrong, later_right, later_wrong, lost = coefficients @ monomials
            kept = right + wrong
            rejection = np.divide(lost, kept, out=result[0, i])
            fall = later_wrong * kept / (later_right + later_wrong) - wrong
            error = np.divide(fall, right, out=result[1, i])
            np.divide(physical - error, rejection, out=result[3, i])
        return result.reshape(4, len(eps), len(eta), len(m))


def shot_rate(circuit: stim.Circuit, acceptance: float) -> float:
    """Shots sampled and post-selected in a second on one core, at the best size of batch."""
    sampler, rates = circuit.compile_detector_sampler(seed=0), []
    for batch in (2**10, 2**13, 2**16):
        shots, kept, start = 0, 0, time.perf_counter()
        while time.perf_counter() - start < _SAMPLING_SECONDS / 3:
            fired, _ = sampler.sample(batch, separate_observables=True, bit_packed=True)
            shots, kept = shots + batch, kept + batch - np.count_nonzero(fired.any(1))
        rates.append(shots / (time.perf_counter() - start))
        if abs(kept - shots * acceptance) > 5 * np.sqrt(shots * acceptance * (1 - acceptance)):
            raise SystemExit(f"Stim accepts {kept / shots}, and jaxqed {acceptance}.")
    return max(rates)
