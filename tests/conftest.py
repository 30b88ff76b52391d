import json
import os
import signal
from importlib.metadata import version
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

from jaxqed.cli.main import run

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

BESIDE_THE_CHECKOUT = Path(__file__).parents[2] / "shared" / "circuits"


def pytest_configure(config):
    # The commands that tests start inherit this, and so leave the user's cache alone.
    os.environ["JAXQED_CACHE"] = "off"
    # A shell's background job ignores Ctrl-C, and some tests press it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # The quick tests spend their time compiling, not running.
    if config.option.markexpr == "not slow":
        flags = "--xla_backend_optimization_level=0"
        if version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it has dropped
            flags += " --xla_cpu_use_fusion_emitters=false"
        os.environ.setdefault("XLA_FLAGS", flags)


@pytest.fixture
def public():
    """The path of a published circuit. They are other people's, so they are not in the project."""

    def find(name):
        path = Path(os.environ.get("JAXQED_CIRCUITS", BESIDE_THE_CHECKOUT), name)
        if not path.exists():
            pytest.skip(f"{name} is not here; set JAXQED_CIRCUITS to the folder that holds it")
        return path

    return find


class Command:
    """The command line, run in this process and in an empty folder."""

    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, *words, status=0):
        argv = words[0].split() + [str(word) for word in words[1:]]
        try:
            found = run(argv)
        except SystemExit as stop:
            found = stop.code
        self.out, self.err = self.capsys.readouterr()
        assert found == status, self.err
        return self.out

    def json(self, *words):
        return json.loads(self(*words, "--json"), parse_constant=pytest.fail)

    def error(self, *words):
        assert not self(*words, status=2)
        return self.err


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command(capsys)
