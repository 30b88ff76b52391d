"""Decoded rates from Stim's samples, where the syndromes are too many to tabulate.

Each batch has a seed of its own and returns only counts. So memory does not grow with the shots,
and the result does not depend on where the batches ran.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import stim

from jaxqed.circuits.operations import exact_text
from jaxqed.circuits.reading import Source
from jaxqed.decoders.protocol import DECIBEL, SAME_GAP, Decoded, Decoder, judged
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.decoding.sampled_results import Frequency, GapCount, SampledRun, frequency
from jaxqed.workers import Batches, batch_seed, salvaged

Decode = Callable[[np.ndarray], Decoded]  # from Booleans by (shot, detector)

# With 3,000 detectors that is 2,560 shots, which the slowest matcher decodes in under a second.
_BATCH_BITS = 2**23
_MOST_SHOTS = 2**16
_STIM_SHOTS = 256  # Stim simulates this many at once
_BIN = 0.1 * DECIBEL
_EVEN_BINS = 2000  # which reach 200 dB. Each further bin is 1% wider, so that they stay few.


class Parities(NamedTuple):
    """What post-selection on chosen values needs. Rows number detectors, and then observables."""

    unusual: tuple[int, ...] = ()  # those whose parity in Stim's reference shot is not the usual
    chosen: tuple[int, ...] = ()  # those that are required as they are measured, never decoded
    flipped: tuple[int, ...] = ()  # the chosen ones whose value is not the usual


class _Batch(NamedTuple):
    shots: int
    seed: int


class _Packed(NamedTuple):
    """Bits for the detectors and for the observables, eight to a byte."""

    events: np.ndarray
    flips: np.ndarray


@dataclass
class _Tally:
    """Counts of shots. `bins` has those that only a cut could still reject, by their gap."""

    shots: int = 0
    accepted: int = 0
    errors: int = 0
    has_gaps: bool = True
    bins: dict[float, GapCount] = field(default_factory=dict)

    def add(self, other: "_Tally") -> None:
        self.shots += other.shots
        self.accepted += other.accepted
        self.errors += other.errors
        self.has_gaps &= other.has_gaps
        for key, new in other.bins.items():
            old = self.bins.get(key, GapCount(np.inf, 0, 0))
            self.bins[key] = GapCount(
                min(old.least, new.least), old.accepted + new.accepted, old.errors + new.errors
            )


class _Job:
    """Samples, decodes and counts one batch."""

    def __init__(
        self,
        source: Source,
        selection: Selection,
        parities: Parities,
        decode: Decode | None,
        min_gap: float,
    ) -> None:
        self._is_circuit = isinstance(source, stim.Circuit)
        self._text = exact_text(source)  # Stim's own pickle rounds probabilities to six digits.
        self._detectors = source.num_detectors
        self._observables = source.num_observables
        self._rejecting = selection.observables
        self._decode = decode
        self._min_gap = min_gap
        self._unusual = self._packed(parities.unusual)
        self._required = self._packed(selection.detectors + parities.chosen)
        self._flipped = self._packed(parities.flipped)
        self._raw = [row - self._detectors for row in parities.chosen if row >= self._detectors]

    def _packed(self, rows: tuple[int, ...]) -> _Packed:
        marked = np.isin(np.arange(self._detectors + self._observables), rows)
        parts = np.split(marked, [self._detectors])
        return _Packed(*(np.packbits(part, bitorder="little") for part in parts))

    @cached_property
    def _source(self) -> Source:
        return (stim.Circuit if self._is_circuit else stim.DetectorErrorModel)(self._text)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_source"}

    def __call__(self, batch: _Batch) -> _Tally:
        drawn = self._drawn(batch)
        bits = drawn.events ^ self._unusual.events
        flips = drawn.flips ^ self._unusual.flips
        passed = ~((bits ^ self._flipped.events) & self._required.events).any(1)
        passed &= ~((flips ^ self._flipped.flips) & self._required.flips).any(1)
        if not passed.any():
            return _Tally(batch.shots, has_gaps=self._decode is not None)
        actual = np.unpackbits(flips[passed], 1, self._observables, "little").view(bool)
        decoded = self._decoded(bits[passed])
        actual[:, self._raw] = decoded.flips[:, self._raw]  # so that no prediction of these counts
        accepted, wrong = judged(decoded, actual, self._rejecting, self._min_gap)
        tally = _Tally(batch.shots, int(accepted.sum()), int(wrong.sum()), decoded.gaps is not None)
        if decoded.gaps is not None:
            accepted, wrong = judged(decoded, actual, self._rejecting)
            tally.bins = _binned(np.asarray(decoded.gaps, float)[accepted], wrong[accepted])
        return tally

    def _drawn(self, batch: _Batch) -> _Packed:
        if self._is_circuit:
            sampler = self._source.compile_detector_sampler(seed=batch.seed)
            return _Packed(*sampler.sample(batch.shots, separate_observables=True, bit_packed=True))
        sampler = self._source.compile_sampler(seed=batch.seed)
        return _Packed(*sampler.sample(batch.shots, bit_packed=True)[:2])

    def _decoded(self, bits: np.ndarray) -> Decoded:
        if self._decode is None:
            shots = len(bits)
            return Decoded(np.zeros((shots, self._observables), bool), np.zeros(shots, bool))
        if isinstance(self._decode, Decoder):
            return self._decode.packed(bits)
        return self._decode(np.unpackbits(bits, 1, self._detectors, "little").view(bool))


def _binned(gaps: np.ndarray, wrong: np.ndarray) -> dict[float, GapCount]:
    """Whole decibels lie on the bins' edges, so the curve has the usual cuts exactly."""
    place = (gaps + SAME_GAP) / _BIN
    excess = np.log(np.maximum(np.abs(place) / _EVEN_BINS, 1))
    place = np.clip(place, -_EVEN_BINS, _EVEN_BINS) + 100 * np.copysign(excess, place)
    keys, which = np.unique(np.floor(place), return_inverse=True)
    least = np.full(len(keys), np.inf)
    np.minimum.at(least, which, gaps)
    accepted = np.bincount(which)
    errors = np.bincount(which[wrong], minlength=len(keys))
    counts = map(GapCount, least.tolist(), accepted.tolist(), errors.tolist())
    return dict(zip(keys.tolist(), counts, strict=True))


