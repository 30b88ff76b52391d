"""`jaxqed circuit`."""

import argparse
import math
from functools import partial
from typing import Any

import numpy as np

from jaxqed.cli import error_budget, options, output
from jaxqed.cli.pictures import picture, require_picture
from jaxqed.models.circuit.model import CircuitModel
from jaxqed.models.results import CircuitRates


def register(commands: Any) -> None:
    parser = options.add_command(
        commands,
        "circuit",
        "exact acceptance and logical error of a Stim circuit",
        "circuit memory.stim --scale 2 --budget",
        run,
    )
    options.add_model(parser, cycle=False, circuit=True)
    error_budget.add_budget(parser)
    options.add_outputs(parser, "the budget, or without one the rates at weaker noise")


def run(args: argparse.Namespace) -> None:
    require_picture(args.plot)
    model = options.load_circuit(args)
    noise, cost = options.load_noise(args, model), model.cost()
    budget = error_budget.find_budget(args, model, noise)
    rates = output.watched("rates", cost, partial(model.rates, noise))
    each = [rates.logical_error] * model.observables
    if model.observables > 1:
        each = output.watched("observables", cost, partial(model.observable_errors, noise)).tolist()
    title, notes = f"{args.subject} at {options.describe(noise)}", _notes(model, rates)
    if args.plot:
        import jaxqed

        with picture(args.plot, title, 2, 6.5) as panels:
            if budget:
                error_budget.draw_budget(budget, args.worst, panels)
            else:
                scales = np.geomspace(0.1, 1, 9 if cost.seconds < 1 else 2) * (noise["scale"] or 1)
                grid = jaxqed.sweep(model, **{**noise, "scale": scales})  # type: ignore[arg-type]
                for rate, ax in zip(error_budget.RATES, panels, strict=True):
                    jaxqed.plot.sweep(grid, rate, ax)
    if args.json:
        result = {"file": args.subject, "noise": noise, **vars(rates), "observable_errors": each}
        result |= {"detectors": model.detectors, "postselected": len(model.postselected)}
        result |= {"width": cost.width, "notes": notes}
        output.print_json(
            result | ({"budget": error_budget.budget_json(budget, args.worst)} if budget else {})
        )
        return
    output.say(f"{title}: {len(model.postselected)} of {model.detectors} detectors post-selected")
    output.table(
        ["quantity", "value", "meaning"],
        [
            ("acceptance", rates.acceptance, "shots in which no post-selected detector fires"),
            ("discard", rates.discard, "all other shots"),
            ("logical error", rates.logical_error, "accepted shots with any observable flipped"),
            *(
                (f"observable {j}", error, "accepted shots with it flipped")
                for j, error in enumerate(each)
            ),
        ],
    )
    for text in notes:
        output.say(text)
    if budget:
        error_budget.print_budget(budget, args.worst)


def _notes(model: CircuitModel, rates: CircuitRates) -> list[str]:
    notes = []
    if others := model.detectors - len(model.postselected):
        notes.append(
            f"The other {others} detectors are summed out and nothing was decoded, so the logical "
            "error is that of the raw observables."
        )
    if not model.observables:
        notes.append("The circuit has no observables, so there is no logical error.")
    if not rates.acceptance:
        if model.observables and not math.isnan(rates.logical_error):
            notes.append(
                "The acceptance is too small for a float. The logical error is still exact."
            )
        else:
            notes.append(
                "The acceptance is zero: no shot survives, so no logical error is defined."
            )
    return notes
