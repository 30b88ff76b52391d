"""A cycle behind the interface of every model."""

from collections.abc import Iterable, Sequence
from dataclasses import fields
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp

from jaxqed.arguments import Noise, as_mapping
from jaxqed.circuits.operations import Operation, qubits_of
from jaxqed.engine.cost import Cost, float_bytes
from jaxqed.engine.progress import Listener
from jaxqed.errors import JaxqedError
from jaxqed.faults.labels import Labels
from jaxqed.models.cycle import jobs
from jaxqed.models.cycle.check_and_gate import build_stage
from jaxqed.models.cycle.dense import require_dense
from jaxqed.models.cycle.intervals import checked_interval, is_layer_list
from jaxqed.models.cycle.marks.carried import carried_qubits
from jaxqed.models.cycle.solver import Interval, Solver
from jaxqed.models.interface import Evaluator, Settings, without_interval
from jaxqed.models.precision import cancellation, least_resolved, underflow
from jaxqed.models.results import Rates
from jaxqed.noise import ticks
from jaxqed.noise.by_class import CHECK_CLASSES, CHECK_KEYS, GATE_KEYS, source_key
from jaxqed.noise.cycle_keys import CHECK, GATE, NoiseRules
from jaxqed.noise.weights import Weights

# From the table, one eps needs up to 121 powers and 6 * 17 coefficients, and a copy of each.
_TABLE_BYTES = 2**12
_POINT_FLOATS = 16  # six tallies, four rates, the infidelity and two doubts, rounded up
# An infidelity of order p^d underflows float64 with a rejection above this only if d > 29.
_ORDINARY_REJECTION = 1e-10


