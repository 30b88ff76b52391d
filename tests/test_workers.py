"""Batches give one answer on any executor, and lose nothing when they are cut short."""

import itertools
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import pytest

from jaxqed import JaxqedError, JaxqedWarning, workers
from jaxqed.workers import BatchError, Batches, batch_seed, salvaged


def collected(job, tasks, executor=None, stop=lambda found: False, **options):
    found = []

    def absorb(task, result):
        found.append(result)
        return stop(found)

    batches = Batches(job, executor)
    return salvaged(lambda: batches.run(tasks, absorb, **options), lambda: found or None)


class Forgetful(Executor):
    """Every third task goes to a worker that has just joined."""

    submitted = 0
    num_workers = 1

    def submit(self, function, *args):
        self.submitted += 1
        if self.submitted % 3 == 0:
            workers._jobs.clear()
        future = Future()
        try:
            future.set_result(function(*args))
        except Exception as error:
            future.set_exception(error)
        return future


def test_results_come_in_order_and_few_tasks_are_read_ahead():
    tasks = itertools.count()

    def job(task):
        time.sleep(0.02 * (task % 4 == 0))
        return task * task

    with ThreadPoolExecutor(3) as threads:
        found = collected(job, tasks, threads, stop=lambda found: len(found) == 10)
    assert found == [task * task for task in range(10)]
    assert next(tasks) <= 16


def test_a_worker_that_lacks_the_job_is_sent_it():
    assert collected(lambda task: -task, range(9), Forgetful()) == [-task for task in range(9)]


def test_a_small_job_stays_in_this_process():
    assert set(collected(lambda _: os.getpid(), range(50))) == {os.getpid()}


def test_seeds_differ_by_seed_and_by_batch():
    assert len({batch_seed(seed, batch) for seed in range(30) for batch in range(30)}) == 900


def test_a_failure_keeps_the_batches_that_finished_after_it():
    def job(task):
        if task == 1:
            time.sleep(0.2)
            raise KeyError("lost")
        return task

    with ThreadPoolExecutor(2) as threads, pytest.raises(BatchError, match="KeyError") as caught:
        collected(job, range(4), threads)
    assert caught.value.partial == [0, 2, 3]


def test_ctrl_c_waits_for_a_batch_to_be_counted():
    found = []

    def absorb(task, result):
        if task == 2:
            signal.raise_signal(signal.SIGINT)
        found.append(result)

    with pytest.warns(JaxqedWarning, match="Interrupted"):
        salvaged(lambda: Batches(abs).run(range(9), absorb), lambda: found)
    assert found == [0, 1, 2]


def test_ctrl_c_before_any_result_is_passed_on():
    with pytest.raises(KeyboardInterrupt):
        collected(lambda _: signal.raise_signal(signal.SIGINT), range(3))


def test_a_deadline_ends_an_endless_run():
    found = collected(time.sleep, itertools.repeat(0.02), deadline=time.monotonic() + 0.1)
    assert 1 <= len(found) <= 5


def test_a_job_that_cannot_travel_stays_here_and_says_so(monkeypatch, caplog):
    monkeypatch.setattr(workers, "_WORTH_WORKERS_SECONDS", 0)
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    lock = threading.Lock()
    assert collected(lambda task: task + lock.locked(), range(5)) == [*range(5)]
    assert "stays on one core" in caplog.text


def test_something_else_is_no_executor():
    with pytest.raises(JaxqedError, match=r"Give a concurrent\.futures\.Executor"):
        Batches(abs, 4)


@pytest.mark.slow
def test_a_long_job_moves_to_workers_and_survives_their_death(monkeypatch):
    monkeypatch.setattr(workers, "_WORTH_WORKERS_SECONDS", 0)
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    here = os.getpid()

    def job(task):
        time.sleep(0.05)
        return task, os.getpid()

    def fatal(task):
        return job(task) if os.getpid() == here else os._exit(1)

    with pytest.raises(BatchError, match="A worker died") as caught:
        collected(fatal, range(2000))
    assert {process for _, process in caught.value.partial} == {here}
    found = collected(job, range(2000), stop=lambda found: found[-1][1] != here)
    assert [task for task, _ in found] == [*range(len(found))]
    assert found[-1][1] != here


@pytest.mark.slow
def test_the_standard_process_pool_takes_a_closure():
    offset = 7
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert collected(lambda task: task + offset, range(5), pool) == [*range(7, 12)]
