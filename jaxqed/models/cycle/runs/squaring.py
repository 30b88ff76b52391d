"""A run of equal cycles of a small code, by repeated squaring of its matrix.

This is on the host: a search tries thousands of jobs of different shapes, and a product of small
matrices takes less time than a call into compiled code.
"""

import math

import numpy as np

from jaxqed.models.cycle.runs.position import Position


def squared(check: np.ndarray, gates: np.ndarray, at: Position, count: int) -> Position:
    """The position `count` cycles after `at`. `check` is the accepted block of T."""
    if count == 1:
        return _moved(at, check @ (gates @ at.state), 0.0)
    # In round j, the matrix of 2^j cycles is exp(log_scale) * cycles, which cannot underflow.
    cycles = check @ gates
    log_scale = 0.0
    for j in range(count.bit_length()):
        if j:
            cycles = cycles @ cycles
            largest = cycles.max() or 1.0
            cycles = cycles / largest
            log_scale = 2 * log_scale + math.log(largest)
        if count >> j & 1:
            at = _moved(at, cycles @ at.state, log_scale)
    return at


def _moved(at: Position, accepted: np.ndarray, log_scale: float) -> Position:
    kept = accepted.sum()
    if not kept:
        return Position(accepted, -math.inf, at.uncertainty)
    log_acceptance = at.log_acceptance + log_scale + math.log(kept)
    return Position(accepted / kept, log_acceptance, at.uncertainty)
