"""Run each case in a fresh process, and print one Markdown table."""

import argparse
import os
import platform
import resource
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import stim

from experiments.benchmark.cases import CASES
from experiments.benchmark.clock import Row
from jaxqed.limits import format_bytes

NEEDS_CIRCUITS = ("d3", "d5", "d5-slope")
HEADINGS = ("work", "plan", "first call", "warm", "peak", "beside", "its time", "ours is", "note")


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{float(f'{seconds / size:.3g}'):g} {unit}"
    return ""


def peak_bytes() -> int:
    """The most that this case has held so far, on the device if that is not the CPU."""
    stats = jax.local_devices()[0].memory_stats() or {}
    unit = 1 if sys.platform == "darwin" else 1024
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return stats.get("peak_bytes_in_use") or max(usage.ru_maxrss for usage in usages) * unit


def line(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def show(row: Row) -> None:
    ratio = ""
    if row.peer:
        factor = max(row.peer_seconds / row.seconds, row.seconds / row.peer_seconds)
        shown = f"{float(f'{factor:.2g}'):,.0f}" if factor >= 100 else f"{factor:.1f}"
        ratio = f"{shown}x {'faster' if row.seconds < row.peer_seconds else 'the time'}"
    times = map(duration, vars(row.timing).values())
    theirs = duration(row.peer_seconds) + " †" * row.extrapolated
    line(row.work, *times, format_bytes(peak_bytes()), row.peer, theirs, ratio, row.remark)


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmark", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)} (default: all)")
    parser.add_argument("--circuits", type=Path, help="the folder with cultivation_d3/d5.stim")
    parser.add_argument("--float32", action="store_true", help="measure single precision")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {', '.join(CASES)}")
    if args.inside:
        for row in CASES[args.cases[0]](args.circuits):
            show(row)
        return
    # Asking for the devices here would hold a GPU's memory while the cases need it.
    probe = "import jax; print(jax.device_count(), 'x', jax.devices()[0].device_kind)"
    devices = subprocess.check_output([sys.executable, "-c", probe], text=True).strip()
    print(
        f"{devices}, {os.cpu_count()} cores; Python {platform.python_version()}, "
        f"JAX {jax.__version__}, NumPy {np.__version__}, Stim {stim.__version__}. "
        "† marks an extrapolated time.\n"
    )
    line(*HEADINGS)
    line(*["---"] * len(HEADINGS))
    environment = os.environ | {"JAX_ENABLE_X64": str(int(not args.float32))}
    for name in args.cases or CASES:
        if name in NEEDS_CIRCUITS and not args.circuits:
            line(name, *[""] * (len(HEADINGS) - 2), "skipped: needs --circuits")
            continue
        folder = ["--circuits", str(args.circuits)] if args.circuits else []
        inside = [sys.executable, "-m", "experiments.benchmark", "--inside", name, *folder]
        if status := subprocess.run(inside, env=environment).returncode:
            sys.exit(status)


if __name__ == "__main__":
    main()
