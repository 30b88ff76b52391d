"""Either kind of model as a function of one flat dict of settings, in which m is a key too."""

from dataclasses import fields
from typing import Any

import jax

from jaxqed.arguments import Noise
from jaxqed.models.cycle.model import CycleModel
from jaxqed.models.results import CircuitRates, Rates
from jaxqed.studies.error_budget import Model


def setting_keys(model: Model) -> tuple[str, ...]:
    return (*model.noise_keys, "m") if isinstance(model, CycleModel) else model.noise_keys


def rate_names(model: Model) -> list[str]:
    return [
        field.name for field in fields(Rates if isinstance(model, CycleModel) else CircuitRates)
    ]


def checked_settings(model: Model, settings: Noise) -> dict[str, Any]:
    if not isinstance(model, CycleModel):
        return model._checked(settings)
    noise = {key: value for key, value in settings.items() if key != "m"}
    _, checked, m = model._with_interval(noise, settings.get("m", 1))
    return {**checked, "m": m}


def evaluate(model: Model, settings: Noise) -> tuple[dict[str, jax.Array], jax.Array | float]:
    """The rates by name at checked settings, and a cycle's first infidelity (or 0)."""
    if not isinstance(model, CycleModel):
        return vars(model._survivors.rates(model._cases(settings))), 0.0
    noise = {key: value for key, value in settings.items() if key != "m"}
    rates, infidelity = model._machine_for(noise).rates(noise, settings["m"])
    return vars(rates), infidelity
