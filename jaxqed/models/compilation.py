"""Compiled code that lives as long as its model.

`jax.jit` keeps its static arguments, and their executables, for the life of the process.
"""

import functools
import gc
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
_double: bool | None = None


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
    follow_precision()
    known = _jitted.setdefault(owner, {})
    if function not in known:
        reference = weakref.ref(owner)

        def bound(*args: Any) -> Any:
            return _laid_out_by_xla(functools.partial(function, reference()), args, static)

        bound.__name__ = function.__name__
        known[function] = jax.jit(bound, static_argnums=[i - 1 for i in static])
    if jax.sharding.get_abstract_mesh().explicit_axes:
        # From inside the jit alone, reverse mode would pass its residuals with explicit axes.
        return lambda *args: _laid_out_by_xla(known[function], args, static)
    return known[function]


def _laid_out_by_xla(function: Callable[..., _T], args: tuple, static: tuple[int, ...]) -> _T:
    """On a mesh with explicit axes, JAX would ask for the sharding of every gather and scatter."""

    def of_arrays(*arrays: Any) -> _T:
        given = iter(arrays)
        return function(*(x if i in static else next(given) for i, x in enumerate(args, 1)))

    arrays = [x for i, x in enumerate(args, 1) if i not in static]
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays)]
    for mesh in (jax.sharding.get_abstract_mesh(), *meshes):
        if mesh.explicit_axes:
            with jax.sharding.use_abstract_mesh(mesh):
                whole = jax.sharding.PartitionSpec()
                automatic = jax.sharding.auto_axes(
                    of_arrays, axes=mesh.explicit_axes, out_sharding=whole
                )
                return automatic(*jax.tree.map(_on_mesh, arrays))
    return function(*args)


def _on_mesh(leaf: Any) -> Any:
    """A tangent that is on no mesh would get its cotangent back with the automatic axes."""
    if isinstance(leaf, jax.core.Tracer):
        return jax.sharding.reshard(leaf, jax.typeof(leaf).sharding.spec)
    return leaf


def follow_precision() -> None:
    """Drop compiled code if float64 was switched on or off since the last call.

    While a trace lives, JAX keeps the dtype that it gave to each NumPy table.
    """
    global _double
    if _double not in (None, jax.enable_x64.value):
        jax.clear_caches()
        gc.collect()
    _double = jax.enable_x64.value


def shared(key: str, build: Callable[[], _E]) -> _E:
    """One evaluator for each fingerprint, so that equal models share plans and compiled code."""
    key += f" in {limits.memory_limit()} bytes"  # plans depend on the limit
    evaluator = _alive[key] = _recent[key] = _alive.get(key) or build()
    _recent.move_to_end(key)
    while len(_recent) > _RECENT:
        _recent.popitem(last=False)
    return evaluator
