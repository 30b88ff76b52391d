"""Refusing a reverse-mode derivative that cannot fit, while it is being traced.

The guard is the identity. Forward mode passes tangents through it. Reverse mode first separates
what is known from the tangents, before it runs anything, and that is where it refuses.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxqed import limits

_SMALL_BYTES = 2**20  # it would take a batch of thousands of these to fill any memory
_enabled = ContextVar("gradient guard", default=True)


def guarded(values: jax.Array, needed: int) -> jax.Array:
    """`values`, from which a gradient would take `needed` bytes."""
    if needed < _SMALL_BYTES or not _enabled.get():
        return values
    return _guard.bind(values, needed=needed, tangent=False, of=None)


@contextlib.contextmanager
def unguarded() -> Iterator[None]:
    """For a caller that checks the compiled size itself."""
    token = _enabled.set(False)
    try:
        yield
    finally:
        _enabled.reset(token)


class _Derivative:
    """Shared by a value and its tangent, so that a later `vmap` knows of reverse mode."""

    is_reverse = False


def _require_room(needed: int) -> None:
    limits.require_memory(
        needed,
        "A reverse-mode gradient of this model",
        "Use jax.lax.map in place of jax.vmap around it, jax.jvp, which takes twice the memory of "
        "the value, or jaxqed.error_budget, which is compiled to take less.",
    )


def _jvp(primals: Any, tangents: Any, needed: int, tangent: bool, of: _Derivative | None) -> Any:
    bind = partial(_guard.bind, needed=needed, of=of if of and of.is_reverse else _Derivative())
    return bind(primals[0], tangent=tangent), bind(ad.instantiate_zeros(tangents[0]), tangent=True)


def _separate(trace: Any, value: Any, **params: Any) -> Any:
    if params["tangent"] and not value.is_known():
        _require_room(params["needed"])
        params["of"].is_reverse = True
    return trace.default_process_primitive(_guard, (value,), params)


def _batch(operands: Any, axes: Any, needed: int, tangent: bool, of: _Derivative | None) -> Any:
    is_reverse = of is not None and of.is_reverse
    # A batch of tangents shares one forward pass, unless they are tangents of a gradient.
    needed *= operands[0].shape[axes[0]] if is_reverse or not tangent else 1
    if is_reverse:
        _require_room(needed)
    return _guard.bind(operands[0], needed=needed, tangent=tangent, of=of), axes[0]


_guard = Primitive("jaxqed_gradient_guard")
_guard.def_impl(lambda value, **_: value)
_guard.def_abstract_eval(lambda value, **_: value)
mlir.register_lowering(_guard, lambda _, value, **__: [value])
ad.primitive_jvps[_guard] = _jvp
ad.primitive_transposes[_guard] = lambda cotangent, _, **__: [cotangent]
batching.primitive_batchers[_guard] = _batch
partial_eval.custom_partial_eval_rules[_guard] = _separate
