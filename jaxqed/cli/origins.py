"""The gate that each location belongs to, and its line in the user's file."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import stim

from jaxqed.circuits.marks import marking, varying
from jaxqed.circuits.operations import Operation, qubits_of, unroll
from jaxqed.circuits.reading import parse_circuit
from jaxqed.circuits.rotations import rotations_of
from jaxqed.files.text import read_text
from jaxqed.hardware.qasm import is_qasm, operations_by_line
from jaxqed.noise.ticks import acts

_MARK = "jaxqed line"


class Origin(NamedTuple):
    gate: str = ""
    line: int | None = None

    def __str__(self) -> str:
        return ", ".join(filter(None, [self.gate, f"line {self.line}" if self.line else ""]))


class _Use(NamedTuple):
    """One application of an instruction. `key` finds it again after noise has been added."""

    op: Operation
    qubits: tuple[int, ...]
    key: tuple
    tick: int
    line: int | None


def _uses(operations: list[Operation]) -> Iterator[_Use]:
    seen: Counter[tuple] = Counter()
    tick, line = 0, None
    for op in operations:
        tick += op.name == "TICK"
        if op.tag == _MARK:
            line = int(op.args[0])
        elif op.is_noisy or op.is_marking or acts(op):
            for group in op.groups():
                kind = (marking(op) or op).name, group
                seen[kind] += 1
                qubits = () if op.name == "MPAD" else qubits_of(group)
                yield _Use(op._replace(targets=group), qubits, (*kind, seen[kind]), tick, line)


def _lines(path: str) -> dict[tuple, int | None]:
    numbered = (
        operations_by_line(path) if is_qasm(path) else enumerate(read_text(path).split("\n"), 1)
    )
    marked = "\n".join(f"SHIFT_COORDS[{_MARK}]({number})\n{text}" for number, text in numbered)
    circuit = parse_circuit(marked, path)
    assert isinstance(circuit, stim.Circuit)
    return {use.key: use.line for use in _uses(unroll(circuit))}


def origins(operations: list[Operation], path: str | None) -> list[Origin]:
    """One for each location of the noisy `operations`, which came from the file `path`."""
    uses, lines = list(_uses(operations)), _lines(path) if path else {}
    before, after = _neighbours(uses), _neighbours(uses[::-1])[::-1]
    found = []
    for use, earlier, later in zip(uses, before, after, strict=True):
        own = marking(use.op)
        count = len(varying(own)) if own else int(use.op.is_noisy)
        if not count:
            continue
        # A flip beside a measurement is that measurement's, and any other channel follows its gate.
        precedes = later and later.op.measurements and use.op.name.endswith("_ERROR") and not own
        if acts(use.op) or (own and use.op.measurements):
            words, gate = "", use
        elif later and later.tick == use.tick and precedes and use.op.tag != "reset":
            words, gate = "before ", later
        elif earlier and earlier.tick == use.tick and use.op.tag not in ("idle", "waiting"):
            words, gate = "after ", earlier
        elif earlier:
            words, gate = "idle since ", earlier
        else:
            found.append(Origin("at the start", lines.get(use.key)))
            continue
        tag = gate.op.tag if rotations_of(gate.op) or gate.op.name == "II" else ""
        spelled = (marking(gate.op) or gate.op)._replace(args=(), tag=tag)
        found += [Origin(words + str(spelled), lines.get(gate.key))] * count
    return found


def _neighbours(uses: list[_Use]) -> list[_Use | None]:
    """For each use, the latest gate before it on any of its qubits."""
    latest: dict[int, int] = {}
    found = []
    for i, use in enumerate(uses):
        own = [latest[qubit] for qubit in use.qubits if qubit in latest]
        found.append(uses[max(own)] if own else None)
        if acts(use.op):
            latest |= dict.fromkeys(use.qubits, i)
    return found
