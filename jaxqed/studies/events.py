"""Detection events from Stim's `01`, `b8` and `dets` files."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxqed import limits
from jaxqed.errors import JaxqedError, shorten, unknown, warn
from jaxqed.files.text import read_text
from jaxqed.models.circuit.model import CircuitModel

FORMATS = ("01", "b8", "dets")


def events_format(path: str | os.PathLike[str]) -> str | None:
    """The format that a file's name or first line shows, or None for any other kind of file."""
    if (suffix := Path(path).suffix[1:].lower()) in FORMATS:
        return suffix
    first = next(_lines(read_text(path)), (0, ""))[1]
    return "01" if re.fullmatch("[01]+", first) else "dets" if _is_shot(first) else None


def read_events(
    path: str | os.PathLike[str], model: CircuitModel, format: str | None = None
) -> np.ndarray:
    """Booleans by (shot, detector) for the circuit of `model`. Appended observables are dropped.

    `format` is "01", "b8" or "dets". By default the file's ending or its content decides.
    """
    if not isinstance(model, CircuitModel):
        raise JaxqedError("Detection events belong to a whole circuit. Give a CircuitModel.")
    if (kind := format or events_format(path)) is None:
        raise JaxqedError(f"Cannot tell the format of {path}. End it with .01, .b8 or .dets.")
    if kind not in FORMATS:
        raise unknown("format of events", kind, FORMATS)
    read = {"01": _from_digits, "b8": _from_bytes, "dets": _from_names}[kind]
    events, had_observables = read(path, model.detectors, model.observables)
    if not len(events):
        raise JaxqedError(f"No shots in {path}. Check that it is the file.")
    if had_observables:
        warn(f"The observables in {path} are not used: only its detection events are read.")
    return events


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.split("\n"), 1):
        if line := line.split("#")[0].strip():
            yield number, line


def _is_shot(line: str) -> bool:
    return line.lower().split()[:1] == ["shot"]


def _from_digits(path: Any, detectors: int, observables: int) -> tuple[np.ndarray, bool]:
    rows: list[str] = []
    for number, line in _lines(read_text(path)):
        widths = [len(rows[0])] if rows else [detectors, detectors + observables]
        if line.strip("01") or len(line) not in widths:
            raise JaxqedError(
                f"Line {number} of {path} is {shorten(line)!r}, with {len(line)} characters. Give "
                f"{widths[0]} digits 0 or 1 for each shot; the circuit has {detectors} detectors."
            )
        rows.append(line)
    digits = np.frombuffer("".join(rows).encode(), np.uint8).reshape(len(rows), -1 if rows else 0)
    return digits[:, :detectors] == ord("1"), digits.shape[1] > detectors


def _from_names(path: Any, detectors: int, observables: int) -> tuple[np.ndarray, bool]:
    lines, seen = list(_lines(read_text(path))), False
    limits.require_memory(len(lines) * detectors, f"Reading {path}", "Give fewer shots.")
    events = np.zeros((len(lines), detectors), bool)
    for row, (number, line) in zip(events, lines, strict=True):
        for word in line.upper().split()[1:] if _is_shot(line) else ["?"]:
            match = re.fullmatch("([DL])([0-9]{1,12})", word)
            if not match or int(match[2]) >= (detectors if match[1] == "D" else observables):
                raise JaxqedError(
                    f"Cannot use line {number} of {path} ({shorten(line)!r}). Write it like "
                    f"'shot D0 D3'; the circuit has {detectors} detectors, {observables} "
                    "observables."
                )
            if match[1] == "D":
                row[int(match[2])] = True
            seen |= match[1] == "L"
    return events, seen


def _from_bytes(path: Any, detectors: int, observables: int) -> tuple[np.ndarray, bool]:
    try:
        limits.require_memory(16 * os.path.getsize(path), f"Reading {path}", "Give fewer shots.")
        data, size = np.fromfile(path, np.uint8), max(1, -(-detectors // 8))
    except OSError as error:
        raise JaxqedError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    whole = len(data) % size == 0
    bits = np.unpackbits(data.reshape(-1, size if whole else 1), 1, bitorder="little") > 0
    if not whole or bits[:, detectors + observables :].any():
        raise JaxqedError(
            f"The {len(data):,} bytes of {path} are not shots of {detectors} detectors, "
            f"{size} bytes "
            "each. Check the circuit, and write the file without appended observables."
        )
    if (
        len(data)
        and len(data) % (longer := -(-(detectors + observables) // 8)) == 0
        and longer > size
    ):
        other = np.unpackbits(data.reshape(-1, longer), 1, bitorder="little") > 0
        # Read the wrong way, the padding would be as busy as the detectors are.
        padding = other[:, detectors + observables :]
        if not padding.any() and bits.mean() * padding.size > 30:
            bits = other
    return bits[:, :detectors], bool(bits[:, detectors:].any())
