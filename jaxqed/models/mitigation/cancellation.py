"""What is left of a circuit's noise once PEC has cancelled its undetected flips, and the cost.

A flip is *undetected* if it changes a judged row and no required one. Cancelling flips of total
rate R multiplies the shots by exp(4 R). What remains is the same model without them, which is
summed like any other, so a small error keeps its digits. docs/mitigation.md has the conventions.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import Noise, is_traced, nan_unless
from jaxqed.engine.problem import Channel, Mask
from jaxqed.engine.progress import Listener, Progress, reporting
from jaxqed.engine.sharing import runs_at_once, standard
from jaxqed.engine.state import State
from jaxqed.errors import JaxqedError
from jaxqed.faults.pauli import TableSource
from jaxqed.faults.source import Point, Posed, Question
from jaxqed.faults.table import FaultTable
from jaxqed.models.circuit.exact import ExactEvaluator
from jaxqed.models.circuit.outcomes import RawOutcomes, wrong_share
from jaxqed.models.compilation import follow_precision, jitted
from jaxqed.models.interface import Settings
from jaxqed.models.mitigation.flips import IndependentFlips, kinds_of
from jaxqed.models.precision import underflow, warn_of_rounding
from jaxqed.models.results import MitigatedRates
from jaxqed.noise.weights import disjoint


class _Cancelled(NamedTuple):
    weights: jax.Array  # of the table's cases, and then of the flips that may remain
    rate: jax.Array  # the total of the cancelled flips
    unchecked_rate: jax.Array  # the same for PEC alone
    undefined: jax.Array  # as in `FlipRates`


class _Found(NamedTuple):
    rates: MitigatedRates
    undefined: jax.Array
    underflow: jax.Array


class _Remaining(TableSource):
    """A source's channels, and further flips whose probabilities may be negative."""

    remedy = "Post-select fewer detectors, or use fewer rounds."

    def __init__(self, source: TableSource, table: FaultTable, masks: Sequence[Mask]) -> None:
        flips = [Channel((mask,), (1,), i) for i, mask in enumerate(masks, len(table.written))]
        super().__init__(replace(table, channels=(*table.channels, *flips)))
        self._source = source
        self._is_signed = bool(flips)

    def pose(self, question: Question) -> Posed:
        return replace(super().pose(question), signed=self._is_signed)

    def signs(self, rows: Sequence[int]) -> np.ndarray:
        return self._source.signs(rows)


class Cancellation:
    """Channels that span an undetected mask are rewritten as flips, and the others are left alone.

    A rewritten channel stays in the problem with weights of 0. So where every such channel is a
    single flip, as with learned noise, the problem is that of the rates, and has their plan.
    """

    def __init__(self, evaluator: ExactEvaluator) -> None:
        source = _pauli_source(evaluator)
        rows = evaluator.rows
        source.require_definite(rows.judged)
        table = source.table_for(Question(rows.judged, rows.required, bool(rows.chosen)))
        required = Mask(rows.required)
        judged = Mask(rows.judged)
        both = required | judged
        kinds = [kind.within(both) for kind in kinds_of(table.channels, evaluator.noise.shares > 0)]
        rewritten = [kind for kind in kinds if kind.rank > kind.within(required).rank]

        self._noise = evaluator.noise
        self._has_observables = bool(judged)
        self._is_left_alone = np.ones(len(table.written), bool)
        for kind in rewritten:
            self._is_left_alone[kind.cases] = False
        self._flips = IndependentFlips(rewritten)
        self._is_undetected = np.array([*map(required.isdisjoint, self._flips.masks)], bool)
        self._may_remain = np.flatnonzero(self._flips.may_be_negative)
        remaining = _Remaining(source, table, [self._flips.masks[i] for i in self._may_remain])
        self._outcomes = RawOutcomes(remaining, rows)
        self._unchecked = IndependentFlips(kind.within(judged) for kind in kinds)

    def cancel(self, written: Any, xp: Any = jnp) -> _Cancelled:
        """From each case's written probability, which may be padded."""
        cases = disjoint(self._noise.table, written[: len(self._is_left_alone)])
        flips = self._flips(cases, xp)
        # Removing a flip of negative probability would only add errors, so it stays.
        is_cancelled = self._is_undetected & self._flips.is_positive(flips.rates)
        remaining_rates = xp.where(is_cancelled, 0, flips.rates)[self._may_remain]
        weights = [cases * self._is_left_alone, -xp.expm1(-2 * remaining_rates) / 2]
        # PEC alone does remove a negative flip, but its inverse is plain noise and costs no shots.
        unchecked = self._unchecked(cases, xp)
        is_costly = self._unchecked.is_positive(unchecked.rates)
        return _Cancelled(
            weights=xp.concatenate(weights),
            rate=xp.where(is_cancelled, flips.rates, 0).sum(),
            unchecked_rate=xp.where(is_costly, unchecked.rates, 0).sum(),
            undefined=xp.maximum(flips.undefined, unchecked.undefined),
        )

    def rates(self, settings: Settings, listener: Listener | None) -> _Found:
        """Noise that has values now is summed by the programs that circuits share."""
        if not runs_at_once(settings):
            cancelled = self.cancel(self._noise.written(settings))
        else:
            written = self._noise.padded_written(settings)
            if is_traced(written):
                cancelled = jitted(Cancellation.cancel, self)(written)
            else:
                cancelled = self.cancel(written, np)
            cancelled = cancelled._replace(weights=standard(cancelled.weights))
        state = self._outcomes.verdicts(Point(cancelled.weights), listener)
        return _read_off(state, cancelled, self._has_observables)


