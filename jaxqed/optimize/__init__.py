"""Decisions: how often to check, where to check, and which noise to improve."""

from jaxqed.optimize.allocation import Allocation, budget, loosest
from jaxqed.optimize.crossing import BreakEven, break_even
from jaxqed.optimize.intervals import BestInterval, interval
from jaxqed.optimize.jobs import Outcome
from jaxqed.optimize.schedules import BestSchedule, schedule

__all__ = [
    "Allocation",
    "BestInterval",
    "BestSchedule",
    "BreakEven",
    "Outcome",
    "break_even",
    "budget",
    "interval",
    "loosest",
    "schedule",
]
