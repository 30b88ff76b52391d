"""Every decoder but the optimal one, behind one interface. None of it computes in JAX.

A decoder is a matcher's name, one of sinter's names, a `sinter.Decoder`, or a function. For each
shot it predicts the observables' flips, may discard the shot, and may report a *gap*: the natural
logarithm of how much likelier its prediction is than the next best.
"""

import contextlib
import math
import re
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import stim

from jaxqed.circuits.operations import exact_text
from jaxqed.circuits.reading import Source
from jaxqed.decoders.graph import LeftOut
from jaxqed.decoders.matching import MATCHERS, Matcher
from jaxqed.decoders.sinter_protocol import SinterDecoder, is_sinters, sinter_names
from jaxqed.engine.shots.judging import DECIBEL, SAME_GAP
from jaxqed.errors import JaxqedError, JaxqedWarning, shorten, unknown, warn

_WRITTEN_GAP = re.compile(r"(.*?)\s*(dB)?\s*", re.IGNORECASE | re.DOTALL)
# Published circuits that their authors match leave out a share of 2e-4 or less.
_NOTABLE_SHARE = 0.01

# A worker gets its decoder anew with every batch, and must not compile it every time.
_REMEMBERED = 4
_arrived: "OrderedDict[str, Decoder]" = OrderedDict()


class Decoded(NamedTuple):
    """What a decoder says of some shots.

    Attributes:
        flips: The predicted flips, as Booleans by (shot, observable).
        discarded: For each shot, whether the decoder itself rejects it.
        gaps: For each shot a natural logarithm, or None if the decoder reports none.
    """

    flips: np.ndarray
    discarded: np.ndarray
    gaps: np.ndarray | None = None


def checked_decoder(choice: Any) -> Any:
    """`choice`, with a name in lower case, if it is "optimal" or can make a `Decoder`."""
    if isinstance(choice, str):
        name = choice.lower()
        if name != "optimal" and name not in MATCHERS and name not in sinter_names():
            raise unknown("decoder", choice, ["optimal", *MATCHERS, *sinter_names()])
        return name
    if not is_sinters(choice) and (not callable(choice) or isinstance(choice, type)):
        raise JaxqedError(
            f"The decoder is {shorten(repr(choice))}. Give 'optimal', 'matching', a "
            "sinter.Decoder, or a function from detection events to observable flips."
        )
    return choice


def needs_error_model(choice: Any) -> bool:
    """Whether a checked decoder reads its source. A plain function only needs the counts."""
    return isinstance(choice, str) or is_sinters(choice)


def checked_gap(min_gap: Any) -> float:
    """A natural logarithm, from one or from a string such as "60dB". None is 0, which is no cut."""
    if min_gap is None:
        return 0.0
    gap = math.nan
    with contextlib.suppress(TypeError, ValueError):
        if isinstance(min_gap, str):
            written = _WRITTEN_GAP.fullmatch(min_gap)
            assert written
            gap = float(written[1]) * (DECIBEL if written[2] else 1)
        elif np.ndim(min_gap) == 0 and np.asarray(min_gap).dtype.kind in "fiu":
            gap = float(min_gap)
    if not gap >= 0:
        raise JaxqedError(
            f"min_gap is {shorten(repr(min_gap))}. Give a concrete natural logarithm of 0 or "
            "more, such as 13.8, or decibels, such as '60dB'."
        )
    return gap


def kept_shots(decoded: Decoded, min_gap: float | None) -> np.ndarray:
    """Which shots are neither discarded nor cut. A `min_gap` of 0 cuts none, and needs no gaps."""
    if not min_gap:
        return ~decoded.discarded
    if decoded.gaps is None:
        raise JaxqedError(
            "min_gap needs a gap for each shot, and this decoder reports none. Use the decoder "
            "'gap-matching', or a function that returns (flips, gaps)."
        )
    return ~decoded.discarded & (decoded.gaps >= min_gap - SAME_GAP)


