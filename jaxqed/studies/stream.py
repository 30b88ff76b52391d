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
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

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

_BLOCK_ROWS = 2**15  # the most that an interruption loses on each device: a few MB of text
_ELSEWHERE = "Choose another file, or overwrite this one (--overwrite)."


class _Start(NamedTuple):
    """Where a sweep takes up its work."""

    file: BinaryIO | None  # cut back to its last whole block; None in all but the first process
    block: tuple[int, ...]  # the shape of a block
    number: int  # of the next block to compute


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
    """Stream `sweep` to a CSV file in constant memory. The same call resumes an unfinished file.

    Args:
        model: The model of a cycle or of a whole circuit, or an estimate.
        path: The CSV file. Its record goes beside it, with ".json" added. Of several processes,
            the first one writes.
        overwrite: Whether to replace the file. Otherwise another job's file is left alone.
        gradients: True, or a list of keys, to add columns such as `d_efficiency_d_eps`.
        fixed: Noise that is not swept, such as arrays by qubit or by location.
        chunk_bytes: About how much memory a device uses at a time, as for `sweep`.
        progress: Called with the number of rows that were kept, then with that of each chunk.
        **axes: Noise keys and `m`, each with a list of values or with one.

    Returns:
        The number of rows that this call computed.

    Example:
        >>> import jaxqed, stim, tempfile
        >>> model = jaxqed.CircuitModel(stim.Circuit("M(0.1) 0\\nDETECTOR rec[-1]"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     [sweep_to_csv(model, f"{folder}/grid.csv", scale=[1, 2]) for _ in range(2)]
        [2, 0]
    """
    path = Path(path)
    grid = Grid(model, axes, fixed, gradients)
    block = grid.block_shape(chunk_bytes, _BLOCK_ROWS)
    grid.require_affordable()
    with contextlib.ExitStack() as stack:
        file, block, start = _agreed_start(stack, path, grid, block, overwrite)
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


def _agreed_start(
    stack: contextlib.ExitStack, path: Path, grid: Grid, block: tuple[int, ...], overwrite: bool
) -> _Start:
    """The first process opens the file, and tells the others where to start or that it failed."""
    start = _Start(None, block, number=-1)
    failure = JaxqedError(f"The first process could not write {path}. See its error.")
    if jax.process_index() == 0:
        try:
            with _explained(path):
                start = _open(stack, path, grid, block, overwrite)
        except JaxqedError as error:
            failure = error
    if jax.process_count() > 1:
        message = np.array([start.number, *start.block])
        number, *shape = multihost_utils.broadcast_one_to_all(message).tolist()
        start = _Start(start.file, tuple(shape), number)
    if start.number < 0:
        raise failure
    return start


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
) -> _Start:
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
            f"(it differs in {changed[0]}). {_ELSEWHERE} "
            "read_sweep(..., partial=True) still opens it."
        )
    else:
        block = tuple(record["block"])
    start, size = _finished_blocks(path, grid, block)
    if size < path.stat().st_size:
        file.truncate(size)
    if not size:
        _write(file, _header(_names(grid)))
    return _Start(file, block, start)


def _finished_blocks(path: Path, grid: Grid, block: tuple[int, ...]) -> tuple[int, int]:
    """How many whole blocks the file holds, and the bytes that they and the header take."""
    edited = JaxqedError(f"{path} was changed after the sweep wrote it. {_ELSEWHERE}")
    count = math.prod(grid.blocks(block))
    commas = len(_names(grid)) - 1
    with open(path, "rb") as file:
        header = file.readline()
        wanted = _header(_names(grid))
        if header != wanted:
            if wanted.startswith(header):
                return 0, 0
            raise edited
        for number in range(count):
            size = file.tell()
            for prefix in _prefixes(grid, grid.slices(block, number)):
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
    """The cells of the settings, with which each row of a block begins."""
    pairs = zip(grid.axes.values(), place, strict=True)
    cells = [[f"{value!r}," for value in values[at].tolist()] for values, at in pairs]
    return map("".join, itertools.product(*cells))


def _rows(grid: Grid, place: tuple[slice, ...], results: dict[str, np.ndarray]) -> bytes:
    template = "%s" + ",".join(["%r"] * len(results)) + "\n"
    columns = [values.ravel().tolist() for values in results.values()]
    rows = zip(_prefixes(grid, place), *columns, strict=True)
    return "".join([template % row for row in rows]).encode()


def _write(file: BinaryIO, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]


def read_sweep(path: str | os.PathLike[str], partial: bool = False) -> "xr.Dataset":
    """Load a file that `sweep_to_csv` or `jaxqed sweep` wrote.

    Args:
        path: The CSV file, with its record beside it.
        partial: Whether to open an unfinished file, with NaN in the rows that are missing.

    Returns:
        The dataset that `sweep` would give.

    Example:
        >>> import jaxqed, stim, tempfile
        >>> model = jaxqed.CircuitModel(stim.Circuit("M(0.1) 0\\nDETECTOR rec[-1]"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = sweep_to_csv(model, f"{folder}/grid.csv", scale=[1, 2])
        ...     print(read_sweep(f"{folder}/grid.csv")["acceptance"].values)
        [0.9 0.8]
    """
    import xarray as xr

    path = Path(path)
    try:
        record = read_record(path)
        if record is None:
            raise JaxqedError(f"{record_path(path)} is missing. Keep it beside the CSV.")
        job = record["job"]
        axes = dict(job["axes"])
        results = _read_results(path, axes, job["columns"], partial)
    except OSError as error:
        raise JaxqedError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    scalars = {key: float(v) for key, v in job["fixed"].items() if isinstance(v, float | str)}
    return xr.Dataset(
        {name: (tuple(axes), values) for name, values in results.items()},
        coords=axes | scalars,
        attrs={"method": job.get("method", "exact")},
    )


def _read_results(
    path: Path, axes: dict[str, list[float]], columns: list[str], partial: bool
) -> dict[str, np.ndarray]:
    """Each of `columns` in the shape of the grid, once the rows are known to be the grid's."""
    edited = JaxqedError(f"{path} was changed after the sweep wrote it. Read it as a plain CSV.")
    names = [*axes, *columns]
    shape = tuple(map(len, axes.values()))
    points = math.prod(shape)
    needed = 2 * 8 * points * len(names)  # the floats as they are parsed, and the table
    limits.require_memory(needed, f"Reading {path}", "Read the CSV in pieces instead.")
    with open(path, "rb") as file:
        header = file.readline().removeprefix(codecs.BOM_UTF8).rstrip()
        whole_lines = sum(line.endswith(b"\n") for line in file)
    if not _header(names).startswith(header):
        raise edited
    if whole_lines < points and not partial:
        raise JaxqedError(
            f"{path} has {whole_lines:,} of {points:,} rows. Rerun the sweep to finish it, "
            "or pass partial=True."
        )

    table = np.full((points, len(names)), np.nan)
    # A finished file is read to its end, so that an added row is noticed.
    written = whole_lines if whole_lines < points else None
    if whole_lines:
        try:
            rows = np.loadtxt(path, delimiter=",", skiprows=1, max_rows=written, encoding="utf-8")
            table[:written] = rows.reshape(table[:written].shape)
        except ValueError:
            raise edited from None
    arrays = dict(zip(names, table.T.reshape(len(names), *shape), strict=True))
    settings = np.meshgrid(*axes.values(), indexing="ij", sparse=True)
    for name, wanted in zip(axes, settings, strict=True):
        if not (arrays[name] == wanted).ravel()[:written].all():
            raise edited
    return {name: arrays[name] for name in columns}
