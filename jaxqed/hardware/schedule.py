"""When each step runs, and so how long each qubit waits. Steps run as late as they can."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from jaxqed.hardware.steps import TIMING, Step

INSTANT = 1e-15  # seconds; below this, a gap is the rounding of sums


class Wait(NamedTuple):
    qubit: int
    seconds: float


class Schedule(NamedTuple):
    """The waits before each step and at the end, and the boxes too short for their contents."""

    before: list[list[Wait]]
    at_end: list[Wait]
    overfull: list[Step]


class _Span(NamedTuple):
    """A step's start and end, in seconds before the end of the circuit."""

    start: float
    end: float


def schedule(steps: Sequence[Step], duration: Callable[[Step], float]) -> Schedule:
    """`duration` gives a step's seconds, and for the opening of a box, those stated for it."""
    spans, overfull = _spans(steps, duration)
    before: list[list[Wait]] = []
    since: dict[int, float] = {}  # A qubit does not decay from |0>, before its first step.
    measured: set[int] = set()
    for step, span in zip(steps, spans, strict=True):
        # A learned layer holds its qubits from its opening to its close, and covers their waits.
        holds = step.kind not in TIMING or step.kind == "open layer" or step.in_layer
        held = step.qubits if holds else ()
        waiting = () if step.in_layer else [qubit for qubit in held if qubit in since]
        before.append([Wait(qubit, since[qubit] - span.start) for qubit in waiting])
        # A qubit waits through feedback, whose gates may not run.
        since |= dict.fromkeys(held, span.start if step.kind == "feedback" else span.end)
        if step.kind == "measure":
            measured.update(held)
        else:
            measured.difference_update(held)
    at_end = [Wait(qubit, left) for qubit, left in since.items() if qubit not in measured]
    return Schedule(before, at_end, overfull)


def _spans(
    steps: Sequence[Step], duration: Callable[[Step], float]
) -> tuple[list[_Span], list[Step]]:
    """Both ends of a box are barriers, as Qiskit defines it."""
    spans: list[_Span] = []
    overfull: list[Step] = []
    next_use: dict[Hashable, float] = {}
    box_ends: list[float] = []
    for step in reversed(steps):
        wires = [*step.qubits, *(("bit", cell) for cell in step.cells)]
        end = max((next_use.get(wire, 0.0) for wire in wires), default=0.0)
        if step.kind in ("open", "open layer"):
            stated_start = box_ends.pop() + duration(step)
            if step.instruction.duration is not None and end > stated_start + INSTANT:
                overfull.append(step)
            start = end = max(end, stated_start)
        elif step.kind == "close":
            box_ends.append(end)
            start = end
        else:
            start = end + duration(step)
        spans.append(_Span(start, end))
        next_use |= dict.fromkeys(wires, start)
    return spans[::-1], overfull
