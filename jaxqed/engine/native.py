"""The decorator for all code that Numba compiles. Import it lazily: Numba is slow to load.

Numba keeps machine code in `NUMBA_CACHE_DIR`, or beside the source, or in the home folder. Where it
can use none of them, it raises an error. Here such a function is compiled in each process instead.

A cached function is compiled again only when its own file changes. So keep compiled functions that
call each other, and the constants that they read, in one file.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _OptionalCache(FunctionCache):
    """A cache whose failures cost only the time to compile."""

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(signature, target_context)
        except Exception:  # a damaged or outdated pickle can raise nearly anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that cannot be replaced
            super().save_overload(signature, compiled)


def native(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` at its first call, and cache the result on disk if that is possible.

    The code releases the GIL, so threads run it in parallel. It divides by zero as NumPy does,
    without a check. `options` go to `numba.njit`.
    """
    compiled: Any = numba.njit(function, nogil=True, error_model="numpy", **options)
    with suppress(RuntimeError):  # no folder can be written
        compiled._cache = _OptionalCache(function)  # noqa: SLF001 (as `cache=True` does it)
    return compiled


# For a small step of a hot loop. Numba pastes it into its callers, which saves passing arrays.
inlined: Callable[[Callable[..., Any]], Any] = partial(native, inline="always")
