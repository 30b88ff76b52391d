"""Leakage and loss by brute force: a density matrix for each set of marks and record of results.

It reads the dialect's own text, and takes only the matrices of Clifford gates from Stim.
"""

import itertools
import re
from collections import defaultdict
from functools import reduce

import numpy as np
import stim

PAULI = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}
SWAPS = ("SWAP", "ISWAP", "ISWAP_DAG", "CXSWAP", "SWAPCX", "CZSWAP")
ROTATIONS = {"T": ("Z", 0.25), "T_DAG": ("Z", -0.25), "R_X": ("X", None), "R_ZZ": ("ZZ", None)}


class Experiment:
    """`factors` multiplies the probabilities of the instructions that it names."""

    def __init__(self, text, qubits, lost_reads=0.5, factors=None):
        self.n = qubits
        self.lost_reads = lost_reads
        self.is_loss = "LOSS" in text
        self.detectors, self.observables = [], defaultdict(list)
        start = np.zeros((2**qubits,) * 2, complex)
        start[0, 0] = 1
        self.states = {(frozenset(), ()): start}
        for line in filter(None, map(str.strip, text.split("\n"))):
            name, args, targets = re.fullmatch(r"(\w+)(?:\((.*)\))?(.*)", line).groups()
            factor = (factors or {}).get(name, 1)
            args = [factor * float(arg) for arg in args.split(",")] if args else []
            self.line(name, args, targets.split())

    def line(self, name, args, targets):
        if name in ("DETECTOR", "OBSERVABLE_INCLUDE"):
            count = len(next(iter(self.states))[1])
            records = [count + int(target[4:-1]) for target in targets]
            if name == "DETECTOR":
                self.detectors.append(records)
            else:
                self.observables[int(args[0])] += records
            return
        pairs = name in ("R_ZZ", "DEPOLARIZE2") or (
            name in stim.gate_data() and stim.gate_data(name).is_two_qubit_gate
        )
        for i in range(0, len(targets), 1 + pairs):
            states = defaultdict(float)
            for (marks, record), rho in self.states.items():
                for own, result, new in self.act(
                    name, args, targets[i : i + 1 + pairs], marks, rho
                ):
                    states[frozenset(own), record + result] += new
            self.states = states

    def product(self, letters, qubits):
        by_qubit = dict(zip(qubits, letters, strict=True))
        return reduce(np.kron, [PAULI[by_qubit.get(q, "I")] for q in range(self.n)])

    def turned(self, rho, letters, qubits):
        pauli = self.product(letters, qubits)
        return pauli @ rho @ pauli

    def scrambled(self, rho, qubit):
        return sum(self.turned(rho, letter, [qubit]) for letter in "IXYZ") / 4

    def projected(self, rho, letters, qubits, result):
        projector = (np.eye(len(rho)) + (-1) ** result * self.product(letters, qubits)) / 2
        return projector @ rho @ projector

    def reset(self, rho, letter, qubit):
        one = self.projected(rho, letter, [qubit], 1)
        flip = "X" if letter == "Z" else "Z"
        return self.projected(rho, letter, [qubit], 0) + self.turned(one, flip, [qubit])

    def unitary(self, name, args, qubits):
        if name in ROTATIONS:
            letters, angle = ROTATIONS[name]
            half = np.pi * (angle or args[0]) / 2
            return np.cos(half) * np.eye(2**self.n) - 1j * np.sin(half) * self.product(
                letters, qubits
            )
        # Stim's matrices are in single precision, so their few possible entries are rounded back.
        rough = stim.Tableau.from_named_gate(name).to_unitary_matrix(endian="big")
        size = float(np.abs(rough).max())
        small = np.round(rough.astype(complex) / rough.flat[np.abs(rough).argmax()])
        small = small / np.sqrt(np.round(size**-2))
        whole = 0
        for letters in itertools.product("IXYZ", repeat=len(qubits)):
            weight = np.trace(reduce(np.kron, [PAULI[p] for p in letters]) @ small) / len(small)
            whole = whole + (weight * self.product(letters, qubits) if weight else 0)
        return whole

    def act(self, name, args, group, marks, rho):
        """Each way on: the marks, any new results, and the density matrix."""
        if name == "MPP":
            factors = group[0].split("*")
            letters, qubits = [f[0] for f in factors], [int(f[1:]) for f in factors]
            yield from self.measure(letters, qubits, args, marks, rho)
            return
        if group[0].startswith("rec"):
            raise ValueError("feedback is not covered")
        qubits = [int(target) for target in group]
        q, p = qubits[0], args[0] if args else 0
        letter = name[-1] if name[-1] in "XY" else "Z"
        if name == "LEAKAGE":
            yield marks, (), (1 - p) * rho
            yield marks | {q}, (), p * self.scrambled(rho, q)
        elif name == "LOSS":
            yield marks, (), (1 - p) * rho
            yield marks | {q}, (), p * rho
        elif name in ("RELAX", "RL"):
            p = 1 if name == "RL" else p
            yield marks, (), (1 - p) * rho
            yield marks - {q}, (), p * rho
        elif name.startswith("HERALD_"):
            yield marks, (0,), p * rho
            yield marks, (int(q in marks),), (1 - p) * rho
        elif name in ("M", "MX", "MY", "MR", "MRX"):
            for _, result, new in self.measure(letter, qubits, args, marks, rho):
                if "R" in name:
                    yield marks if self.is_loss else marks - {q}, result, self.reset(new, letter, q)
                else:
                    yield marks, result, new
        elif name in ("R", "RX", "RY"):
            yield marks if self.is_loss else marks - {q}, (), self.reset(rho, letter, q)
        elif self.is_loss and marks & {*qubits}:
            yield marks, (0,) * (name == "HERALDED_ERASE"), rho
        elif name == "HERALDED_ERASE":
            yield marks, (0,), (1 - p) * rho
            yield marks, (1,), p * self.scrambled(rho, q)
        elif name.endswith("_ERROR"):
            yield marks, (), (1 - p) * rho + p * self.turned(rho, name[0], qubits)
        elif name.startswith("DEPOLARIZE"):
            paulis = list(itertools.product("IXYZ", repeat=len(qubits)))[1:]
            faulty = sum(self.turned(rho, pauli, qubits) for pauli in paulis) / len(paulis)
            yield marks, (), (1 - p) * rho + p * faulty
        else:
            unitary = self.unitary(name, args, qubits)
            rho = unitary @ rho @ unitary.conj().T
            if len(qubits) == 1:
                yield marks, (), rho
            else:
                yield from self.after_gate(name, args, qubits, marks, rho)

    def measure(self, letters, qubits, args, marks, rho):
        for letter, q in zip(letters, qubits, strict=True):
            if self.is_loss and q in marks:
                rho = self.reset(rho, letter, q)
                one = self.turned(rho, "X" if letter == "Z" else "Z", [q])
                rho = (1 - self.lost_reads) * rho + self.lost_reads * one
        wrong = args[0] if args else 0
        for result in (0, 1):
            new = self.projected(rho, letters, qubits, result)
            yield marks, (result,), (1 - wrong) * new
            yield marks, (1 - result,), wrong * new

    def after_gate(self, name, args, qubits, marks, rho):
        a, b = qubits
        if name in SWAPS:
            marks = frozenset({a: b, b: a}.get(q, q) for q in marks)
        chances = args if len(args) == 4 else [0] * 4
        ways = [(marks, rho)]
        for first, second, spread, move in ((a, b, *chances[::2]), (b, a, *chances[1::2])):
            before, ways = ways, []
            for own, rho in before:
                if first not in own or name == "SWAP":
                    ways.append((own, rho))
                    continue
                rho = self.scrambled(rho, second)
                moved = own if second in own else (own - {first}) | {second}
                ways.append((own | {second}, spread * rho))
                ways.append((moved, (1 - spread) * move * rho))
                ways.append((own, (1 - spread) * (1 - move) * rho))
        yield from ((own, (), rho) for own, rho in ways)

    def parities(self):
        """The probability of each value of the detectors and then the observables."""
        rows = self.detectors + [self.observables[j] for j in sorted(self.observables)]
        table = np.zeros((2,) * len(rows))
        for (_, record), rho in self.states.items():
            table[tuple(sum(record[i] for i in row) % 2 for row in rows)] += np.trace(rho).real
        return table


