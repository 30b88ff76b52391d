"""The maximum of a likelihood whose parameters lie between 0 and an upper bound.

Each step d maximises the quadratic model

    gain(d) = gradient . d - d . information . d / 2

inside the bounds. That largest gain, the *shortfall*, is zero exactly where the optimality
conditions hold: each slope vanishes, or pushes its parameter against a bound. Nothing else counts
as convergence. A shortfall s leaves the parameters about sqrt(2 s) standard errors from the top.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize

from jaxqed.engine.progress import announce
from jaxqed.errors import JaxqedError, JaxqedWarning

# A step can double a parameter or cut it to a tenth, so this spans any range of floats in use.
_STEPS = 200
# The parts of a step to try. If the whole step lands on a bound that the data rule out, 0.9 of it
# still cuts the parameter to a tenth.
_FRACTIONS = (1.0, 0.9, *(0.5**k for k in range(1, 40)))
# The shortfall that is accepted when rounding stops further progress: 0.045 standard errors.
_ROUNDED_SHORTFALL = 1e-3


class Point(NamedTuple):
    """A log-likelihood near `parameters`, which are in units that make them about 1.

    `information` stands in for the negative Hessian. It may be rough, but must not exceed it by
    orders of magnitude, or the shortfall would be too small.
    """

    parameters: np.ndarray
    log_likelihood: float
    gradient: np.ndarray
    information: np.ndarray

    def is_possible(self) -> bool:
        return bool(np.isfinite(self.log_likelihood) and np.isfinite(self.information).all())


def maximise(
    evaluate: Callable[[np.ndarray], Point],
    start: Point,
    upper: np.ndarray,
    shots: float,
    tolerance: float,
) -> Point:
    """A point whose shortfall is below `tolerance`, or as small as rounding allows."""
    resolution = 100 * float(jnp.finfo(float).eps)
    point = start
    curvature = start.information
    previous_shortfall = np.inf
    for number in range(1, _STEPS + 1):
        step, shortfall = _best_step(point, curvature, upper)
        is_unresolved = (abs(step) <= resolution * point.parameters).all()
        is_close = shortfall < _ROUNDED_SHORTFALL or is_unresolved
        if shortfall < tolerance or (is_close and shortfall >= previous_shortfall):
            break
        announce(f"fitting, step {number}")
        rounding = resolution * (shots + abs(point.log_likelihood))
        following = _along(evaluate, point, step, rounding)
        if following is None:
            break
        curvature = _corrected_curvature(point, following)
        point = following
        previous_shortfall = shortfall
    announce("")
    if not is_close:
        raise JaxqedError(
            "The fit did not converge: the likelihood still rises where it stopped. Check that the "
            "data are this model's, or fit fewer parameters."
        )
    return point


def _best_step(point: Point, curvature: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, float]:
    """The step that maximises the quadratic model inside the bounds, and its gain."""
    size = np.maximum(point.parameters, 1)
    # Far too little to slow a direction that the data see, and enough to hold still any other.
    ridge = 1e-10 * np.diag(curvature) + 1e-6 / size**2
    curvature = curvature + np.diag(ridge)
    units = 1 / np.sqrt(np.diag(curvature))
    lowest = -point.parameters
    highest = np.minimum(upper - point.parameters, 10 * size)
    # With curvature = root' root, the model is a linear least-squares problem.
    root = linalg.cholesky(curvature * np.outer(units, units))
    target = linalg.solve_triangular(root, point.gradient * units, trans="T")
    bounds = (lowest / units, highest / units)
    found = optimize.lsq_linear(root, target, bounds, method="bvls", tol=1e-14, max_iter=1000)
    step = np.select(
        [found.active_mask < 0, found.active_mask > 0], [lowest, highest], found.x * units
    )
    step = np.clip(step, lowest, highest)
    return step, float(point.gradient @ step - step @ curvature @ step / 2)


def _along(
    evaluate: Callable[[np.ndarray], Point], point: Point, step: np.ndarray, rounding: float
) -> Point | None:
    """The first better point along `step`, if there is one."""
    slope = point.gradient @ step
    for fraction in _FRACTIONS:
        trial = evaluate(point.parameters + fraction * step)
        if not trial.is_possible():
            continue
        gain = trial.log_likelihood - point.log_likelihood
        # Where rounding hides the gain, the slope shows whether the step went far past the top.
        if gain > rounding or (gain >= -rounding and trial.gradient @ step > -slope / 2):
            return trial
    return None


def _corrected_curvature(before: Point, after: Point) -> np.ndarray:
    """The information, with a BFGS update if the last step measured another curvature.

    The two differ when the model describes the data badly, and plain steps would then zigzag.
    """
    step = after.parameters - before.parameters
    gradient_change = before.gradient - after.gradient
    predicted_change = after.information @ step
    measured = step @ gradient_change
    predicted = step @ predicted_change
    # A count's curvature goes as 1 / parameter^2, so only a short step measures it. Within a
    # quarter, the information already gains 15/16 of the shortfall at each step.
    is_short = (abs(step) <= 0.1 * after.parameters).all()
    if not is_short or measured <= 0 or abs(measured - predicted) < predicted / 4:
        return after.information
    curvature = after.information + np.outer(gradient_change, gradient_change) / measured
    if predicted > 0:
        curvature = curvature - np.outer(predicted_change, predicted_change) / predicted
    # The subtraction can leave an eigenvalue a rounding error below zero.
    return curvature + 1e-10 * np.diag(np.diag(after.information))


def upper_bounds(check: Callable[[np.ndarray], object], count: int) -> np.ndarray:
    """How far each of `count` parameters can rise alone before `check` refuses it."""

    def is_valid(index: int, exponent: float) -> bool:
        parameters = np.full(count, 1e-9)
        parameters[index] = 10**exponent
        try:
            with warnings.catch_warnings(action="ignore", category=JaxqedWarning):
                check(parameters)
        except JaxqedError:
            return False
        return True

    bounds = np.full(count, np.inf)
    for index in range(count):
        valid = -9.0
        invalid = 15.0
        if is_valid(index, invalid):
            continue
        while invalid - valid > 1e-7:
            middle = (valid + invalid) / 2
            if is_valid(index, middle):
                valid = middle
            else:
                invalid = middle
        # Just inside, so that no probability is rounded past 1, even in float32.
        bounds[index] = 10**valid * (1 - 1e-6)
    return bounds
