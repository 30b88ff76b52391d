"""Measured counts, and the independent binomial trials that they amount to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import stim

from jaxqed.errors import JaxqedError
from jaxqed.faults.coherent import noiseless_parities
from jaxqed.hardware.outcomes import classified
from jaxqed.models.circuit.model import CircuitModel

READOUT = -1  # in place of a cycle, marks a trial that reads out the survivors


@dataclass(frozen=True, eq=False, init=False)
class Counts:
    """Rows of measured counts, for `fit`. One number stands for the same value in every row.

    For a code, rows with equal `run`, `m` and `shots` follow the same shots over the cycles. For a
    circuit, each row is its own experiment.

    Args:
        shots: How many shots were started.
        accepted: How many of them passed every check up to `cycle`.
        correct: How many of those were right; NaN or None where they were not read out.
        cycle: For a code, the number of checks so far.
        m: For a code, the layers between checks.
        scale: For a circuit, the row's known relative noise.
        run: A label that tells separate experiments apart.
        independent: Whether each row is its own experiment, for a code too.
        places: What error messages call the rows.
        notes: How the rows were read. A fit repeats these.

    Attributes:
        shots: The argument, as an array with an entry for each row.
        accepted: Likewise.
        correct: Likewise, with NaN where it was not given.
        cycle: Likewise, or None for a circuit.
        m: Likewise.
        scale: Likewise.
        run: Likewise, as strings.
        places: What error messages call each row.
        independent: Whether each row is its own experiment.
        notes: How the rows were read.
        postselected: The detectors that decided acceptance, if that is known.
        decoder: The name of the decoder whose errors were counted, if a file gave one.
        strong_ids: For sinter's counts, the hash of each row's task.
        metadata: For sinter's counts, each row's `json_metadata`.

    Example:
        >>> counts = Counts(1000, accepted=[940, 870], correct=[None, 860], cycle=[1, 2])
        >>> counts.shots.tolist()
        [1000.0, 1000.0]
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
    decoder: str | None = None
    strong_ids: tuple[str, ...] = ()
    metadata: tuple[Any, ...] = ()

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
        names = ("shots", "accepted", "correct", "cycle", "m", "scale")
        columns = dict(zip(names, numbers, strict=True))
        # In Python the caller has chosen a reading; a file cannot show which was meant.
        from_file = bool(places)
        places = tuple(places or (f"row {i}" for i in range(len(run))))
        if cycle is None:
            del columns["cycle"]
        _require_valid(columns, places)
        # The class is frozen, so its fields are set through its dictionary.
        vars(self).update({"cycle": None, **columns})
        vars(self).update(run=run.astype(str), places=places, independent=bool(independent))
        vars(self).update(notes=(*notes, *(_reading(self) if from_file else [])))

    @classmethod
    def from_qiskit(cls, counts: Any, circuit: stim.Circuit | CircuitModel) -> "Counts":
        """Classify Qiskit's counts. A shot is accepted if each check has its noiseless value.

        Args:
            counts: Qiskit's dictionary of bit strings, a list with one for each job, or the path
                of a JSON file of either.
            circuit: The circuit that `jaxqed.from_qiskit` made, or a model of it, whose
                post-selected checks are then the ones that count.

        Returns:
            Counts with one row for each job.

        Example:
            >>> import jaxqed, qiskit
            >>> qc = qiskit.QuantumCircuit(2, 2)
            >>> _ = qc.measure([0, 1], [0, 1])
            >>> circuit = jaxqed.from_qiskit(qc, checks=[[0]], observables=[[1]])
            >>> counts = Counts.from_qiskit({"00": 90, "01": 7, "10": 3}, circuit)
            >>> print(counts.accepted, counts.correct)
            [93.] [90.]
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


def _require_valid(columns: dict[str, np.ndarray], places: tuple[str, ...]) -> None:
    for name, values in columns.items():
        least = 1 if name in ("m", "shots") else 0
        is_count = name not in ("m", "scale")
        valid = np.isfinite(values) & (values >= least)
        if is_count:
            valid &= np.floor(values) == values
        if name == "correct":
            valid |= np.isnan(values)
        for i in np.flatnonzero(~valid):
            kind = "a whole number" if is_count else "a number"
            raise JaxqedError(
                f"On {places[i]}, {name} is {values[i]:g}. Give {kind}, {least} or more."
            )
    for part, whole in (("accepted", "shots"), ("correct", "accepted")):
        for i in np.flatnonzero(columns[part] > columns[whole]):
            raise JaxqedError(
                f"On {places[i]}, {part} ({columns[part][i]:.0f}) is above {whole} "
                f"({columns[whole][i]:.0f}). Check the order of the columns."
            )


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
    since: np.ndarray  # the cycle that the shots had survived, or READOUT


class _Trial(NamedTuple):
    total: float
    failed: float
    row: int
    since: int


def independent_trials(counts: Counts, nested: bool) -> tuple[Trials, int]:
    """The trials, and how many `correct` entries had to be left out.

    A run's survivors are nested, so each row is a draw from the survivors of the row before. Its
    `correct` counts are correlated in a way that the counts do not show, so only the last is used.
    """
    cycles = counts.cycle if counts.cycle is not None else np.ones(len(counts.shots))
    runs: dict[Any, list[int]] = {}
    for row in np.argsort(cycles, kind="stable").tolist():
        same_shots = (counts.run[row], counts.m[row], counts.shots[row])
        runs.setdefault(same_shots if nested and not counts.independent else row, []).append(row)
    trials = []
    skipped = 0
    for rows in runs.values():
        trials += _rejections(counts, cycles, rows)
        read_out = [row for row in rows if cycles[row] and not np.isnan(counts.correct[row])]
        if read_out:
            last = read_out[-1]
            wrong = counts.accepted[last] - counts.correct[last]
            trials.append(_Trial(counts.accepted[last], wrong, last, READOUT))
            skipped += len(read_out) - 1
    trials = _by_task(counts, [trial for trial in trials if trial.total])
    if not trials:
        raise JaxqedError("The counts have no shots past cycle 0. Add rows for later cycles.")
    return Trials(*map(np.array, zip(*trials, strict=True))), skipped


def _rejections(counts: Counts, cycles: np.ndarray, rows: list[int]) -> list[_Trial]:
    """The trials of the rows of one run, which come by rising cycle."""
    trials = []
    alive = counts.shots[rows[0]]
    since = 0
    for row in rows:
        accepted = counts.accepted[row]
        if cycles[row] == 0 and accepted == alive:
            continue
        if cycles[row] == since or accepted > alive:
            raise JaxqedError(
                f"On {counts.places[row]}, {accepted:.0f} accepted at cycle "
                f"{cycles[row]:.0f} cannot follow {alive:.0f} at cycle {since} in one run. "
                "If the rows are separate experiments, pass independent=True (--independent), "
                "or tell them apart in a 'run' column."
            )
        trials.append(_Trial(alive, alive - accepted, row, since))
        alive = accepted
        since = int(cycles[row])
    return trials


def _by_task(counts: Counts, trials: list[_Trial]) -> list[_Trial]:
    """Add up the batches of each of sinter's tasks. Most are too small to test a fit on alone."""
    if not counts.strong_ids or counts.cycle is not None:
        return trials
    sums: dict[Any, _Trial] = {}
    for trial in trials:
        task = counts.strong_ids[trial.row] or trial.row
        key = (task, counts.scale[trial.row], trial.since)
        if earlier := sums.get(key):
            trial = earlier._replace(
                total=earlier.total + trial.total, failed=earlier.failed + trial.failed
            )
        sums[key] = trial
    return list(sums.values())
