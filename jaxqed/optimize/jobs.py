"""A job of many layers, and how it ends under a given placing of checks."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import Noise, as_count, as_scalar, is_traced, nan_unless
from jaxqed.errors import JaxqedError, unknown
from jaxqed.models.cycle.evaluator import DENSE_QUBITS, Machine
from jaxqed.models.cycle.model import CycleModel
from jaxqed.models.results import MIXED_INFIDELITY

Segment = tuple[int, int]  # layers start .. stop-1, then a check
Runs = Sequence[tuple[Segment, int]]  # segments in order, each with a number of repeats

OBJECTIVES = ("shot_cost", "error")
_BATCH_BYTES = 2**25


@dataclass(frozen=True)
class Outcome:
    """How a job ends, after its last check.

    `log_shot_cost` is -log(acceptance) - 4 log(1 - infidelity): the logarithm of the shots that
    detection with PEC needs. To leading order it is the paper's cost plus 3 l, because the leakage
    l that the last check accepts counts as error. If not `exact`, the figures are products of each
    cycle's steady `rates`, and leave out that transient and the correlations between cycles.
    """

    acceptance: float
    infidelity: float
    log_shot_cost: float
    exact: bool


@dataclass(frozen=True)
class Goal:
    objective: str
    min_acceptance: float

    def score(self, outcome: Outcome) -> float:
        """Lower is better, and infinite below the floor on acceptance."""
        value = outcome.infidelity if self.objective == "error" else outcome.log_shot_cost
        return value if outcome.acceptance >= self.min_acceptance and value == value else math.inf


def checked_goal(objective: str, min_acceptance: Any) -> Goal:
    if objective not in OBJECTIVES:
        raise unknown("objective", objective, OBJECTIVES)
    return Goal(objective, float(as_scalar(min_acceptance, "min_acceptance", 0, 1)))


def require_concrete_cycle(model: Any, noise: Any) -> None:
    if not isinstance(model, CycleModel):
        raise JaxqedError("Only a cycle has checks to place. Give CycleModel(code).")
    if is_traced(noise):
        raise JaxqedError("An optimiser needs concrete noise. Call it outside jit, grad and vmap.")


def outcome_of(log_acceptance: float, log_correctness: float, exact: bool) -> Outcome:
    cost = -log_acceptance - 4 * log_correctness
    return Outcome(math.exp(log_acceptance), -math.expm1(log_correctness), cost, exact)


class Job:
    """`layers` is a count, or a sequence with each layer's eta or dict of gate noise."""

    def __init__(self, model: CycleModel, noise: Noise, layers: Any) -> None:
        self.equal = not isinstance(layers, Iterable) or isinstance(layers, str | Mapping)
        each = [{}] if self.equal else [x if isinstance(x, Mapping) else {"eta": x} for x in layers]
        self.depth = as_count(layers if self.equal else len(each), "The number of layers", 1)
        self.machine, self.noise, _ = model._with_interval(noise, each)
        excess = np.array(
            [_excess(self.machine, {**self.noise, **model._rules.layer(x)}) for x in each]
        )
        if excess.min(initial=0) <= -1:
            raise JaxqedError("A gate layer depolarizes fully, so no check helps. Lower its noise.")
        self._sums = np.vstack([np.zeros(excess.shape[1]), np.log1p(excess).cumsum(0)])
        self.cost = self.machine.choose(2)[1]
        self.dense = self.machine.n <= DENSE_QUBITS
        self._changes: dict[Segment, np.ndarray] = {}

    def _logs(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        if self.equal:
            return np.outer(stops - starts, self._sums[1])
        return self._sums[stops] - self._sums[starts]

    def steady_rates(self, starts: Any, stops: Any) -> np.ndarray:
        """Rows of each segment's rejection and logical error; NaN if it mixes the state."""
        starts, stops = np.broadcast_arrays(starts, stops)
        size = int(np.clip(_BATCH_BYTES // self.cost.memory, 1, 256 if self.dense else 8))
        parts = []
        for first in range(0, len(starts), size):
            batch = np.minimum(np.arange(first, first + size), len(starts) - 1)
            parts.append(_steady(self.machine, self.noise, self._logs(starts[batch], stops[batch])))
        return np.hstack(parts)[:, : len(starts)].astype(float)

    @cached_property
    def _check(self) -> tuple[np.ndarray, np.ndarray]:
        kernel = np.asarray(jax.jit(Machine.check_kernel)(self.machine, self.noise), float)
        labels = np.arange(len(kernel) - 1)
        return kernel[:-1, :-1], labels[:, None] ^ labels

    def _gates(self, segment: Segment) -> np.ndarray:
        key = (0, segment[1] - segment[0]) if self.equal else segment
        if key not in self._changes:
            logs = self._logs(np.array(key[:1]), np.array(key[1:]))[0]
            self._changes[key] = np.asarray(_change(self.machine, logs), float)
        return self._changes[key][self._check[1]]

    def exact_outcome(self, runs: Runs) -> Outcome:
        """The outcome from the dense kernels, on the host, since candidates differ in shape."""
        check = self._check[0]
        state, log_acceptance = np.eye(1, len(check))[0], 0.0
        for segment, repeats in runs:
            gates = self._gates(segment)
            cycle, log_scale = (check @ gates, 0.0) if repeats > 1 else (None, 0.0)
            while repeats:
                if repeats & 1:
                    state = check @ (gates @ state) if cycle is None else cycle @ state
                    if not (total := state.sum()):
                        return Outcome(0.0, math.nan, math.inf, True)
                    state, log_acceptance = (
                        state / total,
                        log_acceptance + log_scale + math.log(total),
                    )
                repeats >>= 1
                if repeats and cycle is not None:
                    cycle = cycle @ cycle
                    largest = cycle.max() or 1.0
                    cycle, log_scale = cycle / largest, 2 * log_scale + math.log(largest)
        with np.errstate(divide="ignore"):
            return outcome_of(log_acceptance, -float(np.log1p(state[1:].sum() / state[0])), True)


def segments(checks: Sequence[int]) -> list[Segment]:
    return list(itertools.pairwise([0, *checks]))


@jax.jit
def _excess(machine: Machine, noise: Noise) -> jax.Array:
    return machine.layer(noise)[0]


@jax.jit
def _change(machine: Machine, logs: jax.Array) -> jax.Array:
    return machine.dense.gate_distribution(machine.spectrum.cases(jnp.expm1(logs)))


@jax.jit
def _steady(machine: Machine, noise: Noise, logs: jax.Array) -> jax.Array:
    check = machine.check_cases(noise)

    def one(logs: jax.Array) -> jax.Array:
        gates = machine.spectrum.cases(jnp.expm1(logs))
        rates, infidelity = machine.rates_from(check, gates, jnp.zeros(()))
        both = jnp.stack([rates.rejection, rates.logical_error])
        return nan_unless(infidelity <= MIXED_INFIDELITY, both)

    return jax.vmap(one, out_axes=1)(logs)
