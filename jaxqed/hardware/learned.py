"""Pauli-Lindblad maps that were learned for boxes, as independent flips.

A generator P of rate r applies P with probability (1 - exp(-2r)) / 2. The annotations are those of
samplomatic, which are known by their namespaces so that it need not be installed.
"""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from qiskit.quantum_info import PauliLindbladMap

from jaxqed.circuits.operations import Operation
from jaxqed.errors import JaxqedError, shorten, unknown, warn
from jaxqed.hardware.steps import Step

# Tags that already mean something: a target's classes, an exemption, and rotations.
_RESERVED_TAG = re.compile(
    r"(p[0-9]+|readout|reset|idle)(,.*)?|(.*,)?noiseless(,.*)?|\s*(R_\w+|U3)\s*\(.*", re.I
)
_RUN_TIME_GATES = ("samplomatic.change_basis", "samplomatic.inject_local_clifford")


class LearnedNoise:
    """The maps of `from_qiskit`'s `learned`, and which boxes have asked for them."""

    def __init__(self, maps: Any) -> None:
        if not isinstance(maps, Mapping):
            raise JaxqedError(
                f"learned is {type(maps).__name__}. Give a dictionary from each box's InjectNoise "
                "ref, or label, to its PauliLindbladMap."
            )
        for key, noise in maps.items():
            _require_valid(key, noise)
        self._maps = maps
        self._box_keys: dict[str, None] = {}
        self._flips: dict[tuple[str, tuple[int, ...]], list[Operation]] = {}

    def of_box(self, box: Step, in_layer: bool) -> list[Operation] | None:
        """One flip for each generator of the box's map, or None if it has no map."""
        key = _key(box.instruction)
        if key is None:
            return None
        self._box_keys[key] = None
        if key not in self._maps:
            return None
        if in_layer:
            warn(
                f"The box {key!r} lies in another that has learned noise, and both maps act. If "
                "the outer one was learned with it inside, leave one of them out."
            )
        qubits = tuple(sorted(box.qubits))
        noise = self._maps[key]
        if noise.num_qubits != len(qubits):
            raise JaxqedError(
                f"The learned map {key!r} is on {noise.num_qubits} qubits, and its box is on "
                f"{len(qubits)}: {shorten(box.where, 200)}. Give a map of the box's qubits, in the "
                "circuit's order, or add the qubits that wait to the box with noop."
            )
        if (key, qubits) not in self._flips:
            self._flips[key, qubits] = _flips(key, noise, qubits)
        return self._flips[key, qubits]

    def report(self, steps: Sequence[Step], has_target: bool) -> None:
        """Refuse a key that no box has, and name the boxes that were left without a map."""
        for key in self._maps:
            if key not in self._box_keys:
                raise JaxqedError(
                    f"{shorten(unknown('box', key, self._box_keys), 400)} A key of learned is the "
                    "ref of a box's InjectNoise annotation, or else the box's label."
                )
        bare: dict[str, None] = {}
        boxes: list[Step] = []
        for step in steps:
            if step.kind in ("open", "open layer"):
                boxes.append(step)
            elif step.kind == "close":
                boxes.pop()
            elif boxes and step.kind == "gate" and step.qubits and not step.in_layer:
                box = boxes[-1].instruction
                if not has_target or _annotation(box, "inject_noise"):
                    bare[repr(_key(box)) if _key(box) else boxes[-1].where] = None
        if bare:
            instead = "the target's noise instead" if has_target else "no noise at all"
            warn(
                f"These boxes have no learned map, so their gates get {instead}: "
                f"{shorten(', '.join(bare), 300)}. Add a map under each one's InjectNoise ref, or "
                "else its label. A map with no generators says that a box is noiseless."
            )


def report_run_time_gates(steps: Sequence[Step]) -> None:
    """Warn of annotations by which samplomatic adds gates that are not in the circuit."""
    for step in steps:
        for annotation in step.instruction.annotations if step.kind == "close" else ():
            if annotation.namespace in _RUN_TIME_GATES:
                warn(
                    f"The gates that {type(annotation).__name__} adds to a box are chosen at run "
                    f"time, and are left out: {shorten(step.where, 100)}. Write them in as gates."
                )
                return


def split_at_noise(box: Any) -> tuple[list[int], list[int]]:
    """The positions in a box's body that come before its noise, and those that come after.

    A twirled box has a *dressing*: the one-qubit gates at its left or right end. There samplomatic
    puts the noise beside the rest of the box, which it calls the hard content.
    """
    everything = list(range(len(box.body.data)))
    is_before = _text(getattr(_annotation(box, "inject_noise"), "site", "after")) == "before"
    side = _text(getattr(_annotation(box, "twirl"), "dressing", ""))
    dressing = set()
    if side == ("left" if is_before else "right"):
        reached: set[Any] = set()  # the qubits on which the hard content has begun
        for position in everything if is_before else reversed(everything):
            item = box.body.data[position]
            if item.is_standard_gate() and len(item.qubits) == 1 and item.qubits[0] not in reached:
                dressing.add(position)
            else:
                reached.update(item.qubits)
    rest = [position for position in everything if position not in dressing]
    return (sorted(dressing), rest) if is_before else (rest, sorted(dressing))


def _annotation(box: Any, name: str) -> Any:
    """The box's annotation in samplomatic's namespace `name`, or of the class that goes with it."""
    class_name = name.title().replace("_", "")
    for annotation in box.annotations:
        if annotation.namespace == f"samplomatic.{name}" or type(annotation).__name__ == class_name:
            return annotation
    return None


def _key(box: Any) -> str | None:
    return getattr(_annotation(box, "inject_noise"), "ref", box.label)


def _text(option: Any) -> str:
    """The word that a member of an enumeration, or a string, stands for."""
    return str(getattr(option, "name", option)).lower()


def _require_valid(key: Any, noise: Any) -> None:
    if not isinstance(noise, PauliLindbladMap):
        raise JaxqedError(
            f"The learned noise {key!r} is {type(noise).__name__}. Give a PauliLindbladMap, such "
            "as PauliLindbladMap.from_list([('XI', 1e-3), ('ZZ', 2e-3)])."
        )
    for paulis, qubits, rate in noise.to_sparse_list():
        if not rate >= 0:
            cause = "negative" if rate < 0 else "not a number"
            raise JaxqedError(
                f"In the learned map {key!r}, the rate of {paulis} on its qubits {qubits} is "
                f"{cause} ({rate:g}), so the map is no noise channel. Give the noise, not its "
                "inverse, and set to 0 any rate that a fit left below it."
            )


def _flips(key: str, noise: PauliLindbladMap, qubits: Sequence[int]) -> list[Operation]:
    tag = f"learned: {key}" if _RESERVED_TAG.fullmatch(key) else key
    flips = []
    for paulis, indices, rate in noise.to_sparse_list():
        targets = tuple(f"{pauli}{qubits[i]}" for pauli, i in zip(paulis, indices, strict=True))
        flips.append(Operation("E", targets, (-math.expm1(-2 * rate) / 2,), tag))
    return flips
