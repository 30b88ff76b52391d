"""Saving the picture that `--plot` asks for. No display is needed."""

import contextlib
import io
import os
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from jaxqed.errors import JaxqedError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = ("png", "svg", "pdf", "eps", "jpg", "jpeg", "webp")


def require_picture(name: str | None) -> None:
    """Refuse a picture that could not be saved, before the work that it shows."""
    if name is None:
        return
    path = Path(name)
    if path.suffix[1:].lower() not in _FORMATS:
        raise JaxqedError(f"Cannot tell the format of {name}. End it with .png, .svg or .pdf.")
    if (
        path.is_dir()
        or not path.parent.is_dir()
        or not os.access(path if path.exists() else path.parent, os.W_OK)
    ):
        raise JaxqedError(f"Cannot write {name}. Name a file in a writable folder that exists.")


@contextlib.contextmanager
def picture(name: str, title: str, panels: int, width: float = 5.5) -> Iterator[list["Axes"]]:
    from matplotlib.figure import Figure

    from jaxqed.plot.canvas import literal

    columns = min(panels, 3 if panels != 4 else 2)
    rows = -(-panels // columns)
    figure = Figure((width * columns, 4.2 * rows), layout="constrained")
    lines = textwrap.fill(
        title.encode(errors="backslashreplace").decode(), int(9 * width * columns)
    )
    figure.suptitle(literal(lines))
    yield [figure.add_subplot(rows, columns, i + 1) for i in range(panels)]
    # Drawn in memory first, so that a failure leaves an older picture whole.
    drawn = io.BytesIO()
    figure.savefig(drawn, format=Path(name).suffix[1:].lower(), dpi=110)
    try:
        Path(name).write_bytes(drawn.getvalue())
    except OSError as error:
        raise JaxqedError(f"Cannot write {name}: {error.strerror}. Choose another file.") from None
