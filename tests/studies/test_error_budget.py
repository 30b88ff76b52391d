"""Error budgets against finite differences."""

import numpy as np
import pytest
import stim

import jaxqed
from tests.reference import generate
from tests.reference.measure import forward_slope, slope
from tests.support import close, named


def test_a_circuits_budget():
    model = jaxqed.CircuitModel(stim.Circuit("TICK\nX_ERROR(0) 3") + generate.circuit(0))
    budget, written = jaxqed.error_budget(model), model.probabilities
    assert str(budget.locations[0]) == "tick 1: X_ERROR 3" and written[0] == 0
    for name in ("logical_error", "discard"):
        part = getattr(budget, name)

        def rate(noise, name=name):
            return getattr(model.rates(noise), name)

        slopes = [
            forward_slope(lambda t, e=e: rate({"locations": written + t * e}), 1e-4)
            for e in np.eye(len(written))
        ]
        close(part.slopes, slopes, 1e-7, 1e-10)
        assert part.slopes[0] != 0 == part.elasticities[0]
        by_scale = slope(lambda s: rate({"scale": s}), 1.0, 1e-3) / part.rate
        close(part.elasticities.sum(), by_scale, 1e-8)
        by_tag = slope(lambda s: rate({"tag:odd": s}), 1.0, 1e-3) / part.rate
        close(part.classes["tag:odd"], by_tag, 1e-8)
        assert list(part.classes.values()) == sorted(part.classes.values(), reverse=True)
        assert part.elasticities[part.worst(1)] == part.elasticities.max()


def test_a_cycles_budget():
    model = named("4,2,2")
    noise = {"p1": 0.004, "p2": 0.011, "readout": 0.02, "reset": 0.007, "eta": 0.006}
    budget = jaxqed.error_budget(model, noise, 5)
    for part, name in ((budget.logical_error, "logical_error"), (budget.discard, "rejection")):
        for key, p in noise.items():

            def rate(factor, key=key, p=p, name=name):
                return getattr(model.rates({**noise, key: factor * p}, 5), name)

            close(part.classes[key], slope(rate, 1.0, 1e-3) / rate(1.0), 1e-7)


@pytest.mark.slow
def test_a_wide_budget_is_refused_by_its_real_memory(monkeypatch):
    model = jaxqed.CircuitModel(generate.memory(5, 3))
    part = jaxqed.error_budget(model).logical_error
    by_scale = slope(lambda s: model.rates({"scale": s}).logical_error, 1.0, 1e-3)
    close(part.elasticities.sum() * part.rate, by_scale, 1e-8)
    monkeypatch.setenv("JAXQED_MEMORY_GIB", "0.2")
    with pytest.raises(jaxqed.TooLargeError, match="A budget by location needs"):
        jaxqed.error_budget(model)
