"""The factors of a backward walk as channels, whose weights may be negative.

Once the walk's requirements are solved, what is left is a sum over free bits of a product of
factors. A factor's Walsh transform is a set of weights on the XORs of its forms, with sum 1; for a
Pauli channel those are its probabilities. So each free bit is a row, and the sum is a convolution.

The factors i^l multiply to a sign: that of the sum of t l, where t is the XOR of the l before it in
any order. Taking them in the order of the plan keeps the weights real at almost no cost in width.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import gf2, limits
from jaxqed.engine.convolution import walsh
from jaxqed.engine.problem import Channel, Mask, Problem
from jaxqed.faults.heisenberg import Forms, Walk
from jaxqed.faults.probes import Probes
from jaxqed.faults.table import FaultTable

_BRANCH_CASES = tuple(range(1, 8))


@dataclass(frozen=True, eq=False)
class SignedTable:
    """The probability of each value of the kept parities is the convolution times 2^`excess`."""

    problem: Problem  # with an empty mask in place of each t
    turns: frozenset[int]  # the channels whose basis ends in (t, l)
    excess: int
    rotations: np.ndarray  # the number of each rotation that has a channel
    dampings: np.ndarray  # the case that holds each damping's probability
    constants: np.ndarray
    solutions: list[int]  # for each required parity, the flips that turn its 0 into a 1
    flip_count: int

    def chained(self, order: Sequence[int]) -> Problem:
        """The problem with each t filled in, for this order of its channels."""
        channels, t = list(self.problem.channels), Mask()
        for i in filter(self.turns.__contains__, order):
            *others, _, own = channels[i].basis
            channels[i], t = channels[i]._replace(basis=(*others, t, own)), t ^ own
        return replace(self.problem, channels=channels)

    def flips(self, values: np.ndarray) -> np.ndarray:
        """The flips that ask for these values of the required parities."""
        flips = np.zeros(self.flip_count)
        flips[list(gf2.set_bits(gf2.combine(self.solutions, np.flatnonzero(values))))] = 1
        return flips

    def weights(self, cases: jax.Array, angles: Any, flips: Any) -> jax.Array:
        """In a table without noise, flip i is parity i's own, and may be a probability."""
        theta, gamma = jnp.asarray(angles)[self.rotations], cases[self.dampings]
        (cos, sin), root = _on_circle(theta), jnp.sqrt(1 - gamma)
        # The factor at each value of its three forms, with x the lowest bit.
        factors = [
            jnp.stack(jnp.broadcast_arrays(1.0, cos, 1.0, cos, 0.0, -sin, 0.0, sin), 1),
            jnp.stack(jnp.broadcast_arrays(1.0, root, 1 - gamma, root, 0.0, 0.0, gamma, 0.0), 1),
        ]
        branches = walsh(jnp.concatenate(factors))[:, 1:].ravel() / 8
        return jnp.concatenate([cases, branches, self.constants, jnp.asarray(flips, float)])


