"""Circuits and error models with other probabilities written in."""

from collections.abc import Iterable, Mapping

import numpy as np
import stim

from jaxqed.arguments import as_scalar
from jaxqed.circuits.marks import marking, stand_in, varying
from jaxqed.circuits.operations import Operation, assemble, rewritten, unroll
from jaxqed.circuits.reading import Source
from jaxqed.errors import JaxqedError, warn
from jaxqed.faults.table import FaultTable
from jaxqed.noise.placement import NOISE_MODELS, insert_noise
from jaxqed.noise.ticks import Role, acts, is_exempt, role, tag_parts


def with_probabilities(
    given: list[Operation], table: FaultTable, written: np.ndarray
) -> list[Operation]:
    """`written` has the probability of each case of the operations' `table`."""
    starts = np.flatnonzero(np.diff(table.owner, prepend=-1))
    # The cases of an ELSE chain are stored together, so locations are not in order.
    cases = dict(zip(table.owner[starts].tolist(), np.split(written, starts[1:]), strict=False))
    operations, location = [], 0
    for op in given:
        if (mark := marking(op)) and mark.args:
            for group in op.groups():
                args = list(mark.args)
                for argument in varying(mark):
                    args[argument] = min(cases[location].item(), 1.0)
                    location += 1
                operations.append(stand_in(mark._replace(targets=group, args=tuple(args))))
            continue
        if not op.is_noisy:
            operations.append(op)
            continue
        for group in op.groups():
            own, name = cases[location].tolist(), op.name
            location += 1
            if len(own) != len(op.args):
                if len(set(own)) == 1:
                    own = [min(own[0] * len(own), 1.0)]
                else:
                    name = f"PAULI_CHANNEL_{len(group)}"
            operations.append(Operation(name, group, tuple(own), op.tag))
    return operations


def source_at(source: Source, table: FaultTable, written: np.ndarray) -> Source:
    if np.allclose(written, table.written, 1e-14, 0):
        return source
    if isinstance(source, stim.Circuit):
        return assemble(with_probabilities(unroll(source), table, written))
    model, probabilities = stim.DetectorErrorModel(), iter(written.tolist())
    for item in source.flattened():
        if item.type == "error":
            item = stim.DemInstruction("error", [next(probabilities)], item.targets_copy())
        model.append(item)
    return model


def with_class_probabilities(circuit: stim.Circuit, chances: Mapping[str, float]) -> stim.Circuit:
    """Each location of a class gets its probability. A tag names the class, or else the channel."""
    used = set()

    def changed(op: Operation) -> list[Operation]:
        if (key := _class_of(op)) is None or key not in chances:
            return [op]
        used.add(key)
        shares = np.array(op.args) if any(op.args) else np.ones(len(op.args))
        return [op._replace(args=tuple((chances[key] * shares / shares.sum()).tolist()))]

    for key, chance in chances.items():
        as_scalar(chance, key, 0, 1)
    text = rewritten(circuit, changed)
    for key in chances.keys() - used:
        raise JaxqedError(
            f"The circuit has no noise of the class {key}. Tag its channels with [{key}], use a "
            "noise model that has the class, or put a factor on an instruction: --set X_ERROR=2."
        )
    _warn_of_noiseless_operations(unroll(circuit), chances)
    return stim.Circuit(text)


def _class_of(op: Operation) -> str | None:
    named = [part for part in tag_parts(op) if part in NOISE_MODELS["si1000"]]
    if op.name in ("DEPOLARIZE2", "PAULI_CHANNEL_2"):
        named.append("p2")
    elif op.name.startswith("M") and op.name != "MPAD":
        named.append("readout")
    # A noise model of strength 0 writes a perfect measurement too, but tags it.
    exempt = is_exempt(op) and "readout" not in tag_parts(op)
    return named[0] if op.is_noisy and named and not exempt else None


def _warn_of_noiseless_operations(operations: list[Operation], keys: Iterable[str]) -> None:
    """Only written channels can change, and a circuit may have fewer than a noise model would."""
    strengths = {key: 0.5 for key in keys if key != "idle"}
    gates = [op for op in operations if acts(op) and role(op, ()) is not Role.PAULI]
    placed = insert_noise(gates, strengths)
    for key in strengths:
        written, wanted = (
            sum(len([*op.groups()]) for op in own if _class_of(op) == key)
            for own in (operations, placed)
        )
        if written < wanted:
            warn(
                f"The circuit has {key} noise at {written:,} of {wanted:,} places, and the others "
                "stay without. Write channels there, or use a noiseless circuit."
            )
