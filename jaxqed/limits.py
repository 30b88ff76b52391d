"""Sizes past which a job is refused instead of hanging or exhausting memory."""

import math
import os
import sys
from functools import cache
from pathlib import Path

import jax

from jaxqed.errors import JaxqedError, TooLargeError

FILE_BYTES = 64 * 2**20
CODE_QUBITS = 4096
CIRCUIT_QUBITS = 20_000
OBSERVABLES = 20_000
UNROLLED_TARGETS = 5_000_000
SIGNED_BITS = 30_000  # the work on the host grows with its square
NESTING = 50
CYCLES = 10_000_000
AXIS_POINTS = 10_000_000
GRID_POINTS = 1_000_000_000
JOB_LAYERS = 2000
SYMMETRY_QUBITS = 16
TAYLOR_ORDER = 40
REGISTER_BITS = 30  # indices are int32

MEMORY_VARIABLE = "JAXQED_MEMORY_GIB"


def require_at_most(count: int, limit: int, what: str, remedy: str) -> None:
    """Refuse `count` of `what` if it passes `limit`."""
    if count > limit:
        shown = f"{count:,}" if count < 10**18 else f"about 10^{int(math.log10(count))}"
        raise TooLargeError(f"Too many {what}: {shown}, and the limit is {limit:,}. {remedy}")


def memory_limit() -> int:
    """Bytes that one computation may use: `JAXQED_MEMORY_GIB`, or 70% of what there is."""
    text = os.environ.get(MEMORY_VARIABLE)
    if not text:
        return int(0.7 * min(_capacities(), default=8 * 2**30))
    try:
        gib = float(text)
    except ValueError:
        gib = math.nan
    if not 0 < gib < math.inf:
        raise JaxqedError(f"{MEMORY_VARIABLE} is {text!r}. Set it to a positive number of GiB.")
    return int(gib * 2**30)


@cache
def _capacities() -> list[int]:
    device = jax.local_devices()[0].memory_stats()
    if device and "bytes_limit" in device:
        return [device["bytes_limit"]]
    if sys.platform == "win32":
        return []
    import resource

    found = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            found.append(int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        # JAX's libraries and threads take about 2 GiB of addresses before any array exists.
        found.append(max(address_space - 2 * 2**30, address_space // 8))
    return found


def format_bytes(count: int) -> str:
    """`count` in the largest binary unit that keeps it above 1."""
    if count >= 2**70:
        return f"2^{count.bit_length() - 1} bytes"
    power = max(count.bit_length() - 1, 0) // 10
    value = count / 1024**power
    digits = f"{value:.0f}" if value >= 100 else f"{value:.3g}"
    return f"{digits} {['bytes', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB', 'EiB'][power]}"


def require_memory(needed: int, what: str, remedy: str) -> None:
    """Refuse `what` if it needs more bytes than the memory limit."""
    limit = memory_limit()
    if needed > limit:
        raise TooLargeError(
            f"{what} needs {format_bytes(needed)}, and the memory limit is "
            f"{format_bytes(limit)} ({MEMORY_VARIABLE} changes it). {remedy}"
        )
