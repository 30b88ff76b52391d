"""A cycle with leakage behind the interface of every model.

Its rates are the second cycle's, as without leakage. But marks build up for as long as they pass
checks, so a third cycle is run to judge how far the rates have yet to move.
"""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import Noise, is_traced
from jaxqed.circuits.operations import Operation
from jaxqed.engine.cost import Cost
from jaxqed.engine.progress import Listener
from jaxqed.engine.state import scan
from jaxqed.errors import JaxqedError, warn
from jaxqed.models.cycle.evaluator import CycleEvaluator, doubts_of
from jaxqed.models.cycle.marks.carried import warn_of_dropped_marks
from jaxqed.models.cycle.marks.powers import SQUARINGS
from jaxqed.models.cycle.marks.solver import MarkedSolver
from jaxqed.models.cycle.outcomes import Tally, after_cycle, cycle_of, rates_of, target_state
from jaxqed.models.cycle.solver import Interval, Layers, Solver
from jaxqed.models.interface import Settings, without_interval
from jaxqed.models.precision import cancellation, warn_of_rounding

_CYCLES = 3
# Choices. A smaller change of the rates is like that between the cycles of a code without leakage.
_TOLERATED_CHANGE = 0.05
_LEAST_SURVIVAL = 1e-3  # if fewer marks than this outlast a cycle, they are not why rates change


class MarkedEvaluator(CycleEvaluator):
    doubt_names = (*CycleEvaluator.doubt_names, "unsettled")
    solver_kind = MarkedSolver

    @property
    def safe_error(self) -> float:  # type: ignore[override]
        return math.inf

    def bind_interval(
        self, noise: Any, m: Any, check: bool = True, many: bool = False
    ) -> tuple[Solver, Noise, Interval]:
        solver, noise, m = super().bind_interval(noise, m, check, many)
        if not isinstance(m, list) and not is_traced(m) and m.max() >= 2.0**SQUARINGS:
            raise JaxqedError(f"m is {m.max():g}. With leakage, keep it below 2^{SQUARINGS}.")
        return solver, noise, m

    def cost(self) -> Cost:
        return self.solver.cost(_CYCLES)

    def rates(self, settings: Settings, listener: Listener | None = None) -> dict[str, jax.Array]:
        noise = without_interval(settings)
        m = settings["m"]
        if not isinstance(m, list) and jnp.ndim(m):
            return jax.vmap(lambda one: self.rates({**noise, "m": one}))(m)
        solver = self.solver_for(noise)
        return _judged(solver, solver.check_cases(noise), solver.layers(noise, m), listener)

    def losses(
        self, written: list[jax.Array], settings: Settings, listener: Listener | None = None
    ) -> dict[str, jax.Array]:
        solver = self.solver_for(settings)
        check, gate = written
        layers = Layers(solver.equal_layers(gate, settings["m"]), jnp.zeros(()))
        found = _judged(solver, solver.check.cases(check), layers, listener)
        kept = {name: found[name] for name in ("logical_error", *self.doubt_names)}
        return kept | {"discard": found["rejection"]}

    def review(self, doubts: Mapping[str, Any]) -> None:
        if is_traced(doubts):
            return
        warn_of_rounding(doubts, "Scale it from the rates at stronger noise.")
        change = np.fmax.reduce(np.asarray(doubts.get("unsettled", 0)), None, initial=0)
        if change > _TOLERATED_CHANGE:
            size = f"about {change:.0%}" if change < 1 else "a large factor"
            warn(
                "Leaked qubits outlast the check, and these rates, which are the second cycle's, "
                f"have not settled: the rejection or the logical error will still change by {size}."
                " A trajectory (--cycles), or a job with a depth (--depth), follows every cycle."
            )


def warn_of_marks(evaluator: CycleEvaluator, written_check: list[Operation]) -> None:
    """Warn wherever a mark does other than its author may expect."""
    tables = evaluator.solver.check.table, evaluator.solver.gate.table
    cautions = (caution for table in tables if table.hidden for caution in table.hidden.cautions)
    for caution in dict.fromkeys(cautions):
        warn(caution)
    warn_of_dropped_marks(written_check, evaluator.carried)


def _judged(
    solver: Any, check: jax.Array, layers: Layers, listener: Listener | None
) -> dict[str, jax.Array]:
    """The rates, the first infidelity, and the doubts."""
    cycle = solver.stepper(check, listener)(layers.gates)

    def step(state: jax.Array, _: None) -> tuple[jax.Array, tuple[Tally, jax.Array]]:
        state, tally = after_cycle(*cycle(state))
        return state, (tally, state[1:].sum())

    _, (tally, marked) = scan(step, target_state(solver.state_shape), None, _CYCLES)
    rates, infidelity = rates_of(cycle_of(tally, 0), cycle_of(tally, 1), layers.physical_error)
    doubts = doubts_of(rates, infidelity)
    doubts["unsettled"] = _change_to_come(*jax.lax.stop_gradient((tally, marked)))
    if not all(kind.is_direct for kind in solver.kinds):
        doubts["cancellation"] = cancellation(rates.logical_error, infidelity + rates.rejection)
    return vars(rates) | {"infidelity": infidelity} | doubts


def _change_to_come(tally: Tally, marked: jax.Array) -> jax.Array:
    """An estimate of how far the second cycle's rates are from the steady ones, as a share.

    If a share s of the marks outlasts each cycle, the `marked` shots grow as 1 + s + s^2 + ..., and
    the step to the third cycle is 1 - s of the whole way.
    """
    rates, _ = rates_of(cycle_of(tally, slice(-1)), cycle_of(tally, slice(1, None)), jnp.zeros(()))
    both = jnp.stack([rates.rejection, rates.logical_error])
    size = abs(both).max(1)
    step = jnp.nan_to_num(abs(both[:, 1] - both[:, 0]) / jnp.where(size > 0, size, 1)).max()
    survival = marked[1] / jnp.where(marked[0] > 0, marked[0], jnp.inf) - 1
    whole_way = step / jnp.maximum(1 - survival, _LEAST_SURVIVAL)
    return jnp.where(survival > _LEAST_SURVIVAL, whole_way, 0)
