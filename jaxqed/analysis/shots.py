"""The shots that probabilistic error cancellation (PEC) needs, with and without detection."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxqed.arguments import as_floats
from jaxqed.errors import checks_classes
from jaxqed.models.results import Rates
from jaxqed.models.validity import PEC_THRESHOLD


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ShotCost:
    """Shots relative to a noiseless run: for `pec` alone, and `qed_pec` with detection first.

    `advantage` is their ratio, and `log_advantage` its logarithm, which does not overflow.
    `worthwhile` is the criterion SE > 1/4, which holds exactly when the advantage passes 1.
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
    """
    units = as_floats(units, "units")
    bare = 4 * rates.physical_error * units
    checked = (rates.rejection + 4 * rates.logical_error) * units
    gain = bare - checked
    return ShotCost(
        jnp.exp(bare), jnp.exp(checked), jnp.exp(gain), gain, rates.efficiency > PEC_THRESHOLD
    )
