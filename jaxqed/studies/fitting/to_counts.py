"""Maximum-likelihood noise from counts, which amount to independent binomial trials."""

import bisect
import contextlib
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from jaxqed.arguments import Noise
from jaxqed.errors import JaxqedError, warn
from jaxqed.models.compilation import compiled_with_static
from jaxqed.models.interface import Evaluator
from jaxqed.studies.counts import READOUT, Counts, Trials, independent_trials
from jaxqed.studies.fit_result import Fit, covariance_of
from jaxqed.studies.fitting.ascent import Point, maximise, upper_bounds
from jaxqed.studies.fitting.goodness import BAD_FIT, Goodness

_NEVER = 1e-30  # stands in for a chance of 0; its square is still far from underflow
_SHORTFALL = 1e-13  # 5e-7 standard errors, so that every printed digit is the optimum's
_TIED = 2.0  # a fall in the log-likelihood of two standard errors
_SAME_HEIGHT = 1e-2  # above the rounding of a log-likelihood of 10^12 shots
_MOST_STARTS = 3  # where the likelihood is flat, rounding makes any number of peaks
_USUAL_STRENGTH = 1e-3
_FULLY_MIXED = 0.75  # the strength at which one qubit is wholly depolarised


class _Prediction(NamedTuple):
    failure: np.ndarray  # each trial's chance of failure
    slopes: np.ndarray  # its slopes, by (trial, parameter)
    acceptance: np.ndarray  # for each row of the counts


class _Likelihood:
    """The likelihood of some trials. A parameter times its entry in `units` is a noise value."""

    def __init__(
        self,
        evaluator: Evaluator,
        counts: Counts,
        trials: Trials,
        names: tuple[str, ...],
        fixed: Noise,
    ) -> None:
        self.evaluator = evaluator
        self.trials = trials
        self.names = names
        self.fixed = fixed
        self.is_strength = np.array([name in evaluator.strengths for name in names])
        self.units = np.where(self.is_strength, _USUAL_STRENGTH, 1.0)
        self.settings = evaluator.check(self.noise(np.full(len(names), 1e-6)))
        # Rows differ in a circuit's scale or in a code's interval, and each value has one curve.
        knobs = counts.scale if counts.cycle is None else counts.m
        self.knobs, self.curve_of_row = np.unique(knobs, return_inverse=True)
        cycles = np.ones(len(knobs)) if counts.cycle is None else counts.cycle
        self.cycle_of_row = cycles.astype(int)

    def noise(self, parameters: np.ndarray) -> dict[str, Any]:
        return {**self.fixed, **dict(zip(self.names, parameters * self.units, strict=True))}

    def upper(self) -> np.ndarray:
        def check(parameters: np.ndarray) -> None:
            noise = self.noise(parameters)
            if not self.evaluator.repeats:
                noise["scale"] = noise.get("scale", 1.0) * self.knobs.max()
            self.evaluator.check(noise)

        valid = upper_bounds(check, len(self.names))
        return np.where(self.is_strength, np.minimum(valid, _FULLY_MIXED / self.units), valid)

    @np.errstate(invalid="ignore")  # past the valid noise, the curves are NaN
    def predict(self, parameters: np.ndarray) -> _Prediction:
        values = parameters * self.units
        cycles = int(self.cycle_of_row.max())
        curves = _curves(self.evaluator, self.settings, values, self.knobs, self.names, cycles)
        curve_slopes, curve_values = jax.tree.map(lambda x: np.asarray(x, float), curves)
        log_acceptance, wrong = curve_values
        log_acceptance_slopes, wrong_slopes = curve_slopes

        curve = self.curve_of_row[self.trials.row]
        now = (curve, self.cycle_of_row[self.trials.row])
        before = (curve, np.maximum(self.trials.since, 0))
        lost = -np.expm1(log_acceptance[now] - log_acceptance[before])
        log_slopes = log_acceptance_slopes[now] - log_acceptance_slopes[before]
        lost_slopes = (lost - 1)[:, None] * log_slopes
        is_readout = self.trials.since == READOUT
        return _Prediction(
            failure=np.clip(np.where(is_readout, wrong[now], lost), _NEVER, 1 - 1e-16),
            slopes=np.where(is_readout[:, None], wrong_slopes[now], lost_slopes) * self.units,
            acceptance=np.exp(log_acceptance[self.curve_of_row, self.cycle_of_row]),
        )

    def at(self, parameters: np.ndarray) -> Point:
        """The log-likelihood is counted from that of a perfect fit, so it is -deviance / 2."""
        chance, slopes, _ = self.predict(parameters)
        total = self.trials.total
        failed = self.trials.failed
        seen = failed / total
        divergence = special.kl_div(seen, chance) + special.kl_div(1 - seen, 1 - chance)
        is_impossible = np.any((chance <= _NEVER) & (failed > 0))
        log_likelihood = -np.inf if is_impossible else -float(total @ divergence)
        by_chance = failed / chance - (total - failed) / (1 - chance)
        # With only one outcome seen, the Fisher information grows without bound as the other's
        # chance falls, while the likelihood stays flat. There its true curvature is used.
        fisher = total / (chance * (1 - chance))
        curvature = failed / chance**2 + (total - failed) / (1 - chance) ** 2
        weights = np.where((failed > 0) & (failed < total), fisher, curvature)
        information = slopes.T @ (weights[:, None] * slopes)
        return Point(parameters, log_likelihood, by_chance @ slopes, information)


