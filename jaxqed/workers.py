"""Independent batches of one job, here or on any `concurrent.futures.Executor`.

Results are taken in the order of their tasks, and each task carries its own seed. So an answer
does not depend on the number of workers, nor on which of them was quickest.
"""

import contextlib
import itertools
import logging
import math
import os
import pickle
import signal
import threading
import time
import uuid
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from functools import cache, cached_property
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from jaxqed.errors import JaxqedError, TooLargeError, shorten, warn

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

# A worker takes about this long to import the package, so a shorter job does not start any.
_WORTH_WORKERS_SECONDS = 2.0
_IDLE_SECONDS = 60  # after which a default worker ends, and frees its memory
_TASKS_A_WORKER = 2  # one that runs and one that waits, so that no worker is idle
_ASSUMED_WORKERS = 32  # of an executor that does not say
_POLL_SECONDS = 0.2  # an endless wait cannot be interrupted on every platform
_REMEMBERED_JOBS = 4

_jobs: OrderedDict[str, Callable[[Any], Any]] = OrderedDict()  # those that this worker was sent


class BatchError(JaxqedError):
    """A long job ended early, because a batch failed or its worker died.

    Attributes:
        partial: The result of the batches that had finished, or None if there is none.
    """

    partial: Any = None


class _UnknownJobError(Exception):
    """This worker has not been sent the job yet."""


def batch_seed(seed: int, *indices: int) -> int:
    """A 64-bit seed, for Stim or NumPy, of an independent stream for each tuple of `indices`."""
    return int(np.random.SeedSequence(seed, spawn_key=indices).generate_state(1, np.uint64)[0])


def checked_executor(executor: Any) -> Executor | None:
    if executor is None or isinstance(executor, Executor):
        return executor
    hint = " For Dask, that is client.get_executor()." if hasattr(executor, "get_executor") else ""
    raise JaxqedError(
        f"executor is {shorten(repr(executor))}. Give a concurrent.futures.Executor, or None for "
        f"this machine's cores.{hint}"
    )


def salvaged(work: Callable[[], object], result: Callable[[], _Result | None]) -> _Result:
    """Do `work`, and return `result()`, which is None as long as there is nothing to report.

    Ctrl-C returns the result so far with a warning, and a `BatchError` carries it.
    """
    try:
        work()
    except KeyboardInterrupt:
        if (so_far := result()) is None:
            raise
        warn("Interrupted. The result is that of the batches that had finished.")
        return so_far
    except BatchError as error:
        error.partial = result()
        if error.partial is not None:
            error.add_note("The result of the finished batches is this error's `partial`.")
        raise
    found = result()
    assert found is not None
    return found


