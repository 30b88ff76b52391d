"""The disk cache saves work, and whatever happens to it changes no answer."""

import json
import os
import pickletools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxqed
from jaxqed.engine import planning
from jaxqed.engine.cache import switch
from jaxqed.engine.cache.store import Store
from jaxqed.engine.cache.switch import enable_cache
from jaxqed.engine.problem import Channel, Problem
from tests.reference import generate
from tests.support import close

# Every pair of 11 rows: too wide to go without a search.
PAIRS = [frozenset([a, b]) for a in range(11) for b in range(a)]
PROBLEM = Problem([Channel((mask,), (1,), i) for i, mask in enumerate(PAIRS)], keep=10)


@pytest.fixture
def job(monkeypatch):
    """Plan and compile as a new process would, and tell which of the two it had to do."""
    work = []
    search = planning.order_blocks
    monkeypatch.setattr(planning, "order_blocks", lambda *a: work.append("search") or search(*a))

    def hear(event, **_):
        if event == "/jax/compilation_cache/cache_hits":
            work.append("load")

    def run():
        work.clear()
        planning.forget_plans()
        steps = [step.members for step in planning.schedule(PROBLEM).blocks]
        return (steps, float(jax.jit(lambda x: 3 * x + 1)(np.float64(2)))), work.copy()

    jax.monitoring.register_event_listener(hear)
    yield run
    jax.monitoring.unregister_event_listener(hear)
    enable_cache("off")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "damage",
    [lambda old: old[: len(old) // 2], lambda old: b"", lambda old: old[:-1] + b"\xff"],
    ids=["truncated", "empty", "changed"],
)
def test_a_damaged_entry_is_made_again(job, tmp_path, damage):
    wanted, _ = job()
    assert enable_cache(tmp_path) == tmp_path
    assert job() == (wanted, ["search"])
    assert job() == (wanted, ["load"])
    for entry in tmp_path.iterdir():
        with pytest.raises(ValueError):
            pickletools.dis(entry.read_bytes()[32:])
        entry.write_bytes(damage(entry.read_bytes()))
    assert job() == (wanted, ["search"])
    assert job() == (wanted, ["load"])


@pytest.mark.filterwarnings("error")
def test_an_unwritable_folder_or_a_full_disk_stops_nothing(job, tmp_path, monkeypatch):
    wanted, _ = job()
    # Permissions would not stop root, but nobody can make a folder inside a file.
    (tmp_path / "file").write_text("")
    enable_cache(tmp_path / "file" / "cache")
    assert job() == job() == (wanted, ["search"])

    def fill(path, _):
        path.touch()
        raise OSError(28, "No space left on device")

    enable_cache(tmp_path / "full")
    monkeypatch.setattr(type(tmp_path), "write_bytes", fill)
    assert job() == job() == (wanted, ["search"])
    assert not any((tmp_path / "full").iterdir())


def test_another_version_shares_no_entry(job, tmp_path, monkeypatch):
    enable_cache(tmp_path)
    job()
    monkeypatch.setattr(switch, "_version", lambda: "later")
    assert job()[1] == ["search"]


def test_the_folder_comes_from_the_environment(job, tmp_path, monkeypatch):
    before = jax.config.jax_persistent_cache_min_compile_time_secs
    monkeypatch.setenv("JAXQED_CACHE", str(tmp_path / "named"))
    assert enable_cache() == tmp_path / "named"
    if sys.platform != "win32":
        monkeypatch.setenv("JAXQED_CACHE", "")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
        assert enable_cache() == tmp_path / "jaxqed"
    monkeypatch.setenv("JAXQED_CACHE", "off")
    assert enable_cache() is None
    job()
    assert not any(tmp_path.iterdir())
    assert jax.config.jax_persistent_cache_min_compile_time_secs == before
    for arguments in ({"max_gib": 0}, {"max_gib": "1"}, {"folder": 3}):
        with pytest.raises(jaxqed.JaxqedError, match="Give a p"):
            enable_cache(**arguments)


def test_the_oldest_entries_go_and_other_files_stay(tmp_path):
    (tmp_path / "notes.txt").write_text("x" * 10**5)
    store = Store(tmp_path, most_bytes=35_000)
    for age, key in enumerate("abc"):
        store.put(key, bytes(10_000))
        os.utime(store._entry(key), (age, age))
    assert store.get("a")
    store.put("d", bytes(10_000))
    store.put("too large", bytes(40_000))
    assert [key for key in [*"abcd", "too large"] if store.get(key)] == [*"acd"]
    assert (tmp_path / "notes.txt").exists()


def test_readers_never_see_half_an_entry(tmp_path):
    def churn(worker):
        store = Store(tmp_path, most_bytes=10**6)
        seen = set()
        for i in range(50):
            store.put(str(i % 3), bytes([worker]) * 10**5)
            seen.add(store.get(str(i % 3)))
        return seen

    with ThreadPoolExecutor(3) as pool:
        seen = set().union(*pool.map(churn, range(3)))
    assert seen <= {bytes([worker]) * 10**5 for worker in range(3)}


@pytest.mark.slow
def test_two_processes_fill_the_cache_at_once(tmp_path):
    circuit = generate.memory(3, 3)
    circuit.to_file(tmp_path / "memory.stim")
    wanted = jaxqed.CircuitModel(jaxqed.read_circuit(tmp_path / "memory.stim")).rates()
    command = [sys.executable, "-m", "jaxqed", "circuit", str(tmp_path / "memory.stim"), "--json"]
    environment = os.environ | {"JAXQED_CACHE": str(tmp_path / "cache")}

    def run(_):
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        assert not done.stderr
        close(json.loads(done.stdout)["logical_error"], wanted.logical_error, 1e-12)

    def entries():
        return {entry.name: entry.stat().st_ino for entry in (tmp_path / "cache").iterdir()}

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, range(2)))
    filled = entries()
    run(2)
    assert len(filled) >= 2 and entries() == filled  # a miss would have replaced a file
