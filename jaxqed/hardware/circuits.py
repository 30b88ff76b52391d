"""Qiskit's circuits as Stim circuits."""

import importlib
import operator
import re
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import stim

from jaxqed.circuits.operations import Operation, assemble
from jaxqed.errors import JaxqedError, shorten
from jaxqed.hardware.calibration import Calibration
from jaxqed.hardware.steps import Step, branch_pauli, flat_steps

Parities: TypeAlias = Iterable[Iterable[int]]

# The tag of a detector or observable: its classical bits, and how many the circuit has.
BITS_TAG = re.compile(r"bits ([0-9+]+) of ([0-9]+)")


def require_installed(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise JaxqedError(
            f"This needs {module}, which is not installed. Run: pip install 'jaxqed[qiskit]'"
        ) from None


def from_qiskit(
    circuit: Any, checks: Parities = (), observables: Parities = (), target: Any = None
) -> stim.Circuit:
    """A `QuantumCircuit`, with a detector for each of `checks`, and with `observables`.

    Each is a parity of classical bits, by index, as they stand at the end. Qubits keep their
    numbers. With a `Target` or backend, for which the circuit must be transpiled, each gate,
    readout and idle period gets its calibrated noise. Without one, there is no noise.
    """
    qiskit = require_installed("qiskit")
    if not isinstance(circuit, qiskit.QuantumCircuit):
        raise JaxqedError(
            f"Expected a QuantumCircuit, not {type(circuit).__name__}. For OpenQASM, load it with "
            "qiskit.qasm2 or qiskit.qasm3."
        )
    device = getattr(target, "target", target)
    if target is not None and not isinstance(device, qiskit.transpiler.Target):
        raise JaxqedError(f"The target is {type(target).__name__}. Give backend.target.")
    steps = flat_steps(circuit)
    calibration = None if target is None else Calibration(device)
    idle = calibration.idle_noise(steps) if calibration else [[]] * (len(steps) + 1)
    operations: list[Operation] = []
    record = Record()
    for step, before, tick in zip(steps, idle, _ticks(steps, bool(calibration)), strict=False):
        own = record.operations(step)
        operations += [Operation("TICK")] * tick + before
        operations += calibration.noisy(step, own) if calibration else own
    operations += idle[-1]
    for kind, parities in (("check", checks), ("observable", observables)):
        for j, bits in enumerate(_checked(parities, kind, record, circuit.num_clbits)):
            name, args = ("DETECTOR", ()) if kind == "check" else ("OBSERVABLE_INCLUDE", (j,))
            tag = f"bits {'+'.join(map(str, bits))} of {circuit.num_clbits}"
            operations.append(Operation(name, record.targets(bits), args, tag))
    if calibration:
        calibration.report()
    return assemble(operations)


class Record:
    """Which measurement each classical bit holds."""

    def __init__(self) -> None:
        self.count = 0
        self.latest: dict[int, int] = {}

    def targets(self, bits: Iterable[int]) -> tuple[str, ...]:
        return tuple(f"rec[{self.latest[bit] - self.count}]" for bit in bits if bit in self.latest)

    def operations(self, step: Step) -> list[Operation]:
        targets = tuple(map(str, step.qubits))
        if step.kind == "measure":
            self.latest[step.bits[0]] = self.count
            self.count += 1
            return [Operation("M", targets)]
        if step.kind == "reset":
            return [Operation("R", targets)]
        if step.kind != "feedback":
            return [*step.operations]
        even = branch_pauli(step, 0)
        change = even * branch_pauli(step, 1)
        return [
            Operation("_XYZ"[even[i]], (targets[i],), tag="noiseless") for i in even.pauli_indices()
        ] + [
            Operation("C" + "_XYZ"[change[i]], (control, targets[i]))
            for i in change.pauli_indices()
            for control in self.targets(step.bits)
        ]


def _ticks(steps: list[Step], calibrated: bool) -> Iterator[bool]:
    """Whether a TICK comes before each step.

    A noise model takes each tick for time, so only a barrier across all active qubits makes one.
    With calibrated noise, ticks just tell a budget's locations apart, and a reused pair makes one.
    """
    active = {q for step in steps if step.kind not in ("barrier", "delay") for q in step.qubits}
    begun, due, coupled = False, False, set[int]()
    for step in steps:
        if step.kind in ("barrier", "delay"):
            due |= begun and step.kind == "barrier" and active <= {*step.qubits}
            yield False
            continue
        slow = {*step.qubits} if len(step.qubits) > 1 or step.kind == "measure" else set()
        tick = due or (calibrated and bool(coupled & slow))
        begun, due, coupled = True, False, slow if tick else coupled | slow
        yield tick


def _checked(parities: Any, kind: str, record: Record, size: int) -> list[list[int]]:
    try:
        lists = [[operator.index(bit) for bit in bits] for bits in parities]
    except TypeError:
        raise JaxqedError(
            f"The {kind}s are {shorten(repr(parities))}. Give a list of classical bits for "
            "each, such as [[0, 1], [4]]."
        ) from None
    for j, bits in enumerate(lists):
        if not bits or len(set(bits)) < len(bits):
            raise JaxqedError(f"The bits of {kind} {j} are {bits}. Give one or more, each once.")
        for bit in bits:
            if bit not in record.latest:
                cause = "is never measured" if 0 <= bit < size else f"is not among the {size}"
                raise JaxqedError(
                    f"Classical bit {bit} of {kind} {j} {cause}. Bits are numbered from 0, through "
                    "the registers in the order that they are declared."
                )
    return lists
