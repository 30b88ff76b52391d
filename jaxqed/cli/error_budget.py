"""The error budget, as `analyze` and `circuit` show it."""

import argparse
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from jaxqed import limits
from jaxqed.arguments import Noise, as_count
from jaxqed.cli import advice, output
from jaxqed.cli.origins import Origin
from jaxqed.models.interface import Model
from jaxqed.studies.error_budget import ErrorBudget, budget_and_rates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RATES = ("logical_error", "discard")


def add_budget(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--budget", action="store_true", help="rank the noise classes and the worst locations"
    )
    parser.add_argument("--worst", type=int, metavar="N", help="locations to list (default 10)")


def find_budget(
    args: argparse.Namespace, model: Model, noise: Noise, m: float = 1
) -> tuple[ErrorBudget | None, dict[str, Any] | None]:
    """The budget and the rates that were found with it, if it is asked for."""
    if not args.budget and not getattr(args, "estimate", None):
        advice.warn_if_unused(args, "without --budget", "worst")
    args.worst = as_count(10 if args.worst is None else args.worst, "--worst")
    if not args.budget:
        return None, None
    # Two backward passes each take about three times as long as a value.
    one = model.cost()
    memory = max(one.memory, min(one.gradient_memory, limits.memory_limit()))
    cost = replace(one, memory=memory, seconds=7 * one.seconds)
    return output.watched("budget", cost, partial(budget_and_rates, model, noise, m))


def budget_json(budget: ErrorBudget, worst: int, origins: Sequence[Origin]) -> dict[str, Any]:
    def part(rate: str) -> dict[str, Any]:
        found = getattr(budget, rate)
        places = [
            {
                "name": str(budget.locations[i]),
                **budget.locations[i]._asdict(),
                **origins[i]._asdict(),
                "probability": budget.probabilities[i],
                "elasticity": found.elasticities[i],
                "slope": found.slopes[i],
            }
            for i in found.worst(worst)
        ]
        return {"classes": found.classes, "groups": found.groups, "locations": places}

    return {rate: part(rate) for rate in RATES}


def print_budget(budget: ErrorBudget, worst: int, origins: Sequence[Origin]) -> None:
    for rate in RATES:
        found, name = getattr(budget, rate), rate.replace("_", " ")
        if math.isnan(found.rate) or not found.rate:
            output.say(_no_budget(rate, found.rate))
            continue
        output.say(f"Budget of the {name}: a 1% cut in p cuts it by this many percent.")
        output.table(["class", "d log(rate) / d log(p)"], found.groups.items())
        output.table(
            ["worst locations", "p", "d log(rate) / d log(p)", "gate"],
            [
                (
                    str(budget.locations[i]),
                    budget.probabilities[i],
                    found.elasticities[i],
                    str(origins[i]),
                )
                for i in found.worst(worst)
            ],
        )


def draw_budget(budget: ErrorBudget, worst: int, panels: list["Axes"]) -> None:
    from jaxqed import plot

    for rate, ax in zip(RATES, panels, strict=True):
        if (value := getattr(budget, rate).rate) > 0:
            plot.error_budget(budget, rate, ax, worst=min(worst, 12))
        else:
            ax.text(0.5, 0.5, _no_budget(rate, value), ha="center")
            ax.set_axis_off()


def _no_budget(rate: str, value: float) -> str:
    return f"The {rate.replace('_', ' ')} is {output.number(value)}, so it has no budget."
