"""One problem, from its predicted cost to its answer. Each stage is done once, when needed."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import jax

from jaxqed.engine.cost import Cost, require_affordable
from jaxqed.engine.execute import execute
from jaxqed.engine.planning import Plan, Schedule, adapted, build_plan, order_of, schedule
from jaxqed.engine.problem import Problem
from jaxqed.engine.progress import Listener
from jaxqed.engine.sharing import collection_paused
from jaxqed.engine.state import State

# From a problem and an order of its channels, to the problem with masks that depend on that order.
Completion = Callable[[Problem, Sequence[int]], Problem]


class Summation:
    """The exact sum of a problem, by a line or a tree.

    A refusal calls it `what`, and ends with `remedy`.
    """

    def __init__(
        self, problem: Problem, what: str, remedy: str, completion: Completion | None = None
    ) -> None:
        self.problem = problem
        self._refusal = what, remedy
        self._completion = completion

    @cached_property
    def schedule(self) -> Schedule:
        chosen = schedule(self.problem)
        if self._completion:
            return adapted(chosen, self._completion(self.problem, order_of(chosen)))
        return chosen

    @property
    def cost(self) -> Cost:
        with collection_paused():
            return self.schedule.cost

    def require_affordable(self) -> None:
        require_affordable(self.cost, *self._refusal)

    @cached_property
    def _plan(self) -> Plan:
        self.require_affordable()
        return build_plan(self.schedule)

    def __call__(
        self,
        weights: jax.Array,
        inputs: jax.Array | None = None,
        listener: Listener | None = None,
        flips: Any = None,
    ) -> State:
        """The arguments are those of `execute`."""
        return execute(self._plan, weights, inputs, listener, flips)
