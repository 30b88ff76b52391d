"""The manual's examples, links and coverage, and the programs that make its figures."""

import csv
import re

import numpy as np
import pytest

import jaxqed
from experiments import figures, manual
from experiments.benchmark import peers
from tests.reference import values
from tests.support import close, named

TEXT = "\n".join(page.read_text(encoding="utf-8") for page in manual.PAGES)


@pytest.mark.parametrize(
    "page", [*filter(manual.examples, manual.PAGES)], ids=lambda page: page.name
)
def test_examples_print_what_they_show(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert manual.run_page(page) == []


def test_a_wrong_example_is_noticed(tmp_path):
    (tmp_path / "page.md").write_text("```python\nprint(1 + 1)  # 3\n```\n")
    assert len(manual.run_page(tmp_path / "page.md")) == 1


def test_links_lead_somewhere():
    for page in manual.PAGES:
        prose = re.sub(
            r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL
        )
        for target in re.findall(r"\]\((?!http)([^)#]+)", prose):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_public_function_is_in_the_manual():
    words = set(re.findall(r"\w+", TEXT))
    for module in (jaxqed, jaxqed.analysis, jaxqed.optimize, jaxqed.plot):
        assert {name for name in module.__all__ if name.islower()} <= words


@pytest.mark.slow
def test_the_papers_figures(tmp_path):
    figures.main(["--out", str(tmp_path), "--shots", "2000"])
    assert len(list(tmp_path.glob("*.png"))) == 3 and len(list(tmp_path.glob("*.csv"))) == 6
    rows = list(csv.DictReader((tmp_path / "figure1a.csv").read_text().splitlines()))
    close(float(rows[20]["exact"]), values.TRAJECTORIES[0][1])
    assert sum(float(r["low"]) <= float(r["exact"]) <= float(r["high"]) for r in rows) >= 36


def test_the_benchmarks_numpy_does_the_same_work():
    name, eps, eta, m, rejection, error, efficiency = values.RATES[2]
    found = peers.Vectorised(named(name).code)(*np.array([[eps], [eta], [m]]))
    close(found.ravel()[[0, 1, 3]], [rejection, error, efficiency], 1e-9)
