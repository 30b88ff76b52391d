"""Sweeps in files: resuming them, and keeping other jobs' results safe."""

import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import stim
import xarray as xr

import jaxqed
from jaxqed import JaxqedError
from jaxqed.studies import stream
from tests.support import close, named

AXES = {"eps": [1e-4, 1e-3, 1e-2], "eta": [1e-3, 2e-3], "m": range(1, 8), "chunk_bytes": 1000}
STORED = Path(__file__).parent / "version_1"


def write(path, **changes):
    return jaxqed.sweep_to_csv(named("4,2,2"), path, **AXES | changes)


@pytest.fixture
def path(tmp_path):
    assert write(tmp_path / "grid.csv") == 42
    return tmp_path / "grid.csv"


def test_the_file_holds_the_dataset_at_full_precision(path):
    xr.testing.assert_identical(jaxqed.read_sweep(path), jaxqed.sweep(named("4,2,2"), **AXES))
    assert path.read_text().startswith(
        "eps,eta,m,rejection,logical_error,physical_error,efficiency\n"
    )
    assert write(path) == 0


def test_a_file_cut_at_any_byte_resumes(path):
    whole = path.read_bytes()
    for size in [0, 5, len(whole) - 1, *np.random.default_rng(0).integers(len(whole), size=20)]:
        path.write_bytes(whole[:size])
        with pytest.raises(JaxqedError, match="Rerun the sweep"):
            jaxqed.read_sweep(path)
        assert 0 < write(path) <= 42 - max(0, whole[:size].count(b"\n") - 8)
        assert path.read_bytes() == whole


def test_a_full_disk_loses_nothing(path, monkeypatch):
    whole, real = path.read_bytes(), stream._write

    def filling(file, data):
        real(file, data[: 2000 - file.tell()])
        if file.tell() >= 2000:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(JaxqedError, match="No space left"):
        patch.setattr(stream, "_write", filling)
        write(path.with_name("new.csv"))
    assert write(path.with_name("new.csv")) < 42
    assert path.with_name("new.csv").read_bytes() == whole


def test_other_results_are_left_alone(path):
    whole = path.read_bytes()
    for changes in ({"m": range(1, 9)}, {"readout": 0.1}, {"gradients": True}):
        with pytest.raises(JaxqedError, match="another sweep's"):
            write(path, **changes)
    with pytest.raises(JaxqedError, match="differs in model"):
        jaxqed.sweep_to_csv(named("5,1,3"), path, **AXES)
    assert path.read_bytes() == whole
    path.write_bytes(whole.replace(b"0.01,0.001,3,", b"0.02,0.001,3,"))
    for use in (write, jaxqed.read_sweep):
        with pytest.raises(JaxqedError, match="was changed"):
            use(path)
    path.with_name("grid.csv.json").unlink()
    with pytest.raises(JaxqedError, match="without a sweep's record"):
        write(path)
    assert write(path, overwrite=True) == 42 and path.read_bytes() == whole


def test_swapped_columns_and_a_damaged_record_are_not_misread(path):
    path.write_text(path.read_text().replace("rejection,logical_error", "logical_error,rejection"))
    with pytest.raises(JaxqedError, match="was changed"):
        jaxqed.read_sweep(path)
    record = path.with_name("grid.csv.json")
    record.write_text(record.read_text().replace('"fixed": {}', '"fixed": {"p1": "n/a"}'))
    with pytest.raises(JaxqedError, match="is damaged"):
        jaxqed.read_sweep(path)


def test_a_later_format_is_refused(path):
    record = path.with_name("grid.csv.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"version": 2}))
    with pytest.raises(JaxqedError, match=r"version 2.*Upgrade"):
        jaxqed.read_sweep(path)


def test_files_of_version_1_open_and_resume(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    close(jaxqed.read_sweep(tmp_path / "cycle.csv")["efficiency"].sel(m=100), 0.247154531833, 1e-9)
    close(jaxqed.read_sweep(tmp_path / "circuit.csv")["acceptance"], [0.9, 0.8])
    # Nothing is left to compute only if today's models are still known as the same jobs.
    cycle = {"eps": [1e-3], "eta": 1e-3, "m": [1, 100]}
    assert jaxqed.sweep_to_csv(named("4,2,2"), tmp_path / "cycle.csv", **cycle) == 0
    model = jaxqed.CircuitModel(stim.Circuit("M[a](0.1) 0\nDETECTOR rec[-1]"))
    assert jaxqed.sweep_to_csv(model, tmp_path / "circuit.csv", scale=[1, 2]) == 0


def test_a_sweep_begun_before_a_correction_opens_but_is_not_resumed(tmp_path):
    check = stim.Circuit("R 2\nTICK\nCX 0 2\nTICK\nCX 1 2\nTICK\nTICK\nM 2\nDETECTOR rec[-1]")
    model, path = jaxqed.CycleModel(jaxqed.Code.named("repetition:2"), check), tmp_path / "a.csv"
    axes = {"eps": [1e-3, 2e-3], "idle": 1e-3}
    jaxqed.sweep_to_csv(model, path, **axes)
    # As it was stored before an empty tick had idle noise, and cut off after one row.
    record = json.loads((tmp_path / "a.csv.json").read_text())
    del record["job"]["revision"]
    (tmp_path / "a.csv.json").write_text(json.dumps(record))
    first = float(jaxqed.read_sweep(path)["rejection"][0])
    path.write_text(kept := path.read_text()[:-20])
    with pytest.raises(jaxqed.JaxqedError, match="before a correction"):
        jaxqed.sweep_to_csv(model, path, **axes)
    rejection = jaxqed.read_sweep(path, partial=True)["rejection"]
    assert path.read_text() == kept and rejection[0] == first and rejection.isnull()[1]
