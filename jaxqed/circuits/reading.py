"""Stim circuits and detector error models from files."""

import os
import re
import sys
from collections.abc import Callable
from typing import Any, TypeAlias

import stim

from jaxqed.circuits import marks
from jaxqed.circuits.operations import Operation, require_nesting, rewritten, unescaped
from jaxqed.circuits.rotations import GATE_NAMES, stand_in_lines
from jaxqed.errors import JaxqedError, shorten, warn
from jaxqed.files.text import UNDECODED, normalize, read_text

# Name, tag, the rest. A tag keeps its case and may hold a '#'.
_LINE = re.compile(r"\s*([^\s\[(#]*)(\[[^\]]*\])?([^#]*)")
_NON_CLIFFORD = re.compile(r"TDG|CS|CS_DAG|CH|TOFFOLI|R_[XYZ]+")
_OTHER_DIALECTS = ("LEVEL_TRANSITION", "LEAKAGE_INTERACTION", "LOSS_INTERACTION")  # of Clifft
_MODEL_WORDS = ("error", "detector", "logical_observable", "shift_detectors")

Source: TypeAlias = stim.Circuit | stim.DetectorErrorModel


def read_circuit(path: str | os.PathLike[str]) -> Source:
    """A Stim circuit, or a detector error model if the file holds one.

    Unlike `stim.Circuit.from_file`, this takes any encoding and letter case, and its errors give
    the line. T gates and rotations become tagged stand-ins, such as `S[T]`.

    Args:
        path: The file.

    Returns:
        A `stim.Circuit` or a `stim.DetectorErrorModel`.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "magic.stim")
        ...     _ = path.write_text("T 0")
        ...     print(read_circuit(path))
        S[T] 0
    """
    return parse_circuit(read_text(path), str(path))


def parse_circuit(text: str, source: str) -> Source:
    lines = [_LINE.findall(line)[0] for line in normalize(text).split("\n")]
    names = {name.lower() for name, _, _ in lines} - {"", "}", "repeat"}
    if not names:
        raise JaxqedError(f"No instructions in {source}. Give a Stim circuit or error model.")
    is_model = "error" in names or names <= set(_MODEL_WORDS)
    if "loss" in names and names & {"ccz", "ccx"}:
        warn(
            f"{source} has LOSS beside CCZ or CCX. Those are read as T and CX gates, and a lost "
            "qubit skips each of them alone. If other gates are run, write them out."
        )
    parse = stim.DetectorErrorModel if is_model else stim.Circuit
    clean, depth = [], 0
    for number, (name, tag, rest) in enumerate(lines, 1):
        if UNDECODED in tag:
            raise JaxqedError(
                f"The tag on line {number} of {source} is in an unknown code page. "
                "Save the file as UTF-8."
            )
        rest = rest.upper().replace("REC[", "rec[").replace("SWEEP[", "sweep[")
        clean.append((name + tag + re.sub(r"^\s+\(", "(", rest)).rstrip())
        if not is_model:
            try:
                clean[-1] = _in_stim(name.upper(), tag[1:-1], rest) or clean[-1]
            except JaxqedError as cause:
                where = f"line {number} of {source} ({shorten(clean[-1])!r})"
                raise JaxqedError(f"Cannot read {where}: {cause}.") from None
        # Stim's parser recurses, so depth is checked before it runs.
        depth += (name + rest).count("{") - (name + rest).count("}")
        require_nesting(depth)
    try:
        # The final line end matters: Stim's parser never returns from an unclosed tag without it.
        return parse("\n".join(clean) + "\n")
    except (ValueError, IndexError) as error:
        raise _located(error, parse, clean, source) from None


def _in_stim(name: str, tag: str, rest: str) -> str | None:
    """The stand-ins for an instruction that Stim lacks. `rest` has its arguments and targets."""
    if name in GATE_NAMES:
        return "\n".join(stand_in_lines(name, tag, rest))
    if name in _OTHER_DIALECTS:
        raise JaxqedError(
            f"{name} belongs to a dialect of leakage that is not known here. Use LEAKAGE, RELAX, "
            "RL and HERALD_LEAKAGE_EVENT as deltakit-stim does, or LOSS as Clifft does"
        )
    written, bracket, targets = rest.rpartition(")")
    if not marks.is_spelled_so(name, bool(bracket)):
        return None
    try:
        args = tuple(map(float, written.strip().removeprefix("(").split(","))) if bracket else ()
    except ValueError:
        raise JaxqedError(f"the arguments of {name} are not numbers") from None
    op = marks.checked(Operation(name, tuple(targets.split()), args, unescaped(tag)))
    return str(marks.stand_in(op))


def as_stim(circuit: Any) -> Any:
    """A circuit of deltakit-stim as one of Stim, with stand-ins. Anything else as it is."""
    package = sys.modules.get("deltakit_stim")  # whoever has such a circuit has imported it
    if package is None or not isinstance(circuit, package.Circuit):
        return circuit
    text = rewritten(circuit, lambda op: [op])
    return parse_circuit(text, "the deltakit-stim circuit") if text else stim.Circuit()


def _located(
    error: Exception, parse: Callable[[str], Source], lines: list[str], source: str
) -> JaxqedError:
    for number, line in enumerate(lines, 1):
        if line.strip() == "}":
            continue
        try:
            parse(line + ("\n}\n" if line.endswith("{") else "\n"))
        except (ValueError, IndexError) as cause:
            name = _LINE.findall(line)[0][0].upper()
            if _NON_CLIFFORD.fullmatch(name):
                return JaxqedError(
                    f"Line {number} of {source} has the non-Clifford gate {name}, which is not "
                    f"known. Write it with these: {', '.join(sorted(GATE_NAMES))}."
                )
            reason = (
                "it has a character that is not ASCII" if isinstance(cause, UnicodeError) else cause
            )
            return JaxqedError(
                f"Cannot read line {number} of {source} ({shorten(line)!r}) as Stim: {reason}"
            )
    return JaxqedError(f"Cannot read {source} as Stim: {error}")
