"""Maximum-likelihood noise from the detection events of raw shots."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import Noise
from jaxqed.engine.progress import announce
from jaxqed.errors import JaxqedError, warn
from jaxqed.models.decoding.shots import checked_events, distinct_events
from jaxqed.models.interface import Evaluator
from jaxqed.studies.fit_result import Fit, covariance_of

_STEPS = 100
_CLOSE = 1e-4  # the squared distance to the optimum, in standard errors, at which to stop


def noise_classes(evaluator: Evaluator) -> list[str]:
    """Keys that cover each location once: its tags if every location has one, else instructions."""
    if evaluator.repeats:
        return list(evaluator.usual_parameters)
    classes = [keys for part in evaluator.weights({}).values() for keys in part.classes]
    tagged = all(len(keys) > 1 for keys in classes)
    return sorted({keys[1] if tagged else keys[0] for keys in classes})


def fit_events(evaluator: Evaluator, given: Any, names: tuple[str, ...], fixed: Noise) -> Fit:
    """Fisher scoring in the parameters' logarithms, with the information from the shots' scores."""
    settings = evaluator.check({**fixed, **dict.fromkeys(names, 1.0)})
    # This checks the shape against the circuit, and runs nothing.
    jax.eval_shape(evaluator.log_likelihood, settings, given)
    events, which = distinct_events(checked_events(given, given.shape[1]))
    if not len(which):
        raise JaxqedError("The events have no shots. Give at least one row.")
    repeats = np.bincount(which).astype(float)

    @jax.jit
    def scored(logs: jax.Array) -> tuple[jax.Array, jax.Array]:
        def each(logs: jax.Array) -> tuple[jax.Array, jax.Array]:
            noise = {**settings, **dict(zip(names, jnp.exp(logs), strict=True))}
            return (evaluator.log_likelihood(noise, events),) * 2

        return jax.jacfwd(each, has_aux=True)(logs)

    def at(logs: np.ndarray) -> tuple[float, np.ndarray]:
        scores, each = (np.asarray(part, float) for part in scored(logs))
        return float(repeats @ each), scores

    logs = np.zeros(len(names))
    value, scores = at(logs)
    if not math.isfinite(value):
        raise JaxqedError(
            "Some shots have detection events that no fault of this circuit can cause. Check the "
            "circuit, and the order of its detectors."
        )
    for step in range(_STEPS):
        announce(f"fitting, step {step + 1}")
        gradient, information = repeats @ scores, scores.T @ (repeats[:, None] * scores)
        # Far from the optimum, the mean score would pass for information.
        centred = information - np.outer(gradient, gradient) / repeats.sum()
        change = np.linalg.lstsq(
            centred + 1e-9 * np.diag(np.diag(information)), gradient, rcond=1e-14
        )[0]
        # A class that the data drive to 0 stops where it explains a hundredth of one fault.
        free = (abs(gradient) > 1e-2) | (np.diag(information) > 1e-2)
        if not abs(change * free) @ abs(gradient) > _CLOSE:
            break
        change = np.log(np.clip(1 + change * free, 0.1, 10))
        for _ in range(30):
            trial = at(logs + change)
            if trial[0] >= value:
                break
            change /= 2
        else:
            break
        logs, gain, (value, scores) = logs + change, trial[0] - value, trial
        if gain < _CLOSE:
            break
    else:
        raise JaxqedError("The fit did not converge. Fit fewer parameters, or check the circuit.")
    announce("")
    estimates, slopes = np.exp(logs), scores / np.exp(logs)
    covariance, inseparable, _ = covariance_of(slopes.T @ (repeats[:, None] * slopes))
    errors = np.sqrt(np.diag(covariance))
    pairs = tuple((names[i], names[j]) for i, j in inseparable)
    notes = [f"The events cannot separate {a} from {b}. Fix one of them." for a, b in pairs]
    for name, estimate, error, column in zip(names, estimates, errors, slopes.T, strict=True):
        if not column.any():
            notes.append(f"The events do not depend on {name}, so its value means nothing.")
        elif math.isfinite(error) and estimate < 0.1 * error:
            notes.append(f"{name} lies at the end of its range, where its standard error is rough.")
    for note in notes:
        warn(note)
    return Fit(
        noise=dict(zip(names, estimates.tolist(), strict=True)),
        standard_errors=dict(zip(names, errors.tolist(), strict=True)),
        covariance=covariance,
        deviance=math.nan,
        degrees_of_freedom=0,
        p_value=math.nan,
        inseparable=pairs,
        notes=(*notes, "Every shot is taken to be there, whether or not it was accepted."),
        acceptance=np.zeros(0),
    )
