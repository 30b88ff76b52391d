"""Local parities in place of detectors that remember every earlier round.

A detector that is not compared with the round before fires for every earlier error, so the table
would grow with the square of the rounds. Under post-selection, XORing earlier detectors into a
later one accepts the same shots. Random errors only suggest which to use; any choice is exact.
"""

from collections.abc import Iterator

import numpy as np
import stim

from jaxqed.circuits.operations import Operation, assemble

FEW_DETECTORS = 200  # up to here even a quadratic table is small, and the search would cost more
_SHOTS = 256  # in each of two groups


def differenced(operations: list[Operation], selected: tuple[int, ...]) -> list[Operation]:
    places = [i for i, op in enumerate(operations) if op.name == "DETECTOR"]
    records, before, count = {}, {}, 0
    for i, op in enumerate(operations):
        count += op.measurements
        if op.name == "DETECTOR":
            own: set[int] = set()
            for target in op.targets:
                own ^= {count + int(target[4:-1])}
            records[i], before[i] = own, count
    if min(min(own, default=0) for own in records.values()) < 0:
        return operations  # Stim will name the fault.
    result = operations.copy()
    for detector, partners in _partners(operations, places, selected):
        place = places[detector]
        parity = records[place].copy()
        for partner in partners:
            parity ^= records[places[partner]]
        targets = tuple(f"rec[{record - before[place]}]" for record in parity)
        result[place] = Operation("DETECTOR", targets)
    return result


def _partners(
    operations: list[Operation], places: list[int], selected: tuple[int, ...]
) -> Iterator[tuple[int, list[int]]]:
    """For a detector that sees old errors, the latest ones that together see the same."""
    # Errors are thrown in at doubling times, into each group of shots in turn.
    # The first gap must outlast a round, or a local detector would seem to see old errors.
    qubits = assemble(set(operations)).num_qubits
    powers = range(qubits.bit_length() + 1, len(selected).bit_length())
    edges = [0, *(1 << power for power in powers), len(selected)]
    if len(edges) < 3:
        return
    simulator = stim.FlipSimulator(
        batch_size=2 * _SHOTS,
        num_qubits=qubits,
        disable_stabilizer_randomization=True,
        seed=0,
    )
    rng, done = np.random.default_rng(0), 0
    for period, edge in enumerate(edges):
        stop = places[selected[edge]] if edge < len(selected) else len(operations)
        simulator.do(assemble(operations[done:stop]).without_noise())
        done = stop
        for pauli in "XZ":
            errors = np.zeros((simulator.num_qubits, 2, _SHOTS), bool)
            errors[:, period % 2] = rng.random((len(errors), _SHOTS)) < 0.5
            simulator.broadcast_pauli_errors(
                pauli=pauli, mask=errors.reshape(len(errors), 2 * _SHOTS)
            )
    flips = simulator.get_detector_flips(bit_packed=True).reshape(len(places), 2, -1)
    for period in range(len(edges) - 2):
        start, middle, stop = edges[period : period + 3]
        # An echelon basis that prefers late detectors: by leading bit, (flips, detectors, oldest).
        latest: dict[int, tuple[int, frozenset[int], int]] = {}
        for position in range(start, stop):
            detector = selected[position]
            seen = int.from_bytes(flips[detector, period % 2].tobytes(), "little")
            entry = seen, frozenset([detector]), detector
            while (key := entry[0].bit_length()) and key in latest:
                other = latest[key]
                if other[2] < entry[2]:
                    latest[key], entry, other = entry, other, entry
                entry = entry[0] ^ other[0], entry[1] ^ other[1], entry[2]
            if key:
                latest[key] = entry
            elif seen and position >= middle:
                yield detector, sorted(entry[1] - {detector})
