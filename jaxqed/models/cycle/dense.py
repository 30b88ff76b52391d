"""A cycle as dense matrices over all 2^n labels."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import gf2, limits
from jaxqed.engine.convolution import circulant, matmul, sheared
from jaxqed.engine.cost import Cost, float_bytes, total_cost
from jaxqed.engine.problem import Channel, Mask, Problem
from jaxqed.engine.progress import Listener
from jaxqed.engine.summation import Summation
from jaxqed.models.cycle.check_and_gate import Stage
from jaxqed.models.cycle.outcomes import Stepper, Tally, evolve
from jaxqed.noise.layers import LayerSpectrum

WITHOUT_MATRICES = "A model's rates, trajectory and first_order need no dense matrix."
_COPIES = 4  # two factors, their product and its bordered copy
_GATE_BATCH = 256  # intervals whose registers, of at most 2^8 labels, are held together: 512 KiB


def require_dense(bits: int, what: str) -> None:
    """Refuse a square matrix over 2^bits states."""
    what = f"{what}, a dense matrix over 2^{bits} states,"
    limits.require_memory(_COPIES * float_bytes() << 2 * bits, what, WITHOUT_MATRICES)
    limits.require_at_most(
        bits, limits.REGISTER_BITS // 2, f"bits for {what[:-1]}", WITHOUT_MATRICES
    )


def remapped(
    channels: Iterable[Channel], vector: Callable[[Mask], int], first: int = 0
) -> list[Channel]:
    """Channels with each mask replaced by the rows of `vector(mask)`, and cases from `first`."""
    masks: dict[Mask, Mask] = {}
    moved = []
    for channel in channels:
        for mask in channel.basis:
            if mask not in masks:
                masks[mask] = Mask(gf2.set_bits(vector(mask)))
        basis = tuple(masks[mask] for mask in channel.basis)
        moved.append(Channel(basis, channel.cases, channel.first + first))
    return moved


def bordered(accepted: jax.Array, rejected: jax.Array) -> jax.Array:
    """A kernel from its accepted block and its row of rejections."""
    absorbing = jnp.zeros((len(accepted) + 1, 1)).at[-1].set(1)
    return jnp.hstack([jnp.vstack([accepted, rejected[None]]), absorbing])


def accepted_and_rejected(joint: jax.Array, needed: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """T's blocks from P[detector flips, label change]. Label q passes on flips `needed[q]`."""
    others = jnp.where(needed[:, None] == np.arange(len(joint)), 0, joint.sum(1)[None])
    return sheared(joint[needed]).T, others.sum(1)


class DenseCycle:
    """T[q', q] = P(q' ^ q, g(q)), with P the distribution of label change and detector flips."""

    def __init__(self, check: Stage, gate: Stage, spectrum: LayerSpectrum) -> None:
        self.check = check
        self.gate = gate
        self.spectrum = spectrum
        self.n = check.labels.bits

    @cached_property
    def _outcomes(self) -> tuple[gf2.Span, int]:
        """Coordinates for detector flips. The first `rank` span what a syndrome can cancel."""
        span = gf2.Span()
        for fired in self.check.label_readouts:
            span.add(fired, 1 << len(span))
        rank = len(span)
        for detector in range(self.check.table.detectors):
            span.add(1 << detector, 1 << len(span))
        return span, rank

    @cached_property
    def _check_sum(self) -> Summation:
        span, rank = self._outcomes

        def vector(mask: Mask) -> int:
            fired, label = self.check.effect(mask)
            return span.reduce(fired)[1] << self.n | label

        problem = Problem(remapped(self.check.table.channels, vector), self.n + rank)
        return Summation(problem, "The check's kernel", "Use fewer ancillas.")

    @cached_property
    def _gate_sum(self) -> Summation:
        problem = Problem(remapped(self.spectrum.channels, self.gate.joint), self.n)
        return Summation(problem, "The gate kernel", WITHOUT_MATRICES)

    @cached_property
    def _joint_sum(self) -> Summation:
        bits = self.n + self.check.table.detectors
        problem = Problem(remapped(self.check.table.channels, self.check.joint), bits)
        return Summation(problem, "The distribution of all outcomes", WITHOUT_MATRICES)

    @cached_property
    def cost(self) -> Cost:
        """The cost of two cycles."""
        entries = 1 << 2 * self.n
        size = entries * float_bytes()
        # T, G and the sheared copy are each written once and read once, at about 1 ns an entry.
        matrices = Cost(
            width=2 * self.n,
            updates=6 * entries,
            memory=3 * size,
            gradient_memory=6 * size,
            seconds=6e-9 * entries,
        )
        return total_cost(self._check_sum.cost, matrices)

    def check_blocks(self, cases: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The accepted block of T, and its row of rejections."""
        span, rank = self._outcomes
        state = self._check_sum(cases)
        joint = (state.register * state.weight).reshape(1 << rank, 1 << self.n)
        needed = gf2.span_table([span.reduce(fired)[1] for fired in self.check.label_readouts])
        accepted, rejected = accepted_and_rejected(joint, needed)
        return accepted, rejected + state.lost

    def outcome_blocks(self, cases: jax.Array) -> jax.Array:
        """Entry [y, q', q] is the probability that label q ends as q' with detectors y."""
        state = self._joint_sum(cases)
        joint = (state.register * state.weight).reshape(-1, 1 << self.n)
        flips = np.arange(len(joint))[:, None] ^ gf2.span_table(self.check.label_readouts)
        return sheared(joint[flips]).swapaxes(1, 2)

    def gate_distribution(self, cases: jax.Array) -> jax.Array:
        """The distribution of the change of label, which is any column of G."""
        state = self._gate_sum(cases)
        return state.register * state.weight

    def stepper(self, check: jax.Array) -> Stepper:
        accepted, rejected = self.check_blocks(check)

        def advance(gates: jax.Array, state: jax.Array) -> tuple[jax.Array, jax.Array]:
            state = matmul(gates, state)
            return matmul(accepted, state), matmul(rejected, state)

        return lambda gates: partial(advance, circulant(self.gate_distribution(gates)))

    def evolve(
        self, check: jax.Array, gates: jax.Array, cycles: int, listener: Listener | None = None
    ) -> Tally:
        """`gates` has the cases of one interval, or a row of them for each cycle."""
        accepted, rejected = self.check_blocks(check)
        fixed = changes = None
        if gates.ndim == 1:
            fixed = circulant(self.gate_distribution(gates))
        else:
            changes = jax.lax.map(self.gate_distribution, gates, batch_size=_GATE_BATCH)

        def advance(state: jax.Array, change: jax.Array) -> tuple[jax.Array, jax.Array]:
            state = matmul(circulant(change) if fixed is None else fixed, state)
            return matmul(accepted, state), matmul(rejected, state)

        return evolve(advance, 1 << self.n, changes, cycles)
