"""The project's exceptions and its warning."""

import difflib
import functools
import inspect
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from sys import _getframe
from typing import ParamSpec, TypeVar

_P = ParamSpec("_P")
_T = TypeVar("_T")


class JaxqedError(ValueError):
    """Bad input. The message names the cause and a remedy."""


class TooLargeError(JaxqedError):
    """A valid problem that is past a stated limit. Raised before the memory is allocated."""


class JaxqedWarning(UserWarning):
    """A result that is returned but needs a second look."""


def warn(message: str) -> None:
    """Issue a `JaxqedWarning` that points at the caller's own line."""
    package, frame, level = str(Path(__file__).parent), _getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxqedWarning, stacklevel=level)


def unknown(kind: str, name: object, known: Iterable[str]) -> JaxqedError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = list(known)
    lowered = {known_name.lower(): known_name for known_name in names}
    near = [key for key in lowered if key == f"tag:{name}".lower()]
    near += difflib.get_close_matches(str(name).lower(), lowered, n=1)
    hint = f" Did you mean {lowered[near[0]]!r}?" if near else ""
    listed = ", ".join(map(repr, names)) or "none"
    return JaxqedError(f"Unknown {kind} {name!r}.{hint} Known: {listed}.")


def shorten(text: object, length: int = 60) -> str:
    """`text` cut to fit a message."""
    whole = str(text)
    return whole if len(whole) <= length else whole[: length - 3] + "..."


def _is_ours(kind: object) -> bool:
    return isinstance(kind, type) and kind.__module__.startswith("jaxqed.")


def checks_classes(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Refuse another kind of object for an argument that is annotated with one of our classes.

    Classes are matched by name, so that a quoted annotation needs no import.
    """
    signature = inspect.signature(function)
    wanted = {
        name: kind if isinstance(kind, str) else kind.__name__
        for name, kind in function.__annotations__.items()
        if name != "return" and (isinstance(kind, str) or _is_ours(kind))
    }

    @functools.wraps(function)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        for name, value in signature.bind(*args, **kwargs).arguments.items():
            kinds = (kind.__name__ for kind in type(value).__mro__ if _is_ours(kind))
            if name in wanted and wanted[name] not in kinds:
                raise JaxqedError(
                    f"{function.__name__} was given {type(value).__name__} as its {name}. "
                    f"Give {wanted[name]}."
                )
        return function(*args, **kwargs)

    return checked
