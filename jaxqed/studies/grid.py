"""A grid of settings, checked, and cut into equal blocks."""

import math
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any

import jax
import numpy as np

from jaxqed import limits
from jaxqed.arguments import Noise, as_count, as_floats, is_traced
from jaxqed.errors import JaxqedError, unknown
from jaxqed.models.interface import Model, evaluator_of


class Grid:
    """The settings of a sweep.

    Attributes:
        given: The keys that were given as axes, in the caller's order.
        axes: The swept values, in the order of evaluation: the last key varies fastest.
        corner: All the checked settings at one point of the grid.
        fixed: Those of them that are not swept.
        scalars: The single numbers among those that the caller gave.
        gradients: The keys to differentiate by.
        columns: The names of the results.
    """

    def __init__(
        self, model: Model, given: Noise, fixed: Noise | None, gradients: bool | Iterable[str]
    ) -> None:
        self.model = model
        self.evaluator = evaluator_of(model)
        self.given = list(given)
        axes, constants = self._split(given, dict(fixed or {}))
        order = sorted(axes, key=lambda key: (key in self.evaluator.late_keys, key == "m"))
        self.axes = {key: axes[key] for key in order}
        self.shape = tuple(len(values) for values in self.axes.values())
        self.points = math.prod(self.shape)
        limits.require_at_most(self.points, limits.GRID_POINTS, "grid points", "Use shorter axes.")

        self.corner = self._checked_corner(constants)
        self.fixed = {key: value for key, value in self.corner.items() if key not in axes}
        scalars = [k for k, v in self.corner.items() if isinstance(v, np.ndarray) and not v.ndim]
        self.scalars = {key: self.corner[key] for key in scalars if key in constants}

        if isinstance(gradients, bool):
            gradients = [key for key in (*axes, *self.scalars) if key != "m"] if gradients else []
        elif isinstance(gradients, str):
            gradients = [gradients]
        self.gradients = tuple(dict.fromkeys(gradients))
        for key in self.gradients:
            if key not in scalars:
                raise unknown("setting to differentiate by:", key, scalars)
        rates = list(self.evaluator.rate_names)
        self.columns = rates + [f"d_{rate}_d_{key}" for rate in rates for key in self.gradients]

    def _split(
        self, given: Noise, constants: dict[str, Any]
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """The settings that have a list of values, and `constants` with all the others."""
        if is_traced((given, constants)):
            raise JaxqedError("A sweep needs concrete numbers. Under jit or grad, use jax.vmap.")
        known = [*self.evaluator.noise_keys, *(["m"] if self.evaluator.repeats else [])]
        axes = {}
        for key, values in given.items():
            if key not in known:
                raise unknown("setting", key, known)
            if key in constants:
                raise JaxqedError(f"{key} is both swept and fixed. Give it once.")
            if isinstance(values, Mapping | str) or not _is_sequence(values):
                constants[key] = values
            else:
                axes[key] = _axis(key, values)
        return axes, constants

    def _checked_corner(self, constants: Noise) -> dict[str, Any]:
        """Every probability grows with every setting, so the largest values are the ones to try."""
        largest = {key: values.max() for key, values in self.axes.items()}
        if "m" in self.axes:  # of the intervals, only a fractional one can be refused
            largest["m"] = self.axes["m"][np.argmax(self.axes["m"] % 1)]
        return self.evaluator.check({**constants, **largest})

    def block_shape(
        self, chunk_bytes: int | None, most_points: int | None = None
    ) -> tuple[int, ...]:
        """The largest block under the cap: whole late axes, part of one, and one value of the rest.

        Blocks are then consecutive runs of rows, and nested `vmap` shares the work inside each.
        """
        # Beyond the caches a CPU gains nothing, while a GPU needs large batches to fill it.
        default = 2**26 if jax.default_backend() == "cpu" else 2**30
        cap = default if chunk_bytes is None else as_count(chunk_bytes, "chunk_bytes", 1)
        cap = min(cap, limits.memory_limit()) // (1 + len(self.gradients))
        device_points = min(_ceiling(self.points, jax.device_count()), most_points or self.points)
        # Points that differ only in late keys share their *early* work, and its memory.
        early_bytes, point_bytes = self.evaluator.footprint(self.corner)
        block = [1] * len(self.shape)
        early_settings = 1
        points = 1
        for i, key in reversed(list(enumerate(self.axes))):
            is_late = key in self.evaluator.late_keys
            if is_late:
                fitting = (cap - early_settings * early_bytes) // (points * point_bytes)
            else:
                fitting = cap // (points * point_bytes + early_settings * early_bytes)
            longest = max(1, min(fitting, device_points // points))
            pieces = _ceiling(self.shape[i], longest)
            block[i] = _ceiling(self.shape[i], pieces)
            if pieces > 1:
                break
            points *= block[i]
            if not is_late:
                early_settings *= block[i]
        return tuple(block)

    def require_affordable(self) -> None:
        """Refuse a model that is too wide now, not after a file has been started."""
        jax.eval_shape(lambda corner: self.evaluator.rates(corner), self.corner)

    def blocks(self, block: Sequence[int]) -> tuple[int, ...]:
        """How many blocks lie along each axis."""
        return tuple(_ceiling(size, part) for size, part in zip(self.shape, block, strict=True))

    def slices(self, block: Sequence[int], number: int) -> tuple[slice, ...]:
        place = np.unravel_index(number, self.blocks(block))
        return tuple(
            slice(int(i) * part, min(int(i + 1) * part, size))
            for i, part, size in zip(place, block, self.shape, strict=True)
        )


def _ceiling(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def _is_sequence(values: Any) -> bool:
    return isinstance(values, Iterable) and getattr(values, "ndim", 1) > 0


def _axis(key: str, values: Any) -> np.ndarray:
    if not isinstance(values, Sized) or isinstance(values, set):
        raise JaxqedError(f"The values of {key} have no order or length. Give a list or an array.")
    if isinstance(values, range):  # len() overflows on a very long one
        count = max(0, _ceiling(values.stop - values.start, values.step))
    else:
        count = len(values)
    limits.require_at_most(count, limits.AXIS_POINTS, f"values of {key}", "Use a coarser step.")
    array = as_floats(values, key, low=1 if key == "m" else 0)
    if array.ndim != 1 or not len(array) or key in ("locations", "angles"):
        raise JaxqedError(
            f"The values of {key} are empty or not a flat list of settings. Give at least one "
            "number; arrays by qubit or by location go in `fixed`."
        )
    is_whole = not (array % 1).any() and array.max() < 2**53
    return array.astype(int) if key == "m" and is_whole else array
