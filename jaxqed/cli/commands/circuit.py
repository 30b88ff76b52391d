"""`jaxqed circuit`."""

import argparse
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import stim

import jaxqed
from jaxqed.circuits.operations import Operation, rewritten, unroll
from jaxqed.cli import advice, error_budget, hosts, options, output, subjects
from jaxqed.cli.origins import Origin, origins
from jaxqed.cli.pictures import picture, require_picture
from jaxqed.errors import JaxqedError
from jaxqed.faults.source import UndecidedError
from jaxqed.models.circuit.model import CircuitModel
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.results import Tradeoff

_LISTED = 30


def register(commands: Any) -> None:
    parser = options.add_command(
        commands,
        "circuit",
        "acceptance and logical error of a whole circuit",
        "circuit memory.stim --scale 2 --budget",
        run,
    )
    options.add_model(parser, cycle=False, circuit=True)
    parser.add_argument(
        "--expectations", action="store_true", help="give each observable's mean in accepted shots"
    )
    parser.add_argument(
        "--tradeoff",
        action="store_true",
        help="give acceptance and error as doubtful syndromes are rejected",
    )
    parser.add_argument(
        "--sample", type=int, metavar="N", help="sample N shots, for too many decoded detectors"
    )
    options.add_survivors(parser)
    error_budget.add_budget(parser)
    options.add_outputs(parser, "the budget, the trade-off, or else the rates at weaker noise")
    hosts.add_options(parser)


def _require_compatible(args: argparse.Namespace) -> None:
    refused = {"estimate": ["sample", "expectations", "tradeoff"]}
    refused["sample"] = ["budget", "expectations", "tradeoff", "plot"]
    given = {name for name, value in vars(args).items() if value is not None and value is not False}
    for method in given & refused.keys():
        for other in given.intersection(refused[method]):
            raise JaxqedError(f"--{other} does not go with --{method}. Leave one of them out.")
    if "plot" in given and (args.distributed or args.coordinator) and not args.budget:
        raise JaxqedError("On several hosts, only --budget can be plotted. Leave --plot out.")
    if "seed" in given and not given & refused.keys():
        raise JaxqedError("Exact rates need no seed. Leave --seed out.")


def run(args: argparse.Namespace) -> None:
    require_picture(args.plot)
    _require_compatible(args)
    hosts.join(args)
    whole = subjects.load_circuit(args)
    model, noise = subjects.estimated(args, whole), subjects.load_noise(args, whole)
    model = _with_rates(whole, noise) if args.expectations else model
    budget = error_budget.find_budget(args, model, noise)
    if args.sample is not None:
        with output.progress("sampling", args.sample) as advance:
            found = vars(whole.sampled(args.sample, noise, seed=args.seed or 0, progress=advance))
        result = {"method": "sampled", **found}
        result["sampled_shots"] = result.pop("shots")
    else:
        result = (
            _estimate(args, model, noise) if args.estimate else _exact(args, whole, model, noise)
        )
    shots = advice.shots_entry(args, result["acceptance"])
    curve, notes = whole.tradeoff(noise) if args.tradeoff else None, _notes(whole, result)
    gates = _origins(args, whole) if budget else []
    title = f"{args.subject} at {subjects.describe(noise | subjects.class_chances(args))}"
    title += "" if result["method"] == "exact" else f" ({result['method']})"
    if jax.process_index():
        return
    if args.plot:
        _draw(args, title, model, noise, budget, curve)
    if args.json:
        result = {"file": args.subject, "noise": noise, **result, **shots, "notes": notes}
        result |= {"class_probabilities": subjects.class_chances(args)}
        result |= {"detectors": whole.detectors, "postselected": len(whole.postselected)}
        result |= {"decoder": whole.decoder} | ({"tradeoff": _steps(curve)} if curve else {})
        result |= {"budget": error_budget.budget_json(budget, args.worst, gates)} if budget else {}
        output.print_json(result)
        return
    output.say(f"{title}: {len(whole.postselected)} of {whole.detectors} detectors post-selected")
    output.table(["quantity", "value", "meaning"], _rows(whole, result))
    for text in notes:
        output.say(text)
    advice.say_shots(args, shots)
    if args.estimate:
        _print_failures(result)
    if curve:
        output.table(
            ["least gap", "acceptance", "logical error"], zip(*_steps(curve).values(), strict=True)
        )
    if budget:
        error_budget.print_budget(budget, args.worst, gates)


def _with_rates(model: CircuitModel, noise: dict[str, float]) -> CircuitModel:
    """The model, or if its observables have only means, the same with just those post-selected."""
    try:
        jax.eval_shape(model.evaluator.rates, model.evaluator.check(noise))
    except UndecidedError:
        kept = model.evaluator.selection.observables

        def renumbered(op: Operation) -> list[Operation]:
            if op.name != "OBSERVABLE_INCLUDE":
                return [op]
            return [op._replace(args=(i,)) for i, j in enumerate(kept) if j == op.args[0]]

        names = Selection(model.postselected, tuple(range(len(kept)))).names()
        return CircuitModel(stim.Circuit(rewritten(model.circuit, renumbered)), names)
    return model


