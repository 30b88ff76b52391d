"""A cycle as one plan that maps a register of 2^n labels to the next, for any number of cycles."""

from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxqed import gf2
from jaxqed.engine.problem import Mask, Problem
from jaxqed.engine.progress import Listener
from jaxqed.engine.summation import Summation
from jaxqed.models.cycle.check_and_gate import Stage
from jaxqed.models.cycle.dense import remapped
from jaxqed.models.cycle.outcomes import Stepper, Tally, evolve
from jaxqed.noise.layers import LayerSpectrum


class RegisterCycle:
    """Rows are the n bits of the label, which are kept, and then the check's detectors."""

    def __init__(self, check: Stage, gate: Stage, spectrum: LayerSpectrum) -> None:
        self.check = check
        self.gate = gate
        self.spectrum = spectrum
        self.n = check.labels.bits

    def _before_check(self, label: int) -> int:
        """The rows flipped by a change of label that the check has yet to see."""
        return gf2.combine(self.check.label_readouts, gf2.set_bits(label)) << self.n | label

    @cached_property
    def summation(self) -> Summation:
        gates = remapped(
            self.spectrum.channels, lambda mask: self._before_check(self.gate.joint(mask))
        )
        checks = remapped(self.check.table.channels, self.check.joint, self.spectrum.size)
        inputs = tuple(Mask(gf2.set_bits(self._before_check(1 << j))) for j in range(self.n))
        # No order is narrower than the labels themselves, so a long search cannot pay.
        problem = Problem(gates + checks, self.n, inputs, rival=0)
        return Summation(problem, "A cycle of this code", "Use a smaller code.")

    def stepper(self, check: jax.Array, listener: Listener | None = None) -> Stepper:
        def advance(gates: jax.Array, register: jax.Array) -> tuple[jax.Array, jax.Array]:
            state = self.summation(jnp.concatenate([gates, check]), register, listener)
            return state.register * state.weight, state.lost

        return lambda gates: partial(advance, gates)

    def evolve(
        self, check: jax.Array, gates: jax.Array, cycles: int, listener: Listener | None = None
    ) -> Tally:
        """`check` and `gates` each have the cases of one cycle, or a row for every cycle."""

        def advance(register: jax.Array, rows: tuple[Any, Any]) -> tuple[jax.Array, jax.Array]:
            check_row, gate_row = rows
            stepper = self.stepper(check if check_row is None else check_row, listener)
            return stepper(gates if gate_row is None else gate_row)(register)

        # Reverse mode then stores one register for each cycle, not one for each step.
        step = jax.checkpoint(advance) if cycles > 2 else advance
        rows = tuple(cases if cases.ndim == 2 else None for cases in (check, gates))
        return evolve(step, 1 << self.n, rows, cycles)
