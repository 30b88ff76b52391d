"""The compiled loop of the search, `extend`, which adds a flip to each set in every allowed way.

A set of flips is *undetected* if it fires each detector an even number of times, and *minimal* if
no part of it is undetected. The search builds such sets one flip at a time.

**Branching.** An unfinished set fires some detector, so one of its missing flips must fire that
detector too. Take one such detector, the *pivot*, and make a child for each flip that fires it. The
empty set fires none, so its pivot is a made-up detector whose flips are those that may start a set.

**Bans.** Several missing flips may fire the pivot. So that the finished set is reached only once, a
child stands for the sets in which its new flip is the lowest-numbered of those. Once flip f is
taken at pivot d, every flip up to f that fires d is therefore banned from all descendants.

**Resampling.** A set's *weight* is the product of its odds, over the probability that it has
survived so far. Its *score* is its weight times an *outlook*, a guess of what finishing it will
cost. It survives with probability min(1, score / threshold). So the expected weight of every
finished set is the product of its odds, however poor the guess.

Flips of one *site* exclude each other, so a set takes at most one. The sets found here have two
flips or more. docs/methods/estimates.md follows a search by hand.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxqed.engine.estimation.graph import EMPTY_SLOT, Graph
from jaxqed.engine.native import inlined, native

# `extend` and its steps allocate nothing, so they can do without Numba's reference counts, which
# every thread would update for each array that it hands to a step.
_loop = partial(native, _nrt=False)
_step = partial(native, _nrt=False, forceinline=True)

NO_BAN = -1

# A child that still fires a detector, and a child that one `last` flip has made undetected.
GROWING = np.dtype([("outlook", "f8"), ("parent", "i4"), ("flip", "i4"), ("pivot", "i4")], True)
FINISHED = np.dtype([("parent", "i4"), ("flip", "i4"), ("last", "i4")])
RESERVOIR_STATE = np.dtype([("count", "i8"), ("threshold", "f8"), ("credit", "f8")])


class Parents(NamedTuple):
    """Unfinished sets of one size."""

    flips: np.ndarray  # [set, step]: the flip that was added at each step
    pivots: np.ndarray  # [set, step]: the detector at which it was chosen
    weights: np.ndarray


class Reservoir(NamedTuple):
    """A weighted sample of bounded size, in the first `state.count` places of two arrays.

    Sampling is systematic: each item adds its probability of survival to `state.credit`, which
    starts uniform in [0, 1). An item is kept whenever the credit reaches 1, and spends that.
    """

    scores: np.ndarray  # each is at least `state.threshold`
    items: np.ndarray  # of `GROWING` or `FINISHED`
    state: Any  # one mutable `RESERVOIR_STATE`


class Scratch(NamedTuple):
    """Look-up tables for the parent in hand. `_enter` fills them in and `_leave` restores them."""

    fired: np.ndarray  # starts with the detectors that the parent fires
    factors: np.ndarray  # by detector: what toggling it does to the outlook; over 1 if it is fired
    banned_up_to: np.ndarray  # by detector, made-up ones too: the last banned flip, or `NO_BAN`
    site_taken: np.ndarray  # by site: whether the parent has one of its flips


class Cursor(NamedTuple):
    """The next child to make: that of set `parent` with the `branch`-th flip of its pivot."""

    parent: int
    branch: int


class _Parent(NamedTuple):
    number: int  # in `Parents`
    first: int  # the flip that it started with, or `NO_BAN` if it is empty
    key: Any  # the hash of the detectors that it fires
    label: Any  # the hash of the observables that it flips
    weight: float
    fired_count: int
    pivot: int
    ease: float  # the product of `Graph.ease` over the detectors that it fires


class _Child(NamedTuple):
    """A parent and one more `flip`. The other fields are as in `_Parent`."""

    parent: int
    flip: int
    first: int
    key: Any
    label: Any
    weight: float


@_loop
def extend(
    graph: Graph,
    harmless: bool,
    parents: Parents,
    begin: Cursor,
    end: int,
    growing: Reservoir,
    finished: Reservoir,
    scratch: Scratch,
) -> Cursor:
    """Make the children of the parents from `begin` to just before parent number `end`.

    Each child is offered to `growing`. Each flip that would make it undetected is looked up, and
    the result, two flips larger than the parent, is offered to `finished`. Finished sets flip no
    observable if `harmless`, and some observable otherwise. They need not be minimal.

    Returns where to go on. That is before `end` only if a reservoir needs resampling first.
    """
    for number in range(begin.parent, end):
        parent = _enter(graph, harmless, parents, number, scratch)
        branches = _flips_of(graph, parent.pivot)
        for branch in range(begin.branch if number == begin.parent else 0, len(branches)):
            if _is_full(graph, growing) or _is_full(graph, finished):
                _leave(graph, parents, parent, scratch)
                return Cursor(number, branch)
            flip = branches[branch]
            if not _is_allowed(graph, harmless, parent.first, flip, scratch):
                continue
            child = _child(graph, parent, flip)
            if child.key == 0:
                continue  # it is undetected, so it was looked up when the parent was a child
            _finish(graph, harmless, child, finished, scratch)
            outlook = _outlook(graph, harmless, parent, child, scratch)
            if _admits(growing, child.weight * outlook):
                item = growing.items[growing.state.count - 1]
                item.parent = number
                item.flip = flip
                item.pivot = parent.pivot
                item.outlook = outlook
        _leave(graph, parents, parent, scratch)
    return Cursor(end, 0)


@_step
def _enter(
    graph: Graph, harmless: bool, parents: Parents, number: int, scratch: Scratch
) -> _Parent:
    """Work out what a set fires, flips and bans. Its pivot is the detector with fewest flips."""
    size = parents.flips.shape[1]
    key = np.uint64(0)
    label = np.uint64(0)
    count = 0
    for step in range(size):
        flip = parents.flips[number, step]
        key ^= graph.keys[flip]
        label ^= graph.labels[flip]
        for place in _places_of(graph, flip):
            detector = graph.detectors[place]
            count = _toggle(scratch.fired, count, detector)
        chosen_at = parents.pivots[number, step]
        scratch.banned_up_to[chosen_at] = max(scratch.banned_up_to[chosen_at], flip)
        scratch.site_taken[graph.sites[flip]] = True
    made_up = len(graph.ease) + (1 if harmless else 0)  # see `Graph`
    pivot = made_up
    ease = 1.0
    for detector in scratch.fired[:count]:
        if pivot == made_up or graph.degrees[detector] < graph.degrees[pivot]:
            pivot = detector
        ease *= graph.ease[detector]
        scratch.factors[detector] = 1 / graph.ease[detector]
    first = parents.flips[number, 0] if size else NO_BAN
    return _Parent(number, first, key, label, parents.weights[number], count, pivot, ease)


@_step
def _leave(graph: Graph, parents: Parents, parent: _Parent, scratch: Scratch) -> None:
    for detector in scratch.fired[: parent.fired_count]:
        scratch.factors[detector] = graph.ease[detector]
    for step in range(parents.flips.shape[1]):
        scratch.banned_up_to[parents.pivots[parent.number, step]] = NO_BAN
        scratch.site_taken[graph.sites[parents.flips[parent.number, step]]] = False


@_step
def _child(graph: Graph, parent: _Parent, flip: int) -> _Child:
    return _Child(
        parent=parent.number,
        flip=flip,
        first=flip if parent.first == NO_BAN else parent.first,
        key=parent.key ^ graph.keys[flip],
        label=parent.label ^ graph.labels[flip],
        weight=parent.weight * graph.odds[flip],
    )


@_step
def _finish(
    graph: Graph, harmless: bool, child: _Child, finished: Reservoir, scratch: Scratch
) -> None:
    """Offer the child with each last flip that fires just what it fires, and so has its key.

    The child has cleared its parent's pivot, so the ban that it adds there cannot touch those.
    """
    slot = _wrapped(graph, child.key)
    while graph.by_key[slot] != EMPTY_SLOT:
        last = graph.by_key[slot]
        slot = _wrapped(graph, slot + np.uint64(1))
        if graph.keys[last] != child.key:
            continue
        is_harmless = graph.labels[last] == child.label
        if is_harmless != harmless or graph.sites[last] == graph.sites[child.flip]:
            continue
        if not _is_allowed(graph, harmless, child.first, last, scratch):
            continue
        if _admits(finished, child.weight * graph.odds[last]):
            item = finished.items[finished.state.count - 1]
            item.parent = child.parent
            item.flip = child.flip
            item.last = last


@_step
def _toggle(members: np.ndarray, count: int, member: int) -> int:
    """Add `member` to the first `count` of `members`, or remove it. Returns the new count."""
    for place in range(count):
        if members[place] == member:
            members[place] = members[count - 1]
            return count - 1
    members[count] = member
    return count + 1


@_step
def _is_allowed(graph: Graph, harmless: bool, first: int, flip: int, scratch: Scratch) -> bool:
    """Whether `flip` is not banned, and its site is free, in a set that started with `first`."""
    could_start = harmless | graph.is_root[flip]  # then the ban at the made-up detector applies
    banned_up_to = first if could_start else NO_BAN
    for place in _places_of(graph, flip):
        detector = graph.detectors[place]
        banned_up_to = max(banned_up_to, scratch.banned_up_to[detector])
    return flip > banned_up_to and not scratch.site_taken[graph.sites[flip]]


@_step
def _outlook(
    graph: Graph, harmless: bool, parent: _Parent, child: _Child, scratch: Scratch
) -> float:
    """The product of `ease` over the detectors that the child fires, times the guide's factor."""
    outlook = parent.ease
    for place in _places_of(graph, child.flip):
        detector = graph.detectors[place]
        outlook *= scratch.factors[detector]
    if harmless or graph.least_lead == 1:
        return outlook

    lead = graph.least_lead  # the largest among the detectors that the child fires
    for place in _places_of(graph, child.flip):
        detector = graph.detectors[place]
        if scratch.factors[detector] < 1:  # the parent does not fire it
            lead = max(lead, graph.leads[detector])
    for detector in scratch.fired[: parent.fired_count]:
        if not _fires(graph, child.flip, detector):
            lead = max(lead, graph.leads[detector])
    # With a label, the child fails if each detector goes to its likeliest boundary. Without, one
    # must go to another, which is lead^2 times as likely. `least_lead` keeps the factor below 1.
    return outlook * (graph.least_lead * (1 / lead if child.label else lead))


