"""The estimate of a decoded circuit, and its results."""

from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxqed.arguments import Noise, is_traced
from jaxqed.errors import JaxqedError
from jaxqed.models.circuit.properties import CircuitProperties
from jaxqed.models.compilation import jitted, shared
from jaxqed.models.results import Tradeoff
from jaxqed.models.wide.evaluator import ShotEvaluator
from jaxqed.models.wide.storage import Contents, from_plain, to_plain


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DecodedRates:
    """The rates after decoding, with how far to trust them.

    Attributes:
        acceptance: The part of the shots that passes the post-selection, the decoder and the cut.
        discard: The rest.
        logical_error: The chance that an observable is mispredicted, given acceptance.
        standard_error: That of `logical_error`. It includes `bias`.
        bias: A bound on the logical error of the shots that were left out of the search.
        acceptance_error: The standard error of `acceptance`, and so of `discard`.
        reliable: Whether both error bars can be trusted.

    Example:
        >>> import jaxqed, stim
        >>> errors = stim.DetectorErrorModel("error(0.01) D0 L0\\nerror(0.1) D0")
        >>> model = jaxqed.CircuitModel(errors, "none", decoder="gap-matching")
        >>> wide = model.estimated()  # doctest: +SKIP
        >>> print(f"{wide.rates().acceptance:.2f}")  # doctest: +SKIP
        1.00
    """

    acceptance: jax.Array
    discard: jax.Array
    logical_error: jax.Array
    standard_error: jax.Array
    bias: jax.Array
    acceptance_error: jax.Array
    reliable: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EstimatedTradeoff(Tradeoff):
    """Entry i keeps the shots whose gap is at least `gap[i]`. Neighbours share their errors.

    Attributes:
        gap: The decoder's gaps, rising, as natural logarithms.
        acceptance: The part of all shots that is kept.
        logical_error: The chance that an observable is mispredicted, among those.
        standard_error: That of `logical_error`.
        acceptance_error: The standard error of `acceptance`.
        reliable: Whether an entry's error bars can be trusted. The far end's often cannot.

    Example:
        >>> import jaxqed, stim
        >>> errors = stim.DetectorErrorModel("error(0.01) D0 L0\\nerror(0.1) D0")
        >>> model = jaxqed.CircuitModel(errors, "none", decoder="gap-matching")
        >>> wide = model.estimated()  # doctest: +SKIP
        >>> print(f"{wide.tradeoff().logical_error[0]:.2f}")  # doctest: +SKIP
        0.01
    """

    standard_error: jax.Array
    acceptance_error: jax.Array
    reliable: jax.Array


