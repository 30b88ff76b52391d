"""The JSON record beside a sweep's CSV, which says whose results those are."""

import json
import math
import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.errors import JaxqedError
from jaxqed.studies.grid import Grid

FORMAT = "jaxqed sweep"
VERSION = 1


def record_path(path: Path) -> Path:
    return path.with_name(path.name + ".json")


def describe(grid: Grid) -> dict[str, Any]:
    """What makes two sweeps the same job. Axes are in the order of the rows."""

    def plain(value: Any) -> Any:
        # JSON has no infinity, which a bias may be.
        listed = np.asarray(value).tolist()
        return "inf" if listed == math.inf else listed

    marks = {"revision": grid.evaluator.revision(grid.corner), "method": grid.evaluator.method}
    return {
        "model": grid.evaluator.fingerprint,
        "axes": [[key, values.tolist()] for key, values in grid.axes.items()],
        "fixed": jax.tree.map(plain, grid.fixed),
        "columns": grid.columns,
        "precision": jnp.result_type(float).name,
    } | {key: mark for key, mark in marks.items() if mark not in (None, "exact")}


def differences(record: dict[str, Any], grid: Grid) -> list[str]:
    job = describe(grid)
    return [key for key in {**job, **record["job"]} if record["job"].get(key) != job.get(key)]


def write_record(path: Path, grid: Grid, block: tuple[int, ...]) -> None:
    """Replace the record in one step, so that it is never seen half written."""
    record = {"format": FORMAT, "version": VERSION, "about": repr(grid.model), "block": block}
    draft = path.with_name(path.name + ".json.part")
    try:
        with open(draft, "w", encoding="utf-8") as file:
            json.dump(record | {"job": describe(grid)}, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, record_path(path))
    finally:
        draft.unlink(missing_ok=True)


def read_record(path: Path) -> dict[str, Any] | None:
    """The record of a CSV, or None if there is no file in its place."""
    source = record_path(path)
    try:
        record = json.loads(source.read_bytes())
    except FileNotFoundError:
        return None
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise JaxqedError(f"{source} is not the record of a sweep. Move it, or use another name.")
    if type(record.get("version")) is int and record["version"] > VERSION:
        raise JaxqedError(
            f"{source} has format version {record['version']}, and this release reads version "
            f"{VERSION}. Upgrade jaxqed."
        )
    if not _is_whole(record):
        raise JaxqedError(f"{source} is damaged. Restore it, or run the sweep again and overwrite.")
    return record


def _is_whole(record: dict[str, Any]) -> bool:
    try:
        job = record["job"]
        keys = [key for key, _ in job["axes"]]
        axes = [values for _, values in job["axes"]]
        names = [*keys, *job["columns"], *job["fixed"].keys()]
        numbers = jax.tree.leaves([axes, job["fixed"]])
        sides = zip(record["block"], axes, strict=True)
        return (
            record["version"] == VERSION
            and all(type(side) is int and 1 <= side <= len(axis) for side, axis in sides)
            and all(type(name) is str for name in names)
            and all(number == "inf" or math.isfinite(number) for number in numbers)
        )
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
        return False