@_step
def _admits(reservoir: Reservoir, score: float) -> bool:
    """Whether an item survives. If so its score is stored, and the caller fills in the item."""
    state = reservoir.state
    state.credit += min(score / state.threshold, 1.0)
    if state.credit < 1:
        return False
    state.credit -= 1
    reservoir.scores[state.count] = max(score, state.threshold)
    state.count += 1
    return True


@_step
def _is_full(graph: Graph, reservoir: Reservoir) -> bool:
    """Whether it might lack room for all the ways to finish one child."""
    return reservoir.state.count + graph.most_alike > len(reservoir.scores)


@inlined
def _places_of(graph: Graph, flip: int) -> range:
    """Where its detectors are in `graph.detectors`. A slice of that would be slower."""
    return range(graph.detector_starts[flip], graph.detector_starts[flip + 1])


@inlined
def _flips_of(graph: Graph, detector: int) -> np.ndarray:
    return graph.flips[graph.flip_starts[detector] : graph.flip_starts[detector + 1]]


@_step
def _wrapped(graph: Graph, slot: Any) -> Any:
    """`slot` modulo the length of `by_key`, which is a power of two."""
    return slot & np.uint64(len(graph.by_key) - 1)


@_step
def _fires(graph: Graph, flip: int, detector: int) -> bool:
    found = False
    for place in _places_of(graph, flip):
        found |= graph.detectors[place] == detector
    return found
