"""The same jobs in an earlier release, whose checkout `JAXQED_RELEASE` names."""

import os
import subprocess
import sys
import time
from collections.abc import Callable

_PROGRAM = """
import sys, time, jax, jaxqed
model = {model}
jax.block_until_ready({job})
start = time.perf_counter()
jax.block_until_ready({job})
print(time.perf_counter() - start)
"""

VARIABLE = "JAXQED_RELEASE"


def _run(*arguments: str) -> str:
    folder = os.environ[VARIABLE]
    environment = os.environ | {"PYTHONPATH": folder}
    return subprocess.check_output(
        [sys.executable, *arguments],
        cwd=folder,
        env=environment,
        text=True,
        stderr=subprocess.DEVNULL,
    )


def warm_seconds(model: str, job: str) -> float:
    return float(_run("-c", _PROGRAM.format(model=model, job=job)))


def command_seconds(*words: str) -> float:
    start = time.perf_counter()
    _run("-m", "jaxqed", *words)
    return time.perf_counter() - start


def peer(seconds: Callable[[], float]) -> tuple[str, float]:
    return ("the release", seconds()) if os.environ.get(VARIABLE) else ("", 0.0)
