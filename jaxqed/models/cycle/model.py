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
from jaxqed.circuits.operations import assemble, exact_text
from jaxqed.codes.code import Code
from jaxqed.engine.cost import Cost
from jaxqed.engine.progress import reporting
from jaxqed.errors import JaxqedError, shorten, unknown
from jaxqed.faults.labels import Labels
from jaxqed.models.compilation import compiled, shared
from jaxqed.models.cycle import check_and_gate as stages
from jaxqed.models.cycle import stim_export
from jaxqed.models.cycle.dense import require_dense
from jaxqed.models.cycle.evaluator import CycleEvaluator
from jaxqed.models.cycle.first_order import first_order
from jaxqed.models.cycle.intervals import is_layer_list
from jaxqed.models.cycle.solver import Solver
from jaxqed.models.interface import Model, fingerprint
from jaxqed.models.precision import cancellation
from jaxqed.models.results import FirstOrder, Rates, State, Trajectory

_rates = compiled(CycleEvaluator.rates)
_trajectory = compiled(Solver.trajectory, (3,))
_check_kernel = compiled(Solver.check_kernel)
_gate_kernel = compiled(Solver.gate_kernel)
_cycle_kernel = compiled(Solver.cycle_kernel)
_joint_kernel = compiled(Solver.joint_kernel)
_cancellation = jax.jit(cancellation)


@jax.tree_util.register_static
class CycleModel(Model):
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
            *(["gauge", *code.gauge] if code.gauge else []),
        ]
        key = fingerprint(inputs)
        build = partial(
            CycleEvaluator, key, labels, checking, gating, baselines[baseline], gate is None
        )
        texts = [exact_text(c) if isinstance(c, stim.Circuit) else None for c in (check, gate)]
        recipe = (
            code,
            check if isinstance(check, str) else None,
            *texts,
            labels.data,
            index,
            baseline,
        )
        vars(self).update(code=code, target=index, evaluator=shared(key, build), _recipe=recipe)

    def __reduce__(self) -> tuple[Any, ...]:
        # Plans and tables differ between releases, so only the inputs are kept.
        return _rebuilt, (type(self), *self._recipe)

    def __repr__(self) -> str:
        return f"<CycleModel of {self.code.name}>"

    @property
    def check(self) -> stim.Circuit:
        """The check circuit, with its detectors, before any noise model is added."""
        return assemble(self.evaluator.checking)

    @property
    def qubits(self) -> int:
        """The length of a per-qubit strength of the check: its largest qubit index + 1."""
        return self.evaluator.rules.qubits

    def cost(self, cycles: int = 2) -> Cost:
        """The predicted cost of a trajectory; `rates` runs two cycles. Nothing is allocated."""
        return self.evaluator.solver.choose(as_count(cycles, "cycles", 1))[1]

    def rates(
        self, noise: Noise, m: Any = 1, *, progress: Callable[[int], None] | None = None
    ) -> Rates:
        """Rejection, logical error and efficiency SE(m). An array of m gives arrays.

        `progress` is called with the element updates of each wide step as it runs.
        """
        _, noise, m = self.evaluator.bind_interval(noise, m, many=True)
        found = reporting(progress, partial(_rates, self.evaluator, {**noise, "m": m}))
        self.evaluator.review(found)
        return Rates(*(found[name] for name in self.evaluator.rate_names))

    def trajectory(self, noise: Noise, m: Any, cycles: int) -> Trajectory:
        """Acceptance and correctness after 0 .. `cycles` cycles.

        `m` is one interval, or a sequence with an interval for each cycle.
        """
        cycles = as_count(cycles, "cycles")
        limits.require_at_most(cycles, limits.CYCLES, "cycles", "Use rates for the steady state.")
        if _has_nested_layers(m):
            solver, checked = self.evaluator.bind(noise, [0])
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

        They are per unit of eps and of eta, or of `scale` for a circuit with its own noise. With
        `noise`, they are per unit of a factor on all of it: the first-order rates themselves.

        >>> print(f"{CycleModel(Code.named('4,2,2')).first_order().alpha:.2f}")
        17.47
        """
        return first_order(*self.evaluator.bind_optional(noise))

    def check_kernel(self, noise: Noise) -> jax.Array:
        """T: column-stochastic, over the 2^n labels and then the rejected state."""
        require_dense(self.code.label_bits, "The check kernel")
        return _check_kernel(*self.evaluator.bind(noise, [0]))

    def gate_kernel(self, noise: Noise, m: Any = 1) -> jax.Array:
        """G^m, over the same states as T."""
        require_dense(self.code.label_bits, "The gate kernel")
        return _gate_kernel(*self.evaluator.bind_interval(noise, m, check=False))

    def cycle_kernel(self, noise: Noise, m: Any = 1) -> jax.Array:
        """M = T G^m."""
        require_dense(self.code.label_bits, "The cycle kernel")
        return _cycle_kernel(*self.evaluator.bind_interval(noise, m))

    def accepted_block(self, noise: Noise, m: Any = 1) -> jax.Array:
        """A: M without the rejected state."""
        return self.cycle_kernel(noise, m)[:-1, :-1]

    def joint_kernel(self, noise: Noise) -> jax.Array:
        """T': the check before post-selection. Index q 2^a + y is label q, detector bits y."""
        require_dense(
            self.code.label_bits + self.evaluator.solver.check.table.detectors, "The joint kernel"
        )
        return _joint_kernel(*self.evaluator.bind(noise, [0]))

    def state(self, index: int) -> State:
        """What a kernel's index means. It is (syndrome << k) | (logical ^ target).

        >>> CycleModel(Code.named("4,2,2")).state(6)
        State(sector='leakage', syndrome=(1, 0), logical=(0, 1))
        """
        n, k, index = self.code.label_bits, self.code.k, as_count(index, "index")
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
        solver, checked = self.evaluator.bind(noise, [0])
        intervals: list[list[tuple[Noise, int]]] = []
        for one in m if varied else [m]:
            self.evaluator.bind_interval(noise, one)
            if is_layer_list(one):
                intervals.append(
                    [({**checked, **self.evaluator.rules.layer(own)}, 1) for own in one]
                )
            else:
                intervals.append([(checked, as_count(float(one), "m, in a Stim circuit,", 1))])
        return stim_export.experiment(solver, checked, intervals, 1 if varied else cycles)


def _has_nested_layers(m: Any) -> bool:
    return isinstance(m, list | tuple) and any(map(is_layer_list, m))


def _rebuilt(cls: type, code: Code, built_in: str | None, *inputs: Any) -> CycleModel:
    *texts, data, target, baseline = inputs
    check, gate = (None if text is None else stim.Circuit(text) for text in texts)
    return cls(code, built_in or check, gate=gate, data=data, target=target, baseline=baseline)
