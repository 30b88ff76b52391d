"""The models and the noise that a command's options describe."""

import argparse
import math
import os
import re
from typing import Any

import stim

from jaxqed.circuits.operations import unroll
from jaxqed.circuits.reading import Source, read_circuit
from jaxqed.cli.options import CIRCUIT_CLASSES, NOISE_HELP
from jaxqed.cli.predicates import parse_predicate
from jaxqed.cli.ranges import parse_indices, parse_number, parse_pairs, parse_values
from jaxqed.codes.code import Code
from jaxqed.engine.progress import announce
from jaxqed.errors import JaxqedError, TooLargeError, shorten, warn
from jaxqed.files.text import read_text
from jaxqed.hardware.qasm import is_qasm, read_qasm
from jaxqed.models.circuit.model import CircuitModel
from jaxqed.models.cycle.check_and_gate import BUILT_IN_CHECKS
from jaxqed.models.cycle.model import CycleModel
from jaxqed.models.interface import Model
from jaxqed.noise.placement import NOISE_MODELS, add_noise, has_noise
from jaxqed.noise.rewriting import with_class_probabilities

DEFAULT_STRENGTH = 1e-3
_CYCLE_ONLY = ("check", "gate", "target", "baseline")
_CIRCUIT_ONLY = (
    *("postselect", "postselect_if", "noise_model", "p", "code", "layout", "decoder", "min_gap"),
    *("estimate", "precision", "max_seconds", "seed", "check_bits", "observable_bits"),
    *("leak", "relax", "lost_reads"),
)
_ENDINGS = (".stim", ".dem")
_CIRCUIT_LINE = re.compile(
    r"^\s*(detector|observable_include|tick|error|c?[cm][xzr]|m\b)", re.I | re.M
)


def load_code(name: str) -> Code:
    if os.path.exists(name) and not os.path.isdir(name):
        return Code.from_file(name)
    if len(pair := name.split(",")) == 2 and any(map(os.path.isfile, pair)):
        return Code.from_file(*pair)
    try:
        return Code.named(name)
    except TooLargeError:
        raise
    except JaxqedError as error:
        raise JaxqedError(f"{error} No file has that name either.") from None


def _stim_circuit(name: str) -> stim.Circuit:
    circuit = read_qasm(name) if is_qasm(name) else read_circuit(name)
    if not isinstance(circuit, stim.Circuit):
        raise JaxqedError(f"{name} is a detector error model, which has no qubits. Give a circuit.")
    return circuit


def _is_circuit(name: str) -> bool:
    if name.lower().endswith(_ENDINGS) or is_qasm(name):
        return True
    is_text = os.path.isfile(name) and not name.lower().endswith(".npy")
    return is_text and bool(_CIRCUIT_LINE.search(read_text(name)))


def load_model(args: argparse.Namespace) -> Model:
    """A whole circuit's model if the subject is a Stim file, and otherwise a cycle's."""
    name = args.subject
    is_circuit = _is_circuit(name)
    for option in _CYCLE_ONLY if is_circuit else _CIRCUIT_ONLY:
        if getattr(args, option, None) is not None:
            kind = "a whole circuit" if is_circuit else "a code"
            raise JaxqedError(
                f"--{option.replace('_', '-')} does not apply to {kind}. Leave it out."
            )
    if getattr(args, "seed", None) is not None and not args.estimate:
        raise JaxqedError("--seed is for an estimate. Add --estimate, or leave it out.")
    return estimated(args, load_circuit(args)) if is_circuit else load_cycle(args)


def load_cycle(args: argparse.Namespace) -> CycleModel:
    if args.subject.lower().endswith(_ENDINGS) or is_qasm(args.subject):
        raise JaxqedError(
            f"{args.subject} is a circuit, and this command takes a code. Use 'jaxqed circuit', "
            "or give a code and --check."
        )
    built_in = args.check is None or args.check in BUILT_IN_CHECKS
    return CycleModel(
        load_code(args.subject),
        args.check if built_in else _stim_circuit(args.check),
        gate=None if args.gate is None else _stim_circuit(args.gate),
        data=None if args.data is None else parse_indices(args.data, "--data"),
        target=0 if args.target is None else args.target,
        baseline=args.baseline or "paper",
    )