@compiled_with_static(4, 5)
def _curves(
    evaluator: Evaluator,
    settings: Noise,
    values: jax.Array,
    knobs: jax.Array,
    names: tuple[str, ...],
    cycles: int,
) -> Any:
    """Log acceptance and infidelity by [m or scale, cycle]: their slopes, then their values."""

    def curves(values: jax.Array) -> tuple[Any, Any]:
        noise = {**settings, **dict(zip(names, values, strict=True))}
        found = jax.lax.map(lambda knob: evaluator.survival(noise, knob, cycles), knobs)
        return found, found

    return jax.jacfwd(curves, has_aux=True)(values)


def fit_counts(
    evaluator: Evaluator, counts: Counts, names: tuple[str, ...], fixed: Noise, notes: list[str]
) -> Fit:
    """The noise keys `names` that make `counts` most likely. `notes` are passed on."""
    trials, skipped = independent_trials(counts, nested=evaluator.repeats)
    likelihood = _Likelihood(evaluator, counts, trials, names, fixed)
    upper = likelihood.upper()
    best, *rivals = _tops(likelihood, upper)

    # Just off zero, a trial that the noise can fail differs from one that nothing can.
    chance, slopes, _ = likelihood.predict(np.maximum(best.parameters, 1e-6))
    can_fail = chance > _NEVER
    weights = can_fail * trials.total / (chance * (1 - chance))
    covariance, inseparable, rank = covariance_of(slopes.T @ (weights[:, None] * slopes))
    errors = np.sqrt(np.diag(covariance))
    at_zero = best.parameters <= np.maximum(1e-3 * errors, 1e-9)
    for i in np.flatnonzero(at_zero & np.isfinite(errors)).tolist():
        errors[i] = max(errors[i], _one_sided_error(likelihood, best, i))
        covariance[i, i] = errors[i] ** 2
    goodness = Goodness(max(-2 * best.log_likelihood, 0.0), int(can_fail.sum()) - rank)

    pairs = tuple((names[i], names[j]) for i, j in inseparable)
    doubts = [
        f"The data cannot separate {a} from {b}. Add other intervals or readouts, or fix one."
        for a, b in pairs
    ]
    for i, name in enumerate(names):
        if not slopes[:, i].any():
            doubts.append(f"The counts do not depend on {name}, so its value means nothing.")
        elif np.isfinite(errors[i]) and (at_zero[i] or best.parameters[i] > 0.999 * upper[i]):
            doubts.append(
                f"{name} lies at the end of its range, where its standard error is rough."
            )
    for rival in rivals:
        is_apart = abs(rival.parameters - best.parameters) > 3 * errors
        if is_apart.any() and best.log_likelihood - rival.log_likelihood < _TIED:
            values = zip(names, rival.parameters * likelihood.units, strict=True)
            doubts.append(
                f"The counts fit {', '.join(f'{name} = {value:.3g}' for name, value in values)} "
                "about as well. Add counts of correct shots, or at other noise, to tell them apart."
            )
    for doubt in doubts:
        warn(doubt)
    remarks = []
    if goodness.p_value < BAD_FIT:
        remarks.append("The model fits the counts badly, so the errors are too small.")
    if skipped:
        remarks.append(
            f"Only the last correct count of each run is used; the {skipped} before it are of the "
            "same shots."
        )
    units = likelihood.units
    return Fit(
        noise=dict(zip(names, (best.parameters * units).tolist(), strict=True)),
        standard_errors=dict(zip(names, (errors * units).tolist(), strict=True)),
        covariance=covariance * np.outer(units, units),
        deviance=goodness.deviance,
        degrees_of_freedom=goodness.degrees_of_freedom,
        p_value=goodness.p_value,
        inseparable=pairs,
        notes=(*doubts, *remarks, *notes, *counts.notes),
        acceptance=likelihood.predict(best.parameters).acceptance,
        shots=int(trials.total[trials.since == 0].sum()),
    )


