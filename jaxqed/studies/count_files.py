"""Counts from tables, sinter's among them."""

import json
import math
import os
from typing import Any

import numpy as np

from jaxqed.errors import JaxqedError, shorten, warn
from jaxqed.files.tables import Row, plain_heading, read_table
from jaxqed.files.text import read_text
from jaxqed.studies.counts import Counts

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
    "json_metadata": ("json metadata",),
    "decoder": ("decoder",),
}
_SYNONYMS = {
    "shots": "shot, nshots, total shots, shots total, samples, attempts",
    "accepted": "accept, accepts, accepted shots, kept shots, passed, survived, surviving",
    "discards": "discard, discarded shots, reject, rejects, rejected, rejected shots, rejections",
    "correct": "correct shots, successes",
    "errors": "error, logical error, logical errors, failures, logical failures, fails, incorrect",
    "cycle": "ncycles, nrounds, checks",
    "m": "layer, layers, gate layers, layers per cycle, layers per check, check interval",
    "scale": "noise scale, scale factor",
    "run": "run id, job, job id, experiment",
}
_NAMES = {heading: column for column, headings in _HEADINGS.items() for heading in headings}
_OTHER_NAMES = {name: column for column, names in _SYNONYMS.items() for name in names.split(", ")}
_COMPLEMENTS = {"accepted": "discards", "correct": "errors"}
_REMARKS = {"note", "notes", "comment", "comments", "seconds", "strong id", "custom"}
_STRENGTHS = ("p", "noise", "noise strength", "error rate", "physical error rate", "scale")


def read_counts(path: str | os.PathLike[str], independent: bool = False) -> Counts:
    """Counts from a table with columns `shots` and `accepted` and, as needed, the others.

    `discards` may stand for shots - accepted, and `errors` for accepted - correct. With
    `independent`, and in sinter's files, each row is its own experiment.
    """
    return parse_counts(read_text(path), str(path), independent)


def parse_counts(text: str, source: str, independent: bool = False) -> Counts:
    rows, unused, commented = read_table(
        text,
        source,
        _NAMES,
        lambda found: "shots" in found and bool(found & {"accepted", "discards"}),
        "shots and accepted (and for a code: cycle, m, correct)",
        synonyms=_OTHER_NAMES,
        complements=_COMPLEMENTS | {b: a for a, b in _COMPLEMENTS.items()},
        texts=("run", "json_metadata", "decoder"),
    )
    if not rows:
        raise JaxqedError(f"No rows under the header of {source}. Add the counts.")
    present = rows[0].cells
    shots = [row.count("shots") for row in rows]
    accepted = [_part(row, "accepted", "discards", n) for row, n in zip(rows, shots, strict=True)]
    scale, notes = _scales(rows, source)
    return Counts(
        shots,
        accepted,
        [_part(row, "correct", "errors", n) for row, n in zip(rows, accepted, strict=True)],
        cycle=[row.count("cycle") for row in rows] if "cycle" in present else None,
        m=[row.number("m") for row in rows] if "m" in present else 1,
        scale=scale,
        run=[row.cells.get("run", "") for row in rows],
        independent=independent or "json_metadata" in present,
        places=[row.where for row in rows],
        notes=[*notes, *_left_out(unused, commented, source)],
    )


def _left_out(unused: list[str], commented: list[str], source: str) -> list[str]:
    notes = []
    if unused:
        notes.append(f"These columns of {source} are not used: {', '.join(unused)}.")
        if not set(map(plain_heading, unused)) <= _REMARKS:
            warn(f"{notes[0]} If one is needed, rename it: {', '.join([*_SYNONYMS])}.")
    if commented:
        lines = shorten("; ".join(commented), 200)
        notes.append(f"Rows that begin with # are left out as comments: {lines}.")
        warn(f"{notes[-1]} Remove the # from any that is data.")
    return notes


def _scales(rows: list[Row], source: str) -> tuple[Any, list[str]]:
    """Each row's relative noise, from its own column or else from sinter's metadata."""
    present, settings = rows[0].cells, [_settings(row) for row in rows]
    scale: Any = [row.number("scale") for row in rows] if "scale" in present else 1
    notes: list[str] = []
    for key in sorted({key for own in settings for key in own}):
        values: list[Any] = [own.get(key) for own in settings]
        word = plain_heading(key)
        column = "scale" if word in _STRENGTHS else _NAMES.get(word) or _OTHER_NAMES.get(word)
        told = column in ("scale", "cycle", "m") and column in present
        if told or column == "run" or word == "seed" or values.count(values[0]) == len(values):
            continue
        numbers = [x for x in values if type(x) in (int, float) and 0 <= x < math.inf]
        if column != "scale" or notes or "cycle" in present or len(numbers) < len(values):
            found = shorten(", ".join(dict.fromkeys(map(str, values))))
            place = "decoder" if key == "decoder" and key in present else f"json_metadata's {key}"
            raise JaxqedError(
                f"The rows of {source} differ in {place} ({found}), so one model does not "
                "describe them all. Keep the rows of one value."
            )
        least = min(filter(None, numbers))
        scale = np.divide(numbers, least)
        notes.append(
            f"Each row's noise is taken in proportion to {key} in json_metadata. The fitted values "
            f"are those at the smallest, {key} = {least:g}."
        )
    return scale, notes


def _settings(row: Row) -> dict[str, Any]:
    try:
        found = json.loads(row.cells.get("json_metadata") or "null")
    except (ValueError, RecursionError):
        raise JaxqedError(
            f"On {row.where}, json_metadata is not JSON. Use the file as sinter wrote it, or "
            "remove the column."
        ) from None
    settings = found if isinstance(found, dict) else {"value": found}
    return {**settings, "decoder": row.cells["decoder"]} if "decoder" in row.cells else settings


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
