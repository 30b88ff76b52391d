"""A Clifford circuit's fault table, by Stim.

Stim propagates one tagged probe error for each basis fault. Only masks are taken from it, because
its error models drop faults of probability zero and approximate disjoint cases.
"""

import re
from collections.abc import Callable, Sequence

import stim

from jaxqed.circuits.operations import Operation, assemble, only_detectors
from jaxqed.engine.problem import Mask
from jaxqed.errors import JaxqedError, shorten
from jaxqed.faults.error_models import parse_mask
from jaxqed.faults.marks.choice import probes_of
from jaxqed.faults.reuse import reused
from jaxqed.faults.table import FaultTable

_PROBED = re.compile(r"error\[([0-9]+)\]\([^)]*\)(.*)")


class RandomRowError(JaxqedError):
    """A detector or an observable has no noiseless value."""


def random_row_message(kind: str, index: int) -> str:
    name = f"{'Detector' if kind == 'D' else 'Observable'} {kind}{index}"
    return (
        f"{name} is not deterministic: it is random even without noise. "
        "Check its rec[] targets, or classical bits, and the bases of the resets before it."
    )


def circuit_faults(
    operations: list[Operation],
    random_row: Callable[[str, int], str] = random_row_message,
    carried: Sequence[int] = (),
) -> FaultTable:
    """The table of a circuit. `random_row` words the error for a non-deterministic D or L row.

    The `carried` qubits may be leaked at its start, and their marks are kept at its end.
    """

    def find() -> FaultTable:
        probes = probes_of(operations, carried)
        circuit = _parse("\n".join(map(str, probes.operations)))
        masks = _propagate(circuit, probes.count, random_row)
        return probes.table(masks, circuit.num_detectors, circuit.num_observables)

    return find() if carried else reused(operations, find)


def without_random_observables(operations: list[Operation]) -> tuple[list[Operation], set[int]]:
    """Observables that are random even without noise are emptied, and listed."""
    random: set[int] = set()
    while True:
        kept = [
            op._replace(targets=())
            if op.name == "OBSERVABLE_INCLUDE" and op.args[0] in random
            else op
            for op in operations
        ]
        try:
            assemble(only_detectors(kept, ())).without_noise().detector_error_model()
        except (ValueError, IndexError) as error:
            if found := {index for kind, index in _random_rows(error) if kind == "L"} - random:
                random |= found
                continue
        return kept, random


def _random_rows(error: Exception) -> list[tuple[str, int]]:
    rows = re.findall(r"^\s+([DL])([0-9]+)\b", str(error), re.MULTILINE)
    return [(kind, int(index)) for kind, index in rows if "non-deterministic" in str(error)]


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
        if rows := _random_rows(error):
            raise RandomRowError(random_row(*rows[0])) from None
        reason = shorten(str(error).strip().split("\n")[0], 200)
        raise JaxqedError(f"Stim cannot analyse the circuit: {reason}") from None
    masks, detectors = [Mask()] * count, circuit.num_detectors
    shared: dict[str, Mask] = {}
    for number, targets in _PROBED.findall(str(model)):
        if targets not in shared:
            shared[targets] = _mask(targets, detectors)
        masks[int(number)] = shared[targets]
    return masks


def _mask(targets: str, detectors: int) -> Mask:
    """Stim names each of a probe's rows once, so detectors alone can be read in one pass."""
    if "L" in targets:
        return parse_mask(targets, detectors)
    return Mask(map(int, targets.replace("D", "").split()))
