"""Progress from compiled code, and from long planning."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxqed.arguments import is_traced

_T = TypeVar("_T")

Progress = Callable[[int], None]

_functions: dict[int, Progress] = {}
_tokens = itertools.count()
_watcher: ContextVar[Callable[[str], None] | None] = ContextVar("watcher", default=None)


class Listener(NamedTuple):
    """A progress function by number. As an array argument, a new one compiles nothing."""

    token: Any

    def tell(self, count: int, after: jax.Array) -> None:
        # Without an operand from the loop, differentiation would move the call out of it.
        jax.debug.callback(lambda token, _: _functions[int(token)](count), self.token, after)


def reporting(progress: Progress | None, job: Callable[[Listener | None], _T]) -> _T:
    """Run `job`. A host callback would stop an export, so none is traced without `progress`."""
    if progress is None:
        return job(None)
    token = next(_tokens)
    traced = False
    _functions[token] = progress
    try:
        result = job(Listener(np.int32(token)))
        traced = is_traced(result)
        return result
    finally:
        # The caller's own jit may run the callback at any later time.
        if not traced:
            jax.effects_barrier()
            del _functions[token]


@contextlib.contextmanager
def watching_plans(watcher: Callable[[str], None]) -> Iterator[None]:
    """Tell `watcher` of each stage of the work on the host, and "" when that work pauses."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def announce(stage: str) -> None:
    if watcher := _watcher.get():
        watcher(stage)
