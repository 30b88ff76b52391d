"""Constrained minimisation with Optax: an augmented Lagrangian, projected onto a box."""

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

_ROUNDS = 40
_HALVINGS = 40
_SUPPORTED = "Give an Optax transformation that updates a plain array, such as optax.adam(0.05)."


class Solution(NamedTuple):
    point: np.ndarray
    converged: bool
    steps: int
    multipliers: np.ndarray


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
        self.terms, self.searching = terms, optimizer is None
        if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
            raise JaxqedError(f"The optimizer is {shorten(repr(optimizer))}. {_SUPPORTED}")
        # Optax's own line search knows nothing of the box, so the default backtracks here.
        chosen = optax.with_extra_args_support(optimizer or optax.lbfgs(linesearch=None))
        self.tolerance = 1e-6 if jnp.result_type(float).itemsize == 8 else 1e-3

        def update(gradient: Any, state: Any, point: Any, value: Any, context: tuple) -> Any:
            def value_fn(trial: jax.Array) -> jax.Array:
                low, high, units, margins, scales, *rest = context
                inside = trial + jax.lax.stop_gradient(jnp.clip(trial, low, high) - trial)
                return _lagrangian(terms(inside * units)[0] * scales + margins, *rest)[0]

            return chosen.update(
                gradient, state, point, value=value, grad=gradient, value_fn=value_fn
            )

        self._start, self._update = _explained(jax.jit(chosen.init)), _explained(jax.jit(update))

    def minimise(
        self, point: np.ndarray, low: np.ndarray, high: np.ndarray, steps: int
    ) -> Solution:
        # A narrow side of the box, such as that of a costly class, is stretched to length 1.
        units = np.where(low < high, np.minimum(high - low, 1), 1)
        found = self._stretched(point / units, low / units, high / units, units, steps)
        announce("")
        ends = [found.point <= low / units, found.point >= high / units]
        return found._replace(point=np.select(ends, [low, high], found.point * units))

    def _stretched(
        self, point: np.ndarray, low: np.ndarray, high: np.ndarray, units: np.ndarray, steps: int
    ) -> Solution:
        def terms(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, jacobian = (np.asarray(part, float) for part in self.terms(point * units))
            return values, jacobian * units

        values, jacobian = terms(point)
        # Slopes of order 1 make one tolerance serve any problem, and a margin of that size makes
        # the constraints hold outright.
        scales = 1 / np.maximum(np.linalg.norm(jacobian * (low < high), axis=1), 1e-12)
        scales[1:] = np.minimum(scales[1:], 100)
        margins = np.append(0, np.full(len(values) - 1, self.tolerance))
        multipliers, penalty, used, violation = np.zeros(len(values) - 1), 10.0, 0, np.inf

        def at(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
            values, jacobian = terms(point)
            values = values * scales + margins
            value, weights = _lagrangian(values, multipliers, penalty)
            gradient = (np.append(1, weights) * scales) @ jacobian
            free = ~((point <= low) & (gradient >= 0) | (point >= high) & (gradient <= 0))
            return value, gradient * free, values[1:], free

        for _ in range(_ROUNDS):
            context = (low, high, units, margins, scales, multipliers, penalty)
            state, (value, gradient, slack, free) = self._start(point), at(point)
            while used < steps and np.abs(gradient).max() > self.tolerance:
                used += 1
                announce(f"optimising, step {used}")
                change, state = self._update(gradient, state, point, value, context)
                change, restart = np.asarray(change, float) * free, False
                if self.searching:
                    restart = not change @ gradient < 0
                    change = -gradient if restart else change / max(1, np.abs(change).max())
                for _ in range(_HALVINGS if self.searching else 1):
                    trial = np.clip(point + change, low, high)
                    found, change = at(trial), change / 2
                    # Near the optimum the values agree to rounding, and only the slope can guide.
                    if found[0] <= value + 1e-4 * gradient @ (trial - point) + 1e-13 * (
                        1 + abs(value)
                    ):
                        break
                if not np.isfinite(found[0]):
                    return Solution(point, False, used, multipliers)
                if self.searching and (restart or (found[3] != free).any()):
                    state = self._start(trial)
                point, (value, gradient, slack, free) = trial, found
            before, violation = (
                violation,
                np.abs(np.maximum(slack, -multipliers / penalty)).max(initial=0),
            )
            multipliers = np.maximum(multipliers + penalty * slack, 0)
            if np.abs(gradient).max() <= self.tolerance and violation <= self.tolerance:
                return Solution(point, True, used, multipliers)
            if used >= steps:
                break
            penalty *= 4 if violation > before / 4 and penalty < 1e5 else 1
        return Solution(point, False, used, multipliers)
