"""The factors of a backward walk as channels, whose weights may be negative.

Solving the walk's zeros leaves a sum, over the free bits v, of a product of factors. Write each as

    f(v) = sum over XORs g of its forms of  w(g) (-1)^g(v),

so that w is its Walsh transform. The sum over v keeps just the products whose g cancel. That is an
XOR convolution, with a row for each free bit and a channel for each factor. A factor is 1 at v = 0,
so its weights sum to 1; for a Pauli channel they are its probabilities.

Factors of i would make the weights complex. But i^l1 i^l2 .. i^ln is i^(their XOR) times the
product of (-1)^(t l) over the forms l, where t is the XOR of the forms before l. Imaginary terms
cancel in a probability, so the XOR of all is one more zero, and only real signs are left. Any order
will do, and that of the plan adds the least width. docs/methods/signed-weights.md has an example.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from operator import xor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import gf2, limits
from jaxqed.circuits.operations import Operation
from jaxqed.engine.problem import Channel, Mask, Problem
from jaxqed.faults.branches import BRANCH_CASES, branch_weights
from jaxqed.faults.heisenberg import Constant, Forms, Walk, is_probed_reset
from jaxqed.faults.probes import Probes
from jaxqed.faults.source import Question
from jaxqed.faults.table import FaultTable

# The transform of (-1)^(t l), on t, on l and on both. As in every channel, the weight of the empty
# case is left out: it is 1 less the others.
_TURN_CASES = (1, 2, 3)
_TURN_WEIGHTS = (0.5, 0.5, -0.5)


class _Factor(NamedTuple):
    """A channel whose masks are still forms. If it `turns`, they end in (t, l), with t left 0."""

    place: int
    forms: Forms
    cases: tuple[int, ...]
    first: int
    turns: bool = False


class Clashes(NamedTuple):
    """Whether Paulis that observables include fail to commute with what is read after them."""

    among_kept: bool
    with_others: bool


@dataclass(frozen=True, eq=False)
class SignedTable:
    """The distribution of the kept parities, where the required ones are 0, as a convolution.

    Attributes:
        channels: In circuit order, with an empty mask in place of each t.
        turns: The indices of the channels whose basis ends in (t, l).
        excess: A probability is the convolution times 2 to this power.
        rotations: For each rotation that has a channel, the index of its angle.
        dampings: For each damping, the case that holds its probability.
        coherent: For each damping, whether the operator ever has an X there.
        constants: The weights that depend on no parameter.
        keep: The number of kept parities.
        spanning: Masks of the channels that span the form of every required parity's u.
        solutions: For each required parity, which of those XOR to that form, as a bit vector.
    """

    channels: list[Channel]
    turns: frozenset[int]
    excess: int
    rotations: np.ndarray
    dampings: np.ndarray
    coherent: np.ndarray
    constants: np.ndarray
    keep: int
    spanning: list[Mask]
    solutions: list[int]

    def handles(self) -> list[Mask]:
        """Asking for a parity to be 1 multiplies each term by (-1)^u: it flips u's form."""
        handles = [Mask([row]) for row in range(self.keep)]
        for solution in self.solutions:
            handle = Mask()
            for i in gf2.set_bits(solution):
                handle ^= self.spanning[i]
            handles.append(handle)
        return handles

    def chained(self, problem: Problem, order: Sequence[int]) -> Problem:
        """`problem`, which starts with these channels, with each t filled in for this order."""
        channels = list(problem.channels)
        before = Mask()
        for i in filter(self.turns.__contains__, order):
            *others, _, own = channels[i].basis
            channels[i] = channels[i]._replace(basis=(*others, before, own))
            before ^= own
        return replace(problem, channels=channels)

    def weights(self, cases: jax.Array, angles: Any) -> jax.Array:
        """The table's own cases, then those of the rotations and dampings, then the constants."""
        theta = jnp.asarray(angles)[self.rotations]
        branches = branch_weights(theta, cases[self.dampings], self.coherent)
        return jnp.concatenate([cases, branches, self.constants])


