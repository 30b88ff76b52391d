"""Maximum-likelihood noise from the detection events of raw shots."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import Noise
from jaxqed.errors import JaxqedError, shorten, warn
from jaxqed.models.interface import Evaluator, Model
from jaxqed.studies.events import BUSY
from jaxqed.studies.fit_result import Fit, covariance_of
from jaxqed.studies.fitting.ascent import Point, maximise, upper_bounds
from jaxqed.studies.fitting.goodness import BAD_FIT, Goodness, Patterns, goodness_of_events

_SHORTFALL = 1e-8  # 0.00014 standard errors; each further step costs a pass over all patterns
_CONVERT = "convert them with read_events(..., holds='measurements') (--holds measurements)"


def noise_classes(evaluator: Evaluator) -> list[str]:
    """Keys that cover each location once: its tags if every location has one, else instructions."""
    if evaluator.repeats:
        return list(evaluator.usual_parameters)
    classes = [keys for part in evaluator.weights({}).values() for keys in part.classes]
    tagged = all(len(keys) > 1 for keys in classes)
    return sorted({keys[1] if tagged else keys[0] for keys in classes})


class _Likelihood:
    """The likelihood of some shots, as a function of the factors `names`."""

    def __init__(self, evaluator: Evaluator, given: Any, names: tuple[str, ...], fixed: Noise):
        self.evaluator = evaluator
        self.names = names
        self.settings = evaluator.check({**fixed, **dict.fromkeys(names, 1.0)})
        # This checks the shape against the circuit, and runs nothing.
        jax.eval_shape(evaluator.log_likelihood, self.settings, given)
        self.events, self.repeats = _distinct_rows(np.asarray(given))

        def twice(factors: jax.Array) -> tuple[jax.Array, jax.Array]:
            logs = self.of(self.events, factors)
            return logs, logs

        self._scores_and_logs = jax.jit(jax.jacfwd(twice, has_aux=True))

    def of(self, events: np.ndarray, factors: Any) -> jax.Array:
        noise = {**self.settings, **dict(zip(self.names, jnp.asarray(factors), strict=True))}
        return self.evaluator.log_likelihood(noise, events)

    def patterns(self, factors: np.ndarray) -> Patterns:
        scores, logs = self._scores_and_logs(factors)
        return Patterns(self.events, self.repeats, np.array(logs, float), np.array(scores, float))

    @np.errstate(invalid="ignore", over="ignore")  # a trial step may make some shot impossible
    def at(self, factors: np.ndarray) -> Point:
        patterns = self.patterns(factors)
        gradient = self.repeats @ patterns.scores
        # Far from the optimum, the mean score would pass for information.
        centred = patterns._replace(scores=patterns.scores - gradient / self.repeats.sum())
        log_likelihood = float(self.repeats @ patterns.log_likelihoods)
        return Point(factors, log_likelihood, gradient, centred.information)


def _distinct_rows(events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different rows as Booleans, and how often each occurs."""
    if not events.size:
        raise JaxqedError("The events have no shots or no detectors. Give at least one of each.")
    if events.dtype != bool and not np.isin(events, (0, 1)).all():
        raise JaxqedError(f"The events are {shorten(repr(events))}. Give Booleans, or 0 and 1.")
    packed = np.ascontiguousarray(np.packbits(events.astype(bool), axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, repeats = np.unique(keys, return_index=True, return_counts=True)
    return events[first].astype(bool), repeats


def fit_events(model: Model, given: Any, names: tuple[str, ...], fixed: Noise) -> Fit:
    """The factors `names` that make the rows of `given` most likely."""
    likelihood = _Likelihood(model.evaluator, given, names, fixed)
    shots = int(likelihood.repeats.sum())

    def check(factors: np.ndarray) -> None:
        model.evaluator.check({**fixed, **dict(zip(names, factors, strict=True))})

    upper = upper_bounds(check, len(names))
    start = likelihood.at(np.minimum(1, 0.9 * upper))
    if not start.is_possible():
        raise JaxqedError(
            "Some shots have detection events that no fault of this circuit can cause. Check the "
            f"circuit, and the order of its detectors. If they are measurement results, {_CONVERT}."
        )
    factors = maximise(likelihood.at, start, upper, shots, _SHORTFALL).parameters

    patterns = likelihood.patterns(factors)
    goodness = goodness_of_events(patterns, lambda rows: np.asarray(likelihood.of(rows, factors)))
    covariance, inseparable, _ = covariance_of(patterns.information)
    errors = np.sqrt(np.diag(covariance))
    pairs = tuple((names[i], names[j]) for i, j in inseparable)
    doubts = _misfit(model, patterns, goodness)
    doubts += [f"The events cannot separate {a} from {b}. Fix one of them." for a, b in pairs]
    for i, name in enumerate(names):
        at_an_end = factors[i] < 0.1 * errors[i] or factors[i] > 0.999 * upper[i]
        if not patterns.scores[:, i].any():
            doubts.append(f"The events do not depend on {name}, so its value means nothing.")
        elif math.isfinite(errors[i]) and at_an_end:
            doubts.append(
                f"{name} lies at the end of its range, where its standard error is rough."
            )
    for doubt in doubts:
        warn(doubt)
    remarks = ["Every shot is taken to be there, whether or not it was accepted."]
    if not goodness.degrees_of_freedom:
        remarks.append("These shots are too few or too alike to test the fit.")
    return Fit(
        noise=dict(zip(names, factors.tolist(), strict=True)),
        standard_errors=dict(zip(names, errors.tolist(), strict=True)),
        covariance=covariance,
        deviance=goodness.deviance,
        degrees_of_freedom=goodness.degrees_of_freedom,
        p_value=goodness.p_value,
        inseparable=pairs,
        notes=(*doubts, *remarks),
        acceptance=np.zeros(0),
        shots=shots,
    )


def _misfit(model: Model, patterns: Patterns, goodness: Goodness) -> list[str]:
    """A warning with the likeliest cause, if the fit is bad, or is untested and looks wrong."""
    firing = patterns.repeats @ patterns.events / patterns.repeats.sum()
    busiest = int(firing.argmax())
    # Noise fires a detector in at most half of the shots, and a random result reads 1 in half.
    look_measured = firing.mean() > BUSY and firing[busiest] > 0.45
    postselected = list(getattr(model, "postselected", ()))
    if look_measured:
        cause = (
            f"D{busiest} fires in {firing[busiest]:.0%} of the shots, so these may be measurement "
            f"results and not detection events. If so, {_CONVERT}."
        )
    elif postselected and not firing[postselected].any():
        cause = "No post-selected detector ever fires. Give the rejected shots too."
    elif not firing.all():
        cause = (
            f"D{int(firing.argmin())} never fires, so rejected shots may have been left out. "
            "Give every shot, and check the order of the detectors."
        )
    else:
        cause = (
            "The likely causes are noise that the circuit lacks or that was held fixed, such as "
            "leakage, drift or one bad qubit; another order of detectors; or measurement results "
            "in place of events."
        )
    if goodness.p_value < BAD_FIT:
        return [f"The model fits the events badly, so do not trust the estimates. {cause}"]
    return [cause] if look_measured and not goodness.degrees_of_freedom else []
