"""Rotations, damping and random parities as a source, whose weights may be negative.

Terms cancel here, so the error of a probability is absolute: `floor`. The weights are derived in
docs/methods/signed-weights.md.
"""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
import stim

from jaxqed import limits
from jaxqed.circuits.operations import Operation, Unrolled, assemble
from jaxqed.circuits.rotations import (
    first_beyond_clifford,
    has_rotations,
    is_clifford,
    is_t_gate,
    written_angles,
)
from jaxqed.engine.convolution import non_negative
from jaxqed.engine.problem import Mask, Problem
from jaxqed.engine.summation import Summation
from jaxqed.errors import shorten
from jaxqed.faults.marks.choice import probes_of
from jaxqed.faults.marks.hidden import HIDDEN_OBSTACLE, HIDDEN_REMEDY
from jaxqed.faults.signed import Clashes, SignedTable, clashes, signed_table
from jaxqed.faults.source import FaultSource, Point, Posed, Question, UndecidedError

FLOOR_MARGIN = 100  # a result within this factor of the floor has under two digits
_TIE = 1e-9  # a smaller noiseless mean is taken for a true 0: far above the floor of float64
_ROW_BYTES = 2**25  # the memory that saving one run of the plan is taken to be worth


class SignedSource(FaultSource):
    """Any circuit of Clifford gates, rotations, Pauli noise and damping.

    `chosen` gives the values on which some rows are post-selected. The usual values of the others
    are then the likelier ones in those shots. With `free_angles`, a rotation by a multiple of pi/2
    is not taken for a Clifford gate, so that its angle can vary.
    """

    remedy = (
        "Each rotation by other than a multiple of pi/2 can add a bit. Use fewer of them, or "
        "replace small ones by their Pauli channels, which can be estimated at any width."
    )

    def __init__(
        self, circuit: Unrolled, chosen: Mapping[int, bool] | None = None, free_angles: bool = False
    ) -> None:
        self._probes = probes_of(circuit.operations)
        self._chosen = dict(chosen or {})
        self.free_angles = free_angles
        numbered = [Mask([i]) for i in range(self._probes.count)]
        self.table = self._probes.table(
            numbered, circuit.detectors, circuit.observables, first_hidden=len(numbered)
        )
        self.angles = written_angles(circuit.operations)
        self._dampings = sum(len(op.targets) for op in circuit.operations if op.is_damping)
        self.has_angles = has_rotations(circuit.operations) or self._dampings > 0
        self._means: dict[int, float] = {}
        self._clashes: dict[Question, Clashes] = {}
        if self.table.hidden:
            self.obstacle, self.remedy = HIDDEN_OBSTACLE, HIDDEN_REMEDY
        elif beyond := first_beyond_clifford(circuit.operations):
            self.obstacle = f"{shorten(beyond)} is no Clifford gate and no mixture of Paulis"
        else:
            self.obstacle = "the rows post-selected on a chosen value are random without noise"
            self.remedy = "Use fewer rounds, or post-select only on parities that are not random."

    @cached_property
    def _turning(self) -> "SignedSource":
        twin = copy.copy(self)  # it shares the noiseless means, which are at the written angles
        twin.free_angles = True
        return twin

    def with_free_angles(self) -> FaultSource:
        any_clifford = any(is_clifford(angle / math.pi) for angle in self.angles)
        return self._turning if any_clifford and not self.free_angles else self

    @property
    def floor(self) -> float:
        """Roundings add up like a random walk, but those of equal rotations all lean one way."""
        random_walk = math.sqrt(len(self._probes.operations)) / 4
        leaning = (len(self.angles) + self._dampings) / 2
        # Its factor 2^excess is restored through a logarithm of about that size.
        excess = self.table.hidden.excess if self.table.hidden else 0
        last_place = float(jnp.finfo(jnp.result_type(float)).eps)
        return last_place * max(4, random_walk, leaning, excess)

    def pose(self, question: Question) -> Posed:
        signed = signed_table(self._probes, self.table, question, free_angles=self.free_angles)
        return Posed(
            signed.channels,
            signed.handles,
            partial(self._weights, signed),
            # The walk gives the parities themselves, so zero is a flip where 1 is usual.
            origin=lambda: self.signs(question.kept + question.required) < 0,
            excess=signed.excess,
            signed=True,
            conserving=False,
            completion=signed.chained if signed.turns else None,
        )

    def _weights(self, signed: SignedTable, point: Point) -> jax.Array:
        angles = self.angles if point.angles is None else point.angles
        return signed.weights(self.table.weights(point.cases), self._probes.angles(angles))

    def noiseless_means(self, rows: Sequence[int]) -> np.ndarray:
        """The mean of (-1)^parity for each row, at the written angles and with no noise.

        It is taken over the shots that have the chosen values, if any noiseless shot has them.
        """
        new = [row for row in rows if row not in self._means and row not in self._chosen]
        if new:
            means = self._means_given(new, self._chosen)
            if means is None:
                means = self._means_given(new, {})
            assert means is not None
            self._means.update(zip(new, means.tolist(), strict=True))
        if any(row in self._chosen and row not in self._means for row in rows):
            means = self._means_given(list(self._chosen), {})
            assert means is not None
            self._means.update(zip(self._chosen, means.tolist(), strict=True))
        return np.array([self._means[row] for row in rows])

    def _means_given(self, rows: list[int], given: Mapping[int, bool]) -> np.ndarray | None:
        """None if no shot has the `given` values.

        Ask for a parity to be 1 with chance q, and else 0. At q = 1/2 that sums it out, and the
        slope of the log probability by q is -2 times its mean. So one gradient gives every mean.
        """
        question = Question((), (*rows, *given))
        signed = signed_table(self._probes, self.table, question, noisy=False)
        summation = Summation(
            Problem(signed.channels, signed=True),
            "This circuit",
            self.remedy,
            signed.chained if signed.turns else None,
        )

        def log_chance(asked: jax.Array) -> jax.Array:
            fixed = self._weights(signed, Point(jnp.zeros(len(self.table.written))))
            state = summation(jnp.concatenate([fixed, asked, jnp.array([*given.values()], float)]))
            return jnp.log(non_negative(state.register[0])) + state.log_weight

        even = np.full(len(rows), 0.5)
        room = min(limits.memory_limit(), _ROW_BYTES * len(rows))
        with jax.core.eval_context():
            if summation.cost.gradient_memory <= room:
                summed_out, slopes = jax.jit(jax.value_and_grad(log_chance))(even)
                means = np.asarray(slopes) / -2
            else:
                # Asking for 0 alone multiplies the probability by 1 + mean.
                run = jax.jit(log_chance)
                summed_out = run(even)
                logs = np.array([run(asked) for asked in even - np.diag(even)], float)
                means = np.expm1(logs - float(summed_out))
        log_given = float(summed_out) + (signed.excess + len(rows)) * math.log(2)
        return means if not given or log_given > math.log(self._tie) else None

    @property
    def _tie(self) -> float:
        return max(_TIE, FLOOR_MARGIN * self.floor)

    def signs(self, rows: Sequence[int]) -> np.ndarray:
        return np.where(self.noiseless_means(rows) < -self._tie, -1.0, 1.0)

    def random_among(self, rows: Sequence[int]) -> list[int]:
        """Those that have no usual value."""
        means = self.noiseless_means(rows)
        return [row for row, mean in zip(rows, means, strict=True) if not abs(mean) > self._tie]

    def require_definite(self, rows: Iterable[int]) -> None:
        for row in self.random_among([row for row in rows if row not in self._chosen]):
            raise self.undecided(row)

    def _clashes_of(self, question: Question) -> Clashes:
        if question not in self._clashes:
            self._clashes[question] = Clashes(False, False)
            if _includes_paulis(self._probes.operations):
                self._clashes[question] = clashes(self._probes, self.table.detectors, question)
        return self._clashes[question]

    def require_compatible(self, question: Question) -> None:
        if self._clashes_of(question).among_kept:
            raise UndecidedError(
                "The observables include Paulis that anticommute, so no shot has a value for them "
                "all. Use expectations or observable_errors."
            )

    def cautions(self, question: Question) -> list[str]:
        found = []
        if self._clashes_of(question).with_others:
            found.append(
                "An observable includes a Pauli that does not commute with what is read after it, "
                "so no shot has its value. The result is the real part of their correlation. To "
                "read the Pauli instead, use MPP."
            )
        return found + self._unsure_checks(question) * self._has_only_t_gates

    def remarks(self, question: Question) -> list[str]:
        return self._unsure_checks(question) * (not self._has_only_t_gates)

    @cached_property
    def _has_only_t_gates(self) -> bool:
        """Other rotations may be coherent errors, which a check is meant to catch."""
        rotations = (op for op in self._probes.operations if op.tag and not op.args)
        return all(is_t_gate(op) or not first_beyond_clifford([op]) for op in rotations)

    def _unsure_checks(self, question: Question) -> list[str]:
        rows = [row for row in question.required if row not in self._chosen]
        firing = (1 - abs(self.noiseless_means(rows))) / 2
        unsure = int(np.sum(firing > self._tie))
        if not unsure:
            return []
        name = self.row_name(rows[int(firing.argmax())])
        others = f", and {unsure - 1} more of the post-selected parities reject some" * (unsure > 1)
        return [
            f"Even without noise, {name} rejects {100 * firing.max():.3g}% of the shots{others}. "
            "If that is not meant, check its rec[] targets; if it is, post-select on its value, "
            f"as in '{name}=0'."
        ]


def _includes_paulis(operations: list[Operation]) -> bool:
    included = (t for op in operations if op.name == "OBSERVABLE_INCLUDE" for t in op.targets)
    return not all(target.startswith("rec") for target in included)


def noiseless_means(circuit: stim.Circuit) -> np.ndarray:
    """The mean of (-1)^parity for each detector and then each observable, with no noise."""
    rows = range(circuit.num_detectors + circuit.num_observables)
    return SignedSource(Unrolled.of(circuit)).noiseless_means(rows)


def usual_parities(circuit: Unrolled) -> np.ndarray:
    """The likelier value of each detector and then each observable, with no noise."""
    # Stim is quicker, but knows no rotation and leaves out the values of included Paulis.
    if _includes_paulis(circuit.operations) or has_rotations(circuit.operations):
        return SignedSource(circuit).signs(range(circuit.detectors + circuit.observables)) < 0
    return np.concatenate(assemble(circuit.operations).reference_detector_and_observable_signs())


def noiseless_parities(circuit: stim.Circuit) -> tuple[np.ndarray, np.ndarray]:
    """`usual_parities`, for the detectors and for the observables."""
    odd = usual_parities(Unrolled.of(circuit))
    return odd[: circuit.num_detectors], odd[circuit.num_detectors :]
