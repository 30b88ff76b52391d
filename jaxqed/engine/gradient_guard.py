"""Refusing a reverse-mode derivative that cannot fit, while it is being traced.

The guard is the identity. Forward mode passes tangents through it. Reverse mode first separates
what is known from the tangents, before it runs anything, and that is where it refuses.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxqed import limits

_SMALL_BYTES = 2**20
_enabled = ContextVar("gradient guard", default=True)


def guarded(values: jax.Array, needed: int) -> jax.Array:
    """`values`, from which a gradient would take `needed` bytes."""
    if needed < _SMALL_BYTES or not _enabled.get():
        return values
    return _guard.bind(values, needed=needed, tangent=False)


@contextlib.contextmanager
def unguarded() -> Iterator[None]:
    """For a caller that checks the compiled size itself."""
    token = _enabled.set(False)
    try:
        yield
    finally:
        _enabled.reset(token)


def _separate(trace: Any, value: Any, **params: Any) -> Any:
    if params["tangent"] and not value.is_known():
        limits.require_memory(
            params["needed"],
            "A reverse-mode gradient of this model",
            "Use jax.jvp or jax.jacfwd, which take twice the memory of the value for each "
            "parameter, or jaxqed.error_budget, which is compiled to take less.",
        )
    return trace.default_process_primitive(_guard, (value,), params)


def _batch(operands: Any, axes: Any, needed: int, tangent: bool) -> tuple[jax.Array, int]:
    # A batch of tangents shares one forward pass.
    copies = 1 if tangent else operands[0].shape[axes[0]]
    return _guard.bind(operands[0], needed=needed * copies, tangent=tangent), axes[0]


_guard = Primitive("jaxqed_gradient_guard")
_guard.def_impl(lambda value, **_: value)
_guard.def_abstract_eval(lambda value, **_: value)
mlir.register_lowering(_guard, lambda _, value, **__: [value])
ad.defjvp(_guard, lambda dot, _, needed, tangent: _guard.bind(dot, needed=needed, tangent=True))
ad.primitive_transposes[_guard] = lambda cotangent, _, **__: [cotangent]
batching.primitive_batchers[_guard] = _batch
partial_eval.custom_partial_eval_rules[_guard] = _separate
