"""Leakage as a part of a noise model, and what a lost qubit reads."""

from collections.abc import Iterator
from typing import Any

import stim

from jaxqed.arguments import as_scalar, is_traced
from jaxqed.circuits.marks import marking, markings, stand_in
from jaxqed.circuits.operations import Operation, gate_data, rewritten, unroll
from jaxqed.errors import JaxqedError, warn
from jaxqed.noise import ticks


def with_leakage(circuit: stim.Circuit, leak: float | None, relax: float | None) -> stim.Circuit:
    """The circuit with LEAKAGE and then RELAX on both qubits of each two-qubit gate."""
    given = {"LEAKAGE": ("leak", leak), "RELAX": ("relax", relax)}
    chances = {name: _chance(*own) for name, own in given.items() if own[1] is not None}
    if not chances:
        return circuit
    operations = unroll(circuit)
    written = {op.name for op in markings(operations)}
    for name in written & chances.keys():
        raise JaxqedError(
            f"The circuit already has {name}, and {given[name][0]} would add more. Leave it out, "
            f"and scale what is there with the noise key '{name}'."
        )
    if not any(_pairs(op) for op in set(operations)):
        warn("leak and relax have no effect: no two-qubit gate takes noise. Write LEAKAGE instead.")
    elif "LEAKAGE" not in written | chances.keys():
        warn("relax has no effect: no qubit leaks. Give leak too.")

    def followed(op: Operation) -> Iterator[Operation]:
        for run in ticks.runs(op) if _pairs(op) else [op]:
            yield run
            for name, chance in chances.items() if _pairs(run) else ():
                yield stand_in(Operation(name, _pairs(run), (chance,)))

    # Only unrolling tells the gates of a block that is tagged noiseless.
    return stim.Circuit("\n".join(str(part) for op in operations for part in followed(op)))


def with_lost_reads(circuit: stim.Circuit, lost_reads: float | None) -> stim.Circuit:
    """The circuit with that chance in each LOSS, so that it needs nothing beside it."""
    if lost_reads is None:
        return circuit
    chance = _chance("lost_reads", lost_reads)
    if all(op.name != "LOSS" for op in markings(unroll(circuit))):
        raise JaxqedError("lost_reads is given, but the circuit has no LOSS. Leave it out.")

    def changed(op: Operation) -> list[Operation]:
        own = marking(op)
        if own and own.name == "LOSS":
            return [stand_in(own._replace(args=(own.args[0], chance)))]
        return [op]

    return stim.Circuit(rewritten(circuit, changed))


def _chance(name: str, value: Any) -> float:
    if is_traced(value):
        raise JaxqedError(
            f"{name} is traced, but it is written into the circuit. Build the model once, and vary "
            "the noise keys 'LEAKAGE', 'RELAX' and 'LOSS'."
        )
    return float(as_scalar(value, name, 0, 1))


def _pairs(op: Operation) -> tuple[str, ...]:
    """The qubits of the two-qubit gates in `op` that take noise."""
    if not gate_data(op.name).is_unitary or op.name == "II" or ticks.is_exempt(op):
        return ()
    groups = (group for group in ticks.physical_groups(op) if len(group) == len(set(group)) == 2)
    return tuple(str(qubit) for group in groups for qubit in group)
