"""Each cell of the table in docs/combinations.md, on a small circuit with that row's example."""

import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxqed
from jaxqed.circuits.reading import parse_circuit
from tests.reference.measure import assert_sampled, slope
from tests.reference.read_offs import all_events
from tests.support import close

PAGE = (Path(__file__).parents[1] / "docs/combinations.md").read_text(encoding="utf-8")
CIRCUIT = """
X 0 1 2
{example}
X_ERROR(0.03) 0 1 2
X_ERROR(0.001) 3
M 0 1 2 3
DETECTOR rec[-4] rec[-3]
DETECTOR rec[-3] rec[-2]
OBSERVABLE_INCLUDE(0) rec[-4]
OBSERVABLE_INCLUDE(1) rec[-1]
"""


class Example:
    """What a row's first cell has as code: lines of a circuit, and any chosen value of L1."""

    def __init__(self, cell):
        spans = re.findall(r"`(.*?)`", cell)
        self.values = [span for span in spans if re.fullmatch(r"[DL]\d+=[01]", span)]
        self.lines = "\n".join(span for span in spans if span not in self.values)

    def model(self, detectors=(0, 1), **options):
        circuit = parse_circuit(CIRCUIT.format(example=self.lines), "the table")
        return jaxqed.CircuitModel(circuit, [*detectors, *(self.values or ["L1"])], **options)


def rates(example):
    model = example.model()
    error = model.rates().logical_error
    assert 0 < error < 1e-2
    close([model.observable_errors()[0], model.expectations()[0]], [error, 2 * error - 1], 1e-8)


def decoding(example):
    optimal = example.model((), decoder="optimal")
    error = optimal.rates().logical_error
    assert 0 < error < example.model(()).rates().logical_error
    close(example.model((), decoder="matching").rates().logical_error, error)
    curve = optimal.tradeoff()
    cut = example.model((), decoder="optimal", min_gap=float(curve.gap[1]))
    close([error, cut.rates().logical_error], curve.logical_error[:2], 1e-8)


def shots(example):
    model = example.model()
    events = all_events(2)
    chances = np.exp(model.log_likelihood(events))
    close(chances.sum(), 1)
    close(model.posterior(events)[0, 0], model.rates().logical_error, 1e-8)
    drawn = np.repeat(events, np.round(10**5 * chances).astype(int), 0)
    close(jaxqed.fit(model, drawn, ["scale"]).noise["scale"], 1, 1e-3)


def studies(example):
    model = example.model()

    def error(scale):
        return model.rates({"scale": scale}).logical_error

    wanted = slope(error, 1.0, 1e-2)
    close(jax.grad(error)(1.0), wanted, 1e-6)
    close(jaxqed.error_budget(model).logical_error.elasticities.sum(), wanted / error(1.0), 1e-6)
    close(jaxqed.sweep(model, scale=[0.5])["logical_error"], [error(0.5)], 1e-8)
    counts = jaxqed.Counts(1e12, round(1e12 * float(model.rates({"scale": 0.9}).acceptance)))
    with warnings.catch_warnings():
        # Flips of chance 0.97 pass the checks as often as those of 0.03.
        warnings.filterwarnings("ignore", "The counts fit scale = 3[23]")
        close(jaxqed.fit(model, counts).noise["scale"], 0.9, 1e-5)


def samples(example):
    for model in (example.model(), example.model([0], decoder="matching")):
        run = model.sampled(10**5)
        exact = model.rates()
        assert_sampled(run.accepted, run.shots, exact.acceptance)
        assert_sampled(run.errors, run.accepted, exact.logical_error)


def estimates(example):
    model = example.model()
    estimate = model.estimated()
    close(estimate.rates().logical_error, model.rates().logical_error, 1e-2)
    close(estimate.expectations(), model.expectations(), 1e-5)


def decoded_estimates(example):
    model = example.model([0], decoder="matching")
    with ThreadPoolExecutor(1) as executor:
        found = model.estimated(executor=executor).rates()
    assert abs(found.logical_error - model.rates().logical_error) <= 4 * found.standard_error


def cycles(example):
    layer = parse_circuit(example.lines, "the table")
    model = jaxqed.CycleModel(jaxqed.Code(["ZZ"], ["ZI"]), gate=layer)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Leaked qubits outlast")
        assert 0 < model.rates({"eps": 1e-3}, 2).rejection < 1
    assert 0 < model.trajectory({"eps": 1e-3}, 2, 2).acceptance[-1] < 1


COLUMNS = {
    check.__name__.replace("_", " "): check
    for check in (rates, decoding, shots, studies, samples, estimates, decoded_estimates, cycles)
}


def tables():
    """Each one's rows of cells, from its header on."""
    for paragraph in PAGE.split("\n\n"):
        lines = [line for line in paragraph.splitlines() if line.startswith("| ")]
        if lines:
            yield [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


(HEADER, *ROWS), _, (_, *REASONS) = tables()
SAYINGS = {f"no ({number})": saying.strip('"') for number, saying, _ in REASONS}
CELLS = [
    pytest.param(
        row[0], column, cell, id=f"{row[0]}: {column}", marks=[pytest.mark.slow] * (cell == "yes")
    )
    for row in ROWS
    for column, cell in zip(HEADER[1:], row[1:], strict=True)
    if cell
]


@pytest.mark.parametrize("row,column,cell", CELLS)
def test_a_cell(row, column, cell):
    if cell == "yes":
        COLUMNS[column](Example(row))
    else:
        with pytest.raises(jaxqed.JaxqedError, match=re.escape(SAYINGS[cell])):
            COLUMNS[column](Example(row))
