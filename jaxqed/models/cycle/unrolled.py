"""A few cycles of a large code as one trellis, which never holds all 2^n labels."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed import gf2
from jaxqed.engine.cost import Cost, repeated, total_cost
from jaxqed.engine.problem import MARK, Channel, Mask, Problem, independent
from jaxqed.engine.progress import Listener
from jaxqed.engine.summation import Summation
from jaxqed.faults.table import Location
from jaxqed.models.cycle.check_and_gate import Stage
from jaxqed.models.cycle.outcomes import Tally
from jaxqed.noise.layers import LayerSpectrum

_REFUSAL = "Unrolling these cycles", "Ask for fewer cycles, or use a smaller code."


class _Part(NamedTuple):
    """The gates or the check of one cycle."""

    channels: Sequence[Channel]
    keys: list[int]  # for each channel, the data qubit near which to apply it
    detectors: int
    cases: int
    delay: int  # the cycles until a check sees its change of label


class UnrolledCycles:
    """Rows are the final label, then each cycle's detectors.

    One plan serves every shorter run too, with its first cycles noiseless. `rival` is the work of
    the register, past which the search for a plan gives up.
    """

    def __init__(
        self, check: Stage, gate: Stage, spectrum: LayerSpectrum, cycles: int, rival: int | None
    ) -> None:
        self.check = check
        self.gate = gate
        self.spectrum = spectrum
        self.n = check.labels.bits
        self.cycles = cycles
        self.rival = rival

    def _placed(self, mask: Mask, detectors: int, cycle: int, seen_from: int) -> Mask:
        """A fault in `cycle`, whose change of label is seen by the checks from `seen_from` on."""
        each = self.check.table.detectors
        label = [row - detectors for row in mask if row >= detectors]
        own = [self.n + cycle * each + row for row in mask if row < detectors]
        fired = list(gf2.set_bits(gf2.combine(self.check.row_readouts, label)))
        later = [self.n + c * each + row for c in range(seen_from, self.cycles) for row in fired]
        return Mask(label + own + later)

    def _keys(self, places: Sequence[Location]) -> list[int]:
        """Each place's last data qubit. One on ancillas alone goes with the place before it."""
        position = {qubit: i for i, qubit in enumerate(self.check.labels.data)}
        keys = []
        key = 0
        for place in places:
            key = max((position[q] for q in place.qubits if q in position), default=key)
            keys.append(key)
        return keys

    def _parts(self) -> tuple[_Part, _Part]:
        gate = self.gate.table
        by_basis = {c.basis: gate.locations[gate.owner[c.first]] for c in gate.channels}
        gate_keys = self._keys([by_basis[c.basis] for c in self.spectrum.channels])
        check = self.check.table
        check_keys = self._keys([check.locations[check.owner[c.first]] for c in check.channels])
        return (
            _Part(self.spectrum.channels, gate_keys, 0, self.spectrum.size, delay=0),
            _Part(check.channels, check_keys, check.detectors, len(check.written), delay=1),
        )

    @cached_property
    def _problem(self) -> Problem:
        """The keys hint at an order that sweeps over the qubits, rather than through time."""
        channels = []
        keys = []
        first = 0
        parts = self._parts()
        for cycle in range(self.cycles):
            for part in parts:
                distinct = {mask for channel in part.channels for mask in channel.basis}
                seen_from = cycle + part.delay
                placed = {m: self._placed(m, part.detectors, cycle, seen_from) for m in distinct}
                for channel in part.channels:
                    basis = tuple(placed[mask] for mask in channel.basis)
                    channels.append(Channel(basis, channel.cases, channel.first + first))
                keys += part.keys
                first += part.cases
        # Single-qubit errors that generate every label, so each wrong label is excused one way.
        qubit_of = {mask: i // 2 for i, mask in reversed(list(enumerate(self.gate.probes)))}
        for mask in independent(self.gate.probes):
            channels.append(Channel((mask,), (), MARK))
            keys.append(qubit_of[mask])
        return Problem(channels, hints=(keys,), rival=self.rival)

    @cached_property
    def _labelled(self) -> Summation:
        return Summation(self._problem, *_REFUSAL)

    @cached_property
    def _unlabelled(self) -> Summation:
        """The detectors alone, whose plan sums the rejections instead of subtracting from 1."""
        faults = [channel for channel in self._problem.channels if channel.first != MARK]
        masks = {mask for channel in faults for mask in channel.basis}
        cut = {mask: Mask(row for row in mask if row >= self.n) for mask in masks}
        channels = [c._replace(basis=tuple(cut[mask] for mask in c.basis)) for c in faults]
        # Dropping rows widens no order, so the one already found is a good start.
        steps = self._labelled.schedule.blocks
        turn = {member: i for i, step in enumerate(steps) for member in step.members}
        hints = (self._problem.hints[0], [turn.get(i, 0) for i in range(len(faults))])
        return Summation(replace(self._problem, channels=channels, hints=hints), *_REFUSAL)

    @cached_property
    def cost(self) -> Cost:
        cost = self._labelled.cost
        if cost.fits and (self.rival is None or self.cycles * cost.updates < self.rival):
            cost = total_cost(cost, self._unlabelled.cost)
        return repeated(cost, self.cycles)

    def evolve(
        self, check: jax.Array, gates: jax.Array, cycles: int, listener: Listener | None = None
    ) -> Tally:
        """`check` and `gates` each have the cases of one cycle, or a row for every cycle."""
        cases = jnp.hstack([jnp.broadcast_to(x, (cycles, x.shape[-1])) for x in (gates, check)])
        padded = jnp.vstack([jnp.zeros_like(cases), cases])

        def run(count: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
            """The first `count` cycles, after as many noiseless ones as fill the plan."""
            own = jax.lax.dynamic_slice_in_dim(padded, count, cycles).ravel()
            state = self._labelled(own, listener=listener)
            lost = self._unlabelled(own, listener=listener).lost
            return state.register[:, 0], state.log_weight, lost

        # These count all shots from the start: (right, wrong) is exp(logs) * ends.
        ends, logs, lost = jax.lax.map(run, np.arange(1, cycles + 1))

        def before(values: jax.Array, start: float) -> jax.Array:
            return jnp.concatenate([jnp.full(1, start), values[:-1]])

        # A tally counts only the shots that entered its cycle.
        entered = before(ends.sum(1), 1.0)
        scale = jnp.exp(logs - before(logs, 0.0)) / jnp.where(entered == 0, 1, entered)
        right = ends[:, 0] * scale
        wrong = ends[:, 1] * scale
        # The summed losses have more digits than the complement until half the shots are gone.
        lost_before = before(lost, 0.0)
        rare = lost_before < 0.5
        summed = (lost - lost_before) / jnp.where(rare, 1 - lost_before, 1)
        return Tally(right, wrong, jnp.where(rare, summed, (entered != 0) - right - wrong))
