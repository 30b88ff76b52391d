"""Distributions with an axis for the number of faults, or for the power of the noise."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import gf2, limits
from jaxqed.engine.cost import float_bytes
from jaxqed.engine.state import scan
from jaxqed.models.cycle.check_and_gate import Stage
from jaxqed.models.cycle.dense import WITHOUT_MATRICES, accepted_and_rejected


def graded(stage: Stage, cases: jax.Array, top: int, powers: bool) -> tuple[jax.Array, jax.Array]:
    """P[grade, detector flips, label change] for grades 0 .. top, and the probability above.

    The grade counts faults or, with `powers`, factors of the noise, which "no fault" has too.
    """
    label_bits = stage.labels.code.label_bits
    channels = stage.table.channels
    bits = label_bits + stage.table.detectors
    most_cases = max((len(channel.cases) for channel in channels), default=1)
    # A step holds the register moved by each case, and about three more copies.
    needed = (most_cases + 3) * (top + 1) * float_bytes() << bits
    limits.require_memory(needed, f"Carrying {top + 1} orders over {bits} bits", WITHOUT_MATRICES)
    limits.require_at_most(bits, limits.REGISTER_BITS, "label and detector bits", WITHOUT_MATRICES)

    # By [channel, case]. A channel with fewer cases is padded with ones of probability 0.
    masks = np.zeros((len(channels), most_cases), np.int32)
    sources = np.full((len(channels), most_cases), -1)
    for i, channel in enumerate(channels):
        count = len(channel.cases)
        masks[i, :count] = stage.case_effects(channel)
        sources[i, :count] = channel.first + np.arange(count)
    states = jnp.arange(1 << bits, dtype=jnp.int32)

    def step(register: jax.Array, channel: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        own_masks, chances = channel
        strength = chances.sum()
        moved = register[:-1, states[None] ^ own_masks[:, None]]
        one_grade_up = (moved * chances[None, :, None]).sum(1)
        if powers:  # "no fault" has 1 - strength, whose second term is one power higher
            following = register.at[1:].add(one_grade_up - strength * register[:-1])
        else:
            following = ((1 - strength) * register).at[1:].add(one_grade_up)
        return following, strength * register[-1].sum()

    start = jnp.zeros((top + 1, 1 << bits)).at[0, 0].set(1)
    register, above = scan(step, start, (jnp.asarray(masks), jnp.append(cases, 0)[sources]))
    return register.reshape(top + 1, -1, 1 << label_bits), above.sum()


def check_blocks(check: Stage, joint: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The accepted block and the rejections of one grade."""
    return accepted_and_rejected(joint, gf2.span_table(check.label_readouts))
