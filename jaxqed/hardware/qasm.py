"""OpenQASM files of either version."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import stim

from jaxqed import limits
from jaxqed.circuits.operations import Operation
from jaxqed.errors import JaxqedError
from jaxqed.files.text import read_text
from jaxqed.hardware.circuits import Parities, as_stim, require_installed
from jaxqed.hardware.steps import Program

_COMMENT = re.compile(r"//.*|/\*[\s\S]*?\*/")
_VERSION_2 = re.compile(r'OPENQASM\s+2|\A\s*include\s*"(?:qelib1|hqslib1)', re.IGNORECASE)
_DECLARED = re.compile(r"(?:[qc]reg\s+\w+|bit)\s*\[\s*([0-9]{1,30})|\$([0-9]{1,30})")


def is_qasm(path: str | os.PathLike[str]) -> bool:
    """Whether a file is OpenQASM, by its suffix or its first statement."""
    if Path(path).suffix.lower() in (".qasm", ".qasm2", ".qasm3"):
        return True
    with contextlib.suppress(JaxqedError):
        return without_comments(path).lstrip().upper().startswith("OPENQASM")
    return False


def read_qasm(
    path: str | os.PathLike[str], checks: Parities = (), observables: Parities = ()
) -> stim.Circuit:
    """The noiseless circuit in an OpenQASM 2 or 3 file. See `from_qiskit`."""
    return as_stim(_program(path), checks, observables)


def operations_by_line(path: str | os.PathLike[str]) -> Iterator[tuple[int, Operation]]:
    """Each operation of a readable file, after the line on which its statement begins."""
    return ((step.line, op) for step in _program(path).steps for op in step.operations)


def without_comments(path: str | os.PathLike[str]) -> str:
    """A file's text, with every line where it was."""
    return _COMMENT.sub(lambda found: "\n" * found[0].count("\n"), read_text(path))


def _program(path: str | os.PathLike[str]) -> Program:
    text = without_comments(path)
    if not text.strip():
        raise JaxqedError(f"No instructions in {path}. Give an OpenQASM program.")
    size = max((int(a or b) for a, b in _DECLARED.findall(text)), default=0)
    limits.require_at_most(size, limits.CIRCUIT_QUBITS, "bits in a register", "Declare fewer.")
    require_installed("qiskit")
    require_installed("openqasm3.parser")
    from jaxqed.hardware import qasm2, qasm3
    from jaxqed.hardware.qasm_values import UnreadableError

    version = 2 if _VERSION_2.search(text) else 3
    program = Program(written=text.count(";"))
    try:
        if version == 2:
            qasm2.read(text, Path(path).parent, program)
        else:
            qasm3.read(text, program)
    except (UnreadableError, ArithmeticError, RecursionError) as error:
        line = getattr(error, "line", None) or program.line
        place = f"line {line}: " if line else ""
        raise JaxqedError(f"Cannot read {path} as OpenQASM {version}: {place}{error}") from None
    return program
