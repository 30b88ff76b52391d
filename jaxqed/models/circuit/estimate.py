"""An estimate with an error bar, for a circuit of any width."""

import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqed.arguments import Noise, as_count, as_scalar, is_traced
from jaxqed.engine.estimation.flips import Flips
from jaxqed.engine.estimation.sums import Sums
from jaxqed.engine.problem import Channel, Mask
from jaxqed.engine.progress import announce
from jaxqed.errors import JaxqedError, warn
from jaxqed.faults.table import FaultTable, Location
from jaxqed.models.circuit.estimate_evaluator import (
    EstimateEvaluator,
    concrete_cases,
    estimate_fingerprint,
)
from jaxqed.models.circuit.evaluator import CircuitEvaluator
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.circuit.properties import CircuitProperties
from jaxqed.models.compilation import jitted, shared


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EstimatedRates:
    """The rates of `CircuitRates`, with how far to trust them.

    `standard_error` is that of `logical_error`. It includes `bias`, the estimated size of the
    error that more samples would not remove. Where `reliable` is true, the error bar can be
    trusted and the acceptance is within 1%.
    """

    acceptance: jax.Array
    discard: jax.Array
    logical_error: jax.Array
    standard_error: jax.Array
    bias: jax.Array
    reliable: jax.Array


class FailingSet(NamedTuple):
    """Faults that together flip an observable unseen.

    `share` is their part of the logical error, with that of other faults with the same effects.
    """

    locations: tuple[Location, ...]
    share: float


@jax.tree_util.register_static
class EstimatedModel(CircuitProperties):
    """A circuit's rates as a sum over sampled sets of faults. `CircuitModel.estimated` makes it."""

    evaluator: EstimateEvaluator
    _cases: np.ndarray  # their probabilities at the noise of the search

    def __init__(
        self, key: str, table: FaultTable, selection: Selection, sums: Sums, cases: np.ndarray
    ) -> None:
        evaluator = shared(key, partial(EstimateEvaluator, key, table, selection, sums))
        vars(self).update(evaluator=evaluator, _cases=cases)

    def __reduce__(self) -> tuple[Any, ...]:
        own = self.evaluator
        return type(self), (own.fingerprint, own.table, own.selection, own.sums, self._cases)

    def __repr__(self) -> str:
        return (
            f"<EstimatedModel: {len(self.locations)} locations, {len(self.postselected)} of "
            f"{self.detectors} detectors post-selected, {self.observables} observables, "
            f"{len(self.evaluator.sums.failing.sizes)} sampled failing sets>"
        )

    def rates(self, noise: Noise | None = None) -> EstimatedRates:
        """The rates and their error bar at any noise. Every factor in `noise` defaults to 1."""
        if is_traced(settings := self.evaluator.check(noise)):
            found = jitted(EstimateEvaluator.rates, self.evaluator)(settings)
        else:
            found = self.evaluator.concrete_rates(settings)
        self.evaluator.review(found)
        names = ("acceptance", "discard", "logical_error", "standard_error", "bias")
        return EstimatedRates(
            **{name: found[name] for name in names}, reliable=found["reliable"] > 0
        )

    def observable_errors(self, noise: Noise | None = None) -> jax.Array:
        """The chance that each observable is flipped, given acceptance.

        Each is a part of the logical error, and is uncertain by about its `standard_error` or less.
        """
        self.rates(noise)  # for its warnings
        settings = self.evaluator.check(noise)
        return jitted(EstimateEvaluator.observable_errors, self.evaluator)(settings)

    @cached_property
    def fault_distance(self) -> int | None:
        """The fewest faults found to give an undetected logical error; None if none do.

        A smaller set that is very unlikely may have been missed.
        """
        order = np.flatnonzero(self._shares[0] > 0)
        return next((len(cases) for _, cases in self._realised(order)), None)

    @property
    def shares(self) -> dict[int, float]:
        """The part of the logical error from each number of faults, at the noise of the search."""
        sums = self.evaluator.sums
        counts = sums.failing.sums(sums.flips.faults, np).astype(int)
        totals = np.bincount(counts, self._shares[0]).tolist()
        return {count: share for count, share in enumerate(totals) if abs(share) > 1e-12}

    def failing_sets(self, count: int = 10) -> list[FailingSet]:
        """The likeliest failing sets that were found, at the noise of the search."""
        own, found = self._shares[1], dict[frozenset[int], FailingSet]()
        count, owner = as_count(count, "count"), self.evaluator.table.owner
        for i, cases in self._realised(np.argsort(-own, kind="stable")[: np.sum(own > 0)]):
            if len(found) == count:
                break
            places = tuple(self.locations[j] for j in sorted(owner[list(cases)]))
            found[frozenset(cases)] = FailingSet(places, float(own[i]))
        return list(found.values())

    @cached_property
    def _shares(self) -> tuple[np.ndarray, np.ndarray]:
        """For each sampled set, the part of the error that it stands for, and its own."""
        sums = self.evaluator.sums
        odds = sums.flips.odds(self._cases, np).odds
        values = sums.failing.masses * sums.failing.products(odds / sums.steering, np)
        total = values.sum() if values.sum() > 1e-12 * abs(values).sum() else np.inf
        return values / total, sums.failing.products(odds, np) / total

    def _realised(self, order: np.ndarray) -> Iterator[tuple[int, tuple[int, ...]]]:
        """Those sets that one case for each flip can make, with the likeliest such cases."""
        flips, sample = self.evaluator.sums.flips, self.evaluator.sums.failing
        sources: list[list[int]] = [[] for _ in flips.masks]
        for case in np.argsort(-self._cases, kind="stable")[: np.sum(self._cases > 0)].tolist():
            if flips.flip_of[case] >= 0:
                sources[flips.flip_of[case]].append(case)
        for i in order.tolist():
            members = sample.members[sample.starts[i] :][: sample.sizes[i]]
            # The last flip varies fastest, and a clash of channels is rare.
            for cases in itertools.islice(itertools.product(*(sources[f] for f in members)), 256):
                if len(set(flips.channel_of[list(cases)])) == len(cases):
                    yield i, cases
                    break


