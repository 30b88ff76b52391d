"""The ways to sum that draw at random. They need faults that are Paulis with true probabilities."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from jaxqed.arguments import Noise, as_count, is_traced
from jaxqed.circuits.reading import Source
from jaxqed.circuits.rotations import first_beyond_clifford
from jaxqed.errors import JaxqedError
from jaxqed.faults.coherent import SignedSource
from jaxqed.models.circuit.exact import ExactEvaluator
from jaxqed.models.circuit.methods import Given, GivenCircuit, undecoded_evaluator
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.circuit.request import Request
from jaxqed.models.decoding.policy import ByLikelihood
from jaxqed.models.decoding.sampled_results import SampledRun
from jaxqed.models.decoding.sampling import Parities, sampled_rates

_USE_EXACT = "Exact rates (model.rates) cover it, if it is narrow enough."


class Draw(NamedTuple):
    """The arguments of `CircuitModel.sampled`."""

    shots: int
    seed: int
    tradeoff: bool
    executor: Executor | None
    progress: Callable[[int], None] | None


def estimated(
    given: Given, exact: ExactEvaluator, request: Request, executor: Executor | None
) -> Any:
    selection = _drawable(exact, "An estimate draws sets of Pauli faults")
    if exact.policy:
        from jaxqed.models.wide.estimate import decoded_estimate

        exact.source.require_definite(exact.error_rows)
        return decoded_estimate(
            exact.fingerprint,
            exact.table,
            selection,
            exact.policy.for_shots(exact.table),
            exact.signs,
            exact.policy.min_gap,
            request,
            executor,
        )
    from jaxqed.models.circuit.estimate import estimate

    if executor is not None:
        raise JaxqedError(
            "executor runs a decoder's batches, and this model has no decoder. Leave it out."
        )
    plain = undecoded_evaluator(given.without_stand_ins(), selection)
    plain.source.require_definite(plain.error_rows)
    return estimate(plain, request)


def sampled(given: Given, exact: ExactEvaluator, noise: Noise | None, draw: Draw) -> SampledRun:
    shots = as_count(draw.shots, "shots", 1)
    seed = as_count(draw.seed, "seed")
    if seed >> 64:
        raise JaxqedError(f"seed is {seed}. Stim takes one below 2^64.")
    if is_traced(noise):
        raise JaxqedError("Sampling needs concrete noise. Call it outside jit, grad and vmap.")
    # Stim samples random parities as well as any, though no table of flips describes them.
    is_random = isinstance(exact.source, SignedSource) and _suits_reference(given)
    if exact.source.obstacle and not is_random:
        raise JaxqedError(
            f"Stim draws Pauli faults on Clifford gates, but {exact.source.obstacle}. {_USE_EXACT}"
        )
    exact.source.require_definite(exact.error_rows)
    written = np.asarray(exact.noise.written(exact.noise.checked(noise)), float)
    decode = exact.policy.for_shots(exact.table, draw.tradeoff) if exact.policy else None
    is_raw = any(row >= exact.table.detectors for row in exact.rows.chosen)
    if isinstance(decode, ByLikelihood) and (is_random or is_raw):
        raise JaxqedError(
            "Sampling finds no true gaps and no optimal flips in shots that are chosen by a "
            f"random parity or by an observable's value. Use 'gap-matching'. {_USE_EXACT}"
        )
    noisy = given.for_sampler(exact.table, written)
    min_gap = exact.policy.min_gap if exact.policy else 0.0
    return sampled_rates(
        noisy,
        exact.selection,
        decode,
        shots,
        seed,
        draw.progress,
        min_gap=min_gap,
        parities=_parities(exact, noisy, is_random),
        executor=draw.executor,
    )


def _suits_reference(given: Given) -> bool:
    """Whether Stim's reference shot has all the parities. It leaves out included Paulis."""
    assert isinstance(given, GivenCircuit)
    operations = given.unrolled.operations
    included = [op for op in operations if op.name == "OBSERVABLE_INCLUDE"]
    only_results = all(target.startswith("rec") for op in included for target in op.targets)
    return only_results and not (first_beyond_clifford(operations) or given.leakage_rule)


def _parities(exact: ExactEvaluator, noisy: Source, is_random: bool) -> Parities:
    chosen = exact.rows.chosen
    rows = [*chosen]
    if is_random:
        decoded = range(exact.table.detectors) if exact.policy else ()
        rows = sorted({*exact.rows.required, *exact.rows.judged, *decoded})
        exact.source.require_definite(rows)
    usual = dict(zip(rows, exact.source.signs(rows) < 0 if rows else (), strict=True))
    flipped = tuple(row for row in chosen if chosen[row] != usual[row])
    if not is_random:
        return Parities((), tuple(chosen), flipped)
    reference = np.concatenate(noisy.reference_detector_and_observable_signs())
    unusual = tuple(row for row in rows if reference[row] != usual[row])
    return Parities(unusual, tuple(chosen), flipped)


def _drawable(exact: ExactEvaluator, method: str) -> Selection:
    """The selection in terms of flips alone, or a refusal that starts with `method`."""
    if exact.source.obstacle:
        raise JaxqedError(f"{method}, but {exact.source.obstacle}. {_USE_EXACT}")
    chosen = exact.rows.chosen
    for row, sign in zip(chosen, exact.source.signs([*chosen]) if chosen else (), strict=True):
        name = f"{exact.source.row_name(row)}={chosen[row]:d}"
        if chosen[row] != (sign < 0):
            raise JaxqedError(
                f"{method} around the noiseless shot, which {name} rejects. {_USE_EXACT}"
            )
        if exact.policy and row >= exact.table.detectors:
            raise JaxqedError(
                f"{method}, and decodes every observable, but {name} is a parity before decoding. "
                f"Make it a DETECTOR, or post-select on {exact.source.row_name(row)}. {_USE_EXACT}"
            )
    return exact.selection._replace(values=())
