"""OpenQASM 2 and 3 files, through Qiskit's parsers."""

import contextlib
import io
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import stim

from jaxqed import limits
from jaxqed.circuits.operations import Operation
from jaxqed.errors import JaxqedError, shorten
from jaxqed.files.text import read_text
from jaxqed.hardware.circuits import Parities, Record, from_qiskit, require_installed
from jaxqed.hardware.steps import flat_steps

_COMMENT = re.compile(r"//.*|/\*[\s\S]*?\*/")
_VERSION_2 = re.compile(r'OPENQASM\s+2|\A\s*include\s*"(?:qelib1|hqslib1)', re.IGNORECASE)
_DECLARED = re.compile(r"(?:[qc]reg\s+\w+|bit)\s*\[\s*([0-9]{1,30})|\$([0-9]{1,30})")
_STATEMENT_END = re.compile(r"[;{}]")
_CONTINUED = re.compile(r"\s*(?:else\b|[];{])")
_QUANTINUUM_LIBRARY = re.compile(r'"hqslib1(?:_dev)?\.inc"')
# Qiskit's parser takes no name with a capital first.
_QUANTINUUM_NAMES = {"U1q": "u1q", "Rz": "rz", "RZZ": "rzz", "ZZ": "zzmax"}


def is_qasm(path: str | os.PathLike[str]) -> bool:
    """Whether a file is OpenQASM, by its suffix or its first statement."""
    if Path(path).suffix.lower() in (".qasm", ".qasm2", ".qasm3"):
        return True
    with contextlib.suppress(JaxqedError):
        return _COMMENT.sub("", read_text(path)).lstrip().upper().startswith("OPENQASM")
    return False


def read_qasm(
    path: str | os.PathLike[str], checks: Parities = (), observables: Parities = ()
) -> stim.Circuit:
    """The noiseless circuit in an OpenQASM 2 or 3 file. See `from_qiskit`."""
    return from_qiskit(_parsed(_without_comments(path), path), checks, observables)


def operations_by_line(path: str | os.PathLike[str]) -> Iterator[tuple[int, Operation]]:
    """Each operation of a readable file, after the line on which its statement begins.

    Qiskit keeps no lines, so every statement is followed by a barrier, and those are counted.
    """
    marked, lines, line, depth, start, text = [], [], 1, 0, 0, _without_comments(path)
    for end in _STATEMENT_END.finditer(text):
        depth += (end[0] == "{") - (end[0] == "}")
        if depth or end[0] == "{" or _CONTINUED.match(text, end.end()):
            continue
        statement, start = text[start : end.end()], end.end()
        words = statement.lstrip()
        if not re.match(r"barrier\b", words):
            marked.append(statement + " barrier;")
            lines.append(line + statement[: -len(words)].count("\n"))
        line += statement.count("\n")
    steps, record = flat_steps(_parsed("".join(marked), path)), Record()
    ends = [step.kind == "barrier" and " in " not in step.where for step in steps]
    count = len(lines) - sum(ends)  # a barrier before the first qubit may be dropped
    for step, is_end in zip(steps, ends, strict=True):
        count += is_end
        yield from ((lines[count], op) for op in record.operations(step))


def _without_comments(path: str | os.PathLike[str]) -> str:
    return _COMMENT.sub(lambda found: "\n" * found[0].count("\n"), read_text(path))


def _parsed(text: str, path: str | os.PathLike[str]) -> Any:
    if not text.strip():
        raise JaxqedError(f"No instructions in {path}. Give an OpenQASM program.")
    size = max((int(a or b) for a, b in _DECLARED.findall(text)), default=0)
    limits.require_at_most(size, limits.CIRCUIT_QUBITS, "bits in a register", "Declare fewer.")
    qiskit, version = require_installed("qiskit"), 2 if _VERSION_2.search(text) else 3
    if version == 3:
        require_installed("qiskit_qasm3_import")
    printed = io.StringIO()
    try:
        # The parser of version 3 prints the place of a syntax error instead of raising it.
        with contextlib.redirect_stderr(printed):
            return _version_2(text, path) if version == 2 else qiskit.qasm3.loads(text)
    except Exception as error:  # The parsers' errors have no common base.
        raise JaxqedError(
            f"Cannot read {path} as OpenQASM {version}: {_cause(error, printed.getvalue())}"
        ) from None


def _cause(error: Exception, printed: str) -> str:
    token = getattr(next(iter(getattr(error.__cause__, "args", ())), None), "offendingToken", None)
    if token is not None:
        return f"line {token.line}: unexpected {shorten(token.text)!r}."
    cause = getattr(error, "message", "") or printed.strip() or str(error) or "a syntax error"
    return shorten(re.sub(r"^(?:<input>:|L)?([0-9]+)[,:]C?[0-9]+:", r"line \1:", cause), 300)


def _version_2(text: str, path: str | os.PathLike[str]) -> Any:
    from qiskit import qasm2
    from qiskit.circuit.library import RGate, RZZGate

    known = [*qasm2.LEGACY_CUSTOM_INSTRUCTIONS]
    if _QUANTINUUM_LIBRARY.search(text):
        text = _QUANTINUUM_LIBRARY.sub('"qelib1.inc"', text)
        text = re.sub(r"\w+", lambda word: _QUANTINUUM_NAMES.get(word[0], word[0]), text)
        known += [
            qasm2.CustomInstruction("u1q", 2, 1, RGate, builtin=True),
            qasm2.CustomInstruction("zzmax", 0, 2, lambda: RZZGate(math.pi / 2), builtin=True),
        ]
    # A gate that the file defines keeps that meaning, whatever Qiskit knows by its name.
    defined = set(re.findall(r"\bgate\s+(\w+)", text))
    return qasm2.loads(
        text,
        include_path=(Path(path).parent,),
        custom_instructions=[gate for gate in known if gate.name not in defined],
        custom_classical=qasm2.LEGACY_CUSTOM_CLASSICAL,
    )
