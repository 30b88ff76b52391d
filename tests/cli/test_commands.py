"""Each command, run in this process."""

import csv
import re
from pathlib import Path

import matplotlib
import pytest
from matplotlib.image import imread

from tests.reference import values
from tests.support import close

CIRCUIT = """
    X_ERROR[gate](0.1) 0
    M(0.2) 0 1
    DETECTOR rec[-1]
    DETECTOR(0, 0, 0, 1) rec[-1] rec[-2]
    OBSERVABLE_INCLUDE(0) rec[-2]
"""
COMMANDS = ["analyze", "circuit", "sweep", "fit", "lump", "codes", "optimize"]
COMMANDS += [f"optimize {question}" for question in ("interval", "schedule", "budget")]


def assert_drawn(name):
    assert imread(name)[..., :3].std() > 0.05


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(cli, command):
    assert f"example: jaxqed {command}" in cli(command + " --help")


def test_version_and_codes(cli):
    assert re.fullmatch(r"jaxqed \d+\.\d+\.\d+\n", cli("--version"))
    assert all(name in cli("codes") for name in ("steane", "iceberg:N", "[[23,1,7]]"))


def test_analyze(cli):
    found = cli.json("analyze [[4,2,2]] --m 100 --cycles 20")
    keys = ("rejection", "logical_error", "efficiency", "alpha", "beta", "gamma", "leakage")
    close([found[key] for key in keys], [*values.RATES[1][4:], *values.FIRST_ORDER["4,2,2"]], 1e-7)
    assert len(found["trajectory"]["acceptance"]) == 21 and not cli.err
    assert "SE does not pass 1/4" in cli("analyze 422 --plot out.png") and "0.0395752" in cli.out
    assert "SE passes 1/4" in cli("analyze 422 --eps 1e-4 --m 900")
    assert_drawn("out.png")


def test_a_mixed_state_is_no_win(cli):
    found = cli.json("analyze 4,2,2 --m 3000")
    assert found["efficiency"] > 1 and not found["beats_pec"]
    assert "shows no advantage" in cli("analyze 4,2,2 --m 3000") and found["notes"][0] in cli.out


def test_undefined_efficiency(cli):
    assert "undefined, because nothing is rejected" in cli("analyze 4,2,2 --eps 0")
    assert cli.json("analyze 4,2,2 --eps 0")["efficiency"] is None


def test_a_code_file_with_a_check_file(cli):
    Path("code.txt").write_text("XXXX, ZZZZ\nlogicals: ZZII, ZIZI")
    Path("check.stim").write_text("MPP(0.1) X0*X1*X2*X3 Z0*Z1*Z2*Z3")
    close(cli.json("analyze code.txt --check check.stim --eta 0 --scale 2")["rejection"], 0.36)


def test_circuit(cli):
    Path("c.stim").write_text(CIRCUIT)
    found = cli.json("circuit c.stim --budget --worst 2")
    close([found["acceptance"], found["discard"], found["logical_error"]], [0.592, 0.408, 0], 1e-12)
    assert found["budget"]["discard"]["locations"][0]["name"] == "tick 0: M 1"
    assert "nothing was decoded" in cli("circuit c.stim --postselect marked --plot out.png")
    close(cli.json("circuit c.stim --postselect 1")["logical_error"], 0.052 / 0.644)
    assert_drawn("out.png")


def test_circuits_without_a_logical_error_say_why(cli):
    Path("c.dem").write_text("error(0.5) D0")
    assert "no observables" in cli("circuit c.dem")
    assert "acceptance is zero" in cli("circuit c.dem --scale 2")


def test_text_stays_text(cli, monkeypatch):
    monkeypatch.setitem(matplotlib.rcParams, "svg.fonttype", "none")
    tag, name = "=[bold\\C $x^{$, y", "=[red]$a_{$,.stim"
    Path(name).write_text(f"M[{tag}](0.1) 0\nDETECTOR rec[-1]")
    shown = "tag:=[bold] $x^{$, y"
    assert shown in cli("circuit --budget --plot out.svg", name) and name in cli.out
    assert f">{shown}<" in Path("out.svg").read_text() and "\x1b" not in cli.out
    cli("sweep --out out.csv --set", shown + "=1,2", name)
    header = next(csv.reader(Path("out.csv").read_text().splitlines()))
    assert shown in header and not any(cell.startswith("=") for cell in header)


