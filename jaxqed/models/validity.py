"""Where a cycle's efficiency SE has a meaning.

Near the fully mixed state SE rises although nothing is gained. Two limits keep clear of that.
"""

from typing import Any, NamedTuple

from jaxqed.arguments import as_scalar

# PEC multiplies the shots by exp(4 * error), and rejection by exp(rejection), to leading order.
# So detection saves shots when it removes more than a quarter as much error as it rejects.
PEC_THRESHOLD = 0.25
# The mixed state passes r stabilizers with a chance of 2^-r, so it loses at least half its shots.
MAX_REJECTION = 0.5
# Biased noise can mix the state while rejecting few shots, so rejection alone does not guard SE.
# A mixed logical qubit is wrong half of the time, and this stops two thirds of the way there.
_MAX_INFIDELITY = 1 / 3

LIMIT_NAMES = ("max_rejection", "mixing")


class Validity(NamedTuple):
    """The two limits, of which the user may move the first."""

    max_rejection: Any = MAX_REJECTION

    @classmethod
    def checked(cls, max_rejection: Any) -> "Validity":
        return cls(float(as_scalar(max_rejection, "max_rejection", 0, 1)))

    def excess(self, rejection: Any, infidelity: Any) -> tuple[Any, Any]:
        """How far each of `LIMIT_NAMES` is passed. `infidelity` is that after the first cycle."""
        return rejection - self.max_rejection, infidelity - _MAX_INFIDELITY

    def holds(self, rejection: Any, infidelity: Any) -> Any:
        first, second = self.excess(rejection, infidelity)
        return (first <= 0) & (second <= 0)

    def broken(self, rejection: Any, infidelity: Any) -> str | None:
        """The first limit that is passed."""
        pairs = zip(LIMIT_NAMES, self.excess(rejection, infidelity), strict=True)
        return next((name for name, excess in pairs if not excess <= 0), None)
