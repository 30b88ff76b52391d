"""Leakage and loss: their spelling in files, and the tagged instructions that stand in for them.

A qubit that is leaked or lost carries a *mark*. Leakage is spelled as in deltakit-stim, and loss as
in Clifft. A stand-in does nothing in Stim, and its tag is the instruction that it stands for:
`LEAKAGE(0.1) 0` becomes `I_ERROR[jaxqed:LEAKAGE(0.1)] 0`.
"""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from jaxqed.circuits.operations import MARKING_TAG, Operation, gate_data
from jaxqed.errors import JaxqedError, shorten

_HERALD = Operation("HERALDED_PAULI_CHANNEL_1", args=(0.0,) * 4)


class _Spelling(NamedTuple):
    carrier: Operation  # the Stim instruction that stands in
    counts: tuple[int, ...]  # how many probabilities it may be written with
    usage: str


_SPELLINGS = {
    "LEAKAGE": _Spelling(Operation("I_ERROR"), (1,), "one probability, that of leaking"),
    "RELAX": _Spelling(Operation("I_ERROR"), (1,), "one probability, that of returning"),
    "RL": _Spelling(Operation("I"), (0,), "no probability"),
    "HERALD_LEAKAGE_EVENT": _Spelling(_HERALD, (0, 1), "at most one probability, that of a miss"),
    "LOSS": _Spelling(Operation("I_ERROR"), (1,), "one probability, that of being lost"),
    "HERALD_LOSS_EVENT": _Spelling(_HERALD, (0,), "no probability"),
}
# The gates that deltakit-stim gives four probabilities, by each of their names.
_TRANSPORTING = {
    alias: _Spelling(
        Operation(name),
        (4,),
        "four probabilities or none: spreading forwards and back, then moving forwards and back",
    )
    for name in ("CX", "CY", "CZ", "SQRT_XX", "SQRT_XX_DAG")
    for alias in gate_data(name).aliases
}
_TAG = re.compile(rf"{MARKING_TAG}(\w+)(?:\(([^)]*)\))?(?:,(.*))?", re.DOTALL)
LOSS_NAMES = frozenset(["LOSS", "HERALD_LOSS_EVENT"])
LOST_READS = 0.5

LEAKAGE_RULE = (
    "Leakage follows deltakit-stim's rule: a qubit that leaks is scrambled, and scrambles its "
    "partner in each two-qubit gate until it relaxes or is reset. Clifft's LEAKAGE is another rule."
)
LOSS_RULE = (
    "Loss follows Clifft's rule: gates and noise on a lost qubit are skipped, no reset brings it "
    "back, and it reads 1 with probability {lost_reads:g}."
)


def is_spelled_so(name: str, has_arguments: bool) -> bool:
    """Whether an instruction in a file is one of leakage or loss."""
    return name in _SPELLINGS or (has_arguments and name in _TRANSPORTING)


def checked(op: Operation) -> Operation:
    """An instruction of leakage or loss, refused if it is misspelled."""
    spelling = (_SPELLINGS | _TRANSPORTING)[op.name]
    if len(op.args) not in spelling.counts:
        raise JaxqedError(f"{op.name} takes {spelling.usage}")
    if not all(0 <= chance <= 1 for chance in op.args):
        raise JaxqedError(f"a probability of {op.name} is not a number from 0 to 1")
    if op.name in _SPELLINGS and not all(target.isdecimal() for target in op.targets):
        raise JaxqedError(f"{op.name} takes plain qubit indices")
    return op


def stand_in(op: Operation) -> Operation:
    """The Stim instruction for one of leakage or loss."""
    carrier = (_SPELLINGS | _TRANSPORTING)[op.name].carrier
    head = Operation(carrier.name if op.name in _TRANSPORTING else op.name, args=op.args)
    own_tag = f",{op.tag}" if op.tag else ""
    return carrier._replace(targets=op.targets, tag=f"{MARKING_TAG}{head}{own_tag}")


def marking(op: Operation) -> Operation | None:
    """The instruction of leakage or loss that `op` stands in for, if any.

    A second argument of LOSS is the chance that a lost qubit reads 1. Only a stand-in has it.
    """
    if not op.is_marking:
        return None
    return _head(op.name, op.tag)._replace(targets=op.targets)


@lru_cache(maxsize=4096)
def _head(carrier: str, tag: str) -> Operation:
    match = _TAG.fullmatch(tag)
    spelling = (_SPELLINGS | _TRANSPORTING).get(match[1]) if match else None
    if carrier == "MPAD" and spelling and spelling.carrier is _HERALD:
        raise JaxqedError(
            "A herald has become MPAD, as it does in circuit.without_noise(), and has forgotten "
            "its qubit. Write the noiseless circuit with its heralds, and read that."
        )
    try:
        if not match or not spelling or spelling.carrier.name != carrier:
            raise ValueError
        args = tuple(map(float, match[2].split(","))) if match[2] else ()
        head = Operation(match[1], (), args, match[3] or "")
        for part in (args[:1], args[1:] or args) if head.name == "LOSS" else (args,):
            checked(head._replace(args=part))
    except ValueError:
        raise JaxqedError(
            f"{shorten(Operation(carrier, tag=tag))} is no stand-in that this version knows. Write "
            "LEAKAGE, LOSS and the like in a file, and use jaxqed.read_circuit."
        ) from None
    return head


def varying(op: Operation) -> list[int]:
    """Which arguments of a `marking` are locations, in the order in which they act.

    Among a gate's four, a 0 says that this cannot happen, which saves width. If all are 0, they
    can only have been written to be varied.
    """
    if op.name in _TRANSPORTING:
        return [i for i in (0, 2, 1, 3) if op.args[i] or not any(op.args)]
    return [0] if op.args else []


def markings(operations: Iterable[Operation]) -> list[Operation]:
    """The different instructions of leakage and loss, without their targets."""
    tags = dict.fromkeys((op.name, op.tag) for op in operations if op.is_marking)
    return [_head(*own) for own in tags]


def lost_reads_of(found: list[Operation]) -> float:
    """The chance that a lost qubit reads 1, from a circuit's `markings`."""
    chances = {(*op.args, LOST_READS)[1] for op in found if op.name == "LOSS"}
    if len(chances) > 1:
        raise JaxqedError(
            "The circuit's parts disagree on what a lost qubit reads. Give lost_reads."
        )
    return chances.pop() if chances else LOST_READS


def rule_of(found: list[Operation]) -> str | None:
    """The rule that a circuit's `markings` follow, in a sentence. None if it has none."""
    losing = [op.name for op in found if op.name in LOSS_NAMES]
    leaking = [op.name for op in found if op.name not in LOSS_NAMES]
    if losing and leaking:
        raise JaxqedError(
            f"The circuit has both {losing[0]} and {leaking[0]}, so its dialect is unknown. Loss "
            "is read as in Clifft, and leakage as in deltakit-stim, which has no loss; Clifft's "
            "leakage has levels that are not modelled. Keep one of the two."
        )
    if losing:
        return LOSS_RULE.format(lost_reads=lost_reads_of(found))
    return LEAKAGE_RULE if leaking else None
