"""First-order coefficients. Two faults add nothing to them, so no register is needed."""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import Noise
from jaxqed.engine.convolution import matmul
from jaxqed.errors import JaxqedError
from jaxqed.models.compilation import compiled
from jaxqed.models.cycle.check_and_gate import Stage
from jaxqed.models.cycle.solver import Solver
from jaxqed.models.results import FirstOrder
from jaxqed.noise.by_class import ClassNoise

_UNIT = 2.0**-10  # a valid probability for any class, and a power of two, so it divides out exactly


class Direction(NamedTuple):
    """A ray from zero noise: the slopes of the written probabilities and of the baseline's."""

    check: jax.Array
    gate: jax.Array
    baseline: jax.Array  # by [location, qubit]; eta is the mean chance of any fault on a qubit


def direction(solver: Solver, noise: Noise | None) -> Direction:
    """The ray through `noise`, or by default the one on which eps = eta = scale."""
    check_unit = gate_unit = 1.0
    if noise is None:
        noise = {"eps": _UNIT, "eta": _UNIT}
        check_unit = _UNIT if isinstance(solver.check.noise, ClassNoise) else 1.0
        gate_unit = _UNIT if isinstance(solver.gate.noise, ClassNoise) else 1.0
    return Direction(
        check=solver.check.noise.written(noise) / check_unit,
        gate=solver.gate.noise.written(noise) / gate_unit,
        baseline=_baseline_strengths(solver, noise) / gate_unit,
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


class _Fates(NamedTuple):
    """The probability that a stage has one fault which changes something, by what becomes of it."""

    rejected_now: Any
    rejected_next: Any  # by the next check
    never_rejected: Any


def _fates(stage: Stage, check: Stage, cases: jax.Array) -> _Fates:
    seen = cache(check.readout)
    has_fate = np.zeros((len(_Fates._fields), len(cases)))
    for case, (fired, rows) in enumerate(stage.case_flips):
        has_fate[:, case] = _Fates(
            rejected_now=bool(fired),
            rejected_next=not fired and bool(seen(rows)),
            never_rejected=not fired and not seen(rows) and bool(rows),
        )
    return _Fates(*matmul(has_fate, cases))


@compiled
def first_order(solver: Solver, noise: Noise | None) -> FirstOrder:
    ray = direction(solver, noise)

    def single_faults(strength: jax.Array) -> FirstOrder:
        check = _fates(solver.check, solver.check, solver.check.cases(strength * ray.check))
        gate = _fates(solver.gate, solver.check, solver.gate.cases(strength * ray.gate))
        return FirstOrder(
            alpha=check.rejected_now + check.rejected_next,
            beta=gate.rejected_next,
            gamma=check.never_rejected,
            leakage=check.rejected_next,
            gate_gamma=gate.never_rejected,
        )

    return jax.jacfwd(single_faults)(jnp.zeros(()))
