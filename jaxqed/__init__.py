"""Exact, differentiable rates of quantum error detection.

The public interface is `__all__` here and in `analysis`, `optimize` and `plot`. Importing the
package turns on JAX's float64, unless the environment sets `JAX_ENABLE_X64`.
"""

import importlib
import os
import sys
import types
from typing import TYPE_CHECKING, Any

import jax

from jaxqed.circuits.checks import flagged_check, paper_check
from jaxqed.circuits.reading import read_circuit
from jaxqed.codes.code import Code
from jaxqed.decoders.graph import LeftOut
from jaxqed.engine.cache.switch import enable_cache
from jaxqed.engine.cost import Cost
from jaxqed.errors import JaxqedError, JaxqedWarning, TooLargeError
from jaxqed.faults.table import Location
from jaxqed.hardware.circuits import from_qiskit
from jaxqed.models.circuit.model import CircuitModel
from jaxqed.models.cycle.model import CycleModel
from jaxqed.models.decoding.sampled_results import SampledRun, SampledTradeoff
from jaxqed.models.results import (
    CircuitRates,
    FirstOrder,
    MitigatedRates,
    Rates,
    SampledRates,
    State,
    Tradeoff,
    Trajectory,
)
from jaxqed.noise.placement import add_noise
from jaxqed.workers import BatchError

if TYPE_CHECKING:
    from jaxqed import analysis, optimize, plot
    from jaxqed.models.circuit.estimate import EstimatedModel, EstimatedRates
    from jaxqed.models.decoding.plugin import sinter_decoders
    from jaxqed.models.wide.model import DecodedEstimate, DecodedRates, EstimatedTradeoff
    from jaxqed.studies.count_files import read_counts
    from jaxqed.studies.counts import Counts
    from jaxqed.studies.error_budget import ErrorBudget, Sensitivity, error_budget
    from jaxqed.studies.events import read_events
    from jaxqed.studies.fit import fit
    from jaxqed.studies.fit_result import Fit
    from jaxqed.studies.stream import read_sweep, sweep_to_csv
    from jaxqed.studies.sweep import sweep

__version__ = "0.2.0"

# A scoped switch would silently lose digits under the caller's own jit or grad.
if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

# These load on first use, because xarray, SciPy, Optax and Matplotlib are slow to import.
_SUBPACKAGES = ("analysis", "optimize", "plot")
_HOMES = {
    "Counts": "studies.counts",
    "ErrorBudget": "studies.error_budget",
    "DecodedEstimate": "models.wide.model",
    "DecodedRates": "models.wide.model",
    "EstimatedTradeoff": "models.wide.model",
    "EstimatedModel": "models.circuit.estimate",
    "EstimatedRates": "models.circuit.estimate",
    "Fit": "studies.fit_result",
    "Sensitivity": "studies.error_budget",
    "error_budget": "studies.error_budget",
    "fit": "studies.fit",
    "read_counts": "studies.count_files",
    "read_sweep": "studies.stream",
    "read_events": "studies.events",
    "sinter_decoders": "models.decoding.plugin",
    "sweep": "studies.sweep",
    "sweep_to_csv": "studies.stream",
}

__all__ = [
    "BatchError",
    "CircuitModel",
    "CircuitRates",
    "Code",
    "Cost",
    "Counts",
    "CycleModel",
    "DecodedEstimate",
    "DecodedRates",
    "ErrorBudget",
    "EstimatedModel",
    "EstimatedRates",
    "EstimatedTradeoff",
    "FirstOrder",
    "Fit",
    "JaxqedError",
    "JaxqedWarning",
    "LeftOut",
    "Location",
    "MitigatedRates",
    "Rates",
    "SampledRates",
    "SampledRun",
    "SampledTradeoff",
    "Sensitivity",
    "State",
    "TooLargeError",
    "Tradeoff",
    "Trajectory",
    "add_noise",
    "analysis",
    "enable_cache",
    "error_budget",
    "fit",
    "flagged_check",
    "from_qiskit",
    "optimize",
    "paper_check",
    "plot",
    "read_circuit",
    "read_counts",
    "read_events",
    "read_sweep",
    "sinter_decoders",
    "sweep",
    "sweep_to_csv",
]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"jaxqed.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxqed.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxqed' has no attribute {name!r}")


class _FormerHome(types.ModuleType):
    """A module in which the pickles of an earlier release look for some results."""

    def __getattr__(self, name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(sys.modules[__name__], name)


sys.modules.update({n: _FormerHome(n) for n in ("jaxqed.engine.faults", "jaxqed.models.budget")})


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
