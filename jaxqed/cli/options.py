"""The options that commands share."""

import argparse
from collections.abc import Callable
from typing import Any

from jaxqed.decoders.matching import MATCHERS
from jaxqed.noise.placement import NOISE_MODELS

CODE_HELP = "a name from 'jaxqed codes', or a file of stabilizers"
SUBJECT_HELP = CODE_HELP + ", or a .stim, .dem or .qasm file"
NOISE_HELP = {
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
CIRCUIT_CLASSES = {
    "p1": "one-qubit gate",
    "p2": "two-qubit gate",
    "readout": "measurement",
    "reset": "reset",
    "idle": "idle location",
}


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
    about = "a .stim, .dem or .qasm file" if not cycle else SUBJECT_HELP if circuit else CODE_HELP
    parser.add_argument("subject", metavar=name, help=about)
    noise = parser.add_argument_group("noise")
    for key, text in NOISE_HELP.items():
        if cycle or key == "scale":
            noise.add_argument(f"--{key}", metavar="X", help=text)
        elif key in CIRCUIT_CLASSES:
            text = f"the probability at each noisy {CIRCUIT_CLASSES[key]} (default: as written)"
            noise.add_argument(f"--{key}", metavar="P", help=text)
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
            help="all (default), none, marked, or a list like 0,3,8:11 or D0,L1 or L1=1",
        )
        model.add_argument(
            "--postselect-if",
            metavar="EXPRESSION",
            help="post-select the detectors whose index and coords meet a rule, like "
            "'len(coords) == 0'",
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

        _add_circuit_methods(parser, model)


def _add_circuit_methods(parser: argparse.ArgumentParser, model: Any) -> None:
    model.add_argument(
        "--layout",
        action="store_true",
        default=None,
        help="put the gates into ticks, so that qubits can idle",
    )
    for flag, text in (
        ("--leak", "the chance that each qubit of a two-qubit gate then leaks"),
        ("--relax", "the chance that each of them, if it is leaked, then returns"),
        ("--lost-reads", "the chance that a qubit reads 1 after LOSS (default 0.5)"),
    ):
        model.add_argument(flag, metavar="P", help=text)
    for kind, example in (("check", "0+1,4"), ("observable", "2+3")):
        text = f"for OpenQASM: each {kind} as a parity of classical bits, like {example}"
        model.add_argument(f"--{kind}-bits", metavar="LIST", help=text)
    model.add_argument(
        "--decoder",
        metavar="NAME",
        help=f"decode what is not post-selected: optimal, {', '.join(MATCHERS)}",
    )
    model.add_argument(
        "--min-gap",
        metavar="X",
        help="reject the shots with a smaller gap: a natural logarithm, or like 60dB",
    )
    wide = parser.add_argument_group("circuits that are too wide for exact rates")
    wide.add_argument(
        "--estimate",
        action="store_true",
        default=None,
        help="estimate the rates, with an error bar",
    )
    wide.add_argument(
        "--precision", type=float, metavar="X", help="the relative error to reach (default 0.05)"
    )
    wide.add_argument("--max-seconds", type=float, metavar="T", help="its time limit (default 120)")
    wide.add_argument("--seed", type=int, metavar="N", help="the random seed (default 0)")


def add_survivors(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--survivors",
        type=int,
        metavar="N",
        help="give the shots to submit for N accepted ones, with 99%% confidence",
    )
