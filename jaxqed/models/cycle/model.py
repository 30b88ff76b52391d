"""The repeated cycle: m gate layers, then a check that may reject."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
import stim

from jaxqed import limits
from jaxqed.arguments import Noise, as_bits, as_count, is_traced
from jaxqed.circuits.checks import data_qubits
from jaxqed.circuits.operations import Operation, assemble
from jaxqed.codes.code import Code
from jaxqed.engine.cost import Cost
from jaxqed.errors import JaxqedError, shorten, unknown
from jaxqed.faults.labels import Labels
from jaxqed.models.cycle import check_and_gate as stages
from jaxqed.models.cycle import stim_export
from jaxqed.models.cycle.dense import require_dense
from jaxqed.models.cycle.evaluator import Interval, Machine
from jaxqed.models.cycle.first_order import first_order
from jaxqed.models.cycle.intervals import NoiseRules, checked_interval, is_layer_list
from jaxqed.models.identity import Immutable, fingerprint
from jaxqed.models.precision import warn_of_cancellation
from jaxqed.models.results import FirstOrder, Rates, State, Trajectory
from jaxqed.noise.by_class import CHECK_KEYS

_rates = jax.jit(Machine.rates, static_argnames="progress")
_trajectory = jax.jit(Machine.trajectory, static_argnames="cycles")
_check_kernel = jax.jit(Machine.check_kernel)
_gate_kernel = jax.jit(Machine.gate_kernel)
_cycle_kernel = jax.jit(Machine.cycle_kernel)
_joint_kernel = jax.jit(Machine.joint_kernel)


@jax.tree_util.register_static
class CycleModel(Immutable):
    """A code under repeated checks. Every result is an exact JAX function of the noise.

    `check` is "paper", "flagged" or a circuit, and `gate` is the circuit of one gate layer. A
    noiseless circuit gets the noise model, and a noisy one keeps its own noise. `data` lists the
    circuits' data qubits. `target` is the logical basis state, as an integer or a string of bits.
    `baseline` is "paper" for one physical gate in each layer, or "unencoded" for k. That gate
    fails with probability eta; eta2 if `gate` has only two-qubit gates; or, if `gate` is noisy, a
    data qubit's mean chance of any fault.

    An interval `m` is a real number of layers, or a list of dicts, one for each layer, that
    override the gate noise.

    >>> model = CycleModel(Code.named("4,2,2"))
    >>> print(f"{model.rates({'eps': 1e-3, 'eta': 1e-3}, 100).efficiency:.4f}")
    0.2472
    """

    code: Code
    target: int
    _labels: Labels
    _check: list[Operation]
    _gate: stages.Stage
    _baseline_qubits: int
    _plain_gate: bool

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
        check, index = "paper" if check is None else check, as_bits(target, code.k, "The target")
        labels = Labels(code, data_qubits(code, data), index)
        checking, gating = (
            stages.check_operations(labels, check),
            stages.gate_operations(labels, gate),
        )
        inputs = [
            *("cycle", *code.stabilizers, "logicals", *code.logicals, labels.data, index, baseline),
            *("check", *([check] if isinstance(check, str) else checking)),
            *("gate", *([] if gate is None else ["own", *gating])),
        ]
        vars(self).update(
            code=code,
            target=index,
            _fingerprint=fingerprint(inputs),
            _labels=labels,
            _check=checking,
            _gate=stages.build_stage(labels, gating, {"p1": "eta", "p2": "eta2"}),
            _baseline_qubits=baselines[baseline],
            _plain_gate=gate is None,
        )

    def __repr__(self) -> str:
        return f"<CycleModel of {self.code.name}>"

    @cached_property
    def _machine(self) -> Machine:
        return self._build(idle=False)

    @cached_property
    def _idling_machine(self) -> Machine:
        """Idle locations outnumber the others, so they are built only when the noise has them."""
        return self._build(idle=True)

    def _build(self, idle: bool) -> Machine:
        classes = {key: key for key in CHECK_KEYS[1:] if idle or key != "idle"}
        check = stages.build_stage(self._labels, self._check, classes)
        key = self._fingerprint + "idle" * idle
        return Machine(key, check, self._gate, self._baseline_qubits, self._plain_gate)

    @cached_property
    def _rules(self) -> NoiseRules:
        return NoiseRules(self._machine.check, self._gate)

    def _checked(self, noise: Any, stages: Sequence[int] = (0, 1)) -> tuple[Machine, Noise]:
        noise = self._rules.checked(noise, stages)
        return self._machine_for(noise), noise

    def _machine_for(self, noise: Noise) -> Machine:
        return self._idling_machine if "idle" in noise else self._machine

    def _optional(self, noise: Any) -> tuple[Machine, Noise | None]:
        return (self._machine, None) if noise is None else self._checked(noise)

    def _with_interval(
        self, noise: Any, m: Any, check: bool = True, many: bool = False
    ) -> tuple[Machine, Noise, Interval]:
        machine, noise = self._checked(noise, [0] * check + [1] * (not is_layer_list(m)))
        m = checked_interval(machine, self._rules, noise, m)
        if not many and not isinstance(m, list) and m.ndim:
            raise JaxqedError(f"m has shape {m.shape}. Give one number, or use jax.vmap.")
        return machine, noise, m

    @property
    def check(self) -> stim.Circuit:
        """The check circuit, with its detectors, before any noise model is added."""
        return assemble(self._check)

    @property
    def noise_keys(self) -> tuple[str, ...]:
        """The keys that a noise dict may have."""
        return self._rules.keys

    @property
    def qubits(self) -> int:
        """The length of a per-qubit strength of the check: its largest qubit index + 1."""
        return self._rules.qubits

    def cost(self, cycles: int = 2) -> Cost:
        """The predicted cost of a trajectory; `rates` runs two cycles. Nothing is allocated."""
        return self._machine.choose(as_count(cycles, "cycles", 1))[1]

    def rates(
        self, noise: Noise, m: Any = 1, *, progress: Callable[[int], None] | None = None
    ) -> Rates:
        """Rejection, logical error and efficiency SE(m). An array of m gives arrays.

        `progress` is called with the element updates of each wide step as it runs.
        """
        return self._rates_and_infidelity(noise, m, progress)[0]

    def _rates_and_infidelity(
        self, noise: Noise, m: Any, progress: Callable[[int], None] | None = None
    ) -> tuple[Rates, jax.Array]:
        rates, infidelity = _rates(*self._with_interval(noise, m, many=True), progress=progress)
        warn_of_cancellation(rates.logical_error, infidelity)
        return rates, infidelity

    def trajectory(self, noise: Noise, m: Any, cycles: int) -> Trajectory:
        """Acceptance and correctness after 0 .. `cycles` cycles.

        `m` is one interval, or a sequence with an interval for each cycle.
        """
        cycles = as_count(cycles, "cycles")
        limits.require_at_most(cycles, limits.CYCLES, "cycles", "Use rates for the steady state.")
        if _has_nested_layers(m):
            machine, checked = self._checked(noise, [0])
            intervals: Any = tuple(self._with_interval(noise, one)[2] for one in m)
            shape: tuple[int, ...] = (len(m),)
        else:
            machine, checked, intervals = self._with_interval(noise, m, many=True)
            shape = () if isinstance(intervals, list) else intervals.shape
        if shape not in ((), (cycles,)):
            raise JaxqedError(
                f"m has shape {shape}. Give one interval, or {cycles} for one in each cycle."
            )
        return _trajectory(machine, checked, intervals, cycles=cycles)

    def first_order(self, noise: Noise | None = None) -> FirstOrder:
        """The paper's alpha, beta, gamma and l_1, by automatic differentiation at zero noise.

        They are per unit of eps and of eta, or of `scale` for a circuit with its own noise. With
        `noise`, they are per unit of a factor on all of it: the first-order rates themselves.

        >>> print(f"{CycleModel(Code.named('4,2,2')).first_order().alpha:.2f}")
        17.47
        """
        return first_order(*self._optional(noise))

    def check_kernel(self, noise: Noise) -> jax.Array:
        """T: column-stochastic, over the 2^n labels and then the rejected state."""
        require_dense(self.code.n, "The check kernel")
        return _check_kernel(*self._checked(noise, [0]))

    def gate_kernel(self, noise: Noise, m: Any = 1) -> jax.Array:
        """G^m, over the same states as T."""
        require_dense(self.code.n, "The gate kernel")
        return _gate_kernel(*self._with_interval(noise, m, check=False))

    def cycle_kernel(self, noise: Noise, m: Any = 1) -> jax.Array:
        """M = T G^m."""
        require_dense(self.code.n, "The cycle kernel")
        return _cycle_kernel(*self._with_interval(noise, m))

    def accepted_block(self, noise: Noise, m: Any = 1) -> jax.Array:
        """A: M without the rejected state."""
        return self.cycle_kernel(noise, m)[:-1, :-1]

    def joint_kernel(self, noise: Noise) -> jax.Array:
        """T': the check before post-selection. Index q 2^a + y is label q, detector bits y."""
        require_dense(self.code.n + self._machine.check.table.detectors, "The joint kernel")
        return _joint_kernel(*self._checked(noise, [0]))

    def state(self, index: int) -> State:
        """What a kernel's index means. It is (syndrome << k) | (logical ^ target).

        >>> CycleModel(Code.named("4,2,2")).state(6)
        State(sector='leakage', syndrome=(1, 0), logical=(0, 1))
        """
        n, k, index = self.code.n, self.code.k, as_count(index, "index")
        if index > 1 << n:
            raise JaxqedError(f"index is {index}. The last state, rejection, is 2^{n}.")
        if index == 1 << n:
            return State("rejected", (), ())
        bits = tuple((index ^ self.target) >> j & 1 for j in range(n))
        return State("leakage" if index >> k else "logical", bits[k:], bits[:k])

    def to_stim(self, noise: Noise, m: Any = 1, cycles: int = 1) -> stim.Circuit:
        """The whole noisy experiment, to check by sampling.

        A shot is accepted if no detector fires. Observable j is bit j of the final state's index,
        so the shot is correct if none is flipped.
        """
        cycles = as_count(cycles, "cycles")
        if is_traced((noise, m)):
            raise JaxqedError("to_stim needs concrete numbers. Call it outside jit, grad and vmap.")
        varied = not is_layer_list(m) and (_has_nested_layers(m) or np.ndim(m) > 0)
        if varied and len(m) != cycles:
            raise JaxqedError(
                f"m has {len(m)} entries. Give one, or {cycles} for one in each cycle."
            )
        machine, checked = self._checked(noise, [0])
        intervals: list[list[tuple[Noise, int]]] = []
        for one in m if varied else [m]:
            self._with_interval(noise, one)
            if is_layer_list(one):
                intervals.append([({**checked, **self._rules.layer(own)}, 1) for own in one])
            else:
                intervals.append([(checked, as_count(float(one), "m, in a Stim circuit,", 1))])
        return stim_export.experiment(machine, checked, intervals, 1 if varied else cycles)


def _has_nested_layers(m: Any) -> bool:
    return isinstance(m, list | tuple) and any(map(is_layer_list, m))
