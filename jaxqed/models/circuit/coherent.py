"""A circuit with rotations or damping. Terms cancel here, so its error is absolute."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import stim

from jaxqed import limits
from jaxqed.arguments import as_floats, is_traced, ratio
from jaxqed.circuits.operations import Operation, unroll
from jaxqed.circuits.rotations import rotations_of
from jaxqed.engine.convolution import non_negative
from jaxqed.engine.cost import Cost, require_affordable, total_cost
from jaxqed.engine.execute import execute
from jaxqed.engine.planning import Plan, adapted, build_plan, order_of, schedule
from jaxqed.engine.problem import Mask
from jaxqed.engine.progress import Listener
from jaxqed.errors import JaxqedError, warn
from jaxqed.faults.probes import Probes
from jaxqed.faults.signed import SignedTable, clashes, signed_table
from jaxqed.models.circuit.contractions import KEPT_OBSERVABLES, flip_chances
from jaxqed.models.circuit.evaluator import (
    CircuitEvaluator,
    ExactEvaluator,
    UndecidedError,
    random_row_error,
)
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.interface import Settings
from jaxqed.models.precision import epsilon, is_single

_TIE = 1e-9
_MARGIN = 100
_ROW_BYTES = 2**25  # the memory that saving one run of the plan is worth
_WAYS_OUT = (
    "Each rotation by other than a multiple of pi/2 can add a bit. Use fewer of them, or replace "
    "small ones by their Pauli channels, which can be estimated at any width."
)


class _Sum:
    """The distribution of some parities, among the shots in which others have given values."""

    def __init__(self, table: SignedTable) -> None:
        self.table, self.schedule = table, schedule(table.problem)
        if table.turns:
            self.schedule = adapted(self.schedule, table.chained(order_of(self.schedule)))

    @cached_property
    def _plan(self) -> Plan:
        require_affordable(self.schedule.cost, "This circuit", _WAYS_OUT)
        return build_plan(self.schedule)

    def __call__(
        self, cases: jax.Array, angles: Any, values: Any, listener: Listener | None = None
    ) -> tuple[jax.Array, jax.Array]:
        """The distribution, and the logarithm of a factor on it."""
        flips = self.table.flips(values) if values.dtype == bool else values
        state = execute(self._plan, self.table.weights(cases, angles, flips), listener=listener)
        return state.register, state.log_weight + self.table.excess * math.log(2)


class CoherentEvaluator(CircuitEvaluator):
    """If every angle is Clifford, `plain` serves until the angles are varied."""

    doubt_names = ("floor", "underflow")

    def __init__(
        self,
        fingerprint: str,
        operations: list[Operation],
        counts: tuple[int, int],
        selection: Selection,
        plain: ExactEvaluator | None = None,
    ) -> None:
        self._probes, self.plain = Probes(operations), plain
        numbered = [Mask([i]) for i in range(self._probes.count)]
        super().__init__(fingerprint, self._probes.table(numbered, *counts), selection)
        turns = [angle for op in operations for _, angle in rotations_of(op) or ()]
        self.angles = math.pi * np.array(turns, float)
        self._branches = len(turns) + sum(len(op.targets) for op in operations if op.is_damping)
        self.noise_keys += ("angles",)
        self._sums: dict[tuple, _Sum] = {}
        self._means: dict[int, float] = {}

    def _sum(self, required: Sequence[int], kept: Sequence[int], all_angles: bool) -> _Sum:
        if (key := (tuple(required), tuple(kept), all_angles)) not in self._sums:
            table = signed_table(self._probes, self.table, required, kept, all_angles=all_angles)
            self._sums[key] = _Sum(table)
        return self._sums[key]

    def noiseless_means(self, rows: Sequence[int]) -> np.ndarray:
        """The mean of (-1)^parity for each row, at the written angles and with no noise.

        Asking for a parity to be 0 or 1 with equal chance sums it out, and the slope by that chance
        is its mean. So one gradient gives them all, unless that would take much memory.
        """
        whole = _Sum(signed_table(self._probes, self.table, rows, (), noisy=False))

        def log_chance(values: jax.Array) -> jax.Array:
            ends, log = whole(jnp.zeros(len(self.table.written)), self.angles, values)
            return jnp.log(non_negative(ends[0])) + log

        even, needed = np.full(len(rows), 0.5), whole.schedule.cost.gradient_memory
        with jax.core.eval_context():
            if needed <= min(limits.memory_limit(), _ROW_BYTES * len(rows)):
                return np.asarray(jax.jit(jax.grad(log_chance))(even)) / -2
            one, settings = jax.jit(log_chance), [even, *(even - np.diag(even))]
            logs = np.array([one(values) for values in settings], float)
            return np.expm1(logs[1:] - logs[0])

    def _likelier(self, rows: Sequence[int]) -> np.ndarray:
        if new := [row for row in rows if row not in self._means]:
            self._means.update(zip(new, self.noiseless_means(new).tolist(), strict=True))
        tie = max(_TIE, self._floor * _MARGIN)
        for row in rows:
            if not abs(self._means[row]) > tie:
                raise random_row_error(row, self.table.detectors)
        return np.array([self._means[row] < 0 for row in rows], bool)

    @property
    def _floor(self) -> float:
        """Roundings add up like a random walk, but those of equal rotations all lean one way."""
        walk = math.sqrt(len(self._probes.operations)) / 4
        return epsilon() * max(4, walk, self._branches / 2)

    def check(self, settings: Any) -> dict[str, Any]:
        checked = self.noise.checked(settings, ["angles"])
        if settings and "angles" in settings:
            checked["angles"] = as_floats(settings["angles"], "angles", -math.inf)
            if checked["angles"].shape != self.angles.shape:
                raise JaxqedError(
                    f"angles has shape {checked['angles'].shape}. Give {len(self.angles)} angles "
                    "in radians, in the order of model.angles."
                )
        return checked

    def _rate_sums(self, all_angles: bool) -> list[_Sum]:
        if len(self.error_rows) <= KEPT_OBSERVABLES:
            return [self._sum(self.zero_rows, self.error_rows, all_angles)]
        every = self.zero_rows + self.error_rows
        return [self._sum(rows, (), all_angles) for rows in (self.zero_rows, every)]

    def cost(self) -> Cost:
        if self.plain:
            return self.plain.cost()
        return total_cost(*(one.schedule.cost for one in self._rate_sums(False)))

    def from_cases(
        self, cases: jax.Array, settings: Settings, listener: Listener | None
    ) -> dict[str, jax.Array]:
        if self.plain and "angles" not in settings:
            return self.plain.from_cases(cases, settings, listener) | {"floor": jnp.zeros(())}
        self._require_compatible_observables()
        first, *second = self._rate_sums("angles" in settings)
        require_affordable(first.schedule.cost, "This circuit", _WAYS_OUT)
        angles = settings.get("angles", self.angles)
        passing, right = np.split(
            self._likelier(self.zero_rows + self.error_rows), [len(self.zero_rows)]
        )
        ends, log = first(cases, angles, passing, listener)
        if second:
            correct, own = second[0](cases, angles, np.append(passing, right), listener)
            wrong = ends.sum() - correct[0] * jnp.exp(own - log)
        else:
            index = sum(int(bit) << j for j, bit in enumerate(right))
            wrong = jnp.where(np.arange(len(ends)) == index, 0, ends).sum()
        poison = 0 * jax.lax.stop_gradient(cases.sum())
        acceptance = self._acceptance(ends, log) + poison
        error = _clipped(ratio(wrong, ends.sum())) + poison if self.error_rows else jnp.nan * log
        smallest = jnp.fmin(acceptance * error, acceptance)
        smallest = jnp.minimum(smallest, 1 - acceptance) if self.zero_rows else smallest
        return {
            "acceptance": acceptance,
            "discard": 1 - acceptance,
            "logical_error": error,
            "floor": (smallest < _MARGIN * self._floor).astype(float),
            "underflow": jnp.zeros(()),
        }

    def _acceptance(self, ends: jax.Array, log: jax.Array) -> jax.Array:
        return _clipped(ends.sum() * jnp.exp(log)) if self.zero_rows else jnp.ones(())

    def _odd_chances(
        self, settings: Settings, listener: Listener | None
    ) -> tuple[jax.Array, jax.Array]:
        """The chance that each observable's parity is 1, given acceptance; and the acceptance."""
        cases, angles = self.cases(settings), settings.get("angles", self.angles)
        chances = []
        for start in range(0, max(len(self.error_rows), 1), KEPT_OBSERVABLES):
            kept = self.error_rows[start : start + KEPT_OBSERVABLES]
            one = self._sum(self.zero_rows, kept, "angles" in settings)
            require_affordable(one.schedule.cost, "This circuit", _WAYS_OUT)
            ends, log = one(cases, angles, self._likelier(self.zero_rows), listener)
            chances.append(_clipped(flip_chances(ends)))
        poison = 0 * jax.lax.stop_gradient(cases.sum())
        return jnp.concatenate(chances) + poison, self._acceptance(ends, log)

    def observable_errors(self, settings: Settings, listener: Listener | None) -> dict[str, Any]:
        if self.plain and "angles" not in settings:
            return self.plain.observable_errors(settings, listener)
        odd, acceptance = self._odd_chances(settings, listener)
        errors = jnp.where(self._likelier(self.error_rows), 1 - odd, odd)
        doubts = errors * acceptance < _MARGIN * self._floor
        return {"values": self.by_observable(errors), "floor": doubts}

    def expectations(self, settings: Settings, listener: Listener | None) -> dict[str, Any]:
        if self.plain and "angles" not in settings:
            return self.plain.expectations(settings, listener)
        odd, acceptance = self._odd_chances(settings, listener)
        fixed = [row for row in self.zero_rows if row >= self.table.detectors]
        places = self.by_observable(odd).at[np.array(self.selection.observables, int)]
        values = 1 - 2 * places.set(self._likelier(fixed).astype(float))
        return {"values": values, "floor": acceptance < _MARGIN * self._floor}

    def review(self, doubts: Mapping[str, Any]) -> None:
        super().review(doubts)
        if "floor" in doubts and not self.plain and self._clashes[1]:
            warn(
                "An observable includes a Pauli that does not commute with what is read after it, "
                "so no shot has its value. The result is the real part of their correlation. To "
                "read the Pauli instead, use MPP."
            )
        if not is_traced(doubts) and np.any(np.asarray(doubts.get("floor", 0)) > 0):
            warn(
                f"A result is within {_MARGIN} times of this circuit's rounding floor. With "
                "rotations or damping, terms cancel: a probability may be off by "
                f"{self._floor:.0e}, "
                "and a rate among accepted shots by that over the acceptance. Use stronger noise, "
                "or the derivatives at zero noise."
                + " Unset JAX_ENABLE_X64 for float64."
                * is_single()
            )

    @cached_property
    def _clashes(self) -> tuple[bool, bool]:
        if not _includes_paulis(self._probes.operations):
            return False, False
        return clashes(self._probes, self.table.detectors, self.zero_rows, self.error_rows)

    def _require_compatible_observables(self) -> None:
        if self._clashes[0]:
            raise UndecidedError(
                "The observables include Paulis that anticommute, so no shot has a value for them "
                "all. Use expectations or observable_errors."
            )


