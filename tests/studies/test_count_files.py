"""Tables of counts, and what is said about them."""

import numpy as np
import pytest
import stim

import jaxqed
from jaxqed import JaxqedError, JaxqedWarning
from jaxqed.studies.count_files import parse_counts
from jaxqed.studies.counts import independent_trials
from tests.support import close


def read(text, **options):
    return parse_counts(text, "counts.csv", **options)


def test_a_run_may_be_called_number_one():
    counts = read("run,shots,accepted\n# by day, as taken\n#1,10,9\n# 2,10,8")
    assert counts.run.tolist() == ["#1", "# 2"] and counts.accepted.tolist() == [9, 8]


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "#REF!"])
def test_a_spreadsheets_error_is_no_comment(cell):
    with pytest.raises(JaxqedError, match=f"line 2 .* scale is '{cell}'"):
        read(f"scale,shots,accepted\n{cell},10,9\n2,10,8")


@pytest.mark.parametrize("text", ["shots,accepted\n#10,9\n10,8", "run,shots,kept\n# a,9,9\nb,9,8"])
def test_a_row_that_is_commented_out_is_named(text):
    with pytest.warns(JaxqedWarning, match="left out as comments: line 2"):
        assert read(text).accepted.tolist() == [8]


@pytest.mark.parametrize(
    "header",
    ["layers,n_shots,n_accepted,logical_errors", "Gate layers,numShots,passed,No. of failures"],
)
def test_the_usual_names(header):
    counts = read(f"{header}\n20,100,90,4")
    assert [*counts.m, *counts.shots, *counts.accepted, *counts.correct] == [20, 100, 90, 86]
    assert not counts.notes


def test_unused_columns_are_listed():
    with pytest.warns(JaxqedWarning, match="not used: column 1, depth, layers"):
        counts = read(",depth,m,layers,shots,accepted,blank\n0,7,2,3,10,9,")
    assert counts.m == 2 and "depth, layers." in counts.notes[0]


@pytest.mark.parametrize(
    "independent,total,failed,note",
    [(False, [100, 90], [10, 10], "--independent"), (True, [100, 100], [10, 20], "own experiment")],
)
def test_both_readings_of_equal_shots(independent, total, failed, note):
    counts = read("cycle,shots,accepted\n1,100,90\n2,100,80", independent=independent)
    trials, _ = independent_trials(counts, nested=True)
    assert [trials.total.tolist(), trials.failed.tolist()] == [total, failed]
    assert note in counts.notes[0]


def sinter(*rows):
    header = "  shots, errors, discards, seconds,decoder,strong_id,json_metadata,custom_counts\n"
    line = '   1000,      0, {:8},    1.20,{},ab,"{}",\n'
    return header + "".join(line.format(n, d, meta.replace("'", '""')) for n, d, meta in rows)


def test_sinters_strengths_are_used():
    counts = read(sinter((30, "a", "{'d':3,'p':0.03}"), (10, "a", "{'d':3,'p':0.01}")))
    text = "M(0.01) 0\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0)"
    found = jaxqed.fit(jaxqed.CircuitModel(stim.Circuit(text)), counts)
    close(counts.scale, np.array([3, 1]))
    close(found.noise["scale"], 1, 1e-6)
    assert "p = 0.01" in counts.notes[0] and "not used: seconds." in counts.notes[1]


@pytest.mark.parametrize(
    "decoder,metadata,message",
    [
        ("a", "{'d':5,'p':0.01}", r"json_metadata's d \(3, 5\)"),
        ("a", "{'d':3}", "json_metadata's p"),
        ("b", "{'d':3,'p':0.01}", r"differ in decoder \(a, b\)"),
        ("a", "{d}", "line 3 .* not JSON"),
    ],
)
def test_sinters_rows_of_different_experiments_are_refused(decoder, metadata, message):
    with pytest.raises(JaxqedError, match=message):
        read(sinter((1, "a", "{'d':3,'p':0.01}"), (1, decoder, metadata)))


def test_a_header_without_a_needed_column_is_named():
    with pytest.raises(JaxqedError, match="Line 1 names only m, cycle, shots"):
        parse_counts("m,cycle,shots,acceptance\n1,1,100,0.9", "t")


def test_shots_that_look_like_survivors_are_pointed_out():
    counts = parse_counts("cycle,shots,accepted\n1,100,90\n2,90,80", "t")
    assert "starting at cycle 0" in counts.notes[0]


def test_another_name_gives_way_to_the_column_that_it_would_contradict():
    with pytest.warns(JaxqedWarning, match="not used: rejected"):
        counts = parse_counts("shots,accepted,cycle,rejected\n100,90,1,10\n100,80,2,10", "t")
    assert counts.accepted.tolist() == [90, 80]
