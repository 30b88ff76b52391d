"""Checks, probabilistic error cancellation (PEC) and both, as `circuit --mitigated` shows them."""

import math
from functools import partial
from typing import Any

from jaxqed.arguments import Noise
from jaxqed.cli import output
from jaxqed.errors import JaxqedError
from jaxqed.models.circuit.model import CircuitModel
from jaxqed.models.results import MitigatedRates

_TIE = 1e-6  # overheads that are this close print alike, in six digits


def find(model: CircuitModel, noise: Noise) -> MitigatedRates:
    if not model.evaluator.has_observables:
        raise JaxqedError(
            "PEC cancels the flips of observables, and the circuit has none that is not "
            "post-selected. Add one, or leave --mitigated out."
        )
    return output.watched("mitigated", model.cost(), partial(model.mitigated, noise))


def cheaper(found: MitigatedRates) -> str:
    """Which of "checks and PEC" and "PEC alone" needs fewer shots, or "neither"."""
    if math.isclose(found.overhead, found.pec_overhead, rel_tol=_TIE):
        return "neither"
    return "checks and PEC" if found.overhead < found.pec_overhead else "PEC alone"


def as_json(found: MitigatedRates) -> dict[str, Any]:
    return {**vars(found), "cheaper": cheaper(found)}


def print_choices(found: MitigatedRates, unmitigated_error: Any) -> None:
    output.table(
        ["method", "remaining error", "shots for each noiseless one"],
        [
            ("checks alone", unmitigated_error, 1 / found.acceptance),
            ("checks and PEC", found.logical_error, found.overhead),
            ("PEC alone", 0.0, found.pec_overhead),
        ],
    )
    output.say(_verdict(found))


def _verdict(found: MitigatedRates) -> str:
    ratio = float(found.pec_overhead / found.overhead)
    if math.isnan(ratio):
        return "Neither is cheaper: with checks or without, no number of shots is enough for PEC."
    if cheaper(found) == "neither":
        return "Neither is cheaper: PEC needs as many shots with the checks as without them."
    if cheaper(found) == "PEC alone":
        return (
            f"PEC alone is cheaper: it needs {_percent(ratio)} of the shots, and leaves no error."
        )
    return (
        f"Checks and PEC are cheaper: they need {_percent(1 / ratio)} of the shots of PEC alone, "
        f"and leave an error of {found.logical_error:.3g}."
    )


def _percent(share: float) -> str:
    """With enough digits to tell it from 100%."""
    return f"{100 * share:.{3 if share < 0.999 else 6}g}%"
