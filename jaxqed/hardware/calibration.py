"""A Qiskit `Target` as Pauli channels."""

import math
from collections.abc import Sequence
from typing import Any

from jaxqed.circuits.operations import Operation
from jaxqed.errors import JaxqedError, shorten, warn
from jaxqed.hardware.steps import Step

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
_INSTANT = 1e-15  # seconds; below this, a gap is the rounding of sums


class Calibration:
    """A device's errors and times. What is missing or out of range is kept for `report`."""

    def __init__(self, target: Any) -> None:
        self.target = target
        self.doubts: dict[str, dict[str, None]] = {}

    def report(self) -> None:
        for doubt, places in self.doubts.items():
            warn(f"{doubt}: {shorten(', '.join(places), 300)}. Correct the target if it matters.")

    def noisy(self, step: Step, operations: list[Operation]) -> list[Operation]:
        """A step's operations with its calibrated error."""
        if step.kind == "feedback":
            for inner in (inner for branch in step.branches for inner in branch):
                if inner.kind == "gate" and self._property(inner, "error"):
                    self._doubt("A conditioned Pauli is taken as noiseless", _place(inner))
        if step.kind not in ("gate", "measure", "reset") or not step.qubits:
            return operations
        error, targets = self._property(step, "error"), tuple(map(str, step.qubits))
        # An average infidelity r is a Pauli probability of r (d + 1) / d.
        size = 2 ** len(targets)
        p, most = (error * (size + 1) / size, 1 - size**-2) if step.kind == "gate" else (error, 1)
        if p > most:
            self._doubt("An error is so large that it is taken as wholly random", _place(step))
            p = most if step.kind == "gate" else 0.5
        if not p:
            return operations
        if step.kind == "measure":
            return [Operation("M", targets, (p,), "readout")]
        if step.kind == "reset":
            return [*operations, Operation("X_ERROR", targets, (p,), "reset")]
        return [
            *operations,
            Operation(f"DEPOLARIZE{len(targets)}", targets, (p,), f"p{len(targets)}"),
        ]

    def idle_noise(self, steps: Sequence[Step]) -> list[list[Operation]]:
        """The channels before each step and then at the end, if all run as late as they can."""
        spans, ahead = [], dict[int, float]()  # times are counted back from the end
        for step in reversed(steps):
            wires = [*step.qubits, *(~bit for bit in step.bits)]
            end = max((ahead.get(wire, 0.0) for wire in wires), default=0.0)
            spans.append((end + self._duration(step), end))
            ahead |= dict.fromkeys(wires, spans[-1][0])
        channels: list[list[Operation]] = []
        since: dict[int, float] = {}  # A qubit does not decay from |0>, before its first step.
        measured: set[int] = set()
        for step, (start, end) in zip(steps, reversed(spans), strict=True):
            used = () if step.kind in ("barrier", "delay") else step.qubits
            channels.append([c for q in used for c in self._idle(q, since.get(q, start) - start)])
            # A qubit waits through feedback, whose gates may not run.
            since |= dict.fromkeys(used, start if step.kind == "feedback" else end)
            measured = measured | {*used} if step.kind == "measure" else measured - {*used}
        return [*channels, [c for q in since if q not in measured for c in self._idle(q, since[q])]]

    def _idle(self, qubit: int, seconds: float) -> list[Operation]:
        """Relaxation for this long, twirled into a Pauli channel."""
        if seconds < _INSTANT:
            return []
        known = self.target.qubit_properties
        t1, t2 = (getattr(known[qubit], key, None) if known else None for key in ("t1", "t2"))
        for name, value in (("T1", t1), ("T2", t2)):
            if not (value and value > 0):
                self._doubt(
                    f"The target has no {name}, so that decay is left out", f"qubit {qubit}"
                )
        t1 = t1 if t1 and t1 > 0 else math.inf
        t2 = t2 if t2 and t2 > 0 else 2 * t1
        if t2 > 2 * t1:
            self._doubt("T2 is past its limit of 2 T1, and is taken as that", f"qubit {qubit}")
        flip = -math.expm1(-seconds / t1) / 4
        phase = max(-math.expm1(-seconds / min(t2, 2 * t1)) / 2 - flip, 0.0)
        channel = Operation("PAULI_CHANNEL_1", (str(qubit),), (flip, flip, phase), "idle")
        return [channel] if flip or phase else []

    def _duration(self, step: Step) -> float:
        if step.kind == "feedback":
            lines = (
                [s for s in own if q in s.qubits] for own in step.branches for q in step.qubits
            )
            return max((sum(map(self._duration, line)) for line in lines), default=0.0)
        if step.kind == "delay":
            unit = (
                self.target.dt
                if step.instruction.unit == "dt"
                else _SECONDS.get(step.instruction.unit)
            )
            if not unit:
                raise JaxqedError(f"The length of {step.where} is unknown. Give it in seconds.")
            return float(step.instruction.duration) * unit
        return self._property(step, "duration") if step.kind != "barrier" and step.qubits else 0.0

    def _property(self, step: Step, key: str) -> float:
        name = step.instruction.name
        if not self.target.instruction_supported(name, step.qubits):
            raise JaxqedError(
                f"The target does not have {step.where}. Transpile the circuit for it first."
            )
        by_qubits = self.target[name]
        value = getattr(by_qubits.get(step.qubits, by_qubits.get(None)), key, None)
        if value is not None and value >= 0:
            return float(value)
        self._doubt(f"The target has no calibrated {key}, so 0 is used", _place(step))
        return 0.0

    def _doubt(self, doubt: str, place: str) -> None:
        self.doubts.setdefault(doubt, {})[place] = None


def _place(step: Step) -> str:
    return " ".join([step.instruction.name, *map(str, step.qubits)])