def _parities(text: str | None, name: str) -> list[list[int]]:
    if text is not None and not re.fullmatch(r"\s*[0-9]{1,9}(\s*[+,]\s*[0-9]{1,9})*\s*", text):
        raise JaxqedError(f"Cannot read {name} {shorten(text)!r}. Write parities like 0+1,4.")
    return [list(map(int, parity.split("+"))) for parity in text.split(",")] if text else []


def _source(args: argparse.Namespace) -> Source:
    checks = _parities(args.check_bits, "--check-bits")
    observables = _parities(args.observable_bits, "--observable-bits")
    if is_qasm(args.subject):
        return read_qasm(args.subject, checks, observables)
    if checks or observables:
        raise JaxqedError(
            "--check-bits and --observable-bits are for OpenQASM. A Stim file has DETECTOR and "
            "OBSERVABLE_INCLUDE lines instead; leave them out."
        )
    return read_circuit(args.subject)


def _postselection(args: argparse.Namespace, source: Source) -> str | list[str]:
    """A word, or the names that --postselect lists and those that --postselect-if picks."""
    listed = None if args.postselect is None else args.postselect.strip().lower()
    if listed is not None and listed.isalpha():
        if args.postselect_if is not None:
            raise JaxqedError(
                f"--postselect {listed} and --postselect-if both choose the detectors. Keep one."
            )
        return listed
    names = [] if listed is None else [name for item in listed.split(",") for name in _names(item)]
    if args.postselect_if is None:
        return "all" if listed is None else names
    rule = parse_predicate(args.postselect_if)
    coordinates = source.get_detector_coordinates()
    picked = [f"D{i}" for i in range(source.num_detectors) if rule(i, coordinates[i])]
    if not picked:
        warn(f"No detector meets the rule {shorten(args.postselect_if)!r}.")
    named = {name.partition("=")[0] for name in names}
    return names + [name for name in picked if name not in named]


def _names(item: str) -> list[str]:
    """The names in one lower-case item of --postselect, such as 3, d0:d4 or l1=1."""
    indices, equals, value = item.partition("=")
    kind = "L" if "l" in indices else "D"
    numbers = parse_indices(indices.replace(kind.lower(), ""), "--postselect")
    return [f"{kind}{number}{equals}{value}" for number in numbers]


def class_chances(args: argparse.Namespace) -> dict[str, float]:
    """The probabilities that options write into a circuit."""
    texts = {key: text for key in CIRCUIT_CLASSES if (text := getattr(args, key)) is not None}
    for key, text in texts.items():
        if len(parse_values(text, f"--{key}")) > 1:
            raise JaxqedError(
                f"--{key} of a circuit is one probability. To sweep it, give a range of factors on "
                f"that, as in --{key} 1e-3 --set tag:{key}=1,10."
            )
    return {key: parse_number(text, f"--{key}") for key, text in texts.items()}


