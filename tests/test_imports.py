"""Imports flow one way, and every library that is imported is declared."""

import ast
import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
ORDER = ["errors", "limits", "arguments", "gf2", "files", "codes", "circuits", "engine", "faults"]
ORDER += [
    "noise",
    "hardware",
    "workers",
    "decoders",
    "models",
    "analysis",
    "studies",
    "optimize",
    "plot",
    "__init__",
    "cli",
    "__main__",
]


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, path
                yield from ((path, [*node.module.split("."), a.name]) for a in node.names)


def test_imports_flow_one_way():
    for path, (package, *rest) in imports("jaxqed"):
        if package == "jaxqed":
            own = Path(path.relative_to(ROOT).parts[1]).stem
            used = rest[0] if rest and rest[0] in ORDER else "__init__"
            assert ORDER.index(used) <= ORDER.index(own), (path, rest)


def test_every_library_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = project["dependencies"] + project["optional-dependencies"]["qiskit"]
    used = {name[0] for _, name in imports("jaxqed")} - {"jaxqed", *sys.stdlib_module_names}
    assert used | {"jaxlib"} == {re.split(r"[\[>]", line)[0] for line in declared}


def test_the_references_share_no_code_with_the_product():
    assert "jaxqed" not in {name[0] for _, name in imports("tests/reference")}
