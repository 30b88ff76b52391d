"""`jaxqed lump`."""

import argparse
from typing import Any

import jaxqed
from jaxqed.cli import options, output, subjects
from jaxqed.cli.pictures import picture, require_picture
from jaxqed.engine.convolution import matmul

_PRINTED_ORBITS = 16


def register(commands: Any) -> None:
    parser = options.add_command(
        commands,
        "lump",
        "a code's symmetry orbits and its quotient chain",
        "lump steane --m 10",
        run,
    )
    options.add_model(parser, cycle=True, circuit=False)
    parser.add_argument("--m", type=float, default=1, help="gate layers between checks (default 1)")
    options.add_outputs(parser, "the quotient chain")


def run(args: argparse.Namespace) -> None:
    require_picture(args.plot)
    analysis = jaxqed.analysis
    model = subjects.load_cycle(args)
    code = model.code
    noise = subjects.load_noise(args, model)
    real = model.cycle_kernel(noise, args.m)
    group = analysis.symmetry(code)
    eps = noise.get("eps", subjects.DEFAULT_STRENGTH)
    eta = noise.get("eta", subjects.DEFAULT_STRENGTH)
    gates = jaxqed.CycleModel(code).gate_kernel({"eta": eta}, args.m)
    symmetric = matmul(analysis.symmetric_check(code, eps, eps), gates)
    quotient = analysis.lump(symmetric, group.orbits)
    lumping = analysis.approximate_lumping(real, group.orbits)
    title = f"{code.name}: {len(real)} states lump to {len(quotient)}"
    title += f" under a group of order {group.order}"
    if args.plot:
        with picture(args.plot, title, 1, 7.5) as [ax]:
            jaxqed.plot.chain(quotient, group.descriptions, ax)
    if args.json:
        output.print_json(
            {
                "code": code.name,
                "noise": noise,
                "m": args.m,
                "group_order": group.order,
                "generators": group.generators,
                "orbit_sizes": group.orbit_sizes,
                "orbits": group.orbits,
                "descriptions": group.descriptions,
                "quotient": quotient,
                "averaged_quotient": lumping.quotient,
                "defect": lumping.defect,
            }
        )
        return
    output.say(title)
    numbers = range(len(quotient))
    output.table(
        ["orbit", "size", "states"],
        zip(numbers, group.orbit_sizes, group.descriptions, strict=True),
    )
    if len(quotient) <= _PRINTED_ORBITS:
        output.say(
            "The exact quotient of the symmetric model: an ideal check between two depolarizing "
            f"layers of strength {eps:g}, after {args.m:g} of strength {eta:g}."
        )
        rows = [(i, *(f"{p:.3g}" for p in row)) for i, row in enumerate(quotient.tolist())]
        output.table(["to \\ from", *map(str, numbers)], rows)
    else:
        output.say("The quotient is too wide to print; --json has it.")
    output.say(
        f"The real circuit's lumping defect is delta = {output.number(lumping.defect)}. After t "
        "cycles, its averaged quotient is within t delta of it."
    )
