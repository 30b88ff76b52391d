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
    """P[grade, detector flips, label change] for grades 0 .. top, and the mass above them.

    The grade counts faults or, with `powers`, factors of the noise, which "no fault" has too.
    """
    n, channels = stage.labels.code.label_bits, stage.table.channels
    bits, most = n + stage.table.detectors, max((len(c.cases) for c in channels), default=1)
    what = f"Carrying {top + 1} orders over {bits} bits"
    limits.require_memory((most + 3) * (top + 1) * float_bytes() << bits, what, WITHOUT_MATRICES)
    limits.require_at_most(bits, limits.REGISTER_BITS, "label and detector bits", WITHOUT_MATRICES)
    masks, source = np.zeros((len(channels), most), np.int32), np.full((len(channels), most), -1)
    for i, channel in enumerate(channels):
        count = len(channel.cases)
        masks[i, :count] = stage.case_effects(channel)
        source[i, :count] = channel.first + np.arange(count)
    index = jnp.arange(1 << bits, dtype=jnp.int32)

    def step(register: jax.Array, channel: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        own, chances = channel
        total = chances.sum()
        raised = (register[:-1, index[None] ^ own[:, None]] * chances[None, :, None]).sum(1)
        kept = register if powers else (1 - total) * register
        raised = raised - total * register[:-1] if powers else raised
        return kept.at[1:].add(raised), total * register[-1].sum()

    start = jnp.zeros((top + 1, 1 << bits)).at[0, 0].set(1)
    register, above = scan(step, start, (jnp.asarray(masks), jnp.append(cases, 0)[source]))
    return register.reshape(top + 1, -1, 1 << n), above.sum()


def check_blocks(check: Stage, joint: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The accepted block and the rejections of one grade."""
    return accepted_and_rejected(joint, gf2.span_table(check.label_readouts))
