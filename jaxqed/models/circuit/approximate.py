"""The ways to sum that draw at random. They need faults that are Paulis with true probabilities."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from jaxqed.arguments import Noise, as_count, is_traced
from jaxqed.errors import JaxqedError
from jaxqed.models.circuit.exact import ExactEvaluator
from jaxqed.models.circuit.methods import Given, undecoded_evaluator
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.decoding.sampled_results import SampledRun
from jaxqed.models.decoding.sampling import sampled_rates


class Search(NamedTuple):
    """The arguments of `CircuitModel.estimated`."""

    precision: float
    seed: int
    max_seconds: float
    executor: Executor | None
    progress: Callable[[float], None] | None


class Draw(NamedTuple):
    """The arguments of `CircuitModel.sampled`."""

    shots: int
    seed: int
    tradeoff: bool
    executor: Executor | None
    progress: Callable[[int], None] | None


def estimated(given: Given, exact: ExactEvaluator, noise: Noise | None, search: Search) -> Any:
    selection = _drawable(exact, "An estimate draws sets of Pauli faults")
    options = search._asdict()
    if exact.policy:
        raise JaxqedError("An estimate cannot use a decoder yet.")
    from jaxqed.models.circuit.estimate import estimate

    if options.pop("executor") is not None:
        raise JaxqedError(
            "executor runs a decoder's batches, and this model has no decoder. Leave it out."
        )
    plain = undecoded_evaluator(given.without_stand_ins(), selection)
    plain.source.require_definite(plain.error_rows)
    return estimate(plain, noise, **options)


def sampled(given: Given, exact: ExactEvaluator, noise: Noise | None, draw: Draw) -> SampledRun:
    shots = as_count(draw.shots, "shots", 1)
    seed = as_count(draw.seed, "seed")
    if seed >> 64:
        raise JaxqedError(f"seed is {seed}. Stim takes one below 2^64.")
    if is_traced(noise):
        raise JaxqedError("Sampling needs concrete noise. Call it outside jit, grad and vmap.")
    selection = _drawable(exact, "Stim draws Pauli faults on Clifford gates")
    exact.source.require_definite(exact.error_rows)
    written = np.asarray(exact.noise.written(exact.noise.checked(noise)), float)
    decode = exact.policy.for_shots(exact.table, draw.tradeoff) if exact.policy else None
    noisy = given.for_sampler(exact.table, written)
    min_gap = exact.policy.min_gap if exact.policy else 0.0
    return sampled_rates(
        noisy,
        selection,
        decode,
        shots,
        seed,
        draw.progress,
        min_gap=min_gap,
        executor=draw.executor,
    )


def _drawable(exact: ExactEvaluator, method: str) -> Selection:
    """The selection in terms of flips alone, or a refusal that starts with `method`."""
    remedy = "Exact rates (model.rates) cover it, if it is narrow enough."
    if exact.source.obstacle:
        raise JaxqedError(f"{method}, but {exact.source.obstacle}. {remedy}")
    chosen = exact.rows.chosen
    for row, sign in zip(chosen, exact.source.signs([*chosen]) if chosen else (), strict=True):
        name = f"{exact.source.row_name(row)}={chosen[row]:d}"
        if chosen[row] != (sign < 0):
            raise JaxqedError(f"{method} around the noiseless shot, which {name} rejects. {remedy}")
        if exact.policy and row >= exact.table.detectors:
            raise JaxqedError(
                f"{method}, and decodes every observable, but {name} is a parity before decoding. "
                f"Make it a DETECTOR, or post-select on {exact.source.row_name(row)}. {remedy}"
            )
    return exact.selection._replace(values=())
