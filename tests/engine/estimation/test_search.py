"""The search against enumeration."""

import functools
import itertools
import operator

import numpy as np
import pytest

from jaxqed.engine.estimation import kernels
from jaxqed.engine.estimation.flips import Flips
from jaxqed.engine.estimation.graph import build_graph
from jaxqed.engine.estimation.growth import grow
from jaxqed.engine.problem import Channel, Mask
from tests.support import close


def number(mask):
    return sum(1 << row for row in mask)


def xor(numbers):
    return functools.reduce(operator.xor, numbers, 0)


def independent_flips(masks, observables):
    channels = [Channel((Mask(mask),), (1,), i) for i, mask in enumerate(masks)]
    return Flips(channels, observables, np.ones(len(masks), bool))


def convolved(rows, choices):
    """The distribution of the XOR of independent choices among (probability, mask) pairs."""
    found = np.eye(1 << rows)[0]
    for cases in choices:
        moved = sum(p * found[np.arange(1 << rows) ^ mask] for p, mask in cases)
        found = found * (1 - sum(p for p, _ in cases)) + moved
    return found


@pytest.mark.parametrize("strength", [0.03, 1e-25])
def test_flips_have_the_distribution_of_their_channels(strength):
    rng, channels, choices = np.random.default_rng(0), [], []
    cases = strength * rng.random(30)
    for first in range(0, 30, 5):
        basis = tuple(Mask(rng.choice(5, 2, replace=False).tolist()) for _ in range(4))
        bits = tuple(rng.choice(np.arange(1, 16), 5, replace=False).tolist())
        masks = [xor(number(m) for j, m in enumerate(basis) if b >> j & 1) for b in bits]
        channels.append(Channel(basis, bits, first))
        choices.append(list(zip(cases[first:], masks, strict=False)))
    flips = Flips(channels, 1, np.ones(30, bool))
    odds = flips.odds(cases, np).odds
    pairs = zip(odds / (1 + odds), map(number, flips.masks), strict=True)
    close(convolved(5, [[pair] for pair in pairs]), convolved(5, choices), 1e-9)


@pytest.mark.parametrize("harmless", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_run_without_thinning_lists_each_minimal_set_once(seed, harmless):
    rng = np.random.default_rng(seed)
    masks = [rng.choice(9, rng.integers(1, 5), replace=False).tolist() for _ in range(15)]
    flips = independent_flips(masks, 2)
    odds = rng.random(len(flips.masks)) / 10
    graph, order = build_graph(flips, odds)
    levels = list(grow(graph, harmless, [10**4] * 15, 10**4, rng))
    found = [sorted(order[one]) for level in levels for one in level.sets]

    numbers, minimal, wanted = [number(mask) for mask in flips.masks], [], []
    for size in range(1, 9):
        for chosen in itertools.combinations(range(len(numbers)), size):
            effect = xor(numbers[i] for i in chosen)
            if effect < 4 and not any(smaller <= set(chosen) for smaller in minimal):
                minimal.append(set(chosen))
                wanted += [list(chosen)] * (size > 1 and harmless == (effect == 0))
    assert wanted and sorted(found) == sorted(wanted) and levels[-1].ended
    close(sum(level.masses.sum() for level in levels), sum(odds[one].prod() for one in wanted))


@pytest.mark.parametrize("closed", [False, True], ids=["between boundaries", "around a loop"])
def test_thinned_runs_are_unbiased(closed):
    """Layers of three detectors, each joined to all of the next. Six flips cross them once."""
    layers = [[1 + 3 * i + j for j in range(3)] for i in range(5 + closed)]
    masks = [[a, b] for x, y in itertools.pairwise(layers) for a in x for b in y]
    if closed:
        masks += [[0, a, b] for a in layers[-1] for b in layers[0]]
    else:
        masks += [[0, a] for a in layers[0]] + [[a] for a in layers[-1]]
    rng = np.random.default_rng(0)
    odds = 0.02 * rng.uniform(0.3, 1, len(masks))
    graph, _ = build_graph(independent_flips(masks, 1), odds)
    assert (graph.leads.min() < 1) != closed

    steps = np.linalg.multi_dot(list(odds[: 9 * (4 + 2 * closed)].reshape(-1, 3, 3)))
    wanted = np.trace(steps) if closed else odds[-6:-3] @ steps @ odds[-3:]
    runs = [list(grow(graph, False, [6] * 5, 6, rng))[-1].masses.sum() for _ in range(600)]
    error = np.std(runs) / np.sqrt(len(runs))
    assert abs(np.mean(runs) - wanted) < 3 * error < 0.2 * wanted


def test_thinning_keeps_each_score_on_average():
    scores, totals = np.random.default_rng(0).lognormal(0, 2, 40), np.zeros(40)
    for offset in (np.arange(4000) + 0.5) / 4000:
        own, items = scores.copy(), np.arange(40.0)[:, None]
        size, _ = kernels.thin(own, items, 40, 10, offset)
        assert size == 10
        totals[items[:size, 0].astype(int)] += own[:size] / 4000
    close(totals, scores, 0, scores.sum() / 10 / 4000)
