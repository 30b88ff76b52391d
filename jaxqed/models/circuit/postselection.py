"""Which detectors and observables of a circuit reject a shot."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import stim

from jaxqed.circuits.reading import Source
from jaxqed.errors import JaxqedError, shorten, unknown, warn

Postselection = str | Iterable[Any] | Callable[[int, tuple[float, ...]], bool]

_TARGET = re.compile(r"\s*([DL]?)([0-9]{1,12})\s*(?:=\s*([01])\s*)?", re.IGNORECASE)


class Selection(NamedTuple):
    """The indices of what decides whether a shot is accepted.

    Each must keep its usual value, unless `values` names it, as in ("L1", 1), with another.
    """

    detectors: tuple[int, ...]
    observables: tuple[int, ...] = ()
    values: tuple[tuple[str, int], ...] = ()

    def names(self) -> list[str]:
        """The same selection, as `postselect` takes it."""
        names = [*(f"D{i}" for i in self.detectors), *(f"L{j}" for j in self.observables)]
        values = dict(self.values)
        return [f"{name}={values[name]}" if name in values else name for name in names]

    def rows(self, detectors: int, observables: int) -> "Rows":
        """The same in a table with so many detectors, and then so many observables."""
        rejecting = set(self.observables)
        return Rows(
            required=(*self.detectors, *(detectors + j for j in self.observables)),
            judged=tuple(detectors + j for j in range(observables) if j not in rejecting),
            chosen={
                int(name[1:]) + detectors * (name[0] == "L"): bool(v) for name, v in self.values
            },
        )


class Rows(NamedTuple):
    """The `required` rows reject a shot, and a flip of any `judged` row makes it wrong."""

    required: tuple[int, ...]
    judged: tuple[int, ...]
    chosen: Mapping[int, bool]  # the parity that some of the required rows must have


def selection_of(source: Source, which: Postselection, packed: Any = None) -> Selection:
    """`packed` is a mask with eight detectors in each byte, as sinter has them."""
    count = source.num_detectors
    if packed is not None:
        if not isinstance(which, str) or which != "all":
            raise JaxqedError("Both postselect and postselection_mask are given. Keep one.")
        return Selection(_unpacked(packed, count))
    if isinstance(which, bytes | bytearray):
        which = np.frombuffer(which, np.uint8)
    if getattr(which, "dtype", None) == np.uint8 and np.shape(which) == (-(-count // 8),):  # type: ignore[arg-type]
        warn(
            "postselect is read as detector indices, but it has the type and the length of "
            "sinter's bit-packed mask. Pass a mask as postselection_mask, or indices as a list."
        )
    if isinstance(which, str) and any(map(str.isdigit, which)):
        which = which.split(",")
    if isinstance(which, Iterable) and not isinstance(which, str | range | np.ndarray):
        which = list(which)
        if any(isinstance(item, str | stim.DemTarget) for item in which):
            return _named(source, which)
    return Selection(_selected_detectors(source, which))


def _unpacked(packed: Any, count: int) -> tuple[int, ...]:
    mask = np.frombuffer(packed, np.uint8) if isinstance(packed, bytes) else np.asarray(packed)
    size = -(-count // 8)
    if mask.dtype != np.uint8 or mask.shape != (size,):
        raise JaxqedError(
            f"postselection_mask has type {mask.dtype} and shape {mask.shape}. Give {size} bytes "
            f"(uint8) for {count} detectors, or pass Booleans or indices as postselect."
        )
    indices = np.flatnonzero(np.unpackbits(mask, bitorder="little"))
    for index in indices[indices >= count]:
        _refuse_index(index, count)
    return tuple(indices.tolist())


def _named(source: Source, items: list[Any]) -> Selection:
    detectors = []
    observables = set()
    values: dict[str, str | None] = {}
    for item in items:
        if not (match := _TARGET.fullmatch(str(item))):
            raise JaxqedError(
                f"Cannot post-select on {shorten(repr(item))}. Name detectors and observables "
                "like 'D0' and 'L1', or with the parity that they must have, like 'L1=1'."
            )
        kind, index = match[1].upper() or "D", int(match[2])
        if values.setdefault(f"{kind}{index}", match[3]) != match[3]:
            raise JaxqedError(f"The post-selection gives {kind}{index} two conditions. Keep one.")
        if kind == "D":
            detectors.append(index)
        elif index < source.num_observables:
            observables.add(index)
        else:
            raise JaxqedError(
                f"Cannot post-select on {item}: the circuit has {source.num_observables} "
                "observables, numbered from L0."
            )
    return Selection(
        _selected_detectors(source, detectors),
        tuple(sorted(observables)),
        tuple(sorted((name, int(value)) for name, value in values.items() if value)),
    )


def _selected_detectors(source: Source, which: Postselection) -> tuple[int, ...]:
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
