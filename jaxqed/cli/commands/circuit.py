"""`jaxqed circuit`: the rates of a whole circuit, exact, estimated or sampled."""

import argparse
from dataclasses import fields
from functools import partial
from typing import Any

import jax
import numpy as np
import stim

import jaxqed
from jaxqed.circuits.operations import Operation, rewritten, unroll
from jaxqed.cli import (
    advice,
    circuit_report,
    error_budget,
    hosts,
    mitigation,
    options,
    output,
    subjects,
)
from jaxqed.cli.origins import Origin, origins
from jaxqed.cli.pictures import picture, require_picture
from jaxqed.decoders.protocol import checked_gap
from jaxqed.errors import JaxqedError
from jaxqed.faults.source import UndecidedError
from jaxqed.models.circuit.exact import ExactEvaluator
from jaxqed.models.circuit.model import CircuitModel
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.results import CircuitRates, SampledRates, Tradeoff

# For each method that is not exact, the options that it cannot answer.
_REFUSED = {
    "estimate": {"sample", "mitigated"},
    "sample": {"budget", "expectations", "mitigated"},
}
# The options that need the observables' errors, and not only their means.
_NEED_ERRORS = ("decoder", "min_gap", "estimate", "tradeoff", "mitigated")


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
        help="give acceptance and error at each cut on the gap",
    )
    parser.add_argument(
        "--mitigated",
        action="store_true",
        help="compare checks, probabilistic error cancellation (PEC) and both",
    )
    parser.add_argument(
        "--sample", type=int, metavar="N", help="sample N shots, for too many decoded detectors"
    )
    options.add_survivors(parser)
    error_budget.add_budget(parser)
    options.add_outputs(parser, "the budget, the trade-off, or else the rates at weaker noise")
    hosts.add_options(parser)


def _require_compatible(args: argparse.Namespace) -> None:
    given = {name for name, value in vars(args).items() if value is not None and value is not False}
    for method in sorted(given & _REFUSED.keys()):
        for other in sorted(given & _REFUSED[method]):
            raise JaxqedError(f"--{other} does not go with --{method}. Leave one of them out.")
        if args.tradeoff and args.decoder is None:
            raise JaxqedError(
                f"With --{method}, a trade-off needs a decoder. Add --decoder gap-matching."
            )
    if args.estimate and args.tradeoff and not _estimate_has_gaps(args):
        raise JaxqedError(
            f"An estimated trade-off needs a gap for each shot, and {args.decoder!r} reports "
            "none. Decode with 'gap-matching' instead."
        )
    if {"sample", "plot"} <= given and not args.tradeoff:
        raise JaxqedError("Of samples, only the trade-off is plotted. Add --tradeoff.")
    if "plot" in given and (args.distributed or args.coordinator) and not args.budget:
        raise JaxqedError("On several hosts, only --budget can be plotted. Leave --plot out.")
    if "seed" in given and not given & _REFUSED.keys():
        raise JaxqedError("Exact rates need no seed. Leave --seed out.")


def _estimate_has_gaps(args: argparse.Namespace) -> bool:
    """A cut gives any decoder the true gaps. Known here, this saves a whole search."""
    has_cut = bool(checked_gap(args.min_gap))
    return has_cut or (args.decoder or "").lower() in ("optimal", "gap-matching")


def run(args: argparse.Namespace) -> None:
    require_picture(args.plot)
    _require_compatible(args)
    hosts.join(args)
    try:
        _answer(args)
    except UndecidedError:
        wanting = [f"--{name.replace('_', '-')}" for name in _NEED_ERRORS if getattr(args, name)]
        if not (args.expectations and wanting):
            raise
        # The error's own remedy is --expectations, which is given already.
        raise JaxqedError(
            "The observables have no joint noiseless value, so they have means but no errors. "
            f"For the means, leave out {' and '.join(wanting)}."
        ) from None


def _answer(args: argparse.Namespace) -> None:
    whole = subjects.load_circuit(args)
    noise = subjects.load_noise(args, whole)
    with output.interruptible():
        model = subjects.estimated(args, whole)
    if args.expectations and not args.estimate and args.decoder is None:
        model = _with_rates(whole, noise)
    mitigated = mitigation.find(whole, noise) if args.mitigated else None
    budget, known = error_budget.find_budget(args, model, noise)
    if args.sample is not None:
        result, curve = _sampled(args, whole, noise)
    elif args.estimate:
        result = _estimate(args, model, noise)
        curve = model.tradeoff(noise) if args.tradeoff else None
    else:
        result = _exact(args, whole, model, noise, known)
        curve = whole.tradeoff(noise) if args.tradeoff else None
    shots = advice.shots_entry(args, result["acceptance"])
    notes = circuit_report.notes(args, whole, result)
    gates = _origins(args, whole) if budget else []
    title = f"{args.subject} at {subjects.describe(noise | subjects.class_chances(args))}"
    title += "" if result["method"] == "exact" else f" ({result['method']})"
    if jax.process_index():
        return
    if args.plot:
        _draw(args, title, model, noise, budget, curve)
    if args.json:
        result = {"file": args.subject, "noise": noise, **result, **shots, "notes": notes}
        result |= _description(args, whole)
        result |= {"mitigated": mitigation.as_json(mitigated)} if mitigated else {}
        result |= {"tradeoff": circuit_report.curve_steps(curve)} if curve else {}
        result |= {"budget": error_budget.budget_json(budget, args.worst, gates)} if budget else {}
        output.print_json(result)
        return
    output.say(f"{title}: {len(whole.postselected)} of {whole.detectors} detectors post-selected")
    output.table(["quantity", "value", "meaning"], circuit_report.rows(whole, result))
    for text in notes:
        output.say(text)
    advice.say_shots(args, shots)
    circuit_report.print_failures(result)
    if mitigated:
        mitigation.print_choices(mitigated, result["logical_error"])
    if curve:
        circuit_report.print_curve(curve)
    if budget:
        error_budget.print_budget(budget, args.worst, gates)


