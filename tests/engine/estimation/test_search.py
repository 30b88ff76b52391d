"""The search against enumeration."""

import functools
import itertools
import operator
import time

import numpy as np
import pytest

from jaxqed.engine.estimation import kernels, pilot, sampling
from jaxqed.engine.estimation.flips import Flips
from jaxqed.engine.estimation.graph import build_graph
from jaxqed.engine.estimation.growth import grow
from jaxqed.engine.estimation.selection import resample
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
def test_a_run_without_resampling_lists_each_minimal_set_once(seed, harmless):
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
    close(sum(level.weights.sum() for level in levels), sum(odds[one].prod() for one in wanted))


@pytest.mark.parametrize("closed", [False, True], ids=["between boundaries", "around a loop"])
def test_resampled_runs_are_unbiased(closed):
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
    assert (graph.least_lead < 1) != closed

    steps = np.linalg.multi_dot(list(odds[: 9 * (4 + 2 * closed)].reshape(-1, 3, 3)))
    wanted = np.trace(steps) if closed else odds[-6:-3] @ steps @ odds[-3:]
    runs = [list(grow(graph, False, [6] * 5, 6, rng))[-1].weights.sum() for _ in range(600)]
    error = np.std(runs) / np.sqrt(len(runs))
    assert abs(np.mean(runs) - wanted) < 3 * error < 0.2 * wanted


def test_resampling_keeps_each_score_on_average():
    scores, totals = np.random.default_rng(0).lognormal(0, 2, 40), np.zeros(40)
    for credit in (np.arange(4000) + 0.5) / 4000:
        survivors, threshold = resample(scores, 10, credit)
        assert len(survivors) == 10
        totals[survivors] += np.maximum(scores[survivors], threshold) / 4000
    close(totals, scores, 0, scores.sum() / 10 / 4000)


@pytest.mark.parametrize("deadline", range(0, 60, 3))
def test_no_step_begins_after_the_deadline(deadline, monkeypatch):
    """The clock counts calls of `extend`. It runs out in a second pilot, or in a later run."""
    rng = np.random.default_rng(1)
    masks = [rng.choice(np.arange(1, 13), 3, replace=False).tolist() for _ in range(40)]
    masks[0].append(0)
    flips = independent_flips(masks, 1)
    cases = np.full(len(masks), 1e-3)
    steps = []
    extend = kernels.extend

    def counted(graph, harmless, parents, *others):
        steps.extend([] if harmless else [len(parents.weights)])
        return extend(graph, harmless, parents, *others)

    def unlucky_at_first(graph, harmless, populations, *others):
        is_first = populations[0] == pilot.FIRST_POPULATION and not harmless
        return iter(()) if is_first else grow(graph, harmless, populations, *others)

    monkeypatch.setattr(kernels, "extend", counted)
    monkeypatch.setattr(time, "monotonic", lambda: len(steps))
    monkeypatch.setattr(sampling, "_workers", lambda _: 1)
    monkeypatch.setattr(pilot, "grow", unlucky_at_first)
    sums, finished = sampling.search(flips, cases, cases, 1e-3, 0, deadline, lambda _: None)
    assert not finished and len(steps) == deadline + 1
    assert sums.rates(cases, np)["sparse"]
