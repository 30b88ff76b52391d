"""Rotations in a user's check or gate layer, which must be by Clifford angles.

Each becomes one of Stim's gates, so that a noise class puts one location after it.
"""

from functools import cache

import stim

from jaxqed.circuits.operations import Operation, assemble
from jaxqed.circuits.rotations import clifford_gates, first_beyond_clifford, rotations_of
from jaxqed.errors import JaxqedError, shorten


def as_clifford_gates(operations: list[Operation], what: str) -> list[Operation]:
    """The operations with each rotation as a gate. `what` names the circuit in a refusal."""
    if beyond := first_beyond_clifford(operations):
        if beyond.is_damping:
            why = "Damping is no mixture of Paulis, and its effect depends on the state"
        else:
            why = "Only a rotation by a multiple of pi/2 takes Paulis to Paulis"
        raise JaxqedError(
            f"The {what} has {shorten(beyond)}. {why}, so a state would hold superpositions of "
            "labels, and a cycle is a Markov chain on labels. Write the whole experiment as one "
            "circuit, and use CircuitModel."
        )
    return [gate for op in operations for gate in _as_gates(op)]


def _as_gates(op: Operation) -> list[Operation]:
    rotations = rotations_of(op)
    if rotations is None:
        return [op]
    # A stand-in's tag is its angles, and then the user's own.
    tag = op.tag.partition(")")[2].lstrip(" ,;")
    gates: list[Operation] = []
    for target in op.targets:
        # A target of U3 has three rotations, and any other has one.
        own = rotations_of(op._replace(targets=(target,))) or []
        product, angle = own[0]
        if "*" in product:
            gates += _product_gates(product, angle, tag)
        else:
            name = _named_gate(tuple((product[0], angle) for product, angle in own))
            gates.append(Operation(name, (product[1:],), tag=tag))
    return gates


@cache
def _named_gate(rotations: tuple[tuple[str, float], ...]) -> str:
    """Stim's name for these (axis, angle) rotations of one qubit. All 24 Cliffords have one."""
    steps = [gate for axis, angle in rotations for gate in clifford_gates(f"{axis}0", angle)]
    tableau = assemble([Operation("I", ("0",)), *steps]).to_tableau()
    return next(
        name
        for name, gate in stim.gate_data().items()
        if gate.is_unitary and gate.is_single_qubit_gate and gate.tableau == tableau
    )


def _product_gates(product: str, angle: float, tag: str) -> list[Operation]:
    """A rotation of several qubits. Of the quarter turns that it takes, only the last has noise."""
    forward = Operation("SPP", (product,), tag=tag)
    backward = Operation("SPP_DAG", (product,), tag=tag)
    by_quarter_turns = [
        [backward.exempted(), forward],
        [forward],
        [forward.exempted(), forward],
        [backward],
    ]
    return by_quarter_turns[round(2 * angle) % 4]
