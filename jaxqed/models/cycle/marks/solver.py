"""A cycle with leakage: a Markov chain on the label and the marks of the carried qubits.

One cycle applies each cluster's passage, then the layers' Pauli channels, and then the check.
docs/leakage.md says what its rates mean.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import limits
from jaxqed.arguments import Noise, nan_unless
from jaxqed.circuits.operations import gate_data
from jaxqed.engine.cost import (
    SECONDS_PER_UPDATE,
    Cost,
    float_bytes,
    repeated,
    require_affordable,
    total_cost,
)
from jaxqed.engine.problem import Mask, Problem
from jaxqed.engine.progress import Listener
from jaxqed.engine.summation import Summation
from jaxqed.errors import JaxqedError
from jaxqed.models.cycle.check_and_gate import Stage
from jaxqed.models.cycle.dense import remapped
from jaxqed.models.cycle.marks import powers
from jaxqed.models.cycle.marks.check import REMEDY, MarkedCheck
from jaxqed.models.cycle.marks.clusters import clusters_of, passed_through
from jaxqed.models.cycle.marks.powers import Passage
from jaxqed.models.cycle.outcomes import Stepper, Tally, evolve
from jaxqed.models.cycle.solver import Interval, Layers, LayerStack, Method, Solver
from jaxqed.noise.by_factor import WrittenNoise

_NO_FAULTS = ("RELAX", "HERALD_LEAKAGE_EVENT")


class Gates(NamedTuple):
    """The layers of an interval."""

    paulis: jax.Array  # the cases of the ordinary channels
    passages: list[Passage]  # for each kind of cluster


class MarkedSolver(Solver):
    """It always follows the whole state, since a mark may outlast any window of cycles."""

    # A mark that passes each check with a chance of 97% is down to 6e-14 after this many.
    settling_cycles = 1000
    has_windows = False

    def __init__(self, check: Stage, gate: Stage, baseline_qubits: int, plain_gate: bool) -> None:
        super().__init__(check, gate, baseline_qubits, plain_gate)
        self.marked_check = MarkedCheck(check)
        self.bits = self.marked_check.bits
        self.state_shape = (1 << self.bits - self.n, 1 << self.n)
        self.is_dense = False
        self.kinds = clusters_of(gate)

    def require_labels_alone(self, what: str) -> None:
        raise JaxqedError(
            f"{what} is defined on labels alone, but this cycle has leaked qubits, whose marks "
            "change what later cycles do. Use rates, trajectory or error_budget, which follow the "
            "marks and have derivatives, or take the leakage out of the circuits."
        )

    @cached_property
    def _paulis(self) -> Summation:
        inputs = tuple(Mask([bit]) for bit in range(self.bits))
        channels = remapped(self.spectrum.channels, self.gate.joint)
        return Summation(Problem(channels, self.bits, inputs, rival=0), "The gate layer", REMEDY)

    @cached_property
    def _costs(self) -> tuple[Cost, Cost]:
        """The cost of what is done once, and that of each cycle."""
        limits.require_at_most(
            self.bits, limits.REGISTER_BITS, "bits of labels and marks in a cycle's state", REMEDY
        )
        each = [self.marked_check.summation.cost]
        # Planning the rest would only put off the refusal.
        if not each[0].fits:
            return each[0], each[0]
        each += [self._paulis.cost] if self.spectrum.channels else []
        for kind in self.kinds:
            width = self.bits + kind.shape.change_bits
            updates = len(kind.clusters) << width
            memory = 3 * float_bytes() << width  # the shifted states, their copy, and indices
            each.append(Cost(width, updates, memory, memory, updates * SECONDS_PER_UPDATE))
        once = [self.marked_check.verdicts.cost, *(kind.cost for kind in self.kinds)]
        return total_cost(*once), total_cost(*each)

    def cost(self, cycles: int) -> Cost:
        once, each = self._costs
        return total_cost(once, repeated(each, cycles))

    def _require_affordable(self) -> None:
        require_affordable(self.cost(1), "A cycle of this code with leakage", REMEDY)

    def method(self, cycles: int) -> Method:
        return self

    def can_follow(self, cycles: int, seconds: float) -> bool:
        return True

    def is_uniform(self, noise: Noise, m: Interval) -> bool:
        return False

    def eta(self, noise: Noise) -> jax.Array:
        """To leak is a fault. To relax, spread or move, or a herald's miss, is none."""
        if isinstance(self.gate.noise, WrittenNoise):
            names = [place.instruction for place in self.gate.table.locations]
            is_fault = [
                name == "LEAKAGE" or not (name in _NO_FAULTS or gate_data(name).is_unitary)
                for name in names
            ]
            noise = {**noise, "locations": self.gate.noise.totals * is_fault}
        return super().eta(noise)

    def _one_layer(self, written: jax.Array) -> list[Passage]:
        self._require_affordable()
        weights = self.gate.table.weights(self.gate.cases(written))
        return [kind.one_layer(weights) for kind in self.kinds]

    def _passages(self, written: jax.Array, m: Any) -> list[Passage]:
        power = jax.vmap(partial(powers.repeated_layer, m=nan_unless(m >= 1, jnp.asarray(m))))
        return [power(layer) for layer in self._one_layer(written)]

    def equal_layers(self, written: jax.Array, m: jax.Array) -> Gates:
        return Gates(super().equal_layers(written, m), self._passages(written, m))

    def gates_from_logs(self, noise: Noise, logs: Any, count: Any) -> Gates:
        paulis = super().gates_from_logs(noise, logs, count)
        return Gates(paulis, self._passages(self.gate.noise.written(noise), count))

    def require_like_marks(self, noise: Noise, layers: list[Noise]) -> None:
        table = self.gate.table
        if not table.hidden or not isinstance(self.gate.noise, WrittenNoise):
            return
        factors = table.hidden.factors
        used = table.owner[factors[factors < len(table.written)]]
        usual = self.gate.noise.strengths(noise, np)[used]
        for layer in layers:
            if (self.gate.noise.strengths({**noise, **layer}, np)[used] != usual).any():
                raise JaxqedError(
                    "The layers differ in their leakage, so their order matters and the search "
                    "cannot combine them. Let them differ only in Pauli noise, or compare a few "
                    "schedules with trajectory, which takes a list of layers for each cycle."
                )

    def unequal_layers(self, noise: Noise, stacks: list[LayerStack]) -> Layers:
        def of_layer(layer: LayerStack) -> list[Passage]:
            return self._one_layer(self.gate.noise.written({**noise, **layer.noise}))

        order = jnp.argsort(jnp.concatenate([stack.positions for stack in stacks]))
        each = jax.tree.map(
            lambda *parts: jnp.concatenate(parts)[order], *map(jax.vmap(of_layer), stacks)
        )
        plain = super().unequal_layers(noise, stacks)
        passages = [jax.vmap(powers.in_turn, 1)(kind) for kind in each]
        return plain._replace(gates=Gates(plain.gates, passages))

    def stepper(self, check: jax.Array, listener: Listener | None = None) -> Stepper:
        self._require_affordable()
        checked = self.marked_check.at(check, listener)

        def advance(gates: Gates, state: jax.Array) -> tuple[jax.Array, jax.Array]:
            heralded = jnp.zeros(())
            for kind, passages in zip(self.kinds, gates.passages, strict=True):
                for i, cluster in enumerate(kind.clusters):
                    own = Passage(passages.kept[i], passages.lost[i])
                    state, lost = passed_through(cluster, own, state)
                    heralded += lost
            if self.spectrum.channels:
                moved = self._paulis(gates.paulis, state.ravel(), listener)
                state = (moved.register * moved.weight).reshape(state.shape)
            accepted, rejected = checked(state)
            return accepted, rejected + heralded

        return lambda gates: partial(advance, gates)

    def evolve(
        self, check: jax.Array, gates: Gates, cycles: int, listener: Listener | None = None
    ) -> Tally:
        stepper = self.stepper(check, listener)
        varied = gates.paulis.ndim == 2
        if varied:
            # The passages of every cycle are squared together.
            limits.require_memory(
                cycles * sum(kind.cost.memory for kind in self.kinds),
                f"An interval for each of {cycles:,} cycles",
                "Give one m for all of them.",
            )

        def advance(state: jax.Array, row: Gates | None) -> tuple[jax.Array, jax.Array]:
            return stepper(gates if row is None else row)(state)

        # Reverse mode then stores one state for each cycle, not one for each step.
        step = jax.checkpoint(advance) if cycles > 2 else advance
        return evolve(step, self.state_shape, gates if varied else None, cycles)
