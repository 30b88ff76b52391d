"""Compiled code runs whatever the state of Numba's cache."""

import errno
import importlib.util
import sys

import numba
import pytest
from numba.core import caching

SOURCE = """
from jaxqed.engine.native import native

@native
def double(x):
    return 2 * x
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports a compiled function afresh, as a new process would, with `tmp_path` as the home."""
    (tmp_path / "doubling.py").write_text(SOURCE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home" / "cache"))

    def imported():
        spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "doubling", module)
        spec.loader.exec_module(module)
        return module.double

    return imported


def was_cached(double):
    assert double(21) == 42
    return bool(double.stats.cache_hits)


def test_the_cache_is_used_and_a_damaged_one_is_replaced(load, tmp_path):
    assert [was_cached(load()), was_cached(load())] == [False, True]
    [index] = tmp_path.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    assert [was_cached(load()), was_cached(load())] == [False, True]


def test_no_folder_can_be_written(load, tmp_path):
    # Permissions do not stop root, but nobody can make a folder where a file is.
    (tmp_path / "__pycache__").touch()
    (tmp_path / "home").touch()
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(load().py_func, cache=True)
    assert [was_cached(load()), was_cached(load())] == [False, False]


def test_the_disk_is_full(load, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", refuse)
    assert [was_cached(load()), was_cached(load())] == [False, False]
