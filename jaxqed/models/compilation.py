"""Compiled code that lives as long as its model.

`jax.jit` keeps its static arguments, and their executables, for the life of the process.
"""

import functools
import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxqed import limits
from jaxqed.models.interface import Evaluator

_T = TypeVar("_T")
_E = TypeVar("_E", bound=Evaluator)

_RECENT = 8  # dropped models that are kept, in case an equal one is built again

_jitted: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()
_alive: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
_recent: OrderedDict[str, Evaluator] = OrderedDict()


def compiled(function: Callable[..., _T], static: tuple[int, ...] = ()) -> Callable[..., _T]:
    """`jax.jit` for a function whose first argument owns the compiled code."""

    @functools.wraps(function)
    def call(owner: Any, *args: Any) -> Any:
        return jitted(function, owner, static)(*args)

    return call


def compiled_with_static(*static: int) -> Callable[[Callable[..., _T]], Callable[..., _T]]:
    return lambda function: compiled(function, static)


def jitted(function: Callable[..., Any], owner: Any, static: tuple[int, ...] = ()) -> Any:
    """The jitted `function` of its other arguments. `static` counts the owner as argument 0."""
    known = _jitted.setdefault(owner, {})
    if function not in known:
        reference = weakref.ref(owner)

        def bound(*args: Any) -> Any:
            return function(reference(), *args)

        bound.__name__ = function.__name__
        known[function] = jax.jit(bound, static_argnums=[i - 1 for i in static])
    return known[function]


def shared(key: str, build: Callable[[], _E]) -> _E:
    """One evaluator for each fingerprint, so that equal models share plans and compiled code."""
    key += f" in {limits.memory_limit()} bytes"  # plans depend on the limit
    evaluator = _alive[key] = _recent[key] = _alive.get(key) or build()
    _recent.move_to_end(key)
    while len(_recent) > _RECENT:
        _recent.popitem(last=False)
    return evaluator
