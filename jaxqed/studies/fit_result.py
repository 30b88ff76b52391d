"""What a fit returns, and its errors from the Fisher information."""

import itertools
from dataclasses import dataclass

import numpy as np

_INSEPARABLE = 0.99  # the correlation past which two estimates say little apart


@dataclass(frozen=True, eq=False)
class Fit:
    """The estimates in `noise`, with `standard_errors` and `covariance` by Fisher information.

    `deviance` on `degrees_of_freedom` gives the goodness of fit; a small `p_value` means that the
    model does not describe the counts. `inseparable` lists pairs that the data cannot tell apart,
    and `notes` every caveat. `acceptance` is the fitted value for each row of the counts.
    Detection events have no rows and no deviance, so those fields are empty or NaN.
    """

    noise: dict[str, float]
    standard_errors: dict[str, float]
    covariance: np.ndarray
    deviance: float
    degrees_of_freedom: int
    p_value: float
    inseparable: tuple[tuple[str, str], ...]
    notes: tuple[str, ...]
    acceptance: np.ndarray


def covariance_of(information: np.ndarray) -> tuple[np.ndarray, list[tuple[int, int]], int]:
    """The inverse, infinite along what the data cannot see; the inseparable pairs; and the rank."""
    scale = np.sqrt(np.diag(information))
    scale[scale == 0] = 1
    strengths, directions = np.linalg.eigh(information / np.outer(scale, scale))
    seen = strengths > 1e-12
    blind = directions[:, ~seen] @ directions[:, ~seen].T
    inverse = (directions[:, seen] / strengths[seen]) @ directions[:, seen].T
    spread = np.sqrt(np.diag(inverse))
    pairs = [
        (i, j)
        for i, j in itertools.combinations(range(len(scale)), 2)
        if abs(blind[i, j]) > 1e-6 or abs(inverse[i, j]) > _INSEPARABLE * spread[i] * spread[j] > 0
    ]
    covariance = np.where(abs(blind) > 1e-9, np.inf, inverse / np.outer(scale, scale))
    return covariance, pairs, int(seen.sum())
