"""Where a cycle's efficiency SE has a meaning.

Near the fully mixed state SE rises although nothing is gained. Two limits keep clear of that.
"""

from typing import Any, NamedTuple

from jaxqed.arguments import as_scalar

PEC_THRESHOLD = 0.25  # the efficiency above which detection saves shots
MAX_REJECTION = 0.5
# Biased noise can mix the state while rejecting few shots, so rejection alone does not guard SE.
_MAX_INFIDELITY = 1 / 3

LIMIT_NAMES = ("max_rejection", "mixing")


class Validity(NamedTuple):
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
