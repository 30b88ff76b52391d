"""The probes of a circuit whose qubits carry marks."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxqed.circuits.marks import varying
from jaxqed.circuits.operations import Operation, qubits_of
from jaxqed.engine.problem import Mask
from jaxqed.faults.marks import rules
from jaxqed.faults.marks.hidden import Chain, Step, may_mark
from jaxqed.faults.probes import Probes, Written
from jaxqed.faults.table import FaultTable, Location


class MarkedProbes(Probes):
    """Follows which qubits may be marked, and notes a step wherever that matters."""

    def __init__(self, operations: list[Operation], carried: Sequence[int] = ()) -> None:
        self._steps: list[Step] = []
        self._places: list[int] = []  # for each step, how many channels were written before it
        self._taken_over: set[int] = set()  # the channels that only hold a step's probabilities
        self._cautions: dict[str, None] = {}
        # By qubit, if it may be marked. A stretch is a probe that has no operation.
        self._stretches = {qubit: number for number, qubit in enumerate(carried)}
        entering = list(self._stretches.values())
        super().__init__(operations, first=len(entering))
        self._chain_of_marks = Chain(self._steps, entering, [*map(self._stretches.get, carried)])
        self._carried = carried

    @property
    def marked(self) -> set[int]:
        """The qubits that may be marked at the end."""
        return set(self._stretches)

    @property
    def read_on_entry(self) -> set[int]:
        """The carried qubits whose marks at the start matter."""
        read = set(self._chain_of_marks.stretches)
        return {qubit for number, qubit in enumerate(self._carried) if number in read}

    def _may_be_marked(self, qubits: Sequence[int]) -> bool:
        return any(qubit in self._stretches for qubit in qubits)

    def _locate(self, place: Location, chance: float) -> None:
        """A location whose probability only a step will use."""
        self._taken_over.add(len(self._channels))
        self._channels.append(Written([], (0,), [(len(self.locations), (chance,))]))
        self.locations.append(place)

    def _step(
        self,
        rule: rules.Rule,
        qubits: Sequence[int],
        probes: Sequence[int] = (),
        settings: tuple[Any, ...] = (),
        locations: int = 0,
    ) -> None:
        """The step's probabilities are those of the last few `locations`."""
        before = tuple(self._stretches.pop(qubit, None) for qubit in qubits)
        possible = tuple(stretch is not None for stretch in before)
        for qubit in itertools.compress(qubits, may_mark(rule, settings, possible)):
            self._stretches[qubit] = self.count
            self.count += 1
        after = tuple(map(self._stretches.get, qubits))
        first = len(self.locations) - locations
        self._steps.append(Step(rule, settings, tuple(probes), before, after, first))
        self._places.append(len(self._channels))

    def _one_qubit(self, own: Operation, tick: int) -> None:
        """An instruction of leakage or loss that acts on each of its qubits alone."""
        for qubit in map(int, own.targets):
            located = len(varying(own))
            if located:
                self._locate(Location(tick, own.name, (qubit,), own.tag), own.args[0])
            if own.name == "RL":
                self._stretches.pop(qubit, None)
            elif own.name == "LEAKAGE":
                self._step(rules.leak, [qubit], self._paulis([str(qubit)]), locations=1)
            elif own.name in ("RELAX", "LOSS"):
                self._step(rules.relax if own.name == "RELAX" else rules.lose, [qubit], locations=1)
            else:
                result = self._probe("MPAD", "0")
                self._step(rules.herald, [qubit], [result], (bool(located),), located)

    def table(
        self, masks: Sequence[Mask], detectors: int, observables: int, first_hidden: int = 0
    ) -> FaultTable:
        plain = super().table(masks, detectors, observables)
        chain = self._chain_of_marks
        rows = dict(zip(chain.stretches, itertools.count(first_hidden or detectors + observables)))
        with_rows = [Mask([rows[i]]) if i in rows else mask for i, mask in enumerate(masks)]
        count = len(plain.written)
        placed = [
            *zip(self._places, chain.channels(with_rows, count), strict=True),
            *(pair for pair in enumerate(plain.channels) if pair[0] not in self._taken_over),
        ]
        channels = (channel for _, channel in sorted(placed, key=lambda pair: pair[0]))
        starts = np.unique(plain.owner, return_index=True)[1].tolist()
        hidden = chain.states(rows, starts, count, tuple(self._cautions))
        return replace(plain, channels=tuple(c for c in channels if c.basis), hidden=hidden)


def different_qubits(group: Sequence[str]) -> tuple[int, ...]:
    """The different qubits of one application of a gate."""
    return tuple(dict.fromkeys(qubits_of(group)))
