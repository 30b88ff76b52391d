"""First-order coefficients. Two faults add nothing to them, so no register is needed."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import gf2
from jaxqed.arguments import Noise
from jaxqed.engine.convolution import matmul
from jaxqed.engine.problem import Mask
from jaxqed.errors import JaxqedError
from jaxqed.faults.labels import split
from jaxqed.models.cycle.check_and_gate import Stage
from jaxqed.models.cycle.evaluator import Machine
from jaxqed.models.results import FirstOrder
from jaxqed.noise.by_class import ClassNoise


class Direction(NamedTuple):
    """A ray from zero noise: the slopes of the written probabilities and of the baseline's."""

    check: jax.Array
    gate: jax.Array
    baseline: jax.Array  # by [location, qubit]; eta is the mean chance of any fault on a qubit


def direction(machine: Machine, noise: Noise | None) -> Direction:
    """The ray through `noise`, or by default the one on which eps = eta = scale."""
    units = [1.0, 1.0]
    if noise is None:
        # A valid probability for any class, and a power of two that divides out exactly.
        unit = 2.0**-10
        noise = {"eps": unit, "eta": unit}
        stages = machine.check, machine.gate
        units = [unit if isinstance(stage.noise, ClassNoise) else 1.0 for stage in stages]
    return Direction(
        machine.check.noise.written(noise) / units[0],
        machine.gate.noise.written(noise) / units[1],
        _baseline_strengths(machine, noise) / units[1],
    )


def _baseline_strengths(machine: Machine, noise: Noise) -> jax.Array:
    if isinstance(machine.gate.noise, ClassNoise):
        return machine.eta(noise)[None, None]
    return machine.gate.noise.by_qubit(noise, machine.gate.labels.data)


def require_one_unit(machine: Machine, noise: Noise | None) -> None:
    """A unit of `scale` and a unit of a strength cannot be compared."""
    if noise is None and type(machine.check.noise) is not type(machine.gate.noise):
        raise JaxqedError(
            "Only one of the check and the gate layer has its own noise, so they share no unit. "
            "Pass the noise, which sets their proportion."
        )


def _fates(stage: Stage, check: Stage) -> np.ndarray:
    """For each case alone, whether it is rejected at once, by the next check, or never."""

    @cache
    def effect(mask: Mask) -> tuple[int, int, int]:
        fired, rows = split(mask, stage.table.detectors)
        return fired, check.readout(rows), rows

    fates = []
    for channel in stage.table.channels:
        parts = list(zip(*map(effect, channel.basis), strict=True))
        for case in channel.cases:
            bits = list(gf2.set_bits(case))
            fates.append(next((i for i, part in enumerate(parts) if gf2.combine(part, bits)), 3))
    return (np.arange(3)[:, None] == np.array(fates, int)).astype(float)


@jax.jit
def first_order(machine: Machine, noise: Noise | None) -> FirstOrder:
    ray = direction(machine, noise)

    def single_faults(strength: jax.Array) -> FirstOrder:
        (now, later, never), (_, seen, unseen) = (
            matmul(_fates(stage, machine.check), stage.cases(strength * slopes))
            for stage, slopes in ((machine.check, ray.check), (machine.gate, ray.gate))
        )
        return FirstOrder(now + later, seen, never, later, unseen)

    return jax.jacfwd(single_faults)(jnp.zeros(()))
