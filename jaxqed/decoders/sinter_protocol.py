"""A `sinter.Decoder`, run as `sinter.collect` runs it.

It is compiled for the error model, or works through files if compiling is not implemented. It
answers with the packed flips, and may add one more byte, which discards the shot unless it is 0.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import stim

from jaxqed.circuits.reading import Source
from jaxqed.errors import JaxqedError, shorten


def is_sinters(choice: Any) -> bool:
    return hasattr(choice, "compile_decoder_for_dem") and not isinstance(choice, type)


def sinter_names() -> list[str]:
    import sinter

    return list(sinter.BUILT_IN_DECODERS)


def error_model(source: Source) -> stim.DetectorErrorModel:
    """The error model of `source`, with every fault decomposed that Stim can decompose."""
    if isinstance(source, stim.DetectorErrorModel):
        return source
    try:
        return source.detector_error_model(
            decompose_errors=True,
            approximate_disjoint_errors=True,
            ignore_decomposition_failures=True,
        )
    except ValueError:  # Stim gives up on a fault that fires very many detectors.
        pass
    try:
        return source.detector_error_model(approximate_disjoint_errors=True)
    except ValueError:
        return source.detector_error_model(approximate_disjoint_errors=True, flatten_loops=True)


class SinterDecoder:
    """One of sinter's names, or an object with its methods, compiled for `source`."""

    def __init__(self, choice: Any, source: Source) -> None:
        import sinter

        self._decoder = sinter.BUILT_IN_DECODERS[choice] if isinstance(choice, str) else choice
        self._model = error_model(source)
        self._observables = self._model.num_observables
        if isinstance(self._decoder, type(sinter.BUILT_IN_DECODERS["pymatching"])):
            _require_graph(self._model)
        try:
            self._compiled = self._decoder.compile_decoder_for_dem(dem=self._model)
        except NotImplementedError:
            self._compiled = None

    def decode(self, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flips by (shot, observable), and which shots are discarded."""
        shots = len(bits)
        width = -(-self._observables // 8)
        if not shots:
            answer = np.zeros((0, width), np.uint8)
        elif self._compiled is None:
            answer = self._through_files(bits, width)
        else:
            answer = self._compiled.decode_shots_bit_packed(bit_packed_detection_event_data=bits)
        shapes = ((shots, width), (shots, width + 1))
        answer = np.asarray(answer)
        if answer.dtype != np.uint8 or answer.shape not in shapes:
            raise ValueError(
                f"it returned {answer.dtype} of shape {answer.shape}, and sinter asks for uint8 "
                f"of shape {shapes[0]}, or {shapes[1]} with a byte for discards"
            )
        flips = np.unpackbits(answer[:, :width], 1, self._observables, "little").view(bool)
        return flips, np.asarray(answer[:, width:].any(1))

    def _through_files(self, bits: np.ndarray, width: int) -> np.ndarray:
        """Files have no byte for discards, and sinter reads no further than it expects to."""
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            self._model.to_file(folder / "model.dem")
            bits.tofile(folder / "events.b8")
            (folder / "scratch").mkdir()
            self._decoder.decode_via_files(
                num_shots=len(bits),
                num_dets=self._model.num_detectors,
                num_obs=self._observables,
                dem_path=folder / "model.dem",
                dets_b8_in_path=folder / "events.b8",
                obs_predictions_b8_out_path=folder / "flips.b8",
                tmp_dir=folder / "scratch",
            )
            answer = np.fromfile(folder / "flips.b8", np.uint8, count=len(bits) * width)
        if len(answer) < len(bits) * width:
            raise ValueError(f"it wrote {len(answer)} bytes for {len(bits)} shots of {width} each")
        return answer.reshape(len(bits), width)


def _require_graph(model: stim.DetectorErrorModel) -> None:
    """PyMatching would drop these errors without a word."""
    for error in model.flattened():
        for part in error.target_groups() if error.type == "error" else ():
            if sum(target.is_relative_detector_id() for target in part) > 2:
                raise JaxqedError(
                    f"Sinter's PyMatching cannot decode this circuit: {shorten(error)} fires more "
                    "than two detectors, and Stim does not split it. The decoders 'matching' and "
                    "'correlated-matching' split such faults, or say what they leave out."
                )
