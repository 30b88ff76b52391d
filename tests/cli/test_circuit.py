"""`jaxqed circuit` and `fit`, with each way to an answer, and the advice beside it."""

import json
from pathlib import Path

import numpy as np
import pytest
import stim
from scipy.stats import binom

import jaxqed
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
