"""Whether sinter collected some counts in the way that a model describes.

sinter records a row's decoder by name, and its task as `strong_id`: a hash of the circuit, its
error model, the decoder's name, the post-selection and the metadata. A hash can confirm a guess,
but does not say what differs. So the usual post-selections are tried besides the model's own.
"""

import hashlib
import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import stim

from jaxqed.errors import JaxqedError, warn
from jaxqed.studies.counts import Counts

# Ours by sinter's names. Without a cut, "gap-matching" predicts what plain matching does.
_SINTERS_NAMES = {
    "matching": "pymatching",
    "gap-matching": "pymatching",
    "correlated-matching": "pymatching-correlated",
    "optimal": "jaxqed",
}
# These predict no flip, and the second discards a shot if any detector fires.
_NO_DECODER = ("vacuous", "perfectionist", "none", "raw", "")
_SHA256 = re.compile("[0-9a-f]{64}")
_METADATA = "<metadata>"  # keeps the metadata's place in the text that is hashed
_KEY_ORDERS = 720  # every order of six keys


def compare_with_sinter(model: Any, counts: Counts) -> list[str]:
    """Refuse counts of another decoder or task, warn where in doubt, and return notes."""
    if not hasattr(model, "postselected"):
        return []
    notes = _compare_decoders(model, counts)
    is_confirmed = _compare_tasks(model, counts)
    if is_confirmed:
        return ["sinter's strong_id confirms the circuit and the post-selection.", *notes]
    doubts = []
    was_decoded = counts.decoder is not None and counts.decoder.lower() not in _NO_DECODER
    none_discarded = (counts.accepted == counts.shots).all()
    if was_decoded and model.postselected and none_discarded:
        doubts.append(
            f"The counts were decoded with {counts.decoder} and have no discards, but the model "
            "post-selects. If sinter did not, use postselect='none' (--postselect none), with "
            "that decoder."
        )
    if is_confirmed is not None:
        doubts.append(
            "No row's strong_id is that of this circuit with this post-selection. Another "
            "strength of noise or version of Stim explains that; any other difference makes the "
            "fit wrong."
        )
    for doubt in doubts:
        warn(doubt)
    return [*doubts, *notes]


def _compare_decoders(model: Any, counts: Counts) -> list[str]:
    if counts.decoder is None:
        return []
    theirs = counts.decoder.lower()
    if len(model.postselected) == model.detectors:
        return []  # no decoder ever sees an event
    if theirs == "perfectionist":
        raise JaxqedError(
            "The counts are sinter's perfectionist's, which discards a shot if any detector "
            "fires. Post-select them all in the model too."
        )
    ours = getattr(model, "decoder", None)
    if ours is None and theirs in _NO_DECODER:
        return []
    notes = []
    if np.ptp(counts.scale):
        notes.append("sinter builds a decoder for each row's noise; the model has one for all.")
    if ours is not None and not isinstance(ours, str):
        return [*notes, f"The model's decoder is taken to be the counts' {counts.decoder}."]

    import sinter

    theirs = "vacuous" if theirs in _NO_DECODER else _SINTERS_NAMES.get(theirs, theirs)
    is_built_in = theirs in (*sinter.BUILT_IN_DECODERS, "jaxqed")
    if is_built_in and getattr(model, "min_gap", None):
        raise JaxqedError(
            f"The counts were decoded with {counts.decoder}, which rejects no shot for its gap. "
            "Leave out min_gap (--min-gap)."
        )
    if _SINTERS_NAMES.get(ours or "", ours) == theirs:
        return notes
    if ours is not None and not is_built_in:
        doubt = f"The counts' decoder, {counts.decoder}, is taken to be the model's {ours}."
        warn(f"{doubt} If it is not, give the model that sinter.Decoder.")
        return [*notes, doubt]
    name = next((own for own, other in _SINTERS_NAMES.items() if other == theirs), theirs)
    remedy = f"decoder={name!r} (--decoder {name})" if is_built_in else "that sinter.Decoder"
    raise JaxqedError(
        f"The counts were decoded with {counts.decoder}, but the model has "
        f"{'no decoder' if ours is None else f'the decoder {ours}'}, so their errors are not its "
        f"errors. Give it {remedy}."
    )


