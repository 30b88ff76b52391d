"""Stim sampling and finite differences, and how to compare with them."""

import numpy as np


def sample(circuit, shots, seed=0):
    """The detector bits and the observable bits of each shot."""
    return circuit.compile_detector_sampler(seed=seed).sample(shots, separate_observables=True)


def assert_sampled(count, trials, p):
    """A count lies within four standard errors of its exact probability."""
    count, trials, p = (np.asarray(x, float) for x in (count, trials, p))
    error = np.sqrt(trials * p * (1 - p))
    assert np.all(np.abs(count - trials * p) <= 4 * error + 1e-6), (count / trials, p)


def assert_matches_stim(circuit, acceptance, infidelity, shots=200_000):
    fired, flipped = sample(circuit, shots)
    kept = ~fired.any(1)
    assert_sampled(kept.sum(), shots, acceptance)
    assert_sampled(flipped[kept].any(1).sum(), kept.sum(), infidelity)


def slope(f, x, step):
    """A central difference of fourth order."""
    near, far = (np.asarray(f(x + h)) - np.asarray(f(x - h)) for h in (step, 2 * step))
    return (8 * near - far) / (12 * step)


def forward_slope(f, step):
    """The derivative at 0 from above, to third order."""
    values = [np.asarray(f(i * step)) for i in range(4)]
    return (-11 * values[0] + 18 * values[1] - 9 * values[2] + 2 * values[3]) / (6 * step)
