"""Pictures of results. Each function draws on `ax`, or on new axes, and returns the axes."""

from jaxqed.plot.cycles import intervals, trajectory, transient
from jaxqed.plot.decisions import allocation, error_budget, fit, schedule, tradeoff
from jaxqed.plot.grids import sweep
from jaxqed.plot.kernels import chain, kernel

__all__ = [
    "allocation",
    "chain",
    "error_budget",
    "fit",
    "intervals",
    "kernel",
    "schedule",
    "sweep",
    "tradeoff",
    "trajectory",
    "transient",
]
