"""Minimise f(x) inside a box, subject to c(x) <= 0, with an Optax optimiser.

Each round minimises the augmented Lagrangian

    f + |max(0, multipliers + penalty * c)|^2 / (2 * penalty)

over the box, and then sets multipliers = max(0, multipliers + penalty * c). A solution has
converged only if the optimality conditions hold: each slope vanishes or pushes against a side of
the box, the constraints are met, and only those that bind have a multiplier.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxqed.engine.progress import announce
from jaxqed.errors import JaxqedError, shorten

# From a point to the objective and the constraints (each to be at most 0), and their Jacobian.
Terms = Callable[[Any], tuple[Any, Any]]

# A round should cut the violation to a quarter, or else the penalty grows by as much. So this many
# rounds are ample for any tolerance.
_ROUNDS = 40
_CONTRACTION = 4
# Slopes are scaled to about 1, so at first a violation of 0.1 pulls as hard as the objective does.
# The penalty is also the ratio of the curvatures across and along a constraint, so it is capped.
_FIRST_PENALTY = 10.0
_LAST_PENALTY = 1e5
_HALVINGS = 40  # to 1e-12 of a step
_SUFFICIENT_DECREASE = 1e-4  # the customary constant of Armijo's condition
_SUPPORTED = "Give an Optax transformation that updates a plain array, such as optax.adam(0.05)."


class Solution(NamedTuple):
    point: np.ndarray
    converged: bool
    steps: int
    multipliers: np.ndarray


class _Problem(NamedTuple):
    """One round's problem, in stretched coordinates: a point times `units` is the caller's."""

    low: np.ndarray
    high: np.ndarray
    units: np.ndarray
    scales: np.ndarray  # a factor on the objective and on each constraint
    margins: np.ndarray  # added to them after that
    multipliers: np.ndarray
    penalty: float


class _Iterate(NamedTuple):
    point: np.ndarray
    value: float  # of the Lagrangian
    gradient: np.ndarray  # zero where it pushes against a side of the box
    constraints: np.ndarray
    free: np.ndarray  # the coordinates where it does not


def _lagrangian(values: Any, multipliers: Any, penalty: Any) -> tuple[Any, Any]:
    """Its value, and the weight of each constraint's gradient. Written for NumPy and JAX alike."""
    shifted = multipliers + penalty * values[1:]
    weights = (shifted + abs(shifted)) / 2
    return values[0] + (weights**2).sum() / (2 * penalty), weights


def _explained(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any) -> Any:
        try:
            return function(*args)
        except JaxqedError:
            raise
        except (AttributeError, TypeError, ValueError, KeyError) as error:
            cause = shorten(error, 120)
            raise JaxqedError(f"This optimizer cannot be used ({cause}). {_SUPPORTED}") from error

    return call


