"""The search for a decoded estimate: its decoder, its workers and its deadline."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from jaxqed.decoders.protocol import Decoded, Decoder, kept_shots
from jaxqed.engine.estimation.flips import Flips
from jaxqed.engine.progress import announce
from jaxqed.engine.shots.clusters import ClusterSource, steering_rates
from jaxqed.engine.shots.judging import Judge
from jaxqed.engine.shots.reading import Reader
from jaxqed.engine.shots.search import Search, Task
from jaxqed.engine.shots.sets import Sets
from jaxqed.engine.shots.strata import Experiment
from jaxqed.errors import warn
from jaxqed.faults.table import FaultTable
from jaxqed.models.circuit.estimate_evaluator import concrete_cases
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.circuit.request import Request
from jaxqed.models.wide.evaluator import decoded_rows, flips_of, sample_fingerprint
from jaxqed.models.wide.model import DecodedEstimate
from jaxqed.models.wide.storage import Contents
from jaxqed.noise.by_factor import WrittenNoise
from jaxqed.workers import Batches, checked_executor, salvaged


def decoded_estimate(
    fingerprint: str,
    table: FaultTable,
    selection: Selection,
    decode: Callable[[np.ndarray], Decoded],
    signs: Callable[[], np.ndarray],
    min_gap: float | None,
    request: Request,
    executor: Executor | None,
) -> DecodedEstimate:
    """Search until the logical error is as precise as was asked, the time is up, or Ctrl-C.

    `table` has a row for every detector, and then for every observable.
    """
    executor = checked_executor(executor)
    written = WrittenNoise(table)
    home = concrete_cases(written, written.strengths(written.checked(request.noise), np))
    judge = _judge(table, selection, decode, min_gap)

    announce("finding the faults that pass the post-selection")
    flips = flips_of(table, selection)
    experiment = _experiment(table, selection, flips, home, judge, min_gap)
    search = Search(flips, experiment, home, request.precision, request.seed)
    means = signs()
    announce("")

    def result() -> DecodedEstimate | None:
        if (sample := search.ledger.sample()) is None:
            return None
        key = sample_fingerprint(fingerprint, sample)
        reader = Reader(flips, sample)
        return DecodedEstimate(Contents(key, table, selection, reader, means, judge.has_gaps))

    def work() -> None:
        batches: Batches[Any, Any] = Batches(partial(_work_on, experiment), executor)
        if not _run(search, batches, request.deadline, request.progress):
            search.settle()
            request.warn_of_the_deadline()
        elif search.error > request.precision:
            warn(
                f"The estimate stopped short of a precision of {request.precision:g}, because "
                "more time would not narrow its error bar. Its bias says how much it leaves out."
            )

    return salvaged(work, result)


def _run(
    search: Search, batches: Batches[Any, Any], deadline: float, progress: Callable[[float], None]
) -> bool:
    """Run the search's rounds, and return whether they ended by `deadline`."""
    waiting: dict[int, Task] = {}

    def absorb(work: Any, result: Any) -> None:
        waiting.pop(id(work)).absorb(result)
        progress(search.error)

    for tasks in search.rounds():
        waiting.update((id(task.work), task) for task in tasks)
        batches.run([task.work for task in tasks], absorb, deadline)
        if waiting:
            return False
    progress(search.error)
    return True


def _work_on(experiment: Experiment, work: Callable[[Experiment], Any]) -> Any:
    return work(experiment)


def _judge(
    table: FaultTable,
    selection: Selection,
    decode: Callable[[np.ndarray], Decoded],
    min_gap: float | None,
) -> Judge:
    """One silent shot shows whether the decoder works, and whether it reports gaps."""
    silent = decode(np.zeros((1, table.detectors), bool))
    kept_shots(silent, min_gap)  # which refuses a cut without gaps
    packed = partial(_decode_packed, decode, table.detectors)
    rejecting = tuple(selection.observables)
    has_gaps = silent.gaps is not None
    predict = None
    if isinstance(decode, Decoder) and isinstance(decode.choice, str) and has_gaps:
        predict = partial(decode.packed, gaps=False)
    return Judge(packed, table.detectors, table.observables, rejecting, has_gaps, predict)


def _decode_packed(decode: Any, detectors: int, bits: np.ndarray) -> Decoded:
    if hasattr(decode, "packed"):
        return decode.packed(bits)
    return decode(np.unpackbits(bits, 1, detectors, "little").view(bool))


def _experiment(
    table: FaultTable,
    selection: Selection,
    flips: Flips,
    home: np.ndarray,
    judge: Judge,
    min_gap: float | None,
) -> Experiment:
    steering = steering_rates(flips, home)
    if not steering.all():
        warn(
            "Some faults have no noise in the search, so the estimate leaves them out: it has no "
            "slope by them, and is not reliable once they have noise. To include them, give "
            "estimated a noise in which they are small but not 0."
        )
    rows = np.array(decoded_rows(table, selection), int)
    places = np.where(rows < table.detectors, rows, rows - table.detectors + judge.first_observable)
    masks = Sets.of(flips.masks)
    masks = masks.where(masks.members < len(rows))
    columns = Sets(masks.owners, places[masks.members], masks.count)
    experiment = Experiment(ClusterSource.of(flips, steering), judge, columns, min_gap or -math.inf)
    _ = experiment.listed_columns  # found once, here, and sent to every worker
    return experiment
