"""Checking arguments at the edge.

A concrete value is checked on the host. A traced one cannot raise an error, so it becomes NaN.
"""

import math
import operator
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.errors import JaxqedError, shorten

Noise = Mapping[str, Any]

ROUNDING = 1e-12  # probabilities that sum to 1 may pass it by this much


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_mapping(noise: Any, example: str) -> Noise:
    if not isinstance(noise, Mapping):
        raise JaxqedError(f"The noise is {shorten(repr(noise))}. Give a dict such as {example}.")
    return noise


def as_floats(value: Any, name: str, low: float = 0, high: float = math.inf) -> Any:
    """`value` as a float array, so that an int, a float and an array compile alike."""
    if not isinstance(value, float | int) and is_traced(value):
        return jnp.asarray(value, float)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise JaxqedError(f"{name} is {shorten(repr(value))}. Give a real number.")
    array = array.astype(float)
    wrong = ~((array >= low) & (array <= high) & np.isfinite(array))
    if wrong.any():
        where = name + "".join(f"[{i}]" for i in np.argwhere(wrong)[0])
        allowed = f"from {low:g} to {high:g}" if high < math.inf else f"of {low:g} or more"
        raise JaxqedError(f"{where} is {array[wrong][0]:g}. Give a finite number {allowed}.")
    return array


def as_scalar(value: Any, name: str, low: float = 0, high: float = math.inf) -> Any:
    array = as_floats(value, name, low, high)
    if array.ndim:
        raise JaxqedError(
            f"{name} has shape {array.shape}. Give one number; jax.vmap and jaxqed.sweep take many."
        )
    return array


def as_count(value: Any, name: str, low: int = 0) -> int:
    """A whole number that fixes an array's shape, and so cannot be traced."""
    if is_traced(value):
        raise JaxqedError(f"{name} is traced, but it sets a shape. Make it static under jax.jit.")
    try:
        count = int(value) if isinstance(value, float) and value % 1 == 0 else operator.index(value)
    except TypeError:
        count = low - 1
    if count < low:
        raise JaxqedError(f"{name} is {shorten(repr(value))}. Give a whole number, {low} or more.")
    return count


def as_bits(value: Any, count: int, name: str) -> int:
    """An integer below 2^count, given as one or as its bits from the lowest."""
    if isinstance(value, str | list | tuple) or np.ndim(value) == 1:
        bits = [bit if isinstance(bit, str) else f"{bit:g}" for bit in value]
        if len(bits) == count and set(bits) <= {"0", "1"}:
            return sum(int(bit) << j for j, bit in enumerate(bits))
    elif hasattr(value, "__index__") and 0 <= int(value) < 1 << count:
        return int(value)
    raise JaxqedError(
        f"{name} is {shorten(repr(value))}. Give {count} bits, or an integer below 2^{count}."
    )


def nan_unless(valid: Any, values: jax.Array) -> jax.Array:
    """A product rather than a choice, so that derivatives become NaN too."""
    return values * jnp.where(jnp.all(valid), 1, jnp.nan).astype(values.dtype)


def ratio(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    """NaN where the denominator is 0, without spreading NaN to other results' gradients."""
    undefined = denominator == 0
    return jnp.where(undefined, jnp.nan, numerator) / jnp.where(undefined, 1, denominator)


def carrying_nan(values: Any, cases: Any) -> jax.Array:
    """`values`, or NaN if any case is. A fault that flips nothing is in no sum to pass it on."""
    return values + 0 * jax.lax.stop_gradient(jnp.sum(cases))