def _description(args: argparse.Namespace, model: CircuitModel) -> dict[str, Any]:
    """The model, for JSON."""
    return {
        "class_probabilities": subjects.class_chances(args),
        "detectors": model.detectors,
        "postselected": len(model.postselected),
        "decoder": model.decoder,
        "min_gap": model.min_gap,
        "leakage_rule": model.leakage_rule,
        "left_out": None if model.left_out is None else model.left_out._asdict(),
    }


def _with_rates(model: CircuitModel, noise: dict[str, float]) -> CircuitModel:
    """The model, or if its observables have only means, the same with just those post-selected."""
    try:
        jax.eval_shape(model.evaluator.rates, model.evaluator.check(noise))
    except UndecidedError:
        selection = model.evaluator.selection
        kept = selection.observables

        def renumbered(op: Operation) -> list[Operation]:
            if op.name != "OBSERVABLE_INCLUDE":
                return [op]
            return [op._replace(args=(i,)) for i, j in enumerate(kept) if j == op.args[0]]

        renamed = {f"L{j}": f"L{i}" for i, j in enumerate(kept)}
        values = tuple((renamed.get(name, name), value) for name, value in selection.values)
        names = Selection(selection.detectors, tuple(range(len(kept))), values).names()
        return CircuitModel(stim.Circuit(rewritten(model.circuit, renumbered)), names)
    return model


def _exact(
    args: argparse.Namespace,
    model: CircuitModel,
    rated: CircuitModel,
    noise: dict[str, float],
    known: dict[str, Any] | None,
) -> dict[str, Any]:
    """The results, from as few sums as will give them. `known` has any rates found already."""
    cost = model.cost()
    hint = "--estimate may be quicker, and gives an error bar"
    hint *= _can_estimate(args, model)
    # A lone observable's error is the logical error, unless it is post-selected.
    is_lone = model.observables <= 1 and not model.evaluator.selection.observables
    if rated is model and not is_lone:
        job = partial(model.evaluator.run, ExactEvaluator.report, noise)
        found = output.watched("rates", cost, job, hint)
        each = found["values"].tolist()
    else:
        job = partial(rated.evaluator.run, ExactEvaluator.rates, noise)
        found = known or output.watched("rates", cost, job, hint)
        each = [float(found["logical_error"])] * model.observables * (rated is model)
    rates = {field.name: found[field.name] for field in fields(CircuitRates)}
    result = {"method": "exact", "width": cost.width, **rates, "observable_errors": each}
    if args.expectations and rated is model:
        result["expectations"] = model.evaluator.means(np.array(each)).tolist()
    elif args.expectations:
        means = partial(model.expectations, noise)
        result["expectations"] = output.watched("expectations", cost, means).tolist()
    return result


def _can_estimate(args: argparse.Namespace, model: CircuitModel) -> bool:
    """Whether this command is sure to be taken with --estimate added."""
    if args.expectations or args.mitigated or (args.tradeoff and not _estimate_has_gaps(args)):
        return False
    return model.evaluator.source.obstacle is None and not model.evaluator.selection.values


def _sampled(
    args: argparse.Namespace, model: CircuitModel, noise: dict[str, float]
) -> tuple[dict[str, Any], Tradeoff | None]:
    with output.progress("sampling", args.sample) as advance, output.interruptible():
        found = model.sampled(
            args.sample, noise, seed=args.seed or 0, tradeoff=args.tradeoff, progress=advance
        )
    result = {field.name: getattr(found, field.name) for field in fields(SampledRates)}
    result["sampled_shots"] = result.pop("shots")  # "shots" is the answer to --survivors
    return {"method": "sampled", **result}, found.tradeoff() if args.tradeoff else None


def _estimate(args: argparse.Namespace, model: Any, noise: dict[str, float]) -> dict[str, Any]:
    result = {"method": "estimate", **vars(model.rates(noise))}
    if model.observables > 1:
        result["observable_errors"] = model.observable_errors(noise).tolist()
    if args.expectations:
        result["expectations"] = model.expectations(noise).tolist()
    if args.decoder is not None:
        return result
    result["fault_distance"] = model.fault_distance
    result["shares"] = model.shares
    result["failing_sets"] = [
        {"share": found.share, "locations": [*map(str, found.locations)]}
        for found in model.failing_sets(args.worst)
    ]
    return result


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
