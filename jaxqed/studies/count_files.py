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
    "strong_id": ("strong id",),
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
_REMARKS = {"note", "notes", "comment", "comments", "seconds", "custom"}
_STRENGTHS = ("p", "noise", "noise strength", "error rate", "physical error rate", "scale")


def read_counts(path: str | os.PathLike[str], independent: bool = False) -> Counts:
    """Read counts from a table, such as sinter's CSV.

    Args:
        path: A table with the columns `shots` and `accepted` and, as needed, the other arguments
            of `Counts`. `discards` may stand for shots - accepted, and `errors` for
            accepted - correct.
        independent: Whether each row is its own experiment, as it always is in sinter's files.

    Returns:
        The counts. Their `notes` say how the table was read.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "counts.csv")
        ...     _ = path.write_text("shots,discards,errors\\n1000,100,4\\n")
        ...     counts = read_counts(path)
        >>> print(counts.accepted, counts.correct)
        [900.] [896.]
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
        texts=("run", "json_metadata", "decoder", "strong_id"),
    )
    if not rows:
        raise JaxqedError(f"No rows under the header of {source}. Add the counts.")
    present = rows[0].cells
    shots = [row.count("shots") for row in rows]
    accepted = [_part(row, "accepted", "discards", n) for row, n in zip(rows, shots, strict=True)]
    scale, notes = _scales(rows, source)
    _require_one_task_for_each_setting(rows, source)
    counts = Counts(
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
    # Only a file can know these, so they are no arguments of the frozen class.
    vars(counts).update(decoder=present.get("decoder"))
    if "strong_id" in present:
        vars(counts).update(
            strong_ids=tuple(row.cells["strong_id"].lower() for row in rows),
            metadata=tuple(map(_metadata, rows)),
        )
    return counts


def _require_one_task_for_each_setting(rows: list[Row], source: str) -> None:
    """Refuse tasks that differ in something which only their `strong_id` shows."""
    first_rows: dict[str, Row] = {}
    for row in rows:
        if not row.cells.get("strong_id"):
            continue
        shown = [_metadata(row), *map(row.cells.get, ("scale", "cycle", "m"))]
        first = first_rows.setdefault(json.dumps(shown, sort_keys=True), row)
        if first.cells["strong_id"].lower() != row.cells["strong_id"].lower():
            raise JaxqedError(
                f"The rows of {source} are different tasks: {first.where} and {row.where} have the "
                "same metadata but not the same strong_id, so their circuits or post-selections "
                "differ. Keep the rows of one strong_id."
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
    """Each row's relative noise, from its own column or else from sinter's metadata; and notes."""
    present = rows[0].cells
    if "decoder" in present:
        decoders = [row.cells["decoder"] for row in rows]
        if len(set(decoders)) > 1:
            raise _mixed(source, "decoder", decoders)
    scale: Any = [row.number("scale") for row in rows] if "scale" in present else 1
    notes: list[str] = []
    for key, values in _varying_metadata(rows).items():
        word = plain_heading(key)
        column = "scale" if word in _STRENGTHS else _NAMES.get(word) or _OTHER_NAMES.get(word)
        has_own_column = column in ("scale", "cycle", "m") and column in present
        if has_own_column or column == "run" or word == "seed":
            continue
        are_strengths = all(type(x) in (int, float) and 0 <= x < math.inf for x in values)
        scale_is_free = not notes and "cycle" not in present
        if not (column == "scale" and are_strengths and scale_is_free):
            raise _mixed(source, f"json_metadata's {key}", values)
        least = min(value for value in values if value)
        scale = np.divide(values, least)
        notes.append(
            f"Each row's noise is taken in proportion to {key} in json_metadata. The fitted values "
            f"are those at the smallest, {key} = {least:g}."
        )
    return scale, notes


def _mixed(source: str, what: str, values: list[Any]) -> JaxqedError:
    found = shorten(", ".join(dict.fromkeys(map(str, values))))
    return JaxqedError(
        f"The rows of {source} differ in {what} ({found}), so one model does not describe them "
        "all. Keep the rows of one value."
    )


def _varying_metadata(rows: list[Row]) -> dict[str, list[Any]]:
    """For each key that is not the same in all rows, each row's value."""
    entries = [own if isinstance(own, dict) else {"value": own} for own in map(_metadata, rows)]
    keys = sorted({key for own in entries for key in own})
    by_key = {key: [own.get(key) for own in entries] for key in keys}
    return {key: values for key, values in by_key.items() if values.count(values[0]) < len(rows)}


def _metadata(row: Row) -> Any:
    try:
        return json.loads(row.cells.get("json_metadata") or "null")
    except (ValueError, RecursionError):
        raise JaxqedError(
            f"On {row.where}, json_metadata is not JSON. Use the file as sinter wrote it, or "
            "remove the column."
        ) from None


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