def load_circuit(args: argparse.Namespace) -> CircuitModel:
    if args.min_gap is not None and args.decoder is None:
        raise JaxqedError("--min-gap cuts by a decoder's gap. Add --decoder, or leave it out.")
    source = _source(args)
    p = None if args.p is None else parse_number(args.p, "--p")
    options: dict[str, Any] = {"noise_model": args.noise_model, "p": p, "layout": bool(args.layout)}
    chances = class_chances(args)
    if (chances or args.code) and not isinstance(source, stim.Circuit):
        raise JaxqedError(f"{args.subject} is an error model, which has no gates. Give a circuit.")
    if chances:
        if args.noise_model or p is not None or args.layout or not has_noise(unroll(source)):
            strength = DEFAULT_STRENGTH if p is None else p
            if p is None and not args.noise_model and NOISE_MODELS["paper"].keys() - chances:
                warn(
                    f"The other classes get the paper model's noise at p = {strength:g}. Choose "
                    "it with --noise-model and --p, which may be 0."
                )
            source = add_noise(
                source, args.noise_model or "paper", strength, layout=bool(args.layout)
            )
        source = with_class_probabilities(source, chances)
        options = {}
    options |= {"decoder": args.decoder, "min_gap": args.min_gap}
    for key in ("leak", "relax", "lost_reads"):
        if (text := getattr(args, key)) is not None:
            options[key] = parse_number(text, f"--{key.replace('_', '-')}")
    if args.code is not None:
        if args.postselect is not None or args.postselect_if is not None:
            option = "--postselect-if" if args.postselect is None else "--postselect"
            raise JaxqedError(
                f"A state preparation post-selects its own checks. Leave {option} out."
            )
        data = None if args.data is None else parse_indices(args.data, "--data")
        code = load_code(args.code)
        return CircuitModel.preparation(source, code, data=data, **options)
    if args.data is not None:
        raise JaxqedError("--data places a code's qubits. Give --code too, or leave it out.")
    model = CircuitModel(source, _postselection(args, source), **options)
    if not model.locations and not len(model.angles):
        remedy = "" if args.noise_model else " Add some with --noise-model."
        warn(f"{args.subject} has no noise.{remedy}")
    return model


def estimated(args: argparse.Namespace, model: CircuitModel) -> Any:
    """The estimate of `model`, if one was asked for. Over a range of noise, at its first value."""
    given = {key: getattr(args, key) for key in ("precision", "max_seconds")}
    options = {key: value for key, value in given.items() if value is not None}
    if not args.estimate:
        if options:
            raise JaxqedError("--precision and --max-seconds are for an estimate. Add --estimate.")
        return model

    def heard(error: float) -> None:
        bar = f"; the relative error so far is {100 * error:.3g}%" if math.isfinite(error) else ""
        announce(f"estimating{bar}")

    noise = {key: parse_values(text, key)[0] for key, text in given_noise(args).items()}
    found = model.estimated(seed=args.seed or 0, noise=noise, progress=heard, **options)
    announce("")
    return found


def given_noise(args: argparse.Namespace) -> dict[str, str]:
    """The noise options that were typed, still as text."""
    flags = {key: getattr(args, key) for key in NOISE_HELP if getattr(args, key, None) is not None}
    if _is_circuit(args.subject):  # these are written into its circuit
        flags = {key: text for key, text in flags.items() if key not in CIRCUIT_CLASSES}
    pairs = parse_pairs(args.set, "--set")
    for key in flags.keys() & pairs.keys():
        raise JaxqedError(f"{key} is given by --{key} and by --set. Give it once.")
    return flags | pairs


def with_defaults(model: Model, noise: dict[str, Any]) -> dict[str, Any]:
    known = model.noise_keys
    if "eps" in known and "eps" not in model.evaluator.unused({"eps": DEFAULT_STRENGTH, **noise}):
        noise = {"eps": DEFAULT_STRENGTH, **noise}
    return {**noise, "scale": noise.get("scale", 1.0)} if "scale" in known else noise


def typed_noise(args: argparse.Namespace) -> dict[str, float]:
    return {key: parse_number(text, key) for key, text in given_noise(args).items()}


def load_noise(args: argparse.Namespace, model: Model) -> dict[str, float]:
    """One setting of the noise, with eta written out so that it is shown and varied alone."""
    noise = with_defaults(model, typed_noise(args))
    if "eta" in model.noise_keys and "eta" not in noise and "eps" in noise:
        noise["eta"] = noise["eps"]
    unused = model.evaluator.unused(noise)
    # Only a key that the user typed deserves the warning that it has no effect.
    idle = model.evaluator.unused(with_defaults(model, typed_noise(args)))
    return {key: value for key, value in noise.items() if key not in unused or key in idle}


def describe(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {value:g}" for key, value in settings.items())
