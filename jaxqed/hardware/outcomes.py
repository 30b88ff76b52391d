"""Qiskit's counts of bit strings, as accepted and correct shots."""

import json
import numbers
import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import Any

import stim

from jaxqed.errors import JaxqedError, shorten, warn
from jaxqed.files.text import read_text
from jaxqed.hardware.circuits import BITS_TAG

_EXAMPLE = "Give what get_counts() returns, such as {'00 1': 25}, or a JSON file of it."


def is_qiskit_counts(path: str | os.PathLike[str]) -> bool:
    """Whether a file of counts holds Qiskit's dictionary, or a list of them, and not a table."""
    return bool(re.match(r"[\s\[]*\{", read_text(path)))


def classified(
    counts: Any,
    circuit: stim.Circuit,
    postselected: Collection[int] | None,
    noiseless_parities: Callable[[stim.Circuit], Any],
) -> list[tuple[int, int, int]]:
    """The shots, the accepted and the correct ones, in each dictionary of counts."""
    masks, width = _parities(circuit)
    signs = noiseless_parities(circuit)
    checks, observables = ([*zip(m, s, strict=True)] for m, s in zip(masks, signs, strict=True))
    checks = checks if postselected is None else [checks[i] for i in postselected]

    def noiseless(value: int, parities: list[tuple[int, Any]]) -> bool:
        return all((value & mask).bit_count() % 2 == sign for mask, sign in parities)

    rows = []
    dictionaries = _dictionaries(counts)
    for own in dictionaries:
        shots = [(_value(key, width), _count(key, count)) for key, count in own.items()]
        accepted = [(value, n) for value, n in shots if noiseless(value, checks)]
        correct = sum(n for value, n in accepted if noiseless(value, observables))
        rows.append((sum(n for _, n in shots), sum(n for _, n in accepted), correct))
    _warn_of_narrow_integers([key for own in dictionaries for key in own], width)
    return rows


def _warn_of_narrow_integers(keys: list[Any], width: int) -> None:
    """An integer does not say how many bits it has, so one register's looks like the whole."""
    if not all(isinstance(key, numbers.Integral) for key in keys):
        return
    used = int(max(keys)).bit_length()
    if used < width:
        warn(
            f"The outcomes are integers that need only {used} of the circuit's {width} bits, so "
            "they may cover only one register. Give bit strings of all registers; from a Sampler, "
            "use result.join_data().get_counts()."
        )


def _parities(circuit: stim.Circuit) -> tuple[list[list[int]], int]:
    """The mask of classical bits of each detector and each observable, and the number of bits."""
    masks: dict[str, list[int]] = {"DETECTOR": [], "OBSERVABLE_INCLUDE": []}
    width = 0
    for item in circuit if isinstance(circuit, stim.Circuit) else ():
        if item.name in masks and (found := BITS_TAG.fullmatch(item.tag)):
            masks[item.name].append(sum(1 << int(bit) for bit in found[1].split("+")))
            width = int(found[2])
    if not width or [*map(len, masks.values())] != [circuit.num_detectors, circuit.num_observables]:
        raise JaxqedError(
            "The circuit does not say which classical bits its detectors and observables read. "
            "Make it from Qiskit or OpenQASM, with checks and observables (--check-bits, "
            "--observable-bits)."
        )
    return [*masks.values()], width


def _dictionaries(counts: Any) -> list[Mapping[Any, Any]]:
    if isinstance(counts, str | os.PathLike):
        try:
            # Python prints a dictionary with single quotes.
            text = read_text(counts).replace("'", '"')
            counts = json.loads(text, object_pairs_hook=_without_repeats)
        except (json.JSONDecodeError, RecursionError) as error:
            raise JaxqedError(f"Cannot read {counts} as JSON: {error}. {_EXAMPLE}") from None
    found = [*counts] if isinstance(counts, list | tuple) else [counts]
    found = [own.get("counts", own) if isinstance(own, Mapping) else own for own in found]
    if not found or not all(isinstance(own, Mapping) and own for own in found):
        raise JaxqedError(f"The counts are {shorten(repr(counts))}. {_EXAMPLE}")
    return found


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, times in Counter(key for key, _ in pairs).items():
        if times > 1:
            raise JaxqedError(f"The counts list {shorten(key)!r} {times} times. Add them up.")
    return dict(pairs)


def _value(key: Any, width: int) -> int:
    """An outcome as an integer whose bit j is classical bit j, the rightmost being bit 0."""
    text = hex(key) if isinstance(key, numbers.Integral) else re.sub(r"[\s_]", "", str(key)).lower()
    if not re.fullmatch("0x[0-9a-f]+|(?:0b)?[01]+", text):
        raise JaxqedError(f"The outcome {shorten(repr(key))} is not binary or hex. {_EXAMPLE}")
    value = int(text, 16 if "x" in text else 2)
    size = len(text) if text.isdigit() else max(value.bit_length(), width)
    if size != width:
        raise JaxqedError(
            f"The outcome {shorten(repr(key))} has {size} bits, and the circuit has {width}. Give "
            "all registers together; from a Sampler, use result.join_data().get_counts()."
        )
    return value


def _count(key: Any, count: Any) -> int:
    if not (isinstance(count, numbers.Real) and 0 <= float(count) < 2**63 and count % 1 == 0):
        raise JaxqedError(
            f"The count of {shorten(repr(key))} is {shorten(repr(count))}. Give whole numbers of "
            "shots, not text or probabilities."
        )
    return int(float(count))
