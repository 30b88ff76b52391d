"""Noise models for circuits that carry no noise of their own."""

from collections.abc import Iterable, Iterator, Mapping

import stim

from jaxqed import limits
from jaxqed.circuits.operations import Operation, assemble, gate_data, qubits_of, unroll
from jaxqed.errors import JaxqedError, unknown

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


def add_noise(circuit: stim.Circuit, noise_model: str = "paper", p: float = 1e-3) -> stim.Circuit:
    """A noiseless circuit under the "paper", "uniform" or "si1000" noise model of strength `p`.

    Each channel is tagged with its class, so a `CircuitModel` can vary the classes separately.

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
    operations = unroll(circuit)
    if noisy := next((op for op in operations if op.is_noisy), None):
        raise JaxqedError(
            f"The circuit already has noise ({noisy.name}), and a noise model would double it. "
            "Leave the model out, or pass circuit.without_noise()."
        )
    return assemble(insert_noise(operations, {k: w * p for k, w in weights.items()}))


def insert_noise(
    operations: list[Operation], strengths: Mapping[str, float], spectators: Iterable[int] = ()
) -> list[Operation]:
    """Add a tagged channel for each class in `strengths`. `spectators` idle even if unused."""
    noisy: list[Operation] = []

    def channel(name: str, kind: str, qubits: Iterable[int]) -> None:
        if kind in strengths and (targets := tuple(map(str, qubits))):
            noisy.append(Operation(name, targets, (strengths[kind],), kind))

    everyone: set[int] = set()
    if "idle" in strengths:
        everyone = {q for op in operations if _acts(op) for q in qubits_of(op.targets)}
        everyone.update(spectators)
        limits.require_at_most(
            len(everyone) * sum(op.name == "TICK" for op in operations),
            limits.UNROLLED_TARGETS,
            "idle locations (qubits times ticks)",
            "Leave idle noise out, or use a circuit with fewer ticks.",
        )
    busy: set[int] = set()
    collapsing = False
    for op in [*operations, None]:
        if op is None or op.name == "TICK":
            idle = sorted(everyone - busy) if busy else []
            channel("DEPOLARIZE1", "idle", idle)
            channel("DEPOLARIZE1", "waiting", idle if collapsing else [])
            busy, collapsing = set(), False
        if op is None:
            break
        if not _acts(op):
            noisy.append(op)
            continue
        data = gate_data(op.name)
        collapsing |= not data.is_unitary
        for run in _runs(op):
            part = op._replace(targets=tuple(target for group in run for target in group))
            if data.produces_measurements and "readout" in strengths:
                part = part._replace(args=(strengths["readout"],), tag="readout")
            noisy.append(part)
            # A Pauli under classical control is a frame update, not a physical gate.
            gates = [qubits_of(group) for group in run if "[" not in "".join(group)]
            qubits = [q for gate in gates for q in dict.fromkeys(gate)]
            busy.update(qubits)
            if data.is_unitary:
                pairs = [q for gate in gates if len(gate) == len(set(gate)) == 2 for q in gate]
                channel("DEPOLARIZE2", "p2", pairs)
                paired = set(pairs)
                channel("DEPOLARIZE1", "p1", [q for q in qubits if q not in paired])
            elif data.is_reset:
                channel("Z_ERROR" if op.name.endswith("X") else "X_ERROR", "reset", qubits)
            else:
                channel("DEPOLARIZE1", "measured", qubits)
    return noisy


def _acts(op: Operation) -> bool:
    data = gate_data(op.name)
    return op.name != "MPAD" and (data.is_unitary or data.is_reset or data.produces_measurements)


def _runs(op: Operation) -> Iterator[list[tuple[str, ...]]]:
    """Split where a qubit recurs, so that noise falls between the gates that share it."""
    run: list[tuple[str, ...]] = []
    used: set[int] = set()
    for group in op.groups():
        if not used.isdisjoint(qubits_of(group)):
            yield run
            run, used = [], set()
        run.append(group)
        used.update(qubits_of(group))
    yield run
