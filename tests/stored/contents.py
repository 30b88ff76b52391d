"""What a stored object says, as JSON. It uses only names that every release has."""

import dataclasses

import numpy as np

import jaxqed

NOISE = {"eps": 1e-3, "eta": 2e-3}


def plain(value):
    """Records become dicts by field, arrays become lists, and a complex number becomes a pair."""
    if dataclasses.is_dataclass(value) and not isinstance(value, jaxqed.Code):
        names = [field.name for field in dataclasses.fields(value)]
        return {name: plain(getattr(value, name)) for name in names}
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(np.asarray(value).tolist())
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, jaxqed.Code):
        return [str(pauli) for pauli in (*value.stabilizers, *value.logicals)]
    return value


def contents(stored):
    """A record's fields, or a model's fingerprint and results."""
    if isinstance(stored, jaxqed.CycleModel):
        results = {"rates": stored.rates(NOISE, 3)}
    elif isinstance(stored, jaxqed.CircuitModel):
        results = {"rates": stored.rates({"scale": 0.5}), "postselected": stored.postselected}
    elif isinstance(stored, jaxqed.EstimatedModel):
        results = {
            "rates": stored.rates(),
            "weaker rates": stored.rates({"scale": 0.5}),
            "fault_distance": stored.fault_distance,
            "shares": stored.shares,
            "failing_sets": stored.failing_sets(2),
            "postselected": stored.postselected,
            "noise_keys": stored.noise_keys,
        }
    else:
        return plain(stored)
    return plain(results | {"fingerprint": stored.evaluator.fingerprint})