def _on_circle(theta: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The cosine and sine, nudged along the circle so that 1 + cos needs no rounding.

    Off the circle, every rotation would be faintly noisy, and always in the same direction.
    """
    cos, sin, step = jnp.cos(theta), jnp.sin(theta), jnp.finfo(theta.dtype).eps
    steep = abs(sin) > 0.5
    nudge = jnp.where(steep, jnp.round(cos / step) * step - cos, 0)
    by_cos, by_sin = jax.lax.stop_gradient((nudge, -nudge * cos / jnp.where(steep, sin, 1)))
    return cos + by_cos, sin + by_sin


def signed_table(
    probes: Probes,
    table: FaultTable,
    required: Sequence[int],
    kept: Sequence[int],
    *,
    all_angles: bool = False,
    noisy: bool = True,
) -> SignedTable:
    """`table` numbers the rows and the cases; the mask of its probe i is {i}."""
    operations = [op for op in probes.operations if noisy or op.name != "I_ERROR"]
    limits.require_at_most(
        len(required) + sum(len(op.targets) for op in operations if op.tag and not op.args),
        limits.SIGNED_BITS,
        "detectors and rotations together",
        "Use fewer rounds.",
    )
    walk = Walk(operations, [*kept, *required], table.detectors, all_angles)
    free, solved, unsolved = _solve([*walk.required, walk.imaginary], len(kept))
    tied = [((form,), (1, 0), len(operations)) for form in unsolved]
    places = {int(op.tag): i for i, op in enumerate(operations) if op.args and op.tag}
    found: list[tuple[int, Forms, tuple[int, ...], int]] = []  # place, forms, cases, first
    firsts = {}
    for channel in table.channels if noisy else ():
        numbers = [min(mask) for mask in channel.basis]
        firsts[numbers[0]] = channel.first
        if numbers[0] in walk.probes:
            forms = tuple(free(walk.probes[number]) for number in numbers)
            found.append((places[numbers[0]], forms, channel.cases, channel.first))
    first = len(table.written)
    for forms, _, place in (*walk.rotations, *walk.dampings):
        found.append((place, tuple(map(free, forms)), _BRANCH_CASES, first))
        first += len(_BRANCH_CASES)
    turning = {len(table.written) + len(_BRANCH_CASES) * i for i in range(len(walk.rotations))}
    constants: list[float] = [0.5, 0.5, -0.5]  # the transform of (-1)^(t l)
    found += [(place, (0, free(form)), (1, 2, 3), first) for form, place in walk.turns]
    turning.add(first)
    for forms, values, place in (*walk.constants, *tied):
        basis, weights = _folded(tuple(map(free, forms)), values)
        found.append((place, basis, tuple(weights), first + len(constants)))
        constants += weights.values()
    first += len(constants)
    # Asking for a parity to be 1 flips the form of its u. Forms that other channels already have
    # can do that between them, and a form of its own would widen the plan.
    own = [
        (walk.places.get(i, 0), free(1 << i)) for i in range(len(kept), len(kept) + len(required))
    ]
    flips, solutions = own, [1 << i for i in range(len(own))]
    if noisy:
        others, span = [(entry[0], form) for entry in found for form in entry[1]], gf2.Span()
        flips = [pair for pair in others + own if span.add(pair[1], 1 << len(span))]
        solutions = [span.reduce(form)[1] for _, form in own]
    found += [(place, (form,), (1,), first + i) for i, (place, form) in enumerate(flips)]
    found = sorted((entry for entry in found if any(entry[1])), key=lambda entry: entry[0])
    masks = _local_masks([form for entry in found for form in entry[1]], len(kept))
    channels = [Channel(tuple(masks[f] for f in forms), *rest) for _, forms, *rest in found]  # type: ignore[arg-type]
    return SignedTable(
        Problem(channels, len(kept), signed=True),
        frozenset(i for i, channel in enumerate(channels) if channel.first in turning),
        walk.bits - solved - len(kept) - len(required),
        np.array([number for _, number, _ in walk.rotations], np.int32),
        np.array([firsts[number] for _, number, _ in walk.dampings], np.int32),
        np.array(constants, float),
        solutions,
        len(flips),
    )


def _solve(required: list[int], keep: int) -> tuple[Callable[[int], int], int, list[int]]:
    """A map from forms to those in the free bits, the bits solved for, and what is left to require.

    The first `keep` bits must stay free.
    """
    solved, unsolved = gf2.Span(), []
    for form in required:
        if (rest := solved.reduce(form)[0]) >> keep:
            solved.add(rest)
        elif rest:
            unsolved.append(rest)
    pivots = gf2.vector(length - 1 for length in solved.rows)

    @cache
    def free(form: int) -> int:
        while length := (form & pivots).bit_length():
            form ^= solved.rows[length][0]
        return form

    return free, len(solved), unsolved


def clashes(
    probes: Probes, detectors: int, required: Sequence[int], kept: Sequence[int]
) -> tuple[bool, bool]:
    """Whether Paulis that observables include fail to commute with what is read after them.

    The first answer is for two of `kept` against each other, and the second for any other pair.
    """
    walk = Walk(probes.operations, [*kept, *required], detectors, False)
    free, mutual, other = _solve(walk.required, len(kept))[0], False, False
    for u, form in walk.clashes.items():
        rivals = free(form) & (1 << len(kept)) - 1 & ~u if u < 1 << len(kept) else 0
        mutual, other = mutual or rivals > 0, other or (free(u) > 0 and free(form) != rivals)
    return mutual, other


@cache
def _transform(values: tuple[int, ...]) -> list[float]:
    return [
        sum(value * (-1) ** (case & i).bit_count() for i, value in enumerate(values)) / len(values)
        for case in range(len(values))
    ]


def _folded(forms: Forms, values: tuple[int, ...]) -> tuple[Forms, dict[int, float]]:
    """A constant factor's weights by case, over as few forms as it really depends on."""
    by_form: dict[int, float] = {}
    for case, weight in enumerate(_transform(values)):
        if weight:
            form = gf2.combine(forms, gf2.set_bits(case))
            by_form[form] = by_form.get(form, 0) + weight
    by_form = {form: weight for form, weight in by_form.items() if form and weight}
    basis = tuple(filter(gf2.Span().add, by_form))
    span = gf2.Span.tagged(basis)
    return basis, {span.reduce(form)[1]: weight for form, weight in by_form.items()}


def _local_masks(forms: list[int], keep: int) -> dict[int, Mask]:
    """Each form's mask, in a basis of rows that each cover a shortest run of the forms."""
    distinct = list(dict.fromkeys(forms))
    size = max(keep, *map(int.bit_length, distinct), 1)
    packed = b"".join(form.to_bytes(-(-size // 8), "little") for form in distinct)
    matrix = np.frombuffer(packed, np.uint8).reshape(len(distinct), -(-size // 8))
    rows = [gf2.pack(matrix[:, i // 8] >> i % 8 & 1) for i in range(size)]
    local = [vector for vector, _ in gf2.shortest_runs(gf2.Span(rows[keep:]))]
    members: list[list[int]] = [[] for _ in distinct]
    for row, vector in enumerate(rows[:keep] + local):
        for i in gf2.set_bits(vector):
            members[i].append(row)
    return dict(zip(distinct, map(Mask, members), strict=True))
