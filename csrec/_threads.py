"""How many cores a call may use, and keeping BLAS within them."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import threadpoolctl

from csrec._checks import is_integer
from csrec._memory import Cancelled

T = TypeVar("T")
R = TypeVar("R")

# A wait without a timeout cannot be interrupted on every platform.
_POLL_SECONDS = 0.1


def count_workers(workers: int | None) -> int:
    """The `workers` option as a positive number."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = cores or 1
    if workers is None:
        return cores
    if not is_integer(workers):
        raise TypeError(f"workers must be an integer or None, got {workers!r}")
    if workers == 0 or workers < -cores:
        raise ValueError(f"workers must be positive, or from -1 to -{cores}, got {workers}")
    return min(int(workers), cores) if workers > 0 else cores + 1 + int(workers)


@functools.cache
def _blas_libraries() -> list[Any]:
    # Importing csrec loads NumPy's and SciPy's, and the search takes milliseconds.
    return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)


class _BlasLimits:
    """BLAS limits are process-wide: the tightest open request holds, and the last restores."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._requests: dict[object, int] = {}
        self._original: list[int] = []

    def _enforce(self) -> None:
        for library, original in zip(_blas_libraries(), self._original, strict=False):
            wanted = min([original, *self._requests.values()])
            if library.num_threads != wanted:
                library.set_num_threads(wanted)

    @contextlib.contextmanager
    def __call__(self, threads: int) -> Iterator[None]:
        token = object()
        try:
            with self._lock:
                if not self._requests:
                    self._original = [library.num_threads or 1 for library in _blas_libraries()]
                self._requests[token] = threads
                self._enforce()
            yield
        finally:
            with self._lock:
                self._requests.pop(token, None)
                self._enforce()

    def after_fork(self) -> None:
        self._lock = threading.RLock()
        if self._requests:  # their threads do not exist in the child
            self._requests.clear()
            self._enforce()


limit_blas = _BlasLimits()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=limit_blas.after_fork)


def interruptibly(task: Callable[[], R], checkpoint: Callable[[], None]) -> R:
    """Wait for one long call that releases the GIL. If interrupted, it is left to run out."""
    future: Future[R] = Future()

    def work() -> None:
        try:
            future.set_result(task())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="csrec").start()
    while not wait([future], _POLL_SECONDS).done:
        checkpoint()
    return future.result()


def run_all(
    task: Callable[[T], R], items: Sequence[T], workers: int, cancelled: threading.Event
) -> list[R]:
    """`[task(item) for item in items]` on threads. An error or Ctrl-C sets `cancelled`."""
    workers = min(workers, len(items))
    if workers <= 1:
        return [task(item) for item in items]
    results: dict[int, R] = {}
    queue, lock = enumerate(items), threading.Lock()

    def work() -> None:
        with contextlib.suppress(Cancelled):
            while not cancelled.is_set():
                with lock:
                    job = next(queue, None)
                if job is None:
                    return
                results[job[0]] = task(job[1])

    with ThreadPoolExecutor(workers, thread_name_prefix="csrec") as pool:
        try:
            pending = {pool.submit(work) for _ in range(workers)}
            while pending:
                done, pending = wait(pending, _POLL_SECONDS, FIRST_EXCEPTION)
                for future in done:
                    future.result()
        except BaseException:
            cancelled.set()
            raise
    return [results[i] for i in range(len(items))]