class _FreeBits:
    """Solves `zeros` for as many bits as it can, other than the first `keep`."""

    def __init__(self, zeros: list[int], keep: int) -> None:
        self.solved = gf2.Span()
        self.unsolved: list[int] = []  # zeros among the kept bits alone
        for form in zeros:
            rest, _ = self.solved.reduce(form)
            if rest >> keep:
                self.solved.add(rest)
            elif rest:
                self.unsolved.append(rest)
        # Each zero is solved for its highest bit.
        self._by_length = {zero.bit_length(): zero for zero in self.solved.basis()}
        self._pivots = gf2.vector(length - 1 for length in self._by_length)
        self._known: dict[int, int] = {}

    def __call__(self, form: int) -> int:
        """The same form, in the free bits alone."""
        if form not in self._known:
            rest = form
            while length := (rest & self._pivots).bit_length():
                rest ^= self._by_length[length]
            self._known[form] = rest
        return self._known[form]


def signed_table(
    probes: Probes,
    table: FaultTable,
    question: Question,
    *,
    free_angles: bool = False,
    noisy: bool = True,
) -> SignedTable:
    """`table` numbers the rows and the cases; the mask of its probe i is {i}.

    Unless it is `noisy`, the noise is left out, and each required parity gets a channel instead.
    Its weight, which follows all the others, is the chance of asking for 1 in place of 0.
    """
    operations = [op for op in probes.operations if noisy or not is_probed_reset(op)]
    rows = question.kept + question.required
    keep = len(question.kept)
    limits.require_at_most(
        len(question.required)
        + sum(len(op.targets) for op in operations if op.tag and not op.args),
        limits.SIGNED_BITS,
        "detectors and rotations together",
        "Use fewer rounds.",
    )
    walk = Walk(operations, rows, table.detectors, free_angles)
    free = _FreeBits([*walk.zeros, walk.imaginary], keep)

    factors = list(_noise_factors(walk, operations, table)) if noisy else []
    factors += _branch_factors(walk, table.size)
    first = table.size + len(BRANCH_CASES) * (len(walk.rotations) + len(walk.dampings))
    factors += [_Factor(at, (0, form), _TURN_CASES, first, turns=True) for form, at in walk.turns]
    factors = [factor._replace(forms=tuple(map(free, factor.forms))) for factor in factors]

    constants = list(_TURN_WEIGHTS)
    vanishing = [Constant((form,), (1, 0), len(operations)) for form in free.unsolved]
    for constant in (*walk.constants, *vanishing):
        basis, weights = _folded(tuple(map(free, constant.forms)), constant.values)
        factors.append(_Factor(constant.place, basis, tuple(weights), first + len(constants)))
        constants += weights.values()
    first += len(constants)

    # To ask for a required parity to be 1 is to flip the form of its u.
    asking = [
        _Factor(walk.places.get(bit, 0), (free(1 << bit),), (1,), first + bit - keep)
        for bit in range(keep, len(rows))
    ]
    spanning, solutions = _spanned(factors, asking) if noisy else ([], [])
    if noisy:
        # A form that the factors do not span needs a row, and so a channel, but has no cases.
        beyond = set(spanning) - {form for factor in factors for form in factor.forms}
        asking = [factor._replace(cases=()) for factor in asking if factor.forms[0] in beyond]
    factors = sorted((f for f in factors + asking if any(f.forms)), key=lambda f: f.place)

    masks = _local_masks([form for factor in factors for form in factor.forms], keep)
    hidden_excess = table.hidden.excess if table.hidden and noisy else 0
    case_of_probe = {
        min(c.basis[0]): c.first for c in table.channels if c.first < len(table.written)
    }
    return SignedTable(
        channels=[Channel(tuple(masks[f] for f in x.forms), x.cases, x.first) for x in factors],
        turns=frozenset(i for i, factor in enumerate(factors) if factor.turns),
        # The sum over each free bit gives a factor 2, and the mean over each u a factor 1/2.
        excess=walk.bits - len(free.solved) - len(rows) + hidden_excess,
        rotations=np.array([branch.number for branch in walk.rotations], np.int32),
        dampings=np.array([case_of_probe[branch.number] for branch in walk.dampings], np.int32),
        coherent=np.array([free(branch.x) != 0 for branch in walk.dampings], bool),
        constants=np.array(constants, float),
        keep=keep,
        spanning=[masks[form] for form in spanning],
        solutions=solutions,
    )


