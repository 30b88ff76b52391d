"""Whole commands, from the start of Python to its end, with an empty disk cache and a full one."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import stim

from experiments.benchmark import peers
from experiments.benchmark.clock import Row, Timing, check, resident_bytes
from tests.reference import values

_BARE = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
_REPEATS = 7
_PUBLISHED_SHOTS = 1e12


class Finished(NamedTuple):
    seconds: float
    peak_gib: float
    printed: bytes


def _python(scratch: str, cache: str, *words: str) -> Finished:
    """Run Python. As in an installation, it keeps its bytecode, here in `scratch`."""
    environment = os.environ | {
        "JAXQED_CACHE": f"{scratch}/{cache}",
        "PYTHONPYCACHEPREFIX": f"{scratch}/bytecode",
        "PYTHONDONTWRITEBYTECODE": "",
    }
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *words], env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"python {' '.join(words)} failed.")
    return Finished(time.perf_counter() - start, resident_bytes(usage) / 2**30, printed)


def analyze(_: Path) -> Iterator[Row]:
    words = "-m", "jaxqed", "analyze", "4,2,2", "--json"
    with tempfile.TemporaryDirectory() as scratch:
        _python(scratch, "bytecode only", *words)
        first = _python(scratch, "cache", *words)
        # In turns, so that a busy moment slows both alike.
        pairs = [
            (_python(scratch, "cache", *words), _python(scratch, "cache", "-c", _BARE))
            for _ in range(_REPEATS)
        ]
    check(json.loads(pairs[-1][0].printed)["efficiency"], values.RATES[0][-1])
    ours = statistics.median(own.seconds for own, _ in pairs)
    bare = statistics.median(own.seconds for _, own in pairs)
    work = "`jaxqed analyze 4,2,2`, from the cache"
    yield Row(work, Timing(0, first.seconds, ours), ours, "import JAX, jit once", bare)


def cultivation_5(folder: Path) -> Iterator[Row]:
    path = (folder / "cultivation_d5.stim").resolve()
    [(discard, error)] = [row[2:] for row in values.CIRCUITS if row[:2] == (path.name, 1)]
    sampling = _PUBLISHED_SHOTS / 2 / peers.shot_rate(stim.Circuit.from_file(path), 1 - discard)
    words = "-m", "jaxqed", "circuit", str(path), "--json"
    with tempfile.TemporaryDirectory() as scratch:
        # What is done once after installing, bytecode and Numba's machine code, is not timed.
        _python(scratch, "installing", *words)
        for work, cache, options in (
            ("`jaxqed circuit cultivation_d5.stim`", "cache", ()),
            ("the same, from the cache", "cache", ()),
            ("the same with `--budget`, cache empty", "another", ("--budget",)),
        ):
            done = _python(scratch, cache, *words, *options)
            check(json.loads(done.printed)["logical_error"], error)
            timing = Timing(0, done.seconds, 0)
            peer = "Stim, 10^12 shots on two cores"
            remark = f"its peak is {done.peak_gib:.1f} GiB"
            yield Row(work, timing, done.seconds, peer, sampling, True, remark)


CASES = {"command": analyze, "d5-command": cultivation_5}
NEEDS_CIRCUITS = ("d5-command",)
