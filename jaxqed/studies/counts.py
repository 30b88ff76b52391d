"""Measured counts, and the independent binomial trials that they amount to."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxqed.arguments import as_floats
from jaxqed.errors import JaxqedError
from jaxqed.files.tables import Row, read_rows
from jaxqed.files.text import read_text

_HEADINGS = {
    "shots": ("shots", "total", "trials"),
    "accepted": ("accepted", "survivors", "kept"),
    "discards": ("discards", "discarded"),
    "correct": ("correct",),
    "errors": ("errors", "wrong"),
    "cycle": ("cycle", "cycles", "t", "round", "rounds"),
    "m": ("m", "interval"),
    "scale": ("scale",),
    "run": ("run",),
}


@dataclass(frozen=True, eq=False, init=False)
class Counts:
    """Rows of data. One number stands for the same value in every row.

    Of `shots` started, `accepted` passed every check up to `cycle`, and `correct` of those were
    right (NaN or None where not read out). Rows with equal `run`, `m` and `shots` follow the same
    shots. For a circuit, each row is a separate experiment at a known relative `scale`.
    `places` names the rows in errors.
    """

    shots: np.ndarray
    accepted: np.ndarray
    correct: np.ndarray
    cycle: np.ndarray | None
    m: np.ndarray
    scale: np.ndarray
    run: np.ndarray
    places: tuple[str, ...]

    def __init__(
        self,
        shots: Any,
        accepted: Any,
        correct: Any = None,
        *,
        cycle: Any = None,
        m: Any = 1,
        scale: Any = 1,
        run: Any = "",
        places: Sequence[str] | None = None,
    ) -> None:
        try:
            given = [shots, accepted, correct, cycle, m, scale]
            *numbers, run = np.broadcast_arrays(*(np.array(x, float, ndmin=1) for x in given), run)
        except (TypeError, ValueError):
            raise JaxqedError("The counts' columns must be numbers, and equally long.") from None
        if run.ndim != 1 or not run.size:
            raise JaxqedError("The counts are empty or not flat. Give one entry for each row.")
        columns = dict(
            zip(("shots", "accepted", "correct", "cycle", "m", "scale"), numbers, strict=True)
        )
        places = tuple(places or (f"row {i}" for i in range(len(run))))
        for name, values in columns.items():
            absent = np.isnan(values) & (name == "correct" or (name == "cycle" and cycle is None))
            least = int(name in ("m", "shots"))
            valid = np.isfinite(values) & (values >= least)
            valid &= name in ("m", "scale") or np.floor(values) == values
            for i in np.flatnonzero(~valid & ~absent):
                kind = "a number" if name in ("m", "scale") else "a whole number"
                raise JaxqedError(
                    f"On {places[i]}, {name} is {values[i]:g}. Give {kind}, {least} or more."
                )
        for part, whole in (("accepted", "shots"), ("correct", "accepted")):
            for i in np.flatnonzero(columns[part] > columns[whole]):
                raise JaxqedError(
                    f"On {places[i]}, {part} ({columns[part][i]:.0f}) is above {whole} "
                    f"({columns[whole][i]:.0f}). Check the order of the columns."
                )
        vars(self).update(columns, run=run.astype(str), places=places)
        if cycle is None:
            vars(self).update(cycle=None)


def read_counts(path: str | os.PathLike[str]) -> Counts:
    """Counts from a table with columns `shots` and `accepted` and, as needed, the others.

    `discards` may stand for shots - accepted, and `errors` for accepted - correct.
    """
    return parse_counts(read_text(path), str(path))


def parse_counts(text: str, source: str) -> Counts:
    names = {heading: column for column, headings in _HEADINGS.items() for heading in headings}
    rows = list(
        read_rows(
            text,
            source,
            names,
            lambda found: "shots" in found and bool(found & {"accepted", "discards"}),
            "shots and accepted (and for a code: cycle, m, correct)",
        )
    )
    if not rows:
        raise JaxqedError(f"No rows under the header of {source}. Add the counts.")
    present = rows[0].cells
    shots = [row.count("shots") for row in rows]
    accepted = [_part(row, "accepted", "discards", n) for row, n in zip(rows, shots, strict=True)]
    return Counts(
        shots,
        accepted,
        [_part(row, "correct", "errors", n) for row, n in zip(rows, accepted, strict=True)],
        cycle=[row.count("cycle") for row in rows] if "cycle" in present else None,
        m=[row.number("m") for row in rows] if "m" in present else 1,
        scale=[row.number("scale") for row in rows] if "scale" in present else 1,
        run=[row.cells.get("run", "") for row in rows],
        places=[row.where for row in rows],
    )


def _part(row: Row, name: str, complement: str, total: float) -> float:
    """A count given directly or as its complement in `total`; NaN if `correct` is left out."""
    missing = ("", "-", "na", "n/a", "nan", "null", "none")
    if row.cells.get(complement, "").lower() in missing:
        absent = name == "correct" and row.cells.get(name, "").lower() in missing
        return np.nan if absent else row.count(name if name in row.cells else complement)
    rest = total - row.count(complement)
    if row.cells.get(name, "").lower() not in missing and row.count(name) != rest:
        raise JaxqedError(
            f"On {row.where}, {name} and {complement} do not sum to {total:.0f}. Keep one of them."
        )
    return rest


class Trials(NamedTuple):
    """Independent binomial draws: of `total` shots, `failed` were rejected, or read out wrong."""

    total: np.ndarray
    failed: np.ndarray
    row: np.ndarray
    since: np.ndarray  # the cycle that the shots had survived; -1 for a readout


def independent_trials(counts: Counts, nested: bool) -> tuple[Trials, int]:
    """The trials, and how many `correct` entries had to be left out.

    A run's survivors are nested, so each row is a draw from the survivors of the row before. Its
    `correct` counts are correlated in a way that the counts do not show, so only the last is used.
    """
    cycles = counts.cycle if counts.cycle is not None else np.ones(len(counts.shots))
    runs: dict[Any, list[int]] = {}
    for i in np.argsort(cycles, kind="stable").tolist():
        runs.setdefault((counts.run[i], counts.m[i], counts.shots[i]) if nested else i, []).append(
            i
        )
    trials, skipped = [], 0
    for rows in runs.values():
        alive, since = counts.shots[rows[0]], 0
        for i in rows:
            if cycles[i] == 0 and counts.accepted[i] == alive:
                continue
            if cycles[i] == since or counts.accepted[i] > alive:
                raise JaxqedError(
                    f"On {counts.places[i]}, {counts.accepted[i]:.0f} accepted at cycle "
                    f"{cycles[i]:.0f} cannot follow {alive:.0f} at cycle {since:.0f} in one run. "
                    "If the rows are separate experiments, tell them apart in a 'run' column."
                )
            trials.append((alive, alive - counts.accepted[i], i, since))
            alive, since = counts.accepted[i], cycles[i]
        read = [i for i in rows if cycles[i] and not np.isnan(counts.correct[i])]
        skipped += len(read[:-1])
        for i in read[-1:]:
            trials.append((counts.accepted[i], counts.accepted[i] - counts.correct[i], i, -1))
    table = as_floats([trial for trial in trials if trial[0]], "counts", -1).reshape(-1, 4).T
    if not table.size:
        raise JaxqedError("The counts have no shots past cycle 0. Add rows for later cycles.")
    return Trials(table[0], table[1], table[2].astype(int), table[3].astype(int)), skipped