class Batches(Generic[_Task, _Result]):
    """Runs `job(task)` for many tasks. A worker is sent `job` once, and keeps it.

    Without an `executor`, batches run in this process until they have taken long enough to pay
    for workers, and go on here while those start. With `spread` false they always stay here.
    """

    def __init__(
        self,
        job: Callable[[_Task], _Result],
        executor: Executor | None = None,
        *,
        spread: bool = True,
    ) -> None:
        self._job = job
        self._executor = checked_executor(executor)
        self._spread = spread
        self._token = uuid.uuid4().hex
        self._submitted = 0
        self._seconds_here = 0.0
        self._own_pool: Any = None
        self._greeting: Future[None] | None = None

    def run(
        self,
        tasks: Iterable[_Task],
        absorb: Callable[[_Task, _Result], bool | None],
        deadline: float = math.inf,
    ) -> None:
        """Call `absorb(task, result)` in order, until it returns True or the tasks run out.

        The run also ends once `time.monotonic()` passes `deadline`. `tasks` may be endless. It is
        read ahead, so it must not depend on this run's results. Ctrl-C waits for `absorb` to
        return. If a batch fails, the later ones that have finished are absorbed before the
        `BatchError` is raised.
        """
        tasks = iter(tasks)
        try:
            while self._executor is None:
                if time.monotonic() >= deadline:
                    return
                try:
                    task = next(tasks)
                except StopIteration:
                    return
                result = self._run_here(task)
                with _uninterrupted():
                    if absorb(task, result):
                        return
            self._run_on_workers(tasks, absorb, deadline)
        except (KeyboardInterrupt, BatchError):
            if self._own_pool is not None:
                # Python would wait at its exit for the batches that still run.
                self._own_pool.shutdown(wait=True, kill_workers=True)
                self._executor = self._own_pool = self._greeting = None
            raise

    def _run_here(self, task: _Task) -> _Result:
        if self._spread and self._seconds_here > _WORTH_WORKERS_SECONDS:
            self._recruit()
        start = time.monotonic()
        try:
            result = self._job(task)
        except TooLargeError:
            raise
        except Exception as error:
            raise _failure(error) from error
        self._seconds_here += time.monotonic() - start
        return result

    def _recruit(self) -> None:
        """Start the default workers, and change over to them once one has loaded the job."""
        import loky

        if loky.cpu_count() < 2:
            self._spread = False
            return
        try:
            if self._greeting is None:
                parcel = self._parcel
                self._own_pool = _default_pool()
                self._greeting = self._own_pool.submit(_remember, self._token, parcel)
            elif self._greeting.done():
                self._greeting.result()
                self._executor = self._own_pool
        except Exception as error:
            self._spread = False
            # The result is as good as ever, so this is no JaxqedWarning.
            logging.getLogger("jaxqed").warning(
                "This job stays on one core, since it cannot be sent to other processes (%s). A "
                "sinter.Decoder, which builds its own parts in each process, can.",
                _cause(error),
            )

    def _run_on_workers(
        self,
        tasks: Iterator[_Task],
        absorb: Callable[[_Task, _Result], bool | None],
        deadline: float,
    ) -> None:
        flying: deque[tuple[_Task, Future[_Result]]] = deque()
        most = _TASKS_A_WORKER * _worker_count(self._executor)
        try:
            while time.monotonic() < deadline:
                for task in itertools.islice(tasks, most - len(flying)):
                    flying.append((task, self._submit(task, with_job=self._submitted < most)))
                if not flying:
                    return
                task, future = flying[0]
                if not wait([future], _POLL_SECONDS).done and not future.cancelled():
                    continue
                try:
                    result = future.result()
                except _UnknownJobError:
                    flying[0] = (task, self._submit(task, with_job=True))
                    continue
                except Exception as error:
                    raise _failure(error) from error
                with _uninterrupted():
                    flying.popleft()
                    if absorb(task, result):
                        return
        except BatchError:
            for task, future in flying:
                if future.done() and not future.cancelled() and future.exception() is None:
                    absorb(task, future.result())
            raise
        finally:
            # Loky cannot be shut down once a future of its own has been cancelled.
            for _, future in flying if self._own_pool is None else ():
                future.cancel()

    def _submit(self, task: _Task, with_job: bool) -> Future[_Result]:
        assert self._executor is not None
        self._submitted += 1
        try:
            if self._goes_as_it_is:
                return self._executor.submit(self._job, task)
            parcel = self._parcel if with_job else None
            return self._executor.submit(_work, self._token, parcel, task)
        except Exception as error:
            raise _failure(error) from error

    @cached_property
    def _parcel(self) -> bytes:
        """Most executors use the standard pickle, which cannot take a closure."""
        import cloudpickle

        return cloudpickle.dumps(self._job)

    @cached_property
    def _goes_as_it_is(self) -> bool:
        """Threads need no copy. If none can be made, the executor may need none, or will say so."""
        try:
            return isinstance(self._executor, ThreadPoolExecutor) or not self._parcel
        except Exception:
            return True


def _remember(token: str, parcel: bytes) -> None:
    if token not in _jobs:
        _jobs[token] = pickle.loads(parcel)
        if len(_jobs) > _REMEMBERED_JOBS:
            _jobs.popitem(last=False)


def _work(token: str, parcel: bytes | None, task: Any) -> Any:
    if parcel is not None:
        _remember(token, parcel)
    if (job := _jobs.get(token)) is None:
        raise _UnknownJobError
    return job(task)


def _default_pool() -> Executor:
    """Fresh processes, since JAX does not survive a fork. They ignore Ctrl-C, and end with us."""
    import loky

    environment = {
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "JAX_ENABLE_X64": str(int(jax.enable_x64.value)),
    }
    return loky.get_reusable_executor(
        timeout=_IDLE_SECONDS, initializer=_initializer(), initargs=(os.getpid(),), env=environment
    )


@cache
def _initializer() -> Callable[[int], None]:
    """A nested function travels by value, so it runs before the slow import of this package."""

    def end_with(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(_POLL_SECONDS)
        os._exit(1)

    def start(parent: int) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        if os.name == "posix":  # elsewhere an orphan keeps its parent's number
            threading.Thread(target=end_with, args=(parent,), daemon=True).start()

    return start


def _worker_count(executor: Any) -> int:
    """`Executor` has no word for it. These are Dask's, mpi4py's and the standard library's."""
    if hasattr(client := getattr(executor, "_client", None), "nthreads"):
        return sum(client.nthreads().values()) or _ASSUMED_WORKERS  # type: ignore[union-attr]
    count = getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None)
    return count or _ASSUMED_WORKERS


def _cause(error: BaseException) -> str:
    return f"{type(error).__name__}: {shorten(str(error).strip(), 200)}"


def _failure(error: Exception) -> BatchError:
    if isinstance(error, JaxqedError):
        return BatchError(str(error))
    if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":  # Dask's
        return BatchError(
            f"A worker died ({_cause(error)}). It may have run out of memory, or the decoder may "
            "have crashed. Try fewer workers, or another decoder."
        )
    return BatchError(
        f"A batch failed ({_cause(error)}). If the executor has workers, check that they are "
        "running, and that they can import jaxqed and the decoder."
    )


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C, so that no batch is counted by half."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed: list[int] = []
    signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed:
        raise KeyboardInterrupt