INVERSES = {"S": "S_DAG", "T": "T_DAG", "CXSWAP": "SWAPCX", "ISWAP": "ISWAP_DAG"}
INVERSES |= {"SQRT_XX": "SQRT_XX_DAG", "R_ZZ(0.3)": "R_ZZ(-0.3)", "R_X(0.2)": "R_X(-0.2)"}


def random_text(seed, kind, pair_gates=("CX", "CZ", "CY"), gates=("H", "S")):
    """Three qubits undo their own gates, so that every row is 0 without noise.

    Qubit 3 is an ancilla. There are four detectors and one observable.
    """
    rng = np.random.default_rng(seed)

    def chance():
        return round(rng.uniform(0.02, 0.3), 3)

    def gate(name, qubits):
        if kind == "leakage" and name in ("CX", "CZ", "CY") and rng.random() < 0.6:
            args = [chance() * (rng.random() < 0.6) for _ in range(4)]
            name += f"({','.join(map(str, args))})" * any(args)
        return f"{name} {' '.join(map(str, qubits))}"

    def noise():
        a, b = rng.permutation(4)[:2]
        own = [f"LOSS({chance()}) {a}"] * 3
        if kind == "leakage":
            own = [f"LEAKAGE({chance()}) {a} {b}"] * 3 + [f"RELAX({chance()}) {a} {b}", f"RL {a}"]
        return rng.choice([*own, f"DEPOLARIZE2({chance()}) {a} {b}", f"X_ERROR({chance()}) {a}"])

    steps = [
        (rng.choice(pair_gates), rng.permutation(3)[:2])
        if i % 2
        else (rng.choice(gates), rng.permutation(3)[:1])
        for i in range(6)
    ]
    herald = f"HERALD_LEAKAGE_EVENT({chance()})" if kind == "leakage" else "HERALD_LOSS_EVENT"
    lines = ["H 0 1", f"{'LEAKAGE' if kind == 'leakage' else 'LOSS'}({chance()}) {seed % 3}"]
    for name, qubits in steps:
        lines += [gate(name, qubits), noise()]
    lines += [f"{herald} {rng.integers(3)}", "DETECTOR rec[-1]"]
    for name, qubits in reversed(steps):
        lines += [gate(INVERSES.get(name, name), qubits), noise()]
    lines += [gate("CX", (2, 3)), f"MR({chance()}) 3", "DETECTOR rec[-1]", noise()]
    lines += [gate("CX", (2, 3)), "M 3", "DETECTOR rec[-1] rec[-2]", "MX 0", "DETECTOR rec[-1]"]
    return "\n".join([*lines, "H 1", "M(0.01) 1", "OBSERVABLE_INCLUDE(0) rec[-1]"])
