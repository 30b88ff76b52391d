import pytest
import stim

import jaxqed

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
def test_the_total_of_each_class(model, wanted):
    whole, totals = jaxqed.CircuitModel(CIRCUIT, noise_model=model, p=0.01), {}
    for place, p in zip(whole.locations, whole.probabilities, strict=True):
        totals[place.tag] = totals.get(place.tag, 0) + p / 0.01
    assert totals == pytest.approx(wanted)


@pytest.mark.parametrize(
    "text,model,p,message",
    [
        ("X_ERROR(0.1) 0", "paper", 0.1, "would double it"),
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
