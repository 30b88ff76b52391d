"""Measured counts, and the independent binomial trials that they amount to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import stim

from jaxqed.arguments import as_floats
from jaxqed.errors import JaxqedError
from jaxqed.hardware.outcomes import classified
from jaxqed.models.circuit.coherent import noiseless_parities
from jaxqed.models.circuit.model import CircuitModel


@dataclass(frozen=True, eq=False, init=False)
class Counts:
    """Rows of data. One number stands for the same value in every row.

    Of `shots` started, `accepted` passed every check up to `cycle`, and `correct` of those were
    right (NaN or None where not read out). Rows with equal `run`, `m` and `shots` follow the same
    shots, unless `independent` makes each its own experiment. For a circuit, each row is a separate
    experiment at a known relative `scale`. `places` names the rows in errors, and `notes` says how
    they were read. `postselected` lists the detectors that decided acceptance, if that is known.
    """

    shots: np.ndarray
    accepted: np.ndarray
    correct: np.ndarray
    cycle: np.ndarray | None
    m: np.ndarray
    scale: np.ndarray
    run: np.ndarray
    places: tuple[str, ...]
    independent: bool = False
    notes: tuple[str, ...] = ()
    postselected: tuple[int, ...] | None = None

    def __init__(
        self,
        shots: Any,
        accepted: Any,
        correct: Any = None,
        *,
        cycle: Any = None,
        m: Any = 1,
        scale: Any = 1,
        run: Any = "",
        independent: bool = False,
        places: Sequence[str] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        try:
            given = [shots, accepted, correct, cycle, m, scale]
            *numbers, run = np.broadcast_arrays(*(np.array(x, float, ndmin=1) for x in given), run)
        except (TypeError, ValueError):
            raise JaxqedError("The counts' columns must be numbers, and equally long.") from None
        if run.ndim != 1 or not run.size:
            raise JaxqedError("The counts are empty or not flat. Give one entry for each row.")
        columns = dict(
            zip(("shots", "accepted", "correct", "cycle", "m", "scale"), numbers, strict=True)
        )
        # In Python the caller has chosen a reading; a file cannot show which was meant.
        from_file = bool(places)
        places = tuple(places or (f"row {i}" for i in range(len(run))))
        for name, values in columns.items():
            absent = np.isnan(values) & (name == "correct" or (name == "cycle" and cycle is None))
            least = int(name in ("m", "shots"))
            valid = np.isfinite(values) & (values >= least)
            valid &= name in ("m", "scale") or np.floor(values) == values
            for i in np.flatnonzero(~valid & ~absent):
                kind = "a number" if name in ("m", "scale") else "a whole number"
                raise JaxqedError(
                    f"On {places[i]}, {name} is {values[i]:g}. Give {kind}, {least} or more."
                )
        for part, whole in (("accepted", "shots"), ("correct", "accepted")):
            for i in np.flatnonzero(columns[part] > columns[whole]):
                raise JaxqedError(
                    f"On {places[i]}, {part} ({columns[part][i]:.0f}) is above {whole} "
                    f"({columns[whole][i]:.0f}). Check the order of the columns."
                )
        vars(self).update(
            columns, run=run.astype(str), places=places, independent=bool(independent)
        )
        if cycle is None:
            vars(self).update(cycle=None)
        vars(self).update(notes=(*notes, *_reading(self) * from_file))

    @classmethod
    def from_qiskit(cls, counts: Any, circuit: stim.Circuit | CircuitModel) -> "Counts":
        """Qiskit's counts for a circuit made by `jaxqed.from_qiskit`, or for a model of it.

        `counts` is a dictionary, a list with one for each job, or the path of a JSON file of
        either. A shot is accepted if each post-selected check has its noiseless value.
        """
        if isinstance(circuit, CircuitModel) and (
            circuit.decoder is not None or circuit.evaluator.selection.observables
        ):
            raise JaxqedError(
                "Qiskit's counts are classified by their checks alone. Use a model with no decoder "
                "and no post-selected observable."
            )
        kept = circuit.postselected if isinstance(circuit, CircuitModel) else None
        source = circuit.circuit if isinstance(circuit, CircuitModel) else circuit
        shots, accepted, correct = zip(
            *classified(counts, source, kept, noiseless_parities), strict=True
        )
        found = cls(shots, accepted, correct if source.num_observables else None)
        vars(found).update(
            postselected=tuple(range(source.num_detectors) if kept is None else kept)
        )
        return found


def _reading(counts: Counts) -> list[str]:
    """Which reading applies, if there are rows that could follow the same shots."""
    runs = set(zip(counts.run, counts.m, counts.shots, strict=True))
    if counts.cycle is None:
        return []
    if len(runs) == len(counts.shots):
        if not np.any((counts.shots[1:] == counts.accepted[:-1]) & (np.diff(counts.cycle) > 0)):
            return []
        return [
            "Each row's shots are read as starting at cycle 0, though some equal the survivors of "
            "the row before. If the rows follow one run, give each the run's first shots."
        ]
    if counts.independent:
        return ["Each row is read as its own experiment, with shots of its own."]
    return [
        "Rows with equal run, m and shots are read as the same shots, followed over the cycles. "
        "If each row is its own job, pass independent=True (--independent)."
    ]


class Trials(NamedTuple):
    """Independent binomial draws: of `total` shots, `failed` were rejected, or read out wrong."""

    total: np.ndarray
    failed: np.ndarray
    row: np.ndarray
    since: np.ndarray  # the cycle that the shots had survived; -1 for a readout


def independent_trials(counts: Counts, nested: bool) -> tuple[Trials, int]:
    """The trials, and how many `correct` entries had to be left out.

    A run's survivors are nested, so each row is a draw from the survivors of the row before. Its
    `correct` counts are correlated in a way that the counts do not show, so only the last is used.
    """
    cycles = counts.cycle if counts.cycle is not None else np.ones(len(counts.shots))
    runs: dict[Any, list[int]] = {}
    for i in np.argsort(cycles, kind="stable").tolist():
        same = counts.run[i], counts.m[i], counts.shots[i]
        runs.setdefault(same if nested and not counts.independent else i, []).append(i)
    trials, skipped = [], 0
    for rows in runs.values():
        alive, since = counts.shots[rows[0]], 0
        for i in rows:
            if cycles[i] == 0 and counts.accepted[i] == alive:
                continue
            if cycles[i] == since or counts.accepted[i] > alive:
                raise JaxqedError(
                    f"On {counts.places[i]}, {counts.accepted[i]:.0f} accepted at cycle "
                    f"{cycles[i]:.0f} cannot follow {alive:.0f} at cycle {since:.0f} in one run. "
                    "If the rows are separate experiments, pass independent=True (--independent), "
                    "or tell them apart in a 'run' column."
                )
            trials.append((alive, alive - counts.accepted[i], i, since))
            alive, since = counts.accepted[i], cycles[i]
        read = [i for i in rows if cycles[i] and not np.isnan(counts.correct[i])]
        skipped += len(read[:-1])
        for i in read[-1:]:
            trials.append((counts.accepted[i], counts.accepted[i] - counts.correct[i], i, -1))
    table = as_floats([trial for trial in trials if trial[0]], "counts", -1).reshape(-1, 4).T
    if not table.size:
        raise JaxqedError("The counts have no shots past cycle 0. Add rows for later cycles.")
    return Trials(table[0], table[1], table[2].astype(int), table[3].astype(int)), skipped
