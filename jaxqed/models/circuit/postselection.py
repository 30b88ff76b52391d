"""Which detectors of a circuit reject a shot."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxqed.circuits.reading import Source
from jaxqed.errors import JaxqedError, shorten, unknown

Postselection = str | Iterable[Any] | Callable[[int, tuple[float, ...]], bool]


def selected_detectors(source: Source, which: Postselection) -> tuple[int, ...]:
    count = source.num_detectors
    if isinstance(which, str):
        if which in ("all", "none"):
            return tuple(range(count * (which == "all")))
        if which != "marked":
            raise unknown("post-selection", which, ["all", "none", "marked"])
        which = _is_marked
    if callable(which):
        coordinates = source.get_detector_coordinates()
        return tuple(i for i in range(count) if which(i, tuple(coordinates[i])))
    if isinstance(which, range) and len(which) > count:
        _refuse_index(max(which[0], which[-1]), count)
    chosen = np.asarray(list(which) if isinstance(which, Iterable) else None)
    if chosen.dtype == bool and chosen.ndim == 1:
        if len(chosen) != count:
            raise JaxqedError(
                f"The post-selection mask has {len(chosen)} entries. Give {count}, one for each "
                "detector, or a list of indices."
            )
        return tuple(np.flatnonzero(chosen).tolist())
    if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise JaxqedError(
            f"Cannot post-select on {shorten(repr(which))}. Give 'all', 'none', 'marked', detector "
            "indices, a Boolean mask, or a function of a detector's index and coordinates."
        )
    for index in chosen[(chosen < 0) | (chosen >= count)]:
        _refuse_index(index, count)
    if len(set(chosen.tolist())) < len(chosen):
        raise JaxqedError(
            "The post-selection lists a detector twice. List each once; for a mask, use Booleans."
        )
    return tuple(sorted(chosen.tolist()))


def _is_marked(_: int, coordinates: tuple[float, ...]) -> bool:
    return len(coordinates) > 3 and coordinates[3] != 0


def _refuse_index(index: int, count: int) -> None:
    valid = f"Use indices from 0 to {count - 1}." if count else "It has none to post-select."
    raise JaxqedError(f"Detector index {index} is out of range for this circuit. {valid}")
