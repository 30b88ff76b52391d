"""What a release stored still opens, and says what it said then."""

import json
import pickle
import shutil
from pathlib import Path

import pytest

import jaxqed
from tests.stored.contents import contents
from tests.support import close

FOLDER = Path(__file__).parent / "15349ab"
SAID = json.loads((FOLDER / "contents.json").read_text())
SLOW_TO_COMPILE = {"matched", "decoded", "t_gates", "circuit", "cycle_own_check"}


def opened(name):
    [path] = [path for path in FOLDER.glob("*.pickle") if path.stem.split("_", 1)[1] == name]
    return pickle.loads(path.read_bytes())


def assert_says(found, said):
    """A record may have gained fields since."""
    if isinstance(said, dict):
        for key in said:
            assert_says(found[key], said[key])
    elif isinstance(said, list):
        for one, other in zip(found, said, strict=True):
            assert_says(one, other)
    elif isinstance(said, float):
        assert found == pytest.approx(said, rel=1e-10, abs=0, nan_ok=True)
    else:
        assert found == said


@pytest.mark.filterwarnings("ignore:eps has no effect")  # one cycle's check has its own noise
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW_TO_COMPILE)) for name in SAID],
)
def test_a_pickle_says_what_it_said(name):
    stored = opened(name)
    assert_says(contents(stored), SAID[name])
    assert_says(contents(pickle.loads(pickle.dumps(stored))), SAID[name])


@pytest.mark.slow
def test_a_sweep_of_an_estimate_resumes(tmp_path):
    shutil.copy(FOLDER / "estimate.csv.json", tmp_path)
    rows = (FOLDER / "estimate.csv").read_bytes().splitlines(keepends=True)
    (tmp_path / "estimate.csv").write_bytes(b"".join(rows[:-1]))
    jaxqed.sweep_to_csv(opened("estimate"), tmp_path / "estimate.csv", scale=[0.5, 1.0, 2.0])
    resumed = jaxqed.read_sweep(tmp_path / "estimate.csv")
    whole = jaxqed.read_sweep(FOLDER / "estimate.csv")
    for name in ("acceptance", "logical_error", "standard_error", "reliable"):
        close(resumed[name], whole[name])


def test_an_estimate_that_was_stored_without_signs_has_no_expectations():
    with pytest.raises(jaxqed.JaxqedError, match="Estimate again"):
        opened("estimate").expectations()
