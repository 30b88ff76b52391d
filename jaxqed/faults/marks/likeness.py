"""Independent Paulis that resemble leakage and loss, to tune a decoder that knows no other."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator

from jaxqed.circuits.marks import marking
from jaxqed.circuits.operations import Operation, gate_data, qubits_of


def without_marks(operations: Iterable[Operation]) -> Iterator[Operation]:
    """Each effect of a mark, at about the chance that the mark is there, but on its own."""
    marked: dict[int, float] = defaultdict(float)  # by qubit
    is_loss = False
    for op in operations:
        own, data = marking(op), gate_data(op.name)
        if own and not data.is_two_qubit_gate:
            is_loss |= own.name == "LOSS"
            for qubit in map(int, op.targets):
                yield from _alone(own, qubit, marked)
        elif data.is_unitary and not data.is_single_qubit_gate:
            for group in op.groups():
                yield op._replace(targets=group, tag=own.tag if own else op.tag)
                pairs = itertools.permutations(set(qubits_of(group)), 2)
                for qubit, chance in [(second, marked[first]) for first, second in pairs]:
                    yield from _scramble(qubit, chance)
        else:
            qubits = () if op.name == "MPAD" else qubits_of(op.targets)
            for qubit in qubits if is_loss and data.produces_measurements else ():
                yield from _scramble(qubit, marked[qubit])
            yield op
            if data.is_reset and not is_loss:
                marked |= dict.fromkeys(qubits, 0.0)


def _alone(own: Operation, qubit: int, marked: dict[int, float]) -> Iterator[Operation]:
    chance = own.args[0] if own.args else 0.0
    if own.name in ("LEAKAGE", "LOSS"):
        marked[qubit] += (1 - marked[qubit]) * chance
        yield from _scramble(qubit, chance)
    elif own.name in ("RELAX", "RL"):
        marked[qubit] *= 1 - chance if own.args else 0
    else:
        # Past 1/2 a matcher's weight would turn negative.
        yield Operation("MPAD", ("0",), (min(marked[qubit] * (1 - chance), 1 / 2),))


def _scramble(qubit: int, chance: float) -> Iterator[Operation]:
    if chance:
        yield Operation("DEPOLARIZE1", (str(qubit),), (3 / 4 * chance,))
