"""Warnings for users who chose float32."""

from typing import Any

import numpy as np

from jaxqed.arguments import is_traced
from jaxqed.errors import warn

_TOLERATED = 0.01
_SMALLEST = 1e-30  # terms of a smaller sum begin to underflow
_ROUNDINGS = 16  # bounds the measured error of an infidelity, in units of the last place


def warn_of_cancellation(logical_error: Any, infidelity: Any) -> None:
    """A cycle's logical error is a difference of two infidelities, and inherits their rounding."""
    if logical_error.dtype == np.float32 and not is_traced(logical_error):
        wrong = np.minimum(np.asarray(infidelity), 0.5)
        floor = _ROUNDINGS * np.finfo(np.float32).eps * wrong / (1 - wrong)
        warn_if_unresolved(logical_error, floor, "logical error")


def warn_if_unresolved(value: Any, floor: Any, name: str) -> None:
    """Warn where a concrete float32 `value` may be wrong by 1%, given its rounding `floor`."""
    if value.dtype != np.float32 or is_traced(value):
        return
    size = np.abs(np.asarray(value))
    if np.any((np.asarray(floor) > _TOLERATED * size) | ((size > 0) & (size < _SMALLEST))):
        warn(f"float32 cannot resolve the {name} here to 1%. Unset JAX_ENABLE_X64 for float64.")
