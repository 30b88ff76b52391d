"""Each observable's own error, when there are too many to keep as bits of one register.

An observable depends only on the channels that are linked to it through rows that must end as
zero. Those are summed alone, and the alike parts of a circuit share one plan.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.arguments import carrying_nan, ratio
from jaxqed.engine.problem import Channel, Mask, Problem
from jaxqed.engine.progress import Listener, announce
from jaxqed.engine.summation import Summation
from jaxqed.faults.source import Point, Posed

KEPT_OBSERVABLES = 8  # a register of 2^8 entries costs no more than a step's own overhead
CHEAP_SECONDS = 0.1  # a quicker plan does not repay the search for another


def flip_chances(register: jax.Array) -> jax.Array:
    """The chance that each bit of the index is 1."""
    bits = np.arange(len(register).bit_length() - 1)
    flipped = np.arange(len(register)) >> bits[:, None] & 1
    return ratio(jnp.where(flipped == 1, register[None], 0).sum(1), register.sum())


class _Part(NamedTuple):
    """Some observables' channels, with rows and cases numbered afresh."""

    channels: tuple[Channel, ...]
    cases: list[int]  # the old number of each


@dataclass
class _Alike:
    """Parts with the same channels: for each, its cases and its observables."""

    summation: Summation
    cases: list[list[int]] = field(default_factory=list)
    observables: list[list[int]] = field(default_factory=list)


class Marginals:
    """The chance of a flip of each of the first `count` rows of a problem that is read at zero."""

    def __init__(self, posed: Posed, count: int, remedy: str) -> None:
        self._weights = posed.weights
        self._count = count
        touching: dict[int, list[int]] = {}
        for i, channel in enumerate(posed.channels):
            for row in Mask().union(*channel.basis):
                touching.setdefault(row, []).append(i)
        flipped = [j for j in range(count) if j in touching]
        waiting = [
            flipped[i : i + KEPT_OBSERVABLES] for i in range(0, len(flipped), KEPT_OBSERVABLES)
        ]
        kinds: dict[tuple, _Alike] = {}
        for group in waiting:
            announce(f"planning observable {group[0]:,} of {count:,}")
            part = _linked(posed.channels, touching, group, count)
            if (key := (part.channels, len(group))) not in kinds:
                problem = Problem(part.channels, len(group), signed=posed.signed)
                kinds[key] = _Alike(Summation(problem, "An observable of this circuit", remedy))
            alike = kinds[key]
            if alike.summation.cost.seconds > 10 * CHEAP_SECONDS and len(group) > 1:
                waiting += [[j] for j in group]
                continue
            alike.summation.require_affordable()
            alike.cases.append(part.cases)
            alike.observables.append(group)
        announce("")
        self.kinds = [alike for alike in kinds.values() if alike.cases]

    def __call__(self, point: Point, listener: Listener | None) -> jax.Array:
        def chances(summation: Summation, weights: jax.Array) -> jax.Array:
            return flip_chances(summation(weights, listener=listener).register)

        weights = self._weights(point)
        errors = jnp.zeros(self._count)
        for alike in self.kinds:
            each = jax.lax.map(partial(chances, alike.summation), weights[np.array(alike.cases)])
            errors = errors.at[np.array(alike.observables)].set(each)
        return carrying_nan(errors, weights)


def _linked(
    channels: Sequence[Channel], touching: dict[int, list[int]], group: list[int], observables: int
) -> _Part:
    reached = set(group)
    members: set[int] = set()
    queue = group.copy()
    for row in queue:
        for i in set(touching[row]) - members:
            members.add(i)
            for other in Mask().union(*channels[i].basis):
                if other >= observables and other not in reached:
                    reached.add(other)
                    queue.append(other)
    new = {row: i for i, row in enumerate(sorted(reached))}
    own: list[Channel] = []
    cases: list[int] = []
    for channel in (channels[i] for i in sorted(members)):
        masks = tuple(Mask(new[row] for row in mask if row in new) for mask in channel.basis)
        own.append(Channel(masks, channel.cases, len(cases)))
        cases += range(channel.first, channel.first + len(channel.cases))
    return _Part(tuple(own), cases)
