"""Circuits with rotations and damping, as a density matrix for each measurement record."""

import functools
import itertools
import random
import re

import numpy as np
import scipy.linalg
import stim

QUBITS = 3
PAULI = {"I": np.eye(2), "X": np.eye(2)[::-1], "Z": np.diag([1.0, -1])}
PAULI["Y"] = 1j * PAULI["X"] @ PAULI["Z"]
ONE = np.eye(1 << QUBITS)


def on(qubit, matrix):
    return functools.reduce(np.kron, [matrix if q == qubit else np.eye(2) for q in range(QUBITS)])


def product(text):
    factors = [on(int(q), PAULI[p]) for p, q in re.findall(r"([IXYZ])(\d)", text)]
    return (-1) ** text.count("!") * functools.reduce(np.matmul, factors)


def clifford(name, qubits):
    """In single precision Stim's matrix is exact up to a factor, so its entries are rounded."""
    tableau = stim.Tableau(QUBITS)
    tableau.append(stim.Tableau.from_named_gate(name), qubits)
    matrix = tableau.to_unitary_matrix(endian="big").astype(complex)
    matrix = np.round(matrix / abs(matrix).max())
    return matrix / np.linalg.norm(matrix[:, 0])


def kraus_operators(name, args, targets, turn, scale):
    """For each way that one line can go: the bit that it records, if any, and its operator."""
    qubits = [int(t.lstrip("!")) for t in targets if t.lstrip("!").isdigit()]
    p = scale * args[0] if args else 0
    if name in ("T", "T_DAG"):
        return [(None, turn(f"Z{qubits[0]}", 0.25 if name == "T" else -0.25))]
    if name == "R_PAULI":
        return [(None, turn(targets[0], args[0]))]
    if name.startswith("R_"):
        return [(None, turn("".join(f"{name[-1]}{q}" for q in qubits), args[0]))]
    if name == "U3":
        steps = [turn(f"{axis}{qubits[0]}", args[i]) for axis, i in (("Z", 2), ("Y", 0), ("Z", 1))]
        return [(None, steps[2] @ steps[1] @ steps[0])]
    if name in ("CCZ", "CCX"):
        both = on(qubits[0], np.diag([0, 1])) @ on(qubits[1], np.diag([0, 1]))
        return [(None, ONE - both + both @ on(qubits[2], PAULI[name[-1]]))]
    if name == "SPP":
        return [(None, (ONE - 1j * product(targets[0])) / 2**0.5)]
    if name == "I_ERROR[amplitude_damping]":
        pair = np.diag([1, np.sqrt(1 - p)]), np.array([[0, np.sqrt(p)], [0, 0]])
        return [(None, on(qubits[0], matrix)) for matrix in pair]
    if name in ("DEPOLARIZE1", "DEPOLARIZE2", "E", "Y_ERROR", "HERALDED_ERASE"):
        names = [
            "".join(f"{a}{q}" for a, q in zip(letters, qubits, strict=True))
            for letters in itertools.product("IXYZ", repeat=len(qubits))
        ]
        chosen = {"E": ["".join(targets)], "Y_ERROR": names[2:3], "HERALDED_ERASE": names}
        chosen = chosen.get(name, names[1:])
        bits = (0, 1) if name == "HERALDED_ERASE" else (None, None)
        faults = [(bits[1], np.sqrt(p / len(chosen)) * product(text)) for text in chosen]
        return [(bits[0], np.sqrt(1 - p) * ONE), *faults]
    if name[0] in "MR":
        letter = name[-1] if name[-1] in "XY" else "Z"
        pauli = product(targets[0] if name == "MPP" else "".join(f"{letter}{q}" for q in qubits))
        inverted = name != "MPP" and targets[0].startswith("!")
        ways = []
        for bit in (0, 1):
            matrix = (ONE + (-1) ** bit * pauli) / 2
            if "R" in name and bit:
                matrix = on(qubits[0], PAULI["Z" if letter == "X" else "X"]) @ matrix
            ways += [(bit ^ inverted ^ flip, np.sqrt((1 - p, p)[flip]) * matrix) for flip in (0, 1)]
        return [(bit if name[0] == "M" else None, matrix) for bit, matrix in ways]
    return [(None, clifford(name, qubits))]


