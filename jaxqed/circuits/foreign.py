"""Noise that other tools write into Stim's tags, and that would otherwise pass unseen."""

import re
from collections.abc import Iterable

from jaxqed.circuits.operations import Operation
from jaxqed.errors import shorten, warn

# Simulators of leakage also hang their rules on identities and measurements.
_FOREIGN_RULE = re.compile(r"\s*(LEAKAGE_|CONDITIONED_ON|LEVEL_TRANSITION|LOSS_)", re.IGNORECASE)


def warn_of_foreign_noise(operations: Iterable[Operation]) -> None:
    """One warning for all the instructions whose tags describe noise that is not known here."""
    foreign = [op for op in operations if op.tag and not op.is_marking and _is_foreign(op)]
    if foreign:
        others = f", as are {len(foreign) - 1:,} more like it" * (len(foreign) > 1)
        warn(
            f"The noise in {shorten(foreign[0])} is ignored{others}: only the tag describes it, "
            "and Stim ignores it too. Write it with Stim's channels, LEAKAGE, LOSS or "
            "I_ERROR[amplitude_damping]; if it is no noise, remove the tag."
        )


def _is_foreign(op: Operation) -> bool:
    if op.name in ("I_ERROR", "II_ERROR"):
        # Stim has these two for nothing else. The probability may be written in the tag itself.
        return not op.is_noisy and op.tag.strip().lower() != "noiseless"
    return bool(_FOREIGN_RULE.match(op.tag))
