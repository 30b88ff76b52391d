"""What the models return. Each is an immutable pytree of arrays."""

from dataclasses import dataclass

import jax


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rates:
    """The rates of a cycle model's second cycle, when the transient of the first has passed.

    Attributes:
        rejection: The share of shots that the cycle loses, 1 - p_acc(2) / p_acc(1).
        logical_error: The share of correct survivors that go wrong in it, 1 - ASC(2) / ASC(1).
        physical_error: The baseline: the error of the same layers without a code or a check.
        efficiency: SE, the difference of the two errors divided by the rejection. It is NaN when
            nothing is rejected.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> rates = CycleModel(Code.named("4,2,2")).rates({"eps": 1e-3}, m=100)
        >>> print(f"{rates.efficiency:.4f}")
        0.2472
    """

    rejection: jax.Array
    logical_error: jax.Array
    physical_error: jax.Array
    efficiency: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Trajectory:
    """A cycle model over time. Entry t is the value after t cycles, from t = 0.

    Attributes:
        acceptance: p_acc(t), the share of shots that pass t checks.
        correctness: ASC(t), the share of those whose label is right.
        infidelity: 1 - ASC(t), summed from the wrong labels so that it keeps its digits.
        drift: h(t) = ASC(t + 1) - ASC(t), and so one entry shorter.
        rejection: 1 - p_acc(t + 1) / p_acc(t), also one entry shorter.
        log_acceptance: The logarithm of p_acc(t), which does not underflow.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> path = CycleModel(Code.named("4,2,2")).trajectory({"eps": 1e-3}, m=10, cycles=5)
        >>> path.acceptance.shape, path.rejection.shape
        ((6,), (5,))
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
    """A cycle's derivatives at zero noise.

    To first order, rejection = alpha eps + beta m eta, and logical error = gamma eps +
    gate_gamma m eta.

    Attributes:
        alpha: The check's faults that are rejected, at once or by the next check.
        beta: A layer's faults that are rejected.
        gamma: The check's faults that are logical errors, which no check sees.
        leakage: l_1, the check's faults that pass it and fail the next. This is leakage out of
            the code space, and has nothing to do with leaked qubits.
        gate_gamma: A layer's faults that are logical errors. It is 0 under the paper's hypothesis
            c_prop < d.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> print(f"{CycleModel(Code.named('4,2,2')).first_order().beta:.2f}")
        4.00
    """

    alpha: jax.Array
    beta: jax.Array
    gamma: jax.Array
    leakage: jax.Array
    gate_gamma: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CircuitRates:
    """The rates of a whole post-selected circuit.

    Attributes:
        acceptance: The share of shots that are kept.
        discard: The rest. It is summed apart, so that it keeps its digits when small.
        logical_error: The probability that any observable is wrong, given acceptance. It is NaN
            when the circuit has no observable or accepts nothing.

    Example:
        >>> import stim
        >>> from jaxqed import CircuitModel
        >>> circuit = stim.Circuit("X_ERROR(0.1) 0\\nM 0\\nDETECTOR rec[-1]")
        >>> print(f"{CircuitModel(circuit).rates().discard:.2f}")
        0.10
    """

    acceptance: jax.Array
    discard: jax.Array
    logical_error: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MitigatedRates:
    """A circuit whose undetected flips are removed by probabilistic error cancellation (PEC).

    An overhead is the number of shots that give the precision of one noiseless shot.

    Attributes:
        acceptance: The share of shots that are kept, which PEC does not change.
        logical_error: The error that remains in them, from faults that hide each other. With one
            observable, the mitigated mean is 1 - 2 logical_error times the noiseless one.
        overhead: That of post-selection and PEC together, rejected shots included.
        pec_overhead: That of PEC alone, which cancels every flip of an observable and leaves no
            error.

    Example:
        >>> import stim
        >>> from jaxqed import CircuitModel
        >>> found = CircuitModel(stim.DetectorErrorModel("error(0.1) D0 L0")).mitigated()
        >>> print(f"{found.overhead:.2f} {found.pec_overhead:.2f}")
        1.11 1.56
    """

    acceptance: jax.Array
    logical_error: jax.Array
    overhead: jax.Array
    pec_overhead: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tradeoff:
    """What a cut on the gap costs and gains. Entry i is for the cut at `gap[i]`.

    A gap is the natural logarithm of the ratio of a syndrome's two likeliest outcomes.

    Attributes:
        gap: The least gap that is kept, in rising order.
        acceptance: The share of all shots that are accepted and have at least that gap.
        logical_error: The decoder's error among those.

    Example:
        >>> import stim
        >>> from jaxqed import CircuitModel
        >>> faults = stim.DetectorErrorModel("error(0.1) D0 L0\\nerror(0.2) D0")
        >>> curve = CircuitModel(faults, postselect=[], decoder="optimal").tradeoff()
        >>> print(f"{curve.acceptance[-1]:.2f}")
        0.74
    """

    gap: jax.Array
    acceptance: jax.Array
    logical_error: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SampledRates:
    """Frequencies among samples. They are not exact.

    Attributes:
        acceptance: The share of the shots that is accepted.
        discard: The share of all others.
        logical_error: The share of the accepted shots that is wrong.
        standard_error: That of the logical error.
        low: The lower end of an interval of about 95% for the logical error.
        high: Its upper end.
        shots: How many were drawn.
        accepted: How many of them are accepted.
        errors: How many of those are wrong.

    Example:
        >>> import jaxqed, stim
        >>> errors = stim.DetectorErrorModel("error(0.1) D0 L0\\nerror(0.2) D0")
        >>> jaxqed.CircuitModel(errors).sampled(1000).shots
        1000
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

    Attributes:
        sector: "logical", "leakage" (outside the code space) or "rejected".
        syndrome: A bit for each of the code's generators, 1 where its eigenvalue is -1.
        logical: Likewise, a bit for each logical.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> CycleModel(Code.named("4,2,2")).state(1)
        State(sector='logical', syndrome=(0, 0), logical=(1, 0))
    """

    sector: str
    syndrome: tuple[int, ...]
    logical: tuple[int, ...]
