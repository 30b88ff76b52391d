"""Qiskit's circuits as Stim circuits.

Qiskit is optional and slow to import, so the modules that need it are imported on first use.
"""

import importlib
import operator
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import stim

from jaxqed import limits
from jaxqed.circuits.operations import Operation, assemble
from jaxqed.errors import JaxqedError, shorten
from jaxqed.hardware.steps import TIMING, Program, Step

Parities: TypeAlias = Iterable[Iterable[int]]

# The tag of a detector or observable: its classical bits, and how many the circuit has.
BITS_TAG = re.compile(r"bits ([0-9+]+) of ([0-9]+)")


def require_installed(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise JaxqedError(
            f"This needs {module}, which is not installed. In your clone of jaxqed, run: "
            "pip install '.[qiskit]'"
        ) from None


def from_qiskit(
    circuit: Any,
    checks: Parities = (),
    observables: Parities = (),
    target: Any = None,
    *,
    learned: Mapping[str, Any] | None = None,
) -> stim.Circuit:
    """A Qiskit circuit as a Stim circuit, with a device's calibrated or learned noise.

    Qubits keep their numbers. With neither `target` nor `learned`, there is no noise.

    Args:
        circuit: A `QuantumCircuit` whose parameters all have values.
        checks: For each detector, the classical bits whose parity it reads, by index and as they
            stand at the end.
        observables: The same for each observable.
        target: A `Target` or a backend, for which the circuit must be transpiled. Each gate,
            readout, reset and wait gets its calibrated noise.
        learned: A `PauliLindbladMap` for each box, under the `ref` of its `InjectNoise` annotation
            or else its label. A map's qubits are the box's, in the circuit's order. It acts after
            the box, unless the annotation says before, and replaces the target's gate and idle
            noise inside it. Each generator becomes a location, tagged with the key.

    Returns:
        A circuit for `CircuitModel` and `Counts.from_qiskit`.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit.quantum_info import PauliLindbladMap
        >>> qc = QuantumCircuit(2, 2)
        >>> with qc.box(label="layer"):
        ...     _ = qc.cx(0, 1)
        >>> _ = qc.measure([0, 1], [0, 1])
        >>> noise = PauliLindbladMap.from_list([("XZ", 0.01)])
        >>> print(from_qiskit(qc, checks=[[0, 1]], learned={"layer": noise}))
        CX 0 1
        E[layer](0.00990066) Z0 X1
        TICK
        M 0 1
        DETECTOR[bits 0+1 of 2] rec[-2] rec[-1]
    """
    qiskit = require_installed("qiskit")
    from jaxqed.hardware.calibration import Calibration
    from jaxqed.hardware.flatten import Flattener
    from jaxqed.hardware.learned import LearnedNoise, report_run_time_gates

    if not isinstance(circuit, qiskit.QuantumCircuit):
        raise JaxqedError(
            f"Expected a QuantumCircuit, not {type(circuit).__name__}. For OpenQASM, load it with "
            "qiskit.qasm2 or qiskit.qasm3."
        )
    device = getattr(target, "target", target)
    if target is not None and not isinstance(device, qiskit.transpiler.Target):
        raise JaxqedError(f"The target is {type(target).__name__}. Give backend.target.")
    require_qubits(circuit.num_qubits)
    calibration = None if target is None else Calibration(device)
    layers = None if learned is None else LearnedNoise(learned)
    program = Program(written=len(circuit.data))
    Flattener(program, calibration, layers).add_circuit(circuit)
    steps = program.steps
    if layers:
        layers.report(steps, has_target=target is not None)
    report_run_time_gates(steps)
    if calibration is None:
        return as_stim(program, checks, observables, is_noisy=bool(learned))
    *idle, idle_at_end = calibration.idle_noise(steps)
    program.steps = [
        step._replace(operations=[*before, *calibration.noisy(step)])
        for step, before in zip(steps, idle, strict=True)
    ]
    program.steps.append(Step("delay", None, (), "the end", idle_at_end))
    converted = as_stim(program, checks, observables, is_noisy=True)
    calibration.report()
    return converted


def require_qubits(count: int) -> None:
    limits.require_at_most(count, limits.CIRCUIT_QUBITS, "qubits in the circuit", "Declare fewer.")


def as_stim(
    program: Program, checks: Parities, observables: Parities, is_noisy: bool = False
) -> stim.Circuit:
    """The program's operations, followed by its detectors and observables."""
    operations: list[Operation] = []
    for step, tick in zip(program.steps, _ticks(program.steps, is_noisy), strict=True):
        operations += [Operation("TICK")] * tick
        operations += step.operations
    for kind, parities in (("check", checks), ("observable", observables)):
        for j, bits in enumerate(_checked(parities, kind, program)):
            name = "DETECTOR" if kind == "check" else "OBSERVABLE_INCLUDE"
            args = () if kind == "check" else (j,)
            tag = f"bits {'+'.join(map(str, bits))} of {program.num_bits}"
            held = [parity for parity in program.read(bits) if parity]
            inverted = sum(parity.constant for parity in held) % 2
            if inverted:  # Stim has no constant but a padded measurement.
                operations.append(Operation("MPAD", ("1",), tag="noiseless"))
                program.record("padding")
            targets = [target for parity in held for target in program.targets(parity)]
            operations.append(Operation(name, (*targets, *["rec[-1]"] * inverted), args, tag))
    return assemble(operations)


def _ticks(steps: Sequence[Step], is_noisy: bool) -> Iterator[bool]:
    """Whether a TICK comes before each step.

    A noise model takes each tick for time, so only a barrier across all active qubits makes one.
    With a device's noise, ticks just tell a budget's locations apart, so one also comes before a
    qubit's next coupling, measurement or learned layer.
    """
    active = {qubit for step in steps if step.kind not in TIMING for qubit in step.qubits}
    has_begun = False
    is_due = False
    occupied: set[int] = set()
    for step in steps:
        if step.kind in TIMING and step.kind != "open layer":
            is_due |= has_begun and step.kind == "barrier" and active <= {*step.qubits}
            yield False
            continue
        is_slow = len(step.qubits) > 1 or step.kind in ("measure", "open layer")
        needed = {*step.qubits} if is_slow and not step.in_layer else set()
        tick = is_due or (is_noisy and not occupied.isdisjoint(needed))
        occupied = needed if tick else occupied | needed
        if step.kind == "learned":
            occupied.update(step.qubits)
        has_begun = True
        is_due = False
        yield tick


def _checked(parities: Any, kind: str, program: Program) -> list[list[int]]:
    try:
        lists = [[operator.index(bit) for bit in bits] for bits in parities]
    except TypeError:
        raise JaxqedError(
            f"The {kind}s are {shorten(repr(parities))}. Give a list of classical bits for "
            "each, such as [[0, 1], [4]]."
        ) from None
    size = program.num_bits
    for j, bits in enumerate(lists):
        if not bits or len(set(bits)) < len(bits):
            raise JaxqedError(f"The bits of {kind} {j} are {bits}. Give one or more, each once.")
        for bit in bits:
            if bit not in program.memory:
                cause = "is never measured" if 0 <= bit < size else f"is not among the {size}"
                raise JaxqedError(
                    f"Classical bit {bit} of {kind} {j} {cause}. Bits are numbered from 0, through "
                    "the registers in the order that they are declared."
                )
            if program.memory[bit] is None:
                raise JaxqedError(
                    f"Classical bit {bit} of {kind} {j} is computed from measurements by more than "
                    "XOR and NOT. Name the measured bits themselves."
                )
    return lists
