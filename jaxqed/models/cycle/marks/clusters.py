"""The part of a gate layer that depends on marks, as independent clusters of qubits.

Qubits are in one cluster if a gate or a detector joins their marks. Ordinary Pauli channels commute
with every cluster, and are left to `noise/layers.py`.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import gf2
from jaxqed.engine.convolution import matmul
from jaxqed.engine.cost import Cost, float_bytes, repeated, total_cost
from jaxqed.engine.problem import Channel, Mask, Problem
from jaxqed.engine.summation import Summation
from jaxqed.models.cycle.check_and_gate import Stage
from jaxqed.models.cycle.marks import powers
from jaxqed.models.cycle.marks.check import ends, every_start, label_change
from jaxqed.models.cycle.marks.powers import Passage

_REMEDY = "Join fewer leaky qubits by gates in one layer, or move those gates into the check."
_SECONDS_PER_PRODUCT = 1e-10  # of a matrix product on two cores
_USUAL_PRODUCTS = 20  # two for each bit of m = 1,000
_COPIES = 8  # the layer, two powers of it, their products, and transposed copies


class Cluster(NamedTuple):
    marks: tuple[int, ...]  # its qubits, by their places among the carried ones
    changes: list[int]  # a basis of the changes of label that it can make
    source: list[int]  # where each of its weights is among the table's


class _Shape(NamedTuple):
    """A cluster's sum. It keeps the change, the marks before and after, and the detectors."""

    channels: tuple[Channel, ...]
    change_bits: int
    marks: int
    detectors: int


class Alike:
    """Clusters with the same sum, which are evaluated together."""

    def __init__(self, shape: _Shape, clusters: list[Cluster]) -> None:
        self.shape = shape
        self.clusters = clusters
        self.is_direct = powers.is_direct(shape.marks, shape.change_bits)

    @cached_property
    def _summation(self) -> Summation:
        shape = self.shape
        keep = shape.change_bits + 2 * shape.marks + shape.detectors
        return Summation(Problem(shape.channels, keep), "A gate layer with leakage", _REMEDY)

    @property
    def entries(self) -> int:
        """The size of all their passages."""
        return len(self.clusters) << 2 * self.shape.marks + self.shape.change_bits

    @cached_property
    def cost(self) -> Cost:
        """Of the passages of an interval."""
        products, largest = powers.product_size(self.shape.marks, self.shape.change_bits)
        memory = _COPIES * len(self.clusters) * largest * float_bytes()
        squaring = Cost(
            width=largest.bit_length() - 1,
            updates=_USUAL_PRODUCTS * largest,
            memory=memory,
            gradient_memory=memory + 2 * powers.SQUARINGS * self.entries * float_bytes(),
            seconds=_USUAL_PRODUCTS * products * _SECONDS_PER_PRODUCT,
        )
        if not squaring.fits:
            return squaring
        return total_cost(repeated(self._summation.cost, len(self.clusters)), squaring)

    def one_layer(self, weights: jax.Array) -> Passage:
        """Each cluster's passage, along the first axis."""
        size = 1 << self.shape.marks

        def of_one(own: jax.Array) -> Passage:
            register = self._summation(jnp.append(own, 0.5)).register
            by_detectors = register.reshape(-1, size, size, 1 << self.shape.change_bits)
            return Passage(by_detectors[0], by_detectors[1:].sum((0, 1, 3))).normalised()

        return jax.vmap(of_one)(weights[np.array([one.source for one in self.clusters], int)])


