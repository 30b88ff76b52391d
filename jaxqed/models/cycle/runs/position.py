"""Where a job stands part way through, and how it ends."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxqed.models.cycle.outcomes import right_and_wrong

# A smaller relative uncertainty counts as rounding, as it does in `models.precision`.
EXACT = 1e-8


class Ending(NamedTuple):
    """A job after its last check. `uncertainty` estimates the infidelity's relative error."""

    log_acceptance: Any
    log_correctness: Any
    uncertainty: Any


class Position(NamedTuple):
    """The state after some of a job's cycles, and the chance of having got so far."""

    state: Any
    log_acceptance: Any
    uncertainty: Any

    @classmethod
    def start(cls, shape: tuple[int, ...]) -> "Position":
        state = np.zeros(shape)
        state.flat[0] = 1
        return cls(state, np.zeros(()), np.zeros(()))

    def ending(self, xp: Any = jnp) -> Ending:
        """The job's ending if it stops here, in JAX or in NumPy."""
        right, wrong = right_and_wrong(self.state)
        return Ending(self.log_acceptance, -xp.log1p(wrong / right), self.uncertainty)