@partial(jax.jit, static_argnames="has_observables")
def _read_off(state: State, cancelled: _Cancelled, has_observables: bool) -> _Found:
    acceptance = state.register.sum() * state.weight
    error = wrong_share(state.register) if has_observables else jnp.full((), jnp.nan)
    rates = MitigatedRates(
        acceptance=acceptance,
        logical_error=error,
        overhead=jnp.exp(4 * cancelled.rate) / acceptance,
        pec_overhead=jnp.exp(4 * cancelled.unchecked_rate),
    )
    is_valid = (cancelled.undefined < 0) & ~jnp.isnan(cancelled.weights.sum())
    return _Found(
        rates=jax.tree.map(partial(nan_unless, is_valid), rates),
        undefined=cancelled.undefined,
        underflow=underflow(error, cancelled.weights.max(initial=0)),
    )


# Each lasts as long as its evaluator, and so must not refer to it.
_cancellations: WeakKeyDictionary[ExactEvaluator, Cancellation] = WeakKeyDictionary()


def mitigated(
    evaluator: ExactEvaluator, noise: Noise | None, progress: Progress | None
) -> MitigatedRates:
    """The result of `CircuitModel.mitigated`."""
    settings = evaluator.check(noise)
    if "angles" in settings:
        raise _not_flips("free angles make its rotations coherent")
    if evaluator not in _cancellations:
        _cancellations[evaluator] = Cancellation(evaluator)
    follow_precision()
    own = _cancellations[evaluator]
    job = own.rates if runs_at_once(settings) else jitted(Cancellation.rates, own)
    found = reporting(progress, partial(job, settings))
    if not is_traced(found.undefined) and found.undefined >= 0:
        place = evaluator.table.locations[evaluator.table.owner[int(found.undefined)]]
        raise JaxqedError(
            f"The channel at {place} flips some parity at least half of the time, so it is no "
            "product of flips that PEC could cancel one by one. Use weaker noise there."
        )
    warn_of_rounding({"underflow": found.underflow})
    return found.rates


def _pauli_source(evaluator: ExactEvaluator) -> TableSource:
    if evaluator.policy:
        raise JaxqedError(
            "PEC is not defined beside a decoder: whether a flip does harm then depends on the "
            "rest of the shot's syndrome, so no fixed flips are the ones to cancel. Leave the "
            "decoder out."
        )
    source = evaluator.source
    if source.obstacle or not isinstance(source, TableSource):
        raise _not_flips(source.obstacle or "its faults are not independent Paulis")
    return source


def _not_flips(obstacle: str) -> JaxqedError:
    return JaxqedError(
        "PEC beside post-selection needs each fault to flip a fixed set of detectors and "
        f"observables, which fails for this circuit: {obstacle}. Its unmitigated rates are exact."
    )
