"""`jaxqed analyze`."""

import argparse
import math
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxqed.cli import advice, error_budget, options, output, subjects
from jaxqed.cli.origins import Origin, origins
from jaxqed.cli.pictures import picture, require_picture
from jaxqed.engine.progress import reporting
from jaxqed.errors import JaxqedError
from jaxqed.models.compilation import jitted
from jaxqed.models.cycle.check_and_gate import BUILT_IN_CHECKS
from jaxqed.models.cycle.model import CycleModel
from jaxqed.models.results import FirstOrder, Rates, Trajectory
from jaxqed.models.validity import PEC_THRESHOLD, Validity

_PLOTTED_CYCLES = 20
_LISTED_CYCLES = 20
_DOUBTS = {
    None: "",
    "max_rejection": "Over half of the shots are rejected in each cycle, and there SE loses its "
    "meaning.",
    "mixing": "Over a third of the survivors are wrong, and there SE loses its meaning.",
}


def register(commands: Any) -> None:
    parser = options.add_command(
        commands,
        "analyze",
        "rejection, logical error and efficiency of a code's cycle",
        "analyze 4,2,2 --eps 1e-3 --m 100 --cycles 5",
        run,
    )
    options.add_model(parser, cycle=True, circuit=False)
    parser.add_argument("--m", type=float, default=1, help="gate layers between checks (default 1)")
    parser.add_argument(
        "--cycles", type=int, metavar="T", help="also follow the state for T cycles"
    )
    options.add_survivors(parser)
    error_budget.add_budget(parser)
    options.add_outputs(parser, "the trajectory, and the budget")


def run(args: argparse.Namespace) -> None:
    require_picture(args.plot)
    model = subjects.load_cycle(args)
    m = int(args.m) if args.m % 1 == 0 else args.m
    noise = subjects.load_noise(args, model)
    cycles = args.cycles
    if cycles is None and args.survivors is not None:
        raise JaxqedError("--survivors needs the length of the job. Give --cycles too.")
    if cycles is None and args.plot:
        cycles = _PLOTTED_CYCLES if model.code.n <= 16 else 2
    # The trajectory is first because it is the likeliest to be refused.
    path = None if cycles is None else model.trajectory(noise, m, cycles)
    evaluator = model.evaluator
    job = partial(jitted(type(evaluator).rates, evaluator), evaluator.check({**noise, "m": m}))
    found = output.watched("rates", model.cost(), lambda progress: reporting(progress, job))
    found = jax.device_get(found)  # or each comparison below would need a program
    evaluator.review(found)
    rates = Rates(*(found[name] for name in evaluator.rate_names))
    doubt = _DOUBTS[Validity().broken(*np.nan_to_num([found["rejection"], found["infidelity"]]))]
    first = None if model.leakage_rule else model.first_order()
    budget, _ = error_budget.find_budget(args, model, noise, m)
    shots = advice.shots_entry(args, path.acceptance[-1]) if path else {}
    gates = _origins(args, model, noise) if budget else []
    title = f"{model.code.name} at {subjects.describe({**noise, 'm': m})}"
    if args.plot and path:
        from jaxqed import plot

        with picture(args.plot, title, 4 if budget else 2) as panels:
            plot.trajectory(path, "acceptance", panels[0])
            plot.trajectory(path, "infidelity", panels[1])
            if budget:
                error_budget.draw_budget(budget, args.worst, panels[2:])
    if args.json:
        result: dict[str, Any] = {
            "code": model.code.name,
            "n": model.code.n,
            "k": model.code.k,
            "noise": noise,
            "m": m,
        }
        result |= vars(rates) | (vars(first) if first else advice.rule_entry(model))
        result |= shots | {"method": "exact"}
        result["beats_pec"] = not doubt and bool(rates.efficiency > PEC_THRESHOLD)
        result["notes"] = [doubt] if doubt else []
        if path:
            result["trajectory"] = path
        if budget:
            result["budget"] = error_budget.budget_json(budget, args.worst, gates)
        output.print_json(result)
        return
    output.say(f"{title} (n = {model.code.n}, k = {model.code.k})")
    _print_rates(rates, first, doubt)
    advice.say_rule(model)
    advice.say_baseline(args, model)
    if path:
        _print_trajectory(path)
        advice.say_shots(args, shots, f" of {cycles:,} cycles")
    if budget:
        error_budget.print_budget(budget, args.worst, gates)


def _origins(args: argparse.Namespace, model: CycleModel, noise: dict[str, float]) -> list[Origin]:
    solver, check = model.evaluator.solver_for(noise), args.check
    files = None if check in BUILT_IN_CHECKS else check, args.gate
    stages = zip((solver.check, solver.gate), files, strict=True)
    return [origin for stage, path in stages for origin in origins(stage.operations, path)]


def _print_rates(rates: Rates, first: FirstOrder | None, doubt: str) -> None:
    when = "each cycle after the first" if first else "the second cycle"
    rows = [
        ("rejection", rates.rejection, f"shots lost in {when}"),
        ("logical error", rates.logical_error, "survivors that go wrong in such a cycle"),
        ("physical error", rates.physical_error, "the baseline: m layers without a check"),
        ("efficiency SE", rates.efficiency, "error removed for each shot lost"),
    ]
    if first:
        rows += [
            ("alpha", first.alpha, "first-order rejection, per unit of check noise"),
            ("beta", first.beta, "first-order rejection, per layer and unit of eta"),
            ("gamma", first.gamma, "first-order logical error, per unit of check noise"),
            ("leakage l_1", first.leakage, "first-order errors that pass their own check"),
        ]
    output.table(["quantity", "value", "meaning"], rows)
    if math.isnan(rates.rejection):
        output.say("No shot passes the first check, so the rates of the second are undefined.")
    elif math.isnan(rates.efficiency):
        why = "nothing is rejected" if not rates.rejection else "no accepted shot is correct"
        output.say(f"SE is undefined, because {why}.")
    elif rates.efficiency > PEC_THRESHOLD and doubt:
        output.say("SE is above 1/4, but that shows no advantage.")
    elif rates.efficiency > PEC_THRESHOLD:
        output.say("SE passes 1/4: detection before PEC needs fewer shots than PEC alone.")
    else:
        output.say(
            "SE does not pass 1/4: PEC alone needs fewer shots. See 'jaxqed optimize interval'."
        )
    if doubt:
        output.say(doubt)
    if first and first.gate_gamma > 0:
        output.say(
            "The hypothesis c_prop < d fails: single gate faults add "
            f"{output.number(first.gate_gamma)} m eta to the logical error."
        )


def _print_trajectory(path: Trajectory) -> None:
    columns = [values.tolist() for values in (path.acceptance, path.correctness, path.infidelity)]
    last = len(columns[0]) - 1
    stride = max(1, math.ceil(last / _LISTED_CYCLES))
    shown = [*range(0, last, stride), last]
    output.table(
        ["cycle", "acceptance", "correctness", "infidelity"],
        [(t, *(c[t] for c in columns)) for t in shown],
    )
