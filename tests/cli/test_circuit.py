"""`jaxqed circuit` and `fit`, with each way to an answer, and the advice beside it."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import stim
from scipy.stats import binom

import jaxqed
from jaxqed.cli import output
from jaxqed.cli.predicates import parse_predicate
from jaxqed.hardware.qasm import read_qasm
from tests.support import close

THREE = """# Three bits.
X_ERROR(0.1) 0 1 2
M 0 1 2
DETECTOR rec[-1] rec[-2]
DETECTOR rec[-2] rec[-3]
OBSERVABLE_INCLUDE(0) rec[-1]
"""
BELL = "H 0\nTICK\nREPEAT 1 {\n    CX 0 1\n}\nTICK\nM 0 1\nDETECTOR rec[-1] rec[-2]\n"
QASM = 'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[2];\ncreg c[2];\nx q[0];\nmeasure q -> c;\n'


@pytest.fixture(autouse=True)
def files(cli):
    for name, text in {"three.stim": THREE, "bell.stim": BELL, "two.qasm": QASM}.items():
        Path(name).write_text(text)


def test_decoding(cli):
    assert "undecoded" in cli("circuit three.stim --postselect none") and "--decoder" in cli.out
    found = cli.json(
        "circuit three.stim --postselect none --decoder optimal --tradeoff --plot t.png"
    )
    close([found["logical_error"], *found["tradeoff"]["acceptance"]], [0.028, 1, 0.73])
    assert found["method"] == "exact" and "stays fixed" in found["notes"][0]
    found = cli.json("circuit three.stim --postselect none --decoder matching --sample 20000")
    assert (
        found["method"] == "sampled"
        and abs(found["logical_error"] - 0.028) < 4 * found["standard_error"]
    )
    close(cli.json("circuit three.stim --postselect D0,L0")["acceptance"], 0.81)
    assert "does not go with" in cli.error("circuit three.stim --sample 10 --budget")


def test_an_estimate_is_labelled_everywhere(cli):
    Path("weak.stim").write_text(THREE.replace("0.1", "0.001"))
    found = cli.json("circuit weak.stim --estimate --precision 0.01")
    assert (found["method"], found["reliable"], found["fault_distance"]) == ("estimate", True, 3)
    close(found["logical_error"], 1e-9 / (0.999**3 + 1e-9), 0.01)
    assert "(estimate)" in cli("circuit weak.stim --estimate")
    cli("sweep weak.stim --estimate --scale 1,2 --out grid.csv")
    grid = jaxqed.read_sweep("grid.csv")
    assert grid["reliable"].all() and "(estimate)" in jaxqed.plot.sweep(grid).get_ylabel()
    assert "--estimate" in cli.error("circuit weak.stim --precision 0.1")


def test_expectations(cli):
    Path("t.stim").write_text("H 0\nT 0\nOBSERVABLE_INCLUDE(0) X0\nOBSERVABLE_INCLUDE(1) Z0")
    assert "expectations" in cli.error("circuit t.stim")
    found = cli.json("circuit t.stim --expectations")
    close([found["acceptance"], *found["expectations"]], [1, 0.5**0.5, 0], 0, 1e-15)
    assert found["logical_error"] is None and "no detectors" in found["notes"][0]


def test_expectations_beside_a_post_selected_observable(cli):
    includes = "OBSERVABLE_INCLUDE(0) rec[-2]\nOBSERVABLE_INCLUDE(1) rec[-1]"
    Path("r.stim").write_text(f"H 0\nX_ERROR(0.1) 1\nM 0 1\n{includes}")
    found = cli.json("circuit r.stim --expectations --postselect L1 --budget")
    close([found["acceptance"], *found["expectations"]], [0.9, 0, 1])
    close(found["budget"]["discard"]["classes"]["X_ERROR"], 1)


def test_survivors(cli):
    shots = cli.json("circuit three.stim --survivors 500")["shots"]
    assert binom.sf(499, shots, 0.73) >= 0.99 > binom.sf(499, shots - 1, 0.73)
    job = cli.json("optimize interval 4,2,2 --depth 100 --survivors 500")
    assert "3 intervals of 26 layers, then one interval of 22" in cli(
        "optimize interval 4,2,2 --depth 100 --max-m 30"
    )
    assert job["objective"] == "shot_cost"
    assert binom.sf(499, job["shots"], job["outcome"]["acceptance"]) >= 0.99
    assert "--cycles" in cli.error("analyze 4,2,2 --survivors 5")
    assert (
        "--baseline unencoded" in cli("analyze 4,2,2 --cycles 2 --survivors 5")
        and "Submit" in cli.out
    )


def test_class_probabilities_and_the_budgets_gates(cli):
    found = cli.json("circuit bell.stim --p 0 --p2 0.15 --readout 0.01 --budget")
    close(found["discard"], 0.08 * (1 - 0.0198) + 0.92 * 0.0198)
    budget = found["budget"]["discard"]
    assert list(budget["groups"]) == ["tag:p2", "tag:readout", "tag:p1"]
    assert [(x["gate"], x["line"]) for x in budget["locations"][:2]] == [
        ("after CX 0 1", 4),
        ("M 0", 7),
    ]
    assert "no noise of the class reset" in cli.error("circuit bell.stim --reset 0.1")
    assert "before M 1, line 3" in cli("circuit three.stim --budget")


def test_class_probabilities_say_what_they_leave(cli):
    Path("part.stim").write_text("M(0.01) 0\nM 1\nDETECTOR rec[-2]")
    found = cli.json("circuit part.stim --readout 0.2")
    assert "at 1 of 2 places" in cli.err and found["class_probabilities"] == {"readout": 0.2}
    assert "p2 = 0.1" in cli("circuit bell.stim --p2 0.1") and "paper model's noise" in cli.err
    cli("circuit bell.stim --noise-model si1000 --p1 0.1 --p2 0.1 --readout 0 --idle 0")
    assert not cli.err
    assert "--set tag:p2=" in cli.error("sweep bell.stim --p2 0.1,0.2 --out grid.csv")
    assert "Did you mean 'tag:p2'" in cli.error("circuit bell.stim --p 0.1 --set p2=1")


@pytest.mark.parametrize(
    "command,option",
    [
        ("circuit three.stim", "--worst 3"),
        ("sweep three.stim --out grid.csv", "--field discard"),
    ],
)
def test_an_option_without_effect_is_pointed_out(cli, command, option):
    cli(f"{command} {option}")
    assert f"{option.split()[0]} has no effect" in cli.err


@pytest.mark.parametrize(
    "start,end",
    [
        ('OPENQASM 2.0; include "qelib1.inc";\nqreg q[2]; creg c[2];', "measure q -> c;"),
        ('OPENQASM 3.0; include "stdgates.inc";\nqubit[2] q; bit[2] c;', "c = measure q;"),
    ],
)
def test_the_budget_names_lines_of_openqasm(cli, start, end):
    pytest.importorskip("qiskit")
    body = "gate g a {\nh a; }\ng q[0]; // ;\nbarrier q;\ncx q[0],\nq[1];"
    Path("g.qasm").write_text(f"{start}\n{body}\n{end}")
    found = cli.json("circuit g.qasm --check-bits 0+1 --p 0.01 --budget")["budget"]["discard"]
    lines = {x["gate"]: x["line"] for x in found["locations"]}
    assert lines == {"after H 0": 5, "after CX 0 1": 7, "M 0": 9, "M 1": 9}


def test_openqasm_and_qiskits_counts(cli):
    pytest.importorskip("qiskit")
    subject = "two.qasm --check-bits 0 --observable-bits 1 --p 0.03"
    found, discard = cli.json(f"circuit {subject}"), 0.02 * 0.97 + 0.98 * 0.03
    close([found["discard"], found["logical_error"]], [discard, 0.03])
    Path("counts.json").write_text(json.dumps({"01": 864, "11": 36, "00": 100}))
    found = cli.json(f"fit {subject} counts.json")
    close(
        [*found["measured"].values(), *found["predicted"].values()], [0.9, 0.04, 1 - discard, 0.03]
    )
    assert "need the circuit" in cli.error("fit 4,2,2 counts.json")
    circuit = read_qasm("two.qasm", [[0], [1]])
    with pytest.raises(jaxqed.JaxqedError, match="accepted by other detectors"):
        model = jaxqed.CircuitModel(circuit, [1], p=0.03)
        jaxqed.fit(model, jaxqed.Counts.from_qiskit("counts.json", circuit))
    assert "OpenQASM" in cli.error("circuit three.stim --check-bits 0")


def test_a_fit_to_events(cli):
    events = stim.Circuit(THREE.replace("0.1", "0.2")).compile_detector_sampler(seed=0).sample(5000)
    np.savetxt("shots.01", events, "%d", "")
    found = cli.json("fit three.stim shots.01")
    assert abs(found["noise"]["X_ERROR"] - 2) < 3 * found["standard_errors"]["X_ERROR"] < 0.2


def test_a_pair_of_matrices_and_the_plot_of_a_job(cli):
    for name in ("hx.csv", "hz.csv"):
        Path(name).write_text("1,1,1,1\n")
    close(cli.json("analyze hx.csv,hz.csv")["alpha"], 262 / 15)
    cli("optimize interval 4,2,2 --depth 20 --objective error --plot job.svg")
    assert "of the job" in Path("job.svg").read_text()


@pytest.mark.parametrize("method", ["", "--sample 40000"])
def test_a_cut_on_the_gap(cli, method):
    """Three bits that agree have a gap of 28.6 dB, and any others one of 9.5 dB."""
    command = f"circuit three.stim --postselect none --decoder gap-matching --min-gap 10dB {method}"
    found = cli.json(command, "--tradeoff", "--plot", "curve.png")
    curve, noise = found["tradeoff"], 0.01 if method else 1e-12
    close([found["acceptance"], *curve["acceptance"]], [0.73, 0.73 + 0.27, 0.73], 0, noise)
    close(curve["logical_error"], [0.028, 0.001 / 0.73], 0, noise / 3)
    close([found["min_gap"], *curve["gap"]], np.log([10, 9, 729]), 1e-6)
    assert ("high" in curve) == bool(method) and Path("curve.png").stat().st_size
    assert "(10 dB) are rejected" in cli(command, "--tradeoff") and "28.6" in cli.out


def test_what_the_matcher_leaves_out(cli):
    Path("wide.dem").write_text("error(0.1) D0 L0\nerror(0.0001) D0 D1 D2")
    found = cli.json("circuit wide.dem --postselect none --decoder matching --sample 10")
    assert (found["left_out"]["faults"], found["left_out"]["probability"]) == (1, 0.0001)
    assert "leaves out 1 of the faults" in found["notes"][-1]


@pytest.mark.parametrize(
    "rule",
    [
        "len(coords) == 0",
        "len(coords) > 2 and coords[2] != 0 or not index",
        "0 < index % 3 <= 1.5 < 2 ** index / 4",
        "coords[-1:] == (2,) or -index // 2 + 1 in [0, 1]",
        "index * 2 - 1 not in (1, 3) and True",
    ],
)
def test_a_rule_means_what_it_does_in_python(rule):
    for index, coords in enumerate([(), (1.0,), (0, 2.0), (1, 1, 0), (1, 1, 2.0), (), (3, 2.0)]):
        right = eval(rule, {"index": index, "coords": coords})
        assert parse_predicate(rule)(index, coords) == bool(right)


@pytest.mark.parametrize(
    "rule,message",
    [
        ("True or print(1)", "may not hold 'print(1)'"),
        ("coords.count", "may not hold"),
        ("metadata", "may not hold 'metadata'"),
        ("'a' * 9", "may not hold"),
        ("index =", "Cannot read"),
        ("", "Cannot read"),
        ("coords[3] > 0", "fails for detector 0, whose coords are []"),
        ("9 ** 9 ** 9", "fails for detector 0"),
        ("(1,) * 999999999999", "arithmetic takes numbers"),
        ("not " * 2000 + "1", "too long"),
    ],
)
def test_bad_rules(cli, rule, message):
    assert message in cli.error("circuit three.stim --postselect-if", rule)


def test_a_rule_beside_names_with_values(cli):
    found = cli.json("circuit three.stim --postselect l0=1 --postselect-if index==0")
    close([found["postselected"], found["acceptance"]], [1, 0.01])
    cli("circuit three.stim --sample 9 --postselect-if index>5")
    assert "No detector meets" in cli.err


@pytest.mark.parametrize(
    "options,message",
    [
        ("--min-gap 3", "Add --decoder"),
        ("--decoder matching --min-gap high", "60dB"),
        ("--sample 9 --tradeoff", "needs a decoder"),
        ("--sample 9 --plot p.png", "Add --tradeoff"),
        ("--estimate --tradeoff --decoder matching", "Decode with 'gap-matching'"),
        ("--postselect none --postselect-if 1", "Keep one"),
        ("--postselect L0=2", "Cannot post-select"),
    ],
)
def test_options_that_do_not_fit(cli, options, message):
    assert message in cli.error(f"circuit three.stim {options}")


@pytest.mark.parametrize("option", ["--decoder optimal", "--estimate"])
def test_means_alone_do_not_go_with(cli, option):
    Path("random.stim").write_text("H 0\nM(0.1) 0\nOBSERVABLE_INCLUDE(0) rec[-1]")
    message = cli.error(f"circuit random.stim --expectations {option}")
    assert f"leave out {option.split()[0]}" in message and "--expectations" not in message


@pytest.mark.slow
def test_a_chosen_value_is_kept_by_budgets_and_fits(cli):
    """L1 is 1 in a tenth of the shots. L0 has only a mean, so the command rebuilds the model."""
    includes = "OBSERVABLE_INCLUDE(0) rec[-2]\nOBSERVABLE_INCLUDE(1) rec[-1]"
    Path("r.stim").write_text(f"H 0\nX_ERROR(0.1) 1\nM 0 1\n{includes}")
    found = cli.json("circuit r.stim --expectations --postselect L1=1 --budget")
    close([found["acceptance"], *found["expectations"]], [0.1, 0, -1], 1e-9, 1e-15)
    close(found["budget"]["discard"]["classes"]["X_ERROR"], -0.1 / 0.9)
    Path("counts.csv").write_text("shots,accepted\n1000,200\n")
    close(cli.json("fit three.stim counts.csv --postselect L0=1")["noise"]["scale"], 2, 1e-4)


@pytest.mark.slow
def test_an_estimated_tradeoff(cli):
    """With flips of 1%, three bits that agree have a gap of 60 dB, and any others one of 20 dB."""
    Path("weak.stim").write_text(THREE.replace("0.1", "0.01"))
    command = "circuit weak.stim --postselect none --decoder gap-matching --min-gap 30dB --estimate"
    found = cli.json(f"{command} --tradeoff --expectations --plot curve.svg")
    agreeing = 0.99**3 + 0.01**3
    close(found["logical_error"], 0.01**3 / agreeing, 0, 5 * found["standard_error"])
    close(found["acceptance"], agreeing, 0, 5 * found["acceptance_error"])
    close(found["expectations"], [1 - 2 * found["logical_error"]])
    curve = found["tradeoff"]
    close(curve["logical_error"][0], 3e-4 - 2e-6, 0, 5 * curve["standard_error"][0])
    assert "LineCollection" in Path("curve.svg").read_text()  # the error bars
    assert "standard error  reliable" in cli(f"{command} --tradeoff")


@pytest.mark.slow
def test_the_sources_remarks_are_among_the_notes(cli):
    Path("tilted.stim").write_text("R_X(0.4) 0\nM(0.01) 0\nDETECTOR rec[-1]")
    assert any("Even without noise" in text for text in cli.json("circuit tilted.stim")["notes"])


def test_a_long_job_names_the_estimate_only_where_it_works(cli, monkeypatch):
    monkeypatch.setattr(output, "_LONG_SECONDS", -1)
    cli("circuit three.stim")
    assert "predicted" in cli.err and "--estimate" in cli.err
    cli("circuit three.stim --expectations")
    assert "predicted" in cli.err and "--estimate" not in cli.err


@pytest.mark.slow
def test_ctrl_c_prints_the_shots_so_far():
    command = "circuit three.stim --postselect none --decoder matching --json --sample"
    process = subprocess.Popen(
        [sys.executable, "-m", "jaxqed", *command.split(), str(10**12)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    assert "sampling" in process.stderr.readline()
    os.killpg(process.pid, signal.SIGINT)  # as a terminal does, so the workers get it too
    out, err = process.communicate(timeout=60)
    assert "Interrupted" in err and "Traceback" not in err and not process.returncode
    found = json.loads(out)
    assert abs(found["logical_error"] - 0.028) < 5 * found["standard_error"]
