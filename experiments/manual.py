"""Run the manual's examples and keep their pictures: `python -m experiments.manual`.

A page's blocks run in order, in one folder:
- `python`: executed. A `print` that ends in a comment must print exactly that text.
- `console`: each `$ jaxqed` command runs, and must print exactly the lines under it, in order.
  A line `...` stands for any number of lines, and more may follow the last.
- any block whose opening line also has a file name: saved under that name.

Only the amount of white space, and empty lines, may differ.
"""

import ast
import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
import tokenize
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib

from jaxqed.cli.main import run

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
_BLOCK = re.compile(r"^ *```(\w*) ?(\S*) *\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


class Block(NamedTuple):
    language: str
    file_name: str
    text: str


def examples(page: Path) -> list[Block]:
    """Each block that is run or saved."""
    found = _BLOCK.findall(page.read_text(encoding="utf-8"))
    blocks = [Block(language, name, textwrap.dedent(text)) for language, name, text in found]
    return [block for block in blocks if block.language in ("python", "console") or block.file_name]


def run_page(page: Path) -> list[str]:
    """Run a page in the current folder, and list where it shows what was not printed."""
    names: dict[str, Any] = {}
    faults = []
    for block in examples(page):
        if block.file_name:
            Path(block.file_name).write_text(block.text, encoding="utf-8")
        elif block.language == "python":
            faults += _run_python(block.text, names)
        else:
            faults += _run_console(block.text)
    return faults


def _run_python(text: str, names: dict[str, Any]) -> list[str]:
    printed: dict[int, io.StringIO] = defaultdict(io.StringIO)

    def print_by_line(*values: Any, **options: Any) -> None:
        options.setdefault("file", printed[sys._getframe(1).f_lineno])  # noqa: SLF001
        print(*values, **options)

    names["print"] = print_by_line
    exec(text, names)
    tokens = tokenize.generate_tokens(io.StringIO(text).readline)
    comments = {t.start[0]: t.string[1:] for t in tokens if t.type == tokenize.COMMENT}
    faults = []
    for call in ast.walk(ast.parse(text)):
        is_print = isinstance(call, ast.Call) and ast.unparse(call.func) == "print"
        if is_print and call.end_lineno in comments:
            shown = comments[call.end_lineno]
            found = printed[call.lineno].getvalue()
            if shown.split() != found.split():
                faults.append(f"{ast.unparse(call)}  #{shown}\nprinted instead: {found!r}")
    return faults


def _run_console(text: str) -> list[str]:
    before, *sessions = re.split(r"^\$ ", text.replace("\\\n", ""), flags=re.MULTILINE)
    faults = [f"No command printed this:\n{before}"] if before.strip() else []
    for session in sessions:
        command, _, shown = session.partition("\n")
        program, *arguments = shlex.split(command)
        if program != "jaxqed":
            faults.append(f"Only jaxqed is run, so this belongs in an sh block: {command}")
            continue
        with contextlib.redirect_stdout(io.StringIO()) as out:
            status = run(arguments)
        if status:
            faults.append(f"{command} failed")
        elif not _shows(shown, out.getvalue()):
            faults.append(f"{session}printed instead:\n{out.getvalue()}")
    return faults


def _shows(shown: str, printed: str) -> bool:
    def lines(text: str) -> list[str]:
        return [" ".join(line.split()) + "\n" for line in text.splitlines() if line.strip()]

    parts = [r"(?:.*\n)*" if line == "...\n" else re.escape(line) for line in lines(shown)]
    return bool(re.match("".join(parts), "".join(lines(printed))))


def main() -> int:
    matplotlib.use("agg")
    status = 0
    for page in PAGES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            faults = run_page(page)
            print(page.name, *faults, sep="\n")
            status |= bool(faults)
            for picture in Path(folder).glob("*.png"):
                shutil.copy(picture, ROOT / "docs" / "images")
    return status


if __name__ == "__main__":
    sys.exit(main())
