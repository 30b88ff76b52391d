"""The repeated cycle: m gate layers, then a check that may reject."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import stim

from jaxqed import limits
from jaxqed.arguments import Noise, as_bits, as_count, is_traced
from jaxqed.circuits.checks import data_qubits
from jaxqed.circuits.marks import LEAKAGE_RULE, markings
from jaxqed.circuits.operations import assemble, exact_text, unroll
from jaxqed.circuits.reading import as_stim
from jaxqed.codes.code import Code
from jaxqed.engine.cost import Cost
from jaxqed.engine.progress import reporting
from jaxqed.errors import JaxqedError, shorten, unknown
from jaxqed.faults.labels import Labels
from jaxqed.models.compilation import compiled, jitted, shared
from jaxqed.models.cycle import check_and_gate as stages
from jaxqed.models.cycle import stim_export
from jaxqed.models.cycle.evaluator import CycleEvaluator
from jaxqed.models.cycle.first_order import first_order
from jaxqed.models.cycle.intervals import has_nested_layers
from jaxqed.models.cycle.marks.evaluator import MarkedEvaluator, warn_of_marks
from jaxqed.models.cycle.solver import Solver
from jaxqed.models.interface import Model, fingerprint
from jaxqed.models.precision import cancellation
from jaxqed.models.results import FirstOrder, Rates, State, Trajectory
from jaxqed.noise.cycle_keys import CHECK

_trajectory = compiled(Solver.trajectory, (3,))
_check_kernel = compiled(Solver.check_kernel)
_gate_kernel = compiled(Solver.gate_kernel)
_cycle_kernel = compiled(Solver.cycle_kernel)
_joint_kernel = compiled(Solver.joint_kernel)
_cancellation = jax.jit(cancellation)


@jax.tree_util.register_static
class CycleModel(Model):
    """A code under repeated checks. Every result is an exact JAX function of the noise.

    A cycle is m gate layers and then the check. A noiseless circuit gets the noise model, and a
    noisy one keeps its own noise. Their rotations must be by multiples of pi/2. Their
    qubits may leak, and a data qubit then stays leaked into later cycles; see `leakage_rule`.

    Args:
        code: The stabilizer code.
        check: "paper" (the default), "flagged", or a circuit whose detectors reject the shot.
        gate: The circuit of one gate layer, which must keep every label. By default it is an
            identity on each data qubit.
        data: The circuits' qubit for each qubit of the code. By default they are 0 .. n-1.
        target: The logical basis state, as an integer or as a string of bits.
        baseline: "paper" compares with one physical gate in each layer, and "unencoded" with k.
            That gate fails with probability eta; eta2 if `gate` has only two-qubit gates; or, if
            `gate` is noisy, a data qubit's mean chance of any fault.

    Attributes:
        code: The code.
        target: The logical basis state, as an integer.
        evaluator: Serves the library's own functions, and may differ between releases.

    Example:
        >>> model = CycleModel(Code.named("4,2,2"))
        >>> print(f"{model.rates({'eps': 1e-3, 'eta': 1e-3}, 100).efficiency:.4f}")
        0.2472
    """

    code: Code
    target: int
    evaluator: CycleEvaluator
    _recipe: tuple[Any, ...]

    def __init__(
        self,
        code: Code,
        check: stim.Circuit | str | None = None,
        *,
        gate: stim.Circuit | None = None,
        data: Iterable[int] | None = None,
        target: int | str | Sequence[int] = 0,
        baseline: str = "paper",
    ) -> None:
        if not isinstance(code, Code):
            raise JaxqedError(f"The code is {shorten(repr(code))}. Use Code or Code.named.")
        baselines = {"paper": 1, "unencoded": code.k}
        if baseline not in baselines:
            raise unknown("baseline", baseline, baselines)
        check = "paper" if check is None else as_stim(check)
        gate = as_stim(gate)
        index = as_bits(target, code.k, "The target")
        labels = Labels(code, data_qubits(code, data), index)
        checking = stages.check_operations(labels, check)
        gating = stages.gate_operations(labels, gate)
        inputs = [
            *("cycle", *code.stabilizers, "logicals", *code.logicals, labels.data, index, baseline),
            *("check", *([check] if isinstance(check, str) else checking)),
            *("gate", *([] if gate is None else ["own", *gating])),
            *(["gauge", *code.gauge] if code.gauge else []),
        ]
        key = fingerprint(inputs)
        parts = key, labels, checking, gating, baselines[baseline], gate is None
        kind = MarkedEvaluator if markings(checking + gating) else CycleEvaluator
        evaluator = shared(key, partial(kind, *parts))
        if kind is MarkedEvaluator:
            warn_of_marks(evaluator, checking if isinstance(check, str) else unroll(check))
        texts = [exact_text(c) if isinstance(c, stim.Circuit) else None for c in (check, gate)]
        built_in = check if isinstance(check, str) else None
        recipe = code, built_in, *texts, labels.data, index, baseline
        vars(self).update(code=code, target=index, evaluator=evaluator, _recipe=recipe)

    def __reduce__(self) -> tuple[Any, ...]:
        # Plans and tables differ between releases, so only the inputs are kept.
        return _rebuilt, (type(self), *self._recipe)

    def __repr__(self) -> str:
        return f"<CycleModel of {self.code.name}>"

    @property
    def check(self) -> stim.Circuit:
        """The check circuit.

        Returns:
            The circuit with its detectors, before any noise model is added.

        Example:
            >>> model = CycleModel(Code.named("4,2,2"))
            >>> model.check.num_detectors
            2
        """
        return assemble(self.evaluator.checking)

    @property
    def qubits(self) -> int:
        """The length of a per-qubit strength of the check.

        Returns:
            The check's largest qubit index + 1.

        Example:
            >>> model = CycleModel(Code.named("4,2,2"))
            >>> model.qubits
            6
        """
        return self.evaluator.rules.qubits

    @property
    def leakage_rule(self) -> str | None:
        """The rule that leaked qubits follow here, since tools differ on it.

        Returns:
            A sentence, or None if neither circuit has an instruction of leakage.

        Example:
            >>> print(CycleModel(Code.named("4,2,2")).leakage_rule)
            None
        """
        return LEAKAGE_RULE if isinstance(self.evaluator, MarkedEvaluator) else None

    def cost(self, cycles: int = 2) -> Cost:
        """The predicted cost of a trajectory. Nothing is allocated.

        Args:
            cycles: Its length. `rates` runs two cycles.

        Returns:
            The width, memory and time of the quickest method.

        Example:
            >>> model = CycleModel(Code.named("4,2,2"))
            >>> model.cost(1000).fits
            True
        """
        return self.evaluator.solver.cost(as_count(cycles, "cycles", 1))

    def rates(
        self, noise: Noise, m: Any = 1, *, progress: Callable[[int], None] | None = None
    ) -> Rates:
        """Rejection, logical error and efficiency SE(m), from the second cycle.

        Leaked qubits may take longer to settle. A warning then says so, and `trajectory` shows it.

        Args:
            noise: The strengths or factors, by the keys of `noise_keys`.
            m: The interval: a number of layers, or a list with a dict of gate noise for each.
                An array of numbers gives arrays of rates.
            progress: Called with the element updates of each wide step as it runs.

        Returns:
            The rates.

        Example:
            >>> model = CycleModel(Code.named("4,2,2"))
            >>> print(f"{model.rates({'eps': 1e-3, 'eta': 1e-3}, 100).efficiency:.4f}")
            0.2472
        """
        _, noise, m = self.evaluator.bind_interval(noise, m, many=True)
        rates = jitted(type(self.evaluator).rates, self.evaluator)
        found = reporting(progress, partial(rates, {**noise, "m": m}))
        self.evaluator.review(found)
        return Rates(*(found[name] for name in self.evaluator.rate_names))

    def trajectory(self, noise: Noise, m: Any, cycles: int) -> Trajectory:
        """Acceptance and correctness over time.

        Args:
            noise: The strengths or factors, by the keys of `noise_keys`.
            m: One interval as in `rates`, or a sequence with an interval for each cycle.
            cycles: The number of cycles.

        Returns:
            The values after 0 .. `cycles` cycles.

        Example:
            >>> model = CycleModel(Code.named("4,2,2"))
            >>> model.trajectory({"eps": 1e-3}, m=10, cycles=5).acceptance.shape
            (6,)
        """
        cycles = as_count(cycles, "cycles")
        limits.require_at_most(cycles, limits.CYCLES, "cycles", "Use rates for the steady state.")
        if has_nested_layers(m):
            solver, checked = self.evaluator.bind(noise, [CHECK])
            intervals: Any = tuple(self.evaluator.bind_interval(noise, one)[2] for one in m)
            shape: tuple[int, ...] = (len(m),)
        else:
            solver, checked, intervals = self.evaluator.bind_interval(noise, m, many=True)
            shape = () if isinstance(intervals, list) else intervals.shape
        if shape not in ((), (cycles,)):
            raise JaxqedError(
                f"m has shape {shape}. Give one interval, or {cycles} for one in each cycle."
            )
        path = _trajectory(solver, checked, intervals, cycles)
        if cycles > 1 and not is_traced(path):
            second = np.asarray(path.drift)[1], np.asarray(path.infidelity)[1]
            self.evaluator.review({"cancellation": _cancellation(*second)})
        return path

    def first_order(self, noise: Noise | None = None) -> FirstOrder:
        """The paper's alpha, beta, gamma and l_1, by automatic differentiation at zero noise.

        Args:
            noise: If given, the coefficients are per unit of a factor on all of it, and so are the
                first-order rates themselves.

        Returns:
            The coefficients. By default they are per unit of eps and of eta, or of `scale` for a
            circuit with its own noise.

        Example:
            >>> model = CycleModel(Code.named("4,2,2"))
            >>> print(f"{model.first_order().alpha:.2f}")
            17.47
        """
        return first_order(*self.evaluator.bind_optional(noise))

    def check_kernel(self, noise: Noise) -> jax.Array:
        """T, the check as a Markov kernel.

        Args:
            noise: The strengths or factors, by the keys of `noise_keys`.

        Returns:
            A column-stochastic matrix over the 2^n labels and then the rejected state.

        Example:
            >>> model = CycleModel(Code.named("4,2,2"))
            >>> model.check_kernel({"eps": 1e-3}).shape
            (17, 17)
        """
        self.evaluator.require_kernel("The check kernel")
        return _check_kernel(*self.evaluator.bind(noise, [CHECK]))

    def gate_kernel(self, noise: Noise, m: Any = 1) -> jax.Array:
        """G^m, the gate layers as a Markov kernel.

        Args:
            noise: The strengths or factors, by the keys of `noise_keys`.
            m: The interval: a number of layers, or a list with a dict of gate noise for each.

        Returns:
            A matrix over the same states as `check_kernel`.

        Example:
            >>> model = CycleModel(Code.named("4,2,2"))
            >>> model.gate_kernel({"eta": 1e-3}, 10).shape
            (17, 17)
        """
        self.evaluator.require_kernel("The gate kernel")
        return _gate_kernel(*self.evaluator.bind_interval(noise, m, check=False))

    def cycle_kernel(self, noise: Noise, m: Any = 1) -> jax.Array:
        """M = T G^m, one cycle as a Markov kernel.

        Args:
            noise: The strengths or factors, by the keys of `noise_keys`.
            m: The interval: a number of layers, or a list with a dict of gate noise for each.

        Returns:
            A matrix over the same states as `check_kernel`.

        Example:
            >>> model = CycleModel(Code.named("4,2,2"))
            >>> model.cycle_kernel({"eps": 1e-3}, 10).shape
            (17, 17)
        """
        self.evaluator.require_kernel("The cycle kernel")
        return _cycle_kernel(*self.evaluator.bind_interval(noise, m))

    def accepted_block(self, noise: Noise, m: Any = 1) -> jax.Array:
        """A, the part of a cycle that is accepted.

        Args:
            noise: The strengths or factors, by the keys of `noise_keys`.
            m: The interval: a number of layers, or a list with a dict of gate noise for each.

        Returns:
            `cycle_kernel` without the rejected state.

        Example:
            >>> model = CycleModel(Code.named("4,2,2"))
            >>> model.accepted_block({"eps": 1e-3}, 10).shape
            (16, 16)
        """
        return self.cycle_kernel(noise, m)[:-1, :-1]

    def joint_kernel(self, noise: Noise) -> jax.Array:
        """T', the check before post-selection.

        Args:
            noise: The strengths or factors, by the keys of `noise_keys`.

        Returns:
            A column-stochastic matrix. For a check of a detectors, index q 2^a + y is label q
            with detector bits y.

        Example:
            >>> model = CycleModel(Code.named("4,2,2"))
            >>> model.joint_kernel({"eps": 1e-3}).shape
            (64, 64)
        """
        self.evaluator.require_kernel("The joint kernel", self.check.num_detectors)
        return _joint_kernel(*self.evaluator.bind(noise, [CHECK]))

    def state(self, index: int) -> State:
        """What a kernel's index means.

        Args:
            index: (syndrome << k) | (logical ^ target), or 2^n for rejection.

        Returns:
            Its sector, syndrome and logical bits.

        Example:
            >>> model = CycleModel(Code.named("4,2,2"))
            >>> model.state(6)
            State(sector='leakage', syndrome=(1, 0), logical=(0, 1))
        """
        n = self.code.label_bits
        k = self.code.k
        index = as_count(index, "index")
        if index > 1 << n:
            raise JaxqedError(f"index is {index}. The last state, rejection, is 2^{n}.")
        if index == 1 << n:
            return State("rejected", (), ())
        bits = tuple((index ^ self.target) >> j & 1 for j in range(n))
        return State("leakage" if index >> k else "logical", bits[k:], bits[:k])

    def to_stim(self, noise: Noise, m: Any = 1, cycles: int = 1) -> stim.Circuit:
        """The whole noisy experiment, to check by sampling.

        Args:
            noise: The strengths or factors, by the keys of `noise_keys`.
            m: As in `trajectory`, with whole numbers of layers.
            cycles: The number of cycles.

        Returns:
            A circuit whose shot is accepted if no detector fires. Observable j is bit j of the
            final state's index, so the shot is correct if none is flipped.

        Example:
            >>> model = CycleModel(Code.named("4,2,2"))
            >>> model.to_stim({"eps": 1e-3}, m=10, cycles=3).num_detectors
            6
        """
        return stim_export.experiment(self.evaluator, noise, m, as_count(cycles, "cycles"))


def _rebuilt(cls: type, code: Code, built_in: str | None, *inputs: Any) -> CycleModel:
    *texts, data, target, baseline = inputs
    check, gate = (None if text is None else stim.Circuit(text) for text in texts)
    return cls(code, built_in or check, gate=gate, data=data, target=target, baseline=baseline)
