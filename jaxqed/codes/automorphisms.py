"""The wire permutations that map a code's stabilizers, and its labels, onto themselves."""

from collections.abc import Sequence

import numpy as np

from jaxqed import gf2
from jaxqed.codes import paulis
from jaxqed.codes.code import Code
from jaxqed.errors import JaxqedError

Permutation = tuple[int, ...]


class Automorphisms:
    """A permutation is one exactly when it acts linearly on errors' labels and their syndromes."""

    def __init__(self, code: Code) -> None:
        if code.label_bits < code.n:
            raise JaxqedError(
                f"{code.name} is a subsystem code, whose symmetries are not searched. "
                "Use approximate_lumping on its kernel."
            )
        self.n = code.n
        self.k = code.k
        self.columns = paulis.error_columns([*code.logicals, *code.generators])
        self._colours = self._pair_colours()

    def _pair_colours(self) -> np.ndarray:
        """An invariant of each pair of qubits, from the weights of the Paulis that cover them."""
        # Row s is the product of the logicals and generators in the subset s. Its kind is its
        # weight and whether it holds a logical, which no symmetry changes. A colour is a random
        # hash of the kinds and letters that the products have on two qubits.
        products = np.arange(1 << self.n)[:, None]
        bits = np.bitwise_count(products & np.array(self.columns)) & 1
        letters = (bits[:, ::2] + 2 * bits[:, 1::2]).astype(int)
        kinds = 2 * np.count_nonzero(letters, axis=1) + (products[:, 0] % (1 << self.k) > 0)
        # Whole numbers small enough that the sums are exact.
        rng = np.random.default_rng(0)
        first, second = rng.integers(1, 2**14, (2, 2 * self.n + 2, 4)).astype(float)
        return first[kinds[:, None], letters].T @ second[kinds[:, None], letters]

    def consistent(self, images: Sequence[int]) -> bool:
        """Whether sending qubit i to `images[i]` keeps every linear relation among those qubits."""
        sources = self.columns[: 2 * len(images)]
        targets = [self.columns[2 * q + b] for q in images for b in (0, 1)]
        return all(
            gf2.dependencies(c >> shift for c in sources)
            == gf2.dependencies(c >> shift for c in targets)
            for shift in (self.k, 0)
        )

    def _extend(
        self, images: list[int], allowed: Sequence[int] | None = None
    ) -> Permutation | None:
        """A permutation that begins with `images`, with its next image among `allowed`."""
        i = len(images)
        if i == self.n:
            return tuple(images)
        for image in range(self.n) if allowed is None else allowed:
            longer = [*images, image]
            alike = (self._colours[i, : i + 1] == self._colours[image, longer]).all()
            fits = image not in images and alike and self.consistent(longer)
            if fits and (found := self._extend(longer)):
                return found
        return None

    def generators(self) -> list[Permutation]:
        """Generators of the whole group, found along its chain of point stabilizers."""
        found: list[Permutation] = []
        for qubit in reversed(range(self.n)):
            for image in range(qubit + 1, self.n):
                known = image in _transversal(qubit, found, self.n)
                if not known and (new := self._extend(list(range(qubit)), [image])):
                    found.append(new)
        return found

    def on_labels(self, permutation: Permutation) -> np.ndarray:
        """Where a symmetry sends each label."""
        span = gf2.Span()
        for i, column in enumerate(self.columns):
            span.add(column, self.columns[2 * permutation[i // 2] + i % 2])
        return gf2.span_table([span.reduce(1 << j)[1] for j in range(self.n)])


def _after(second: Permutation, first: Permutation) -> Permutation:
    return tuple(second[i] for i in first)


def _transversal(point: int, generators: list[Permutation], n: int) -> dict[int, Permutation]:
    """For each image of `point` under the group, an element that sends it there."""
    found = {point: tuple(range(n))}
    queue = [point]
    for here in queue:
        for generator in generators:
            if generator[here] not in found:
                found[generator[here]] = _after(generator, found[here])
                queue.append(generator[here])
    return found


def group_order(generators: list[Permutation], n: int) -> int:
    """The size of the group, by Schreier's lemma with Sims's filter."""
    order = 1
    for point in range(n):
        cosets = _transversal(point, generators, n)
        order *= len(cosets)
        kept: dict[tuple[int, int], Permutation] = {}
        for generator in generators:
            for here, element in cosets.items():
                moved = _after(_inverse(cosets[generator[here]]), _after(generator, element))
                # Keep one generator for each first move i -> j, and cancel that move in the others.
                while key := next(((i, j) for i, j in enumerate(moved) if i != j), None):
                    moved = _after(_inverse(kept.setdefault(key, moved)), moved)
        generators = list(kept.values())
    return order


def _inverse(permutation: Permutation) -> Permutation:
    return tuple(sorted(range(len(permutation)), key=permutation.__getitem__))
