"""Each answer about a circuit, by its definition, from the table of all its shots.

A table is indexed by the flip of each detector, and then by that of each observable.
"""

import itertools

import numpy as np

from tests.reference import coherent


def table_of_parities(text, scale=1.0, shift=0.0):
    """The same shape, but indexed by the parities themselves."""
    chances = {(*d, *o): p for (d, o), p in coherent.parities(text, scale, shift).items()}
    table = np.zeros((2,) * len(next(iter(chances))))
    for parities, chance in chances.items():
        table[parities] = chance
    return table


def means(table):
    """That of (-1)^bit, for each axis."""
    sums = [np.moveaxis(table, axis, 0).reshape(2, -1).sum(1) for axis in range(table.ndim)]
    return np.array([(even - odd) / (even + odd) for even, odd in sums])


def flipped(table, noiseless):
    """A table of parities as one of flips, from the likelier values in `noiseless`."""
    return np.flip(table, np.flatnonzero(means(noiseless) < 0))


def all_events(detectors):
    return np.array([*itertools.product([False, True], repeat=detectors)])


def by_syndrome(table, detectors):
    """By [syndrome, flips], where the first detector and the first observable are the high bits."""
    return table.reshape(2**detectors, -1)


def decoded(rows, choices, kept=slice(None)):
    """Acceptance and logical error, if a decoder predicts `choices` and keeps the rows `kept`."""
    right = rows[np.arange(len(rows)), choices][kept].sum()
    return np.array([rows[kept].sum(), 1 - right / rows[kept].sum()])


def gaps(rows):
    second, first = np.sort(rows)[:, -2:].T
    return np.log(first / second)


def tradeoff(rows, built_for):
    """The gaps, acceptances and logical errors of the optimal decoder for the table `built_for`."""
    cuts = np.sort(gaps(built_for))
    rates = [decoded(rows, built_for.argmax(1), gaps(built_for) >= cut) for cut in cuts]
    return [cuts, *np.transpose(rates)]


def posterior(table, detectors):
    """By [syndrome, observable]."""
    shots = table.reshape(2**detectors, *table.shape[detectors:])
    return np.array([(1 - means(shot)) / 2 for shot in shots])
