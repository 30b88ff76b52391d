"""A bare state preparation, completed with an ideal reading of its code."""

from collections.abc import Iterable

import numpy as np
import stim

from jaxqed import gf2
from jaxqed.circuits.checks import data_qubits, measure
from jaxqed.circuits.operations import Operation, assemble, detect_all_measurements, unroll
from jaxqed.circuits.rotations import first_beyond_clifford, nearest_cliffords
from jaxqed.codes.code import Code
from jaxqed.codes.paulis import error_columns, product, vector
from jaxqed.errors import JaxqedError, warn
from jaxqed.faults.clifford import circuit_faults
from jaxqed.faults.coherent import noiseless_means
from jaxqed.faults.labels import Labels

_SEARCHED_QUBITS, _SEARCH_STEPS = 64, 20_000
_RANDOM, _NEARLY_FIXED = 1e-4, 0.9  # sizes of a noiseless mean


def completed(
    circuit: stim.Circuit, code: Code, data: Iterable[int] | None, final_check: bool
) -> stim.Circuit:
    if circuit.num_observables:
        raise JaxqedError("The circuit has observables of its own. Use CircuitModel(circuit).")
    qubits = data_qubits(code, data)
    labels = Labels(_with_fixed_logicals(code, qubits, circuit), qubits)
    operations = detect_all_measurements(unroll(circuit))
    bare = [op for op in unroll(circuit.without_noise()) if op.name != "DETECTOR"]
    if first_beyond_clifford(bare):
        labels = _best_fixed([Labels(code, qubits), labels], bare, circuit)
    else:
        bare = [*nearest_cliffords(bare), *labels.readout(labels.paulis)]
        circuit_faults(bare, lambda _, j: _unprepared(labels, circuit, j, "is random"))
        for j in np.flatnonzero(assemble(bare).reference_sample()[-labels.bits :]):
            if j >= code.k:
                raise JaxqedError(_unprepared(labels, circuit, int(j), "is -1"))
        if not circuit.num_detectors:
            circuit_faults(list(nearest_cliffords(operations)), _random_measurement)
    ending = labels.readout(labels.paulis[: code.k] if final_check else labels.paulis)
    for generator in code.generators if final_check else ():
        ending += [measure(generator, labels.data), Operation("DETECTOR", ("rec[-1]",))]
    return assemble([*operations, Operation("TICK"), *ending])


def _unprepared(labels: Labels, circuit: stim.Circuit, j: int, how: str) -> str:
    order = _matching_order(labels, circuit, True)
    if not order and labels.code.generators:
        order = _matching_order(labels, circuit, False)
    if order and tuple(order) != labels.data:
        remedy = f"It matches in another order of qubits: try data={order} (--data)."
    elif how == "is -1":
        remedy = "Flip that stabilizer's sign in the code, or correct it in the circuit."
    else:
        remedy = "Give the code in the circuit's qubit order, with logicals that are definite."
    cause = f"{labels.name(j)} {how}"
    return f"The circuit does not prepare a basis state of the code: {cause}. {remedy}"


def _best_fixed(candidates: list[Labels], bare: list[Operation], circuit: stim.Circuit) -> Labels:
    """The labels that a circuit with rotations fixes best, by their exact noiseless means."""
    each = [noiseless_means(assemble([*bare, *own.readout(own.paulis)])) for own in candidates]
    labels, means = max(zip(candidates, each, strict=True), key=lambda pair: abs(pair[1]).min())
    for j, mean in enumerate(means):
        if abs(mean) < _RANDOM or (mean < 0 and j >= labels.code.k):
            how = "is random" if abs(mean) < _RANDOM else "is -1"
            raise JaxqedError(_unprepared(labels, circuit, j, how))
    if abs(means[j := int(abs(means).argmin())]) < _NEARLY_FIXED:
        warn(
            f"Even without noise, {labels.name(j)} has a mean of {means[j]:.3g}, and the rates "
            "count that distance from a basis state as error. If a magic state is meant, undo its "
            "rotation at the end with gates tagged noiseless."
        )
    return labels


def _final_state(circuit: stim.Circuit, data: Iterable[int]) -> stim.TableauSimulator:
    simulator = stim.TableauSimulator(seed=0)
    simulator.set_num_qubits(max(circuit.num_qubits, *(q + 1 for q in data)))
    simulator.do(assemble(nearest_cliffords(unroll(circuit.without_noise()))))
    return simulator


def _with_fixed_logicals(code: Code, data: tuple[int, ...], circuit: stim.Circuit) -> Code:
    """The code with the logicals that the circuit's state fixes, if they are not its own."""
    state = _final_state(circuit, data)

    def placed(pauli: stim.PauliString) -> stim.PauliString:
        whole = stim.PauliString(state.num_qubits)
        for i in pauli.pauli_indices():
            whole[data[i]] = pauli[i]
        return whole

    def definite(group: Iterable[stim.PauliString]) -> bool:
        return all(state.peek_observable_expectation(placed(pauli)) for pauli in group)

    if definite(code.logicals) or not definite(code.generators):
        return code
    group, gauge = state.canonical_stabilizers(), [*map(placed, code.gauge)]
    others = sorted(set(range(state.num_qubits)) - set(data))

    def obstacles(pauli: stim.PauliString) -> int:
        """What keeps a member of the group from being a logical: ancillas, and the gauge."""
        bits = [
            *(bits[others] for bits in pauli.to_numpy()),
            [not pauli.commutes(g) for g in gauge],
        ]
        return gf2.pack(np.concatenate(bits).astype(bool))

    span, logicals = gf2.Span(map(vector, code.generators)), []
    for subset in gf2.dependencies(map(obstacles, group)):
        whole = product(group, subset, state.num_qubits)
        if span.add(vector(logical := stim.PauliString([whole[q] for q in data]))):
            logicals.append(logical)
    if len(logicals) != code.k:
        return code
    return Code(code.stabilizers, logicals, gauge=code.gauge or None, name=code.name)


def _random_measurement(_: str, index: int) -> str:
    return (
        f"Measurement {index} is random even without noise, so it cannot decide acceptance. Add a "
        "DETECTOR for each parity to accept on, or an empty DETECTOR to accept on none."
    )


def _matching_order(labels: Labels, circuit: stim.Circuit, logicals: bool) -> list[int] | None:
    """A short search for data qubits on which the state has the labels' group, up to signs.

    Without `logicals`, any state of the code will do.
    """
    if (size := max(circuit.num_qubits, *(q + 1 for q in labels.data))) > _SEARCHED_QUBITS:
        return None
    simulator = _final_state(circuit, labels.data)
    wanted = error_columns(labels.paulis if logicals else labels.paulis[labels.code.k :])
    found = error_columns(simulator.canonical_stabilizers())
    stack: list[list[int]] = [[]]
    for _ in range(_SEARCH_STEPS):
        if not stack:
            break
        order = stack.pop()
        # A stabilizer state is fixed by which errors act on it trivially.
        placed = [found[2 * qubit + bit] for qubit in order for bit in (0, 1)]
        trivial = gf2.dependencies(placed)
        unseen = not any(gf2.combine(wanted, gf2.set_bits(error)) for error in trivial)
        if unseen and (not logicals or trivial == gf2.dependencies(wanted[: len(placed)])):
            if len(placed) == len(wanted):
                if (
                    len(trivial) == len(order) or logicals
                ):  # else the data are entangled with others
                    return order
                continue
            stack += [[*order, qubit] for qubit in reversed(range(size)) if qubit not in order]
    return None
