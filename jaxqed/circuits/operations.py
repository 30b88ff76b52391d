"""A circuit as a flat list of lines.

Stim parses text far faster than it appends instructions, so circuits are rewritten as text.
"""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple

import stim

from jaxqed import limits
from jaxqed.errors import JaxqedError

_HEAD = re.compile(r"\w+(?:\[[^\]]*\])?(?:\([^)]*\))?")
_QUBIT = re.compile(r"(?:^|\*)!?[XYZ]?([0-9]+)")
_ESCAPES = str.maketrans({"\\": r"\B", "]": r"\C", "\n": r"\n", "\r": r"\r"})

MARKING_TAG = "jaxqed:"  # what the tag of a stand-in for leakage or loss starts with

gate_data = cache(stim.gate_data)


class Operation(NamedTuple):
    """One Stim instruction, with its targets as text. A Pauli product is one target."""

    name: str
    targets: tuple[str, ...] = ()
    args: tuple[float, ...] = ()
    tag: str = ""

    def __str__(self) -> str:
        head, targets, args, tag = self
        if tag:
            head += f"[{tag if tag.isalnum() else tag.translate(_ESCAPES)}]"
        if args:
            head += f"({','.join(map(repr, args))})"
        return " ".join((head, *targets))

    def groups(self) -> Iterator[tuple[str, ...]]:
        """The targets of each separate application of the instruction."""
        if self.name in ("E", "ELSE_CORRELATED_ERROR"):
            return iter([self.targets])
        size = 2 if gate_data(self.name).is_two_qubit_gate else 1
        return (self.targets[i : i + size] for i in range(0, len(self.targets), size))

    def exempted(self) -> "Operation":
        """The same, tagged so that a noise model leaves it alone."""
        if self.tag.rpartition(",")[2] == "noiseless":
            return self
        return self._replace(tag=f"{self.tag},noiseless" if self.tag else "noiseless")

    @property
    def is_noisy(self) -> bool:
        """Whether its arguments are probabilities. An I_ERROR other than damping has none."""
        if self.name in ("I_ERROR", "II_ERROR") or self.is_marking:
            return self.is_damping
        data = gate_data(self.name)
        can_fail = data.is_noisy_gate or data.produces_measurements
        return can_fail and bool(self.args)

    @property
    def is_marking(self) -> bool:
        """Whether it stands in for an instruction of leakage or loss: see `marks.py`."""
        return self.tag.startswith(MARKING_TAG)

    @property
    def is_damping(self) -> bool:
        return self.name == "I_ERROR" and self.tag.lower().startswith("amplitude_damping")

    @property
    def measurements(self) -> int:
        """How many results it appends to the record."""
        data = gate_data(self.name)
        return len(self.targets) >> data.is_two_qubit_gate if data.produces_measurements else 0


def unescaped(tag: str) -> str:
    """A tag as it is meant, from its spelling in a file."""
    plain = {escape: chr(code) for code, escape in _ESCAPES.items()}
    return re.sub(r"\\.", lambda match: plain.get(match[0], match[0]), tag)


def qubits_of(targets: Iterable[str]) -> tuple[int, ...]:
    """The qubits that `targets` name, leaving out record and sweep bits."""
    found: list[int] = []
    for target in targets:
        found.extend(map(int, [target] if target.isdigit() else _QUBIT.findall(target)))
    return tuple(found)


def require_circuit(circuit: object) -> None:
    if not isinstance(circuit, stim.Circuit):
        raise JaxqedError(
            f"Expected a stim.Circuit, not {type(circuit).__name__}. "
            "Use jaxqed.read_circuit for a file, or stim.Circuit for text."
        )


def unroll(circuit: stim.Circuit) -> list[Operation]:
    """The circuit without REPEAT blocks, refused first if that would be too long."""
    require_circuit(circuit)
    require_unrollable(circuit)
    limits.require_at_most(
        circuit.num_qubits,
        limits.CIRCUIT_QUBITS,
        "qubits in the circuit (its largest index + 1)",
        "Number the qubits from 0 without gaps.",
    )
    return _unrolled(circuit)


class Unrolled(NamedTuple):
    """A circuit that has been read. Everything after the edge works from this."""

    operations: list[Operation]
    detectors: int
    observables: int

    @classmethod
    def of(cls, circuit: stim.Circuit) -> "Unrolled":
        return cls(unroll(circuit), circuit.num_detectors, circuit.num_observables)


