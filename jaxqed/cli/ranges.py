"""Numbers, lists and ranges as they are typed."""

import math
import re

import numpy as np

from jaxqed import limits
from jaxqed.errors import JaxqedError, shorten

_FORMS = "Write a number, a list (1e-3,2e-3), FROM:TO, FROM:TO:COUNT or FROM:TO:COUNT:log."


def parse_number(text: str, name: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise JaxqedError(f"{name} is {shorten(text)!r}. Give a number, such as 1e-3.") from None


def parse_values(text: str, name: str, whole: bool = False) -> np.ndarray:
    """A list of numbers and ranges, ends included. With `whole`, a COUNT of points is rounded."""
    parts, total = [], 0
    for item in text.split(","):
        parts.append(_parse_item(item.strip(), f"{name} {shorten(text)!r}", whole))
        total += len(parts[-1])
        limits.require_at_most(total, limits.AXIS_POINTS, f"values of {name}", "Use fewer.")
    return np.concatenate(parts)


def _parse_item(item: str, name: str, whole: bool) -> np.ndarray:
    fields = item.lower().split(":")
    spacing = fields.pop().strip() if len(fields) == 4 else "lin"
    try:
        numbers = [float(field) for field in fields]
    except ValueError:
        numbers = []
    if (
        not 1 <= len(numbers) <= 3
        or spacing not in ("lin", "log")
        or not all(map(math.isfinite, numbers))
    ):
        raise JaxqedError(f"Cannot read {name}. {_FORMS}")
    if len(numbers) == 1:
        return np.array(numbers)
    start, stop = numbers[:2]
    if start > stop:
        raise JaxqedError(f"The range in {name} is reversed. Put the smaller end first.")
    if len(numbers) == 2 and (start % 1 or stop % 1):
        raise JaxqedError(f"FROM:TO counts in whole steps. Add a number of points to {name}.")
    count = numbers[2] if len(numbers) == 3 else min(stop - start + 1, 1e300)
    if count % 1 or count < 1 + (start < stop):
        raise JaxqedError(
            f"The range in {name} cannot hold its ends. Give a whole COUNT of 2 or more."
        )
    limits.require_at_most(
        int(count), limits.AXIS_POINTS, f"values in {name}", "Use FROM:TO:COUNT:log."
    )
    if max(-start, stop) > 1e300 or (spacing == "log" and start <= 0):
        raise JaxqedError(f"The ends in {name} are out of range. A log range starts above 0.")
    values = (np.geomspace if spacing == "log" else np.linspace)(start, stop, int(count))
    return np.unique(values.round() if whole and not (start % 1 or stop % 1) else values)


def parse_indices(text: str, name: str) -> list[int]:
    if not re.fullmatch(r"[0-9:,\s-]+", text):
        raise JaxqedError(f"Cannot read {name} {shorten(text)!r}. Write indices like 0,3,8:11.")
    return [int(value) for value in parse_values(text, name, whole=True)]


def parse_pairs(items: list[str] | None, name: str) -> dict[str, str]:
    """KEY=VALUE arguments. The last '=' divides them, because a tag may hold one."""
    pairs: dict[str, str] = {}
    for item in items or []:
        key, _, value = item.rpartition("=")
        if not key or key in pairs:
            raise JaxqedError(
                f"Cannot use {name} {shorten(item)!r}. Write KEY=VALUE, once for each key."
            )
        pairs[key] = value
    return pairs
