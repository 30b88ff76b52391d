"""`jaxqed fit`."""

import argparse
import math
from typing import Any

import jax
import numpy as np

import jaxqed
from jaxqed.cli import options, output, subjects
from jaxqed.cli.pictures import picture, require_picture
from jaxqed.errors import JaxqedError
from jaxqed.files.shots import FORMATS, shots_format
from jaxqed.files.text import read_text
from jaxqed.studies.events import CONTENTS


def register(commands: Any) -> None:
    parser = options.add_command(
        commands,
        "fit",
        "maximum-likelihood noise from measured counts",
        "fit 4,2,2 counts.csv",
        run,
    )
    options.add_model(parser, cycle=True, circuit=True)
    parser.add_argument(
        "counts",
        metavar="COUNTS",
        help="a table (m, cycle, shots, accepted, correct), Qiskit's counts as JSON, or "
        "shots in one of Stim's formats",
    )
    parser.add_argument(
        "--vary",
        nargs="+",
        metavar="KEY",
        help="the parameters to fit (default: eps and eta, scale, or for events the "
        "classes); given noise stays fixed",
    )
    parser.add_argument(
        "--independent", action="store_true", help="each row of the table is its own experiment"
    )
    parser.add_argument(
        "--format",
        type=str.lower,
        choices=FORMATS,
        help="Stim's format of a file of shots (default: its ending)",
    )
    parser.add_argument(
        "--holds",
        choices=CONTENTS,
        help="what each of its shots holds; measurements are converted to events",
    )
    options.add_outputs(parser, "the counts and the fitted acceptance")


def _data(args: argparse.Namespace, model: Any) -> Any:
    """The counts or the detection events in the file."""
    from jaxqed.hardware.outcomes import is_qiskit_counts

    if args.format or args.holds or shots_format(args.counts):
        if model.evaluator.repeats:
            raise JaxqedError(
                f"{args.counts} has single shots, which need the circuit that gave them. Give its "
                "file in place of the code, or a table of cycle, shots and accepted."
            )
        if args.independent or args.plot:
            raise JaxqedError("--independent and --plot are for tables of counts. Leave them out.")
        return jaxqed.read_events(args.counts, model, args.format, holds=args.holds)
    try:
        read_text(args.counts)
    except JaxqedError as error:
        raise JaxqedError(f"{error} If it holds Stim's shots, give their --format.") from None
    if not is_qiskit_counts(args.counts):
        return jaxqed.read_counts(args.counts, args.independent)
    if model.evaluator.repeats:
        raise JaxqedError(
            f"{args.counts} has Qiskit's counts, which need the circuit that gave them. Give its "
            "OpenQASM file in place of the code, or a table of cycle, shots and accepted."
        )
    if args.independent:
        raise JaxqedError("--independent is for tables of counts. Leave it out.")
    return jaxqed.Counts.from_qiskit(
        args.counts, subjects.load_circuit(args) if args.estimate else model
    )


def _compared(model: Any, counts: Any, fixed: dict[str, float], fitted: dict[str, float]) -> Any:
    """For a circuit's counts: the measured rates, and those at the written and fitted noise."""
    if model.evaluator.repeats or not isinstance(counts, jaxqed.Counts):
        return {}
    read = ~np.isnan(counts.correct)

    def pooled(accepted: np.ndarray, wrong: np.ndarray) -> dict[str, float]:
        error = wrong[read].sum() / accepted[read].sum() if accepted[read].any() else math.nan
        return {"acceptance": accepted.sum() / counts.shots.sum(), "logical_error": error}

    def expected(noise: dict[str, float]) -> dict[str, float]:
        scales = counts.scale * noise.get("scale", 1)
        # Traced, a scale that takes a probability past 1 gives NaN instead of an error.
        rates = jax.lax.map(lambda scale: model.rates({**noise, "scale": scale}), scales)
        accepted = counts.shots * np.asarray(rates.acceptance)
        return pooled(accepted, accepted * np.asarray(rates.logical_error))

    measured = pooled(counts.accepted, counts.accepted - counts.correct)
    return {"measured": measured, "predicted": expected(fixed), "fitted": expected(fixed | fitted)}


def run(args: argparse.Namespace) -> None:
    require_picture(args.plot)
    model = subjects.load_model(args)
    counts = _data(args, model)
    found = jaxqed.fit(model, counts, args.vary, fixed=subjects.typed_noise(args))
    title = f"{args.subject} fitted to {found.shots:,} shots in {args.counts}"
    if args.estimate:
        title += " (estimate)"
    compared = _compared(model, counts, subjects.typed_noise(args), found.noise)
    if args.plot:
        with picture(args.plot, f"{title}: {subjects.describe(found.noise)}", 1) as [ax]:
            jaxqed.plot.fit(found, counts, ax)
    if args.json:
        output.print_json({**vars(found), **compared, "method": model.evaluator.method})
        return
    output.say(title)
    rows = [(key, value, found.standard_errors[key]) for key, value in found.noise.items()]
    output.table(["parameter", "estimate", "standard error"], rows)
    if compared:
        rates = [
            (rate.replace("_", " "), *(column[rate] for column in compared.values()))
            for rate in compared["measured"]
        ]
        output.table(["over all rows", *compared], rates)
    if not math.isnan(found.deviance):
        output.say(
            f"Goodness of fit: deviance {found.deviance:.4g} on "
            f"{found.degrees_of_freedom} degrees of freedom; "
            f"the p-value is {output.number(found.p_value)}."
        )
    for text in found.notes:
        output.say(text)
