"""`jaxqed optimize budget`."""

import argparse
from typing import Any

import jaxqed
from jaxqed.cli import advice, options, output, subjects
from jaxqed.cli.pictures import picture, require_picture
from jaxqed.cli.ranges import parse_number, parse_pairs
from jaxqed.errors import JaxqedError
from jaxqed.models.validity import MAX_REJECTION


def add_rejection_limit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-rejection",
        type=float,
        default=MAX_REJECTION,
        metavar="P",
        help="the most that one cycle may reject (default 0.5)",
    )


def register(commands: Any) -> None:
    parser = options.add_command(
        commands,
        "budget",
        "which noise to improve, or how much of it can be tolerated",
        "optimize budget 4,2,2 --m 10 --cost p2=2 --cost eta=1 --total 1.5",
        run,
    )
    question = parser.add_mutually_exclusive_group(required=True)
    question.add_argument(
        "--total", type=float, metavar="X", help="spend this much as well as possible"
    )
    question.add_argument(
        "--meet",
        type=float,
        metavar="X",
        help="find the loosest noise whose metric meets this target",
    )
    question.add_argument(
        "--break-even", action="store_true", help="find the factor on the noise at which SE = 1/4"
    )
    parser.add_argument(
        "--cost",
        action="append",
        metavar="KEY=X",
        help="the price of a tenfold improvement in a class",
    )
    parser.add_argument(
        "--bound", action="append", metavar="KEY=LEAST:MOST", help="the range of a class"
    )
    parser.add_argument(
        "--metric",
        choices=["logical_error", "acceptance", "efficiency"],
        help="what to improve (default logical_error)",
    )
    parser.add_argument(
        "--m",
        type=float,
        help="the interval (default: optimised too for efficiency or with --depth, else 1)",
    )
    parser.add_argument(
        "--depth", type=float, metavar="N", help="rate a job of N layers instead of one cycle"
    )
    parser.add_argument(
        "--steps", type=int, metavar="N", help="the most steps of the optimiser (default 5000)"
    )
    add_rejection_limit(parser)
    options.add_model(parser, cycle=True, circuit=True)
    options.add_outputs(parser, "the spending")


def run(args: argparse.Namespace) -> int:
    require_picture(args.plot)
    model = subjects.load_model(args)
    noise = subjects.load_noise(args, model)
    if args.break_even:
        advice.warn_if_unused(args, "with --break-even", "metric", "steps")
        _break_even(args, model, noise)
        return 0
    args.metric = args.metric or "logical_error"
    costs = {
        key: parse_number(text, f"The cost of {key}")
        for key, text in parse_pairs(args.cost, "--cost").items()
    }
    if not costs:
        raise JaxqedError("Name the classes that can change, each with its price: --cost p2=1.")
    bounds: dict[str, Any] = {
        key: [parse_number(end, f"A bound of {key}") for end in text.split(":")]
        for key, text in parse_pairs(args.bound, "--bound").items()
    }
    per_cycle = model.evaluator.repeats and args.metric != "efficiency" and args.depth is None
    solve = jaxqed.optimize.loosest if args.total is None else jaxqed.optimize.budget
    found = solve(
        model,
        noise,
        costs,
        args.meet if args.total is None else args.total,
        metric=args.metric,
        m=1 if args.m is None and per_cycle else args.m,
        depth=args.depth,
        bounds=bounds,
        max_rejection=args.max_rejection,
        steps=5000 if args.steps is None else args.steps,
    )
    if args.json:
        output.print_json({**vars(found), "metric": args.metric, "method": model.evaluator.method})
    if found.noise is None or found.spend is None or found.marginal_values is None:
        return 1
    title = f"{args.subject}: {args.metric.replace('_', ' ')} {output.number(found.value)}"
    title += " (estimate)" * bool(args.estimate)
    title += "" if found.m is None else f" at m = {found.m}"
    if args.plot:
        with picture(args.plot, title, 1) as [ax]:
            jaxqed.plot.allocation(found, ax)
    if not args.json:
        output.say(f"{title}. The optimiser converged in {found.steps} steps.")
        advice.say_cycles(args.depth, found.m)
        output.table(
            ["class", "value", "spend", "metric's change for one more unit"],
            [
                (key, found.noise[key], found.spend[key], found.marginal_values[key])
                for key in costs
            ],
        )
        output.say(f"Limits that bind: {', '.join(found.binding or ['none'])}.")
        if found.uncertainty:
            output.say(advice.inexact_job(found.uncertainty))
    return 0


def _break_even(args: argparse.Namespace, model: Any, noise: dict[str, float]) -> None:
    if not model.evaluator.repeats or args.cost or args.bound or args.plot or args.depth:
        raise JaxqedError("--break-even takes a code, its noise and --m. Leave the rest out.")
    found = jaxqed.optimize.break_even(model, noise, args.m, max_rejection=args.max_rejection)
    if args.json:
        output.print_json(found)
        return
    output.say(
        f"SE reaches 1/4 (it is {output.number(found.efficiency)}) at "
        f"{output.number(found.factor)} times the noise: "
        f"{subjects.describe(found.noise)}, with m = {found.m:g}. "
        f"Detection wins at {'weaker' if found.wins_below else 'stronger'} noise."
    )