@jax.tree_util.register_static
class DecodedEstimate(CircuitProperties):
    """A decoded circuit's rates as a sum over weighted shots. `CircuitModel.estimated` makes it.

    It is a JAX function of the noise, and never calls the decoder again.

    Example:
        >>> import jaxqed, stim
        >>> circuit = stim.Circuit.generated(
        ...     "repetition_code:memory", distance=5, rounds=1,
        ...     before_round_data_depolarization=1.5e-4)
        >>> model = jaxqed.CircuitModel(circuit, "none", decoder="matching")
        >>> rates = model.estimated().rates()  # doctest: +SKIP
        >>> print(f"{rates.logical_error:.0e} {rates.reliable}")  # doctest: +SKIP
        1e-11 True
    """

    evaluator: ShotEvaluator
    _contents: Contents

    def __init__(self, contents: Contents) -> None:
        key = contents.key
        build = partial(ShotEvaluator, key, contents.table, contents.selection, contents.reader)
        vars(self).update(evaluator=shared(key, build), _contents=contents)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (to_plain(self._contents),)

    def __repr__(self) -> str:
        shots = len(self.evaluator.reader.sample.failing.points)
        return (
            f"<DecodedEstimate: {len(self.locations)} locations, {len(self.postselected)} of "
            f"{self.detectors} detectors post-selected, {self.observables} observables, "
            f"{shots} failing shots>"
        )

    def rates(self, noise: Noise | None = None) -> DecodedRates:
        """The rates and their error bars at any noise. It warns if they are not reliable.

        Args:
            noise: Factors by noise key, which default to 1, or "locations".

        Returns:
            The rates at the model's `min_gap`.

        Example:
            >>> import jaxqed, stim
            >>> errors = stim.DetectorErrorModel("error(0.01) D0 L0\\nerror(0.1) D0")
            >>> model = jaxqed.CircuitModel(errors, "none", decoder="gap-matching")
            >>> wide = model.estimated()  # doctest: +SKIP
            >>> print(f"{wide.rates({'scale': 2.0}).logical_error:.2f}")  # doctest: +SKIP
            0.02
        """
        found = self.evaluator.at_cut(self._curve(noise))
        self.evaluator.review(found)
        return DecodedRates(**_fields_of(DecodedRates, found))

    def tradeoff(self, noise: Noise | None = None) -> EstimatedTradeoff:
        """The acceptance and the logical error as shots with a small gap are rejected.

        Args:
            noise: Factors by noise key, which default to 1, or "locations".

        Returns:
            The whole curve, on both sides of `min_gap`, as far as failing shots were found.

        Example:
            >>> import jaxqed, stim
            >>> errors = stim.DetectorErrorModel("error(0.01) D0 L0\\nerror(0.1) D0")
            >>> model = jaxqed.CircuitModel(errors, "none", decoder="gap-matching")
            >>> wide = model.estimated()  # doctest: +SKIP
            >>> print(f"{wide.tradeoff().acceptance[0]:.2f}")  # doctest: +SKIP
            1.00
        """
        if not self._contents.has_gaps:
            raise JaxqedError(
                "A trade-off curve needs a gap for each shot, and this estimate's decoder reports "
                "none. Use the decoder 'gap-matching', or a function that returns (flips, gaps)."
            )
        found = self._curve(noise)
        self.evaluator.review(self.evaluator.at_cut(found))
        found["gap"] = jnp.asarray(self.evaluator.reader.sample.gaps)
        return EstimatedTradeoff(**_fields_of(EstimatedTradeoff, found))

    def observable_errors(self, noise: Noise | None = None) -> jax.Array:
        """The chance that each observable is mispredicted, given acceptance.

        Args:
            noise: Factors by noise key, which default to 1, or "locations".

        Returns:
            A part of the logical error for each observable. Each is uncertain by about the
            `standard_error` of the whole, or less.

        Example:
            >>> import jaxqed, stim
            >>> errors = stim.DetectorErrorModel("error(0.01) D0 L0\\nerror(0.1) D0")
            >>> model = jaxqed.CircuitModel(errors, "none", decoder="gap-matching")
            >>> wide = model.estimated()  # doctest: +SKIP
            >>> print(f"{wide.observable_errors()[0]:.2f}")  # doctest: +SKIP
            0.01
        """
        self.rates(noise)  # for its warnings
        return jitted(ShotEvaluator.observable_errors, self.evaluator)(self.evaluator.check(noise))

    def expectations(self, noise: Noise | None = None) -> jax.Array:
        """For each observable, the mean of (-1)^parity over the accepted shots, once corrected.

        Args:
            noise: Factors by noise key, which default to 1, or "locations".

        Returns:
            The means, each uncertain by about twice the `standard_error`, or less.

        Example:
            >>> import jaxqed, stim
            >>> errors = stim.DetectorErrorModel("error(0.01) D0 L0\\nerror(0.1) D0")
            >>> model = jaxqed.CircuitModel(errors, "none", decoder="gap-matching")
            >>> wide = model.estimated()  # doctest: +SKIP
            >>> print(f"{wide.expectations()[0]:.2f}")  # doctest: +SKIP
            0.98
        """
        return self._contents.signs * (1 - 2 * self.observable_errors(noise))

    def _curve(self, noise: Noise | None) -> dict[str, jax.Array]:
        settings = self.evaluator.check(noise)
        if is_traced(settings):
            return jitted(ShotEvaluator.curve, self.evaluator)(settings)
        return self.evaluator.concrete_curve(settings)


def _fields_of(record: type, found: dict[str, jax.Array]) -> dict[str, jax.Array]:
    values = {field.name: found[field.name] for field in fields(record)}
    return values | {"reliable": found["reliable"] > 0}


def _unpickled(state: dict[str, Any]) -> DecodedEstimate:
    """Pickles name this function, so it must keep its name and its module."""
    return DecodedEstimate(from_plain(state))
