"""The options that commands share, and the models and noise that they describe."""

import argparse
import os
import re
from collections.abc import Callable
from typing import Any

import stim

from jaxqed.circuits.reading import read_circuit
from jaxqed.cli.ranges import parse_indices, parse_number, parse_pairs
from jaxqed.codes.code import Code
from jaxqed.errors import JaxqedError, TooLargeError, warn
from jaxqed.files.text import read_text
from jaxqed.models.circuit.model import CircuitModel
from jaxqed.models.cycle.check_and_gate import BUILT_IN_CHECKS
from jaxqed.models.cycle.model import CycleModel
from jaxqed.models.interface import Model
from jaxqed.noise.placement import NOISE_MODELS

DEFAULT_STRENGTH = 1e-3
CODE_HELP = "a name from 'jaxqed codes', or a file of stabilizers"
SUBJECT_HELP = CODE_HELP + ", or a .stim or .dem file"
_NOISE = {
    "eps": "strength of the check's noise (default 1e-3)",
    "eta": "strength of a gate layer (default: eps)",
    "p1": "the check's one-qubit gates (default: eps)",
    "p2": "the check's two-qubit gates (default: eps)",
    "readout": "the check's measurements (default: eps)",
    "reset": "the check's resets (default 0)",
    "idle": "each idle qubit in each tick of the check (default 0)",
    "eta2": "two-qubit gates in a gate layer (default: eta)",
    "bias": "p_Z / (p_X + p_Y) in the Pauli channels (default 0.5)",
    "scale": "a factor on all the noise written in a circuit (default 1)",
}
_CYCLE_ONLY = ("check", "gate", "target", "baseline")
_CIRCUIT_ONLY = ("postselect", "noise_model", "p", "code")
_CIRCUIT_LINE = re.compile(
    r"^\s*(detector|observable_include|tick|error|c?[cm][xzr]|m\b)", re.I | re.M
)


def add_command(
    commands: Any, name: str, summary: str, example: str, run: Callable[..., Any] | None = None
) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name,
        help=summary,
        description=summary[0].upper() + summary[1:] + ".",
        epilog=f"example: jaxqed {example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.set_defaults(command=run)
    return parser


def add_outputs(parser: argparse.ArgumentParser, plot: str | None) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object instead")
    if plot:
        parser.add_argument("--plot", metavar="FILE", help=f"save a picture of {plot}")


def add_model(parser: argparse.ArgumentParser, *, cycle: bool, circuit: bool) -> None:
    """The subject of a command, with the options for its model and its noise."""
    name = "FILE" if not cycle else "CODE"
    about = "a .stim or .dem file" if not cycle else SUBJECT_HELP if circuit else CODE_HELP
    parser.add_argument("subject", metavar=name, help=about)
    noise = parser.add_argument_group("noise")
    for key, text in _NOISE.items():
        if cycle or key == "scale":
            noise.add_argument(f"--{key}", metavar="X", help=text)
    noise.add_argument(
        "--set",
        action="append",
        metavar="KEY=X",
        help="any noise key, such as DEPOLARIZE2=0.5 or tag:readout=2",
    )
    model = parser.add_argument_group("model")
    model.add_argument(
        "--data", metavar="LIST", help="the code's qubits in the circuit (default 0:n-1)"
    )
    if cycle:
        model.add_argument("--check", metavar="FILE", help="a check circuit, 'paper' or 'flagged'")
        model.add_argument("--gate", metavar="FILE", help="the circuit of one gate layer")
        model.add_argument(
            "--target", metavar="BITS", help="the logical basis state (default 0...0)"
        )
        model.add_argument(
            "--baseline",
            choices=["paper", "unencoded"],
            help="compare with one gate in a layer, or with k",
        )
    if circuit:
        model.add_argument(
            "--postselect",
            metavar="WHICH",
            help="all (default), none, marked, or detectors like 0,3,8:11",
        )
        model.add_argument(
            "--noise-model",
            type=str.lower,
            choices=NOISE_MODELS,
            help="the noise for a noiseless circuit",
        )
        model.add_argument("--p", metavar="P", help="the noise model's strength (default 1e-3)")
        model.add_argument(
            "--code", metavar="CODE", help="read the circuit as a state preparation for this code"
        )


