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
from jaxqed.models.compilation import compiled
from jaxqed.models.cycle.check_and_gate import Stage
from jaxqed.models.cycle.solver import Solver
from jaxqed.models.results import FirstOrder
from jaxqed.noise.by_class import ClassNoise


class Direction(NamedTuple):
    """A ray from zero noise: the slopes of the written probabilities and of the baseline's."""

    check: jax.Array
    gate: jax.Array
    baseline: jax.Array  # by [location, qubit]; eta is the mean chance of any fault on a qubit


def direction(solver: Solver, noise: Noise | None) -> Direction:
    """The ray through `noise`, or by default the one on which eps = eta = scale."""
    units = [1.0, 1.0]
    if noise is None:
        # A valid probability for any class, and a power of two that divides out exactly.
        unit = 2.0**-10
        noise = {"eps": unit, "eta": unit}
        stages = solver.check, solver.gate
        units = [unit if isinstance(stage.noise, ClassNoise) else 1.0 for stage in stages]
    return Direction(
        solver.check.noise.written(noise) / units[0],
        solver.gate.noise.written(noise) / units[1],
        _baseline_strengths(solver, noise) / units[1],
    )


def _baseline_strengths(solver: Solver, noise: Noise) -> jax.Array:
    if isinstance(solver.gate.noise, ClassNoise):
        return solver.eta(noise)[None, None]
    return solver.gate.noise.by_qubit(noise, solver.gate.labels.data)


def require_one_unit(solver: Solver, noise: Noise | None) -> None:
    """A unit of `scale` and a unit of a strength cannot be compared."""
    if noise is None and type(solver.check.noise) is not type(solver.gate.noise):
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


@compiled
def first_order(solver: Solver, noise: Noise | None) -> FirstOrder:
    ray = direction(solver, noise)

    def single_faults(strength: jax.Array) -> FirstOrder:
        (now, later, never), (_, seen, unseen) = (
            matmul(_fates(stage, solver.check), stage.cases(strength * slopes))
            for stage, slopes in ((solver.check, ray.check), (solver.gate, ray.gate))
        )
        return FirstOrder(now + later, seen, never, later, unseen)

    return jax.jacfwd(single_faults)(jnp.zeros(()))
