"""The optimal decoder, for sinter."""

import numpy as np
import sinter
import stim

from jaxqed.faults.error_models import error_model_faults
from jaxqed.models.decoding.policy import ByLikelihood


class _Compiled(sinter.CompiledDecoder):
    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        table = error_model_faults(dem)
        self._detectors = table.detectors
        self._decode = ByLikelihood(table, table.written)

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: np.ndarray) -> np.ndarray:
        events = np.unpackbits(bit_packed_detection_event_data, 1, self._detectors, "little")
        return np.packbits(self._decode(events > 0).flips, 1, bitorder="little")


class OptimalDecoder(sinter.Decoder):
    """For each shot, the likeliest flips of the observables under the error model."""

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> sinter.CompiledDecoder:
        return _Compiled(dem)


def sinter_decoders() -> dict[str, sinter.Decoder]:
    """The optimal decoder as a `sinter.Decoder` named "jaxqed", for sinter's `custom_decoders`.

    Returns:
        A dict from that name to the decoder.

    Example:
        >>> list(sinter_decoders())
        ['jaxqed']
    """
    return {"jaxqed": OptimalDecoder()}
