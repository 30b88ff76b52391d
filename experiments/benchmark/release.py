"""The same jobs in an earlier release, whose checkout `JAXQED_RELEASE` names."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple
from pathlib import Path

import numpy as np

from experiments.benchmark.clock import Row, Timing, check

VARIABLE = "JAXQED_RELEASE"
_TURNS = 3

# It prints the seconds to plan, for the first call and for a warm one, and then the result.
_PROGRAM = """
import statistics, time, jax, jaxqed, numpy as np, stim
def timed(job):
    start = time.perf_counter()
    result = jax.block_until_ready(job())
    return time.perf_counter() - start, result
start = time.perf_counter()
model = {model}
model.cost()
plan = time.perf_counter() - start
job = {job}
first, result = timed(job)
times = [timed(job)[0]]
while sum(times) < 1:
    times.append(timed(job)[0])
print(plan, first, statistics.median(times), float(np.sum(result)))
"""

_ERROR = "lambda: model.rates().logical_error"
_CYCLE_ERROR = "lambda: model.rates({'eps': 1e-4, 'eta': 1e-4}, 10).logical_error"
_SLOPE = "jax.jit(jax.grad(lambda s: model.rates({'scale': s}).logical_error))"
_GRID = "eps=np.geomspace(1e-4, 1e-2, 100), eta=np.geomspace(1e-4, 1e-2, 100), m=np.arange(1, 101)"
_MEMORY = (
    "stim.Circuit.generated('surface_code:rotated_memory_z', distance=3, rounds=100, "
    "after_clifford_depolarization=1e-4, before_measure_flip_probability=1e-4)"
)


def timed(model: str, job: str, checkout: str | Path | None = None) -> tuple[Timing, float]:
    """The times and the result of a job in a fresh process, in the release unless told where.

    `model` and `job` are Python expressions, and `job` is a function that may use `model`.
    """
    folder = str(checkout or os.environ[VARIABLE])
    printed = subprocess.check_output(
        [sys.executable, "-c", _PROGRAM.format(model=model, job=job)],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": folder},
        text=True,
    )
    *seconds, result = map(float, printed.split())
    return Timing(*seconds), result


def peer(seconds: Callable[[], float]) -> tuple[str, float]:
    return ("the release", seconds()) if os.environ.get(VARIABLE) else ("", 0.0)


def circuit_model(path: Path, options: str = "") -> str:
    return f"jaxqed.CircuitModel(jaxqed.read_circuit({str(path.resolve())!r}), {options})"


def cycle_model(name: str) -> str:
    return f"jaxqed.CycleModel(jaxqed.Code.named({name!r}))"


def _best(runs: Sequence[tuple[Timing, float]]) -> tuple[Timing, float]:
    seconds = np.min([astuple(timing) for timing, _ in runs], 0)
    return Timing(*seconds), runs[0][1]


def quick_jobs(folder: Path) -> Iterator[Row]:
    """One quick job of each kind, cold and warm, beside the release."""
    if not os.environ.get(VARIABLE):
        yield Row("quick jobs", Timing(0, 0, 0), 0, remark="skipped: needs --release")
        return
    d3 = circuit_model(folder / "cultivation_d3.stim")
    decoded = circuit_model(folder / "surface_d3.stim", "'none', decoder='optimal'")
    sweep = f"lambda: jaxqed.sweep(model, {_GRID})['rejection'].values"
    jobs = {
        "steane, 10^6 points": (cycle_model("steane"), sweep),
        "steane rates": (cycle_model("steane"), _CYCLE_ERROR),
        "iceberg:100 rates": (cycle_model("iceberg:100"), _CYCLE_ERROR),
        "cultivation d=3": (d3, _ERROR),
        "cultivation d=3, gradient": (d3, f"lambda slope={_SLOPE}: slope(1.0)"),
        "with T gates": (circuit_model(folder / "cultivation_d3_t_gates.stim"), _ERROR),
        "d=3 memory, 100 rounds": (f"jaxqed.CircuitModel({_MEMORY})", _ERROR),
        "transversal_cx_d3": (circuit_model(folder / "transversal_cx_d3.stim"), _ERROR),
        "surface d=3, optimal decoder": (decoded, _ERROR),
    }
    for work, (model, job) in jobs.items():
        # In turns, and the best of each, since a shared machine's speed drifts by a third.
        here = Path(__file__).parents[2]
        turns = [(timed(model, job, here), timed(model, job)) for _ in range(_TURNS)]
        (ours, found), (theirs, wanted) = map(_best, zip(*turns, strict=True))
        check(found, wanted)
        yield Row(f"{work}, cold", ours, ours.cold, "the release", theirs.cold)
        yield Row(f"{work}, warm", ours, ours.warm, "the release", theirs.warm)


CASES = {"release": quick_jobs}
NEEDS_CIRCUITS = ("release",)
