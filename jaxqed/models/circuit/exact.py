"""Every exact answer about a whole circuit, for any source of faults, decoded or not."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import as_floats, is_traced, ratio
from jaxqed.engine.convolution import non_negative
from jaxqed.engine.cost import Cost
from jaxqed.engine.progress import Listener
from jaxqed.errors import JaxqedError, warn
from jaxqed.faults.coherent import FLOOR_MARGIN
from jaxqed.faults.source import FaultSource, Point, Question
from jaxqed.models.circuit.evaluator import CircuitEvaluator, with_underflow
from jaxqed.models.circuit.outcomes import Outcomes, RawOutcomes, wrong_share
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.compilation import jitted
from jaxqed.models.decoding.policy import Policy
from jaxqed.models.decoding.shots import Likelihoods
from jaxqed.models.decoding.syndromes import DecodedOutcomes
from jaxqed.models.interface import Settings
from jaxqed.models.precision import is_single, underflow
from jaxqed.models.results import Tradeoff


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

    def from_cases(
        self, cases: jax.Array, settings: Settings, listener: Listener | None
    ) -> dict[str, jax.Array]:
        source = self._reading(settings).source
        source.require_compatible(self._question)
        state = self._outcomes(settings).verdicts(Point(cases, settings.get("angles")), listener)
        source.require_definite(self.error_rows)
        rates = {
            "acceptance": state.register.sum() * state.weight,
            "discard": state.lost,
            "logical_error": wrong_share(state.register)
            if self.error_rows
            else jnp.full_like(state.lost, jnp.nan),  # A product would spoil the other slopes.
        }
        if not source.floor:
            return with_underflow(rates, cases) | {"floor": jnp.zeros(())}
        rates = {name: _clipped(rate) for name, rate in rates.items()}
        smallest = jnp.fmin(rates["acceptance"] * rates["logical_error"], rates["acceptance"])
        if self.zero_rows:
            smallest = jnp.minimum(smallest, rates["discard"])
        return rates | {"floor": _near_floor(source, smallest), "underflow": jnp.zeros(())}

    def observable_errors(self, settings: Settings, listener: Listener | None) -> dict[str, Any]:
        """Each observable's error as "values", and doubts."""
        source, point = self._reading(settings).source, self.point(settings)
        errors, acceptance = self._outcomes(settings).flips(point, listener)
        source.require_definite(self.error_rows)
        if not source.floor:
            doubts = underflow(errors, point.cases.max(initial=0))
            return {"values": self.by_observable(errors), "underflow": doubts}
        doubts = _near_floor(source, errors * acceptance)
        return {"values": self.by_observable(_clipped(errors)), "floor": doubts}

    def expectations(self, settings: Settings, listener: Listener | None) -> dict[str, Any]:
        """Each observable's mean as "values", and doubts."""
        source = self._reading(settings).source
        errors, acceptance = self._outcomes(settings).flips(self.point(settings), listener)
        values = self.signs(source) * (1 - 2 * self.by_observable(_clipped(errors)))
        if not source.floor:
            return {"values": values}
        return {"values": values, "floor": _near_floor(source, acceptance)}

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
        errors = ratio(wrong, accepted) if self.error_rows else jnp.nan * wrong
        found = {"acceptance": accepted * weight, "logical_error": errors}
        if not reading.source.floor:
            return found | {"underflow": underflow(errors[0], point.cases.max(initial=0))}
        found = {name: _clipped(values) for name, values in found.items()}
        smallest = (wrong if self.error_rows else accepted)[-1] * weight
        return found | {"floor": _near_floor(reading.source, smallest)}

    def log_likelihood(self, settings: Settings, events: Any) -> jax.Array:
        reading = self._reading(settings)
        logs = reading.likelihoods.log_likelihood(self._point(settings), events)
        self._review_shots(reading.source, logs)
        return logs

    def posterior(self, settings: Settings, events: Any) -> jax.Array:
        reading = self._reading(settings)
        chances, logs = reading.likelihoods.posterior(self._point(settings), events)
        self._review_shots(reading.source, logs)
        return _clipped(chances) if reading.source.floor else chances

    def _point(self, settings: Settings) -> Point:
        return jitted(ExactEvaluator.point, self)(settings)

    def _review_shots(self, source: FaultSource, logs: jax.Array) -> None:
        if source.floor and not is_traced(logs):
            self._warn_of_floor(_near_floor(source, np.exp(logs)))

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
        return self.source.floor or self.source.with_free_angles().floor


def _near_floor(source: FaultSource, probability: Any) -> Any:
    return (probability < FLOOR_MARGIN * source.floor).astype(float)


def _clipped(probability: jax.Array) -> jax.Array:
    """Within [0, 1], with the derivatives left alone."""
    return non_negative(probability) - jax.lax.stop_gradient(jnp.maximum(probability - 1, 0))
