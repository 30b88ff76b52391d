"""Counts that sinter collected, against the decoder and the task of a model."""

from pathlib import Path

import numpy as np
import pytest
import sinter
import stim

import jaxqed
from jaxqed import CircuitModel, JaxqedError, JaxqedWarning
from jaxqed.studies.count_files import parse_counts


def repetition(p):
    return stim.Circuit(f"""
        X_ERROR({p}) 0 1 2
        M 0 1 2
        DETECTOR rec[-1] rec[-2]
        DETECTOR rec[-2] rec[-3]
        OBSERVABLE_INCLUDE(0) rec[-1]""")


CIRCUIT = repetition(0.1)


def row(shots, errors, discards=0, circuit=CIRCUIT, decoder="pymatching", mask=None, **metadata):
    task = sinter.Task(
        circuit=circuit,
        decoder=decoder,
        detector_error_model=circuit.detector_error_model(decompose_errors=True),
        postselection_mask=None if mask is None else np.array([mask], np.uint8),
        json_metadata=metadata,
    )
    stats = sinter.TaskStats(task.strong_id(), decoder, metadata, shots, errors, discards)
    return stats.to_csv_line()


def counts(*rows):
    return parse_counts("\n".join([sinter.CSV_HEADER, *rows]), "stats.csv")


def test_decoded_counts_are_not_fitted_as_raw_ones(cli):
    CIRCUIT.to_file("a.stim")
    # A majority vote of three fails with chance 3 p^2 - 2 p^3.
    batches = [row(1, 0, p=0.1, d=3), row(99_999, 2800, p=0.1, d=3)]
    Path("a.csv").write_text("\n".join([sinter.CSV_HEADER, *batches]))
    assert "pymatching" in cli.error("fit a.stim a.csv --postselect none")
    assert "--postselect none" in cli.error("fit a.stim a.csv")
    found = cli.json("fit a.stim a.csv --postselect none --decoder matching")
    assert found["noise"]["scale"] == pytest.approx(1) and not cli.err
    assert found["degrees_of_freedom"] == 0 and "strong_id confirms" in found["notes"][0]


@pytest.mark.parametrize(
    "theirs,ours,message",
    [
        ("pymatching", "optimal", "the decoder optimal.*--decoder matching"),
        ("jaxqed", None, "no decoder.*--decoder optimal"),
        ("pymatching-correlated", "matching", "--decoder correlated-matching"),
        ("vacuous", "matching", "--decoder vacuous"),
        ("mine", None, "that sinter.Decoder"),
        ("perfectionist", None, "Post-select them all"),
    ],
)
def test_another_decoder_is_refused(theirs, ours, message):
    with pytest.raises(JaxqedError, match=message):
        jaxqed.fit(CircuitModel(CIRCUIT, "none", decoder=ours), counts(row(99, 3, decoder=theirs)))


def test_different_tasks_are_not_pooled():
    with pytest.raises(JaxqedError, match=r"different tasks: line 2 .* line 3"):
        counts(row(100, 3), row(100, 3, circuit=repetition(0.2)))
    with pytest.raises(JaxqedError, match=r"line 3 .* another circuit or post-selection"):
        mixed = counts(row(100, 0, 27, mask=3, seed=0), row(100, 1, 18, mask=1, seed=1))
        jaxqed.fit(CircuitModel(CIRCUIT), mixed)


def test_a_task_that_cannot_be_confirmed_is_fitted_with_a_warning():
    other = counts(row(10_000, 80, 4800, circuit=repetition(0.2), mask=3))
    with pytest.warns(JaxqedWarning, match="No row's strong_id"):
        assert jaxqed.fit(CircuitModel(CIRCUIT), other).noise["scale"] == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "decoder,mask,options",
    [
        ("pymatching", None, {"postselect": "none", "decoder": "matching"}),
        ("pymatching", 1, {"postselect": [0], "decoder": "matching"}),
        ("vacuous", None, {"postselect": "none"}),
        ("perfectionist", None, {}),
    ],
)
def test_what_sinter_itself_collects(tmp_path, decoder, mask, options):
    mask = None if mask is None else np.array([mask], np.uint8)
    task = sinter.Task(circuit=CIRCUIT, postselection_mask=mask, json_metadata={"p": 0.1, "d": 3})
    path = tmp_path / "stats.csv"
    sinter.collect(
        num_workers=1, tasks=[task], decoders=[decoder], max_shots=10**5, save_resume_filepath=path
    )
    found = jaxqed.fit(CircuitModel(CIRCUIT, **options), jaxqed.read_counts(path))
    assert abs(found.noise["scale"] - 1) < 5 * found.standard_errors["scale"] < 0.06
    assert any("strong_id confirms" in note for note in found.notes)
