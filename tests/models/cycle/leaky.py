"""Leaky checks and gate layers as text, and the same cycles written out as one circuit."""

import warnings

import numpy as np

import jaxqed
from jaxqed.circuits.reading import parse_circuit


def read(text):
    return parse_circuit(text, "the test")


def check_text(code, after_gate, ending=""):
    """Each stabilizer onto ancilla n. `after_gate(pair)` gives the gate's arguments and noise."""
    ancilla = code.n
    lines = []
    for stabilizer in code.stabilizers:
        lines.append(f"RX {ancilla}")
        for qubit in stabilizer.pauli_indices():
            pair = f"{ancilla} {qubit}"
            arguments, noise = after_gate(pair)
            lines += [f"C{'_XYZ'[stabilizer[qubit]]}{arguments} {pair}", noise]
        lines += [f"MX {ancilla}", "DETECTOR rec[-1]"]
    return "\n".join([*lines, ending])


def usual_check(code, p=1e-3, leak=1e-4, relax=0.05, ending=""):
    def after_gate(pair):
        return "", f"DEPOLARIZE2({p}) {pair}\nLEAKAGE({leak}) {pair}\nRELAX({relax}) {pair}"

    return check_text(code, after_gate, ending)


def usual_layer(code, p=1e-3, leak=1e-4, relax=0.05):
    data = " ".join(map(str, range(code.n)))
    return f"DEPOLARIZE1({p}) {data}\nLEAKAGE({leak}) {data}\nRELAX({relax}) {data}"


def heralds(qubits, miss):
    return "\n".join(f"HERALD_LEAKAGE_EVENT({miss}) {q}\nDETECTOR rec[-1]" for q in qubits)


def model_of(code, check, layer, **options):
    check = check if check in ("paper", "flagged") else read(check)
    return jaxqed.CycleModel(code, check, gate=layer and read(layer), **options)


def unrolled(code, check, intervals):
    """The labels are read before and after. Each interval is a list of layers."""
    labels = [*code.logicals, *code.generators]
    products = ["*".join(f"{'_XYZ'[p[q]]}{q}" for q in p.pauli_indices()) for p in labels]
    reading = [f"MPP {own}\nOBSERVABLE_INCLUDE({j}) rec[-1]" for j, own in enumerate(products)]
    # A first reading leaves a random syndrome, which feedback clears.
    start = []
    for j, product in enumerate(products):
        others = [p for i, p in enumerate(labels) if i != j]
        repair = _anticommuting(labels[j], others)
        start.append(f"MPP {product}")
        start += [f"C{'_XYZ'[repair[q]]} rec[-1] {q}" for q in repair.pauli_indices()]
    body = [part for layers in intervals for part in (*layers, check)]
    cleared = "RL " + " ".join(map(str, range(code.n)))
    return read("\n".join([*start, *body, cleared, *reading]))


def _anticommuting(label, others):
    every = type(label).iter_all(len(label))
    return next(p for p in every if not p.commutes(label) and all(map(p.commutes, others)))


def circuit_rates(circuit, noise=None):
    with warnings.catch_warnings(action="ignore", category=jaxqed.JaxqedWarning):
        rates = jaxqed.CircuitModel(circuit).rates(noise)
    return np.array([rates.acceptance, rates.logical_error])
