"""A kernel estimated from counted transitions."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxqed.arguments import as_floats
from jaxqed.errors import JaxqedError


@dataclass(frozen=True, eq=False)
class EmpiricalKernel:
    """Observed frequencies of transitions, each by [after, before].

    Attributes:
        kernel: The frequencies.
        standard_error: That of each entry.
        low: The lower end of each entry's Wilson interval.
        high: Its upper end.
        observed: Marks the columns with data. The others are filled with certain rejection, have a
            standard error of NaN, and make every analysis warn if they can be reached.

    Example:
        >>> print(empirical_kernel([[90, 0], [10, 0]]).standard_error[0, 0].round(2))
        0.03
    """

    kernel: np.ndarray
    standard_error: np.ndarray
    low: np.ndarray
    high: np.ndarray
    observed: np.ndarray


def wilson_interval(successes: Any, trials: Any, confidence: float = 0.95) -> tuple[Any, Any]:
    """The Wilson score interval of a binomial probability.

    Args:
        successes: A count, or an array of them.
        trials: The number of trials for each.
        confidence: The probability that an interval holds the true value.

    Returns:
        The lower and upper ends; 0 and 1 where there are no trials.

    Example:
        >>> print("%.3f %.3f" % wilson_interval(8, 10))
        0.490 0.943
    """
    successes = as_floats(successes, "successes")
    trials = as_floats(trials, "trials")
    if np.any(successes > trials):
        raise JaxqedError("There are more successes than trials. Check the order of arguments.")
    if not 0 < confidence < 1:
        raise JaxqedError(f"confidence is {confidence}. Give a number between 0 and 1.")
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    spread = z * np.sqrt(successes * (trials - successes) / np.maximum(trials, 1) + z * z / 4)
    centre = successes + z * z / 2
    scale = trials + z * z
    return np.clip((centre - spread) / scale, 0, 1), np.clip((centre + spread) / scale, 0, 1)


def empirical_kernel(counts: Any, confidence: float = 0.95) -> EmpiricalKernel:
    """The kernel that observed transitions between cycles give.

    Args:
        counts: Whole numbers by [after, before], with the rejected state last.
        confidence: The probability that an interval holds the true value.

    Returns:
        The frequencies and their uncertainty.

    Example:
        >>> empirical_kernel([[90, 0], [10, 0]]).kernel.tolist()
        [[0.9, 0.0], [0.1, 1.0]]
    """
    counts = as_floats(counts, "counts")
    if counts.ndim != 2 or not 1 < counts.shape[0] == counts.shape[1] or (counts % 1).any():
        raise JaxqedError(
            f"The counts (shape {counts.shape}) are not a square matrix of whole numbers. Count "
            "transitions as counts[after, before], with the rejected state last."
        )
    if counts[:-1, -1].any():
        raise JaxqedError(
            "Some counts leave the rejected state, which is final. Index as counts[after, before]."
        )
    trials = counts.sum(0)
    observed = trials > 0
    kernel = counts / np.maximum(trials, 1)
    kernel[-1, ~observed] = 1
    error = np.sqrt(kernel * (1 - kernel) / np.where(observed, trials, np.nan))
    low, high = wilson_interval(counts, trials, confidence)
    # Rejection is absorbing by definition, not by observation.
    observed[-1] = True
    error[:, -1] = 0
    low[:, -1] = kernel[:, -1]
    high[:, -1] = kernel[:, -1]
    return EmpiricalKernel(kernel, error, low, high, observed)
