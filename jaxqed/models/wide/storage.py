"""An estimate as built-in values and NumPy arrays, so that its pickle outlives these classes."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from jaxqed.engine.estimation.flips import Flips
from jaxqed.engine.problem import Mask
from jaxqed.engine.shots.reading import Reader
from jaxqed.engine.shots.sample import Checked, Failing, Plain, ShotSample, Terms
from jaxqed.errors import JaxqedError
from jaxqed.faults.table import FaultTable
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.stored_estimate import opened_table, plain_table
from jaxqed.models.wide.evaluator import flips_of

_VERSION = 1
_PARTS = {"failing": Failing, "plain": Plain, "checked": Checked}


class Contents(NamedTuple):
    """All that an estimate is made of."""

    key: str
    table: FaultTable
    selection: Selection
    reader: Reader
    signs: np.ndarray  # the observables' noiseless means
    has_gaps: bool


def to_plain(contents: Contents) -> dict[str, Any]:
    sample = contents.reader.sample._asdict()
    for name in _PARTS:
        sample[name] = sample[name]._asdict() | {"terms": sample[name].terms._asdict()}
    return {
        "version": _VERSION,
        "key": contents.key,
        "table": plain_table(contents.table),
        "postselected_detectors": contents.selection.detectors,
        "postselected_observables": contents.selection.observables,
        "masks": list(contents.reader.flips.masks),
        "sample": sample,
        "signs": contents.signs,
        "has_gaps": contents.has_gaps,
    }


def from_plain(state: dict[str, Any]) -> Contents:
    if state["version"] > _VERSION:
        raise JaxqedError(
            f"This estimate was stored in format {state['version']}, and this release reads up to "
            f"{_VERSION}. Upgrade jaxqed."
        )
    table = opened_table(state["table"])
    selection = Selection(state["postselected_detectors"], state["postselected_observables"])
    flips = flips_of(table, selection)

    places = _places(state["masks"], flips)
    fields = dict(state["sample"])
    for name, record in _PARTS.items():
        terms = Terms(**fields[name]["terms"])
        terms = terms._replace(members=places[terms.members])
        fields[name] = record(**fields[name] | {"terms": terms})
    fields["steering"] = fields["steering"][np.argsort(places)]
    reader = Reader(flips, ShotSample(**fields))
    return Contents(state["key"], table, selection, reader, state["signs"], state["has_gaps"])


def _places(stored: list[Mask], flips: Flips) -> np.ndarray:
    """The index in `flips` of each stored flip: another release may number them differently."""
    present = {name: i for i, name in enumerate(_names(flips.masks))}
    names = _names(stored)
    if present.keys() != set(names):
        raise JaxqedError("This estimate's faults do not match its circuit. Estimate it again.")
    return np.array([present[name] for name in names], np.int32)


def _names(masks: list[Mask]) -> list[tuple[Mask, int]]:
    """Each mask, with the number of times that it came before."""
    seen = Counter[Mask]()
    names = []
    for mask in masks:
        names.append((mask, seen[mask]))
        seen[mask] += 1
    return names
