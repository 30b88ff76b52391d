"""`jaxqed optimize interval` and `schedule`."""

import argparse
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxqed
from jaxqed.cli import advice, options, output, subjects
from jaxqed.cli.commands import allocate
from jaxqed.cli.pictures import picture, require_picture
from jaxqed.cli.ranges import parse_number, parse_values
from jaxqed.errors import JaxqedError
from jaxqed.limits import JOB_LAYERS, require_at_most

if TYPE_CHECKING:
    from jaxqed.optimize import Outcome

_BINDING = {
    None: "No limit binds: this is an optimum inside them.",
    "max_rejection": "The answer lies on the rejection limit (--max-rejection), not at a peak.",
    "mixing": "The answer lies where a third of the survivors are wrong, not at a peak.",
    "max_m": "The answer lies on the limit of m (--max-m), not at a peak.",
    "min_acceptance": "The floor on acceptance binds; --min-acceptance moves it.",
}


def register(commands: Any) -> None:
    group = options.add_command(
        commands,
        "optimize",
        "the best interval, schedule or noise budget",
        "optimize interval 4,2,2",
    ).add_subparsers(title="questions", metavar="QUESTION", required=True)
    interval = options.add_command(
        group,
        "interval",
        "the best number of layers between checks",
        "optimize interval 4,2,2 --eps 1e-4",
        run_interval,
    )
    schedule = options.add_command(
        group,
        "schedule",
        "how many checks a job gets, and where",
        "optimize schedule 4,2,2 --layers 150x2e-4,50x3e-3",
        run_schedule,
    )
    interval.add_argument(
        "--objective",
        choices=["efficiency", "shot_cost", "error"],
        help="the last two need --depth (default: efficiency, or with --depth shot_cost)",
    )
    interval.add_argument("--depth", type=int, metavar="N", help="the layers in the job")
    interval.add_argument(
        "--max-m", type=int, default=10**9, metavar="M", help="the longest interval to try"
    )
    schedule.add_argument(
        "--objective",
        default="shot_cost",
        choices=["shot_cost", "error"],
        help="what to make least (default shot_cost)",
    )
    schedule.add_argument(
        "--layers",
        required=True,
        help="N equal layers, or a list of each layer's eta, in which 50x1e-3 is 50 of them",
    )
    for parser, shown in ((interval, "the objective against m"), (schedule, "the intervals")):
        parser.add_argument(
            "--min-acceptance",
            type=float,
            default=0,
            metavar="P",
            help="a floor on the job's acceptance",
        )
        allocate.add_rejection_limit(parser)
        options.add_survivors(parser)
        options.add_model(parser, cycle=True, circuit=False)
        options.add_outputs(parser, shown)
    allocate.register(group)


def run_interval(args: argparse.Namespace) -> None:
    require_picture(args.plot)
    model = subjects.load_cycle(args)
    noise = subjects.load_noise(args, model)
    args.objective = args.objective or ("efficiency" if args.depth is None else "shot_cost")
    if args.survivors is not None and args.depth is None:
        raise JaxqedError("--survivors needs the length of the job. Give --depth too.")
    best = jaxqed.optimize.interval(
        model,
        noise,
        args.objective,
        max_rejection=args.max_rejection,
        max_m=args.max_m,
        depth=args.depth,
        min_acceptance=args.min_acceptance,
    )
    shots = advice.shots_entry(args, best.outcome.acceptance) if best.outcome else {}
    title = f"{model.code.name} at {subjects.describe(noise)}"
    if args.plot:
        with picture(args.plot, title, 1) as [ax]:
            _draw_objective(args, model, noise, best, ax)
    if args.json:
        asked = {"objective": args.objective, "noise": noise}
        output.print_json(vars(best) | asked | shots | advice.rule_entry(model))
        return
    output.say(
        f"{title}: the best interval for {args.objective.replace('_', ' ')} is m = {best.m}."
    )
    advice.say_cycles(args.depth, best.m)
    rates = [
        ("efficiency SE", best.efficiency),
        ("rejection", best.rejection),
        ("logical error", best.logical_error),
    ]
    output.table(["in the second cycle" if model.leakage_rule else "in each cycle", "value"], rates)
    if best.outcome:
        _print_outcomes({"value": best.outcome})
    advice.say_shots(args, shots)
    advice.say_rule(model)
    output.say(_BINDING[best.binding])
    if best.binding not in (None, "min_acceptance") and best.m < best.largest_m:
        output.say(f"One check fewer would need an interval past m = {best.largest_m}.")
    output.say(
        f"{'Some' if best.beats_pec else 'No'} interval up to m = {best.largest_m} "
        "reaches SE > 1/4."
    )
    advice.say_baseline(args, model)


