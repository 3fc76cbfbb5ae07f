"""How many cores a call may use, and keeping BLAS and OpenMP within them."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import threadpoolctl

from csrec._runtime.checks import is_integer
from csrec._runtime.memory import Cancelled, Flag, Workspace

T = TypeVar("T")
R = TypeVar("R")

# A wait for other threads wakes this often, because a wait without a timeout cannot be interrupted
# on every platform. It is short enough for Ctrl-C to feel prompt.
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
def _blas_libraries(per_thread: bool) -> list[Any]:
    """The loaded BLAS libraries whose thread limit is per thread, or else per process."""
    # Importing csrec loads NumPy's and SciPy's, and the search takes milliseconds.
    found = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    return [
        library
        for library in found
        if per_thread
        == (
            library.internal_api == "mkl"
            or (library.internal_api == "openblas" and library.threading_layer == "openmp")
        )
    ]


@functools.cache
def _openmp_libraries() -> list[Any]:
    """Importing csrec loads pyFFTW's. Their limits hold for one thread."""
    return list(threadpoolctl.ThreadpoolController().select(user_api="openmp").lib_controllers)


# From version 3.8, threadpoolctl ignores every thread but the first to have set OpenBLAS's limit,
# until that one gives up control.
_give_up_control = getattr(threadpoolctl.OpenBLASController, "clear_controlling_thread", None)


class _Limits:
    """On some libraries, the tightest open request holds, and the last to close restores."""

    def __init__(self, libraries: Callable[[], list[Any]]) -> None:
        self._libraries, self._lock = libraries, threading.RLock()
        self._requests: dict[object, int] = {}
        self._original: list[int] = []
        self._applied: int | None = None

    def _enforce(self) -> None:
        before, limit = self._applied, min(self._requests.values(), default=None)
        self._applied, widest = limit, max(self._original, default=0)
        if min(limit or widest, widest) == min(before or widest, widest):
            return
        for library, most in zip(self._libraries(), self._original, strict=True):
            if min(limit or most, most) != min(before or most, most):
                library.set_num_threads(min(limit or most, most))
        if _give_up_control is not None and not isinstance(self, threading.local):
            _give_up_control()

    def open(self, token: object, threads: int) -> None:
        if libraries := self._libraries():
            with self._lock:
                if not self._requests:
                    self._original = [library.get_num_threads() or 1 for library in libraries]
                self._requests[token] = threads
                self._enforce()

    def close(self, token: object) -> None:
        if token in self._requests:
            with self._lock:
                del self._requests[token]
                self._enforce()

    def after_fork(self) -> None:
        self._lock = threading.RLock()
        self._requests.clear()  # their threads do not exist in the child
        self._enforce()


class _OwnLimits(_Limits, threading.local):
    """Every thread sees its own."""


_shared = _Limits(lambda: _blas_libraries(per_thread=False))
_own = _OwnLimits(lambda: _blas_libraries(per_thread=True))
_openmp = _OwnLimits(_openmp_libraries)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared.after_fork)


@contextlib.contextmanager
def limit_blas(threads: int) -> Iterator[None]:
    """Within this, BLAS calls from this thread use at most that many."""
    token = object()
    try:
        _shared.open(token, threads)
        _own.open(token, threads)
        yield
    finally:
        _shared.close(token)
        _own.close(token)


@contextlib.contextmanager
def limit_openmp(threads: int) -> Iterator[None]:
    """Within this, the OpenMP teams that this thread starts have at most that many."""
    token = object()
    try:
        _openmp.open(token, threads)
        yield
    finally:
        _openmp.close(token)


def interruptibly(task: Callable[[], R], checkpoint: Callable[[], None], threads: int = 1) -> R:
    """Wait for one long call that releases the GIL. If interrupted, it is left to run out."""
    future: Future[R] = Future()

    def work() -> None:
        try:
            # This limit ends with the thread, so it is never closed. The caller holds those that
            # apply to the whole process.
            _own.open(future, threads)
            future.set_result(task())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="csrec").start()
    while not wait([future], _POLL_SECONDS).done:
        checkpoint()
    return future.result()


def _pool(work: Workspace) -> ThreadPoolExecutor:
    return work.kept.get_or_build("pool", lambda: ThreadPoolExecutor(work.threads - 1, "csrec"))


def share_out(
    task: Callable[[int, Workspace], None], count: int, work: Workspace, worthwhile: bool = True
) -> None:
    """Run `count` short tasks on this thread and the others that `work` may use.

    Unlike `run_all`, it keeps its threads for the next time, so it suits an inner loop. The tasks
    should not call BLAS, whose threads it does not limit.
    """
    threads, unclaimed = min(work.threads, count) if worthwhile else 1, iter(range(count))

    def take_share(own: Workspace) -> None:
        for i in unclaimed:
            own.checkpoint()
            task(i, own)

    if threads <= 1:
        take_share(work)
        return
    mine, *others = work.helpers(threads)
    futures = [_pool(work).submit(take_share, own) for own in others]
    try:
        take_share(mine)
    finally:
        errors = [future.exception() for future in futures if not future.cancel()]
    for error in filter(None, errors):
        raise error


def share_range(
    task: Callable[[range, Workspace], None], count: int, work: Workspace, worthwhile: bool = True
) -> None:
    """`share_out` for a task that takes any stretch of `range(count)` in one call."""
    if work.threads == 1 or not worthwhile:
        work.checkpoint()
        task(range(count), work)
        return
    parts = min(work.threads, count)
    share_out(
        lambda i, own: task(range(count * i // parts, count * (i + 1) // parts), own), parts, work
    )


def alongside(
    task: Callable[[Workspace], R], filler: Callable[[], object], work: Workspace, worthwhile: bool
) -> R:
    """The result of `task`. If another thread can run that, this one runs `filler` meanwhile."""
    if work.threads == 1 or not worthwhile:
        return task(work)
    future = _pool(work).submit(task, work.helpers(work.threads + 1)[-1])
    try:
        filler()
    finally:
        future.exception()
    return future.result()


def run_all(
    task: Callable[[T], R], items: Sequence[T], workers: int, cancelled: Flag | None = None
) -> list[R]:
    """`[task(item) for item in items]` on threads. An error or Ctrl-C raises `cancelled`."""
    workers = min(workers, len(items))
    if workers <= 1:
        return [task(item) for item in items]
    results: dict[int, R] = {}
    queue, lock, over = enumerate(items), threading.Lock(), cancelled or Flag()

    def work() -> None:
        over.govern_this_thread()
        with contextlib.suppress(Cancelled), limit_blas(1):
            while not over.raised:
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
            over.hoist()
            raise
    if len(results) < len(items):  # an outer call is over
        raise Cancelled
    return [results[i] for i in range(len(items))]
