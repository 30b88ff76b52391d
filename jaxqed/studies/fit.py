"""Maximum-likelihood noise from measured counts."""

import bisect
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from scipy import optimize, special

from jaxqed import limits
from jaxqed.arguments import Noise
from jaxqed.errors import JaxqedError, unknown, warn
from jaxqed.models.compilation import compiled_with_static
from jaxqed.models.interface import Evaluator, Model, evaluator_of
from jaxqed.studies.counts import Counts, Trials, independent_trials
from jaxqed.studies.fit_events import fit_events, noise_classes
from jaxqed.studies.fit_result import Fit, covariance_of

_TINY = 1e-30


def fit(
    model: Model,
    counts: Counts | np.ndarray,
    parameters: Iterable[str] | None = None,
    *,
    fixed: Noise | None = None,
) -> Fit:
    """The noise `parameters` that make the counts most likely, with the other noise `fixed`.

    By default they are eps and eta, with `scale` in place of either for a circuit's own noise.
    For a circuit, `counts` may be the detection events of raw shots, as Booleans by (shot,
    detector). Those can tell its noise classes apart, which are then the default.
    """
    evaluator = evaluator_of(model)
    if isinstance(counts, np.ndarray | jax.Array):
        fixed = dict(fixed or {})
        usual = [key for key in noise_classes(evaluator) if key not in fixed]
        names = _parameters(evaluator, usual if parameters is None else parameters, fixed)
        return fit_events(evaluator, counts, names, fixed)
    if not isinstance(counts, Counts):
        raise JaxqedError(
            "The counts are not a Counts, or an array of detection events. Use jaxqed.Counts, "
            "read_counts, Counts.from_qiskit or read_events."
        )
    fixed, cyclic = dict(fixed or {}), evaluator.repeats
    names = _parameters(evaluator, parameters, fixed)
    _require_matching(evaluator, counts)
    if counts.postselected not in (None, getattr(model, "postselected", counts.postselected)):
        raise JaxqedError(
            "The counts were accepted by other detectors than the model post-selects. Pass the "
            "model to Counts.from_qiskit, in place of the circuit."
        )
    trials, skipped = independent_trials(counts, nested=cyclic)
    # Strengths are probabilities; any other parameter is a factor, which starts near 1.
    unit = np.array([1e-3 if name in evaluator.strengths else 1.0 for name in names])
    settings = evaluator.check({**fixed, **dict(zip(names, 1e-6 * unit, strict=True))})
    predict = _predictor(evaluator, counts, trials, settings, names)
    observed = trials.failed / trials.total

    def residuals(x: np.ndarray) -> np.ndarray:
        """Their squares sum to the deviance, so least squares maximises the likelihood."""
        p = predict(tuple(x * unit))[0]
        divergence = special.kl_div(observed, p) + special.kl_div(1 - observed, 1 - p)
        return np.sign(p - observed) * np.sqrt(2 * trials.total * np.maximum(divergence, 0))

    def jacobian(x: np.ndarray) -> np.ndarray:
        (p, slopes, _), r = predict(tuple(x * unit)), residuals(x)
        weight = trials.total / (p * (1 - p))
        safe = np.where(abs(r) > 1e-3, r, np.inf)
        by_p = np.where(abs(r) > 1e-3, weight * (p - observed) / safe, np.sqrt(weight))
        return np.where(p > _TINY, by_p, 0)[:, None] * slopes * unit

    starts = [np.full(len(names), size) for size in np.geomspace(1e-4, 100, 13)]
    start = min(starts, key=lambda x: np.nan_to_num(np.sum(residuals(x) ** 2), nan=np.inf))
    upper = np.where(unit < 1, 0.75 / unit, np.inf)
    found = optimize.least_squares(
        residuals, start, jacobian, (0, upper), x_scale=start, ftol=1e-13, xtol=1e-12, gtol=1e-12
    )
    estimates = found.x * unit
    p, slopes, acceptance = predict(tuple(estimates))
    if not found.success or np.any((p <= _TINY) & (trials.failed > 0)):
        raise JaxqedError(
            "The fit did not converge: no values of these parameters explain the counts. "
            "Check the code and the columns, or fit other parameters."
        )
    weights = np.where(p > _TINY, trials.total / (p * (1 - p)), 0)
    covariance, inseparable, rank = covariance_of(slopes.T @ (weights[:, None] * slopes))
    errors, deviance, freedom = np.sqrt(np.diag(covariance)), 2 * found.cost, len(p) - rank
    at_zero = estimates <= np.maximum(1e-3 * errors, 1e-9 * unit)
    for i in np.flatnonzero(at_zero & np.isfinite(errors)).tolist():
        reach = _reach(residuals, found.x, i, deviance + 1)
        errors[i] = max(errors[i], reach * unit[i])
        covariance[i, i] = errors[i] ** 2
    p_value = float(special.chdtrc(freedom, deviance)) if freedom > 0 else np.nan
    pairs = tuple((names[i], names[j]) for i, j in inseparable)
    doubts = [
        f"The data cannot separate {a} from {b}. Add other intervals or readouts, or fix one."
        for a, b in pairs
    ]
    for i, name in enumerate(names):
        if not slopes[:, i].any():
            doubts.append(f"The counts do not depend on {name}, so its value means nothing.")
        elif np.isfinite(errors[i]) and (at_zero[i] or found.x[i] > 0.999 * upper[i]):
            doubts.append(
                f"{name} lies at the end of its range, where its standard error is rough."
            )
    for doubt in doubts:
        warn(doubt)
    remarks = ["The model fits the counts badly, so the errors are too small."] * (p_value < 1e-3)
    remarks += [
        f"Only the last correct count of each run is used; the {skipped} before it are of the "
        "same shots."
    ] * bool(skipped)
    return Fit(
        noise=dict(zip(names, estimates.tolist(), strict=True)),
        standard_errors=dict(zip(names, errors.tolist(), strict=True)),
        covariance=covariance,
        deviance=float(deviance),
        degrees_of_freedom=freedom,
        p_value=p_value,
        inseparable=pairs,
        notes=(*doubts, *remarks, *counts.notes),
        acceptance=acceptance,
    )