def estimate(
    base: CircuitEvaluator,
    noise: Noise | None = None,
    *,
    precision: float = 0.05,
    seed: int = 0,
    max_seconds: float = 120.0,
    progress: Callable[[float], None] | None = None,
) -> EstimatedModel:
    """Search until the logical error at `noise` has a relative standard error of `precision`.

    After `max_seconds` it warns, and returns what it has. Otherwise `seed` fixes the result.
    `progress` is called with the relative error so far, which is infinite at first.
    """
    start = time.monotonic()
    if is_traced((noise, precision, max_seconds)):
        raise JaxqedError("An estimate needs concrete numbers. Make it outside jit and grad.")
    precision = float(as_scalar(precision, "precision"))
    if not 0 < precision < 1:
        raise JaxqedError(f"precision is {precision:g}. Give a fraction, such as 0.05 for 5%.")
    seed, max_seconds = as_count(seed, "seed"), float(as_scalar(max_seconds, "max_seconds"))
    strengths = base.noise.strengths(base.check(noise), np)
    cases, noisy = concrete_cases(base, strengths), strengths[strengths > 0]
    typical = np.median(noisy) if len(noisy) else 0.1

    announce("searching for failing sets")
    from jaxqed.engine.estimation.sampling import search  # Numba is slow to import

    flips = Flips(_channels(base), len(base.error_rows), base.noise.shares > 0)
    report, tries = progress or (lambda _: None), []
    # A location without noise is sampled too, so that it has a slope and can be given some. If
    # its sets crowd out those that can occur, it is made fainter.
    for faint in (1e-2, 1e-10, 1e-30):
        steering = concrete_cases(base, np.where(strengths > 0, strengths, faint * typical))
        steering = np.where(steering > 0, steering, 1e-6 * base.noise.shares)
        tries.append(search(flips, cases, steering, precision, seed, start + max_seconds, report))
        sums, finished = tries[-1]
        if not finished or len(noisy) in (0, len(strengths)) or not sums.is_crowded_out(cases):
            break
    else:
        sums, finished = tries[0]
    if not finished:
        warn(
            f"The estimate ran out of its {max_seconds:g} s before it could be sure of a precision "
            f"of {precision:g}. Its standard_error says how far it came. Give it more time."
        )
    key = estimate_fingerprint(base.fingerprint, sums)
    return EstimatedModel(key, base.table, base.selection, sums, cases)


def _channels(base: CircuitEvaluator) -> list[Channel]:
    """The channels over rows for the observables and then for what is post-selected."""
    new = {row: i for i, row in enumerate([*base.error_rows, *base.zero_rows])}
    masks = {mask for channel in base.table.channels for mask in channel.basis}
    cut = {mask: Mask(new[row] for row in mask if row in new) for mask in masks}
    return [c._replace(basis=tuple(cut[mask] for mask in c.basis)) for c in base.table.channels]
