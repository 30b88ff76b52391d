"""A sweep streamed to CSV, which resumes after any interruption.

The rows themselves are the progress: a rerun keeps every whole block and computes the rest.
"""

import codecs
import contextlib
import csv
import io
import itertools
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxqed import limits
from jaxqed.arguments import Noise
from jaxqed.errors import JaxqedError
from jaxqed.models.interface import Model
from jaxqed.studies.blocks import run_blocks
from jaxqed.studies.grid import Grid
from jaxqed.studies.record import differences, read_record, record_path, write_record

if TYPE_CHECKING:
    import xarray as xr

_BLOCK_ROWS = 2**15
_ELSEWHERE = "Choose another file, or overwrite this one (--overwrite)."


def sweep_to_csv(
    model: Model,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    gradients: bool | Iterable[str] = False,
    fixed: Noise | None = None,
    chunk_bytes: int | None = None,
    progress: Callable[[int], None] | None = None,
    **axes: Any,
) -> int:
    """Stream `sweep` to a CSV file in constant memory, and return the number of rows computed.

    The same call resumes an unfinished file. Any other file is left alone unless `overwrite`.
    Across several processes, the first one writes.
    """
    path, grid = Path(path), Grid(model, axes, fixed, gradients)
    block, start, file = grid.block_shape(chunk_bytes, _BLOCK_ROWS), 0, None
    grid.require_affordable()
    with contextlib.ExitStack() as stack:
        failure = None
        if jax.process_index() == 0:
            try:
                with _explained(path):
                    file, block, start = _open(stack, path, grid, block, overwrite)
            except JaxqedError as error:
                failure, start = error, -1
        if jax.process_count() > 1:
            start, *shape = multihost_utils.broadcast_one_to_all(np.array([start, *block])).tolist()
            block = tuple(shape)
        if start < 0:
            raise failure or JaxqedError(
                f"The first process could not write {path}. See its error."
            )
        kept = _rows_before(grid, block, start)
        if progress:
            progress(kept)
        for place, results in run_blocks(grid, block, start):
            if file:
                with _explained(path):
                    _write(file, _rows(grid, place, results))
            if progress:
                progress(results["logical_error"].size)
    return grid.points - kept


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise JaxqedError(
            f"Cannot write {path}: {error.strerror}. Mend that and run again; "
            "finished rows are kept."
        ) from None


def _open(
    stack: contextlib.ExitStack, path: Path, grid: Grid, block: tuple[int, ...], overwrite: bool
) -> tuple[BinaryIO, tuple[int, ...], int]:
    """The file, cut back to its last whole block; the block's shape; and the next block."""
    if path.exists() and not path.is_file():
        raise JaxqedError(f"{path} is not a regular file. Name a file for the results.")
    record = None if overwrite else read_record(path)
    file = stack.enter_context(open(path, "a+b", buffering=0))  # noqa: SIM115
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise JaxqedError(f"Another sweep is writing {path}. Wait for it to end.") from None
        except OSError:
            pass  # Some cluster file systems have no locks.
    if overwrite or not path.stat().st_size:
        file.truncate(0)
        write_record(path, grid, block)
    elif record is None:
        raise JaxqedError(f"{path} exists, without a sweep's record beside it. {_ELSEWHERE}")
    elif changed := differences(record, grid):
        raise JaxqedError(
            f"{path} is another sweep's, or was begun before a correction to its values "
            "(it differs "
            f"in {changed[0]}). {_ELSEWHERE} read_sweep(..., partial=True) still opens it."
        )
    else:
        block = tuple(record["block"])
    start, size = _finished_blocks(path, grid, block)
    if size < path.stat().st_size:
        file.truncate(size)
    if not size:
        _write(file, _header(_names(grid)))
    return file, block, start


def _finished_blocks(path: Path, grid: Grid, block: tuple[int, ...]) -> tuple[int, int]:
    """How many whole blocks the file holds, and the bytes that they and the header take."""
    edited = JaxqedError(f"{path} was changed after the sweep wrote it. {_ELSEWHERE}")
    count, commas = math.prod(grid.blocks(block)), len(_names(grid)) - 1
    with open(path, "rb") as file:
        header, wanted = file.readline(), _header(_names(grid))
        if header != wanted:
            if wanted.startswith(header):
                return 0, 0
            raise edited
        for number in range(count):
            size, prefixes = file.tell(), _prefixes(grid, grid.slices(block, number))
            for prefix in prefixes:
                line = file.readline()
                if not line.endswith(b"\n"):
                    return number, size
                if not line.startswith(prefix.encode()) or line.count(b",") != commas:
                    raise edited
        size = file.tell()
        if file.read(1):
            raise edited
    return count, size


