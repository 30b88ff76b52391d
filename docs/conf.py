"""Sphinx's settings. From the repository's root: `sphinx-build -W -c docs . build/manual`."""

import re
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

import jaxqed

project = "jaxqed"
release = jaxqed.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False

# The sources start at the root, so that a link to the README is the same as in the repository.
root_doc = "docs/index"
include_patterns = ["*.md", "docs/**"]
myst_enable_extensions = ["colon_fence"]
myst_heading_anchors = 4

default_role = "py:obj"  # a name in backticks links to its entry, if it has one
autodoc_default_options = {"members": True, "inherited-members": "tuple,BaseException"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings say what each argument may be
napoleon_use_ivar = True


def list_other_pages(_: Sphinx, name: str, source: list[str]) -> None:
    """In the index, `*` stands for the pages that it names nowhere. Sphinx would repeat some."""
    if name == root_doc:
        pages = {page.stem for page in Path(__file__).parent.glob("*.md")}
        others = pages - {"index", *source[0].splitlines()}
        source[0] = re.sub(r"(?m)^\*$", "\n".join(sorted(others)), source[0])


def skip_tuple_fields(
    _: Sphinx, kind: str, name: str, member: object, *rest: object
) -> bool | None:
    """A named tuple's fields are described under its Attributes."""
    return str(member.__doc__).startswith("Alias for field") or None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-skip-member", skip_tuple_fields)
    app.connect("source-read", list_other_pages)
    for language in ("csv", "stim"):
        app.add_lexer(language, TextLexer)
