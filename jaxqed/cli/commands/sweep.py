"""`jaxqed sweep`."""

import argparse
import math
from typing import Any

import jax
import numpy as np

import jaxqed
from jaxqed.cli import advice, hosts, options, output, subjects
from jaxqed.cli.pictures import picture, require_picture
from jaxqed.cli.ranges import parse_values
from jaxqed.errors import JaxqedError, unknown

_PANELS = 4


def register(commands: Any) -> None:
    parser = options.add_command(
        commands,
        "sweep",
        "a grid of noise and intervals, streamed to CSV",
        "sweep 4,2,2 --eps 1e-4:1e-2:100:log --eta 1e-3,2e-3 --m 1:100 --out grid.csv\n\n"
        "Any noise option takes a list (1e-3,2e-3), FROM:TO, FROM:TO:COUNT or FROM:TO:COUNT:log.\n"
        "A circuit's classes are swept by factors on them, as in --set tag:p2=0.5:2:4.\n"
        "Run the same command again to resume.",
        run,
    )
    options.add_model(parser, cycle=True, circuit=True)
    parser.add_argument("--m", metavar="RANGE", help="gate layers between checks (default 1)")
    parser.add_argument(
        "--out", required=True, metavar="FILE", help="the CSV file; its record goes in FILE.json"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace the file instead of resuming it"
    )
    parser.add_argument("--gradients", action="store_true", help="add the derivatives by the noise")
    parser.add_argument("--field", help="the rate to plot (default: efficiency, or logical_error)")
    options.add_outputs(parser, "curves, or a heat map")
    hosts.add_options(parser)


def run(args: argparse.Namespace) -> None:
    require_picture(args.plot)
    if not args.plot:
        advice.warn_if_unused(args, "without --plot", "field")
    axes: dict[str, Any] = {
        key: parse_values(text, key) for key, text in subjects.given_noise(args).items()
    }
    if args.m is not None:
        axes["m"] = parse_values(args.m, "m", whole=True)
    hosts.join(args)
    model = subjects.load_model(args)
    axes = subjects.with_defaults(model, axes)
    if model.evaluator.repeats:
        axes.setdefault("m", 1)
    # Every setting gets a column, so that the file says what was run.
    axes = {key: np.atleast_1d(values) for key, values in axes.items()}
    points = math.prod(map(len, axes.values()))
    first = jax.process_index() == 0
    if args.field not in (None, *model.evaluator.rate_names):
        raise unknown("field", args.field, model.evaluator.rate_names)
    if args.plot and points == 1:
        raise JaxqedError(
            "One point makes no plot. Give a range, such as --m 1:100 or --scale 1:4."
        )
    if first and (cost := model.cost()).fits and cost.seconds > 1:
        output.note(f"each of {points:,} points: predicted {cost}")
    with output.progress("sweep", points) as advance:
        computed = jaxqed.sweep_to_csv(
            model,
            args.out,
            overwrite=args.overwrite,
            gradients=args.gradients,
            progress=advance if first else None,
            **axes,
        )
    if not first:
        return
    if args.plot:
        _draw(args)
    if args.json:
        output.print_json(
            {
                "out": args.out,
                "points": points,
                "computed": computed,
                "method": model.evaluator.method,
                **advice.rule_entry(model),
            }
        )
    else:
        kept = f" ({points - computed:,} were already there)" if computed < points else ""
        output.say(f"{args.out} has all {points:,} points{kept}.")
        advice.say_rule(model)
        if args.estimate:
            output.say("They are estimates; see the columns standard_error and reliable.")


def _draw(args: argparse.Namespace) -> None:
    """The two longest axes are drawn. A third gives panels, and any others their first value."""
    grid = jaxqed.read_sweep(args.out).squeeze()
    spare = sorted(map(str, grid.dims), key=lambda name: -grid.sizes[name])[2:]
    grid = grid.isel(dict.fromkeys(spare[1:], 0))
    constant = {str(key): float(value) for key, value in grid.coords.items() if not value.ndim}
    count = grid.sizes[spare[0]] if spare else 1
    slices = np.unique(np.linspace(0, count - 1, _PANELS).round().astype(int))
    with picture(
        args.plot, f"{args.subject}  {subjects.describe(constant)}", len(slices)
    ) as panels:
        for index, ax in zip(slices, panels, strict=True):
            part = grid.isel({spare[0]: index}) if spare else grid
            jaxqed.plot.sweep(part, args.field, ax)
            if spare:
                ax.set_title(subjects.describe({spare[0]: float(part[spare[0]])}), parse_math=False)
