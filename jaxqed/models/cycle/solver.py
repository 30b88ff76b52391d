"""A cycle's traced functions, which assume checked arguments, and the choice of method.

| method | what it holds | where it serves |
|---|---|---|
| `polynomials` | coefficients in eps and eta | two cycles of a small code under uniform layers |
| `dense` | matrices over all labels | up to `DENSE_QUBITS` label bits |
| `register` | one vector over all labels | any number of cycles |
| `unrolled` | a trellis over the detectors | a few cycles of any code |

A cycle whose qubits leak has a solver of its own, in `marks/`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import limits
from jaxqed.arguments import Noise, nan_unless
from jaxqed.engine.convolution import circulant, matmul
from jaxqed.engine.cost import Cost, repeated, require_affordable
from jaxqed.engine.progress import Listener
from jaxqed.engine.state import scan
from jaxqed.errors import TooLargeError
from jaxqed.models.cycle.check_and_gate import Stage
from jaxqed.models.cycle.dense import DenseCycle, bordered
from jaxqed.models.cycle.outcomes import Stepper, Tally, cycle_of, rates_of, trajectory_of
from jaxqed.models.cycle.polynomials import Enumerator
from jaxqed.models.cycle.register import RegisterCycle
from jaxqed.models.cycle.unrolled import UnrolledCycles
from jaxqed.models.results import Rates, Trajectory
from jaxqed.noise.by_class import ClassNoise, source_key
from jaxqed.noise.layers import LayerSpectrum, compose, repeat

# A number of equal layers, or a list of `LayerStack`s.
Interval = Any

# A matrix over 8 bits is 512 KiB, which stays in cache and makes a cycle one product. At 10 bits
# it has 2^20 entries, where the iceberg code's register was measured to update 26,624.
DENSE_QUBITS = 8
# This is 10 ms at `SECONDS_PER_UPDATE`, which is less than planning a second method takes.
_CHEAP_UPDATES = 2_000_000
# A fault is seen by every later check, so the masks of t unrolled cycles hold about
# t^2 * channels * 10 rows. They count against the limit on an unrolled circuit's targets.
_ROWS_PER_CHANNEL = 10
_MOST_UNROLLED = 64  # even the repetition code's trellis was measured to gain a bit in each cycle


class LayerStack(NamedTuple):
    """Unequal layers whose noise has the same keys and shapes, stacked along a leading axis."""

    noise: Noise
    positions: np.ndarray  # of each layer in its interval


class Layers(NamedTuple):
    """All the layers of an interval: their `gates`, as a method takes them, and the baseline."""

    gates: Any
    physical_error: jax.Array


class Method(Protocol):
    def evolve(
        self, check: jax.Array, gates: Any, cycles: int, listener: Listener | None = None
    ) -> Tally:
        """Run cycles from the target. `gates` are one interval's, or have a row for each cycle."""


class Choice(NamedTuple):
    method: Method
    cost: Cost