def parities(text, scale=1.0, shift=0.0):
    """The chance of each (detectors, observables). Each angle is moved by `shift` radians."""

    def turn(axis, angle):
        return scipy.linalg.expm(-0.5j * (np.pi * angle + shift) * product(axis))

    states = {((), (), ()): np.outer(ONE[0], ONE[0]).astype(complex)}
    for line in text.splitlines():
        name, args, targets = re.fullmatch(r"([^ (]+)(?:\((.*)\))? ?(.*)", line).groups()
        args, targets = [float(a) for a in args.split(",")] if args else [], targets.split()
        reads = [int(t[4:-1]) for t in targets if t.startswith("rec")]
        ways = [] if reads else kraus_operators(name, args, targets, turn, scale)
        following = {}
        for (record, detectors, observables), state in states.items():
            parity = (sum(record[i] for i in reads) % 2,)
            if name == "DETECTOR":
                ways, detectors = [(None, ONE)], detectors + parity
            elif name == "OBSERVABLE_INCLUDE":
                ways, observables = [(None, ONE)], observables + parity
            elif reads:
                ways = [(None, product(name[1] + targets[1]) if parity[0] else ONE)]
            for bit, matrix in ways:
                key = record + (bit,) * (bit is not None), detectors, observables
                following[key] = following.get(key, 0) + matrix @ state @ matrix.conj().T
        states = following
    chances = {}
    for (_, *key), state in states.items():
        chances[*key] = chances.get(tuple(key), 0) + state.trace().real
    return chances


def results(text, scale=1.0, shift=0.0):
    """Acceptance, logical error, and each observable's error and expectation."""
    ideal = parities(text, 0)
    likelier = [
        tuple(int(mean > 0.5) for mean in sum(p * np.array(key[i]) for key, p in ideal.items()))
        for i in (0, 1)
    ]
    kept = {o: p for (d, o), p in parities(text, scale, shift).items() if d == likelier[0]}
    total = sum(kept.values())
    odd = sum(p * np.array(o) for o, p in kept.items()) / total
    errors = np.where(likelier[1], 1 - odd, odd)
    return np.array([total, 1 - kept.get(likelier[1], 0) / total, *errors, *(1 - 2 * odd)])


def circuit(seed, controlled=True):
    """Every kind of gate in a random order, then two detectors and two observables."""
    rng = random.Random(seed)

    def angle():
        return round(rng.uniform(-1, 1), 3)

    kinds = [
        *("T {a}", "T_DAG {a}", "R_X({t}) {a}", "R_Y({t}) {a}", "R_Z({t}) {a}", "R_Y(0.5) {a}"),
        *("R_XX({t}) {a} {b}", "R_YY({t}) {a} {b}", "R_ZZ({t}) {a} {b}", "U3({t},{u},0.3) {a}"),
        *("R_PAULI({t}) X{a}*Y{b}*Z{c}", "SPP !Y{a}*X{b}", "H {a}", "S {a}", "C_XYZ {a}", "Y {a}"),
        *("CX {a} {b}", "ISWAP {a} {b}", "YCX {a} {b}", "I_ERROR[amplitude_damping]({p}) {a}"),
        *(
            "DEPOLARIZE1({p}) {a}",
            "DEPOLARIZE2({p}) {a} {b}",
            "E({p}) X{a} Y{b}",
            "Y_ERROR({p}) {a}",
        ),
        rng.choice(["HERALDED_ERASE({p}) {a}", "MYY({p}) {a} {b}", "RY {a}"]),
        rng.choice(["MR({p}) !{a}", "MRX {a}", "MRY {a}"])
        + f"\nC{rng.choice('XYZ')} rec[-1] {{b}}",
        *["CCZ {a} {b} {c}", "CCX {a} {b} {c}"] * controlled,
    ]
    rng.shuffle(kinds)
    lines = [f"U3({angle()},{angle()},{angle()}) {q}" for q in range(QUBITS)]
    for kind in kinds:
        a, b, c = rng.sample(range(QUBITS), 3)
        lines.append(kind.format(a=a, b=b, c=c, t=angle(), u=angle(), p=rng.randint(1, 20) / 100))
    lines += [f"U3({angle()},{angle()},{angle()}) {q}" for q in range(QUBITS)]
    lines += [f"R_YY({angle()}) 0 1", f"R_XX({angle()}) 1 2"]
    lines += ["MPP(0.05) !X0*Z1", "DETECTOR rec[-1]", "MY !2", "DETECTOR rec[-1]"]
    lines += [f"R_Y({angle()}) 0", f"R_Y({angle()}) 1", "M 0", "OBSERVABLE_INCLUDE(0) rec[-1]"]
    return "\n".join([*lines, "MX(0.1) 1", "OBSERVABLE_INCLUDE(1) rec[-1] rec[-2]"])
