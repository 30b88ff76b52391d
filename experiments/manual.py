"""Run the manual's examples and keep their pictures: `python -m experiments.manual`.

A page's blocks run in order, in one folder:
- `python`: executed. A `print` that ends in a comment must print that text.
- `console`: each `$ jaxqed` command runs, and must print the lines under it, apart from `...`.
- any block whose opening line also has a file name: saved under that name.
"""

import contextlib
import io
import re
import shlex
import shutil
import tempfile
from pathlib import Path
from typing import Any

import matplotlib

from jaxqed.cli.main import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def examples(page: Path) -> list[tuple[str, str, str]]:
    """Each block that is run or saved: its language, its file name and its text."""
    blocks = _BLOCK.findall(page.read_text(encoding="utf-8"))
    return [block for block in blocks if block[0] in ("python", "console") or block[1]]


def run_page(page: Path) -> list[str]:
    """Run a page in the current folder, and list what it shows that was not printed."""
    names: dict[str, Any] = {}
    faults = []
    for language, name, text in examples(page):
        if name:
            Path(name).write_text(text, encoding="utf-8")
            continue
        for example in [text] if language == "python" else text.split("$ jaxqed ")[1:]:
            with contextlib.redirect_stdout(io.StringIO()) as out:
                if language == "python":
                    exec(example, names)
                    shown = re.findall(r"^print\(.*\)  # (.*)$", example, re.MULTILINE)
                else:
                    command, *shown = example.replace("\\\n", "").splitlines()
                    if run(shlex.split(command)):
                        faults.append(f"jaxqed {command} failed")
            printed = " ".join(out.getvalue().split())
            if any(" ".join(line.split()) not in printed for line in shown if line != "..."):
                faults.append(f"{example}printed instead:\n{out.getvalue()}")
    return faults


if __name__ == "__main__":
    matplotlib.use("agg")
    for page in PAGES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            print(page.name, *run_page(page), sep="\n")
            for picture in Path(folder).glob("*.png"):
                shutil.copy(picture, ROOT / "docs" / "images")
