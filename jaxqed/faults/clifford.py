"""A Clifford circuit's fault table, by Stim.

Stim propagates one tagged probe error for each basis fault. Only masks are taken from it, because
its error models drop faults of probability zero and approximate disjoint cases.
"""

import itertools
import re
from collections.abc import Callable

import numpy as np
import stim

from jaxqed.circuits.operations import Operation, gate_data, qubits_of
from jaxqed.engine.problem import Channel, Mask
from jaxqed.errors import JaxqedError, shorten
from jaxqed.faults.error_models import parse_mask
from jaxqed.faults.table import PAULI_CASES, XZ_BITS, FaultTable, Location

_HERALDED_CASES = tuple(1 | XZ_BITS[p] << 1 for p in "IXYZ")
_PAULI_CHANNELS = ("DEPOLARIZE1", "DEPOLARIZE2", "PAULI_CHANNEL_1", "PAULI_CHANNEL_2")
_PROBED = re.compile(r"^\s*error\[([0-9]+)\]\([^)]*\)(.*)$", re.MULTILINE)


def _row_name(kind: str, index: int) -> str:
    name = f"{'Detector' if kind == 'D' else 'Observable'} {kind}{index}"
    return (
        f"{name} is not deterministic: it is random even without noise. "
        "Check its rec[] targets and the bases of the resets before it."
    )


def circuit_faults(
    operations: list[Operation], random_row: Callable[[str, int], str] = _row_name
) -> FaultTable:
    """The table of a circuit. `random_row` words the error for a non-deterministic D or L row."""
    lines: list[str] = []
    locations: list[Location] = []
    probed: list[tuple[list[int], list[int] | tuple[int, ...], list[tuple[int, tuple]]]] = []
    probes = itertools.count()
    tick = 0
    chain: tuple[list, list, list] | None = None

    def probe(name: str, targets: tuple[str, ...]) -> int:
        number = next(probes)
        lines.append(f"{name}[{number}](.1) {' '.join(targets)}")
        return number

    def pauli_probes(qubits: tuple[str, ...]) -> list[int]:
        return [probe(name, (qubit,)) for qubit in qubits for name in ("X_ERROR", "Z_ERROR")]

    for op in operations:
        tick += op.name == "TICK"
        if not op.is_noisy:
            if op.name not in ("TICK", "QUBIT_COORDS", "SHIFT_COORDS"):
                args = op.args if op.name == "OBSERVABLE_INCLUDE" else ()
                lines.append(str(Operation(op.name, op.targets, args)))
            continue
        for group in op.groups():
            qubits = () if op.name == "MPAD" else qubits_of(group)
            entry = (len(locations), op.args)
            locations.append(Location(tick, op.name, qubits, op.tag))
            if op.name in _PAULI_CHANNELS:
                probed.append((pauli_probes(group), PAULI_CASES[len(group)], [entry]))
            elif op.name.startswith("HERALDED"):
                # Inverting a herald's record changes no mask.
                basis = [probe("MPAD", ("0",)), *pauli_probes((group[0].lstrip("!"),))]
                probed.append((basis, _HERALDED_CASES, [entry]))
            elif op.name in ("E", "ELSE_CORRELATED_ERROR"):
                # As in Stim, a chain stays open across other instructions until the next E.
                if op.name == "E" or chain is None:
                    chain = ([], [], [])
                    probed.append(chain)
                chain[1].append(1 << len(chain[0]))
                chain[0].append(probe("E", group))
                chain[2].append(entry)
            elif gate_data(op.name).produces_measurements or op.name[1:] == "_ERROR":
                probed.append(([probe(op.name, group)], (1,), [entry]))
            else:
                raise JaxqedError(f"Stim's {op.name} channel is not known to this version.")

    circuit = _parse("\n".join(lines))
    masks = _propagate(circuit, next(probes), random_row)
    channels, owner = [], []
    written: list[float] = []
    for basis, cases, entries in probed:
        channels.append(Channel(tuple(masks[i] for i in basis), tuple(cases), len(written)))
        size = len(cases) // len(entries)
        for location, args in entries:
            written += args if len(args) == size else [args[0] / size] * size
            owner += [location] * size
    return FaultTable(
        tuple(locations),
        tuple(channels),
        np.array(written, float),
        np.array(owner, np.int32),
        circuit.num_detectors,
        circuit.num_observables,
    )


def _parse(text: str) -> stim.Circuit:
    try:
        return stim.Circuit(text)
    except ValueError as error:
        raise JaxqedError(f"Stim refused the circuit: {error}") from None


def _propagate(
    circuit: stim.Circuit, count: int, random_row: Callable[[str, int], str]
) -> list[Mask]:
    try:
        model = circuit.detector_error_model(flatten_loops=True)
    except (ValueError, IndexError) as error:
        rows = re.findall(r"^\s+([DL])([0-9]+)\b", str(error), re.MULTILINE)
        if "non-deterministic" in str(error) and rows:
            raise JaxqedError(random_row(rows[0][0], int(rows[0][1]))) from None
        reason = shorten(str(error).strip().split("\n")[0], 200)
        raise JaxqedError(f"Stim cannot analyse the circuit: {reason}") from None
    masks, detectors = [Mask()] * count, circuit.num_detectors
    shared: dict[str, Mask] = {}
    for number, targets in _PROBED.findall(str(model)):
        if targets not in shared:
            shared[targets] = parse_mask(targets, detectors)
        masks[int(number)] = shared[targets]
    return masks
