"""What the models return. Each is an immutable pytree of arrays."""

from dataclasses import dataclass

import jax


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rates:
    """The rates of one cycle after the first, when the transient has passed.

    `rejection` is 1 - p_acc(2) / p_acc(1), and `logical_error` is 1 - ASC(2) / ASC(1).
    `physical_error` is the baseline without checks. `efficiency` is SE, the difference of the two
    errors divided by the rejection; it is NaN when nothing is rejected.
    """

    rejection: jax.Array
    logical_error: jax.Array
    physical_error: jax.Array
    efficiency: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Trajectory:
    """Entry t is the value after t cycles, from t = 0.

    `acceptance` is p_acc(t), and `log_acceptance` its logarithm, which does not underflow.
    `correctness` is ASC(t), and `infidelity` is 1 - ASC(t), summed from the wrong labels.
    `drift` is h(t) = ASC(t + 1) - ASC(t) and `rejection` is 1 - p_acc(t + 1) / p_acc(t), so these
    two are one entry shorter.
    """

    acceptance: jax.Array
    correctness: jax.Array
    infidelity: jax.Array
    drift: jax.Array
    rejection: jax.Array
    log_acceptance: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FirstOrder:
    """Derivatives at zero noise.

    To first order, rejection = alpha eps + beta m eta, and logical error = gamma eps +
    gate_gamma m eta. `leakage` is l_1, the errors that pass their own check and fail the next.
    `gate_gamma` is 0 under the paper's hypothesis c_prop < d.
    """

    alpha: jax.Array
    beta: jax.Array
    gamma: jax.Array
    leakage: jax.Array
    gate_gamma: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CircuitRates:
    """`acceptance` and `discard` sum to 1, and each keeps its digits when small.

    `logical_error` is the probability that any observable is flipped, given acceptance. It is NaN
    when the circuit has no observable or accepts nothing.
    """

    acceptance: jax.Array
    discard: jax.Array
    logical_error: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tradeoff:
    """Entry i keeps the accepted shots whose syndrome has a gap of at least `gap[i]`.

    A gap is the natural logarithm of the ratio of a syndrome's two likeliest outcomes.
    """

    gap: jax.Array
    acceptance: jax.Array
    logical_error: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SampledRates:
    """Frequencies among `shots` samples, of which `accepted` had `errors`. They are not exact.

    `standard_error` is that of the logical error, and `low` and `high` bound it at about 95%.
    """

    acceptance: float
    discard: float
    logical_error: float
    standard_error: float
    low: float
    high: float
    shots: int
    accepted: int
    errors: int


@dataclass(frozen=True)
class State:
    """What an index of a kernel stands for.

    `sector` is "logical", "leakage" or "rejected". `syndrome` has a bit for each of the code's
    generators and `logical` one for each logical, 1 where its eigenvalue is -1.
    """

    sector: str
    syndrome: tuple[int, ...]
    logical: tuple[int, ...]
