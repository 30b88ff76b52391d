"""Run each case in a fresh process, and print one Markdown table."""

import argparse
import os
import platform
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import stim

from experiments.benchmark import (
    cases,
    commands,
    decoded,
    estimates,
    leaky,
    learned,
    release,
    small,
    wide,
)
from experiments.benchmark.clock import Row, peak_bytes
from jaxqed.limits import format_bytes

CASES = small.CASES | commands.CASES | release.CASES | cases.CASES | wide.CASES | estimates.CASES
CASES |= decoded.CASES | learned.CASES | leaky.CASES
NEEDS_CIRCUITS = ("d3", *commands.NEEDS_CIRCUITS, *release.NEEDS_CIRCUITS)
NEEDS_CIRCUITS += (*wide.NEEDS_CIRCUITS, *estimates.NEEDS_CIRCUITS, *leaky.NEEDS_CIRCUITS)
NEEDS_CIRCUITS += decoded.NEEDS_CIRCUITS
HEADINGS = ("work", "plan", "first call", "warm", "peak", "beside", "its time", "ours is", "note")


def duration(seconds: float) -> str:
    for unit, size in (("years", 3.156e7), ("days", 86400), ("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{float(f'{seconds / size:.3g}'):g} {unit}"
    return ""


def line(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def show(row: Row) -> None:
    ratio = ""
    if row.peer:
        factor = max(row.peer_seconds / row.seconds, row.seconds / row.peer_seconds)
        shown = f"{float(f'{factor:.2g}'):,.0f}" if factor >= 100 else f"{factor:.1f}"
        shown = f"{factor:.0e}" if factor >= 1e8 else shown
        ratio = f"{shown}x {'faster' if row.seconds < row.peer_seconds else 'the time'}"
    times = map(duration, vars(row.timing).values())
    theirs = duration(row.peer_seconds) + " †" * row.extrapolated
    line(row.work, *times, format_bytes(peak_bytes()), row.peer, theirs, ratio, row.remark)


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmark", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)} (default: all)")
    parser.add_argument("--circuits", type=Path, help="the folder with the published circuits")
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release to compare")
    parser.add_argument("--clifft", help="a Python that has Clifft (default: this one)")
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
    environment = os.environ | {"JAX_ENABLE_X64": str(int(not args.float32)), "JAXQED_CACHE": "off"}
    environment |= {release.VARIABLE: str(args.release.resolve())} if args.release else {}
    environment |= {wide.CLIFFT_VARIABLE: args.clifft} if args.clifft else {}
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