def require_unrollable(source: stim.Circuit | stim.DetectorErrorModel) -> None:
    limits.require_at_most(
        _unrolled_size(source, 0),
        limits.UNROLLED_TARGETS,
        "targets once REPEAT blocks are unrolled",
        "Repeat fewer times; a CycleModel's trajectory handles long runs of one check.",
    )
    limits.require_at_most(
        source.num_detectors, limits.UNROLLED_TARGETS, "detectors", "Number them from 0."
    )
    limits.require_at_most(
        source.num_observables, limits.OBSERVABLES, "observables", "Number them from 0."
    )


def require_nesting(depth: int) -> None:
    limits.require_at_most(depth, limits.NESTING, "nested REPEAT blocks", "Merge some of them.")


def _unrolled_size(source: stim.Circuit | stim.DetectorErrorModel, depth: int) -> int:
    require_nesting(depth)
    if not depth and (lines := _flat_lines(source)):
        return sum(line.count(" ") or 1 for line in lines)
    return sum(
        item.repeat_count * max(1, _unrolled_size(item.body_copy(), depth + 1))
        if isinstance(item, stim.CircuitRepeatBlock | stim.DemRepeatBlock)
        else max(1, str(item).count(" "))
        for item in source
    )


def _flat_lines(source: stim.Circuit | stim.DetectorErrorModel) -> list[str]:
    """The text of each instruction, or nothing if there is a block.

    Asking Stim for one instruction takes as long as printing ten.
    """
    lines = str(source).split("\n")
    return lines if len(lines) == len(source) and lines[0] else []


def _from_line(circuit: stim.Circuit, number: int, line: str) -> Operation:
    head, *targets = line.split()
    if "[" in head or "," in head:
        return _operation(circuit[number])
    name, bracket, _ = head.partition("(")
    # The text rounds an argument to six digits.
    arguments = tuple(circuit[number].gate_args_copy()) if bracket else ()
    return Operation(name, tuple(targets), arguments)


def _unrolled(circuit: stim.Circuit) -> list[Operation]:
    if lines := _flat_lines(circuit):
        return [_from_line(circuit, number, line) for number, line in enumerate(lines)]
    operations: list[Operation] = []
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            body = _unrolled(item.body_copy())
            if item.tag.strip().lower() == "noiseless":
                body = [op if op.is_noisy else op.exempted() for op in body]
            operations += body * item.repeat_count
        else:
            operations.append(_operation(item))
    return operations


def _operation(item: Any) -> Operation:
    targets = tuple(_HEAD.sub("", str(item), count=1).split())
    return Operation(item.name, targets, tuple(item.gate_args_copy()), item.tag)


def assemble(operations: Iterable[Operation]) -> stim.Circuit:
    return stim.Circuit("\n".join(map(str, operations)))


def detect_all_measurements(operations: list[Operation]) -> list[Operation]:
    """A circuit without detectors accepts when every measurement gives its noiseless value."""
    if any(op.name == "DETECTOR" for op in operations):
        return operations
    count = sum(op.measurements for op in operations)
    return operations + [Operation("DETECTOR", (f"rec[{-i}]",)) for i in range(count, 0, -1)]


def only_detectors(operations: list[Operation], kept: Iterable[int]) -> list[Operation]:
    """The other detectors are emptied, so that they cost nothing and may be random."""
    indices, wanted = itertools.count(), set(kept)
    return [
        Operation("DETECTOR") if op.name == "DETECTOR" and next(indices) not in wanted else op
        for op in operations
    ]


def rewritten(circuit: stim.Circuit, rewrite: Callable[[Operation], Iterable[Operation]]) -> str:
    """The circuit's text with each operation replaced. It keeps REPEAT blocks, and every digit."""
    lines: list[str] = []
    for item in circuit:
        if item.name == "REPEAT":  # the circuit may be of a fork of Stim, with classes of its own
            head = Operation("REPEAT", (str(item.repeat_count), "{"), (), item.tag)
            lines += [str(head), rewritten(item.body_copy(), rewrite), "}"]
        else:
            lines += map(str, rewrite(_operation(item)))
    return "\n".join(lines)


def exact_text(source: stim.Circuit | stim.DetectorErrorModel) -> str:
    return rewritten(source, lambda op: [op]) if isinstance(source, stim.Circuit) else str(source)