def clusters_of(gate: Stage) -> list[Alike]:
    """The clusters that do anything."""
    table = gate.table
    entering, leaving = ends(table)
    steps = [channel for channel in table.channels if channel.first >= len(table.written)]
    labels = set(range(table.detectors, table.detectors + gate.labels.bits))
    # The carried qubits come first, and then the steps, each with the rows that join it to others.
    pairs = zip(entering, leaving, strict=True)
    joining = [{row for row in pair if row is not None} for pair in pairs]
    joining += [set().union(*step.basis) - labels for step in steps]
    found: dict[_Shape, list[Cluster]] = {}
    for members in _components(joining):
        marks = tuple(i for i in members if i < len(entering))
        own = [steps[i - len(entering)] for i in members[len(marks) :]]
        if own or any(entering[i] is None or entering[i] != leaving[i] for i in marks):
            shape, cluster = _cluster(gate, marks, own)
            found.setdefault(shape, []).append(cluster)
    return [Alike(shape, clusters) for shape, clusters in found.items()]


def _components(sets: list[set]) -> list[list[int]]:
    """The indices of the sets, grouped so that those with a common element are together."""
    root = list(range(len(sets)))

    def find(i: int) -> int:
        while root[i] != i:
            root[i] = root[root[i]]
            i = root[i]
        return i

    holder: dict[Hashable, int] = {}
    for i, elements in enumerate(sets):
        for element in elements:
            root[find(i)] = find(holder.setdefault(element, i))
    groups: dict[int, list[int]] = {}
    for i in range(len(sets)):
        groups.setdefault(find(i), []).append(i)
    return list(groups.values())


def _cluster(gate: Stage, marks: tuple[int, ...], steps: list[Channel]) -> tuple[_Shape, Cluster]:
    table = gate.table
    entering, leaving = ([rows[i] for i in marks] for rows in ends(table))
    masks = [mask for step in steps for mask in step.basis]
    span = gf2.Span()
    basis: list[int] = []
    for change in (label_change(gate, mask) for mask in masks):
        if span.add(change, 1 << len(basis)):
            basis.append(change)

    # Rows are numbered in their order in the table, so that clusters of one kind come out equal.
    rows = sorted(Mask().union(*masks, (row for row in entering if row is not None)))
    detectors = [row for row in rows if row < table.detectors]
    inner = [row for row in rows if row >= table.detectors + gate.labels.bits]
    others = [*leaving, *detectors, *(row for row in inner if row not in leaving)]
    place = {row: i for i, row in enumerate(others, len(basis) + len(marks))}

    def moved(mask: Mask) -> Mask:
        change = span.reduce(label_change(gate, mask))[1]
        return Mask([*gf2.set_bits(change), *(place[row] for row in mask if row in place)])

    channels = []
    source: list[int] = []
    for step in steps:
        channels.append(Channel(tuple(map(moved, step.basis)), step.cases, len(source)))
        source += range(step.first, step.first + len(step.cases))
    starts = [Mask([] if row is None else [place[row]]) for row in entering]
    channels = every_start(starts, len(basis), len(source)) + channels
    shape = _Shape(tuple(channels), len(basis), len(marks), len(detectors))
    return shape, Cluster(marks, basis, source)


def passed_through(
    cluster: Cluster, passage: Passage, state: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The state after a cluster's layers, and the probability that they reject the shot."""
    count = len(state).bit_length() - 1
    labels = state.shape[1]
    # Axis i of `by_mark` is the highest bit first, and the cluster's own are moved to the front.
    own = [count - 1 - mark for mark in reversed(cluster.marks)]
    front = list(range(len(own)))
    by_mark = jnp.moveaxis(state.reshape(*[2] * count, labels), own, front)
    before = by_mark.reshape(len(passage.lost), -1, labels)
    shifts = gf2.span_table(cluster.changes)[:, None] ^ np.arange(labels)
    shifted = before[..., shifts].swapaxes(1, 2)  # [marks before, change, other marks, label]
    kept = passage.kept.reshape(len(before), -1)
    after = matmul(kept, shifted.reshape(kept.shape[1], -1)).reshape(by_mark.shape)
    lost = matmul(passage.lost, before.sum((1, 2)))
    return jnp.moveaxis(after, front, own).reshape(state.shape), lost
