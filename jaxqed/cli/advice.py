"""Answers that several commands add to their results."""

import argparse
from typing import Any

import jaxqed
from jaxqed.cli import output
from jaxqed.errors import warn
from jaxqed.models.cycle.model import CycleModel
from jaxqed.models.interface import Model


def shots_entry(args: argparse.Namespace, acceptance: Any) -> dict[str, int]:
    if args.survivors is None:
        return {}
    return {"shots": jaxqed.analysis.shots_needed(float(acceptance), args.survivors)}


def say_shots(args: argparse.Namespace, entry: dict[str, int], what: str = "") -> None:
    if entry:
        output.say(
            f"Submit {entry['shots']:,} shots{what} for {args.survivors:,} accepted ones, with 99% "
            "confidence."
        )


def say_baseline(args: argparse.Namespace, model: CycleModel) -> None:
    if model.code.k > 1 and args.baseline is None:
        output.say(
            f"The baseline is one bare qubit, but the code holds {model.code.k}. To "
            "compare with no "
            "encoding, use --baseline unencoded."
        )


def rule_entry(model: Model) -> dict[str, str]:
    """Tools differ on what leakage means, so a result that has any names its rule."""
    rule = getattr(model, "leakage_rule", None)
    return {"leakage_rule": rule} if rule else {}


def say_rule(model: Model) -> None:
    if entry := rule_entry(model):
        output.say(entry["leakage_rule"])


def inexact_job(uncertainty: float) -> str:
    return (
        "This job is too large to follow exactly. Its last cycles are exact, and the others count "
        f"at their steady rates; the error is uncertain by about {100 * uncertainty:.2g}% "
        "of itself."
    )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def say_cycles(depth: float | None, m: float | None) -> None:
    """Where a job's checks fall, if its intervals are not all m."""
    if depth and m and (rest := depth % m):
        whole = f"{counted(int(depth // m), 'interval')} of {m:g} layers, then " * (depth > m)
        output.say(f"The job has {whole}one interval of {rest:g}. Each ends in a check.")


def warn_if_unused(args: argparse.Namespace, needed: str, *options: str) -> None:
    """`options` have a value only if they were typed."""
    for option in options:
        if getattr(args, option) is not None:
            warn(f"--{option} has no effect {needed}.")
