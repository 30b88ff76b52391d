"""Maximum-likelihood noise from measured data: the checks at the edge. `fitting` does the work."""

from collections.abc import Iterable

import jax
import numpy as np

from jaxqed import limits
from jaxqed.arguments import Noise
from jaxqed.errors import JaxqedError, unknown
from jaxqed.models.interface import Evaluator, Model, evaluator_of
from jaxqed.studies.counts import Counts
from jaxqed.studies.fit_result import Fit
from jaxqed.studies.fitting.sinter_tasks import compare_with_sinter
from jaxqed.studies.fitting.to_counts import fit_counts
from jaxqed.studies.fitting.to_events import fit_events, noise_classes


def fit(
    model: Model,
    counts: Counts | np.ndarray,
    parameters: Iterable[str] | None = None,
    *,
    fixed: Noise | None = None,
) -> Fit:
    """Find the noise that makes measured counts or detection events most likely.

    Args:
        model: The model of a cycle or of a whole circuit. For counts that sinter collected, it
            must have their decoder and post-selection.
        counts: A `Counts`. For a circuit it may instead be the detection events of all shots,
            rejected ones too, as Booleans by (shot, detector).
        parameters: The noise keys to vary. For counts, the default is eps and eta, with `scale`
            in place of either for a circuit's own noise. Events can tell a circuit's classes of
            noise apart, so for them it is each tag or, if some noise has none, each instruction.
        fixed: Values for other noise keys.

    Returns:
        The estimates, their standard errors and a goodness of fit.

    Raises:
        JaxqedError: If the data cannot be the model's, or no maximum is reached.

    Example:
        >>> import jaxqed, stim
        >>> model = jaxqed.CircuitModel(stim.Circuit("M(0.1) 0\\nDETECTOR rec[-1]"))
        >>> found = jaxqed.fit(model, jaxqed.Counts(shots=1000, accepted=750))
        >>> print(f"{found.noise['scale']:.2f} +- {found.standard_errors['scale']:.2f}")
        2.50 +- 0.14
    """
    evaluator = evaluator_of(model)
    fixed = dict(fixed or {})
    if isinstance(counts, np.ndarray | jax.Array):
        names = _parameters(evaluator, parameters, noise_classes(evaluator), fixed)
        _require_events(model, counts)
        return fit_events(model, counts, names, fixed)
    if not isinstance(counts, Counts):
        raise JaxqedError(
            "The counts are not a Counts, or an array of detection events. Use jaxqed.Counts, "
            "read_counts, Counts.from_qiskit or read_events."
        )
    names = _parameters(evaluator, parameters, evaluator.usual_parameters, fixed)
    _require_matching(model, counts)
    return fit_counts(evaluator, counts, names, fixed, compare_with_sinter(model, counts))


def _parameters(
    evaluator: Evaluator, parameters: Iterable[str] | None, usual: Iterable[str], fixed: Noise
) -> tuple[str, ...]:
    known = [key for key in evaluator.noise_keys if key not in ("locations", "angles")]
    if parameters is None:
        parameters = [key for key in usual if key not in fixed]
    names = tuple(dict.fromkeys([parameters] if isinstance(parameters, str) else parameters))
    for name in names:
        if name not in known:
            raise unknown("parameter", name, known)
        if name in fixed:
            raise JaxqedError(f"{name} is both fitted and fixed. Give it once.")
    if not names:
        raise JaxqedError("There is nothing to fit. Name at least one parameter that is not fixed.")
    return names


def _require_events(model: Model, events: np.ndarray | jax.Array) -> None:
    """Name measurement results, which the model would only call the wrong shape."""
    circuit = getattr(model, "circuit", None)
    measurements = getattr(circuit, "num_measurements", None)
    if circuit is None or events.shape[1:] != (measurements,):
        return
    if measurements != circuit.num_detectors:
        raise JaxqedError(
            f"The events have {measurements} columns, as many as the circuit has measurements. "
            f"Give one for each of its {circuit.num_detectors} detectors; Stim's "
            "circuit.compile_m2d_converter() converts measurement results."
        )


def _require_matching(model: Model, counts: Counts) -> None:
    evaluator = model.evaluator
    if evaluator.repeats:
        if counts.cycle is None or np.any(counts.scale != 1):
            raise JaxqedError("Counts for a code need a 'cycle' column, and no 'scale' column.")
        steps = int(counts.cycle.max()) * len(set(counts.m))
        limits.require_at_most(steps, limits.CYCLES, "cycles over all intervals", "Fit fewer.")
    elif counts.cycle is not None or np.any(counts.m != 1):
        raise JaxqedError("Counts for a whole circuit have no 'cycle' or 'm'. Remove the column.")
    elif not evaluator.has_observables and not np.isnan(counts.correct).all():
        raise JaxqedError("The circuit has no observable to be correct. Remove that column.")
    if counts.postselected not in (None, getattr(model, "postselected", counts.postselected)):
        raise JaxqedError(
            "The counts were accepted by other detectors than the model post-selects. Pass the "
            "model to Counts.from_qiskit, in place of the circuit."
        )
