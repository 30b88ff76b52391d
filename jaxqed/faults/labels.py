"""A code's labels as rows of a fault table."""

from collections.abc import Sequence
from functools import cached_property

import stim

from jaxqed import gf2
from jaxqed.circuits import checks
from jaxqed.circuits.operations import Operation
from jaxqed.codes import paulis
from jaxqed.codes.code import Code
from jaxqed.engine.problem import Mask
from jaxqed.errors import shorten
from jaxqed.faults.marks.leakage import IDEAL_TAG
from jaxqed.faults.table import FaultTable


class Labels:
    """The `bits` commuting Paulis whose eigenvalues label a state: logicals, then generators.

    Fault tables use `rows`, products of them that each cover a short run of qubits. Masks then
    stay sparse, so planning is linear in the size of a code such as the iceberg.
    """

    def __init__(self, code: Code, data: tuple[int, ...], target: int = 0) -> None:
        self.code = code
        self.data = data
        self.bits = code.label_bits
        signed = [-p if target >> j & 1 else p for j, p in enumerate(code.logicals)]
        self.paulis = [*signed, *code.generators]

    @cached_property
    def preparation(self) -> list[Operation]:
        # Measured gauge operators are random, so Stim refuses any row that depends on them.
        scrambled = [checks.measure(pauli, self.data) for pauli in self.code.gauge]
        return checks.prepare(self.paulis, self.data) + scrambled

    @cached_property
    def _subsets(self) -> list[int]:
        """For each row, the bits of the `paulis` whose product it is."""
        return paulis.local_generators(self.paulis)

    @cached_property
    def rows(self) -> list[stim.PauliString]:
        return [paulis.product(self.paulis, subset, self.code.n) for subset in self._subsets]

    @cached_property
    def row_labels(self) -> list[int]:
        """The change of label that flips row r alone."""
        # Column j has the rows that label bit j flips. This inverts that matrix.
        columns = [0] * self.bits
        for r, subset in enumerate(self._subsets):
            for j in gf2.set_bits(subset):
                columns[j] |= 1 << r
        span = gf2.Span.tagged(columns)
        return [span.reduce(1 << r)[1] for r in range(self.bits)]

    def readout(self, measured: Sequence[stim.PauliString]) -> list[Operation]:
        """Noiseless measurements, one observable for each of `measured`."""
        return [
            op
            for j, pauli in enumerate(measured)
            for op in (
                checks.measure(pauli, self.data),
                Operation("OBSERVABLE_INCLUDE", ("rec[-1]",), (j,)),
            )
        ]

    def probed(
        self, operations: list[Operation], measured: Sequence[stim.PauliString]
    ) -> list[Operation]:
        """`operations` run on the target state, after a location on each data qubit."""
        probe = Operation("DEPOLARIZE1", tuple(map(str, self.data)), (0.0,))
        start, end = (
            [op._replace(tag=IDEAL_TAG) for op in part]
            for part in (self.preparation, self.readout(measured))
        )
        return [*start, probe, *operations, *end]

    def name(self, j: int) -> str:
        """Label bit j, as a message calls it."""
        k = self.code.k
        if j < k:
            return f"logical {j} ({shorten(self.code.logicals[j])})"
        index = self.code.stabilizers.index(self.paulis[j])
        return f"stabilizer {index} ({shorten(self.paulis[j])})"


def split(mask: Mask, detectors: int) -> tuple[int, int]:
    """A mask's detectors and its other rows, each as a bit vector."""
    vector = sum(1 << row for row in mask)
    return vector & ((1 << detectors) - 1), vector >> detectors


def probe_masks(table: FaultTable, n: int) -> list[Mask]:
    """The masks of X and of Z on each data qubit, in the table of a `probed` circuit."""
    return [mask for channel in table.channels[:n] for mask in channel.basis]


def readouts(probes: list[Mask], detectors: int, bits: int) -> list[int]:
    """The paper's g: the detectors that an ideal run fires if row r alone starts out flipped."""
    span = gf2.Span()
    for mask in probes:
        fired, rows = split(mask, detectors)
        span.add(rows, fired)
    return [span.reduce(1 << r)[1] for r in range(bits)]
