"""The project's exceptions and its warning."""

import difflib
import warnings
from collections.abc import Iterable
from pathlib import Path
from sys import _getframe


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
    near = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    hint = f" Did you mean {lowered[near[0]]!r}?" if near else ""
    listed = ", ".join(map(repr, names)) or "none"
    return JaxqedError(f"Unknown {kind} {name!r}.{hint} Known: {listed}.")


def shorten(text: object, length: int = 60) -> str:
    """`text` cut to fit a message."""
    whole = str(text)
    return whole if len(whole) <= length else whole[: length - 3] + "..."