def _exact(
    args: argparse.Namespace, model: CircuitModel, rated: CircuitModel, noise: dict[str, float]
) -> dict[str, Any]:
    cost = model.cost()
    rates = output.watched("rates", cost, partial(rated.rates, noise))
    each = [rates.logical_error] * model.observables * (rated is model)
    if len(each) > 1 or (each and model.evaluator.selection.observables):
        each = output.watched("observables", cost, partial(model.observable_errors, noise)).tolist()
    result = {"method": "exact", "width": cost.width, **vars(rates), "observable_errors": each}
    if args.expectations:
        job = partial(model.expectations, noise)
        result["expectations"] = output.watched("expectations", cost, job).tolist()
    return result


def _estimate(args: argparse.Namespace, model: Any, noise: dict[str, float]) -> dict[str, Any]:
    sets = [
        {"share": found.share, "locations": [*map(str, found.locations)]}
        for found in model.failing_sets(args.worst)
    ]
    about = {"fault_distance": model.fault_distance, "shares": model.shares, "failing_sets": sets}
    if model.observables > 1:
        about["observable_errors"] = model.observable_errors(noise).tolist()
    return {"method": "estimate", **vars(model.rates(noise)), **about}


def _print_failures(result: dict[str, Any]) -> None:
    if result["fault_distance"] is not None:
        output.say(f"The fewest faults found to give a logical error: {result['fault_distance']}.")
        output.table(["faults", "share of the error"], result["shares"].items())
        rows = [(found["share"], "; ".join(found["locations"])) for found in result["failing_sets"]]
        output.table(["share", "likeliest failing sets"], rows)


def _steps(curve: Tradeoff) -> dict[str, list[float]]:
    """A short curve whole; of a long one, the first entry at or past each whole gap."""
    gaps = np.asarray(curve.gap)
    shown = np.unique(np.floor(gaps), return_index=True)[1] if len(gaps) > _LISTED else slice(None)
    return {name: np.asarray(values)[shown].tolist() for name, values in vars(curve).items()}


def _origins(args: argparse.Namespace, model: CircuitModel) -> list[Origin]:
    if not isinstance(circuit := model.circuit, stim.Circuit):
        return [Origin()] * len(model.locations)
    return origins(unroll(circuit), args.subject)


def _draw(
    args: argparse.Namespace,
    title: str,
    model: Any,
    noise: dict[str, float],
    budget: Any,
    curve: Any,
) -> None:
    count = 2 * bool(budget or not curve) + bool(curve)
    with picture(args.plot, title, count, 6.5) as panels:
        if curve:
            jaxqed.plot.tradeoff(curve, panels.pop())
        if budget:
            error_budget.draw_budget(budget, args.worst, panels)
        elif panels:
            scales = np.geomspace(0.1, 1, 9 if model.cost().seconds < 1 else 2)
            axes: Any = {**noise, "scale": scales * (noise["scale"] or 1)}
            grid = jaxqed.sweep(model, **axes)
            for rate, ax in zip(error_budget.RATES, panels, strict=True):
                jaxqed.plot.sweep(grid, rate, ax)


def _rows(model: CircuitModel, result: dict[str, Any]) -> Iterator[tuple[str, Any, str]]:
    wrong = "flipped" if model.decoder is None else "decoded wrongly"
    yield "acceptance", result["acceptance"], "shots in which no post-selected detector fires"
    yield "discard", result["discard"], "all other shots"
    yield "logical error", result["logical_error"], f"accepted shots with any observable {wrong}"
    if "standard_error" in result:
        yield "standard error", result["standard_error"], "of the logical error"
    if "bias" in result:
        yield "bias", result["bias"], "the part of that which more samples would not remove"
    for j, error in enumerate(result.get("observable_errors", ())):
        yield f"observable {j}", error, f"accepted shots with it {wrong}"
    for j, mean in enumerate(result.get("expectations", ())):
        yield f"expectation {j}", mean, "the mean of (-1)^parity in accepted shots"


def _notes(model: CircuitModel, result: dict[str, Any]) -> list[str]:
    notes, others = [], model.detectors - len(model.postselected)
    if result["method"] == "estimate":
        trust = "can" if result["reliable"] else "cannot"
        notes.append(f"These rates are an estimate, and its error bar {trust} be trusted.")
    elif result["method"] == "sampled":
        notes.append(
            f"These rates are sampled: {result['errors']:,} errors in "
            f"{result['accepted']:,} accepted "
            f"shots. At 95%, the logical error lies from {result['low']:.3g} to "
            f"{result['high']:.3g}."
        )
    if model.decoder is None and others:
        notes.append(
            f"The other {others} detectors are summed out and nothing was decoded, so the logical "
            "error is the undecoded one of the raw observables. To decode them, use --decoder."
        )
    elif others:
        notes.append(
            f"The other {others} detectors are decoded ({model.decoder}). The decoder is built for "
            "the written noise, and stays fixed as the noise varies."
        )
    elif model.decoder is not None:
        notes.append("No detector is left to decode. Post-select fewer, as with --postselect none.")
    if not model.detectors and not model.evaluator.selection.observables:
        notes.append(
            "The circuit has no detectors, so every shot is accepted. Add DETECTOR lines, or for "
            "OpenQASM --check-bits, or for a state preparation --code."
        )
    if not model.observables:
        notes.append("The circuit has no observables, so there is no logical error.")
    elif result.get("observable_errors") == []:
        notes.append("The observables have no joint noiseless value, so there is no logical error.")
    if not result["acceptance"] and result["method"] == "exact":
        if model.observables and not math.isnan(result["logical_error"]):
            notes.append(
                "The acceptance is too small for a float. The logical error is still exact."
            )
        else:
            notes.append(
                "The acceptance is zero: no shot survives, so no logical error is defined."
            )
    return notes
