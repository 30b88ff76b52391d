"""What `jaxqed circuit` says of a result: its table, its notes and its trade-off curve."""

import argparse
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxqed.cli import output
from jaxqed.decoders.protocol import DECIBEL, SAME_GAP
from jaxqed.models.circuit.model import CircuitModel
from jaxqed.models.results import Tradeoff

_LISTED = 30  # entries of a curve that still fit a screen


def rows(model: CircuitModel, result: dict[str, Any]) -> Iterator[tuple[str, Any, str]]:
    wrong = "flipped" if model.decoder is None else "decoded wrongly"
    kept = "shots in which no post-selected detector fires"
    if model.evaluator.selection.observables or model.evaluator.selection.values:
        kept = "shots that pass the post-selection"
    if model.min_gap:
        kept += ", and whose gap is large enough"
    yield "acceptance", result["acceptance"], kept
    if "acceptance_error" in result:
        yield "acceptance error", result["acceptance_error"], "its standard error"
    yield "discard", result["discard"], "all other shots"
    yield "logical error", result["logical_error"], f"accepted shots with any observable {wrong}"
    if "standard_error" in result:
        yield "standard error", result["standard_error"], "of the logical error"
    if "bias" in result:
        yield "bias", result["bias"], "the part of that which more samples would not remove"
    for j, error in enumerate(result.get("observable_errors", ())):
        yield f"observable {j}", error, f"accepted shots with it {wrong}"
    for j, mean in enumerate(result.get("expectations", ())):
        yield f"expectation {j}", mean, "the mean of (-1)^parity in accepted shots"


def notes(args: argparse.Namespace, model: CircuitModel, result: dict[str, Any]) -> list[str]:
    found = [*_on_method(result), *_on_decoding(args, model), *_on_absences(args, model, result)]
    found += [model.leakage_rule] if model.leakage_rule else []
    return found + (model.evaluator.remarks() if result["method"] == "exact" else [])


def _on_method(result: dict[str, Any]) -> Iterator[str]:
    if result["method"] == "estimate":
        trust = "can" if result["reliable"] else "cannot"
        yield f"These rates are an estimate, and its error bar {trust} be trusted."
    elif result["method"] == "sampled":
        text = (
            f"These rates are sampled: {result['errors']:,} errors in {result['accepted']:,} "
            f"accepted shots, of {result['sampled_shots']:,}."
        )
        if not math.isnan(result["high"]):
            bounds = f"{result['low']:.3g} to {result['high']:.3g}"
            text += f" At 95%, the logical error lies from {bounds}."
        yield text


def _on_decoding(args: argparse.Namespace, model: CircuitModel) -> Iterator[str]:
    others = model.detectors - len(model.postselected)
    subject = "The other detector is" if others == 1 else f"The other {others} detectors are"
    if model.decoder is None:
        if others:
            yield (
                f"{subject} summed out and nothing was decoded, so the logical error is the "
                "undecoded one of the raw observables. To decode, use --decoder."
            )
        return
    if others:
        yield (
            f"{subject} decoded ({model.decoder}). The decoder is built for the written noise, and "
            "stays fixed as the noise varies."
        )
    elif model.detectors:
        chosen = args.postselect is not None or args.postselect_if is not None
        example = "" if chosen else ", as with --postselect none"
        yield f"No detector is left to decode. Post-select fewer{example}."
    if model.min_gap:
        yield (
            f"Shots with a gap below {model.min_gap:.4g} ({model.min_gap / DECIBEL:.4g} dB) are "
            "rejected."
        )
    if model.left_out is not None:
        yield from model.left_out.remarks()


def _on_absences(
    args: argparse.Namespace, model: CircuitModel, result: dict[str, Any]
) -> Iterator[str]:
    if not model.detectors and not model.evaluator.selection.observables and not model.min_gap:
        remedy = "Add DETECTOR lines"
        remedy += ", or for OpenQASM --check-bits" if args.check_bits is None else ""
        remedy += ", or for a state preparation --code" if args.code is None else ""
        yield f"The circuit has no detectors, so every shot is accepted. {remedy}."
    if not model.observables:
        yield "The circuit has no observables, so there is no logical error."
    elif result.get("observable_errors") == []:
        yield "The observables have no joint noiseless value, so there is no logical error."
    if not result["acceptance"] and result["method"] == "exact":
        if model.observables and not math.isnan(result["logical_error"]):
            yield "The acceptance is too small for a float. The logical error is still exact."
        else:
            yield "The acceptance is zero: no shot survives, so no logical error is defined."


def print_failures(result: dict[str, Any]) -> None:
    if result.get("fault_distance") is not None:
        output.say(f"The fewest faults found to give a logical error: {result['fault_distance']}.")
        output.table(["faults", "share of the error"], result["shares"].items())
        sets = [(found["share"], "; ".join(found["locations"])) for found in result["failing_sets"]]
        output.table(["share", "likeliest failing sets"], sets)


def curve_steps(curve: Tradeoff, decibels: float = 1) -> dict[str, list[Any]]:
    """A short curve whole. Of a long one, the first entry at or past each step in the gap.

    The step is 1 for an exact curve. One with error bars is read in `decibels`, as published.
    """
    gaps = np.asarray(curve.gap)
    shown: Any = slice(None)
    if len(gaps) > _LISTED:
        steps = (gaps + SAME_GAP) / (decibels * DECIBEL) if _has_errors(curve) else gaps
        shown = np.unique(np.floor(steps), return_index=True)[1]
    return {name: np.asarray(values)[shown].tolist() for name, values in vars(curve).items()}


def print_curve(curve: Tradeoff) -> None:
    steps = curve_steps(curve, decibels=5)
    columns = {
        "least gap": steps["gap"],
        "in dB": [f"{gap / DECIBEL:.1f}" for gap in steps["gap"]],
        "acceptance": steps["acceptance"],
        "logical error": steps["logical_error"],
    }
    for name in ("standard_error", "errors"):
        if name in steps:
            columns[name.replace("_", " ")] = steps[name]
    if "reliable" in steps:
        columns["reliable"] = ["yes" if trusted else "no" for trusted in steps["reliable"]]
    output.table(list(columns), zip(*columns.values(), strict=True))


def _has_errors(curve: Tradeoff) -> bool:
    return hasattr(curve, "standard_error")
