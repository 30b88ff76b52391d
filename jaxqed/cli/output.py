"""Tables, JSON, notes and progress."""

import contextlib
import dataclasses
import json
import math
import re
import shutil
import signal
import sys
import textwrap
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxqed.engine.cost import Cost
from jaxqed.engine.progress import watching_plans

_LONG_SECONDS = 2
# A program that reports progress cannot be kept on disk, and compiles for several seconds.
_PROGRESS_SECONDS = 30
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def _printable(text: str) -> str:
    """Tags and file names come from files, and must not steer the terminal."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def note(text: str) -> None:
    print(f"jaxqed: {_printable(text)}", file=sys.stderr, flush=True)


def say(text: str) -> None:
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 10_000
    print(textwrap.fill(_printable(text), width, break_long_words=False, break_on_hyphens=False))


def number(value: Any) -> str:
    return "undefined" if math.isnan(value) else f"{float(value) + 0:.6g}"


def table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table. Cells are never read as markup, and are not wrapped in a file or pipe."""
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    def cell(value: Any) -> Text:
        return Text(
            _printable(value)
            if isinstance(value, str)
            else str(value)
            if isinstance(value, int)
            else number(value)
        )

    grid = Table(*(Column(cell(h), overflow="fold") for h in headings), box=None, pad_edge=False)
    for row in rows:
        grid.add_row(*map(cell, row))
    terminal = sys.stdout.isatty()
    console = Console(force_terminal=terminal, width=None if terminal else 10_000)
    with console.capture() as captured:
        console.print(grid)
    print("", *(line.rstrip() for line in captured.get().splitlines()), "", sep="\n")


def plain(value: Any) -> Any:
    """`value` in JSON's types. JSON has no NaN or infinity, so those become null."""
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(result: Any) -> None:
    print(json.dumps(plain(result), indent=2, allow_nan=False))


@contextlib.contextmanager
def progress(what: str, total: int) -> Iterator[Callable[[int], None]]:
    """A counter on standard error: one line redrawn on a terminal, a rare plain line elsewhere."""
    terminal, done, drawn = sys.stderr.isatty(), 0, False
    start = last = time.monotonic()

    def advance(count: int) -> None:
        nonlocal done, last, drawn
        done, now = done + count, time.monotonic()
        if now - last > (0.2 if terminal else 10):
            last, drawn = now, True
            line = f"jaxqed: {what}: {min(100 * done // total, 100)}% after {now - start:.0f} s"
            print(
                f"\r{line}" if terminal else line,
                end="" if terminal else "\n",
                file=sys.stderr,
                flush=True,
            )

    try:
        yield advance
    finally:
        if terminal and drawn:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def planning_notes() -> Iterator[None]:
    """Say what the host is working on, once that has taken a while."""
    stage, since, stop = "", 0.0, threading.Event()

    def hear(text: str) -> None:
        nonlocal stage, since
        stage, since = text, since if stage else time.monotonic()

    def watch() -> None:
        start, last = time.monotonic(), -math.inf
        while not stop.wait(0.25):
            now, text = time.monotonic(), stage
            if text and now - since > _LONG_SECONDS and now - last > 10:
                last = now
                note(f"{text} ({now - start:.0f} s so far)")

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        with watching_plans(hear):
            yield
    finally:
        stop.set()
        thread.join()


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C reach a job that can answer with what it has. Elsewhere it ends the program."""
    if signal.getsignal(signal.SIGINT) is not signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:  # The job had nothing yet.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, signal.SIG_DFL)


def watched(what: str, cost: Cost, job: Callable[..., Any], hint: str = "") -> Any:
    """Run `job(progress=...)`. A long one shows its cost, any `hint`, and then its progress."""
    if not cost.fits or cost.seconds < _LONG_SECONDS:
        return job(progress=None)
    note(f"{what}: predicted {cost}" + (f"; {hint}" if hint else ""))
    if cost.seconds < _PROGRESS_SECONDS:
        return job(progress=None)
    with progress(what, cost.updates) as advance:
        return jax.block_until_ready(job(progress=advance))
