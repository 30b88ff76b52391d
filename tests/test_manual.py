"""The manual's examples, links and coverage, and the programs that make its figures."""

import csv
import itertools
import re
import textwrap

import numpy as np
import pytest

import jaxqed
from experiments import figures, manual
from experiments.benchmark import peers
from tests.reference import values
from tests.support import close, named

TEXT = "\n\n".join(page.read_text(encoding="utf-8") for page in manual.PAGES)
TUTORIAL = manual.ROOT / "docs" / "tutorial.md"
QUICK_PAGES = [page for page in manual.PAGES if manual.examples(page) and page != TUTORIAL]


@pytest.mark.parametrize("page", QUICK_PAGES, ids=lambda page: page.name)
def test_examples_print_what_they_show(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert manual.run_page(page) == []


@pytest.mark.slow
def test_the_tutorial(tmp_path, monkeypatch):
    """It needs the `docs` extra, for qiskit-paulice."""
    monkeypatch.chdir(tmp_path)
    assert manual.run_page(TUTORIAL) == []
    shown = re.findall(r"\]\(images/(.*?)\)", TUTORIAL.read_text(encoding="utf-8"))
    assert {picture.name for picture in tmp_path.glob("*.png")} == set(shown)


@pytest.mark.parametrize(
    "language,text,right",
    [
        ("python", "print(1 + 1)  # 2\nfor i in (3, 4):\n    print(\n i\n)  # 3 4", True),
        ("python", "print(1 + 1)  # 3", False),
        ("python", "print(12)  # 2", False),
        ("python", "print(1, 2)  # 1", False),
        ("python", "print(1)  # 2\nprint(2)  # 1", False),
        ("python", "print(2)\nif False:\n    print(2) # 2", False),
        ("console", "$ jaxqed greet\none two\n...\nfour", True),
        ("console", "$ jaxqed greet\n...\none\n...", False),
        ("console", "$ jaxqed greet\none two\nfour", False),
        ("console", "$ jaxqed greet\n...\nfour\n...\nthree\n...", False),
        ("console", "$ jaxqed fail\n...", False),
        ("console", "$ other greet\n...", False),
        ("console", "jaxqed greet\nfive", False),
    ],
)
@pytest.mark.parametrize("indent", ["", "  "])
def test_a_wrong_example_is_noticed(tmp_path, monkeypatch, language, text, right, indent):
    def command(arguments):
        print("one   two\n\nthree\nfour")
        return arguments == ["fail"]

    monkeypatch.setattr(manual, "run", command)
    (tmp_path / "page.md").write_text(textwrap.indent(f"```{language}\n{text}\n```\n", indent))
    assert (manual.run_page(tmp_path / "page.md") == []) == right


def without_blocks(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", without_blocks(page))
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        if not target.exists():
            yield path
        elif anchor:
            headings = re.findall(r"^#+ (.*)", without_blocks(target).lower(), re.MULTILINE)
            if anchor not in [re.sub(r"[^\w -]", "", own).replace(" ", "-") for own in headings]:
                yield f"{path}#{anchor}"


def test_links_lead_somewhere():
    assert [(page.name, link) for page in manual.PAGES for link in broken_links(page)] == []


def test_a_broken_link_is_noticed(tmp_path):
    (tmp_path / "a.md").write_text("# A, b\n[1](a.md#a-b) [2](#a-b) [3](a.md#c) [4](b.md) [5](#d)")
    assert [*broken_links(tmp_path / "a.md")] == ["a.md#c", "b.md", "#d"]


def functions_shown(text):
    """The full names of what the text writes as code.

    A bare name belongs to `jaxqed`. In a table, it belongs to the subpackage that the paragraph
    before the table names, if it names one.
    """
    subpackage = "(?:analysis|optimize|plot)"
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    names = set(re.findall(rf"\bjaxqed\.((?:{subpackage}\.)?\w+)", re.sub("#.*", "", code)))
    paragraphs = re.sub(r"```.*?```", "", text, flags=re.DOTALL).split("\n\n")
    for before, paragraph in itertools.pairwise(["", *paragraphs]):
        owner = re.search(rf"`jaxqed\.({subpackage})`", before)
        prefix = f"{owner[1]}." if owner and paragraph.startswith("|") else ""
        for span in re.findall(r"`([^`]+)`", paragraph):
            if call := re.fullmatch(r"(jaxqed\.)?([\w.]+)(?:\(.*\))?", span, re.DOTALL):
                names.add(call[2] if call[1] or "." in call[2] else prefix + call[2])
    return names


def test_every_public_function_is_in_the_manual():
    modules = {"": jaxqed} | {f"{n}.": getattr(jaxqed, n) for n in ("analysis", "optimize", "plot")}
    functions = {
        prefix + name
        for prefix, module in modules.items()
        for name in module.__all__
        if callable(getattr(module, name)) and not isinstance(getattr(module, name), type)
    }
    assert "plot.fit" in functions and functions - functions_shown(TEXT) == set()


def test_a_stray_word_is_no_mention_of_a_function():
    stray = "A good fit, `jaxqed fit`, `--fit`, `plot.fit`.\n```python\nfit = 1  # jaxqed.fit\n```"
    assert functions_shown(stray) == {"plot.fit"}
    table = "In `jaxqed.plot`:\n\n| `sweep` |\n\nCall `fit(model)`."
    assert functions_shown(table) == {"plot", "plot.sweep", "fit"}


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
