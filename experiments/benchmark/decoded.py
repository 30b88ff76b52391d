"""Estimates of wide decoded circuits, beside sinter's time for the same error bar."""

import math
import os
import resource
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import loky
import numpy as np
import sinter

import jaxqed
from experiments.benchmark.clock import Row, Timing, once, resident_bytes, warm
from experiments.calibration import memory
from experiments.outside_decoders import COLOUR_LOOKUPS, Lookup, ObservableNodes
from jaxqed.limits import format_bytes


class Job(NamedTuple):
    name: str
    build: Callable[[Path], jaxqed.CircuitModel]
    precision: float
    reference: float
    reference_error: float  # relative
    sinter_shots: int  # that take sinter some seconds


class ForSinter(sinter.Decoder, sinter.CompiledDecoder):
    """A function of Boolean events, in sinter's protocol."""

    def __init__(self, decode: Callable, detectors: int) -> None:
        self.decode = decode
        self.detectors = detectors

    def compile_decoder_for_dem(self, *, dem) -> "ForSinter":
        self.decode(np.zeros((1, self.detectors), bool))  # builds a matcher outside the timing
        return self

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data) -> np.ndarray:
        events = np.unpackbits(bit_packed_detection_event_data, 1, self.detectors, "little")
        found = self.decode(events.view(bool))
        return np.packbits(found[0] if isinstance(found, tuple) else found, 1, "little")


def cultivation(distance: int, decibels: int, folder: Path) -> jaxqed.CircuitModel:
    circuit = jaxqed.read_circuit(folder / f"end_to_end_cx_d{distance}.stim")
    unplaced = [i for i, place in circuit.get_detector_coordinates().items() if not place]
    # The authors round a gap to whole decibels before they cut.
    cut = f"{decibels - 0.5}dB"
    return jaxqed.CircuitModel(circuit, unplaced, decoder=ObservableNodes(circuit), min_gap=cut)


def colour(folder: Path) -> jaxqed.CircuitModel:
    circuit = jaxqed.read_circuit(folder / "color_d7_steane_type.stim")
    return jaxqed.CircuitModel(circuit, "marked", decoder=Lookup(*COLOUR_LOOKUPS[7]))


def surface(p: float, _: Path) -> jaxqed.CircuitModel:
    circuit = memory("surface_code:rotated_memory_z", 11, 11, p)
    return jaxqed.CircuitModel(circuit, "none", decoder="matching")


def counted(errors: int, kept: float) -> tuple[float, float]:
    """A published rate, and its relative standard error."""
    return errors / kept, errors**-0.5


def sinter_rate(model: jaxqed.CircuitModel, shots: int) -> float:
    """The shots that sinter samples, post-selects and decodes in a second, on one core."""
    mask = np.isin(np.arange(model.detectors), model.postselected)
    is_named = isinstance(model.decoder, str)
    errors = model.circuit.detector_error_model(
        decompose_errors=is_named, approximate_disjoint_errors=True
    )
    task = sinter.Task(
        circuit=model.circuit,
        detector_error_model=errors,
        decoder="pymatching" if is_named else "own",
        postselection_mask=np.packbits(mask, bitorder="little") if mask.any() else None,
    )
    own = {} if is_named else {"own": ForSinter(model.decoder, model.detectors)}
    [stats] = sinter.collect(num_workers=1, tasks=[task], max_shots=shots, custom_decoders=own)
    return stats.shots / stats.seconds


def worker_bytes() -> int:
    """The peak of the largest worker, which the system reports only once it has ended."""
    loky.get_reusable_executor(reuse=True).shutdown(wait=True)
    return resident_bytes(resource.getrusage(resource.RUSAGE_CHILDREN))


def row(job: Job, folder: Path) -> Iterator[Row]:
    """The plan's time includes reading the circuit and the whole search."""
    reading, model = once(lambda: job.build(folder))
    searching, wide = once(lambda: model.estimated(job.precision, max_seconds=3600))
    first, rates = once(wide.rates)
    timing = Timing(reading + searching, first, warm(wide.rates, 0.2))
    error, bar = float(rates.logical_error), float(rates.standard_error)
    if abs(error - job.reference) > 3 * math.hypot(bar, job.reference * job.reference_error):
        raise SystemExit(f"Wrong result: {error} ± {bar} is not {job.reference}.")
    remark = f"{error:.3g} ± {bar / error:.0%}{'' if rates.reliable else ', unreliable'}; "
    remark += f"reference {job.reference:.3g} ± {job.reference_error:.0%}; "
    remark += f"acceptance {float(rates.acceptance):.4g}; a worker {format_bytes(worker_bytes())}"
    shots = error / bar**2 / float(rates.acceptance)
    seconds = shots / sinter_rate(model, job.sinter_shots) / (os.cpu_count() or 1)
    peer = "sinter on all cores, same error bar"
    yield Row(f"{job.name}, estimate", timing, timing.cold, peer, seconds, True, remark)


# The memories have no published rate. Theirs are from a separate program that splits on the noise.
JOBS = {
    "decoded-cx3": Job(
        "cultivation to d=11 from 3, 60 dB",
        partial(cultivation, 3, 60),
        0.15,
        *counted(27479, 10260474907),
        30_000,
    ),
    "decoded-cx5": Job(
        "cultivation to d=11 from 5, 60 dB",
        partial(cultivation, 5, 60),
        0.1,
        *counted(362, 668548674),
        500_000,
    ),
    "decoded-cx5-far": Job(
        "cultivation to d=11 from 5, 80 dB",
        partial(cultivation, 5, 80),
        0.3,
        *counted(17, 516257523),
        500_000,
    ),
    "decoded-colour": Job(
        "colour d=7 preparation, lookup", colour, 0.1, *counted(49, 0.618548 * 69000100000), 10**7
    ),
    "decoded-memory": Job("matched memory d=11", partial(surface, 1e-3), 0.1, 2.5e-7, 0.06, 10**5),
    "decoded-memory-weak": Job(
        "matched memory d=11, p=1e-4", partial(surface, 1e-4), 0.1, 2e-13, 0.06, 10**6
    ),
}
CASES: dict[str, Callable[[Path], Iterator[Row]]] = {
    name: partial(row, job) for name, job in JOBS.items()
}
NEEDS_CIRCUITS = tuple(name for name in CASES if "memory" not in name)
