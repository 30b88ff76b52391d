"""What has been released keeps working. `released.json` lists it, and may only grow.

A signature is its parameters in order; `*` marks one given by keyword and `=` one with a default.
"""

import argparse
import functools
import inspect
import json
import pickle
from pathlib import Path

import pytest
import stim

import jaxqed
from jaxqed.cli.main import build_parser

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


def test_names_and_arguments():
    for path, signature in RELEASED["python"].items():
        found = functools.reduce(getattr, path.split(".")[1:], jaxqed)
        if signature is None:
            continue
        now = dict(inspect.signature(found).parameters)
        now.pop("self", None)
        for position, word in enumerate(signature.split()):
            parameter = now[word.strip("*=")]
            assert word[0] == "*" or [*now][position] == parameter.name, (path, word)
            assert word[0] == "*" or parameter.kind is parameter.POSITIONAL_OR_KEYWORD, (path, word)
        needed = {word.strip("*") for word in signature.split() if word[-1] != "="}
        assert {name for name, p in now.items() if p.default is p.empty} <= needed, path


def test_flags():
    for command, flags in RELEASED["flags"].items():
        parser = build_parser()
        for word in command.split():
            [group] = [a for a in parser._actions if isinstance(a, argparse._SubParsersAction)]
            parser = group.choices[word]
        assert set(flags.split()) <= set(parser._option_string_actions), command


@pytest.mark.parametrize("command", RELEASED["json"])
def test_json_keys(cli, command):
    circuit = "X_ERROR(0.1) 0 1\nM 0 1\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-2]\n"
    Path("c.stim").write_text(circuit)
    Path("n.csv").write_text("shots,accepted\n1000,900\n")
    printed = cli.json(command)
    for path in RELEASED["json"][command].split():
        value = printed
        for key in path.split("."):
            value = value[0] if isinstance(value, list) else value
            assert key in value, path
            value = value[key]


def test_the_releases_pickled_results_open():
    """The file was written by f545a7a, for M(0.125) with a detector and an observable."""
    stored = (Path(__file__).parent / "studies/version_1/results.pickle").read_bytes()
    code, counts, budget = pickle.loads(stored)
    assert code == jaxqed.Code.named("4,2,2") and not code.gauge
    assert counts.accepted.tolist() == [90] and not counts.independent
    assert budget.locations[0].instruction == "M" and budget.discard.rate == pytest.approx(0.125)
    assert budget.method == "exact" and "discard" in repr(budget)


def test_a_pickled_cycle_holds_only_its_inputs():
    check = stim.Circuit("RX 2\nCX 2 0 2 1\nMX(0.0123456789) 2")
    model = jaxqed.CycleModel(jaxqed.Code(["XX"]), check, gate=stim.Circuit("I 0"), target=1)
    assert b"engine" not in pickle.dumps(model) and pickle.loads(pickle.dumps(model)) == model