def _draw_objective(args: argparse.Namespace, model: Any, noise: Any, best: Any, ax: Any) -> None:
    lengths = np.unique([*np.linspace(1, best.largest_m, 60).round().astype(int), best.m]).tolist()
    if args.depth is None:
        jaxqed.plot.intervals(model, noise, lengths, ax=ax)
        ax.plot(best.m, best.efficiency, "o", label=f"best: m = {best.m}")
    else:
        from jaxqed.optimize.jobs import Job, even_runs

        job = Job(model.evaluator, noise, args.depth)
        field = "infidelity" if args.objective == "error" else "log_shot_cost"
        values = [getattr(job.outcome(even_runs(args.depth, m)), field) for m in lengths]
        ax.plot(lengths, values)
        ax.plot(best.m, getattr(best.outcome, field), "o", label=f"best: m = {best.m}")
        name = "error (infidelity)" if args.objective == "error" else "log shot cost"
        ax.set(xlabel="layers between checks, m", ylabel=f"{name} of the job")
    ax.legend()


def _parse_layers(text: str) -> int | list[float]:
    if text.strip().isdecimal() and len(text) < 100:
        return int(text)
    layers: list[float] = []
    for item in text.lower().split(","):
        repeats, times, value = item.rpartition("x")
        count = parse_number(repeats, "A count in --layers") if times else 1
        if not count >= 1 or count % 1:
            raise JaxqedError(f"Cannot read {item!r} in --layers. Write COUNTxETA, like 50x1e-3.")
        values = parse_values(value, "--layers").tolist()
        require_at_most(len(layers) + int(count) * len(values), JOB_LAYERS, "layers", "Merge some.")
        layers += values * int(count)
    return layers


def run_schedule(args: argparse.Namespace) -> None:
    require_picture(args.plot)
    layers, model = _parse_layers(args.layers), subjects.load_cycle(args)
    noise = subjects.load_noise(args, model)
    best = jaxqed.optimize.schedule(
        model,
        noise,
        layers,
        args.objective,
        min_acceptance=args.min_acceptance,
        max_rejection=args.max_rejection,
    )
    shots = advice.shots_entry(args, best.outcome.acceptance)
    checks = advice.counted(len(best.checks), "check")
    title = f"{model.code.name}: {checks} in {best.checks[-1]} layers"
    if args.plot:
        with picture(args.plot, title, 1) as [ax]:
            jaxqed.plot.schedule(best, ax)
    if args.json:
        asked = {"objective": args.objective, "noise": noise}
        output.print_json(vars(best) | asked | shots | advice.rule_entry(model))
        return
    output.say(f"{title}, after layers {', '.join(map(str, best.checks))}.")
    _print_outcomes(
        {"best": best.outcome} | ({"evenly spaced": best.even_outcome} if best.even_outcome else {})
    )
    if best.even_checks:
        output.say(
            f"The best even spacing, with {advice.counted(len(best.even_checks), 'check')}, has "
            f"{output.number(best.gain)} times the {args.objective.replace('_', ' ')}."
        )
    else:
        output.say("No even spacing that was tried meets the limits.")
    advice.say_shots(args, shots)
    advice.say_rule(model)
    output.say(_BINDING[best.binding])
    if not best.exhaustive:
        output.say("There are too many schedules to try them all; this is the best that was found.")


def _print_outcomes(outcomes: dict[str, "Outcome"]) -> None:
    rows = [
        (name.replace("_", " "), *(getattr(outcome, name) for outcome in outcomes.values()))
        for name in ("acceptance", "infidelity", "log_shot_cost")
    ]
    output.table(["whole job", *outcomes], rows)
    if uncertainty := max(outcome.uncertainty for outcome in outcomes.values()):
        output.say(advice.inexact_job(uncertainty))
