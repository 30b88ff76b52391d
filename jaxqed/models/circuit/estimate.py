"""An estimate with an error bar, for a circuit of any width."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqed.arguments import Noise, as_count, is_traced
from jaxqed.engine.estimation.flips import Flips
from jaxqed.engine.estimation.sums import Sums
from jaxqed.engine.problem import Channel, Mask
from jaxqed.engine.progress import announce
from jaxqed.errors import JaxqedError
from jaxqed.faults.table import FaultTable, Location
from jaxqed.models import stored_estimate
from jaxqed.models.circuit.estimate_evaluator import (
    EstimateEvaluator,
    concrete_cases,
    estimate_fingerprint,
)
from jaxqed.models.circuit.evaluator import CircuitEvaluator
from jaxqed.models.circuit.exact import ExactEvaluator
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.circuit.properties import CircuitProperties
from jaxqed.models.circuit.request import Request
from jaxqed.models.compilation import jitted, shared

# Shares below this are what rounding leaves of terms that cancel.
_LEAST_SHARE = 1e-12
# Combinations of cases that are tried for one set. Two cases of one channel are rare, so the first
# usually serves.
_MOST_TRIES = 256
# A location without noise is sampled too, so that it has a slope and can be given some. It gets the
# first of these times the median probability, or the next if its sets crowd out those that occur.
_FAINTNESS = (1e-2, 1e-10, 1e-30)
_MEDIAN_WITHOUT_NOISE = 0.1
_PREEMPTED = 1e-6  # stands for a case of an ELSE chain that an earlier, certain one rules out


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EstimatedRates:
    """The rates of `CircuitRates`, with how far to trust them.

    Attributes:
        acceptance: The chance that a shot is kept.
        discard: The chance that it is rejected.
        logical_error: The chance that a kept shot has any observable wrong.
        standard_error: That of `logical_error`. It includes `bias`.
        bias: The estimated size of the error that more samples would not remove.
        reliable: Whether the error bar can be trusted, and the acceptance is within 1%.

    Example:
        >>> rates = EstimatedRates(0.9, 0.1, 2e-6, 1e-7, 0.0, True)
        >>> print(f"{rates.standard_error / rates.logical_error:.0%}")
        5%
    """

    acceptance: jax.Array
    discard: jax.Array
    logical_error: jax.Array
    standard_error: jax.Array
    bias: jax.Array
    reliable: jax.Array


class FailingSet(NamedTuple):
    """Faults that together flip an observable unseen.

    Attributes:
        locations: Where they occur, in circuit order.
        share: Their part of the logical error, with that of other faults with the same effects.

    Example:
        >>> print(*FailingSet((Location(2, "X_ERROR", (0,)),), 0.5).locations)
        tick 2: X_ERROR 0
    """

    locations: tuple[Location, ...]
    share: float


class _Shares(NamedTuple):
    """Parts of the logical error, by sampled set."""

    represented: np.ndarray  # that of all the sets that it stands for
    own: np.ndarray


@jax.tree_util.register_static
class EstimatedModel(CircuitProperties):
    """A circuit's rates as a sum over sampled sets of faults. `CircuitModel.estimated` makes it.

    Its methods take `noise` as those of `CircuitModel` do, and work under `jit`, `vmap` and `grad`.

    Example:
        >>> import jaxqed, stim
        >>> errors = stim.DetectorErrorModel("error(0.01) D0 L0\\nerror(0.01) D0")
        >>> print(jaxqed.CircuitModel(errors).estimated().fault_distance)  # doctest: +SKIP
        2
    """

    evaluator: EstimateEvaluator
    _cases: np.ndarray
    _find_signs: Callable[[], np.ndarray | None]

    def __init__(
        self,
        key: str,
        table: FaultTable,
        selection: Selection,
        sums: Sums,
        cases: np.ndarray,
        signs: Callable[[], np.ndarray | None] = lambda: None,  # the first pickles have none
    ) -> None:
        evaluator = shared(key, partial(EstimateEvaluator, key, table, selection, sums))
        vars(self).update(evaluator=evaluator, _cases=cases, _find_signs=cache(signs))

    def __reduce__(self) -> tuple[Any, ...]:
        own = self.evaluator
        contents = stored_estimate.Contents(
            own.fingerprint, own.table, own.selection, own.sums, self._cases, self._find_signs()
        )
        return stored_estimate.opened, (stored_estimate.plain(contents),)

    def __repr__(self) -> str:
        return (
            f"<EstimatedModel: {len(self.locations)} locations, {len(self.postselected)} of "
            f"{self.detectors} detectors post-selected, {self.observables} observables, "
            f"{len(self.evaluator.sums.failing.sizes)} sampled failing sets>"
        )

    def rates(self, noise: Noise | None = None) -> EstimatedRates:
        """How many shots are accepted, and how many of those are wrong.

        Args:
            noise: Factors on the written noise, which may differ from those of the search.

        Returns:
            The rates and their error bar.

        Example:
            >>> import jaxqed, stim
            >>> errors = stim.DetectorErrorModel("error(0.01) D0 L0\\nerror(0.01) D0")
            >>> estimate = jaxqed.CircuitModel(errors).estimated()  # doctest: +SKIP
            >>> print(f"{estimate.rates({'scale': 2.0}).logical_error:.0e}")  # doctest: +SKIP
            4e-04
        """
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
        """The logical error, one observable at a time.

        Args:
            noise: Factors on the written noise.

        Returns:
            For each observable, the chance that it is wrong in an accepted shot. That is uncertain
            by about the `standard_error` of `rates`, or less.

        Example:
            >>> import jaxqed, stim
            >>> errors = stim.DetectorErrorModel("error(0.01) D0 L0\\nerror(0.01) D0")
            >>> estimate = jaxqed.CircuitModel(errors).estimated()  # doctest: +SKIP
            >>> print(f"{estimate.observable_errors()[0]:.0e}")  # doctest: +SKIP
            1e-04
        """
        self.rates(noise)  # for its warnings
        settings = self.evaluator.check(noise)
        return jitted(EstimateEvaluator.observable_errors, self.evaluator)(settings)

    def expectations(self, noise: Noise | None = None) -> jax.Array:
        """The observables' means.

        Args:
            noise: Factors on the written noise.

        Returns:
            For each observable, the mean of (-1)^parity over the accepted shots. That is uncertain
            by about twice the `standard_error` of `rates`, or less.

        Example:
            >>> import jaxqed, stim
            >>> errors = stim.DetectorErrorModel("error(0.01) D0 L0\\nerror(0.01) D0")
            >>> estimate = jaxqed.CircuitModel(errors).estimated()  # doctest: +SKIP
            >>> print(f"{estimate.expectations()[0]:.4f}")  # doctest: +SKIP
            0.9998
        """
        signs = self._find_signs()
        if signs is None:
            raise JaxqedError(
                "This estimate was stored without its observables' noiseless values. Estimate "
                "again, or use observable_errors."
            )
        return signs * (1 - 2 * self.observable_errors(noise))

    @cached_property
    def fault_distance(self) -> int | None:
        """The fewest faults found to give an undetected logical error; None if none do.

        A smaller set that is very unlikely may have been missed.
        """
        order = np.flatnonzero(self._shares.represented > 0)
        return next((len(cases) for _, cases in self._realised(order)), None)

    @property
    def shares(self) -> dict[int, float]:
        """The part of the logical error from each number of faults, at the noise of the search."""
        sums = self.evaluator.sums
        counts = sums.failing.sums(sums.flips.faults, np).astype(int)
        totals = np.bincount(counts, self._shares.represented).tolist()
        return {count: share for count, share in enumerate(totals) if abs(share) > _LEAST_SHARE}

    def failing_sets(self, count: int = 10) -> list[FailingSet]:
        """The likeliest failing sets that were found, at the noise of the search.

        Args:
            count: The most to list.

        Returns:
            The sets, from the likeliest.

        Example:
            >>> import jaxqed, stim
            >>> errors = stim.DetectorErrorModel("error(0.01) D0 L0\\nerror(0.01) D0")
            >>> estimate = jaxqed.CircuitModel(errors).estimated()  # doctest: +SKIP
            >>> print(*estimate.failing_sets(1)[0].locations, sep=", ")  # doctest: +SKIP
            error D0 L0, error D0
        """
        count = as_count(count, "count")
        shares = self._shares.own
        owner = self.evaluator.table.owner
        found: dict[frozenset[int], FailingSet] = {}
        for i, cases in self._realised(np.argsort(-shares, kind="stable")[: np.sum(shares > 0)]):
            if len(found) == count:
                break
            places = tuple(self.locations[j] for j in sorted(owner[list(cases)]))
            found[frozenset(cases)] = FailingSet(places, float(shares[i]))
        return list(found.values())

    @cached_property
    def _shares(self) -> _Shares:
        sums = self.evaluator.sums
        odds = sums.flips.odds(self._cases, np).odds
        values = sums.failing.weights * sums.failing.products(odds / sums.steering, np)
        total = values.sum() if values.sum() > _LEAST_SHARE * abs(values).sum() else np.inf
        return _Shares(values / total, sums.failing.products(odds, np) / total)

    def _realised(self, order: np.ndarray) -> Iterator[tuple[int, tuple[int, ...]]]:
        """Those sets that one case for each flip can make, with the likeliest such cases."""
        flips = self.evaluator.sums.flips
        sample = self.evaluator.sums.failing
        cases_of: list[list[int]] = [[] for _ in flips.masks]
        for case in np.argsort(-self._cases, kind="stable")[: np.sum(self._cases > 0)].tolist():
            if flips.flip_of[case] >= 0:
                cases_of[flips.flip_of[case]].append(case)
        for i in order.tolist():
            members = sample.members[sample.starts[i] :][: sample.sizes[i]]
            combinations = itertools.product(*(cases_of[flip] for flip in members))
            for cases in itertools.islice(combinations, _MOST_TRIES):
                if len(set(flips.channel_of[list(cases)])) == len(cases):
                    yield i, cases
                    break


def estimate(base: ExactEvaluator, request: Request) -> EstimatedModel:
    """Search until the logical error is as precise as was asked, or the time is up."""
    strengths = base.noise.strengths(base.check(request.noise), np)
    cases = concrete_cases(base.noise, strengths)
    noisy = strengths[strengths > 0]
    typical = np.median(noisy) if len(noisy) else _MEDIAN_WITHOUT_NOISE

    announce("searching for failing sets")
    from jaxqed.engine.estimation.sampling import search  # Numba is slow to import

    flips = Flips(_channels(base), len(base.error_rows), base.noise.shares > 0)
    asked = (request.precision, request.seed, request.deadline, request.progress)
    tries = []
    for faint in _FAINTNESS:
        steering = concrete_cases(base.noise, np.where(strengths > 0, strengths, faint * typical))
        steering = np.where(steering > 0, steering, _PREEMPTED * base.noise.shares)
        tries.append(search(flips, cases, steering, *asked))
        sums, finished = tries[-1]
        if not finished or len(noisy) in (0, len(strengths)) or not sums.is_crowded_out(cases):
            break
    else:
        sums, finished = tries[0]
    if not finished:
        request.warn_of_the_deadline()
    key = estimate_fingerprint(base.fingerprint, sums)
    return EstimatedModel(key, base.table, base.selection, sums, cases, base.signs)


def _channels(base: CircuitEvaluator) -> list[Channel]:
    """The channels over rows for the observables and then for what is post-selected."""
    new = {row: i for i, row in enumerate([*base.error_rows, *base.zero_rows])}
    masks = {mask for channel in base.table.channels for mask in channel.basis}
    cut = {mask: Mask(new[row] for row in mask if row in new) for mask in masks}
    return [c._replace(basis=tuple(cut[mask] for mask in c.basis)) for c in base.table.channels]
