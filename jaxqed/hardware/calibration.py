"""A Qiskit `Target` as Pauli channels."""

import itertools
import math
import numbers
from collections.abc import Sequence
from typing import Any

from qiskit.circuit import Delay, Gate, Measure, Reset

from jaxqed import limits
from jaxqed.circuits.operations import Operation
from jaxqed.errors import JaxqedError, shorten, warn
from jaxqed.hardware.gates import standard_name
from jaxqed.hardware.schedule import INSTANT, Wait, schedule
from jaxqed.hardware.steps import EXPANDED_INSTRUCTIONS, Step

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


class Calibration:
    """A device's errors and times. What is missing or out of range is kept for `report`."""

    def __init__(self, target: Any) -> None:
        self.target = target
        self._warnings: dict[str, dict[str, None]] = {}
        self._wide_flips = 0
        # A target may list a standard gate again under another name, for one fixed angle.
        self._aliases: dict[str, list[str]] = {}
        for name in sorted(target.operation_names):
            if standard := standard_name(target.operation_from_name(name)):
                self._aliases.setdefault(standard, []).append(name)

    def report(self) -> None:
        for warning, places in self._warnings.items():
            warn(f"{warning}: {shorten(', '.join(places), 300)}. Correct the target if it matters.")

    def lists(self, instruction: Any, qubits: tuple[int, ...]) -> bool:
        """Whether the device runs this instruction, on these qubits, as one operation."""
        return self._listed_name(instruction, qubits) is not None

    def noisy(self, step: Step) -> Sequence[Operation]:
        """A step's operations with its calibrated error."""
        if not step.qubits or (step.in_layer and step.kind not in ("measure", "reset")):
            return step.operations
        if step.kind == "feedback":
            for inner in itertools.chain(*step.branches):
                if inner.kind == "gate" and inner.qubits and self._property(inner, "error"):
                    self._note("A conditioned Pauli is taken as noiseless", _place(inner))
        if step.kind == "gate":
            return [*step.operations, *self._depolarizing(step, self._property(step, "error"))]
        if step.kind == "delay":
            return self._depolarizing(step, self._calibrated(step, "error") or 0.0)
        if step.kind not in ("measure", "reset"):
            return step.operations
        p = self._at_most_random(step, self._property(step, "error"), 0.5)
        if not p:
            return step.operations
        if step.kind == "reset":
            flip = Operation("X_ERROR", tuple(map(str, step.qubits)), (p,), "reset")
            return [*step.operations, flip]
        return [
            op._replace(args=(p,), tag="readout") if op.name == "M" else op
            for op in step.operations
        ]

    def idle_noise(self, steps: Sequence[Step]) -> list[list[Operation]]:
        """The channels before each step, and then those at the end."""
        found = schedule(steps, self._duration)
        for box in found.overfull:
            warn(
                f"The contents of {shorten(box.where, 100)} take longer than its duration, so it "
                "lasts as long as they do. Lengthen it."
            )
        return [
            [channel for wait in waits for channel in self._relaxation(wait)]
            for waits in [*found.before, found.at_end]
        ]

    def _depolarizing(self, step: Step, infidelity: float) -> list[Operation]:
        """In d dimensions, an average infidelity r is a Pauli probability of r (d + 1) / d."""
        if not infidelity:
            return []
        count = len(step.qubits)
        size = 2**count
        wholly_random = 1 - size**-2
        p = self._at_most_random(step, infidelity * (size + 1) / size, wholly_random)
        if count <= 2:
            return [
                Operation(f"DEPOLARIZE{count}", tuple(map(str, step.qubits)), (p,), f"p{count}")
            ]
        self._wide_flips += size**2 - 1
        limits.require_at_most(
            self._wide_flips,
            EXPANDED_INSTRUCTIONS,
            f"Paulis in the noise of wide gates (4^n each), at {shorten(step.where, 100)}",
            "Put it in a box, and give its noise as a learned map.",
        )
        # Stim has no wider channel. Independent flips of probability q by every Pauli are the same
        # one: each Pauli anticommutes with d^2 / 2 of them, so it shrinks by (1 - 2q)^(d^2 / 2).
        log_shrinking = math.log1p(-p / wholly_random) if p < wholly_random else -math.inf
        q = -math.expm1(log_shrinking * 2 / size**2) / 2
        flips = []
        for paulis in itertools.product("IXYZ", repeat=count):
            pairs = zip(paulis, step.qubits, strict=True)
            if targets := tuple(f"{pauli}{qubit}" for pauli, qubit in pairs if pauli != "I"):
                flips.append(Operation("E", targets, (q,), f"p{count}"))
        return flips

    def _at_most_random(self, step: Step, p: float, wholly_random: float) -> float:
        """Devices report an error of 1 for what does not work, which is no perfect inversion."""
        if p >= wholly_random:
            self._note("An error is so large that it is taken as wholly random", _place(step))
        return min(p, wholly_random)

    def _relaxation(self, wait: Wait) -> list[Operation]:
        """Relaxation for this long, twirled into a Pauli channel."""
        if wait.seconds < INSTANT:
            return []
        place = f"qubit {wait.qubit}"
        t1 = self._lifetime(wait.qubit, "T1") or math.inf
        t2 = self._lifetime(wait.qubit, "T2") or 2 * t1
        if t2 > 2 * t1:
            self._note("T2 is past its limit of 2 T1, and is taken as that", place)
        flip = -math.expm1(-wait.seconds / t1) / 4
        phase = max(-math.expm1(-wait.seconds / min(t2, 2 * t1)) / 2 - flip, 0.0)
        channel = Operation("PAULI_CHANNEL_1", (str(wait.qubit),), (flip, flip, phase), "idle")
        return [channel] if flip or phase else []

    def _lifetime(self, qubit: int, name: str) -> float | None:
        known = self.target.qubit_properties or ()
        seconds = getattr(known[qubit], name.lower(), None) if qubit < len(known) else None
        if seconds and seconds > 0:
            return seconds
        self._note(f"The target has no {name}, so that decay is left out", f"qubit {qubit}")
        return None

    def _duration(self, step: Step) -> float:
        if step.kind == "feedback":
            return max(self._branch_duration(branch) for branch in step.branches)
        if step.kind in ("delay", "open", "open layer"):
            return self._stated_duration(step)
        if step.kind in ("gate", "measure", "reset") and step.qubits:
            return self._property(step, "duration")
        return 0.0

    def _branch_duration(self, steps: Sequence[Step]) -> float:
        by_qubit: dict[int, float] = {}
        for step in steps:
            for qubit in step.qubits:
                by_qubit[qubit] = by_qubit.get(qubit, 0.0) + self._duration(step)
        return max(by_qubit.values(), default=0.0)

    def _stated_duration(self, step: Step) -> float:
        """The seconds that a delay or a box is written to last."""
        length = step.instruction.duration
        unit = step.instruction.unit
        if length is None:
            return 0.0
        seconds: Any = self.target.dt if unit == "dt" else _SECONDS.get(unit)
        try:
            return float(length) * float(seconds)
        except (TypeError, RuntimeError):  # a stretch, a parameter, or a target with no dt
            raise JaxqedError(
                f"The length of {step.where} is unknown. Give it as a number of seconds."
            ) from None

    def _listed_name(self, instruction: Any, qubits: tuple[int, ...]) -> str | None:
        """A target lists instructions by name, but a name alone does not make a standard gate."""
        standard = standard_name(instruction)
        other_angle = None
        for name in dict.fromkeys([instruction.name, *self._aliases.get(standard, ())]):
            if not self.target.instruction_supported(name, qubits):
                continue
            listed = self.target.operation_from_name(name)
            if not _may_be(instruction, listed):
                continue
            if _has_angles(instruction, listed):
                return name
            if name == instruction.name:
                other_angle = name
        if other_angle:
            self._note("The calibration for another angle is used", other_angle)
        return other_angle

    def _calibrated(self, step: Step, key: str) -> float | None:
        name = self._listed_name(step.instruction, step.qubits)
        by_qubits = {} if name is None else self.target[name]
        value = getattr(by_qubits.get(step.qubits, by_qubits.get(None)), key, None)
        return float(value) if value is not None and value >= 0 else None

    def _property(self, step: Step, key: str) -> float:
        value = self._calibrated(step, key)
        if value is not None:
            return value
        if not self.lists(step.instruction, step.qubits):
            raise JaxqedError(
                f"The target does not have {step.where}. Transpile the circuit for it first."
            )
        self._note(f"The target has no calibrated {key}, so 0 is used", _place(step))
        return 0.0

    def _note(self, warning: str, place: str) -> None:
        self._warnings.setdefault(warning, {})[place] = None


def _may_be(instruction: Any, listed: Any) -> bool:
    """An entry of one of Qiskit's own classes stands for that class alone."""
    if standard_name(listed):
        return standard_name(listed) == standard_name(instruction)
    if isinstance(listed, type):  # an instruction of any width
        return isinstance(instruction, listed)
    if isinstance(listed, Measure | Reset | Delay):
        return getattr(instruction, "definition", None) is None
    return True


def _has_angles(instruction: Any, listed: Any) -> bool:
    """Whether an instruction has each angle that the target's entry fixes."""
    if not isinstance(listed, Gate):
        return True
    return all(
        math.isclose(own, fixed, abs_tol=1e-12)
        for own, fixed in zip(instruction.params, listed.params, strict=False)
        if isinstance(own, numbers.Real) and isinstance(fixed, numbers.Real)
    )


def _place(step: Step) -> str:
    return " ".join([step.instruction.name, *map(str, step.qubits)])
