"""The exact answers of a `CircuitModel`."""

from collections.abc import Callable
from typing import Any

import jax

from jaxqed.arguments import Noise
from jaxqed.models.circuit.exact import ExactEvaluator
from jaxqed.models.circuit.properties import CircuitProperties
from jaxqed.models.mitigation.cancellation import mitigated
from jaxqed.models.results import CircuitRates, MitigatedRates, Tradeoff


class ExactAnswers(CircuitProperties):
    evaluator: ExactEvaluator

    def rates(
        self, noise: Noise | None = None, *, progress: Callable[[int], None] | None = None
    ) -> CircuitRates:
        """How many shots are accepted, and how many of those are wrong.

        Args:
            noise: Factors on the written noise.
            progress: Called with the element updates of each wide step as it runs.

        Returns:
            The acceptance, the discard and the logical error.

        Example:
            >>> import stim
            >>> from jaxqed import CircuitModel
            >>> model = CircuitModel(stim.DetectorErrorModel("error(0.1) D0\\nerror(0.01) L0"))
            >>> print(f"{model.rates({'scale': 2.0}).discard:.2f}")
            0.20
        """
        found = self.evaluator.run(ExactEvaluator.rates, noise, progress)
        return CircuitRates(found["acceptance"], found["discard"], found["logical_error"])

    def observable_errors(
        self, noise: Noise | None = None, *, progress: Callable[[int], None] | None = None
    ) -> jax.Array:
        """The logical error, one observable at a time.

        Args:
            noise: Factors on the written noise.
            progress: As for `rates`.

        Returns:
            For each observable, the chance that it is wrong in an accepted shot.

        Example:
            >>> import stim
            >>> from jaxqed import CircuitModel
            >>> model = CircuitModel(stim.DetectorErrorModel("error(0.1) L0\\nerror(0.2) L1"))
            >>> print(model.observable_errors())
            [0.1 0.2]
        """
        return self.evaluator.run(ExactEvaluator.observable_errors, noise, progress)["values"]

    def expectations(
        self, noise: Noise | None = None, *, progress: Callable[[int], None] | None = None
    ) -> jax.Array:
        """The observables' means, which they have even if they are random without noise.

        Args:
            noise: Factors on the written noise.
            progress: As for `rates`.

        Returns:
            For each observable, the mean of (-1)^parity over the accepted shots, after decoding.

        Example:
            >>> import stim
            >>> from jaxqed import CircuitModel
            >>> print(CircuitModel(stim.DetectorErrorModel("error(0.1) L0")).expectations())
            [0.8]
        """
        return self.evaluator.run(ExactEvaluator.expectations, noise, progress)["values"]

    def mitigated(
        self, noise: Noise | None = None, *, progress: Callable[[int], None] | None = None
    ) -> MitigatedRates:
        """The rates once PEC cancels the flips that change an observable and reject no shot.

        Args:
            noise: Factors on the written noise, all of which PEC is taken to know.
            progress: As for `rates`.

        Returns:
            The error that remains and the cost in shots, beside the cost of PEC alone.

        Example:
            >>> import stim
            >>> from jaxqed import CircuitModel
            >>> model = CircuitModel(stim.DetectorErrorModel("error(0.1) D0\\nerror(0.1) L0"))
            >>> print(f"{model.mitigated().overhead:.3f}")
            1.736
        """
        return mitigated(self.evaluator, noise, progress)

    def tradeoff(self, noise: Noise | None = None) -> Tradeoff:
        """The rates at every cut on the gap, whatever the model's own `min_gap`.

        The gaps are the decoder's own if it reports any, and else the true ones at the decoder's
        noise. Without a decoder, the optimal one is used.

        Args:
            noise: Factors on the written noise.

        Returns:
            The acceptance and the logical error, by rising gap.

        Example:
            >>> import stim
            >>> from jaxqed import CircuitModel
            >>> errors = stim.DetectorErrorModel("error(0.1) D0 L0\\nerror(0.2) D0")
            >>> print(CircuitModel(errors, "none").tradeoff().acceptance)
            [1.   0.74]
        """
        return self.evaluator.tradeoff(self.evaluator.check(noise))

    def posterior(self, events: Any, noise: Noise | None = None) -> jax.Array:
        """What each shot's detection events say of its observables, before any post-selection.

        Args:
            events: Booleans by (shot, detector), with a column for every detector.
            noise: Factors on the written noise.

        Returns:
            The chance of a flip, by (shot, observable). It is NaN for impossible events.

        Example:
            >>> import stim
            >>> from jaxqed import CircuitModel
            >>> errors = stim.DetectorErrorModel("error(0.2) D0 L0\\nerror(0.2) D0")
            >>> print(CircuitModel(errors).posterior([[True]]))
            [[0.5]]
        """
        return self.evaluator.posterior(self.evaluator.check(noise), events)

    def log_likelihood(self, events: Any, noise: Noise | None = None) -> jax.Array:
        """How likely each shot's detection events are, before any post-selection.

        Args:
            events: Booleans by (shot, detector), with a column for every detector.
            noise: Factors on the written noise.

        Returns:
            The natural logarithm of each shot's probability.

        Example:
            >>> import numpy as np, stim
            >>> from jaxqed import CircuitModel
            >>> model = CircuitModel(stim.DetectorErrorModel("error(0.1) D0"))
            >>> print(np.exp(model.log_likelihood([[False], [True]])))
            [0.9 0.1]
        """
        return self.evaluator.log_likelihood(self.evaluator.check(noise), events)
