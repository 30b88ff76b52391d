"""Check circuits, and the noiseless circuits that prepare and read a code's labels."""

from collections.abc import Iterable, Sequence

import stim

from jaxqed.circuits.operations import Operation, assemble
from jaxqed.codes import paulis
from jaxqed.codes.code import Code
from jaxqed.errors import JaxqedError, checks_classes

_TO_Z_BASIS = {1: "H", 2: "H_YZ"}


@checks_classes
def paper_check(code: Code) -> stim.Circuit:
    """The paper's check: stabilizer j is copied onto ancilla n + j, one gate per tick.

    Data qubits control in ascending order, between H gates for an X factor and H_YZ for a Y.

    Args:
        code: The code.

    Returns:
        The check, without noise.

    Example:
        >>> paper_check(Code.named("4,2,2")).num_measurements
        2
    """
    lines = []
    for ancilla, stabilizer in enumerate(code.stabilizers, code.n):
        lines.append(f"R {ancilla}")
        for qubit in stabilizer.pauli_indices():
            turn = [f"{gate} {qubit}"] if (gate := _TO_Z_BASIS.get(stabilizer[qubit])) else []
            lines += [*turn, f"CX {qubit} {ancilla}", *turn]
        lines.append(f"M {'!' * (stabilizer.sign == -1)}{ancilla}\nDETECTOR rec[-1]")
    return stim.Circuit("\nTICK\n".join(lines))


@checks_classes
def flagged_check(code: Code) -> stim.Circuit:
    """A flagged check for an iceberg code, in which no single fault is an unseen logical error.

    Ancilla n measures each stabilizer in turn. An error on it would spread to many data qubits,
    so flag n + 1 is coupled to it after the first data qubit and before the last.

    Args:
        code: An iceberg code.

    Returns:
        The check, without noise.

    Example:
        >>> flagged_check(Code.named("4,2,2")).num_qubits
        6
    """
    n = code.n
    if {str(s) for s in code.stabilizers} != {"+" + "X" * n, "+" + "Z" * n}:
        raise JaxqedError(
            f"The flagged check measures X...X and Z...Z, which are not the stabilizers of "
            f"{code.name}. Use an iceberg code, or pass your own circuit."
        )
    ancilla, flag = str(n), str(n + 1)
    ticks = []
    for basis in "XZ":
        gates = [Operation(f"C{basis}", (ancilla, str(qubit))) for qubit in range(n)]
        couple = Operation("CX", (ancilla, flag))
        ticks.append([Operation("RX", (ancilla,)), Operation("R", (flag,))])
        ticks += [[gate] for gate in (gates[0], couple, *gates[1:-1], couple, gates[-1])]
        detectors = [Operation("DETECTOR", (f"rec[{i}]",)) for i in (-2, -1)]
        ticks.append([Operation("MX", (ancilla,)), Operation("M", (flag,)), *detectors])
    return assemble([op for tick in ticks for op in (*tick, Operation("TICK"))][:-1])


def data_qubits(code: Code, data: Iterable[int] | None) -> tuple[int, ...]:
    """The circuit qubit of each of the code's qubits."""
    qubits = tuple(range(code.n) if data is None else data)
    whole = all(hasattr(q, "__index__") and q >= 0 for q in qubits)
    if not whole or not len(qubits) == len(set(qubits)) == code.n:
        raise JaxqedError(
            f"The data qubits are {list(qubits)}. Give {code.n} different indices, "
            "one for each qubit of the code."
        )
    return tuple(map(int, qubits))


def measure(pauli: stim.PauliString, data: Sequence[int]) -> Operation:
    """A noiseless measurement that gives 0 on the +1 eigenspace of `pauli`."""
    factors = "*".join(f"{'_XYZ'[pauli[q]]}{data[q]}" for q in pauli.pauli_indices())
    return Operation("MPP", ("!" * (pauli.sign == -1) + factors,))


def prepare(state: Sequence[stim.PauliString], data: Sequence[int]) -> list[Operation]:
    """A noiseless preparation, from zeros, of a state with these independent stabilizers."""
    n = len(data)
    flips, projections = [], []
    for pivot, pauli in paulis.standard_form(state).items():
        if pivot >= n:
            # Z on the pivot qubit anticommutes with this generator alone.
            repair = Operation("CZ", ("rec[-1]", str(data[pivot - n])))
            projections += [measure(pauli, data), repair]
        elif pauli.sign == -1:
            flips.append(Operation("X", (str(data[pivot]),)))
    return flips + projections
