"""From a joint distribution to rates and errors, with the doubts that rounding leaves.

The shapes here depend only on the number of observables, so circuits share these programs. The
`signed` ones are for sums whose terms cancel, and whose absolute error is `floor`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxqed.engine.convolution import non_negative
from jaxqed.engine.state import State
from jaxqed.faults.coherent import FLOOR_MARGIN
from jaxqed.faults.source import Point
from jaxqed.models.circuit.evaluator import with_underflow
from jaxqed.models.circuit.outcomes import Flips, wrong_share
from jaxqed.models.precision import underflow

Found = dict[str, Any]  # results and doubts, by name


class Asked(NamedTuple):
    judges: bool  # whether any row can make a shot wrong
    rejects: bool  # whether any row can reject one


def _rates_of(state: State, asked: Asked) -> Found:
    # A constant NaN, since a product with one would spoil the other rates' gradients too.
    undefined = jnp.full_like(state.lost, jnp.nan)
    return {
        "acceptance": state.register.sum() * state.weight,
        "discard": state.lost,
        "logical_error": wrong_share(state.register) if asked.judges else undefined,
    }


@partial(jax.jit, static_argnames="asked")
def plain_rates(state: State, cases: jax.Array, asked: Asked) -> Found:
    return with_underflow(_rates_of(state, asked), cases) | {"floor": jnp.zeros(())}


@partial(jax.jit, static_argnames="asked")
def signed_rates(state: State, floor: float, asked: Asked) -> Found:
    rates = {name: clipped(rate) for name, rate in _rates_of(state, asked).items()}
    smallest = jnp.fmin(rates["acceptance"] * rates["logical_error"], rates["acceptance"])
    if asked.rejects:
        smallest = jnp.minimum(smallest, rates["discard"])
    return rates | {"floor": near_floor(floor, smallest), "underflow": jnp.zeros(())}


@jax.jit
def plain_errors(flips: Flips, point: Point) -> Found:
    doubts = underflow(flips.chances, point.cases.max(initial=0))
    return {"values": flips.chances, "underflow": doubts}


@jax.jit
def signed_errors(flips: Flips, floor: float) -> Found:
    assert flips.acceptance is not None
    doubts = near_floor(floor, flips.chances * flips.acceptance)
    return {"values": clipped(flips.chances), "floor": doubts}


def near_floor(floor: float, probability: Any) -> Any:
    return (probability < FLOOR_MARGIN * floor).astype(float)


@jax.jit
def clipped(probability: jax.Array) -> jax.Array:
    """Within [0, 1], with the derivatives left alone."""
    return non_negative(probability) - jax.lax.stop_gradient(jnp.maximum(probability - 1, 0))
