"""Other people's decoders, as functions from detection events to observable flips."""

from collections.abc import Callable
from typing import Any

import numpy as np
import stim

from jaxqed.circuits.reading import Source
from jaxqed.errors import JaxqedError, shorten, unknown

Predict = Callable[[np.ndarray], np.ndarray]  # Booleans by (shot, detector) to (shot, observable)


def checked_decoder(decoder: Any) -> Any:
    if isinstance(decoder, str):
        if (name := decoder.lower()) in ("optimal", "matching"):
            return name
        import sinter

        if name not in sinter.BUILT_IN_DECODERS:
            raise unknown("decoder", decoder, ["optimal", "matching", *sinter.BUILT_IN_DECODERS])
        return name
    if not _is_sinters(decoder) and (not callable(decoder) or isinstance(decoder, type)):
        raise JaxqedError(
            f"The decoder is {shorten(repr(decoder))}. Give 'optimal', 'matching', a "
            "sinter.Decoder, or a function from detection events to observable flips."
        )
    return decoder


def _is_sinters(decoder: Any) -> bool:
    return hasattr(decoder, "compile_decoder_for_dem") and not isinstance(decoder, type)


def predictor(decoder: Any, source: Source) -> Predict:
    """A checked decoder other than "optimal", built for the noise written in `source`."""
    name, count = shorten(getattr(decoder, "__name__", repr(decoder))), source.num_observables

    def explained(job: Callable[[], Any]) -> Any:
        try:
            return job()
        except JaxqedError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {shorten(str(error).strip(), 200)}"
            raise JaxqedError(
                f"The decoder {name} failed ({cause}). Mend it, or use the decoder 'optimal'."
            ) from error

    function = decoder
    if isinstance(decoder, str) or _is_sinters(decoder):
        function = explained(lambda: _through_sinter(decoder, source))

    def predict(events: np.ndarray) -> np.ndarray:
        flips = explained(lambda: np.asarray(function(events)))
        if flips.shape != (len(events), count) or not np.isin(flips, (0, 1)).all():
            raise JaxqedError(
                f"The decoder {name} returned {flips.dtype} values of shape {flips.shape}. It must "
                f"return Booleans of shape (shots, observables), here {(len(events), count)}."
            )
        return flips.astype(bool)

    return predict


def _through_sinter(decoder: Any, source: Source) -> Predict:
    import sinter

    model = _error_model(source, graphlike="matching" in str(decoder).lower())
    if isinstance(decoder, str):
        decoder = sinter.BUILT_IN_DECODERS["pymatching" if decoder == "matching" else decoder]
    # A decoder that can only work through files inherits a method that refuses.
    base = sinter.Decoder.compile_decoder_for_dem
    compiles = type(decoder).compile_decoder_for_dem is not base
    compiled = decoder.compile_decoder_for_dem(dem=model) if compiles else None

    def predict(events: np.ndarray) -> np.ndarray:
        packed = np.packbits(events, 1, bitorder="little")
        if compiled:
            flips = compiled.decode_shots_bit_packed(bit_packed_detection_event_data=packed)
        else:
            flips = sinter.predict_observables_bit_packed(
                dem=model, dets_bit_packed=packed, decoder="own", custom_decoders={"own": decoder}
            )
        return np.unpackbits(flips, 1, model.num_observables, "little")

    return predict


def _error_model(source: Source, graphlike: bool) -> stim.DetectorErrorModel:
    model = source
    if isinstance(source, stim.Circuit):
        options = {"approximate_disjoint_errors": True, "ignore_decomposition_failures": True}
        try:
            model = source.detector_error_model(decompose_errors=True, **options)
        except ValueError:  # Stim gives up on a fault that fires very many detectors.
            model = source.detector_error_model(approximate_disjoint_errors=True)
    # PyMatching would drop these errors without a word.
    for error in (item for item in model.flattened() if graphlike and item.type == "error"):
        for part in error.target_groups():
            if sum(target.is_relative_detector_id() for target in part) > 2:
                raise JaxqedError(
                    f"Matching cannot decode this circuit: {shorten(error)} fires more than two "
                    "detectors, and does not split into faults that fire two. Compare each check "
                    "with its last round, or use the decoder 'optimal' or another sinter.Decoder."
                )
    return model
