"""What leakage and loss do, as rules on marks. docs/leakage.md states them in words.

A rule takes the marks of its qubits, and lists the ways that the step can end. Its probabilities
are numbered and left as symbols, so that it is run once for all the steps of its kind.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

Marks = tuple[int, ...]


class Chance(NamedTuple):
    """The step's probability of this `number`, or 1 less it if that does not `happen`."""

    number: int
    happens: bool = True


class Ending(NamedTuple):
    """One way for a step to end. Its weight is `share` times all of its `chances`."""

    marks: Marks
    flips: int = 0  # the step's probes that it sets off, as a bit vector
    share: float = 1.0
    chances: tuple[Chance, ...] = ()


# A rule's other arguments are the step's `settings`.
Rule = Callable[..., Iterator[Ending]]

_YES, _NO = Chance(0), Chance(0, happens=False)
_SCRAMBLES = range(4)  # I, X, Z and Y, on the probes X and Z


def leak(marks: Marks) -> Iterator[Ending]:
    """The qubit is marked and scrambled, even if it was marked before."""
    yield Ending(marks, chances=(_NO,))
    for pauli in _SCRAMBLES:
        yield Ending((1,), pauli, 1 / 4, (_YES,))


def relax(marks: Marks) -> Iterator[Ending]:
    if marks[0]:
        yield Ending((0,), chances=(_YES,))
        yield Ending((1,), chances=(_NO,))
    else:
        yield Ending(marks)


def herald(marks: Marks, may_miss: bool) -> Iterator[Ending]:
    """The one probe is the recorded result."""
    if marks[0] and may_miss:
        yield Ending(marks, chances=(_YES,))
        yield Ending(marks, flips=1, chances=(_NO,))
    else:
        yield Ending(marks, flips=marks[0])


def infect(marks: Marks, spread: int | None, move: int | None) -> Iterator[Ending]:
    """One direction of a gate: if the first qubit is marked, it scrambles the second.

    Then the mark spreads to the second, or failing that moves there. `spread` and `move` are the
    numbers of those probabilities, if the gate has them.
    """
    first, second = marks
    if not first:
        yield Ending(marks)
        return
    for pauli in _SCRAMBLES:
        so_far: tuple[Chance, ...] = ()
        for number, after in ((spread, (1, 1)), (move, (0, 1))):
            if number is not None and not second:
                yield Ending(after, pauli, 1 / 4, (*so_far, Chance(number)))
                so_far += (Chance(number, happens=False),)
        yield Ending(marks, pauli, 1 / 4, so_far)


def lose(marks: Marks) -> Iterator[Ending]:
    if marks[0]:
        yield Ending(marks)
    else:
        yield Ending((1,), chances=(_YES,))
        yield Ending((0,), chances=(_NO,))


def scramble_if_marked(marks: Marks) -> Iterator[Ending]:
    """The probes may be on another qubit."""
    for pauli in _SCRAMBLES if marks[0] else (0,):
        yield Ending(marks, pauli, 1 / 4 if marks[0] else 1)


def flip_if_any_lost(marks: Marks) -> Iterator[Ending]:
    yield Ending(marks, flips=int(any(marks)))


def replace_if_lost(marks: Marks, chance_of_one: float) -> Iterator[Ending]:
    """A lost qubit is replaced by one that is 1 with this chance, and else 0.

    The probes are the forms x, z and b of a damping, whose factor `branches.py` gives. These are
    its Walsh transforms at strength 0 and at strength 1. An X after it is the probe z.
    """
    x, z, b = 1, 2, 4
    if not marks[0]:
        yield from (Ending(marks, flips, 1 / 2) for flips in (0, b))
        return
    for flips in (0, x, z | b, x | z | b):
        for flipped, share in ((0, 1 - chance_of_one), (z, chance_of_one)):
            if share:
                yield Ending(marks, flips ^ flipped, share / 4)


def skip_if_lost(marks: Marks, cases: tuple[int, ...]) -> Iterator[Ending]:
    """An ordinary channel with these cases, unless one of its qubits is lost."""
    if any(marks):
        yield Ending(marks)
        return
    # With no mark and no fault nothing is flipped, and the sum gives that case what is left of 1.
    for number, flips in enumerate(cases):
        yield Ending(marks, flips, chances=(Chance(number),))
