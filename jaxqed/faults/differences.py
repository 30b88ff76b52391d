"""Local parities in place of detectors that remember every earlier round.

A detector that is not compared with the round before fires for every earlier error, so the table
would grow with the square of the rounds. Under post-selection, XORing earlier detectors into a
later one accepts the same shots. Random errors only suggest which to use; any choice is exact.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import stim

from jaxqed.circuits.operations import Operation, assemble

FEW_DETECTORS = 200  # up to here even a quadratic table is small, and the search would cost more
_SHOTS = 256  # in each of two groups


def differenced(operations: list[Operation], selected: tuple[int, ...]) -> list[Operation]:
    places = [i for i, op in enumerate(operations) if op.name == "DETECTOR"]
    distinct = set(operations)
    measurements = {op: op.measurements for op in distinct}
    recorded = list(itertools.accumulate(map(measurements.__getitem__, operations)))
    offsets = {op: _offsets(op) for op in distinct if op.name == "DETECTOR"}
    if any(recorded[i] + min(offsets[operations[i]], default=0) < 0 for i in places):
        return operations  # Stim will name the fault.
    result = operations.copy()
    for detector, partners in _partners(operations, places, selected):
        place = places[detector]
        parity = offsets[operations[place]].copy()
        for partner in map(places.__getitem__, partners):
            shift = recorded[partner] - recorded[place]
            parity ^= {offset + shift for offset in offsets[operations[partner]]}
        result[place] = Operation("DETECTOR", tuple([f"rec[{offset}]" for offset in parity]))
    return result


def _offsets(detector: Operation) -> set[int]:
    """The negative places in the record that a detector names an odd number of times."""
    offsets: set[int] = set()
    for target in detector.targets:
        offsets ^= {int(target[4:-1])}
    return offsets


def _partners(
    operations: list[Operation], places: list[int], selected: tuple[int, ...]
) -> Iterator[tuple[int, list[int]]]:
    """For a detector that sees old errors, the latest ones that together see the same."""
    # Errors are thrown in at doubling times, into each group of shots in turn.
    # The first gap must outlast a round, or a local detector would seem to see old errors.
    lines = {op: str(op) for op in set(operations)}
    qubits = assemble(lines).num_qubits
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
        text = "\n".join(map(lines.__getitem__, operations[done:stop]))
        simulator.do(stim.Circuit(text).without_noise())
        done = stop
        for pauli in "XZ":
            errors = np.zeros((simulator.num_qubits, 2, _SHOTS), bool)
            errors[:, period % 2] = rng.random((len(errors), _SHOTS)) < 0.5
            simulator.broadcast_pauli_errors(
                pauli=pauli, mask=errors.reshape(len(errors), 2 * _SHOTS)
            )
    flips = simulator.get_detector_flips(bit_packed=True).tobytes()
    size = _SHOTS // 8  # the bytes of one detector in one group of shots
    for period in range(len(edges) - 2):
        start, middle, stop = edges[period : period + 3]
        # An echelon basis that prefers late detectors: by leading bit, (flips, detectors, oldest).
        latest: dict[int, tuple[int, frozenset[int], int]] = {}
        for position in range(start, stop):
            detector = selected[position]
            first = (2 * detector + period % 2) * size
            seen = int.from_bytes(flips[first : first + size], "little")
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
