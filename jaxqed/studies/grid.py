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
    """`axes` are in the order of evaluation, and `fixed` holds every other setting."""

    def __init__(
        self, model: Model, given: Noise, fixed: Noise | None, gradients: bool | Iterable[str]
    ) -> None:
        self.evaluator = evaluator = evaluator_of(model)
        known = (*evaluator.noise_keys, *["m"] * evaluator.repeats)
        self.model, self.given, constants = model, list(given), dict(fixed or {})
        if is_traced((given, constants)):
            raise JaxqedError("A sweep needs concrete numbers. Under jit or grad, use jax.vmap.")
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
        order = sorted(axes, key=lambda key: (key in evaluator.late_keys, key == "m"))
        self.axes = {key: axes[key] for key in order}
        self.shape = tuple(len(values) for values in self.axes.values())
        self.points = math.prod(self.shape)
        limits.require_at_most(self.points, limits.GRID_POINTS, "grid points", "Use shorter axes.")
        corner = self._checked_corner(constants)
        self.fixed = {key: value for key, value in corner.items() if key not in axes}
        scalars = [k for k, v in corner.items() if isinstance(v, np.ndarray) and not v.ndim]
        self.scalars = {key: corner[key] for key in scalars if key in constants}
        if isinstance(gradients, bool):
            gradients = [key for key in (*axes, *self.scalars) if key != "m"] * gradients
        self.gradients = tuple(
            dict.fromkeys([gradients] if isinstance(gradients, str) else gradients)
        )
        for key in self.gradients:
            if key not in scalars:
                raise unknown("setting to differentiate by:", key, scalars)
        rates = list(evaluator.rate_names)
        self.columns = rates + [f"d_{rate}_d_{key}" for rate in rates for key in self.gradients]
        self.corner = corner

    def _checked_corner(self, constants: Noise) -> dict[str, Any]:
        """Every probability grows with every setting, so the largest values are the ones to try."""
        largest = {key: values.max() for key, values in self.axes.items()}
        if "m" in self.axes:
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
        share = min(-(-self.points // jax.device_count()), most_points or self.points)
        each_check, each_point = self.evaluator.footprint(self.corner)
        checks, points, block = 1, 1, [1] * len(self.shape)
        for i, key in reversed(list(enumerate(self.axes))):
            shared = key in self.evaluator.late_keys
            room = cap - shared * checks * each_check
            fitting = room // (points * each_point + (not shared) * checks * each_check)
            pieces = -(-self.shape[i] // max(1, min(fitting, share // points)))
            block[i] = -(-self.shape[i] // pieces)
            if pieces > 1:
                break
            checks, points = checks * (1 if shared else block[i]), points * block[i]
        return tuple(block)

    def require_affordable(self) -> None:
        """Refuse a model that is too wide now, not after a file has been started."""
        jax.eval_shape(lambda corner: self.evaluator.rates(corner), self.corner)

    def blocks(self, block: Sequence[int]) -> tuple[int, ...]:
        """How many blocks lie along each axis."""
        return tuple(-(-size // part) for size, part in zip(self.shape, block, strict=True))

    def slices(self, block: Sequence[int], number: int) -> tuple[slice, ...]:
        place = np.unravel_index(number, self.blocks(block))
        return tuple(
            slice(int(i) * part, min(int(i + 1) * part, size))
            for i, part, size in zip(place, block, self.shape, strict=True)
        )


def _is_sequence(values: Any) -> bool:
    return isinstance(values, Iterable) and getattr(values, "ndim", 1) > 0


def _axis(key: str, values: Any) -> np.ndarray:
    if not isinstance(values, Sized) or isinstance(values, set):
        raise JaxqedError(f"The values of {key} have no order or length. Give a list or an array.")
    count = (
        max(0, -((values.start - values.stop) // values.step))
        if isinstance(values, range)
        else len(values)
    )
    limits.require_at_most(count, limits.AXIS_POINTS, f"values of {key}", "Use a coarser step.")
    array = as_floats(values, key, low=key == "m")
    if array.ndim != 1 or not len(array) or key in ("locations", "angles"):
        raise JaxqedError(
            f"The values of {key} are empty or not a flat list of settings. Give at least one "
            "number; arrays by qubit or by location go in `fixed`."
        )
    return (
        array.astype(int) if key == "m" and not (array % 1).any() and array.max() < 2**53 else array
    )
