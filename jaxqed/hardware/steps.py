"""A Qiskit circuit as a flat list of physical steps."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import stim

from jaxqed import limits
from jaxqed.circuits.operations import Operation, assemble, require_nesting
from jaxqed.errors import JaxqedError
from jaxqed.hardware.gates import gate_operations, standard_gates

_SUPPORTED = "Use gates, measure, reset, barrier, delay, and Paulis conditioned on a bit."


class Step(NamedTuple):
    """One instruction. `kind` is gate, measure, reset, barrier, delay or feedback."""

    kind: str
    instruction: Any
    qubits: tuple[int, ...]
    bits: tuple[int, ...]  # written by a measurement, or read by feedback
    where: str
    operations: Sequence[Operation] = ()
    branches: Sequence[Sequence["Step"]] = ()  # feedback's gates, if its bits' parity is 0 or 1


def flat_steps(circuit: Any) -> list[Step]:
    limits.require_at_most(
        circuit.num_qubits, limits.CIRCUIT_QUBITS, "qubits in the circuit", "Declare fewer."
    )
    if circuit.parameters:
        raise JaxqedError(
            f"The circuit's parameter {circuit.parameters[0]} has no value. Use assign_parameters."
        )
    steps: list[Step] = []
    for step in _steps(circuit, range(circuit.num_qubits), range(circuit.num_clbits), ()):
        steps.append(step)
        limits.require_at_most(len(steps), limits.UNROLLED_TARGETS, "gates", "Use fewer.")
    return steps


def _steps(
    circuit: Any, qubits: Sequence[int], bits: Sequence[int], within: tuple[str, ...]
) -> Iterator[Step]:
    from qiskit.circuit import Gate
    from qiskit.exceptions import QiskitError

    require_nesting(len(within))
    index = dict(zip([*circuit.qubits, *circuit.clbits], [*qubits, *bits], strict=True))
    for position, item in enumerate(circuit.data):
        op, name = item.operation, item.operation.name
        on, into = (tuple(index[wire] for wire in wires) for wires in (item.qubits, item.clbits))
        path = (f"instruction {position} ({name} on qubits {list(on)})", *within)
        where = " in ".join(path)
        kind = name.partition("_")[0] if name.rpartition("_")[2].isdigit() else name
        if kind in ("measure", "reset", "barrier", "delay"):
            yield Step(kind, op, on, into, where)
        elif name == "if_else":
            read, odd = _parity(op.condition, where)
            true, false = ([*_steps(b, on, into, path)] if b else [] for b in op.params)
            branches = (false, true) if odd else (true, false)
            yield Step("feedback", op, on, tuple(index[bit] for bit in read), where, (), branches)
        elif isinstance(op, Gate) and len(on) <= 2 and name in (*standard_gates(), "unitary"):
            try:
                yield Step("gate", op, on, (), where, gate_operations(op, on))
            except QiskitError:
                raise JaxqedError(f"The gate at {where} is opaque. Define it.") from None
        elif (body := op.body if name == "box" else getattr(op, "definition", None)) is not None:
            yield from _steps(body, on, into, path)
        else:
            raise JaxqedError(f"Cannot read {where}. {_SUPPORTED}")


def _parity(condition: Any, where: str) -> tuple[list[Any], int]:
    """The bits of a condition, and the parity of them for which it holds."""
    from qiskit.circuit import Clbit
    from qiskit.circuit.classical import expr

    if isinstance(condition, tuple):
        (bits, _), (_, odd) = (_parity(expr.lift(side), where) for side in condition)
        return bits, 1 - odd
    kind = getattr(getattr(condition, "op", None), "name", None)
    if isinstance(condition, expr.Value) and condition.value in (0, 1):
        return [], 1 - int(condition.value)  # the parity of no bits is 0
    if isinstance(condition, expr.Var) and not condition.standalone:
        bits = [condition.var] if isinstance(condition.var, Clbit) else [*condition.var]
        if len(bits) == 1:
            return bits, 1
    elif isinstance(condition, expr.Cast):
        return _parity(condition.operand, where)
    elif kind in ("LOGIC_NOT", "BIT_NOT"):
        bits, odd = _parity(condition.operand, where)
        return bits, 1 - odd
    elif kind in ("BIT_XOR", "NOT_EQUAL", "EQUAL"):
        (left, a), (right, b) = _parity(condition.left, where), _parity(condition.right, where)
        return left + right, a ^ b ^ (kind != "EQUAL")
    raise JaxqedError(
        f"The condition of {where} is not one bit or an XOR of bits. Test a single bit, or a "
        "register of one."
    )


def branch_pauli(step: Step, parity: int) -> stim.PauliString:
    """The Pauli that one branch of a feedback step amounts to, over the step's qubits."""
    branch = [inner for inner in step.branches[parity] if inner.kind not in ("barrier", "delay")]
    operations = [op for inner in branch for op in inner.operations]
    if all(inner.kind == "gate" for inner in branch) and not any(map(_is_stand_in, operations)):
        every = Operation("I", tuple(map(str, step.qubits)))
        try:
            whole = assemble([every, *operations]).to_tableau().to_pauli_string()
            return stim.PauliString([whole[qubit] for qubit in step.qubits])
        except ValueError:
            pass
    raise JaxqedError(
        f"The body of {step.where} is not a Pauli. Only X, Y and Z can depend on a measurement."
    )


def _is_stand_in(op: Operation) -> bool:
    return op.tag not in ("", "noiseless")
