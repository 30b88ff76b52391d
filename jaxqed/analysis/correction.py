"""Error correction: a decoder's Pauli in place of rejection."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import limits
from jaxqed.analysis.decoders import REJECT, Decoder, lookup_decoder
from jaxqed.arguments import Noise, as_count
from jaxqed.engine.convolution import matmul
from jaxqed.engine.cost import float_bytes
from jaxqed.engine.state import scan
from jaxqed.errors import JaxqedError, checks_classes
from jaxqed.models.compilation import compiled
from jaxqed.models.cycle.dense import WITHOUT_MATRICES
from jaxqed.models.cycle.model import CycleModel
from jaxqed.models.cycle.solver import Interval, Solver


@checks_classes
def correction_kernel(
    model: CycleModel, noise: Noise, m: Any = 1, decoder: Decoder | None = None
) -> jax.Array:
    """One cycle with an ideal correction, by default the lightest for each outcome.

    State s 2^n + q is label q with decoder memory s, and the last state is rejection.

    Args:
        model: The cycle.
        noise: The noise, as for `CycleModel.rates`.
        m: The layers in a cycle.
        decoder: From `lookup_decoder` or `memory_decoder`; by default, the lightest correction.

    Returns:
        The kernel, by [after, before].

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code(["ZZ"]))
        >>> correction_kernel(model, {"eps": 0.01}).shape  # doctest: +SKIP
        (5, 5)
    """
    destinations = _destinations(model, decoder)
    states = len(destinations) << model.code.label_bits
    limits.require_memory(
        3 * float_bytes() * states * max(states, destinations.shape[1]),
        f"A kernel over {states + 1:,} states",
        "corrected_populations needs far less.",
    )
    return _kernel(_branches(*model.evaluator.bind_interval(noise, m)), destinations)


@checks_classes
def corrected_populations(
    model: CycleModel, noise: Noise, m: Any, cycles: int, decoder: Decoder | None = None
) -> jax.Array:
    """Follow a corrected memory without building its kernel.

    Args:
        model: The cycle.
        noise: The noise, as for `CycleModel.rates`.
        m: The layers in a cycle.
        cycles: How many cycles to follow.
        decoder: From `lookup_decoder` or `memory_decoder`; by default, the lightest correction.

    Returns:
        Row t has the probability of each label, and last of rejection, after t cycles.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code(["ZZ"]))
        >>> corrected_populations(model, {"eps": 0.01}, 1, 3).shape  # doctest: +SKIP
        (4, 5)
    """
    cycles = as_count(cycles, "cycles")
    destinations = _destinations(model, decoder)
    needed = 2 * (cycles + 1) * float_bytes() << model.code.label_bits
    limits.require_memory(needed, f"Keeping {cycles:,} cycles", "Ask for fewer.")
    return _populations(_branches(*model.evaluator.bind_interval(noise, m)), destinations, cycles)


def _destinations(model: CycleModel, decoder: Decoder | None) -> np.ndarray:
    """For each memory state, where each pair of an outcome and a label leads."""
    model.evaluator.require_kernel("A decoder's kernel")
    labels = 1 << model.code.label_bits
    outcomes = 1 << model.check.num_detectors
    decoder = lookup_decoder(model) if decoder is None else decoder
    masks = np.asarray(decoder.corrections)
    following = np.asarray(decoder.next_memory)
    shaped = masks.shape == following.shape and masks.shape[1:] == (outcomes,)
    if not shaped or not (
        np.isin(masks, np.arange(REJECT, labels)).all()
        and np.isin(following, np.arange(len(masks))).all()
    ):
        raise JaxqedError(
            f"The decoder's tables do not fit this check, which has {outcomes} outcomes. "
            "Build the decoder from the same model."
        )
    needed = 3 * float_bytes() * outcomes * labels * (labels + len(masks))
    limits.require_memory(needed, "A matrix for each outcome", WITHOUT_MATRICES)
    masks = masks.astype(int)[..., None]
    following = following.astype(int)[..., None]
    corrected = following * labels + (masks ^ np.arange(labels))
    return np.where(masks == REJECT, len(masks) * labels, corrected).reshape(len(masks), -1)


@compiled
def _branches(solver: Solver, noise: Noise, m: Interval) -> jax.Array:
    """Entry [(outcome, label after), label before] of one cycle."""
    blocks = solver.dense.outcome_blocks(solver.check_cases(noise))
    return matmul(blocks.reshape(-1, blocks.shape[-1]), solver.gate_block(noise, m))


@jax.jit
def _kernel(branches: jax.Array, destinations: jax.Array) -> jax.Array:
    size = len(destinations) * branches.shape[1] + 1
    columns = jax.lax.map(lambda to: jax.ops.segment_sum(branches, to, size), destinations)
    return jnp.pad(columns.swapaxes(0, 1).reshape(size, -1), ((0, 0), (0, 1))).at[-1, -1].set(1)


@partial(jax.jit, static_argnums=2)
def _populations(branches: jax.Array, destinations: jax.Array, cycles: int) -> jax.Array:
    labels = branches.shape[1]

    def cycle(state: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        by_memory = state[:-1].reshape(-1, labels)
        moved = matmul(by_memory, branches.T).ravel()
        following = jax.ops.segment_sum(moved, destinations.ravel(), len(state))
        return following.at[-1].add(state[-1]), jnp.append(by_memory.sum(0), state[-1])

    start = jnp.zeros(len(destinations) * labels + 1).at[0].set(1)
    return scan(cycle, start, length=cycles + 1)[1]
