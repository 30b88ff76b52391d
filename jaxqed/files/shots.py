"""Files in Stim's six result formats, read by Stim."""

import bisect
import os
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import stim

from jaxqed import limits
from jaxqed.errors import JaxqedError, shorten
from jaxqed.files.text import read_text

FORMATS = ("01", "b8", "r8", "ptb64", "hits", "dets")
_TEXT_FORMATS = ("01", "hits", "dets")


class Columns(NamedTuple):
    """How many bits of each kind a shot has. No format records that."""

    measurements: int = 0
    detectors: int = 0
    observables: int = 0

    def __str__(self) -> str:
        return " and ".join(f"{count} {kind}" for kind, count in self._asdict().items() if count)


class UnreadableError(JaxqedError):
    """The file does not have the columns that were asked for. `line` is where that shows."""

    line = 0


def shots_format(path: str | os.PathLike[str]) -> str | None:
    """The format that a file's ending or text shows, or None for any other kind of file."""
    ending = Path(path).suffix[1:].lower()
    if ending in FORMATS:
        return ending
    try:
        text = read_text(path)
    except JaxqedError:
        if os.path.isfile(path):  # binary, or too long to be a table
            return None
        raise
    lines = [_without_comment(line) for line in text.strip().split("\n")]
    shots = [line for line in lines if line]
    if shots and shots[0].lower().split()[0] == "shot":
        return "dets"
    if not shots or not re.fullmatch("[01]+", shots[0]):
        return None
    # In the hits format an empty line is a shot, and no number has a leading zero.
    has_empty_lines = not all(line.strip() for line in text.splitlines())
    if has_empty_lines and not any(re.match("0[01]", shot) for shot in shots):
        raise JaxqedError(
            f"{path} could be in Stim's 01 format or in its hits format, where an empty line is a "
            "shot. Name the format (--format), or end the file with it."
        )
    return "01"


class ShotFile:
    """One file, to be read with any columns."""

    def __init__(self, path: str | os.PathLike[str], format: str) -> None:
        self.path = path
        self.format = format
        self._lines = _tidy_lines(read_text(path), format) if format in _TEXT_FORMATS else []

    def read(self, columns: Columns) -> np.ndarray:
        """Booleans by (shot, column), or an `UnreadableError`."""
        if not sum(columns):
            raise UnreadableError(f"The circuit has no results for {self.path} to hold.")
        if self.format in _TEXT_FORMATS:
            return self._read_lines(columns)
        try:
            return self._read_bytes(columns)
        except OSError as error:
            raise JaxqedError(
                f"Cannot read {self.path}: {error.strerror}. Check the path."
            ) from None

    def _require_memory(self, bits: int) -> None:
        # A bit takes a byte, and a few readings of one file are held at once.
        limits.require_memory(4 * bits, f"Reading {self.path}", "Give fewer shots.")

    def _read_bytes(self, columns: Columns) -> np.ndarray:
        with open(self.path, "rb") as file:
            size = file.seek(0, os.SEEK_END)
        self._require_memory(8 * size)
        if self.format == "r8":  # a byte counts zeros, and a 1 follows them
            self._require_memory(int(np.fromfile(self.path, np.uint8).sum(dtype=int)) + size)
        width = sum(columns)
        # Stim would skip the padding of b8 unseen, but a 1 there shows that the width is wrong.
        padded = width + -width % 8 if self.format == "b8" else width
        bits = _by_stim(self.path, self.format, Columns(measurements=padded))
        if bits is None or bits[:, width:].any():
            raise UnreadableError(
                f"The {size:,} bytes of {self.path} are not shots of {columns} in the "
                f"{self.format} format. Check the circuit, the format, and that the file is whole."
            )
        return bits[:, :width]

    def _read_lines(self, columns: Columns) -> np.ndarray:
        self._require_memory(len(self._lines) * sum(columns))
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "shots")

            def read_first(count: int) -> np.ndarray | None:
                copy.write_bytes("".join(f"{line}\n" for _, line in self._lines[:count]).encode())
                return _by_stim(copy, self.format, columns)

            bits = read_first(len(self._lines))
            if bits is not None:
                return bits
            # Stim does not say where it stopped.
            counts = range(1, len(self._lines) + 1)
            first_bad = bisect.bisect_left(counts, True, key=lambda n: read_first(n) is None)
        number, line = self._lines[first_bad]
        advice = {
            "01": f"Give {sum(columns)} digits 0 or 1 for each shot, not {len(line)} characters",
            "hits": "Write the indices of its ones like '0,3'",
            "dets": f"Write it like 'shot {'M0 M3' if columns.measurements else 'D0 D3'}'",
        }[self.format]
        fault = UnreadableError(
            f"Cannot use line {number} of {self.path} ({shorten(line)!r}). {advice}; the circuit "
            f"has {columns}."
        )
        fault.line = number
        raise fault


def _by_stim(path: str | os.PathLike[str], format: str, columns: Columns) -> np.ndarray | None:
    try:
        return stim.read_shot_data_file(
            path=os.fspath(path),
            format=format,
            num_measurements=columns.measurements,
            num_detectors=columns.detectors,
            num_observables=columns.observables,
        )
    except (ValueError, RuntimeError):
        return None


def _without_comment(line: str) -> str:
    return line.partition("#")[0].strip()


def _tidy_lines(text: str, format: str) -> list[tuple[int, str]]:
    """Each shot's line number, and its line without the comments and spaces that Stim refuses."""
    lines = text.split("\n")
    if not lines[-1].strip():
        lines.pop()
    tidy = []
    for number, written in enumerate(lines, 1):
        line = _without_comment(written)
        if format == "dets":
            line = " ".join(line.upper().split()).replace("SHOT", "shot")
        elif format == "hits":
            line = re.sub(r"\s*,\s*", ",", line)
        is_quiet_shot = format == "hits" and not written.strip()
        if line or is_quiet_shot:
            tidy.append((number, line))
    return tidy
