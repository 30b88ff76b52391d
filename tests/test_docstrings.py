"""Everything public says what each argument means, what comes back, and how to call it."""

import dataclasses
import doctest
import functools
import inspect
import re
from typing import NamedTuple

import matplotlib.pyplot as plt
import pytest

import jaxqed

INTERNAL = {"evaluator"}  # the manual says so
MADE_BY_THE_LIBRARY = {"DecodedEstimate", "EstimatedModel"}  # so their constructors are internal
PROPERTIES = (property, functools.cached_property)


def sections(documented):
    """The text under each Google-style heading of a docstring."""
    found = re.findall(
        r"^(\w+):\n((?:(?: .*)?\n)*)", f"{inspect.getdoc(documented)}\n", re.MULTILINE
    )
    return dict(found)


def entry_faults(documented, heading, needed, allowed=()):
    text = sections(documented).get(heading, "")
    # An entry has the section's own indent, and a description on its line or indented below it.
    named = re.findall(r"^    \*{0,2}(\w+)(?: \(.*?\))?:(?: +|\n {5,})\S", text, re.MULTILINE)
    faults = [f"{heading} lacks {name}" for name in needed if name not in named]
    known = {*needed, *allowed}
    return faults + [f"{heading} has an unknown {name}" for name in named if name not in known]


def summary_faults(documented):
    first_line = (inspect.getdoc(documented) or "").partition("\n")[0]
    return [] if first_line and not re.fullmatch(r"\w+:", first_line) else ["no summary"]


def example_code(documented):
    found = sections(documented)
    text = found.get("Example", "") + found.get("Examples", "")
    return "".join(example.source for example in doctest.DocTestParser().get_examples(text))


def parameters(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


def function_faults(name, function):
    faults = summary_faults(function) + entry_faults(function, "Args", parameters(function))
    found = sections(function)
    returns_nothing = inspect.signature(function).return_annotation in (None, "None")
    if not returns_nothing and not (found.get("Returns", "") + found.get("Yields", "")).strip():
        faults.append("no Returns")
    if not re.search(rf"\b{name}\b", example_code(function)):
        faults.append("no Example that uses it")
    return faults


def own_bases(cls):
    return [base for base in cls.__mro__ if base.__module__.startswith(("jaxqed.", __name__))]


def class_faults(cls):
    if not cls.__doc__:
        return ["no summary"]
    if issubclass(cls, BaseException):
        return []
    annotated = [name for base in own_bases(cls) for name in inspect.get_annotations(base)]
    fields = [name for name in annotated if name[0] != "_" and name not in INTERNAL]
    # A record's generated constructor takes its fields, which Attributes has described.
    generated = dataclasses.is_dataclass(cls) and cls.__dataclass_params__.init
    written = inspect.isfunction(cls.__init__) and not generated
    arguments = (
        parameters(cls.__init__) if written and cls.__name__ not in MADE_BY_THE_LIBRARY else []
    )
    # A plain class may also set attributes that it does not declare.
    assigned = cls.__init__.__code__.co_names if written else ()
    return [
        *summary_faults(cls),
        *entry_faults(cls, "Args", arguments, fields if generated else ()),
        *entry_faults(cls, "Attributes", dict.fromkeys(fields), [*dir(cls), *annotated, *assigned]),
        *([] if example_code(cls) else ["no Example"]),
    ]


def faults_of(name, public):
    """Each fault of a function, or of a class and its members, with the module that has it."""
    if not inspect.isclass(public):
        return [(public.__module__, f"{name}: {x}") for x in function_faults(name, public)]
    faults = [(public.__module__, f"{name}: {fault}") for fault in class_faults(public)]
    owners = {key: base for base in reversed(own_bases(public)) for key in vars(base)}
    for key, base in owners.items():
        member = vars(base)[key]
        if key[0] == "_":
            continue
        if isinstance(member, PROPERTIES):
            found = summary_faults(member)  # the class's example serves it
        elif inspect.isroutine(getattr(public, key)):
            found = function_faults(key, getattr(public, key))
        else:
            continue
        faults += [(base.__module__, f"{name}.{key}: {fault}") for fault in found]
    return faults


@pytest.mark.parametrize("package", ["", "analysis", "optimize", "plot"])
def test_everything_public_is_documented(package):
    module = getattr(jaxqed, package) if package else jaxqed
    public = {name: getattr(module, name) for name in module.__all__}
    faults = [
        f"{home}: {fault}"
        for name, value in public.items()
        if callable(value)
        for home, fault in faults_of(name, value)
    ]
    assert not faults, "\n".join(faults)


@pytest.mark.slow
@pytest.mark.parametrize("package", ["", "analysis", "optimize", "plot"])
def test_the_examples_that_the_quick_tests_skip(package, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = getattr(jaxqed, package) if package else jaxqed
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for public in filter(callable, (getattr(module, name) for name in module.__all__)):
        for test in doctest.DocTestFinder().find(public, module=inspect.getmodule(public)):
            skipped = [example.options.pop(doctest.SKIP, False) for example in test.examples]
            if any(skipped):
                runner.run(test)
                plt.close("all")
    assert runner.tries and not runner.failures


GOOD = """Add.

Args:
    first: One number.
    **rest:
        The others.

Returns:
    Their sum.

Example:
    >>> add(1)
    1
"""


@pytest.mark.parametrize(
    "old,new,faults",
    [
        ("", "", []),
        ("Add.\n\n", "", ["no summary"]),
        ("first: One number.", "The first number.", ["Args lacks first"]),
        ("first: One number.", "first:", ["Args lacks first"]),
        ("first:", "one:", ["Args lacks first", "Args has an unknown one"]),
        ("    **rest:", "        rest:", ["Args lacks rest"]),
        ("    Their sum.\n", "", ["no Returns"]),
        (">>> add", "add", ["no Example that uses it"]),
        ("add(1)", "1", ["no Example that uses it"]),
    ],
)
def test_a_poor_docstring_is_noticed(old, new, faults):
    def add(first, **rest):
        pass

    add.__doc__ = GOOD.replace(old, new)
    assert function_faults("add", add) == faults


def test_poor_classes_are_noticed():
    @dataclasses.dataclass
    class Record:
        """Has a size."""

        size: int

        @property
        def half(self):
            pass

    class Pair(NamedTuple):
        """Two things.

        Attributes:
            left: One.

        Example:
            >>> Pair(1, 2)
        """

        left: int
        right: int

    class Box(Record):
        """Holds things."""

        @classmethod
        def make(cls, depth) -> None:
            """Make one."""

    class Plain:
        """Takes a width."""

        def __init__(self, width):
            pass

    found = [fault for cls in (Pair, Box, Plain) for _, fault in faults_of(cls.__name__, cls)]
    assert found == [
        "Pair: Attributes lacks right",
        "Box: Attributes lacks size",
        "Box: no Example",
        "Box.half: no summary",
        "Box.make: Args lacks depth",
        "Box.make: no Example that uses it",
        "Plain: Args lacks width",
        "Plain: no Example",
    ]