def _clipped(probability: jax.Array) -> jax.Array:
    """Within [0, 1], with the derivatives left alone."""
    return non_negative(probability) - jax.lax.stop_gradient(jnp.maximum(probability - 1, 0))


def _includes_paulis(operations: list[Operation]) -> bool:
    included = (t for op in operations if op.name == "OBSERVABLE_INCLUDE" for t in op.targets)
    return not all(target.startswith("rec") for target in included)


def noiseless_means(circuit: stim.Circuit) -> np.ndarray:
    """The mean of (-1)^parity for each detector and then each observable, with no noise."""
    counts = circuit.num_detectors, circuit.num_observables
    evaluator = CoherentEvaluator("", unroll(circuit), counts, Selection(()))
    return evaluator.noiseless_means(range(sum(counts)))


def noiseless_parities(circuit: stim.Circuit) -> tuple[np.ndarray, np.ndarray]:
    """The likelier value of each detector and of each observable, with no noise."""
    operations = unroll(circuit)
    # Stim is quicker, but knows no rotation and leaves out the values of included Paulis.
    if not _includes_paulis(operations) and not any(map(rotations_of, operations)):
        return circuit.reference_detector_and_observable_signs()
    odd = noiseless_means(circuit) < -_TIE
    return odd[: circuit.num_detectors], odd[circuit.num_detectors :]
