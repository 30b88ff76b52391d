"""The order of the work: decode each cluster alone, plan each stratum, and run until precise.

The work comes in rounds of independent tasks. A round depends only on the results of those before
it, and a task only on its seed. So the answer does not depend on where the tasks are run.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxqed.engine.estimation.flips import Flips
from jaxqed.engine.shots.allocation import FIRST_RUNS, PLAIN, Order, standing
from jaxqed.engine.shots.clusters import Size
from jaxqed.engine.shots.failures.chains import Sampler
from jaxqed.engine.shots.failures.ladder import Ladder, Weighted, run_ladder
from jaxqed.engine.shots.failures.pilot import Plan, plan_ladder
from jaxqed.engine.shots.judging import Verdicts
from jaxqed.engine.shots.ledger import Account, Finished, Ledger
from jaxqed.engine.shots.plain import PlainRun, run_plain
from jaxqed.engine.shots.reading import Reader
from jaxqed.engine.shots.strata import Experiment, Stratum, listed_strata

_DECODED_ALONE_AT_ONCE = 4096
# Clusters are left out once their whole rate is this part of the error bar that is wanted. That
# widens it by 4% at most. The rate must also be small beside the error of the acceptance.
_NEGLIGIBLE = 0.3
_NEGLIGIBLE_RATE = 1e-3
_MOST_SAMPLED_SIZES = 12


class Task(NamedTuple):
    """`work` may run anywhere. Its result must then be given to `absorb`, in this process."""

    work: Callable[[Experiment], Any]
    absorb: Callable[[Any], None]


class Search:
    """Run every task of each of `rounds()`. `ledger.sample()` is the result so far."""

    def __init__(
        self, flips: Flips, experiment: Experiment, home: np.ndarray, precision: float, seed: int
    ) -> None:
        has_larger = experiment.source.listed[-1].remainder > 0
        self.ledger = Ledger(experiment, home, has_larger=has_larger)
        self.error = math.inf  # the relative standard error after the last round
        self._flips = flips
        self._precision = precision
        self._seed = seed
        self._tasks = itertools.count()

    def rounds(self) -> Iterator[list[Task]]:
        ledger = self.ledger
        experiment = ledger.experiment
        if experiment.judge.observables > len(experiment.judge.rejecting):
            count = len(experiment.listed.rates)
            parts = np.array_split(np.arange(count), count // _DECODED_ALONE_AT_ONCE + 1)
            alone: list[Verdicts] = []
            yield [Task(partial(Experiment.alone, indices=part), alone.append) for part in parts]
            strata = listed_strata(experiment, Verdicts.joined(alone))
            ledger.accounts += map(Account, strata)
            yield [self._pilot(account) for account in ledger.accounts]
        yield from self._add_sampled_sizes()

        with_ladder = [i for i, own in enumerate(ledger.accounts) if own.plan and own.plan.ladder]
        orders = [Order(account, 1) for account in (PLAIN, *with_ladder)] * FIRST_RUNS
        while orders:
            yield [self._run(order) for order in orders]
            sample = ledger.sample()
            assert sample
            self.error, orders = standing(ledger, Reader(self._flips, sample), self._precision)

    def settle(self) -> None:
        """If the search is cut short before its first plain run, do one here, to have a result."""
        if not self.ledger.plain:
            task = self._run(Order(PLAIN, 1))
            task.absorb(task.work(self.ledger.experiment))

    def _add_sampled_sizes(self) -> Iterator[list[Task]]:
        """Give each further size of cluster a stratum, until the next two are negligible."""
        ledger = self.ledger
        source = ledger.experiment.source
        if not ledger.has_larger:
            return
        sizes = source.sampled(2, np.random.default_rng(self._next_seed()))
        ahead = list(itertools.islice(sizes, 2))
        while ahead and ledger.sampled_sizes < _MOST_SAMPLED_SIZES:
            rough = sum(account.plan.rough for account in ledger.accounts if account.plan)
            negligible = _NEGLIGIBLE * self._precision * rough if ledger.accounts else math.inf
            rate = _rate(ahead) or ahead[-1].remainder
            if rate <= min(negligible, _NEGLIGIBLE_RATE):
                break
            ledger.sampled_sizes += 1
            if ledger.accounts and (mass := _rate(ahead[:1])):
                last = ledger.accounts[-1].stratum
                account = Account(
                    last._replace(kind=last.kind + 1, sampled_sizes=ledger.sampled_sizes, mass=mass)
                )
                ledger.accounts.append(account)
                yield [self._pilot(account)]
            ahead = [*ahead[1:], *itertools.islice(sizes, 1)]
        ledger.has_larger = bool(ahead)
        if ahead and not _rate(ahead):
            ledger.remainder = ahead[-1].remainder

    def _pilot(self, account: Account) -> Task:
        work = partial(_plan, stratum=account.stratum, seed=self._next_seed())
        return Task(work, partial(setattr, account, "plan"))

    def _run(self, order: Order) -> Task:
        ledger = self.ledger
        effort = order.effort
        if order.account == PLAIN:
            ladders = [own.plan.ladder for own in ledger.accounts if own.plan and own.plan.ladder]
            strongest = max((ladder.reach for ladder in ladders), default=1.0)
            work = partial(_plain, ledger.plain_sizes, strongest, effort, self._next_seed())
            return Task(work, lambda run: ledger.plain.append((effort, run)))
        account = ledger.accounts[order.account]
        assert account.plan and account.plan.ladder
        climb = partial(_failing, account.stratum, account.plan.ladder, effort, self._next_seed())
        return Task(climb, lambda shots: account.runs.append(Finished(effort, shots)))

    def _next_seed(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._seed, spawn_key=[next(self._tasks)])


def _rate(sizes: list[Size]) -> float:
    return float(sum(size.clusters.rates.sum() for size in sizes))


def _plan(experiment: Experiment, stratum: Stratum, seed: np.random.SeedSequence) -> Plan:
    sampler = Sampler(experiment, stratum, 1, np.random.default_rng(seed))
    return plan_ladder(sampler, stratum)


def _failing(
    stratum: Stratum,
    ladder: Ladder,
    effort: int,
    seed: np.random.SeedSequence,
    experiment: Experiment,
) -> Weighted | None:
    sampler = Sampler(experiment, stratum, effort, np.random.default_rng(seed))
    return run_ladder(sampler, ladder, effort)


def _plain(
    sampled_sizes: int,
    strongest: float,
    effort: int,
    seed: np.random.SeedSequence,
    experiment: Experiment,
) -> PlainRun:
    return run_plain(experiment, sampled_sizes, strongest, effort, np.random.default_rng(seed))