def test_sweep(cli):
    command = "sweep 4,2,2 --eps 1e-4:1e-2:9:log --eta 1e-3,2e-3 --m 1:100 --out grid.csv"
    assert cli.json(command + " --plot out.png")["computed"] == 1800
    assert_drawn("out.png")
    row = list(csv.DictReader(Path("grid.csv").read_text().splitlines()))[899]
    close([float(row[key]) for key in ("eps", "m", "efficiency")], [1e-3, 100, 0.247154531833])
    assert "1,800 were already there" in cli(command)
    assert "--overwrite" in cli.error(command.replace("1:100", "1:99"))


def test_optimize(cli):
    found = cli.json("optimize interval 4,2,2")
    assert (found["m"], round(found["efficiency"], 6)) == (114, 0.247556)
    assert "lies on the rejection limit" in cli("optimize interval 5,1,3 --plot interval.png")
    assert "best even spacing" in cli("optimize schedule 422 --layers 9x1e-3,9x2e-2 --plot s.png")
    budget = "optimize budget 4,2,2 --m 10 --cost p2=2 --cost eta=1 --total 1.5"
    assert "Limits that bind: total" in cli(budget + " --plot budget.png")
    assert not cli(budget + " --steps 1", status=1) and "did not converge" in cli.err
    close(cli.json("optimize budget 4,2,2 --break-even")["efficiency"], 0.25, 1e-9)
    for name in ("interval.png", "s.png", "budget.png"):
        assert_drawn(name)


def test_fit(cli):
    rows = [
        "1;1;1000000;982391",
        "1;6;1000000;882570",
        "20;1;1000000;910672",
        "20;6;1000000;560400",
    ]
    Path("counts.csv").write_text("\n".join(["m;cycle;shots;accepted", *rows]))
    close(list(cli.json("fit 4,2,2 counts.csv")["noise"].values()), 1e-3, 0.02)
    assert "Goodness of fit" in cli("fit 4,2,2 counts.csv --plot out.png")
    assert_drawn("out.png")


def test_lump(cli):
    assert cli.json("lump 4,2,2")["orbit_sizes"] == [1, 3, 1, 3, 4, 4, 1]
    assert "17 states lump to 7" in cli("lump 4,2,2 --plot out.png") and "delta = " in cli.out
    assert_drawn("out.png")


@pytest.mark.parametrize(
    "command,message",
    [
        ("analyze stean", "Did you mean 'steane'"),
        ("analyze 4,2,2 --eps 2", "eps is 2"),
        ("analyze 4,2,2 --eps nan", "eps is nan"),
        ("analyze 4,2,2 --m 0", "m is 0"),
        ("analyze 4,2,2 --plot nowhere/out.png", "Cannot write"),
        ("analyze 4,2,2 --check absent.stim", "Cannot read absent.stim"),
        ("analyze iceberg:1000000", "limit is 4,096"),
        ("circuit c.stim --scale 6", "past 1"),
        ("circuit c.stim --postselect 2", "index 2 is out of range"),
        ("sweep 4,2,2 --out o.csv --m 1:1000000000000", "limit is 10,000,000"),
        ("sweep 4,2,2 --out o.csv --m 5:1", "reversed"),
        ("sweep 4,2,2 --out o.csv --eps 1e-3:x", "Cannot read eps"),
        ("sweep 4,2,2 --out o.csv --eps 0:1:5:log", "log range starts above 0"),
        ("sweep 4,2,2 --out nowhere/o.csv", "Cannot write"),
        ("sweep 4,2,2 --out c.stim", "without a sweep's record"),
        ("optimize interval c.stim", "takes a code"),
        ("optimize budget 4,2,2 --total 1", "--cost p2=1"),
        ("lump iceberg:20", "memory limit"),
        ("", "required"),
    ],
)
def test_bad_input_exits_with_status_2(cli, command, message):
    Path("c.stim").write_text(CIRCUIT)
    assert message in cli.error(command)
    assert [path.name for path in Path().iterdir()] == ["c.stim"]
    assert Path("c.stim").read_text() == CIRCUIT