def _tops(likelihood: _Likelihood, upper: np.ndarray) -> list[Point]:
    """The likelihood's maxima, highest first. Strong noise can raise the acceptance again."""
    first, *others = _starts(likelihood, upper)
    climb = partial(
        maximise,
        likelihood.at,
        shots=likelihood.trials.total.sum(),
        upper=upper,
        tolerance=_SHORTFALL,
    )
    tops = [climb(first)]
    for start in others:
        with contextlib.suppress(JaxqedError):  # a climb that finds no top offers no rival
            tops.append(climb(start))
    highest = max(top.log_likelihood for top in tops)
    # Of those that only rounding tells apart, the weakest noise is the one that a device has.
    level = highest - _SAME_HEIGHT
    return sorted(tops, key=lambda top: (-min(top.log_likelihood, level), top.parameters.sum()))


def _starts(likelihood: _Likelihood, upper: np.ndarray) -> list[Point]:
    """The peaks among equal parameters, at every half decade from 1e-4 to 100 of their units."""
    sizes = np.minimum(np.geomspace(1e-4, 100, 13)[:, None], 0.9 * upper)
    points = [likelihood.at(parameters) for parameters in np.unique(sizes, axis=0)]
    possible = [point for point in points if point.is_possible()]
    if not possible:
        raise JaxqedError(
            "No values of these parameters explain the counts, which have rejections or errors "
            "that the model cannot have. Check its post-selection and the columns, or fit other "
            "parameters."
        )
    heights = [-np.inf, *(point.log_likelihood for point in possible), -np.inf]
    peaks = [
        point for i, point in enumerate(possible) if heights[i] < heights[i + 1] >= heights[i + 2]
    ]
    return sorted(peaks, key=lambda point: -point.log_likelihood)[:_MOST_STARTS]


def _one_sided_error(likelihood: _Likelihood, best: Point, index: int) -> float:
    """The rise in one parameter that adds 1 to the deviance. At 0, curvature says nothing."""
    rises = np.geomspace(1e-9, 100, 441)  # 6% apart
    axis = np.eye(len(best.parameters))[index]

    def is_reached(rise: float) -> bool:
        there = likelihood.at(best.parameters + rise * axis)
        return not there.log_likelihood > best.log_likelihood - 0.5

    return rises[min(bisect.bisect_left(rises, True, key=is_reached), len(rises) - 1)]
