"""`jaxqed fit`."""

import argparse
from typing import Any

import jaxqed
from jaxqed.cli import options, output
from jaxqed.cli.pictures import picture, require_picture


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
        metavar="COUNTS.csv",
        help="columns: m, cycle, shots, accepted, and optionally correct",
    )
    parser.add_argument(
        "--vary",
        nargs="+",
        metavar="KEY",
        help="the parameters to fit (default: eps and eta, or scale); given noise stays fixed",
    )
    options.add_outputs(parser, "the counts and the fitted acceptance")


def run(args: argparse.Namespace) -> None:
    require_picture(args.plot)
    counts, model = jaxqed.read_counts(args.counts), options.load_model(args)
    found = jaxqed.fit(model, counts, args.vary, fixed=options.typed_noise(args))
    title = f"{args.subject} fitted to {args.counts}"
    if args.plot:
        with picture(args.plot, title, 1) as [ax]:
            jaxqed.plot.fit(found, counts, ax)
    if args.json:
        output.print_json(found)
        return
    output.say(title)
    rows = [(key, value, found.standard_errors[key]) for key, value in found.noise.items()]
    output.table(["parameter", "estimate", "standard error"], rows)
    output.say(
        f"Goodness of fit: deviance {found.deviance:.4g} on {found.degrees_of_freedom} degrees of "
        f"freedom; the p-value is {output.number(found.p_value)}."
    )
    for text in found.notes:
        output.say(text)