def load_code(name: str) -> Code:
    if os.path.exists(name) and not os.path.isdir(name):
        return Code.from_file(name)
    try:
        return Code.named(name)
    except TooLargeError:
        raise
    except JaxqedError as error:
        raise JaxqedError(f"{error} No file has that name either.") from None


def _stim_circuit(name: str) -> stim.Circuit:
    circuit = read_circuit(name)
    if not isinstance(circuit, stim.Circuit):
        raise JaxqedError(f"{name} is a detector error model, which has no qubits. Give a circuit.")
    return circuit


def load_model(args: argparse.Namespace) -> Model:
    """A whole circuit's model if the subject is a Stim file, and otherwise a cycle's."""
    name = args.subject
    is_circuit = name.lower().endswith((".stim", ".dem")) or (
        os.path.isfile(name) and _CIRCUIT_LINE.search(read_text(name))
    )
    for option in _CYCLE_ONLY if is_circuit else _CIRCUIT_ONLY:
        if getattr(args, option, None) is not None:
            kind = "a whole circuit" if is_circuit else "a code"
            raise JaxqedError(
                f"--{option.replace('_', '-')} does not apply to {kind}. Leave it out."
            )
    return load_circuit(args) if is_circuit else load_cycle(args)


def load_cycle(args: argparse.Namespace) -> CycleModel:
    if args.subject.lower().endswith((".stim", ".dem")):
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


def load_circuit(args: argparse.Namespace) -> CircuitModel:
    noise_model, p = args.noise_model, None if args.p is None else parse_number(args.p, "--p")
    if args.code is not None:
        if args.postselect is not None:
            raise JaxqedError(
                "A state preparation post-selects everything. Leave --postselect out."
            )
        data = None if args.data is None else parse_indices(args.data, "--data")
        circuit, code = _stim_circuit(args.subject), load_code(args.code)
        return CircuitModel.preparation(circuit, code, noise_model=noise_model, p=p, data=data)
    if args.data is not None:
        raise JaxqedError("--data places a code's qubits. Give --code too, or leave it out.")
    which: Any = "all" if args.postselect is None else args.postselect.strip().lower()
    if not which.isalpha():
        which = parse_indices(which.replace("d", ""), "--postselect")
    model = CircuitModel(read_circuit(args.subject), which, noise_model=noise_model, p=p)
    if not model.locations:
        warn(f"{args.subject} has no noise. Add some with --noise-model.")
    return model


def given_noise(args: argparse.Namespace) -> dict[str, str]:
    """The noise options that were typed, still as text."""
    flags = {key: getattr(args, key) for key in _NOISE if getattr(args, key, None) is not None}
    pairs = parse_pairs(args.set, "--set")
    for key in flags.keys() & pairs.keys():
        raise JaxqedError(f"{key} is given by --{key} and by --set. Give it once.")
    return flags | pairs


def with_defaults(model: Model, noise: dict[str, Any]) -> dict[str, Any]:
    known = model.noise_keys
    if "eps" in known and ("p1" in known or "eta" not in noise):
        noise = {"eps": DEFAULT_STRENGTH, **noise}
    return {**noise, "scale": noise.get("scale", 1.0)} if "scale" in known else noise


def typed_noise(args: argparse.Namespace) -> dict[str, float]:
    return {key: parse_number(text, key) for key, text in given_noise(args).items()}


def load_noise(args: argparse.Namespace, model: Model) -> dict[str, float]:
    """One setting of the noise, with eta written out so that it is shown and varied alone."""
    noise = with_defaults(model, typed_noise(args))
    if "eta" in model.noise_keys and "eta" not in noise:
        noise["eta"] = noise["eps"] if "p1" in model.noise_keys else noise.pop("eps")
    return noise


def describe(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {value:g}" for key, value in settings.items())
