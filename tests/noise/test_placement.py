import re

import pytest
import stim

import jaxqed
from tests.support import close

CIRCUIT = stim.Circuit("R 0 1 2\nTICK\nH 0\nTICK\nCX 0 1 1 2\nTICK\nM 0")


def test_the_papers_model_follows_each_gate():
    assert jaxqed.add_noise(CIRCUIT, "paper", 0.01) == stim.Circuit("""
        R 0 1 2
        TICK
        H 0
        DEPOLARIZE1[p1](0.01) 0
        TICK
        CX 0 1
        DEPOLARIZE2[p2](0.01) 0 1
        CX 1 2
        DEPOLARIZE2[p2](0.01) 1 2
        TICK
        M[readout](0.01) 0
    """)


@pytest.mark.parametrize(
    "model,wanted",
    [
        ("uniform", {"reset": 3, "p1": 1, "idle": 4, "p2": 2, "readout": 1, "measured": 1}),
        (
            "SI1000",
            {
                "reset": 6,
                "p1": 0.1,
                "idle": 0.4,
                "p2": 2,
                "readout": 5,
                "measured": 1,
                "waiting": 4,
            },
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*Add TICKs")
def test_the_total_of_each_class(model, wanted):
    whole, totals = jaxqed.CircuitModel(CIRCUIT, noise_model=model, p=0.01), {}
    for place, p in zip(whole.locations, whole.probabilities, strict=True):
        totals[place.tag] = totals.get(place.tag, 0) + p / 0.01
    assert totals == pytest.approx(wanted)


@pytest.mark.parametrize(
    "text,model,p,message",
    [
        ("X_ERROR(0.1) 0", "paper", 0.1, "would double it"),
        ("I_ERROR[amplitude_damping](0.1) 0", "paper", 0.1, "would double it"),
        ("H 0", "si100", 0.1, "Did you mean 'si1000'"),
        ("H 0", "si1000", 0.3, r"outside \[0, 0.2\]"),
    ],
)
def test_bad_input_is_named(text, model, p, message):
    with pytest.raises(jaxqed.JaxqedError, match=message):
        jaxqed.add_noise(stim.Circuit(text), model, p)


def test_the_papers_check():
    check = jaxqed.paper_check(jaxqed.Code(["-XZ", "YY"]))
    assert [str(item) for item in check if item.name != "TICK"] == [
        *("R 2", "H 0", "CX 0 2", "H 0", "CX 1 2", "M !2", "DETECTOR rec[-1]"),
        *("R 3", "H_YZ 0", "CX 0 3", "H_YZ 0", "H_YZ 1", "CX 1 3", "H_YZ 1", "M 3"),
        "DETECTOR rec[-1]",
    ]


END = "\nTICK\nM 0 1\nDETECTOR rec[-1] rec[-2]\nOBSERVABLE_INCLUDE(0) rec[-1]"
# Discard and logical error at p = 0.001 under uniform, then si1000, by the published placement.
PUBLISHED = {
    "R 0 1\nTICK\nMZZ 0 1\nDETECTOR rec[-1]": [
        *(0.005517621585337601, 0.0002693483005281682),
        *(0.01935058930176, 0.0002988467702349744),
    ],
    "R 0 1\nTICK\nTICK\nTICK": [
        *(0.007942908368963886, 1.6026280578706673e-05),
        *(0.014251339539033332, 5.225666472413552e-05),
    ],
    "R 0 1 2\nTICK\nM 2\nTICK\nCX rec[-1] 0": [
        *(0.008599641150828338, 1.7808982132984833e-05),
        *(0.02345640894364373, 0.00013191001806577143),
    ],
    "R 0 1\nTICK\nH 0 1\nZ 0 1\nTICK\nH 0 1\nX 0 1": [
        *(0.00662812714690738, 1.11301953406424e-05),
        *(0.014121780651708798, 5.129731883014129e-05),
    ],
}


@pytest.mark.parametrize("text", PUBLISHED, ids=["pair", "empty", "feedback", "Pauli"])
def test_the_published_models(text):
    circuit = stim.Circuit(text + END)
    rates = [jaxqed.CircuitModel(circuit, noise_model=m).rates() for m in ("uniform", "si1000")]
    close([x for r in rates for x in (r.discard, r.logical_error)], PUBLISHED[text])


def lines(text):
    """A circuit written on one line, in which ~1 and ~2 are depolarizing channels."""
    text = re.sub(r"~([12])(\w+)", r"DEPOLARIZE\1[\2](0.01)", text)
    return stim.Circuit(text.replace("|", "\n"))


@pytest.mark.parametrize(
    "text,wanted",
    [
        ("X 0|Z 0", "X 0|Z 0|~1p1 0"),
        ("X 0|CX 0 1", "X 0|CX 0 1|~2p2 0 1|~1p1 0"),
        ("X 0|H 0|S 0", "X 0|H 0|~1p1 0|S 0|~1p1 0"),
        ("CZ 0 1|X 0|CZ 0 1|TICK", "CZ 0 1|~2p2 0 1|X 0|~1p1 0|CZ 0 1|~2p2 0 1|TICK"),
        ("I[R_Z(theta=0.1*pi)] 0|S[T] 0", "I[R_Z(theta=0.1*pi)] 0|~1p1 0|S[T] 0|~1p1 0"),
        ("X 0|M(0) 0", "X 0|~1p1 0|M(0) 0"),
        ("S[T,noiseless] 0|R[a; noiseless] 1|S[T:noiseless] 2|MPP[noiseless] X0*X1", None),
        ("H[not noiseless] 0", "H[not noiseless] 0|~1p1 0"),
        (
            "REPEAT[noiseless] 1 {|S[T] 0|M 0|TICK|}",
            "S[T,noiseless] 0|M[noiseless] 0|TICK[noiseless]",
        ),
        ("M[flag] 0", "M[readout,flag](0.01) 0|~1measured 0"),
        ("MPP[readout] X0*Z1", "MPP[readout](0.01) X0*Z1|~2measured 0 1"),
        ("MR 0|TICK", "MR[readout](0.01) 0|X_ERROR[reset](0.01) 0|TICK"),
        ("TICK[noiseless]|TICK|M(0) 0", "TICK[noiseless]|~1idle 0|TICK|M(0) 0"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*Add TICKs")
def test_where_uniform_noise_goes(text, wanted):
    assert jaxqed.add_noise(lines(text), "uniform", 0.01) == lines(wanted or text)


def test_the_papers_model_merges_no_paulis():
    assert jaxqed.add_noise(lines("H 0|X 0"), "paper", 0.01) == lines("H 0|~1p1 0|X 0|~1p1 0")


@pytest.mark.parametrize(
    "text,message",
    [
        ("H 0|CX 0 1", r"no TICK.*layout=True \(--layout\)"),
        ("R 0 1|TICK|H 0|CX 0 1|H 0", "too few TICKs in tick 1"),
        ("H 0|CX 0 1|CX 1 2|TICK|M 0 1 2", "too few TICKs in tick 0"),
        ("X 0|CX 0 1|TICK|M 0 1", "Pauli gate on qubit 0 in tick 0 comes only after the CX"),
        ("H 0|TICK|MPP X0|DETECTOR rec[-1]", r"final MPP X0 got noise.*MPP\[noiseless\]"),
    ],
)
def test_doubtful_circuits_are_pointed_out(text, message):
    with pytest.warns(jaxqed.JaxqedWarning, match=message):
        jaxqed.add_noise(lines(text), "si1000")


def test_a_layout_runs_each_operation_early_and_keeps_the_record():
    crowded = "H 0|Z 0|CX 0 1|M 1|H 2|M 2|DETECTOR rec[-2]|CX rec[-1] 0|H 0"
    by_hand = "H 0|Z 0|H 2|TICK|CX 0 1|TICK|M 1 2|DETECTOR rec[-2]|CX rec[-1] 0|H 0"
    found = jaxqed.add_noise(lines(crowded), "si1000", layout=True).without_noise()
    assert found == jaxqed.add_noise(lines(by_hand), "si1000").without_noise()
    assert found.num_ticks == 2


def test_a_layout_gives_a_pauli_gate_its_own_tick():
    found = jaxqed.add_noise(lines("X 0|CX 0 1"), "uniform", 0.01, layout=True)
    assert found == lines("X 0|~1p1 0|~1idle 1|TICK|CX 0 1|~2p2 0 1")


CHECK = "RX 4|TICK|CX 4 0|TICK|CX 4 1|TICK|{}MX{} 4|DETECTOR rec[-1]"


def rejection(check, **noise):
    model = jaxqed.CycleModel(jaxqed.Code(["XX"]), lines(check))
    return 1 - model.trajectory({"eps": 0.0, **noise}, 1, 1).acceptance[1]


@pytest.mark.parametrize("pause,ticks", [("", 0), ("TICK|", 1), ("CX sweep[0] 0|TICK|", 1)])
def test_a_checks_empty_ticks_idle(pause, ticks):
    # Z or Y fires it: on qubit 0 once, qubit 1 twice, the ancilla in each pause.
    wanted = (1 - (1 - 4 * 0.03 / 3) ** (3 + ticks)) / 2
    close(rejection(CHECK.format(pause, ""), idle=0.03), wanted)


@pytest.mark.parametrize("written,wanted", [("[flag]", 0.1), ("[noiseless]", 0), ("(0)", 0)])
@pytest.mark.filterwarnings("ignore:.* has no effect")
def test_a_checks_measurement_can_be_exempt(written, wanted):
    close(rejection(CHECK.format("", written), readout=0.1), wanted, atol=1e-15)


@pytest.mark.filterwarnings("ignore:.* has no effect")
def test_a_check_without_ticks_is_pointed_out():
    with pytest.warns(jaxqed.JaxqedWarning, match="check has no TICK"):
        rejection(CHECK.format("", "").replace("TICK|", ""), idle=0.01)


@pytest.mark.parametrize(
    "pause,tag,revised", [("", "", False), ("TICK|", "", True), ("", "[noiseless]", True)]
)
def test_older_sweeps_are_told_apart_where_placement_changed(pause, tag, revised):
    model = jaxqed.CycleModel(jaxqed.Code(["XX"]), lines(CHECK.format(pause, tag)))
    assert bool(model.evaluator.revision({"idle": 0.1})) == revised
