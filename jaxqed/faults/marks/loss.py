"""Where the rules of loss apply. They are Clifft's: whatever touches a lost qubit is skipped.

Skipping a gate is no Pauli channel. But CZ does nothing if one of its qubits is 0, so resetting a
lost qubit skips it, and the signed walk can follow a reset.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import stim

from jaxqed.circuits.marks import marking
from jaxqed.circuits.operations import Operation, gate_data, qubits_of
from jaxqed.circuits.rotations import rotations_of
from jaxqed.engine.problem import DENSE_RANK
from jaxqed.errors import JaxqedError, shorten
from jaxqed.faults.marks import rules
from jaxqed.faults.marks.probes import MarkedProbes, different_qubits

# Gates as products of parts that loss can skip. "CX 1 0" has the gate's second qubit first.
_SWAP = ("CX 0 1", "CX 1 0", "CX 0 1")
_PARTS = {
    "SWAP": _SWAP,
    "CXSWAP": ("CX 1 0", "CX 0 1"),
    "SWAPCX": ("CX 0 1", "CX 1 0"),
    "CZSWAP": ("CZ 0 1", *_SWAP),
    "ISWAP": ("SQRT_XX_DAG 0 1", "SQRT_YY_DAG 0 1"),
    "ISWAP_DAG": ("SQRT_XX 0 1", "SQRT_YY 0 1"),
}


class LossProbes(MarkedProbes):
    """Each operation that is to be skipped is rewritten, so that it does nothing when it runs.

    Nothing depends on the state of a lost qubit, so it may be replaced at will.
    """

    def __init__(self, operations: list[Operation], lost_reads: float) -> None:
        self._lost_reads = lost_reads
        # For each rotation in `operations`: a written angle's index, or -1 for pi, and a factor.
        self._angle_sources: list[tuple[int, float]] = []
        self._written_angles = 0
        super().__init__(operations)

    def angles(self, written: Any) -> Any:
        sources = np.array(self._angle_sources, float).reshape(-1, 2)
        return jnp.append(jnp.asarray(written), math.pi)[sources[:, 0].astype(int)] * sources[:, 1]

    def _take(self, op: Operation, tick: int) -> None:
        data = gate_data(op.name)
        if own := marking(op):
            self._one_qubit(own, tick)
        elif (rotations := rotations_of(op)) is not None:
            for product, angle in rotations:
                self._rotate(product, angle, (self._written_angles, 1.0))
                self._written_angles += 1
        elif op.name in ("MPAD", "QUBIT_COORDS") or not self._may_be_marked(qubits_of(op.targets)):
            super()._take(op, tick)
        elif op.name == "OBSERVABLE_INCLUDE":
            self._before_reading(op, [target for target in op.targets if "[" not in target])
            super()._take(op, tick)
        else:
            for part in (op._replace(targets=group) for group in op.groups()):
                if data.is_unitary and len(different_qubits(part.targets)) > 1 and op.name != "II":
                    self._gate(part)
                elif op.name.startswith(("HERALDED", "DEPOLARIZE2", "PAULI_CHANNEL_2")):
                    self._noise(part, tick)
                else:
                    if data.produces_measurements:
                        self._before_reading(part, part.targets)
                    super()._take(part, tick)

    def _noise(self, op: Operation, tick: int) -> None:
        super()._take(op, tick)
        if lost := [qubit for qubit in qubits_of(op.targets) if qubit in self._stretches]:
            self._taken_over.add(len(self._channels) - 1)
            written = self._channels[-1]
            self._step(rules.skip_if_lost, lost, written.probes, (tuple(written.cases),), 1)

    def _before_reading(self, op: Operation, targets: Sequence[str]) -> None:
        letter = op.name[-1] if op.name[-1] in "XY" else "Z"
        for factor in (f.lstrip("!") for target in targets for f in target.split("*")):
            (qubit,) = qubits_of([factor])
            if qubit in self._stretches and self._lost_reads == 1 / 2:
                self._step(rules.scramble_if_marked, [qubit], self._paulis([str(qubit)]))
            else:
                self._replace(qubit, letter if factor.isdigit() else factor[0], self._lost_reads)

    def _replace(self, qubit: int, letter: str, chance_of_one: float = 0.0) -> None:
        """If the qubit is lost, it is put into an eigenstate of this Pauli."""
        if qubit in self._stretches:
            first = self._probe("R" + letter.replace("Z", ""), str(qubit))
            self.count += 2
            self.branches = True
            self._step(rules.replace_if_lost, [qubit], range(first, first + 3), (chance_of_one,))

    def _gate(self, gate: Operation) -> None:
        name, targets = gate.name, gate.targets
        turn = -1 / 2 if name.endswith("_DAG") else 1 / 2
        if not self._may_be_marked(different_qubits(targets)):
            self.operations.append(Operation(name, targets))
        elif name in _PARTS:
            for part, *places in map(str.split, _PARTS[name]):
                self._gate(Operation(part, tuple(targets[int(place)] for place in places)))
        elif name.startswith("SPP"):
            turn *= (-1) ** targets[0].count("!")
            self._rotate(targets[0].replace("!", ""), turn, (-1, turn))
        elif name.startswith("SQRT_"):
            self._rotate("*".join(name[5] + target for target in targets), turn, (-1, turn))
        else:
            # A gate such as XCZ does nothing if either qubit is in the +1 state of its letter.
            for target, letter in zip(targets, name.rjust(3, "Z")[::2], strict=True):
                self._replace(int(target), letter)
            self.operations.append(Operation(name, targets))

    def _rotate(self, product: str, angle: float, source: tuple[int, float]) -> None:
        """A rotation is skipped as two halves, of which a Pauli on either side reverses one."""
        pauli = stim.PauliString(product)
        qubits = pauli.pauli_indices()
        lost = [qubit for qubit in qubits if qubit in self._stretches and len(qubits) > 1]
        if len(lost) >= DENSE_RANK:
            raise JaxqedError(
                f"The rotation about {shorten(product)} has {len(lost)} qubits that may be lost, "
                f"and the limit is {DENSE_RANK - 1}. Write it with two-qubit gates."
            )
        pieces = 2 if lost else 1
        for _ in range(pieces):
            if lost:
                reversing = "X_ERROR" if pauli[qubits[0]] == 3 else "Z_ERROR"
                self._step(rules.flip_if_any_lost, lost, [self._probe(reversing, str(qubits[0]))])
            tag = f"R_PAULI(theta={angle / pieces!r}*pi)"
            self.operations.append(Operation("SPP", (product,), (), tag))
            self._angle_sources.append((source[0], source[1] / pieces))
        self.branches |= bool(lost)