def _reach(
    residuals: Callable[[np.ndarray], np.ndarray], x: np.ndarray, i: int, deviance: float
) -> float:
    """The step in parameter i that gives this deviance. At a rate of 0, curvature says nothing."""
    steps, axis = np.geomspace(1e-9, 100, 441), np.eye(len(x))[i]

    def reached(step: float) -> bool:
        return not np.sum(residuals(x + step * axis) ** 2) < deviance

    return steps[min(bisect.bisect_left(steps, True, key=reached), len(steps) - 1)]


def _parameters(
    evaluator: Evaluator, parameters: Iterable[str] | None, fixed: Noise
) -> tuple[str, ...]:
    known = [key for key in evaluator.noise_keys if key not in ("locations", "angles")]
    if parameters is None:
        parameters = [key for key in evaluator.usual_parameters if key not in fixed]
    names = tuple(dict.fromkeys([parameters] if isinstance(parameters, str) else parameters))
    for name in names:
        if name not in known:
            raise unknown("parameter", name, known)
        if name in fixed:
            raise JaxqedError(f"{name} is both fitted and fixed. Give it once.")
    if not names:
        raise JaxqedError("There is nothing to fit. Name at least one parameter that is not fixed.")
    return names


def _require_matching(evaluator: Evaluator, counts: Counts) -> None:
    if evaluator.repeats:
        if counts.cycle is None or np.any(counts.scale != 1):
            raise JaxqedError("Counts for a code need a 'cycle' column, and no 'scale' column.")
        steps = int(counts.cycle.max()) * len(set(counts.m))
        limits.require_at_most(steps, limits.CYCLES, "cycles over all intervals", "Fit fewer.")
    elif counts.cycle is not None or np.any(counts.m != 1):
        raise JaxqedError("Counts for a whole circuit have no 'cycle' or 'm'. Remove the column.")
    elif not evaluator.has_observables and not np.isnan(counts.correct).all():
        raise JaxqedError("The circuit has no observable to be correct. Remove that column.")


def _predictor(
    evaluator: Evaluator, counts: Counts, trials: Trials, settings: Noise, names: tuple[str, ...]
) -> Callable[[tuple[float, ...]], tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """From parameters to each trial's chance of failure, its slopes, and each row's acceptance."""
    knobs, which = np.unique(
        counts.scale if counts.cycle is None else counts.m, return_inverse=True
    )
    cycle = np.ones(len(which), int) if counts.cycle is None else counts.cycle.astype(int)
    here, readout = (which[trials.row], cycle[trials.row]), trials.since < 0
    before = here[0], np.maximum(trials.since, 0)

    # A trial start may be past the valid noise, where the curves are NaN and lose to the others.
    @lru_cache(maxsize=1)
    @np.errstate(invalid="ignore")
    def predict(values: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        curves = _curves(evaluator, settings, np.array(values), knobs, names, int(cycle.max()))
        (log_slopes, wrong_slopes), (logs, wrong) = jax.tree.map(
            lambda x: np.asarray(x, float), curves
        )
        lost = -np.expm1(logs[here] - logs[before])
        lost_slopes = (lost - 1)[:, None] * (log_slopes[here] - log_slopes[before])
        p = np.clip(np.where(readout, wrong[here], lost), _TINY, 1 - 1e-16)
        slopes = np.where(readout[:, None], wrong_slopes[here], lost_slopes)
        return p, slopes, np.exp(logs[which, cycle])

    return predict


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
