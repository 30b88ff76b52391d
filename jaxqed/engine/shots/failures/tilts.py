"""Favouring failures with large gaps, so that the rare ones are as common as the rest.

A *tilt* multiplies a failing shot's probability by exp φ(gap). With φ = -ln S, where S(g) is the
part of the failures whose gap is g or more, each factor of e along the trade-off curve gets as many
shots as any other. That is multicanonical sampling. A chain can then lose a flip and gain another,
where a hard floor on the gap would trap it.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxqed.engine.shots.judging import SAME_GAP

_BAND_DEPTH = math.log(2)  # S halves from one floor to the next
# The failures that make up most of the rate at the cut are not tilted against each other. Each band
# past them, which only draws the curve, then gets a quarter of the shots of a band below the cut.
_UNTILTED_DEPTH = math.log(4)


class Tilt(NamedTuple):
    """φ is `logs[i]` in *band* i, which has the gaps from `floors[i]` up to the next floor."""

    floors: np.ndarray  # rising from -inf
    logs: np.ndarray

    def __call__(self, gaps: np.ndarray) -> np.ndarray:
        return self.logs[bands_of(self.floors, gaps)]

    def up_to(self, ceiling: float) -> "Tilt":
        return Tilt(self.floors, np.minimum(self.logs, ceiling))


NO_TILT = Tilt(np.array([-math.inf]), np.zeros(1))


def bands_of(floors: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    return np.searchsorted(floors - SAME_GAP, gaps, "right") - 1


def depths(floors: np.ndarray, gaps: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """-ln S at each floor, from weighted failures. It is infinite where none gets there."""
    masses = np.full(len(floors), -math.inf)
    np.logaddexp.at(masses, bands_of(floors, gaps), log_weights)
    tails = np.logaddexp.accumulate(masses[::-1])[::-1]
    return tails[0] - tails


def floors_for(gaps: np.ndarray, log_weights: np.ndarray, cut: float) -> np.ndarray:
    """Floors at which S has halved, as far as there are failures. The cut is one, if it is met."""
    rising = np.sort(gaps)
    distinct = np.append(-math.inf, rising[1:][rising[1:] > rising[:-1] + SAME_GAP])
    halvings = depths(distinct, gaps, log_weights) // _BAND_DEPTH
    floors = distinct[np.append(True, np.diff(halvings) > 0)]
    if cut == -math.inf or rising[-1] < cut - SAME_GAP:
        return floors
    return np.concatenate([floors[floors < cut - SAME_GAP], [cut], floors[floors > cut + SAME_GAP]])


def flattening(floors: np.ndarray, depths: np.ndarray, cut: float) -> Tilt:
    """The tilt that evens out the bands, given -ln S at their floors."""
    at_cut = depths[floors >= cut - SAME_GAP].min(initial=depths[-1])
    return Tilt(floors, depths - (depths - at_cut).clip(0, _UNTILTED_DEPTH))
