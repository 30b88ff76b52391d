"""Detection events from a file of shots, which does not say what its bits are.

They may be the detectors, the detectors and then the observables, or the measurement results. Each
reading is tried, and one is taken only if the file rules the others out or makes them unlikely.
"""

import os
from typing import NamedTuple

import numpy as np
import stim

from jaxqed.errors import JaxqedError, unknown, warn
from jaxqed.faults.coherent import noiseless_parities
from jaxqed.files.shots import FORMATS, Columns, ShotFile, UnreadableError, shots_format
from jaxqed.models.circuit.model import CircuitModel

CONTENTS = ("events", "events+observables", "measurements")
# A random measurement result is 1 in half of the shots, so this share is reached when a fifth of
# them are random. Quieter events are never suspected of being measurements.
BUSY = 0.1
# The events that would have to miss a b8 file's padding by chance: a chance of about exp(-10).
_DECISIVE = 10


class _Reading(NamedTuple):
    events: np.ndarray
    observables: np.ndarray


def read_events(
    path: str | os.PathLike[str],
    model: CircuitModel,
    format: str | None = None,
    *,
    holds: str | None = None,
) -> np.ndarray:
    """Read detection events from a file in any of Stim's result formats.

    Args:
        path: The file.
        model: The model of the circuit that gave the shots.
        format: "01", "b8", "r8", "ptb64", "hits" or "dets". By default the file's ending decides,
            or else its text.
        holds: What a shot holds: "events", "events+observables", whose observables are dropped,
            or "measurements", which Stim converts. By default it is either of the first two, and a
            file is refused if that is unclear or if it looks like measurements.

    Returns:
        Booleans by (shot, detector).

    Example:
        >>> import jaxqed, pathlib, stim, tempfile
        >>> model = jaxqed.CircuitModel(stim.Circuit("M(0.1) 0 1\\nDETECTOR rec[-1] rec[-2]"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "results.01")
        ...     _ = path.write_text("00\\n10\\n11\\n")
        ...     jaxqed.read_events(path, model, holds="measurements").tolist()
        [[False], [True], [False]]
    """
    if not isinstance(model, CircuitModel):
        raise JaxqedError("Detection events belong to a whole circuit. Give a CircuitModel.")
    if not model.detectors:
        raise JaxqedError("The circuit has no detectors, so it has no events. Add DETECTOR lines.")
    if holds not in (None, *CONTENTS):
        raise unknown("content of a shot", holds, CONTENTS)
    format = format or shots_format(path)
    if format is None:
        raise JaxqedError(
            f"Cannot tell the format of {path}. Name it (--format), or end the file with it: "
            f"{', '.join(FORMATS)}."
        )
    if format not in FORMATS:
        raise unknown("format of events", format, FORMATS)
    file = ShotFile(path, format)
    events = _likeliest_events(file, model) if holds is None else _read(file, model, holds).events
    if not len(events):
        raise JaxqedError(f"No shots in {path}. Check that it is the file.")
    return events


def _read(file: ShotFile, model: CircuitModel, holds: str) -> _Reading:
    if holds == "measurements":
        events = _converted(file, model.circuit)
        return _Reading(events, events[:, :0])
    observables = model.observables if holds == "events+observables" else 0
    bits = file.read(Columns(detectors=model.detectors, observables=observables))
    return _Reading(bits[:, : model.detectors], bits[:, model.detectors :])


def _converted(file: ShotFile, circuit: stim.Circuit | stim.DetectorErrorModel) -> np.ndarray:
    """The detection events of a file of measurement results."""
    if not isinstance(circuit, stim.Circuit):
        raise UnreadableError("An error model has no measurements to convert. Give the circuit.")
    results = file.read(Columns(measurements=circuit.num_measurements))
    if circuit.num_sweep_bits:
        raise UnreadableError(
            f"The circuit has sweep bits, which {file.path} does not hold. Convert its "
            "measurements with 'stim m2d --sweep'."
        )
    # Stim's own noiseless values would be wrong for a circuit with T gates or rotations.
    converter = circuit.compile_m2d_converter(skip_reference_sample=True)
    parities = converter.convert(measurements=results, append_observables=False)
    return parities ^ noiseless_parities(circuit)[0]


def _likeliest_events(file: ShotFile, model: CircuitModel) -> np.ndarray:
    readings: dict[str, _Reading] = {}
    faults = []
    for holds in ("events", "events+observables"):
        try:
            readings[holds] = _read(file, model, holds)
        except UnreadableError as fault:
            faults.append(fault)
    _refuse_measurements(file, model, [reading.events for reading in readings.values()])
    if not readings:
        raise max(faults, key=lambda fault: fault.line)  # the reading that got furthest

    plain = readings.get("events")
    appended = readings.get("events+observables")
    if plain is not None and (appended is None or len(appended.events) == len(plain.events)):
        return plain.events
    assert appended is not None
    shots = len(appended.events)
    if plain is not None:
        # Were the file plain, events would fall where the other reading has its padding.
        width = model.detectors + model.observables
        padding = shots * (-width % 8) if file.format == "b8" else 0
        if plain.events.mean() * padding < _DECISIVE:
            raise JaxqedError(
                f"{file.path} holds either {len(plain.events):,} shots of events, or {shots:,} "
                "with their observables appended. Say which, with holds='events' or "
                "'events+observables' (--holds)."
            )
    warn(
        f"The observables in {file.path} are not used: it is read as {shots:,} shots of detection "
        "events with observables appended. If its bits are measurement results, pass "
        "holds='measurements' (--holds measurements)."
    )
    return appended.events


def _refuse_measurements(file: ShotFile, model: CircuitModel, readings: list[np.ndarray]) -> None:
    """Refuse a file that can only be measurements, or is far quieter when read as those."""
    if any(not events.size or events.mean() < BUSY for events in readings):
        return
    try:
        converted = _converted(file, model.circuit)
    except UnreadableError:
        return
    remedy = "Pass holds='measurements' (--holds measurements) to have Stim convert them"
    if not readings:
        raise JaxqedError(
            f"The shots in {file.path} do not fit the circuit's {model.detectors} detectors, but "
            f"they fit its measurements. {remedy}."
        )
    firing = min(events.mean() for events in readings)
    if converted.mean() < firing / 2:
        raise JaxqedError(
            f"{file.path} seems to hold measurement results: read as events, {firing:.0%} of the "
            f"detectors fire, and {converted.mean():.1%} when converted. {remedy}, or "
            "holds='events' if they are events."
        )