def sampled_rates(
    source: Source,
    selection: Selection,
    decode: Decode | None,
    shots: int,
    seed: int,
    progress: Callable[[int], None] | None,
    *,
    min_gap: float = 0.0,
    parities: Parities | None = None,
    executor: Executor | None = None,
) -> SampledRun:
    """The rates among `shots` samples of `source`. With a `min_gap`, `decode` must give gaps.

    A callable that is no `Decoder` may hold compiled JAX code, which uses all cores by itself. It
    stays in this process unless there is an `executor`.
    """
    size = _BATCH_BITS // (source.num_detectors + 1)
    size = min(size - size % _STIM_SHOTS, _MOST_SHOTS) or max(size, 1)
    tasks = (
        _Batch(min(size, shots - start), batch_seed(seed, start)) for start in range(0, shots, size)
    )
    job = _Job(source, selection, parities or Parities(), decode, min_gap)
    batches = Batches(job, executor, spread=decode is None or isinstance(decode, Decoder))
    has_error = source.num_observables > len(selection.observables)
    total = _Tally()

    def absorb(batch: _Batch, tally: _Tally) -> None:
        total.add(tally)
        if progress:
            progress(batch.shots)

    def result() -> SampledRun | None:
        if not total.shots:
            return None
        error = frequency(total.errors, total.accepted) if has_error else Frequency()
        return SampledRun(
            acceptance=total.accepted / total.shots,
            discard=(total.shots - total.accepted) / total.shots,
            shots=total.shots,
            accepted=total.accepted,
            errors=total.errors,
            by_gap=tuple(sorted(total.bins.values())) if total.has_gaps else None,
            has_error=has_error,
            **error._asdict(),
        )

    return salvaged(lambda: batches.run(tasks, absorb), result)
