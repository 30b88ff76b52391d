"""Noise models for circuits that carry no noise of their own."""

from collections.abc import Iterable, Mapping
from itertools import groupby, takewhile

import stim

from jaxqed import limits
from jaxqed.circuits.marks import marking
from jaxqed.circuits.operations import Operation, assemble, gate_data, qubits_of, unroll
from jaxqed.circuits.reading import as_stim
from jaxqed.errors import JaxqedError, shorten, unknown, warn
from jaxqed.noise import ticks
from jaxqed.noise.ticks import Role

# Each class's probability in units of p. The class becomes the instruction's tag.
NOISE_MODELS: dict[str, dict[str, float]] = {
    "paper": {"p1": 1, "p2": 1, "readout": 1},
    "uniform": {"p1": 1, "p2": 1, "readout": 1, "reset": 1, "idle": 1, "measured": 1},
    "si1000": {
        "p1": 0.1,
        "p2": 1,
        "readout": 5,
        "reset": 2,
        "idle": 0.1,
        "measured": 1,
        "waiting": 2,
    },
}
_ADD_TICKS = "Add TICKs, or have them added with layout=True (--layout)."


def add_noise(
    circuit: stim.Circuit, noise_model: str = "paper", p: float = 1e-3, *, layout: bool = False
) -> stim.Circuit:
    """A noiseless circuit under a noise model.

    Each channel is tagged with its class, so a `CircuitModel` can vary the classes separately.
    An operation tagged `noiseless`, or a measurement written with probability 0, is left alone.

    Args:
        circuit: It must have no noise yet.
        noise_model: "paper", "uniform" or "si1000".
        p: The strength of that model.
        layout: Whether to split each tick that uses a qubit twice, so that waiting qubits get idle
            noise.

    Returns:
        The noisy circuit.

    Example:
        >>> print(add_noise(stim.Circuit("H 0\\nM 0"), "paper", 0.01))
        H 0
        DEPOLARIZE1[p1](0.01) 0
        M[readout](0.01) 0
    """
    model = str(noise_model).lower()
    if model not in NOISE_MODELS:
        raise unknown("noise model", noise_model, NOISE_MODELS)
    try:
        weights, p = NOISE_MODELS[model], float(p)
    except (TypeError, ValueError):
        raise JaxqedError(
            "p is not one concrete number. To vary or differentiate it, build the model once and "
            "use the noise key 'scale'."
        ) from None
    largest = 1 / max(weights.values())
    if not 0 <= p <= largest:
        raise JaxqedError(f"p = {p} is outside [0, {largest:g}], the range of the {model} model.")
    operations = unroll(as_stim(circuit))
    if noisy := next(filter(_is_noise, operations), None):
        raise JaxqedError(
            f"The circuit already has noise ({noisy.name}), and a noise model would double it. "
            "Leave the model out, or pass circuit.without_noise()."
        )
    ending = [*takewhile(lambda op: op.name == "MPP" or not ticks.acts(op), operations[::-1])]
    if product := next(filter(_is_unmarked_product, ending), None):
        warn(
            f"The final {shorten(product)} got noise. If it stands for an ideal reading, write "
            "MPP[noiseless] or MPP(0); if it is physical, write MPP[readout]."
        )
    if layout:
        operations = ticks.laid_out(operations)
    elif "idle" in weights:
        # Final products overlap as a rule, and have their own warning.
        body = operations[: len(operations) - len(ending)]
        if cause := missing_ticks(body + [op for op in ending if op.name == "TICK"]):
            warn(f"The circuit {cause}. {_ADD_TICKS}")
        elif cause := _overtaken_pauli(operations):
            warn(f"As the {model} model is published, {cause}. {_ADD_TICKS}")
    strengths = {kind: weight * p for kind, weight in weights.items()}
    return assemble(insert_noise(operations, strengths, merge_paulis=model != "paper"))


def has_noise(operations: Iterable[Operation]) -> bool:
    """Whether a circuit has noise of its own. A measurement of probability 0 is only exempt."""
    return any(_is_noise(op) or ((own := marking(op)) and own.args) for op in operations)


def missing_ticks(operations: list[Operation], spectators: Iterable[int] = ()) -> str | None:
    """Why idle noise would be left out, to follow "The circuit"; None if it would not."""
    each = [tick for tick, _ in ticks.ticks(operations)]
    uses = [ticks.most_uses(tick) * (len(each) == 1 or ticks.is_crowded(tick)) for tick in each]
    if max(uses) < 2:
        return None
    everyone = _qubits(operations, spectators)

    def idle(operations: list[Operation]) -> int:
        return sum(len(everyone) - len(_busy(tick)) for tick, _ in ticks.ticks(operations))

    if idle(ticks.laid_out(operations)) == idle(operations):
        return None
    where = (
        "has no TICK" if len(uses) == 1 else f"has too few TICKs in tick {uses.index(max(uses))}"
    )
    return f"{where} and uses a qubit {max(uses)} times, so qubits that wait get no idle noise"


