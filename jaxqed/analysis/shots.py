"""The shots to submit: for enough survivors, and for probabilistic error cancellation (PEC)."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from scipy.special import betainc

from jaxqed.arguments import ROUNDING, as_count, as_floats, as_scalar
from jaxqed.errors import JaxqedError, checks_classes
from jaxqed.models.results import Rates
from jaxqed.models.validity import PEC_THRESHOLD


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ShotCost:
    """Shots relative to a noiseless run.

    Attributes:
        pec: With probabilistic error cancellation alone.
        qed_pec: With detection first.
        advantage: The first over the second.
        log_advantage: Its logarithm, which does not overflow.
        worthwhile: The criterion SE > 1/4, which holds exactly when the advantage passes 1.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code.named("4,2,2"))
        >>> cost = shot_cost(model.rates({"eps": 1e-3}, 100), 10)  # doctest: +SKIP
        >>> print(cost.worthwhile)  # doctest: +SKIP
        False
    """

    pec: jax.Array
    qed_pec: jax.Array
    advantage: jax.Array
    log_advantage: jax.Array
    worthwhile: jax.Array


@checks_classes
def shot_cost(rates: Rates, units: Any) -> ShotCost:
    """The paper's cost of `units` cycles: exp(4 e_p units) against exp((p_rej + 4 e_l) units).

    This is a model, not an exact result. It is of leading order in the three rates. It assumes
    that every unit is the same logical Pauli channel, accepted with a probability that does not
    depend on its input, and that the rates are the parameters of the channels that PEC inverts.

    Args:
        rates: Those of one cycle.
        units: The number of cycles.

    Returns:
        The cost with detection and without.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code.named("4,2,2"))
        >>> rates = model.rates({"eps": 1e-3}, 100)  # doctest: +SKIP
        >>> print(f"{shot_cost(rates, 10).advantage:.2f}")  # doctest: +SKIP
        0.96
    """
    units = as_floats(units, "units")
    bare = 4 * rates.physical_error * units
    checked = (rates.rejection + 4 * rates.logical_error) * units
    gain = bare - checked
    return ShotCost(
        jnp.exp(bare), jnp.exp(checked), jnp.exp(gain), gain, rates.efficiency > PEC_THRESHOLD
    )


def shots_needed(acceptance: float, survivors: int, confidence: float = 0.99) -> int:
    """How many shots to run, so that enough of them are accepted.

    Args:
        acceptance: The chance that one is.
        survivors: How many are needed.
        confidence: The probability of getting at least that many.

    Returns:
        The fewest shots that do.

    Example:
        >>> shots_needed(0.5, 1000)
        2106
    """
    acceptance = float(as_scalar(acceptance, "acceptance", 0, 1 + ROUNDING))
    survivors = as_count(survivors, "survivors", 1)
    if not 0 < as_scalar(confidence, "confidence") < 1:
        raise JaxqedError(f"confidence is {confidence}. Give a number between 0 and 1.")
    if acceptance < 1e-100:
        raise JaxqedError(
            f"The acceptance is {acceptance:g}: no number of shots will do. Raise it."
        )

    def enough(shots: int) -> bool:
        # The upper tail of a binomial distribution is an incomplete beta function.
        return betainc(survivors, float(shots - survivors + 1), min(acceptance, 1)) >= confidence

    low = survivors - 1
    high = survivors
    while not enough(high):
        low = high
        high = 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        if enough(middle):
            high = middle
        else:
            low = middle
    return high
