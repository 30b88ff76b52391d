"""The fault table: which parities each way of failing flips. Detectors come before observables."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jaxqed.engine.problem import Channel, Mask
from jaxqed.faults.marks.hidden import HiddenStates

# A case is a subset of its channel's basis faults, which are X and Z on each qubit in turn.
XZ_BITS = {"I": 0, "X": 1, "Y": 3, "Z": 2}
PAULIS = {1: ("X", "Y", "Z"), 2: tuple(map("".join, itertools.product("IXYZ", repeat=2)))[1:]}
PAULI_CASES = {
    size: tuple(sum(XZ_BITS[p] << 2 * i for i, p in enumerate(name)) for name in names)
    for size, names in PAULIS.items()
}


class PauliTargets(tuple[int, ...]):
    """Qubits that also know the Pauli on each. A `Location` must still unpack into five values."""

    paulis: str


def with_paulis(qubits: tuple[int, ...], paulis: str) -> tuple[int, ...]:
    if not paulis:
        return qubits
    targets = PauliTargets(qubits)
    targets.paulis = paulis
    return targets


class Location(NamedTuple):
    """One place where a fault can occur.

    Attributes:
        tick: The number of TICKs before it.
        instruction: The name of its instruction, or "error" in an error model.
        qubits: The qubits that it acts on.
        tag: The instruction's tag.
        part: In a cycle, "check" or "gate". In an error model, what the error flips.

    Example:
        >>> print(Location(3, "DEPOLARIZE2", (0, 4)))
        tick 3: DEPOLARIZE2 0 4
    """

    tick: int
    instruction: str
    qubits: tuple[int, ...]
    tag: str = ""
    part: str = ""

    @property
    def paulis(self) -> str:
        """What a correlated error (E or ELSE) applies.

        Returns:
            Its Pauli on each of the qubits. It is empty for any other instruction.

        Example:
            >>> import jaxqed, stim
            >>> jaxqed.CircuitModel(stim.Circuit("E(0.1) X0 Z4")).locations[0].paulis
            'XZ'
        """
        return self.qubits.paulis if isinstance(self.qubits, PauliTargets) else ""

    def __str__(self) -> str:
        what = self.instruction + (f"[{self.tag}]" if self.tag else "")
        if self.instruction == "error":
            return f"{what} {self.part}"
        where = f"{self.part} tick {self.tick}:".lstrip()
        pairs = itertools.zip_longest(self.paulis, self.qubits, fillvalue="")
        return " ".join([where, what, *(f"{pauli}{qubit}" for pauli, qubit in pairs)])


@dataclass(frozen=True, eq=False)
class FaultTable:
    """Channels are independent. Each is one location, or the locations of an ELSE chain.

    With leakage or loss, the table is `hidden`: it has further rows, and further channels whose
    weights follow from the written cases.
    """

    locations: tuple[Location, ...]
    channels: tuple[Channel, ...]
    written: np.ndarray  # each case's probability as the circuit gives it
    owner: np.ndarray  # each case's location
    detectors: int
    observables: int
    hidden: HiddenStates | None = None

    @property
    def size(self) -> int:
        """The length of `weights`."""
        return len(self.written) + (self.hidden.size if self.hidden else 0)

    def weights(self, cases: jax.Array) -> jax.Array:
        """What the channels point into, from the probability that each written case occurs."""
        return self.hidden.weights(cases, len(self.written)) if self.hidden else cases

    @cached_property
    def chains(self) -> np.ndarray:
        """For each case, whether it occurs only if the cases before it in its channel did not."""
        is_else = [place.instruction == "ELSE_CORRELATED_ERROR" for place in self.locations]
        return np.array(is_else, bool)[self.owner]

    def channels_over(self, rows: Sequence[int]) -> list[Channel]:
        """The channels that flip any of `rows`, with those rows numbered in this order."""
        new = {row: i for i, row in enumerate(rows)}
        # In the circuit's order, which keeps the reads close together in memory.
        masks = dict.fromkeys(mask for channel in self.channels for mask in channel.basis)
        cut = {mask: Mask([new[row] for row in mask if row in new]) for mask in masks}
        return [
            Channel(basis, channel.cases, channel.first)
            for channel in self.channels
            if any(basis := tuple(map(cut.__getitem__, channel.basis)))
        ]
