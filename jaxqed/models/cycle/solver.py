"""A cycle's traced functions, which assume checked arguments, and the choice of method."""

from collections.abc import Mapping
from typing import Any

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

# A number of equal layers, or unequal layers as dicts of noise with a leading axis.
Interval = Any
Method = DenseCycle | RegisterCycle | UnrolledCycles

DENSE_QUBITS = 8
_CHEAP_UPDATES = 2_000_000  # below this, planning a second method costs more than it can save
_MOST_UNROLLED = 64


class Solver:
    """Plans are built when a trace first needs them."""

    def __init__(self, check: Stage, gate: Stage, baseline_qubits: int, plain_gate: bool) -> None:
        self.check, self.gate = check, gate
        self.baseline_qubits, self.plain_gate = baseline_qubits, plain_gate
        self.n = check.labels.bits
        self.spectrum = LayerSpectrum(gate.table)
        self.dense = DenseCycle(check, gate, self.spectrum)
        self.register = RegisterCycle(check, gate, self.spectrum)
        self.enumerator = Enumerator(check, gate)
        self._choices: dict[int, tuple[Method, Cost]] = {}

    def choose(self, cycles: int) -> tuple[Method, Cost]:
        """The cheapest way to run this many cycles."""
        if cycles not in self._choices:
            self._choices[cycles] = min(
                self._options(cycles), key=lambda pair: (not pair[1].fits, pair[1].seconds)
            )
        return self._choices[cycles]

    def _options(self, cycles: int) -> list[tuple[Method, Cost]]:
        if self.n <= DENSE_QUBITS:
            return [(self.dense, self.dense.cost)]
        options: list[tuple[Method, Cost]] = []
        rival = None
        if self.n <= limits.REGISTER_BITS:
            cost = repeated(self.register.schedule.cost, cycles)
            options.append((self.register, cost))
            rival = cost.updates if cost.fits else None
            # Each unrolled cycle widens the trellis, so only a short run can be cheaper.
            if cost.fits and (cost.updates < _CHEAP_UPDATES or cycles > self.n // 3):
                return options
        size = len(self.check.table.channels) * cycles**2
        if cycles <= 2 or (cycles <= _MOST_UNROLLED and size <= limits.UNROLLED_TARGETS // 10):
            unrolled = UnrolledCycles(self.check, self.gate, self.spectrum, cycles, rival)
            options.append((unrolled, unrolled.cost))
        if not options:
            raise TooLargeError(
                f"A trajectory of {cycles:,} cycles needs a register of all 2^{self.n} labels, and "
                f"the limit is 2^{limits.REGISTER_BITS}. Ask for a few cycles, or use rates."
            )
        return options

    def method(self, cycles: int) -> Method:
        method, cost = self.choose(cycles)
        fewer = "Ask for fewer cycles, or use rates" if cycles > 2 else "Use a smaller code"
        remedy = f"{fewer}. first_order works at any size, and to_stim gives a circuit to sample."
        require_affordable(cost, f"Running {cycles:,} cycles of this code", remedy)
        return method

    def stepper(self, check: jax.Array) -> Stepper:
        """Single cycles on all 2^n labels."""
        return (self.dense if self.n <= DENSE_QUBITS else self.register).stepper(check)

    def check_cases(self, noise: Noise) -> jax.Array:
        return self.check.cases(self.check.noise.written(noise))

    def eta(self, noise: Noise) -> jax.Array:
        """The fault probability of one physical gate, for the baseline."""
        if not isinstance(self.gate.noise, ClassNoise):
            strengths = self.gate.noise.by_qubit(noise, self.gate.labels.data)
            start = jnp.zeros(strengths.shape[1])
            spared = scan(lambda a, p: (compose(a, -p), None), start, strengths)
            return -spared[0].mean()
        source = source_key("eta" if "eta" in self.gate.noise.members else "eta2", noise) or "eta"
        value = noise[source]
        total = jnp.asarray(sum(value.values()) if isinstance(value, Mapping) else value, float)
        if source == "eps" and total.ndim:
            total = total[np.array(self.gate.labels.data)]
        return nan_unless((total >= 0) & (total <= 1), total.mean())

    def layer(self, noise: Noise) -> tuple[jax.Array, jax.Array]:
        """The excess of one layer's eigenvalues, and of the baseline's chance of no fault."""
        cases = self.gate.cases(self.gate.noise.written(noise))
        return self.spectrum.excess(cases), -self.eta(noise)

    def layers(self, noise: Noise, m: Interval) -> tuple[jax.Array, jax.Array]:
        """The gate cases of an interval, and its physical error."""
        if isinstance(m, list):
            total = jnp.zeros(self.spectrum.size), jnp.zeros(())
            for group in m:
                each = jax.vmap(lambda own: self.layer({**noise, **own["noise"]}))(group)
                total, _ = scan(lambda a, b: (jax.tree.map(compose, a, b), None), total, each)
        else:
            m = nan_unless(m >= 1, m)
            total = jax.tree.map(lambda excess: repeat(excess, m), self.layer(noise))
        return self.spectrum.cases(total[0]), self._physical_error(total[1])

    def _physical_error(self, excess: jax.Array) -> jax.Array:
        qubits = self.baseline_qubits
        return 0 - (excess if qubits == 1 else repeat(excess, jnp.asarray(qubits, float)))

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
        gates: jax.Array,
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
        eta, m = self.eta(noise), nan_unless(m >= 1, m)
        tallies = self.enumerator.tallies(check, eta, m)
        return rates_of(*tallies, self._physical_error(repeat(-eta, m)))

    def trajectory(self, noise: Noise, m: Interval | tuple, cycles: int) -> Trajectory:
        if isinstance(m, tuple):
            gates = jnp.stack([self.layers(noise, one)[0] for one in m])
        elif not isinstance(m, list) and jnp.ndim(m):
            gates = jax.vmap(lambda one: self.layers(noise, one)[0])(m)
        else:
            gates = self.layers(noise, m)[0]
        if not cycles:
            return trajectory_of(Tally(*jnp.zeros((3, 0))))
        return trajectory_of(self.method(cycles).evolve(self.check_cases(noise), gates, cycles))

    def check_kernel(self, noise: Noise) -> jax.Array:
        return bordered(*self.dense.check_blocks(self.check_cases(noise)))

    def gate_block(self, noise: Noise, m: Interval) -> jax.Array:
        return circulant(self.dense.gate_distribution(self.layers(noise, m)[0]))

    def gate_kernel(self, noise: Noise, m: Interval) -> jax.Array:
        return bordered(self.gate_block(noise, m), jnp.zeros(1 << self.n))

    def cycle_kernel(self, noise: Noise, m: Interval) -> jax.Array:
        gates = self.gate_block(noise, m)
        blocks = self.dense.check_blocks(self.check_cases(noise))
        return bordered(*(matmul(block, gates) for block in blocks))

    def joint_kernel(self, noise: Noise) -> jax.Array:
        blocks = self.dense.outcome_blocks(self.check_cases(noise))
        size = blocks.shape[0] * blocks.shape[1]
        return circulant(blocks.transpose(1, 2, 0)).transpose(0, 2, 1, 3).reshape(size, size)