def insert_noise(
    operations: list[Operation],
    strengths: Mapping[str, float],
    spectators: Iterable[int] = (),
    *,
    merge_paulis: bool = False,
) -> list[Operation]:
    """Add a tagged channel for each class in `strengths`. `spectators` idle even if unused."""
    noisy: list[Operation] = []

    def channel(name: str, kind: str, qubits: Iterable[int]) -> None:
        if kind in strengths and (targets := tuple(map(str, qubits))):
            noisy.append(Operation(name, targets, (strengths[kind],), kind))

    def add(op: Operation) -> None:
        data, groups = gate_data(op.name), ticks.physical_groups(op)
        if data.produces_measurements and "readout" in strengths:
            own = op.tag.split(",") if op.tag else []
            tag = ",".join(dict.fromkeys(["readout", *own]))
            op = op._replace(args=(strengths["readout"],), tag=tag)
        noisy.append(op)
        pairs = [q for group in groups if len(group) == len(set(group)) == 2 for q in group]
        paired = set(pairs)
        others = [q for group in groups for q in dict.fromkeys(group) if q not in paired]
        if data.is_reset:
            channel("Z_ERROR" if op.name.endswith("X") else "X_ERROR", "reset", others)
        else:
            channel("DEPOLARIZE2", "p2" if data.is_unitary else "measured", pairs)
            channel("DEPOLARIZE1", "p1" if data.is_unitary else "measured", others)

    everyone = _qubits(operations, spectators) if "idle" in strengths else set()
    limits.require_at_most(
        len(everyone) * sum(op.name == "TICK" for op in operations),
        limits.UNROLLED_TARGETS,
        "idle locations (qubits times ticks)",
        "Leave idle noise out, or use a circuit with fewer ticks.",
    )
    for tick, end in ticks.ticks(operations):
        parts = [part for op in tick for part in ticks.runs(op)]
        merged = _merged_paulis(parts) if merge_paulis else {}
        for i, op in enumerate(parts):
            pauli = merge_paulis and ticks.role(op, ()) is Role.PAULI
            if pauli or ticks.is_exempt(op) or not ticks.acts(op):
                noisy.append(op)
            else:
                add(op)
            if i in merged:
                channel("DEPOLARIZE1", "p1", [q for q in qubits_of(op.targets) if q in merged[i]])
        # What follows the last TICK takes time only if something happens in it.
        lasts = not ticks.is_exempt(end[0]) if end else bool(_qubits(tick))
        if everyone and lasts:
            idle = sorted(everyone - _busy(tick))
            channel("DEPOLARIZE1", "idle", idle)
            if any(ticks.acts(op) and not gate_data(op.name).is_unitary for op in tick):
                channel("DEPOLARIZE1", "waiting", idle)
        noisy += end
    return noisy


def _is_noise(op: Operation) -> bool:
    return op.is_noisy and not ticks.is_perfect_measurement(op)


def _qubits(operations: list[Operation], spectators: Iterable[int] = ()) -> set[int]:
    return {q for op in operations if ticks.acts(op) for q in qubits_of(op.targets)} | {*spectators}


def _busy(tick: list[Operation]) -> set[int]:
    return {qubit for op in tick for group in ticks.physical_groups(op) for qubit in group}


def _is_unmarked_product(op: Operation) -> bool:
    return op.name == "MPP" and not ticks.is_exempt(op) and "readout" not in ticks.tag_parts(op)


def _overtaken_pauli(operations: list[Operation]) -> str | None:
    """The first Pauli gate whose noise comes only after another operation on its qubit."""
    for number, (tick, _) in enumerate(ticks.ticks(operations)):
        parts = [part for op in tick for part in ticks.runs(op)]
        for i, qubits in sorted(_merged_paulis(parts).items()):
            if ticks.role(parts[i], ()) is not Role.PAULI:
                return (
                    f"the noise of the Pauli gate on qubit {min(qubits)} in tick {number} comes "
                    f"only after the {parts[i].name} that follows it there"
                )
    return None


def _merged_paulis(tick: list[Operation]) -> dict[int, set[int]]:
    """The qubits that take a Pauli gate's noise after each operation, by its index.

    Paulis count as one gate, and as none beside another one-qubit gate. Their noise ends the tick,
    unless that uses the qubit twice: then each stretch of one-qubit gates stands alone.
    """
    uses: dict[int, list[tuple[int, Role]]] = {}
    for i, op in enumerate(tick):
        for group in ticks.physical_groups(op):
            for qubit in set(group):
                uses.setdefault(qubit, []).append((i, ticks.role(op, group)))
    merged: dict[int, set[int]] = {}
    for qubit, own in uses.items():
        stretches = [own]
        if [role for _, role in own if role is not Role.PAULI] != [Role.OTHER]:
            runs = groupby(own, lambda use: use[1] in (Role.PAULI, Role.SINGLE))
            stretches = [list(run) for _, run in runs]
        for stretch in stretches:
            roles = {role for _, role in stretch}
            if Role.PAULI in roles and Role.SINGLE not in roles:
                merged.setdefault(stretch[-1][0], set()).add(qubit)
    return merged
