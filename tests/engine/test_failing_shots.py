"""The chains of a decoded estimate keep the distribution that they are meant to keep."""

import itertools
import math

import numpy as np
import pytest

from jaxqed.engine.shots.failures.neighbours import Neighbours
from jaxqed.engine.shots.sets import Sets


@pytest.mark.parametrize("mark", [[], [5]])
def test_moves_to_neighbours_keep_poisson_shots_poisson(mark):
    rng = np.random.default_rng(0)
    detectors = Sets.of([[0], [0, 1], [1, 2], [0, 1, 2], [], [2, 3]])
    home = np.array([0.02, 0.3, 0.1, 0.05, 0.2, 0])
    rates = home * [9, 1, 3, 2, 1, 1]
    neighbours = Neighbours(home, np.array([1, 0.5, 0.25, 1, 0.3, 1]), detectors)
    count = 6000
    marks = Sets.of([mark] * count)
    with np.errstate(divide="ignore"):
        log_rates = np.log(rates)
    # From empty shots, so that chains that stand still do not pass.
    shots = Sets.of([[]] * count)
    for _ in range(80):
        moved, log_ratios = neighbours.propose(marks, shots, log_rates, rng)
        taken = np.log(rng.random(count)) < log_ratios
        shots = moved.where(taken[moved.owners]).plus(shots.where(~taken[shots.owners]))

    numbers = np.array([shots.sums(row) for row in np.eye(6)])
    assert (abs(numbers.mean(1) - rates) <= 4 * np.sqrt(rates / count)).all()
    for first, second in itertools.combinations(numbers[:5], 2):
        assert abs(np.corrcoef(first, second)[0, 1]) < 4 / math.sqrt(count)
