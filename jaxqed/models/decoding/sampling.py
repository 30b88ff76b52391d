"""Decoded rates from Stim's samples, where the syndromes are too many to tabulate."""

import math
from collections.abc import Callable

import stim

from jaxqed.circuits.reading import Source
from jaxqed.models.circuit.postselection import Selection
from jaxqed.models.decoding.decoders import Predict
from jaxqed.models.results import SampledRates

_BATCH_BITS = 2**25
_LIKELIHOOD_FACTOR = math.exp(1.96**2 / 2)  # which makes sinter's interval one of about 95%


def sampled_rates(
    source: Source,
    selection: Selection,
    predict: Predict | None,
    shots: int,
    seed: int,
    progress: Callable[[int], None] | None,
) -> SampledRates:
    import sinter

    is_circuit = isinstance(source, stim.Circuit)
    sampler = (source.compile_detector_sampler if is_circuit else source.compile_sampler)(seed=seed)
    batch = max(1, min(2**16, _BATCH_BITS // (source.num_detectors + 1)))
    accepted = errors = 0
    for start in range(0, shots, batch):
        size = min(batch, shots - start)
        events, flips, *_ = sampler.sample(
            size, **{"separate_observables": True} if is_circuit else {}
        )
        kept = ~events[:, list(selection.detectors)].any(1)
        wrong = flips[kept] ^ predict(events[kept]) if predict and kept.any() else flips[kept]
        wrong = wrong[~wrong[:, list(selection.observables)].any(1)]
        accepted, errors = accepted + len(wrong), errors + int(wrong.any(1).sum())
        if progress:
            progress(size)
    error = low = high = spread = math.nan
    if accepted and source.num_observables > len(selection.observables):
        interval = sinter.fit_binomial(
            num_shots=accepted, num_hits=errors, max_likelihood_factor=_LIKELIHOOD_FACTOR
        )
        error, low, high = errors / accepted, interval.low, interval.high
        # With no error seen, the usual formula would claim certainty.
        spread = math.sqrt(max(errors, 1) * (1 - error + 1 / accepted)) / accepted
    counts = shots, accepted, errors
    return SampledRates(accepted / shots, 1 - accepted / shots, error, spread, low, high, *counts)
