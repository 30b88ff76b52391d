"""Where the rules of leakage apply. They are deltakit-stim's, wherever those are physical."""

import itertools

from jaxqed.circuits.marks import marking, varying
from jaxqed.circuits.operations import Operation, gate_data, qubits_of
from jaxqed.faults.marks import rules
from jaxqed.faults.marks.probes import MarkedProbes, different_qubits
from jaxqed.faults.table import Location

IDEAL_TAG = "ideal label"  # of an MPP that only defines a cycle's label, and no device runs
_SWAPS = ("SWAP", "ISWAP", "ISWAP_DAG", "CXSWAP", "SWAPCX", "CZSWAP")
# deltakit-stim 0.2.7 follows the same rule on these, and another on every other entangling gate.
_AS_IN_DELTAKIT = ("CX", "CY", "CZ", "SQRT_XX", "SQRT_XX_DAG")


class LeakageProbes(MarkedProbes):
    """Gates act as usual, and then a leaked qubit scrambles the others."""

    def _take(self, op: Operation, tick: int) -> None:
        own = marking(op)
        data = gate_data(op.name)
        if own and not data.is_two_qubit_gate:
            self._one_qubit(own, tick)
        elif data.is_unitary and not data.is_single_qubit_gate and op.name != "II":
            for group in op.groups():
                super()._take(op._replace(targets=group), tick)
                self._after_gate((own or op)._replace(targets=group), tick)
        else:
            super()._take(op, tick)
            is_physical = op.name == "MPP" and op.tag != IDEAL_TAG
            products = map(different_qubits, op.groups()) if is_physical else ()
            if any(len(qubits) > 1 and self._may_be_marked(qubits) for qubits in products):
                self._caution("in MPP it scrambles no other qubit", "it does, as in a chain of CX")
            for qubit in qubits_of(op.targets) if data.is_reset else ():
                self._stretches.pop(qubit, None)

    def _after_gate(self, gate: Operation, tick: int) -> None:
        qubits = different_qubits(gate.targets)
        if len(qubits) > 1 and self._may_be_marked(qubits) and gate.name not in _AS_IN_DELTAKIT:
            theirs = "it acts as in a chain of CX" if "SPP" in gate.name else "it does nothing"
            self._caution(f"in {gate.name} it {_effect(gate.name)}", theirs)
        if gate.name in _SWAPS and len(qubits) == 2:
            held = [self._stretches.pop(qubit, None) for qubit in qubits]
            self._stretches |= {
                q: s for q, s in zip(qubits[::-1], held, strict=True) if s is not None
            }
        if gate.name != "SWAP":
            for direction, pair in enumerate(itertools.permutations(qubits, 2)):
                self._infect(gate, pair, direction, tick)

    def _infect(self, gate: Operation, pair: tuple[int, ...], direction: int, tick: int) -> None:
        numbers: dict[str, int] = {}
        for kind, argument in (("spread", direction), ("move", 2 + direction)):
            if gate.args and argument in varying(gate):
                numbers[kind] = len(numbers)
                tag = f"{kind},{gate.tag}" if gate.tag else kind
                self._locate(Location(tick, gate.name, pair, tag), gate.args[argument])
        if pair[0] in self._stretches:
            # A second qubit whose mark cannot change needs no new stretch.
            settings = (numbers.get("spread"), numbers.get("move"))
            rule, qubits = (rules.infect, pair) if numbers else (rules.scramble_if_marked, pair[:1])
            probes = self._paulis([str(pair[1])])
            self._step(rule, qubits, probes, settings if numbers else (), len(numbers))

    def _caution(self, ours: str, theirs: str) -> None:
        self._cautions[
            f"A qubit may be leaked where the rule differs from deltakit-stim's. Here, {ours}; "
            f"there, {theirs}. Its samples will differ, unless an RL or a reset comes first."
        ] = None


def _effect(name: str) -> str:
    if name == "SWAP":
        return "takes its mark along"
    return (
        "takes its mark along, and scrambles its partner"
        if name in _SWAPS
        else "scrambles the others"
    )
