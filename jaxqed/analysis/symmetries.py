"""A code's wire-permutation symmetries, and their orbits on its states."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxqed import limits
from jaxqed.analysis.kernels import as_kernel, ideal_check
from jaxqed.codes.automorphisms import Automorphisms, group_order
from jaxqed.codes.code import Code
from jaxqed.codes.lightest import LightestErrors
from jaxqed.engine.convolution import matmul
from jaxqed.errors import JaxqedError, checks_classes
from jaxqed.models.cycle.model import CycleModel


@dataclass(frozen=True, eq=False)
class Symmetry:
    """A group of wire permutations. States are errors on the target, so the target is fixed.

    Attributes:
        code: The code that they respect.
        generators: Generator g sends qubit i to `generators[g][i]`.
        order: The size of the group.
        actions: Generator g sends state q to `actions[g][q]`.
        orbits: A partition of the states, ordered by each orbit's first state.
        descriptions: One for each orbit.

    Example:
        >>> symmetry(Code.named("4,2,2")).descriptions[0]
        'target'
    """

    code: Code
    generators: tuple[tuple[int, ...], ...]
    order: int
    actions: tuple[np.ndarray, ...]
    orbits: tuple[tuple[int, ...], ...]
    descriptions: tuple[str, ...]

    @property
    def orbit_sizes(self) -> tuple[int, ...]:
        """The number of states in each orbit."""
        return tuple(map(len, self.orbits))


@checks_classes
def symmetry(code: Code, permutations: Iterable[Sequence[int]] | None = None) -> Symmetry:
    """The wire permutations that respect a code's basis.

    Args:
        code: The code.
        permutations: Generators of the group to use; by default, it has every such permutation.

    Returns:
        The group and its orbits.

    Example:
        >>> found = symmetry(Code.named("4,2,2"))
        >>> found.order, found.orbit_sizes
        (24, (1, 3, 1, 3, 4, 4, 1))
    """
    n = code.n
    limits.require_at_most(
        n,
        limits.SYMMETRY_QUBITS,
        "qubits for orbits, which list all 2^n states",
        "Use a smaller code.",
    )
    search = Automorphisms(code)
    if permutations is None:
        generators = search.generators()
    else:
        generators = [_checked(search, permutation) for permutation in permutations]
    actions = tuple(np.append(search.on_labels(g), 1 << n) for g in generators)
    component = _components(actions, (1 << n) + 1)
    by_orbit = np.split(
        np.argsort(component, kind="stable"), np.cumsum(np.bincount(component))[:-1]
    )
    orbits = tuple(sorted(tuple(orbit.tolist()) for orbit in by_orbit))
    lightest = LightestErrors(search.columns, n)
    descriptions = ["target"] + [
        f"{'leakage' if orbit[0] >> code.k else 'logical error'} like {lightest.error(orbit[0])}"
        for orbit in orbits[1:-1]
    ]
    order = group_order(generators, n)
    return Symmetry(code, tuple(generators), order, actions, orbits, (*descriptions, "rejected"))


def _checked(search: Automorphisms, permutation: Any) -> tuple[int, ...]:
    if np.ndim(permutation) != 1 or sorted(permutation) != list(range(search.n)):
        raise JaxqedError(
            f"{permutation} is not a permutation. List each of 0 .. {search.n - 1} once."
        )
    images = tuple(map(int, permutation))
    if not search.consistent(images):
        raise JaxqedError(
            f"The permutation {list(images)} does not map the code's stabilizers and logicals onto "
            "themselves. Leave the permutations out to have them found."
        )
    return images


def _components(actions: Sequence[np.ndarray], size: int) -> np.ndarray:
    targets = np.concatenate([np.arange(size), *actions])
    sources = np.arange(len(targets)) % size
    graph = coo_array((np.ones(len(targets), bool), (sources, targets)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


@checks_classes
def symmetric_check(code: Code, before: Any, after: Any) -> jax.Array:
    """N_post T_0 N_pre: an ideal check between layers of equal noise on every data qubit.

    Args:
        code: The code.
        before: A depolarizing strength, or a dict of probabilities by Pauli.
        after: The same, for the layer after the check.

    Returns:
        The kernel, by [after, before].

    Example:
        >>> symmetric_check(Code(["ZZ"]), 0.01, {"X": 0.02}).shape  # doctest: +SKIP
        (5, 5)
    """
    model = CycleModel(code)
    pre, post = (model.gate_kernel({"eta": strength}) for strength in (before, after))
    return matmul(post, matmul(ideal_check(code), pre))


@checks_classes
def group_average(kernel: Any, group: Symmetry) -> jax.Array:
    """The mean of P_g M P_g^-1 over the group, taken over orbits of entries, not over elements.

    Args:
        kernel: A cycle's kernel, by [after, before], with the rejected state last.
        group: From `symmetry`.

    Returns:
        A kernel that the group's orbits lump exactly.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> code = Code(["ZZ"])
        >>> kernel = CycleModel(code).cycle_kernel({"eps": 0.01})  # doctest: +SKIP
        >>> group_average(kernel, symmetry(code)).shape  # doctest: +SKIP
        (5, 5)
    """
    kernel = as_kernel(kernel, group.code)
    size = len(kernel)
    needed = 48 * (len(group.actions) + 1) * size**2
    limits.require_memory(needed, "The group average", "Use approximate_lumping.")
    pairs = [np.add.outer(action * size, action).ravel() for action in group.actions]
    orbit = _components(pairs, size * size)
    counts = np.bincount(orbit)
    means = jax.ops.segment_sum(kernel.ravel(), orbit, len(counts)) / counts
    return jnp.reshape(means[orbit], kernel.shape)