def _rows_before(grid: Grid, block: tuple[int, ...], number: int) -> int:
    if number == math.prod(grid.blocks(block)):
        return grid.points
    corner = [at.start for at in grid.slices(block, number)]
    return sum(start * math.prod(grid.shape[i + 1 :]) for i, start in enumerate(corner))


def _names(grid: Grid) -> list[str]:
    return [*grid.axes, *grid.columns]


def _header(names: list[str]) -> bytes:
    # A tag's key begins with "tag:", so no name can be taken for a formula.
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(
        name.encode("unicode_escape").decode() if "\n" in name or "\r" in name else name
        for name in names
    )
    return text.getvalue().encode()


def _prefixes(grid: Grid, place: tuple[slice, ...]) -> Iterator[str]:
    pairs = zip(grid.axes.values(), place, strict=True)
    cells = [[f"{value!r}," for value in values[at].tolist()] for values, at in pairs]
    return map("".join, itertools.product(*cells))


def _rows(grid: Grid, place: tuple[slice, ...], results: dict[str, np.ndarray]) -> bytes:
    template = "%s" + ",".join(["%r"] * len(results)) + "\n"
    columns = [values.ravel().tolist() for values in results.values()]
    return "".join(
        map(template.__mod__, zip(_prefixes(grid, place), *columns, strict=True))
    ).encode()


def _write(file: BinaryIO, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]


def read_sweep(path: str | os.PathLike[str], partial: bool = False) -> "xr.Dataset":
    """The dataset of a finished `sweep_to_csv`. With `partial`, rows not yet there are NaN."""
    import xarray as xr

    path = Path(path)
    try:
        record = read_record(path)
        if record is None:
            raise JaxqedError(f"{record_path(path)} is missing. Keep it beside the CSV.")
        job = record["job"]
        axes, columns = dict(job["axes"]), job["columns"]
        shape = tuple(map(len, axes.values()))
        needed = 16 * math.prod(shape) * (len(axes) + len(columns))
        limits.require_memory(needed, f"Reading {path}", "Read the CSV in pieces instead.")
        with open(path, "rb") as file:
            header = file.readline().removeprefix(codecs.BOM_UTF8).rstrip()
            lines = [sum(line.endswith(b"\n") for line in file), math.prod(shape)]
    except OSError as error:
        raise JaxqedError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    edited = JaxqedError(f"{path} was changed after the sweep wrote it. Read it as a plain CSV.")
    if not _header([*axes, *columns]).startswith(header):
        raise edited
    if lines[0] < lines[1] and not partial:
        raise JaxqedError(
            f"{path} has {lines[0]:,} of {lines[1]:,} rows. Rerun the sweep to finish it, "
            "or pass partial=True."
        )
    try:
        table, most = np.full((lines[1], len(axes) + len(columns)), np.nan), None
        if lines[0] < lines[1]:
            most = max(lines[0], 0)
        if lines[0] > 0:
            options: Any = {"skiprows": 1, "max_rows": most, "ndmin": 2, "encoding": "utf-8"}
            table[:most] = np.loadtxt(path, delimiter=",", **options).reshape(table[:most].shape)
        arrays = table.T.reshape(len(axes) + len(columns), *shape)
        expected = np.meshgrid(*axes.values(), indexing="ij", sparse=True)
        intact = all(
            (found == wanted).ravel()[:most].all()
            for found, wanted in zip(arrays, expected, strict=False)
        )
    except ValueError:
        intact = False
    if not intact:
        raise edited
    scalars = {key: float(v) for key, v in job["fixed"].items() if isinstance(v, float | str)}
    variables = zip(columns, arrays[len(axes) :], strict=True)
    return xr.Dataset(
        {name: (tuple(axes), v) for name, v in variables},
        coords=axes | scalars,
        attrs={"method": job.get("method", "exact")},
    )
