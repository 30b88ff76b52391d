"""The entry point: parsing, and the manners of a command-line program."""

import argparse
import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax

import jaxqed
from jaxqed.cli.commands import analyze, circuit, codes, fit, lump, optimize, sweep
from jaxqed.cli.output import note, planning_notes
from jaxqed.engine.cache.switch import enable_cache
from jaxqed.errors import JaxqedError, JaxqedWarning


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxqed",
        description="Exact rates of quantum error detection, for codes and for whole circuits.",
        epilog="example: jaxqed analyze 4,2,2 --m 100",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxqed {jaxqed.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (analyze, circuit, sweep, optimize, fit, lump, codes):
        module.register(commands)
    return parser


def run(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    args = build_parser().parse_args(argv)
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            note(f"warning: {message}")

    with warnings.catch_warnings(), planning_notes():
        warnings.simplefilter("always", JaxqedWarning)
        warnings.showwarning = show
        try:
            return args.command(args) or 0
        except JaxqedError as error:
            note(f"error: {error}")
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
                raise
            note("error: The machine ran out of memory. Free some, or use a smaller problem.")
    return 2


def main() -> int:
    # Python would notice Ctrl-C only after a long XLA call, and then print a traceback.
    # Dying at once is safe, because sweeps resume.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    enable_cache()
    # What is imported lives to the end. Scanning it, as on exit, takes a tenth of a second.
    gc.freeze()
    try:
        try:
            return run()
        finally:
            sys.stdout.flush()
    except OSError as error:
        # Python flushes standard output again on exit, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return 141
        note(f"error: Cannot write the output: {error.strerror}.")
        return 2
