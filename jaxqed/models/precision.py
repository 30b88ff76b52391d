"""Warnings for users who chose float32."""

from typing import Any

import numpy as np

from jaxqed.errors import warn
from jaxqed.models.values import is_traced

_TOLERATED = 0.01
_SMALLEST = 1e-30  # terms of a smaller sum begin to underflow


def warn_if_unresolved(value: Any, floor: Any, name: str) -> None:
    """Warn where a concrete float32 `value` may be wrong by 1%, given its rounding `floor`."""
    if value.dtype != np.float32 or is_traced(value):
        return
    size = np.abs(np.asarray(value))
    if np.any((np.asarray(floor) > _TOLERATED * size) | ((size > 0) & (size < _SMALLEST))):
        warn(f"float32 cannot resolve the {name} here to 1%. Unset JAX_ENABLE_X64 for float64.")
