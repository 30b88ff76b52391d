"""A decoded estimate that runs elsewhere, is stopped, or meets a decoder that fails."""

import math
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
import stim

import jaxqed
from jaxqed import CircuitModel, JaxqedWarning

P = 1e-4
TRIPLE = stim.DetectorErrorModel(f"error({P}) D0 L0\nerror({P}) D0 D1\nerror({P}) D1")
TRUTH = 3 * P**2 - 2 * P**3
# By then the first round of runs has ended, and a precision of 0.1% is far off.
BATCHES = 14


def model(before_decoding=lambda: None):
    def majority(events):
        before_decoding()
        return events[:, :1] & ~events[:, 1:]

    return CircuitModel(TRIPLE, "none", decoder=majority)


def stopped(stop):
    """An estimate whose decoder calls `stop` once some batches are done."""
    done = []
    failing = model(lambda: len(done) >= BATCHES and stop())
    return failing.estimated(0.001, progress=done.append)


def assert_near_the_truth(wide):
    rates = wide.rates()
    assert abs(rates.logical_error - TRUTH) <= 3 * rates.standard_error < TRUTH


def test_the_seed_alone_fixes_the_result():
    errors = []
    rates = model().estimated(0.2, progress=errors.append).rates()
    assert errors[0] == math.inf
    assert errors[-1] == pytest.approx(rates.standard_error / rates.logical_error)
    with ThreadPoolExecutor(3) as threads:
        assert model().estimated(0.2, executor=threads).rates() == rates
    assert model().estimated(0.2, seed=1).rates() != rates


@pytest.mark.filterwarnings("ignore:The estimate is not reliable")
def test_finished_batches_survive_ctrl_c_and_a_failing_decoder(monkeypatch):
    monkeypatch.setattr(jaxqed.workers, "_WORTH_WORKERS_SECONDS", math.inf)
    with pytest.warns(JaxqedWarning, match="Interrupted"):
        interrupted = stopped(lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(jaxqed.BatchError, match="ZeroDivisionError") as caught:
        stopped(lambda: 1 / 0)
    assert interrupted.rates() == caught.value.partial.rates()
    assert_near_the_truth(interrupted)


def test_an_estimate_with_no_time_says_that_it_knows_nothing():
    with pytest.warns(JaxqedWarning, match="ran out of its 0 s"):
        wide = model().estimated(max_seconds=0)
    with pytest.warns(JaxqedWarning, match="not reliable"):
        rates = wide.rates()
    assert not rates.reliable
    assert abs(rates.logical_error - TRUTH) <= rates.standard_error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The estimate is not reliable")
def test_finished_batches_survive_a_worker_that_dies(tmp_path):
    import loky

    poison = tmp_path / "poison"
    done = []

    def progress(error):
        done.append(error)
        if len(done) == BATCHES:
            poison.touch()

    failing = model(lambda: poison.exists() and os._exit(1))
    with loky.ProcessPoolExecutor(2) as pool, pytest.raises(jaxqed.BatchError) as caught:
        failing.estimated(0.001, executor=pool, progress=progress)
    assert "A worker died" in str(caught.value)
    assert_near_the_truth(caught.value.partial)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_defaults_answer():
    distributed = pytest.importorskip("distributed")
    circuit = stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=3, rounds=3, after_clifford_depolarization=1e-3
    )
    decoded = CircuitModel(circuit, range(4), decoder="gap-matching", min_gap="20dB")
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=3, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        spread = decoded.estimated(0.1, executor=client.get_executor())
        assert decoded.sampled(10**6, executor=client.get_executor()) == decoded.sampled(10**6)
    assert spread.rates() == decoded.estimated(0.1).rates()
    assert spread.rates().reliable
