"""What lets different circuits share work: standard shapes, and a bounded memory.

JAX compiles a program for each set of array shapes. So a function whose tables are arguments,
padded to a standard length, is compiled once for all circuits of about that size. That helps only
a call that runs at once. Under `jax.jit` the caller compiles a program of their own anyway, and
under `jax.vmap` the padding would be paid for at every point.
"""

import contextlib
import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

_T = TypeVar("_T")

SHARED_BITS = 12  # the widest register that runs on shared programs

# About 270 two-qubit gates have 4,096 cases, and a pass over that many takes a few microseconds.
_LEAST_LENGTH = 4096
# Compiling takes as long as a thousand calls, so few coarse lengths beat many close ones.
_LENGTH_RATIO = 4
# Past this a circuit takes longer to read than to compile, and padding would only waste memory.
_MOST_LENGTH = 2**18


def runs_at_once(*arguments: Any) -> bool:
    """Whether these arrays have values now, and no mesh is set.

    That holds for a plain call and under `jax.grad` or `jax.jvp`, but not under `jit` or `vmap`.
    """
    if not jax.sharding.get_abstract_mesh().empty:
        return False
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.core.Tracer) and leaf.to_concrete_value() is None:
            return False
        if isinstance(leaf, jax.Array) and not jax.typeof(leaf).sharding.mesh.empty:
            return False
    return True


def standard_length(length: int) -> int:
    """The length to which a vector of `length` entries is padded."""
    if length > _MOST_LENGTH:
        return length
    standard = _LEAST_LENGTH
    while standard < length:
        standard *= _LENGTH_RATIO
    return standard


def padded(values: Any, length: int, fill: Any = 0) -> Any:
    """`values` with `fill` appended along its first axis. Only a traced array compiles anything."""
    if len(values) == length:
        return values
    if isinstance(values, jax.core.Tracer):
        widths = [(0, length - values.shape[0])] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, widths, constant_values=fill)
    result = np.full((length, *values.shape[1:]), fill, values.dtype)
    result[: len(values)] = values
    return result


def standard(values: Any, fill: Any = 0) -> Any:
    """`values`, padded to a standard length."""
    return padded(values, standard_length(len(values)), fill)


@contextlib.contextmanager
def collection_paused() -> Iterator[None]:
    """For host work that makes millions of small objects, which Python would keep scanning."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Recent(Generic[_T]):
    """The most recently used values, bounded both in number and in total size.

    The newest value is kept whatever its size.
    """

    def __init__(self, most_values: int, most_size: int) -> None:
        self._most_values = most_values
        self._most_size = most_size
        # Oldest first. An OrderedDict would hash each long key again whenever it is looped over.
        self._entries: dict[Hashable, tuple[_T, int]] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable, size: int, build: Callable[[], _T]) -> _T:
        """The value under `key`, from `build` if it is not remembered."""
        with self._lock:
            entry = self._entries.pop(key, None)
        if entry is None:
            entry = (build(), size)
        with self._lock:
            self._entries[key] = entry
            while len(self._entries) > 1 and self._is_overfull():
                del self._entries[next(iter(self._entries))]
        return entry[0]

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()

    def _is_overfull(self) -> bool:
        total = sum(size for _, size in self._entries.values())
        return len(self._entries) > self._most_values or total > self._most_size
