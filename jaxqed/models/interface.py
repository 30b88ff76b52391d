"""What every model offers, which is all that a sweep or an error budget asks of it."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import FrozenInstanceError
from typing import Any

import jax
import jax.numpy as jnp

from jaxqed.arguments import Noise
from jaxqed.engine.cost import Cost
from jaxqed.engine.progress import Listener
from jaxqed.errors import JaxqedError
from jaxqed.models.precision import warn_of_rounding
from jaxqed.noise.weights import Weights

# Checked noise, and for a model that repeats a check, the interval "m".
Settings = Mapping[str, Any]


def fingerprint(parts: Iterable[object]) -> str:
    """A digest of what a model was built from. Stored sweeps hold it, so it must not change."""
    return hashlib.sha256("\n".join(map(str, parts)).encode()).hexdigest()


class Evaluator(ABC):
    """A model's work. `check` runs on the host, once; the rest assume its result and can be traced.

    A new kind of model fills in the attributes without a default, and the abstract methods.
    """

    fingerprint: str
    noise_keys: tuple[str, ...]
    rate_names: tuple[str, ...] = ("acceptance", "discard", "logical_error")
    doubt_names: tuple[str, ...] = ()  # more results, for `review`; larger is worse
    safe_error = math.inf  # no doubt arises at a larger logical error
    method = "exact"
    repeats = False  # whether it repeats a check, and so takes "m" and has a `job`
    has_observables = True
    strengths: tuple[str, ...] = ()  # keys that are probabilities; other scalars are factors
    late_keys: tuple[str, ...] = ()  # keys that leave most of the work alone, so sweep fastest
    usual_parameters: tuple[str, ...] = ("scale",)  # what a fit varies unless told otherwise

    @abstractmethod
    def check(self, settings: Any) -> dict[str, Any]:
        """A user's settings as arrays, or a `JaxqedError`."""

    @abstractmethod
    def cost(self) -> Cost:
        """The predicted cost of `rates`."""

    @abstractmethod
    def rates(self, settings: Settings, listener: Listener | None = None) -> dict[str, jax.Array]:
        """Each of `rate_names` and `doubt_names`. If it `repeats`, also the first "infidelity"."""

    @abstractmethod
    def weights(self, settings: Settings) -> dict[str, Weights]:
        """The noise of each part of the model, by the part's name."""

    @abstractmethod
    def losses(
        self, written: list[jax.Array], settings: Settings, listener: Listener | None = None
    ) -> dict[str, jax.Array]:
        """The logical error, the discard and doubts, from the case probabilities of `weights`."""

    def padded_written(self, settings: Settings) -> list[Any] | None:
        """The argument of `losses` in shapes that models share; None if no program is shared."""
        return None

    def review(self, doubts: Mapping[str, Any]) -> None:
        """Warn of concrete results that need a second look."""
        warn_of_rounding(doubts)

    def revision(self, settings: Settings) -> str | None:
        """Names a correction that changed these results but not the fingerprint."""
        return None

    def footprint(self, settings: Settings) -> tuple[int, int]:
        """A sweep's bytes for each setting of the keys that are not late, and for each point."""
        cases = sum(len(part.table.written) for part in self.weights(settings).values())
        return 0, self.cost().memory + 64 * cases

    def constant_along(self, keys: Iterable[str]) -> dict[str, tuple[str, ...]]:
        """For some rates, the keys that they do not depend on when `keys` are given."""
        return {}

    def unused(self, noise: Noise) -> list[str]:
        """The known keys of `noise` that touch no location."""
        return []

    def present(self, key: str, settings: Settings) -> Any:
        """The value that `key` has, whether it was given or not."""
        return settings.get(key, 1.0)

    def survival(
        self, settings: Settings, knob: jax.Array, cycles: int
    ) -> tuple[jax.Array, jax.Array]:
        """Log acceptance and error after 0 .. `cycles` checks, at interval or scale `knob`."""
        found = self.rates({**settings, "scale": settings.get("scale", 1.0) * knob})
        ends = jnp.log(found["acceptance"]), found["logical_error"]
        return jnp.stack([0.0, ends[0]]), jnp.stack([0.0, ends[1]])

    def log_likelihood(self, settings: Settings, events: Any) -> jax.Array:
        """The log probability of each row of detection events, which this checks."""
        raise JaxqedError("Detection events need the exact model of a whole circuit. Give counts.")

    def job(self, settings: Settings, depth: jax.Array, smooth: bool) -> dict[str, jax.Array]:
        """The acceptance, the logical error and its relative uncertainty after `depth` layers.

        With `smooth`, they are rougher but have a derivative by m.
        """
        raise JaxqedError("A whole circuit has no m or depth. Leave them out.")


class Model:
    """A static pytree: it cannot change, and it equals any model built from equal inputs.

    `evaluator` serves the library's own functions, and may differ between releases.
    """

    evaluator: Evaluator

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(f"A {type(self).__name__} cannot change. Build a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __hash__(self) -> int:
        return hash(self.evaluator.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and (
            self.evaluator.fingerprint == other.evaluator.fingerprint
        )

    @property
    def noise_keys(self) -> tuple[str, ...]:
        """The keys that a noise dict may have."""
        return self.evaluator.noise_keys

    def cost(self) -> Cost:
        """The predicted cost of `rates`. Nothing is allocated.

        Returns:
            Its width, work, memory and time.

        Example:
            >>> import jaxqed, stim
            >>> errors = stim.DetectorErrorModel("error(0.1) D0 L0\\nerror(0.2) D0")
            >>> jaxqed.CircuitModel(errors).cost().fits
            True
        """
        return self.evaluator.cost()


def evaluator_of(model: Any) -> Evaluator:
    if not isinstance(model, Model):
        raise JaxqedError(
            f"Expected a model, not {type(model).__name__}. Build a CycleModel or a CircuitModel."
        )
    return model.evaluator


def without_interval(settings: Settings) -> Noise:
    return {key: value for key, value in settings.items() if key != "m"}
