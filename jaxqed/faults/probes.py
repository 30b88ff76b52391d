"""A circuit's locations, with its noise replaced by one numbered probe for each basis fault."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxqed.circuits.operations import Operation, gate_data, qubits_of
from jaxqed.circuits.rotations import rotations_of
from jaxqed.engine.problem import Channel, Mask
from jaxqed.errors import JaxqedError, shorten
from jaxqed.faults.table import PAULI_CASES, XZ_BITS, FaultTable, Location, with_paulis

_HERALDED_CASES = tuple(1 | XZ_BITS[p] << 1 for p in "IXYZ")
_PAULI_CHANNELS = ("DEPOLARIZE1", "DEPOLARIZE2", "PAULI_CHANNEL_1", "PAULI_CHANNEL_2")
_CORRELATED = ("E", "ELSE_CORRELATED_ERROR")
_ONLY_PAULIS = str.maketrans("", "", "0123456789!*")
_INERT = ("TICK", "QUBIT_COORDS", "SHIFT_COORDS", "I_ERROR", "II_ERROR")
_PROBABILITY = (0.1,)

_qubits_of = lru_cache(maxsize=4096)(qubits_of)  # a long circuit names few groups many times


class Written(NamedTuple):
    """A channel as the circuit gives it."""

    probes: list[int]
    cases: Sequence[int]
    entries: list[tuple[int, tuple[float, ...]]]  # its locations, each with its arguments


class Probes:
    """In `operations`, a probe's tag is its number. Only a rotation keeps its own tag."""

    branches = False  # whether it added operations that only the signed walk can follow

    def __init__(self, operations: list[Operation], first: int = 0) -> None:
        self.operations: list[Operation] = []
        self.locations: list[Location] = []
        self.count = first
        self._channels: list[Written] = []
        self._chain: tuple[list, list, list] | None = None
        tick = 0
        for op in operations:
            tick += op.name == "TICK"
            self._take(op, tick)

    def _take(self, op: Operation, tick: int) -> None:
        if op.is_noisy:
            for group in op.groups():
                self._add(op, group, tick)
        elif op.name not in _INERT:
            args = op.args if op.name == "OBSERVABLE_INCLUDE" else ()
            tag = op.tag if op.tag and rotations_of(op) is not None else ""
            self.operations.append(Operation(op.name, op.targets, args, tag))

    def angles(self, written: Any) -> Any:
        """The angles of the rotations in `operations`, from those of the circuit."""
        return written

    def _probe(self, name: str, *targets: str) -> int:
        self.operations.append(Operation(name, targets, _PROBABILITY, str(self.count)))
        self.count += 1
        return self.count - 1

    def _paulis(self, qubits: Sequence[str]) -> list[int]:
        return [self._probe(name, qubit) for qubit in qubits for name in ("X_ERROR", "Z_ERROR")]

    def _add(self, op: Operation, group: tuple[str, ...], tick: int) -> None:
        entry = (len(self.locations), op.args)
        qubits = () if op.name == "MPAD" else _qubits_of(group)
        paulis = "".join(group).translate(_ONLY_PAULIS) if op.name in _CORRELATED else ""
        self.locations.append(Location(tick, op.name, with_paulis(qubits, paulis), op.tag))
        if op.name in _PAULI_CHANNELS:
            self._channels.append(Written(self._paulis(group), PAULI_CASES[len(group)], [entry]))
        elif op.name.startswith("HERALDED"):
            herald = self._probe("MPAD", str(int(group[0].startswith("!"))))
            basis = [herald, *self._paulis([group[0].lstrip("!")])]
            self._channels.append(Written(basis, _HERALDED_CASES, [entry]))
        elif op.name in _CORRELATED:
            # As in Stim, a chain stays open across other instructions until the next E.
            if op.name == "E" or self._chain is None:
                self._chain = ([], [], [])
                self._channels.append(Written(*self._chain))
            self._chain[1].append(1 << len(self._chain[0]))
            self._chain[0].append(self._probe("E", *group))
            self._chain[2].append(entry)
        elif op.is_damping and len(op.args) != 1:
            raise JaxqedError(f"{shorten(op)} needs one probability, the chance of decay. Give it.")
        elif gate_data(op.name).produces_measurements or op.name[1:] == "_ERROR":
            self._channels.append(Written([self._probe(op.name, *group)], (1,), [entry]))
        else:
            raise JaxqedError(f"Stim's {op.name} channel is not known to this version.")

    def table(
        self, masks: Sequence[Mask], detectors: int, observables: int, first_hidden: int = 0
    ) -> FaultTable:
        """The table in which each probe has this mask.

        Hidden rows follow the observables, unless `first_hidden` is given.
        """
        channels, owner = [], []
        written: list[float] = []
        for basis, cases, entries in self._channels:
            channels.append(Channel(tuple([masks[i] for i in basis]), tuple(cases), len(written)))
            size = len(cases) // len(entries)
            for location, args in entries:
                written += args if len(args) == size else [args[0] / size] * size
                owner += [location] * size
        arrays = np.array(written, float), np.array(owner, np.int32)
        return FaultTable(tuple(self.locations), tuple(channels), *arrays, detectors, observables)