def _compare_tasks(model: Any, counts: Counts) -> bool | None:
    """Whether some row is the model's task, or None if there is nothing to compare."""
    circuit = getattr(model, "circuit", None)
    rows = {name: i for i, name in enumerate(counts.strong_ids) if _SHA256.fullmatch(name)}
    if not rows or counts.decoder is None or not isinstance(circuit, stim.Circuit):
        return None
    error_model = _sinters_error_model(circuit)
    if error_model is None:
        return None

    spellings = {name: _spellings(counts.metadata[row]) for name, row in rows.items()}

    def rows_of(detectors: Any, observables: Any) -> list[int]:
        """The rows that are of this circuit with this post-selection."""
        import sinter

        masks = _masks(detectors, circuit.num_detectors)
        if counts.decoder == "perfectionist" and len(detectors) == circuit.num_detectors:
            masks.append(None)
        found = []
        for mask in masks:
            for observables_mask in _masks(observables, circuit.num_observables):
                task = sinter.Task(
                    circuit=circuit,
                    decoder=counts.decoder,
                    detector_error_model=error_model,
                    postselection_mask=mask,
                    postselected_observables_mask=observables_mask,
                    json_metadata=_METADATA,
                )
                found += [rows[name] for name in _ids_of(task, spellings)]
        return found

    if own := rows_of(model.postselected, model.evaluator.selection.observables):
        _require_one_task(counts, own, [*rows.values()])
        return True
    coordinates = circuit.get_detector_coordinates()
    usual = {
        "none": [],
        "all": range(circuit.num_detectors),
        "marked": [index for index, place in coordinates.items() if any(place[3:4])],
    }
    for name, detectors in usual.items():
        if rows_of(detectors, ()):
            decoding = "" if name == "all" else f", and decoded with {counts.decoder}"
            raise JaxqedError(
                "The counts' strong_id shows another post-selection than the model's: sinter ran "
                f"this circuit with postselect={name!r} (--postselect {name}){decoding}. "
                "Build the model so."
            )
    return False


def _spellings(metadata: Any) -> list[bytes]:
    """The metadata as it may have been hashed. The CSV sorts its keys, but the hash does not."""
    if not isinstance(metadata, dict):
        return [json.dumps(metadata).encode()]
    orders = itertools.islice(itertools.permutations(metadata.items()), _KEY_ORDERS)
    return [json.dumps(dict(order)).encode() for order in orders]


def _ids_of(task: Any, spellings: dict[str, list[bytes]]) -> Iterator[str]:
    """The ids that are those of `task`, once a spelling of their own metadata is put in."""
    before, _, after = task.strong_id_bytes().rpartition(json.dumps(_METADATA).encode())
    start = hashlib.sha256(before)  # the long part, which is hashed once
    for strong_id, texts in spellings.items():
        for text in texts:
            digest = start.copy()
            digest.update(text + after)
            if digest.hexdigest() == strong_id:
                yield strong_id


def _require_one_task(counts: Counts, own: list[int], rows: list[int]) -> None:
    """Rows at the noise of the model's own task must be that task too."""
    for row in rows:
        if row not in own and counts.scale[row] in counts.scale[own]:
            raise JaxqedError(
                f"By its strong_id, {counts.places[own[0]]} is this model's task, but "
                f"{counts.places[row]} has another circuit or post-selection. Remove its rows."
            )


def _masks(indices: Any, count: int) -> list[np.ndarray | None]:
    """The ways in which a task can hold this post-selection. They hash differently."""
    mask = np.packbits(np.isin(np.arange(count), list(indices)), bitorder="little")
    return [mask] if mask.any() else [None, mask]


def _sinters_error_model(circuit: stim.Circuit) -> stim.DetectorErrorModel | None:
    """The first that Stim can build, in the order in which sinter asks."""
    for options in ({"decompose_errors": True}, {}, {"flatten_loops": True}):
        try:
            return circuit.detector_error_model(approximate_disjoint_errors=True, **options)
        except ValueError:
            continue
    return None
