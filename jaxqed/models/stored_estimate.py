"""An estimate as plain data: dicts, lists, numbers, strings and NumPy arrays, with a version.

Its pickle names `opened` and no other part of the project, so the classes inside may change. If a
field that is stored here changes, raise `VERSION` and convert the older form in `opened`.
"""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from jaxqed.engine.estimation.flips import Chains, Flips, Spanned
from jaxqed.engine.estimation.sample import Sample
from jaxqed.engine.estimation.sums import Sums
from jaxqed.engine.problem import Channel
from jaxqed.errors import JaxqedError
from jaxqed.faults.marks.hidden import HiddenStates
from jaxqed.faults.table import FaultTable, Location, with_paulis
from jaxqed.models.circuit.postselection import Selection

VERSION = 1


class Contents(NamedTuple):
    """All that an `EstimatedModel` is made from."""

    key: str  # its fingerprint
    table: FaultTable
    selection: Selection
    sums: Sums
    cases: np.ndarray
    signs: np.ndarray | None


def plain(contents: Contents) -> dict[str, Any]:
    sums = contents.sums
    return contents._asdict() | {
        "version": VERSION,
        "table": plain_table(contents.table),
        "selection": contents.selection._asdict(),
        "sums": {
            "flips": vars(sums.flips)
            | {"spanned": sums.flips.spanned._asdict(), "chains": sums.flips.chains._asdict()},
            "steering": sums.steering,
            "failing": _fields(sums.failing),
            "harmless": _fields(sums.harmless),
        },
    }


def opened(stored: dict[str, Any]) -> Any:
    """Stored pickles name this function."""
    from jaxqed.models.circuit.estimate import EstimatedModel  # which imports this module

    if stored["version"] != VERSION:
        raise JaxqedError(
            f"This estimate was stored in format {stored['version']}, and this jaxqed reads format "
            f"{VERSION}. Upgrade jaxqed, or estimate again."
        )
    signs = stored["signs"]
    return EstimatedModel(
        stored["key"],
        opened_table(stored["table"]),
        Selection(**stored["selection"]),
        _sums(stored["sums"]),
        stored["cases"],
        lambda: signs,
    )


def _fields(record: Any) -> dict[str, Any]:
    """Those of a dataclass, without what it has cached."""
    return {field.name: getattr(record, field.name) for field in fields(record)}


def plain_table(table: FaultTable) -> dict[str, Any]:
    return _fields(table) | {
        "locations": [
            (*place._replace(qubits=(*place.qubits,)), place.paulis) for place in table.locations
        ],
        "channels": [tuple(channel) for channel in table.channels],
        "hidden": table.hidden and _fields(table.hidden),
    }


def opened_table(stored: dict[str, Any]) -> FaultTable:
    records: dict[str, Any] = {
        "hidden": stored["hidden"] and HiddenStates(**stored["hidden"]),
        "locations": tuple(
            Location(tick, name, with_paulis(qubits, paulis), tag, part)
            for tick, name, qubits, tag, part, paulis in stored["locations"]
        ),
        "channels": tuple(Channel(*channel) for channel in stored["channels"]),
    }
    return FaultTable(**stored | records)


def _sums(stored: dict[str, Any]) -> Sums:
    # Finding the flips again would be slow, and the samples depend on how they were numbered.
    flips = Flips.__new__(Flips)
    vars(flips).update(stored["flips"])
    flips.spanned = Spanned(**stored["flips"]["spanned"])
    flips.chains = Chains(**stored["flips"]["chains"])
    return Sums(
        flips, stored["steering"], Sample(**stored["failing"]), Sample(**stored["harmless"])
    )