class CycleEvaluator(Evaluator):
    """`checking` and `gating` are the verified operations of the check and of one gate layer.

    `carried` has the data qubits whose marks last from one of them to the next.
    """

    rate_names = tuple(field.name for field in fields(Rates))
    doubt_names: tuple[str, ...] = ("cancellation", "underflow")
    repeats = True
    strengths = (*CHECK_KEYS, *GATE_KEYS)
    late_keys = (*GATE_KEYS, "m")
    solver_kind = Solver

    def __init__(
        self,
        fingerprint: str,
        labels: Labels,
        checking: list[Operation],
        gating: list[Operation],
        baseline_qubits: int,
        plain_gate: bool,
    ) -> None:
        leaks = any(op.is_marking for op in checking + gating)
        self.carried = carried_qubits(checking, gating, labels.data) if leaks else ()
        self.fingerprint = fingerprint
        self.labels = labels
        self.checking = checking
        self._exempt = any(map(ticks.is_exempt, checking + gating))
        self._gate = build_stage(labels, gating, {"p1": "eta", "p2": "eta2"}, self.carried)
        self._baseline_qubits = baseline_qubits
        self._plain_gate = plain_gate
        self.solver = self._build(idle=False)
        used = (q for op in checking if op.name != "MPAD" for q in qubits_of(op.targets))
        qubits = 1 + max([*used, *labels.data])
        self.rules = NoiseRules(self.solver.check.noise, self._gate.noise, labels.code.n, qubits)
        self.noise_keys = self.rules.keys
        self.usual_parameters = (
            "eps" if "p1" in self.noise_keys else "scale",
            "eta" if "eta" in self.noise_keys else "scale",
        )

    @property
    def safe_error(self) -> float:  # type: ignore[override]
        return least_resolved()

    @cached_property
    def _idling_solver(self) -> Solver:
        """Idle locations outnumber the others, so they are built only when the noise has them."""
        return self._build(idle=True)

    def _build(self, idle: bool) -> Solver:
        classes = {key: key for key in CHECK_CLASSES if idle or key != "idle"}
        check = build_stage(self.labels, self.checking, classes, self.carried)
        return self.solver_kind(check, self._gate, self._baseline_qubits, self._plain_gate)

    def solver_for(self, noise: Noise) -> Solver:
        return self._idling_solver if "idle" in noise else self.solver

    def bind(self, noise: Any, stages: Sequence[int] = (CHECK, GATE)) -> tuple[Solver, Noise]:
        """The solver and the checked noise, with all the keys that `stages` need."""
        noise = self.rules.checked(noise, stages)
        solver = self.solver_for(noise)
        self.rules.warn_of_unused(noise, solver.check.noise)
        return solver, noise

    def require_kernel(self, what: str, more_bits: int = 0) -> None:
        """Refuse a matrix over the labels and `more_bits`, if it is too large or has no meaning."""
        self.solver.require_labels_alone(what)
        require_dense(self.labels.bits + more_bits, what)

    def bind_optional(self, noise: Any) -> tuple[Solver, Noise | None]:
        """As `bind`, for an expansion about zero noise."""
        self.solver.require_labels_alone("An expansion in the noise, such as first_order,")
        return (self.solver, None) if noise is None else self.bind(noise)

    def bind_interval(
        self, noise: Any, m: Any, check: bool = True, many: bool = False
    ) -> tuple[Solver, Noise, Interval]:
        """As `bind`, and the checked interval. With `many`, m may be an array of intervals."""
        # Each of a list of layers may bring the gate keys for itself.
        needed = {CHECK: check, GATE: not is_layer_list(m)}
        solver, noise = self.bind(noise, [stage for stage in needed if needed[stage]])
        m = checked_interval(solver, self.rules, noise, m)
        if not many and not isinstance(m, list) and m.ndim:
            raise JaxqedError(f"m has shape {m.shape}. Give one number, or use jax.vmap.")
        return solver, noise, m

    def check(self, settings: Any) -> dict[str, Any]:
        settings = as_mapping({} if settings is None else settings, "{'eps': 1e-3, 'eta': 1e-3}")
        _, noise, m = self.bind_interval(without_interval(settings), settings.get("m", 1))
        return {**noise, "m": m}

    def cost(self) -> Cost:
        return self.solver.cost(2)

    def rates(self, settings: Settings, listener: Listener | None = None) -> dict[str, jax.Array]:
        noise = without_interval(settings)
        rates, infidelity = self.solver_for(noise).rates(noise, settings["m"], listener)
        return vars(rates) | {"infidelity": infidelity} | doubts_of(rates, infidelity)

    def revision(self, settings: Settings) -> str | None:
        paused = "idle" in settings and ticks.has_pause(self.checking)
        return "exempt operations and empty ticks" if paused or self._exempt else None

    def weights(self, settings: Settings) -> dict[str, Weights]:
        return {"check": self.solver_for(settings).check.noise, "gate": self._gate.noise}

    def losses(
        self, written: list[jax.Array], settings: Settings, listener: Listener | None = None
    ) -> dict[str, jax.Array]:
        solver = self.solver_for(settings)
        check = solver.check.cases(written[CHECK])
        gates = solver.equal_layers(written[GATE], settings["m"])
        rates, infidelity = solver.rates_from(check, gates, jnp.zeros(()), listener)
        found = {"logical_error": rates.logical_error, "discard": rates.rejection}
        return found | doubts_of(rates, infidelity)

    def footprint(self, settings: Settings) -> tuple[int, int]:
        solver = self.solver_for(settings)
        memory = solver.cost(2).memory
        if solver.is_uniform(settings, settings["m"]):
            tabulated = solver.enumerator.has_table(settings)
            return _TABLE_BYTES if tabulated else 2 * memory, _POINT_FLOATS * float_bytes()
        return 0, 2 * memory

    def constant_along(self, keys: Iterable[str]) -> dict[str, tuple[str, ...]]:
        return {"physical_error": CHECK_KEYS} if "eta" in keys else {}

    def unused(self, noise: Noise) -> list[str]:
        return self.rules.unused(noise, self.solver_for(noise).check.noise)

    def present(self, key: str, settings: Settings) -> Any:
        source = source_key(key, settings) if key in self.strengths else key
        return settings.get(source, 1.0) if source else 0.0

    def survival(
        self, settings: Settings, knob: jax.Array, cycles: int
    ) -> tuple[jax.Array, jax.Array]:
        path = self.solver_for(settings).trajectory(settings, knob, cycles)
        return path.log_acceptance, path.infidelity

    def job(self, settings: Settings, depth: jax.Array, smooth: bool) -> dict[str, jax.Array]:
        noise = without_interval(settings)
        ending = jobs.even_job(self.solver_for(noise), noise, settings["m"], depth, smooth)
        return {
            "acceptance": jnp.exp(ending.log_acceptance),
            "logical_error": -jnp.expm1(ending.log_correctness),
            "uncertainty": ending.uncertainty,
        }


def doubts_of(rates: Rates, infidelity: jax.Array) -> dict[str, jax.Array]:
    """What rounding may have done to the logical error."""
    # With no wrong label at all, a logical error of 0 is exact.
    faultless = (infidelity == 0) & (rates.rejection > _ORDINARY_REJECTION)
    strongest = jnp.where(faultless, 0, rates.rejection)
    return {
        "cancellation": cancellation(rates.logical_error, infidelity),
        "underflow": underflow(rates.logical_error, strongest),
    }