def _noise_factors(walk: Walk, operations: list[Operation], table: FaultTable) -> Iterator[_Factor]:
    """Each channel, on the forms of its probes. A hidden row is a bit past those of the walk."""
    places = {int(op.tag): i for i, op in enumerate(operations) if op.args and op.tag}
    hidden_rows = table.hidden.rows if table.hidden else ()
    form_of = walk.probes | {row: 1 << bit for bit, row in enumerate(hidden_rows, walk.bits)}
    place = 0
    for channel in table.channels:
        numbers = Mask().union(*channel.basis)
        if numbers <= form_of.keys():  # or else it is a damping
            place = places.get(min(numbers), place)
            forms = tuple(reduce(xor, map(form_of.__getitem__, mask)) for mask in channel.basis)
            yield _Factor(place, forms, channel.cases, channel.first)


def _branch_factors(walk: Walk, first: int) -> Iterator[_Factor]:
    """A rotation's factor does not depend on z, so its t takes that place: its l is its bit."""
    for branch in walk.rotations:
        yield _Factor(branch.place, (branch.x, 0, branch.bit), BRANCH_CASES, first, turns=True)
        first += len(BRANCH_CASES)
    for branch in walk.dampings:
        yield _Factor(branch.place, (branch.x, branch.z, branch.bit), BRANCH_CASES, first)
        first += len(BRANCH_CASES)


def _spanned(factors: list[_Factor], asking: list[_Factor]) -> tuple[list[int], list[int]]:
    """Independent forms, the factors' own first, and each of `asking` in terms of them.

    A flip of a form that a channel already has costs no width.
    """
    span = gf2.Span()
    forms = (form for factor in factors + asking for form in factor.forms)
    spanning = [form for form in forms if span.add(form, 1 << len(span))]
    return spanning, [span.reduce(factor.forms[0])[1] for factor in asking]


def clashes(probes: Probes, detectors: int, question: Question) -> Clashes:
    keep = len(question.kept)
    walk = Walk(probes.operations, question.kept + question.required, detectors, False)
    free = _FreeBits(walk.zeros, keep)
    kept_bits = (1 << keep) - 1
    among_kept = with_others = False
    for u, form in walk.clashes.items():
        rivals = free(form) & kept_bits & ~u if u & kept_bits else 0
        among_kept |= rivals > 0
        with_others |= free(u) > 0 and free(form) != rivals
    return Clashes(among_kept, with_others)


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
    """Each form's mask, after a change of the rows that must end as zero.

    Think of a matrix with a column for each form, in circuit order, and a row for each free bit.
    Any basis of the rows past `keep` gives the same sum. In the one whose rows each cover a
    shortest run of columns the masks are sparse, which is what makes planning quick.
    """
    distinct = list(dict.fromkeys(forms))
    bits = max(keep, *map(int.bit_length, distinct), 1)
    size = -(-bits // 8)
    packed = b"".join(form.to_bytes(size, "little") for form in distinct)
    columns = np.frombuffer(packed, np.uint8).reshape(len(distinct), size)
    rows = [gf2.pack(columns[:, bit // 8] >> bit % 8 & 1) for bit in range(bits)]
    local = [vector for vector, _ in gf2.shortest_runs(gf2.Span(rows[keep:]))]
    members: list[list[int]] = [[] for _ in distinct]
    for row, vector in enumerate(rows[:keep] + local):
        for column in gf2.set_bits(vector):
            members[column].append(row)
    return dict(zip(distinct, map(Mask, members), strict=True))
