"""A circuit's distribution of outcomes, from one simulation of each fault made certain."""

import itertools

import numpy as np
import stim

PAIRS = ["".join(pair) for pair in itertools.product("IXYZ", repeat=2)][1:]


def _certain(paulis, qubits):
    return "\n".join(f"{p}_ERROR(1) {q}" for p, q in zip(paulis, qubits, strict=True) if p != "I")


def _pauli_cases(name, args):
    if name in ("X_ERROR", "Y_ERROR", "Z_ERROR"):
        return {name[0]: args[0]}
    names = {"1": "XYZ", "2": PAIRS}[name[-1]]
    shares = [args[0] / len(names)] * len(names) if name.startswith("DEPOL") else args
    return dict(zip(names, shares, strict=True))


def _slots(circuit):
    """The circuit as (text without a fault, [(probability, text with a fault), ...])."""
    slots, spared = [], 1.0
    for item in circuit.flattened():
        name, args, data = item.name, item.gate_args_copy(), stim.gate_data(item.name)
        if name in ("E", "ELSE_CORRELATED_ERROR"):
            if name == "E":
                slots.append(("", []))
                spared = 1.0
            text = str(stim.CircuitInstruction("E", item.targets_copy(), [1]))
            slots[-1][1].append((spared * args[0], text))
            spared *= 1 - args[0]
        elif not args or name in ("I_ERROR", "II_ERROR"):
            slots.append((str(item), []))
        elif data.is_noisy_gate or data.produces_measurements:
            slots += [_slot(name, args, group) for group in item.target_groups()]
        else:
            slots.append((str(item), []))
    return slots


def _slot(name, args, group):
    qubits = [target.value for target in group]
    if name.startswith("HERALDED"):
        line = f"HERALDED_PAULI_CHANNEL_1({{}},{{}},{{}},{{}}) {qubits[0]}"
        shares = args if len(args) == 4 else [args[0] / 4] * 4
        cases = [line.format(*row) for row in np.eye(4)]
        return line.format(0, 0, 0, 0), list(zip(shares, cases, strict=True))
    if stim.gate_data(name).produces_measurements:
        if name == "MPP":
            group = [t for factor in group for t in (stim.target_combiner(), factor)][1:]
        clean, flipped = (str(stim.CircuitInstruction(name, group, p)) for p in ([], [1]))
        return clean, [(args[0], flipped)]
    return "", [(p, _certain(paulis, qubits)) for paulis, p in _pauli_cases(name, args).items()]


def channels(circuit):
    """For each location, its (probability, outcome) cases. Observables are the low bits."""
    slots, found = _slots(circuit), []
    clean = [text for text, _ in slots]
    for i, (_, cases) in enumerate(slots):
        own = []
        for p, text in cases:
            faulty = stim.Circuit("\n".join([*clean[:i], text, *clean[i + 1 :]]))
            sampler = faulty.compile_detector_sampler(seed=0)
            fired, flipped = sampler.sample(1, separate_observables=True)
            own.append((p, sum(int(b) << j for j, b in enumerate([*flipped[0], *fired[0]]))))
        found += [own] * bool(own)
    return found


def convolve(locations, bits):
    index = np.arange(1 << bits)
    total = (index == 0).astype(float)
    for cases in locations:
        total = (1 - sum(p for p, _ in cases)) * total + sum(p * total[index ^ m] for p, m in cases)
    return total


def outcomes(circuit):
    """The probability of each [detector bits, observable bits]."""
    bits = circuit.num_detectors + circuit.num_observables
    return convolve(channels(circuit), bits).reshape(1 << circuit.num_detectors, -1)


def rates(circuit, selected=None):
    """Acceptance, the logical error, and the error of each observable."""
    table = outcomes(circuit)
    watched = sum(1 << d for d in (range(circuit.num_detectors) if selected is None else selected))
    kept = table[np.arange(len(table)) & watched == 0].sum(0)
    index = np.arange(len(kept))
    each = [kept[index >> j & 1 == 1].sum() / kept.sum() for j in range(circuit.num_observables)]
    return kept.sum(), kept[1:].sum() / kept.sum(), each