class Solver:
    """One check and one gate layer. Plans are built when a trace first needs them.

    The baseline has `baseline_qubits` gates in a layer. A `plain_gate` is the default layer.
    """

    # An error that passes each check with a chance of 1/4 is down to 4e-15 after this many.
    settling_cycles = 24
    has_windows = True  # whether a few cycles show the steady rates; see `runs/windows.py`

    def __init__(self, check: Stage, gate: Stage, baseline_qubits: int, plain_gate: bool) -> None:
        self.check = check
        self.gate = gate
        self.baseline_qubits = baseline_qubits
        self.plain_gate = plain_gate
        self.n = check.labels.bits
        self.state_shape: tuple[int, ...] = (1 << self.n,)
        self.is_dense = self.n <= DENSE_QUBITS
        self.spectrum = LayerSpectrum(gate.table)
        self.dense = DenseCycle(check, gate, self.spectrum)
        self.register = RegisterCycle(check, gate, self.spectrum)
        self.enumerator = Enumerator(check, gate)
        self._choices: dict[int, Choice] = {}

    def require_labels_alone(self, what: str) -> None:
        """Refuse `what` if a state is more than its label."""

    def require_like_marks(self, noise: Noise, layers: list[Noise]) -> None:
        """Refuse layers that `gates_from_logs` cannot combine."""

    def choose(self, cycles: int) -> Choice:
        """The quickest way to run this many cycles, among those that fit if any does."""
        if cycles not in self._choices:
            self._choices[cycles] = min(
                self._options(cycles), key=lambda one: (not one.cost.fits, one.cost.seconds)
            )
        return self._choices[cycles]

    def _options(self, cycles: int) -> list[Choice]:
        if self.is_dense:
            return [Choice(self.dense, self.dense.cost)]
        options = []
        rival = None
        if self.n <= limits.REGISTER_BITS:
            cost = repeated(self.register.summation.cost, cycles)
            options.append(Choice(self.register, cost))
            rival = cost.updates if cost.fits else None
            # A cycle was measured to widen the iceberg's trellis by 2 bits, and to add a run of it.
            if cost.fits and (cost.updates < _CHEAP_UPDATES or cycles > self.n // 3):
                return options
        rows = _ROWS_PER_CHANNEL * len(self.check.table.channels) * cycles**2
        if cycles <= 2 or (cycles <= _MOST_UNROLLED and rows <= limits.UNROLLED_TARGETS):
            unrolled = UnrolledCycles(self.check, self.gate, self.spectrum, cycles, rival)
            options.append(Choice(unrolled, unrolled.cost))
        if not options:
            raise TooLargeError(
                f"A trajectory of {cycles:,} cycles needs a register of all 2^{self.n} labels, and "
                f"the limit is 2^{limits.REGISTER_BITS}. Ask for a few cycles, or use rates."
            )
        return options

    def cost(self, cycles: int) -> Cost:
        return self.choose(cycles).cost

    def method(self, cycles: int) -> Method:
        """The chosen method, refused if it does not fit."""
        fewer = "Ask for fewer cycles, or use rates" if cycles > 2 else "Use a smaller code"
        remedy = f"{fewer}. first_order works at any size, and to_stim gives a circuit to sample."
        require_affordable(self.cost(cycles), f"Running {cycles:,} cycles of this code", remedy)
        return self.choose(cycles).method

    def can_follow(self, cycles: int, seconds: float) -> bool:
        """Whether this many cycles of the `stepper` take at most about `seconds`."""
        if self.is_dense:
            return True
        if self.n > limits.REGISTER_BITS:
            return False
        cost = self.register.summation.cost
        return cost.fits and cycles * cost.seconds <= seconds

    def stepper(self, check: jax.Array) -> Stepper:
        """Single cycles on a state of all labels."""
        return (self.dense if self.is_dense else self.register).stepper(check)

    def check_cases(self, noise: Noise) -> jax.Array:
        return self.check.cases(self.check.noise.written(noise))

    def unseen_errors(self, check: jax.Array) -> jax.Array:
        """For each logical error that one fault of the check can cause unseen, its probability."""
        kinds = {0: 0}  # kind 0 collects the faults that are harmless or seen
        kind_of_case = []
        for fired, rows in self.check.case_flips:
            unseen = 0 if fired or self.check.readout(rows) else rows
            kind_of_case.append(kinds.setdefault(unseen, len(kinds)))
        return jax.ops.segment_sum(check, np.array(kind_of_case, np.int32), len(kinds))[1:]

    def eta(self, noise: Noise) -> jax.Array:
        """The fault probability of one physical gate, for the baseline."""
        if not isinstance(self.gate.noise, ClassNoise):
            strengths = self.gate.noise.by_qubit(noise, self.gate.labels.data)
            # Each qubit's chance of no fault, less 1.
            start = jnp.zeros(strengths.shape[1])
            spared, _ = scan(lambda so_far, p: (compose(so_far, -p), None), start, strengths)
            return -spared.mean()
        key = "eta" if "eta" in self.gate.noise.members else "eta2"
        source = source_key(key, noise) or "eta"
        value = noise[source]
        total = jnp.asarray(sum(value.values()) if isinstance(value, Mapping) else value, float)
        if source == "eps" and total.ndim:
            total = total[np.array(self.gate.labels.data)]
        return nan_unless((total >= 0) & (total <= 1), total.mean())

    def layer_excess(self, noise: Noise) -> jax.Array:
        """The eigenvalues of one layer's Pauli channels, less 1."""
        return self.spectrum.excess(self.gate.cases(self.gate.noise.written(noise)))

    def equal_layers(self, written: jax.Array, m: jax.Array) -> Any:
        """The gates of m layers, each with these `written` probabilities."""
        excess = self.spectrum.excess(self.gate.cases(written))
        return self.spectrum.cases(repeat(excess, m))

    def gates_from_logs(self, noise: Noise, logs: Any, count: Any) -> Any:
        """The gates of `count` layers, from the sums of the logarithms of their eigenvalues."""
        return self.spectrum.cases(jnp.expm1(logs))

    def layers(self, noise: Noise, m: Interval) -> Layers:
        if isinstance(m, list):
            return self.unequal_layers(noise, m)
        m = nan_unless(m >= 1, m)
        gates = self.equal_layers(self.gate.noise.written(noise), m)
        return Layers(gates, self._physical_error(repeat(-self.eta(noise), m)))

    def unequal_layers(self, noise: Noise, stacks: list[LayerStack]) -> Layers:
        """Pauli channels commute, so the layers' order does not matter."""

        def excesses(layer: LayerStack) -> jax.Array:
            """The eigenvalues of a layer, and last the baseline's chance of no fault, less 1."""
            own = {**noise, **layer.noise}
            return jnp.append(self.layer_excess(own), -self.eta(own))

        each = jnp.concatenate([jax.vmap(excesses)(stack) for stack in stacks])
        start = jnp.zeros(each.shape[1])
        total, _ = scan(lambda so_far, layer: (compose(so_far, layer), None), start, each)
        return Layers(self.spectrum.cases(total[:-1]), self._physical_error(total[-1]))

    def _physical_error(self, spared: jax.Array) -> jax.Array:
        """`spared` is one qubit's chance of no fault in the interval, less 1."""
        if self.baseline_qubits != 1:
            spared = repeat(spared, jnp.asarray(self.baseline_qubits, float))
        return 0 - spared  # where a minus sign alone would give -0.0

    def is_uniform(self, noise: Noise, m: Interval) -> bool:
        """Whether two cycles are polynomials in one depolarizing strength."""
        if (
            not self.plain_gate
            or self.enumerator.qubits > DENSE_QUBITS
            or isinstance(m, list)
            or "bias" in noise
        ):
            return False
        value = noise[source_key("eta", noise) or "eta"]
        return not isinstance(value, Mapping) and not np.ndim(value)

    def rates_from(
        self,
        check: jax.Array,
        gates: Any,
        physical_error: jax.Array,
        listener: Listener | None = None,
    ) -> tuple[Rates, jax.Array]:
        tally = self.method(2).evolve(check, gates, 2, listener)
        return rates_of(cycle_of(tally, 0), cycle_of(tally, 1), physical_error)

    def rates(
        self, noise: Noise, m: Interval, listener: Listener | None = None
    ) -> tuple[Rates, jax.Array]:
        """The rates, and the infidelity after the first cycle."""
        if not isinstance(m, list) and jnp.ndim(m):
            return jax.vmap(lambda one: self.rates(noise, one))(m)
        if not self.is_uniform(noise, m):
            return self.rates_from(self.check_cases(noise), *self.layers(noise, m), listener)
        if self.enumerator.has_table(noise):
            check = self.enumerator.from_table(jnp.asarray(noise["eps"]))
        else:
            check = self.enumerator.from_blocks(*self.dense.check_blocks(self.check_cases(noise)))
        eta = self.eta(noise)
        m = nan_unless(m >= 1, m)
        tallies = self.enumerator.tallies(check, eta, m)
        return rates_of(*tallies, self._physical_error(repeat(-eta, m)))

    def trajectory(self, noise: Noise, m: Interval | tuple, cycles: int) -> Trajectory:
        """`m` is one interval, or a tuple or an array with one for each cycle."""
        if not cycles:
            return trajectory_of(Tally(*jnp.zeros((3, 0))))
        if isinstance(m, tuple):
            each = [self.layers(noise, one).gates for one in m]
            gates = jax.tree.map(lambda *rows: jnp.stack(rows), *each)
        elif not isinstance(m, list) and jnp.ndim(m):
            gates = jax.vmap(lambda one: self.layers(noise, one).gates)(m)
        else:
            gates = self.layers(noise, m).gates
        return trajectory_of(self.method(cycles).evolve(self.check_cases(noise), gates, cycles))

    def check_kernel(self, noise: Noise) -> jax.Array:
        return bordered(*self.dense.check_blocks(self.check_cases(noise)))

    def gate_block(self, noise: Noise, m: Interval) -> jax.Array:
        return circulant(self.dense.gate_distribution(self.layers(noise, m).gates))

    def gate_kernel(self, noise: Noise, m: Interval) -> jax.Array:
        return bordered(self.gate_block(noise, m), jnp.zeros(1 << self.n))

    def cycle_kernel(self, noise: Noise, m: Interval) -> jax.Array:
        gates = self.gate_block(noise, m)
        blocks = self.dense.check_blocks(self.check_cases(noise))
        return bordered(*(matmul(block, gates) for block in blocks))

    def joint_kernel(self, noise: Noise) -> jax.Array:
        # Detector bits that were already set stay set, so outcomes combine by XOR.
        by_outcome = self.dense.outcome_blocks(self.check_cases(noise))  # [y, q', q]
        joint = circulant(by_outcome.transpose(1, 2, 0))  # [q', q, y', y]
        size = by_outcome.shape[0] * by_outcome.shape[1]
        return joint.transpose(0, 2, 1, 3).reshape(size, size)