class Descent:
    """The host drives the loop, so the model compiles once, whatever the optimiser."""

    def __init__(self, terms: Terms, optimizer: optax.GradientTransformation | None) -> None:
        if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
            raise JaxqedError(f"The optimizer is {shorten(repr(optimizer))}. {_SUPPORTED}")
        self.terms = terms
        # Optax's own line search knows nothing of the box, so the default backtracks here.
        self.backtracks = optimizer is None
        chosen = optax.with_extra_args_support(optimizer or optax.lbfgs(linesearch=None))
        self.tolerance = 1e-6 if jnp.result_type(float).itemsize == 8 else 1e-3

        def update(gradient: Any, state: Any, point: Any, value: Any, problem: _Problem) -> Any:
            def value_fn(trial: jax.Array) -> jax.Array:
                clipped = jnp.clip(trial, problem.low, problem.high)
                inside = trial + jax.lax.stop_gradient(clipped - trial)
                values = terms(inside * problem.units)[0] * problem.scales + problem.margins
                return _lagrangian(values, problem.multipliers, problem.penalty)[0]

            return chosen.update(
                gradient, state, point, value=value, grad=gradient, value_fn=value_fn
            )

        self._start = _explained(jax.jit(chosen.init))
        self._update = _explained(jax.jit(update))

    def minimise(
        self, point: np.ndarray, low: np.ndarray, high: np.ndarray, steps: int
    ) -> Solution:
        """A local minimum between `low` and `high`, from `point`, in at most `steps` steps."""
        problem = self._first_problem(point, low, high)
        found = self._rounds(problem, point / problem.units, steps)
        announce("")
        ends = [found.point <= problem.low, found.point >= problem.high]
        return found._replace(point=np.select(ends, [low, high], found.point * problem.units))

    def _first_problem(self, point: np.ndarray, low: np.ndarray, high: np.ndarray) -> _Problem:
        # A narrow side of the box, such as that of a costly class, is stretched to length 1.
        units = np.where(low < high, np.minimum(high - low, 1), 1)
        jacobian = np.asarray(self.terms(point)[1], float) * units * (low < high)
        # Slopes of order 1 make one tolerance serve any problem, and a margin of that size makes
        # the constraints hold outright. A constraint that is flat here may be steep elsewhere.
        scales = 1 / np.maximum(np.linalg.norm(jacobian, axis=1), 1e-12)
        scales[1:] = np.minimum(scales[1:], 100)
        constraints = len(scales) - 1
        return _Problem(
            low=low / units,
            high=high / units,
            units=units,
            scales=scales,
            margins=np.append(0, np.full(constraints, self.tolerance)),
            multipliers=np.zeros(constraints),
            penalty=_FIRST_PENALTY,
        )

    def _rounds(self, problem: _Problem, point: np.ndarray, steps: int) -> Solution:
        used = 0
        previous_violation = np.inf
        for _ in range(_ROUNDS):
            state = self._start(point)
            here = self._at(problem, point)
            while used < steps and np.abs(here.gradient).max() > self.tolerance:
                used += 1
                announce(f"optimising, step {used}")
                following, state = self._step(problem, here, state)
                if not np.isfinite(following.value):
                    return Solution(here.point, False, used, problem.multipliers)
                here = following
            point = here.point

            # A constraint is violated if it is not met, or has a multiplier and does not bind.
            excess = np.maximum(here.constraints, -problem.multipliers / problem.penalty)
            violation = np.abs(excess).max(initial=0)
            multipliers = np.maximum(problem.multipliers + problem.penalty * here.constraints, 0)
            problem = problem._replace(multipliers=multipliers)
            if np.abs(here.gradient).max() <= self.tolerance and violation <= self.tolerance:
                return Solution(point, True, used, multipliers)
            if used >= steps:
                break
            if violation > previous_violation / _CONTRACTION and problem.penalty < _LAST_PENALTY:
                problem = problem._replace(penalty=_CONTRACTION * problem.penalty)
            previous_violation = violation
        return Solution(point, False, used, problem.multipliers)

    def _at(self, problem: _Problem, point: np.ndarray) -> _Iterate:
        values, jacobian = (np.asarray(part, float) for part in self.terms(point * problem.units))
        values = values * problem.scales + problem.margins
        value, weights = _lagrangian(values, problem.multipliers, problem.penalty)
        gradient = (np.append(1, weights) * problem.scales) @ (jacobian * problem.units)
        held_low = (point <= problem.low) & (gradient >= 0)
        held_high = (point >= problem.high) & (gradient <= 0)
        free = ~(held_low | held_high)
        return _Iterate(point, value, gradient * free, values[1:], free)

    def _step(self, problem: _Problem, here: _Iterate, state: Any) -> tuple[_Iterate, Any]:
        """The next iterate, and the optimiser's state there."""
        change, state = self._update(here.gradient, state, here.point, here.value, problem)
        change = np.asarray(change, float) * here.free
        if not self.backtracks:
            return self._at(problem, np.clip(here.point + change, problem.low, problem.high)), state

        is_downhill = change @ here.gradient < 0
        change = change / max(1, np.abs(change).max()) if is_downhill else -here.gradient
        # Near the optimum the values agree to rounding, and only the slope can guide.
        rounding = 1e-13 * (1 + abs(here.value))
        for _ in range(_HALVINGS):
            trial = self._at(problem, np.clip(here.point + change, problem.low, problem.high))
            expected = here.gradient @ (trial.point - here.point)
            if trial.value <= here.value + _SUFFICIENT_DECREASE * expected + rounding:
                break
            change = change / 2
        # What L-BFGS has learned holds only for the coordinates that were free.
        if not is_downhill or (trial.free != here.free).any():
            state = self._start(trial.point)
        return trial, state
