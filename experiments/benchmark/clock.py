"""Timing, and the record of one comparison."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np


@dataclass
class Timing:
    """Seconds to plan, to make the first call (which compiles), and to make a later one."""

    plan: float
    first: float
    warm: float

    @property
    def cold(self) -> float:
        return self.plan + self.first


@dataclass
class Row:
    """`seconds` is the time of ours that is compared with the peer's."""

    work: str
    timing: Timing
    seconds: float
    peer: str = ""
    peer_seconds: float = 0.0
    extrapolated: bool = False
    remark: str = ""


def once(job: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(job())
    return time.perf_counter() - start, result


def warm(job: Callable[[], Any], seconds: float = 2.0) -> float:
    """The median over about `seconds` of calls, and at least one."""
    times: list[float] = []
    while sum(times) < seconds:
        times.append(once(job)[0])
    return statistics.median(times)


def measure(build: Callable[[], Any], job: Callable[[Any], Any]) -> tuple[Timing, Any, Any]:
    """Time `job` on the model that `build` makes. Returns the model and the result too."""

    def planned() -> Any:
        model = build()
        model.cost()
        return model

    plan, model = once(planned)
    first, result = once(lambda: job(model))
    return Timing(plan, first, warm(lambda: job(model))), model, result


def check(found: Any, wanted: Any, tolerance: float = 1e-7) -> float:
    """The largest relative error. In float64 it must be within `tolerance`."""
    error = float(np.max(np.abs(np.asarray(found, float) / np.asarray(wanted, float) - 1)))
    if not error <= (tolerance if jax.config.jax_enable_x64 else 0.1):
        raise SystemExit(f"Wrong result: {found} is not {wanted}.")
    return error


def resident_bytes(usage: resource.struct_rusage) -> int:
    """A process's peak memory, which only macOS gives in bytes."""
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def peak_bytes() -> int:
    """The most that this case has held so far, on the device if that is not the CPU."""
    stats = jax.local_devices()[0].memory_stats() or {}
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return stats.get("peak_bytes_in_use") or max(map(resident_bytes, usages))
