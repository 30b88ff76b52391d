"""What both kinds of estimate are asked for: a precision, a seed and a time limit."""

import time
from collections.abc import Callable
from typing import NamedTuple

from jaxqed.arguments import Noise, as_count, as_scalar, is_traced
from jaxqed.errors import JaxqedError, warn


class Request(NamedTuple):
    """The checked arguments of `CircuitModel.estimated`, which describes them."""

    noise: Noise | None
    precision: float
    seed: int
    max_seconds: float
    deadline: float  # by `time.monotonic`
    progress: Callable[[float], None]

    @classmethod
    def checked(
        cls,
        noise: Noise | None,
        precision: float,
        seed: int,
        max_seconds: float,
        progress: Callable[[float], None] | None,
    ) -> "Request":
        """The time starts now."""
        if is_traced((noise, precision, max_seconds)):
            raise JaxqedError("An estimate needs concrete numbers. Make it outside jit and grad.")
        precision = float(as_scalar(precision, "precision"))
        if not 0 < precision < 1:
            raise JaxqedError(f"precision is {precision:g}. Give a fraction, such as 0.05 for 5%.")
        seed = as_count(seed, "seed")
        max_seconds = float(as_scalar(max_seconds, "max_seconds"))
        deadline = time.monotonic() + max_seconds
        return cls(noise, precision, seed, max_seconds, deadline, progress or (lambda _: None))

    def warn_of_the_deadline(self) -> None:
        warn(
            f"The estimate ran out of its {self.max_seconds:g} s before it could be sure of a "
            f"precision of {self.precision:g}. Its standard_error says how far it came. Give it "
            "more time."
        )
