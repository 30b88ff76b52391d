"""What plain sampling returns: counts of shots by their gap, and the rates that follow."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqed.errors import JaxqedError
from jaxqed.models.results import SampledRates, Tradeoff

_LIKELIHOOD_FACTOR = math.exp(1.96**2 / 2)  # which makes sinter's interval one of about 95%


class GapCount(NamedTuple):
    """The accepted shots with about one gap, of which `least` is the smallest that was seen."""

    least: float
    accepted: int
    errors: int


class Frequency(NamedTuple):
    """A share of the accepted shots, with its standard error and an interval of about 95%."""

    logical_error: float = math.nan
    standard_error: float = math.nan
    low: float = math.nan
    high: float = math.nan


def frequency(errors: int, accepted: int) -> Frequency:
    import sinter

    if not accepted:
        return Frequency()
    share = errors / accepted
    # With no error seen, the usual formula would claim certainty.
    spread = math.sqrt(max(errors, 1) * (1 - share + 1 / accepted)) / accepted
    interval = sinter.fit_binomial(
        num_shots=accepted, num_hits=errors, max_likelihood_factor=_LIKELIHOOD_FACTOR
    )
    return Frequency(share, spread, interval.low, interval.high)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SampledTradeoff(Tradeoff):
    """A trade-off curve from samples. Entry i keeps the shots with a gap of at least `gap[i]`.

    Attributes:
        gap: Rising natural logarithms, about one for each 0.1 dB in which a shot fell.
        acceptance: The share of all shots that is kept.
        logical_error: The share of those that is decoded wrongly.
        standard_error: That of the logical error.
        low: The lower end of an interval of about 95% for the logical error.
        high: Its upper end.
        accepted: The number of shots that are kept.
        errors: The number of those that are decoded wrongly.

    Example:
        >>> run = SampledRun(1, 0, 0.1, 0, 0, 1, 10, 10, 1, ((0.5, 2, 1), (3.0, 8, 0)))
        >>> run.tradeoff().errors.tolist()
        [1, 0]
    """

    standard_error: jax.Array
    low: jax.Array
    high: jax.Array
    accepted: jax.Array
    errors: jax.Array


@dataclass(frozen=True)
class SampledRun(SampledRates):
    """`SampledRates` that also keep the counts by gap, from which a trade-off curve follows.

    Attributes:
        acceptance: The share of the shots that is accepted, after any cut.
        discard: The share of all others.
        logical_error: The share of the accepted shots that is decoded wrongly.
        standard_error: That of the logical error.
        low: The lower end of an interval of about 95% for the logical error.
        high: Its upper end.
        shots: The shots that were drawn, which are fewer than asked for after Ctrl-C.
        accepted: How many of them are accepted.
        errors: How many of those are decoded wrongly.
        by_gap: The counts before any cut, by rising gap. None if the decoder gave no gaps.
        has_error: Whether any observable is left that is not post-selected.

    Example:
        >>> run = SampledRun(0.5, 0.5, 0.1, 0.09, 0.02, 0.4, 20, 10, 1)
        >>> run.errors / run.accepted == run.logical_error
        True
    """

    by_gap: tuple[GapCount, ...] | None = field(default=None, repr=False)
    has_error: bool = field(default=True, repr=False)

    def tradeoff(self) -> SampledTradeoff:
        """Acceptance and logical error as shots with a small gap are rejected.

        Returns:
            The whole curve, also below the model's `min_gap`, with intervals.

        Example:
            >>> run = SampledRun(1, 0, 0.1, 0, 0, 1, 10, 10, 1, ((0.5, 2, 1), (3.0, 8, 0)))
            >>> run.tradeoff().acceptance.tolist()
            [1.0, 0.8]
        """
        if self.by_gap is None:
            raise JaxqedError(
                "These shots have no gaps. Use a decoder that reports them, such as "
                "'gap-matching', or ask for the true gaps with sampled(..., tradeoff=True)."
            )
        gap, accepted, errors = np.array(self.by_gap, float).reshape(-1, 3).T
        accepted = np.cumsum(accepted[::-1])[::-1].astype(int)
        errors = np.cumsum(errors[::-1])[::-1].astype(int)
        rows = [
            frequency(wrong, kept) if self.has_error else Frequency()
            for wrong, kept in zip(errors.tolist(), accepted.tolist(), strict=True)
        ]
        columns = np.array(rows).reshape(-1, len(Frequency._fields)).T
        # These stay in NumPy, whose integers hold any count even where JAX has 32 bits.
        arrays: dict[str, Any] = {"gap": gap, "accepted": accepted, "errors": errors}
        arrays.update(zip(Frequency._fields, columns, strict=True))
        return SampledTradeoff(acceptance=accepted / self.shots, **arrays)


# Runs with different counts must have one tree structure, so that they can be stacked.
jax.tree_util.register_dataclass(
    SampledRun,
    data_fields=[own.name for own in fields(SampledRates)],
    meta_fields=[],
    drop_fields=["by_gap", "has_error"],
)
