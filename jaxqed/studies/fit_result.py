"""What a fit returns, and its errors from the Fisher information."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_INSEPARABLE = 0.99  # the correlation past which two estimates say little apart
_UNSEEN = 1e-12  # an eigenvalue that rounding could give a matrix whose diagonal is 1


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fit`.

    Attributes:
        noise: The estimate of each fitted noise key.
        standard_errors: Their standard errors, from the Fisher information. One is infinite if
            the data leave its estimate free.
        covariance: The estimates' covariance matrix, in the order of `noise`.
        deviance: How far the data are from the fitted model. It is chi-squared if that is right.
        degrees_of_freedom: The mean of that chi-squared distribution.
        p_value: The chance of so large a deviance, or NaN with no degree of freedom. A small one
            means that the model does not describe the data.
        inseparable: The pairs of keys that the data cannot tell apart.
        notes: Every caveat, and how the data were read.
        acceptance: The fitted acceptance of each row of the counts. It is empty for events.
        shots: The number of shots that were fitted, or None in an earlier release's pickle.

    Example:
        >>> import jaxqed, stim
        >>> model = jaxqed.CircuitModel(stim.Circuit("M(0.1) 0\\nDETECTOR rec[-1]"))
        >>> found = jaxqed.fit(model, jaxqed.Counts([400, 600], [310, 440]))
        >>> print(found.shots, found.degrees_of_freedom, f"{found.p_value:.2f}")
        1000 1 0.13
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
    shots: int | None = None


class Uncertainty(NamedTuple):
    covariance: np.ndarray
    inseparable: list[tuple[int, int]]
    rank: int  # how many combinations of the parameters the data see


def covariance_of(information: np.ndarray) -> Uncertainty:
    """The inverse of the information, which is infinite along what the data cannot see."""
    scale = np.sqrt(np.diag(information))
    scale[scale == 0] = 1
    strengths, directions = np.linalg.eigh(information / np.outer(scale, scale))
    seen = strengths > _UNSEEN
    onto_unseen = directions[:, ~seen] @ directions[:, ~seen].T
    inverse = (directions[:, seen] / strengths[seen]) @ directions[:, seen].T
    spread = np.sqrt(np.diag(inverse))

    def is_inseparable(i: int, j: int) -> bool:
        trade_freely = abs(onto_unseen[i, j]) > np.sqrt(_UNSEEN)
        return trade_freely or abs(inverse[i, j]) > _INSEPARABLE * spread[i] * spread[j] > 0

    pairs = [pair for pair in itertools.combinations(range(len(scale)), 2) if is_inseparable(*pair)]
    covariance = np.where(abs(onto_unseen) > 1e-9, np.inf, inverse / np.outer(scale, scale))
    return Uncertainty(covariance, pairs, int(seen.sum()))
