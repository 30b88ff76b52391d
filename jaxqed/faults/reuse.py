"""Recent fault tables, for circuits that differ from an earlier one only in their probabilities."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxqed.circuits.operations import Operation
from jaxqed.engine.sharing import Recent
from jaxqed.faults.table import FaultTable

_MOST_TABLES = 16  # as many as there are recent plans
_MOST_TARGETS = 50_000  # in all; a target takes about 1 kB of table


class _Template:
    """A table, and how its cases follow from the arguments of its circuit's `noisy` operations."""

    def __init__(self, table: FaultTable, noisy: list[Operation]) -> None:
        self._table = table
        self._noisy = noisy

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """For each case, the number of its argument, and how many cases share that argument."""
        owner = self._table.owner
        counts = np.array([len(op.args) for op in self._noisy], int)
        groups = np.array([len(list(op.groups())) for op in self._noisy], int)
        operation = np.repeat(np.arange(len(groups)), groups)[owner]
        _, first_case, cases = np.unique(owner, return_index=True, return_counts=True)
        has_own = counts[operation] == cases[owner]
        within = np.arange(len(owner)) - first_case[owner]
        first_argument = np.cumsum(counts) - counts
        return first_argument[operation] + has_own * within, np.where(has_own, 1, cases[owner])

    def filled(self, noisy: list[Operation]) -> FaultTable:
        if noisy == self._noisy:
            return self._table
        arguments = np.array([argument for op in noisy for argument in op.args], float)
        numbers, sharers = self._places
        return replace(self._table, written=arguments[numbers] / sharers)


_templates: Recent[_Template] = Recent(_MOST_TABLES, _MOST_TARGETS)


def reused(operations: list[Operation], find: Callable[[], FaultTable]) -> FaultTable:
    """The table of `operations`, from `find` unless they have a recent circuit's structure."""
    size = sum(len(op.targets) for op in operations)
    # With leakage, the probabilities decide which qubits need hidden rows.
    if size > _MOST_TARGETS or any(op.is_marking for op in operations if op.tag):
        return find()
    noisy = []
    structure: list[tuple] = []
    for op in operations:
        if op.args and op.is_noisy:
            noisy.append(op)
            structure.append((op.name, op.targets, len(op.args), op.tag))
        else:
            structure.append(op)
    return _templates.get(tuple(structure), size, lambda: _Template(find(), noisy)).filled(noisy)