def judged(
    decoded: Decoded, actual: np.ndarray, rejecting: Iterable[int], min_gap: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Which shots are accepted, and which are accepted but wrong, given their `actual` flips.

    As in sinter, a mispredicted observable among `rejecting` rejects its shot.
    """
    mistakes = decoded.flips ^ actual
    accepted = kept_shots(decoded, min_gap) & ~mistakes[:, list(rejecting)].any(1)
    return accepted, accepted & mistakes.any(1)


class Decoder:
    """A checked decoder other than "optimal", for the noise that is written in `source`.

    It compiles at its first use in each process, and cloudpickle takes it without that part.
    `postselected` lists the detectors that are silent in every shot that it will be given.
    A `random` one fires without any fault, which no error model explains, so a decoder that is
    built from one is shown it as silent.
    """

    def __init__(
        self,
        choice: Any,
        source: Source,
        postselected: Iterable[int] = (),
        random: Iterable[int] = (),
    ) -> None:
        self.choice = choice
        self.postselected = tuple(postselected)
        self.detectors: int = source.num_detectors
        self.observables: int = source.num_observables
        self.name = shorten(getattr(choice, "__name__", repr(choice)))
        self._source = source if needs_error_model(choice) else None
        self._random = tuple(random)
        self._identity = uuid.uuid4().hex

    def __call__(self, events: np.ndarray) -> Decoded:
        """Decode Booleans by (shot, detector), with a column for every detector."""
        if self._source is None:
            return self._by_function(events)
        return self.packed(np.packbits(events, 1, bitorder="little"))

    def packed(self, bits: np.ndarray, gaps: bool = True) -> Decoded:
        """Decode rows of bytes, each with eight detectors from its lowest bit, as in sinter.

        With `gaps` false, a decoder that is quicker without its gaps leaves them out.
        """
        if self._source is None:
            return self._by_function(np.unpackbits(bits, 1, self.detectors, "little").view(bool))
        if self._random:
            shown = ~np.isin(np.arange(self.detectors), self._random)
            bits = bits & np.packbits(shown, bitorder="little")
        with self._explained():
            bits = np.ascontiguousarray(bits)
            if not gaps and isinstance(self._compiled, Matcher):
                return Decoded(self._compiled.flips(bits), np.zeros(len(bits), bool))
            return Decoded(*self._compiled.decode(bits))

    @property
    def left_out(self) -> LeftOut | None:
        """The faults that a built-in matcher's graph lacks. None for any other decoder."""
        if not isinstance(self.choice, str) or self.choice not in MATCHERS:
            return None
        with self._explained():
            assert isinstance(self._compiled, Matcher)
            return self._compiled.left_out

    @cached_property
    def reports_gaps(self) -> bool:
        """Whether `Decoded.gaps` is there. A function is asked to decode one silent shot."""
        if self._source is None:
            return self(np.zeros((1, self.detectors), bool)).gaps is not None
        return isinstance(self.choice, str) and self.choice == "gap-matching"

    @cached_property
    def _compiled(self) -> Matcher | SinterDecoder:
        if isinstance(self.choice, str) and self.choice in MATCHERS:
            matcher = Matcher(self.choice, self._source, self.postselected)
            is_copy = _arrived.get(self._identity) is self
            if matcher.left_out.share > _NOTABLE_SHARE and not is_copy:
                warn(
                    f"{matcher.left_out.remarks()[0]} Compare each check with its last round, or "
                    "use the decoder 'optimal' or a sinter.Decoder that is no matcher."
                )
            return matcher
        return SinterDecoder(self.choice, self._source)

    def _by_function(self, events: np.ndarray) -> Decoded:
        shots = len(events)
        none = np.zeros(shots, bool)
        if not shots:
            flips = np.zeros((0, self.observables), bool)
            return Decoded(flips, none, np.zeros(0) if self.reports_gaps else None)
        with self._explained():
            answer = self.choice(events)
            # A tuple of two rows of flips is no pair of flips and gaps.
            paired = isinstance(answer, tuple) and len(answer) == 2 and np.ndim(answer[0]) == 2
            flips = np.asarray(answer[0] if paired else answer)
            gaps = np.asarray(answer[1]) if paired else None
        wanted = (shots, self.observables)
        if flips.shape != wanted or not (flips.dtype == bool or np.isin(flips, (0, 1)).all()):
            raise JaxqedError(
                f"The decoder {self.name} returned {flips.dtype} values of shape {flips.shape}. "
                f"It must return Booleans of shape (shots, observables), here {wanted}, or a "
                "tuple of those and the gaps."
            )
        if gaps is None:
            return Decoded(flips.astype(bool), none)
        if gaps.shape != (shots,) or gaps.dtype.kind not in "fiu" or np.isnan(gaps).any():
            raise JaxqedError(
                f"The decoder {self.name} returned {gaps.dtype} gaps of shape {gaps.shape}. It "
                f"must return a natural logarithm for each of the {shots} shots, and no NaN."
            )
        return Decoded(flips.astype(bool), none, gaps.astype(float))

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (JaxqedError, JaxqedWarning):  # A filter may have made the warning an error.
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {shorten(str(error).strip(), 200)}"
            raise JaxqedError(
                f"The decoder {self.name} failed ({cause}). Mend it, or choose another."
            ) from error

    @cached_property
    def _text(self) -> str:
        # Stim's own pickle rounds every probability to six digits.
        return "" if self._source is None else exact_text(self._source)

    def __reduce__(self) -> tuple[Callable[..., "Decoder"], tuple[Any, ...]]:
        fields = vars(self) | {"_text": self._text}
        fields = {name: fields[name] for name in fields.keys() - {"_source", "_compiled"}}
        return _unpickled, (fields, isinstance(self._source, stim.Circuit))


def _unpickled(fields: dict[str, Any], is_circuit: bool) -> Decoder:
    identity = fields["_identity"]
    if identity not in _arrived:
        kind = stim.Circuit if is_circuit else stim.DetectorErrorModel
        source = kind(fields["_text"]) if needs_error_model(fields["choice"]) else None
        decoder = Decoder.__new__(Decoder)
        vars(decoder).update(fields, _source=source)
        _arrived[identity] = decoder
        if len(_arrived) > _REMEMBERED:
            _arrived.popitem(last=False)
    return _arrived[identity]
