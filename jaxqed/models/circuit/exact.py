"""Every exact answer about a whole circuit, for any source of faults, decoded or not."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import as_floats, is_traced, ratio
from jaxqed.engine.cost import Cost
from jaxqed.engine.progress import Listener, Progress, reporting
from jaxqed.engine.sharing import SHARED_BITS, runs_at_once
from jaxqed.engine.state import State
from jaxqed.errors import JaxqedError, warn
from jaxqed.faults.coherent import FLOOR_MARGIN
from jaxqed.faults.source import FaultSource, Point, Question
from jaxqed.models.circuit.evaluator import CircuitEvaluator
from jaxqed.models.circuit.outcomes import (
    Flips,
    Outcomes,
    RawOutcomes,
    flips_of,
    in_own_program,
    staged,
)
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.circuit.read_offs import (
    Asked,
    Found,
    clipped,
    near_floor,
    plain_errors,
    plain_rates,
    signed_errors,
    signed_rates,
)
from jaxqed.models.compilation import follow_precision, jitted
from jaxqed.models.decoding.policy import Policy
from jaxqed.models.decoding.shots import Likelihoods
from jaxqed.models.decoding.syndromes import DecodedOutcomes
from jaxqed.models.interface import Settings
from jaxqed.models.precision import is_single, underflow
from jaxqed.models.results import Tradeoff
from jaxqed.noise.weights import disjoint


class _ReadOffs:
    """What can be read off one source. Each part plans its sums when it is first used."""

    def __init__(self, source: FaultSource, selection: Selection, policy: Policy) -> None:
        rows = selection.rows(source.table.detectors, source.table.observables)
        self.source = source
        self.raw = RawOutcomes(source, rows)
        self.decoded = DecodedOutcomes(source, rows, policy)
        self.likelihoods = Likelihoods(source, exempt=rows.chosen)


class ExactEvaluator(CircuitEvaluator):
    """Sums every pattern of a source's faults. With a `policy`, what is left is decoded."""

    doubt_names = ("floor", "underflow")

    def __init__(self, fingerprint: str, source: FaultSource, selection: Selection) -> None:
        super().__init__(fingerprint, source.table, selection)
        self.source = source
        self.policy: Policy | None = None
        self.noise_keys += ("angles",) * source.has_angles
        self._question = Question(self.error_rows, self.zero_rows, bool(self.rows.chosen))
        self._read_offs: dict[FaultSource, _ReadOffs] = {}
        self._signs: dict[FaultSource, np.ndarray] = {}

    def _reading(self, settings: Settings) -> _ReadOffs:
        source = self.source.with_free_angles() if "angles" in settings else self.source
        if source not in self._read_offs:
            # A trade-off is that of the optimal decoder, unless another is given.
            policy = self.policy or Policy(self.noise, self.noise.checked(None))
            self._read_offs[source] = _ReadOffs(source, self.selection, policy)
        return self._read_offs[source]

    def _outcomes(self, settings: Settings) -> Outcomes:
        return self._reading(settings).decoded if self.policy else self._reading(settings).raw

    def point(self, settings: Settings) -> Point:
        return Point(self.cases(settings), settings.get("angles"))

    def check(self, settings: Any) -> dict[str, Any]:
        checked = self.noise.checked(settings, ["angles"] * self.source.has_angles)
        if settings and "angles" in settings:
            checked["angles"] = as_floats(settings["angles"], "angles", -math.inf)
            if checked["angles"].shape != self.source.angles.shape:
                raise JaxqedError(
                    f"angles has shape {checked['angles'].shape}. Give {len(self.source.angles)} "
                    "angles in radians, in the order of model.angles."
                )
        return checked

    def cost(self) -> Cost:
        return self._outcomes({}).cost

    def run(self, method: Callable[..., Found], noise: Any, progress: Progress | None) -> Found:
        """Check `noise`, call one of the methods that take settings and a listener, and review it.

        Noise that has values now goes through stages, whose programs serve other circuits too.
        """
        settings = self.check(noise)
        follow_precision()
        job = partial(method, self) if runs_at_once(settings) else jitted(method, self)
        found = reporting(progress, partial(job, settings))
        self.review(found)
        return found

    def _padded_point(self, settings: Settings) -> Point:
        """The point, in a shape that circuits share if it has values now."""
        if not runs_at_once(settings):
            return self.point(settings)
        cases = disjoint(self.table, self.noise.padded_written(settings))
        return Point(cases, settings.get("angles"))

    def padded_written(self, settings: Settings) -> list[Any] | None:
        shares = self._outcomes(settings).is_plain and self.cost().width <= SHARED_BITS
        return [self.noise.padded_written(settings)] if shares and runs_at_once(settings) else None

    def rates(self, settings: Settings, listener: Listener | None = None) -> Found:
        return self.from_cases(self._padded_point(settings).cases, settings, listener)

    def from_cases(self, cases: jax.Array, settings: Settings, listener: Listener | None) -> Found:
        return self._rates(Point(cases, settings.get("angles")), settings, listener)[0]

    def _rates(
        self, point: Point, settings: Settings, listener: Listener | None
    ) -> tuple[Found, State]:
        source = self._reading(settings).source
        source.require_compatible(self._question)
        state = self._verdicts(point, settings, listener)
        source.require_definite(self.error_rows)
        asked = Asked(judges=bool(self.error_rows), rejects=bool(self.zero_rows))
        if source.floor:
            return signed_rates(state, source.floor, asked), state
        rates = plain_rates(state, point.cases, asked)
        if rejections := self._outcomes(settings).passing.rejections:
            rates["floor"] = rejections.doubt(state.lost)
        return rates, state

    def _verdicts(self, point: Point, settings: Settings, listener: Listener | None) -> State:
        outcomes = self._outcomes(settings)
        return staged(type(outcomes).verdicts, outcomes, point, listener)

    def _flips(
        self,
        point: Point,
        settings: Settings,
        listener: Listener | None,
        known: State | None = None,
    ) -> Flips:
        """`known` is the result of `_verdicts`, if that has been summed already."""
        outcomes = self._outcomes(settings)
        if not outcomes.keeps_all:
            return in_own_program(type(outcomes).flips, outcomes, point, listener)
        return flips_of([known or self._verdicts(point, settings, listener)])

    def _errors(self, flips: Flips, point: Point, settings: Settings) -> Found:
        source = self._reading(settings).source
        source.require_definite(self.error_rows)
        found = signed_errors(flips, source.floor) if source.floor else plain_errors(flips, point)
        return found | {"values": self.by_observable(found["values"])}

    def observable_errors(self, settings: Settings, listener: Listener | None) -> Found:
        """Each observable's error as "values", and doubts."""
        point = self._padded_point(settings)
        return self._errors(self._flips(point, settings, listener), point, settings)

    def report(self, settings: Settings, listener: Listener | None) -> Found:
        """`rates`, with each observable's error as "values". If it can, it sums only once."""
        point = self._padded_point(settings)
        rates, state = self._rates(point, settings, listener)
        errors = self._errors(self._flips(point, settings, listener, state), point, settings)
        doubts = {
            name: jnp.max(errors[name], initial=rates[name])
            for name in self.doubt_names
            if name in errors
        }
        return rates | errors | doubts

    def expectations(self, settings: Settings, listener: Listener | None) -> Found:
        """Each observable's mean as "values", and doubts."""
        source = self._reading(settings).source
        flips = self._flips(self._padded_point(settings), settings, listener)
        values = self.means(self.by_observable(clipped(flips.chances)), source)
        if not source.floor:
            return {"values": values}
        return {"values": values, "floor": near_floor(source.floor, flips.acceptance)}

    def means(self, errors: Any, source: FaultSource | None = None) -> jax.Array:
        """Each observable's mean, from the chance that it is flipped."""
        source = source or self.source
        if source not in self._signs:
            self._signs[source] = self.signs(source)
        return self._signs[source] * (1 - 2 * errors)

    def signs(self, source: FaultSource | None = None) -> np.ndarray:
        """Each observable's mean over the accepted shots in which it is right."""
        rows = range(self.table.detectors, self.table.detectors + self.table.observables)
        usual = (source or self.source).signs(rows)
        chosen = self.rows.chosen
        pairs = zip(rows, usual, strict=True)
        return np.array([1.0 - 2 * chosen[row] if row in chosen else sign for row, sign in pairs])

    def tradeoff(self, settings: Settings) -> Tradeoff:
        gaps, groups = self._reading(settings).decoded.gap_groups
        found = jitted(ExactEvaluator.curve, self, (3,))(settings, groups, len(gaps))
        self.review(found)
        return Tradeoff(jnp.asarray(gaps), found["acceptance"], found["logical_error"])

    def curve(self, settings: Settings, groups: jax.Array, count: int) -> dict[str, jax.Array]:
        reading, point = self._reading(settings), self.point(settings)
        accepted, wrong, weight = reading.decoded.past_each_gap(point, groups, count)
        errors = ratio(wrong, accepted) if self.error_rows else jnp.full_like(wrong, jnp.nan)
        found = {"acceptance": accepted * weight, "logical_error": errors}
        if not reading.source.floor:
            return found | {"underflow": underflow(errors[0], point.cases.max(initial=0))}
        found = {name: clipped(values) for name, values in found.items()}
        smallest = (wrong if self.error_rows else accepted)[-1] * weight
        return found | {"floor": near_floor(reading.source.floor, smallest)}

    def log_likelihood(self, settings: Settings, events: Any) -> jax.Array:
        reading = self._reading(settings)
        logs = reading.likelihoods.log_likelihood(self._point(settings), events)
        self._review_shots(reading.source, logs)
        return logs

    def posterior(self, settings: Settings, events: Any) -> jax.Array:
        reading = self._reading(settings)
        chances, logs = reading.likelihoods.posterior(self._point(settings), events)
        self._review_shots(reading.source, logs)
        return clipped(chances) if reading.source.floor else chances

    def _point(self, settings: Settings) -> Point:
        return jitted(ExactEvaluator.point, self)(settings)

    def _review_shots(self, source: FaultSource, logs: jax.Array) -> None:
        if source.floor and not is_traced(logs):
            self._warn_of_floor(near_floor(source.floor, np.exp(logs)))

    def review(self, doubts: Mapping[str, Any]) -> None:
        super().review(doubts)
        for caution in self.source.cautions(self._question):
            warn(caution)
        if not is_traced(doubts):
            self._warn_of_floor(doubts.get("floor", 0))

    def remarks(self) -> list[str]:
        """What a report of the rates should say beside them."""
        return self.source.remarks(self._question)

    def _warn_of_floor(self, doubts: Any) -> None:
        if np.any(np.asarray(doubts) > 0):
            remedy = "Use stronger noise, or the derivatives at zero noise."
            warn(
                f"A result is within {FLOOR_MARGIN} times of this circuit's rounding floor. Terms "
                f"cancel in its sum, so a probability may be off by {self._floor:.0e}, and a rate "
                f"among accepted shots by that over the acceptance. {remedy}"
                + " Unset JAX_ENABLE_X64 for float64."
                * is_single()
            )

    @property
    def _floor(self) -> float:
        if not self.source.floor and (rejections := self._outcomes({}).passing.rejections):
            return rejections.rounding
        return self.source.floor or self.source.with_free_angles().floor
