"""What only a process of its own can show: signals, devices, limits and precision."""

import json
import os
import random
import re
import resource
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

import jaxqed
from tests.reference import values
from tests.support import close

# 7 x 5 x 31 points divide evenly among no number of devices that is tried.
UNEVEN = "sweep 4,2,2 --eps 1e-4:1e-2:7:log --eta 1e-4:1e-2:5 --m 1:31 --out "
LONG = "sweep 4,2,2 --eps 1e-4:1e-2:{}:log --eta 1e-4:1e-2:100 --m 1:100 --out "


@pytest.fixture
def start(tmp_path):
    started = []

    def start(command, limits=None, **variables):
        # The child sets its own limits, because forking a threaded process to do it is unsafe.
        preamble = (
            f"import resource\nfor k, n in {limits or {}}.items(): resource.setrlimit(k, (n, n))\n"
        )
        program = preamble + "import runpy; runpy.run_module('jaxqed', run_name='__main__')"
        started.append(
            subprocess.Popen(
                [sys.executable, "-c", program, *command.split()],
                cwd=tmp_path,
                env=os.environ | {"PYTHONPATH": str(Path(jaxqed.__file__).parents[1])} | variables,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


def finish(process, status=0):
    out, err = process.communicate(timeout=600)
    assert process.returncode == status and "Traceback" not in err, err
    return out, err


def stop_after(process, path, size, how):
    while process.poll() is None and not (path.exists() and path.stat().st_size > size):
        time.sleep(0.001)
    process.send_signal(how)
    return finish(process, -how)


def assert_same_grid(*paths):
    """To rounding, which differs with the shape of a block and is absolute where SE crosses 0."""
    close(*(jaxqed.read_sweep(path).to_dataarray().values for path in paths), 1e-13, 1e-15)


@pytest.mark.slow
def test_four_devices_give_the_same_grid(start, cli):
    four = start(UNEVEN + "four.csv", JAX_NUM_CPU_DEVICES="4")
    cli(UNEVEN + "one.csv")
    finish(four)
    assert json.loads(Path("four.csv.json").read_text())["block"] == [1, 5, 31]
    assert_same_grid("four.csv", "one.csv")


@pytest.mark.slow
def test_two_processes_give_the_same_grid(start, cli):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = f"{UNEVEN}two.csv --coordinator 127.0.0.1:{port} --processes 2 --process-id "
    pair = [start(command + str(i)) for i in range(2)]
    cli(UNEVEN + "one.csv")
    assert ["1,085 points" in finish(process)[0] for process in pair] == [True, False]
    assert_same_grid("two.csv", "one.csv")


@pytest.mark.parametrize("kills", [1, pytest.param(8, marks=pytest.mark.slow)])
def test_a_killed_sweep_resumes_to_the_same_file(start, cli, kills):
    command = LONG.format(12 * kills)
    cli(command + "whole.csv")
    whole, part = Path("whole.csv").read_bytes(), Path("part.csv")
    for size in sorted(random.Random(0).sample(range(len(whole) // 2), kills)):
        stop_after(start(command + part.name), part, size, signal.SIGKILL)
        assert part.stat().st_size < len(whole)
    cli(command + part.name)
    assert part.read_bytes() == whole


@pytest.mark.slow
def test_a_sweep_that_runs_out_of_room_resumes(start, cli):
    command = LONG.format(10)
    _, err = finish(start(command + "part.csv", {resource.RLIMIT_FSIZE: 5_000_001}), 2)
    assert "finished rows are kept" in err
    assert 0 < cli.json(command + "part.csv")["computed"] < cli.json(command + "all.csv")["points"]
    assert Path("part.csv").read_bytes() == Path("all.csv").read_bytes()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_streaming_takes_constant_memory(start, tmp_path):
    peaks = []
    for count in (100, 1000):
        process, peak = start(LONG.format(count) + "grid.csv --overwrite"), 0
        # getrusage would report this process's own peak, which a child inherits.
        while process.poll() is None:
            status = Path(f"/proc/{process.pid}/status").read_text()
            peak = max([peak, *map(int, re.findall(r"VmHWM:\s+(\d+)", status))])
            time.sleep(0.05)
        assert f"{count * 10**4:,} points" in finish(process)[0]
        peaks.append(peak)
    (tmp_path / "grid.csv").unlink()
    assert 0 < peaks[1] < 1.2 * peaks[0]


def test_an_interrupt_and_a_closed_pipe_are_quiet(start, tmp_path):
    piped, interrupted = start("codes"), start(LONG.format(1000) + "grid.csv")
    piped.stdout.close()
    assert (piped.stderr.read(), piped.wait()) == ("", 141)
    assert stop_after(interrupted, tmp_path / "grid.csv", 0, signal.SIGINT) == ("", "")


@pytest.mark.slow
def test_float32_is_close_and_warns_where_it_is_not(start):
    single = {"JAX_ENABLE_X64": "0"}
    fine, lost = (start(f"analyze steane --json --eps {p}", **single) for p in (1e-3, 1e-8))
    out, err = finish(fine)
    found = [json.loads(out)[key] for key in ("rejection", "logical_error", "efficiency")]
    close(found, values.RATES[8][4:], 1e-3)
    assert not err and abs(found[0] / values.RATES[8][4] - 1) > 1e-10
    assert "float32 cannot resolve the logical error" in finish(lost)[1]


@pytest.mark.slow
def test_float32_has_its_own_floor(start, tmp_path):
    (tmp_path / "t.stim").write_text("R_X(0.0001) 0\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]")
    assert not finish(start("circuit t.stim"))[1]
    assert "may be off by 5e-07" in finish(start("circuit t.stim", JAX_ENABLE_X64="0"))[1]
    sweep = "sweep steane --eps 1e-3,1e-8 --out grid.csv"
    assert "float32 cannot resolve" in finish(start(sweep, JAX_ENABLE_X64="0"))[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "command,text",
    [
        ("circuit c.stim", "REPEAT 1000000000000 {\nM(0.1) 0\n}"),
        ("circuit c.stim", "M(0.1) 16000000"),
        ("analyze iceberg:1000000", ""),
        ("analyze surface:7", ""),
        ("sweep 4,2,2 --m 1:1000000000000 --out grid.csv", ""),
    ],
)
def test_refusals_come_under_a_cap_on_memory_and_time(start, tmp_path, command, text):
    (tmp_path / "c.stim").write_text(text)
    caps = {resource.RLIMIT_AS: 4 * 2**30, resource.RLIMIT_CPU: 60}
    assert "limit is" in finish(start(command, caps), 2)[1]


@pytest.mark.slow
def test_two_processes_share_the_slices_of_a_circuit(start, public, monkeypatch):
    monkeypatch.setenv("JAXQED_MEMORY_GIB", "0.6")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = f"circuit {public('surface_d5.stim')} --coordinator 127.0.0.1:{port} --processes 2"
    pair = [start(f"{command} --process-id {i}") for i in range(2)]
    (out, err), (other, _) = map(finish, pair)
    assert "3.14826e-10" in out and "slices" in err and "3.14826e-10" not in other
