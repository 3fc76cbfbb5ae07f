"""Sharing work among threads, and ending it."""

import threading
import time

import pytest

from csrec._runtime.memory import Flag, Workspace
from csrec._runtime.threads import alongside, run_all, share_out, share_range


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("count", [1, 4, 23])
def test_each_task_runs_once(threads, count):
    singly, in_stretches, work = [], [], Workspace(threads)
    share_out(lambda i, _: singly.append(i), count, work)
    share_range(lambda some, _: in_stretches.extend(some), count, work)
    assert sorted(singly) == sorted(in_stretches) == list(range(count))


def test_an_error_on_another_thread_reaches_the_caller():
    together, caller = threading.Barrier(2), threading.current_thread()

    def task(i, _):
        together.wait(10)
        if threading.current_thread() is not caller:
            raise KeyError(i)

    with pytest.raises(KeyError):
        share_out(task, 2, Workspace(2))


def test_a_filler_runs_only_while_another_thread_works():
    filled = []
    for threads in 1, 2:
        assert (
            alongside(lambda _: 7, lambda n=threads: filled.append(n), Workspace(threads), True)
            == 7
        )
    assert filled == [2]


def test_a_call_within_a_call_ends_with_it():
    started, gave_up = threading.Event(), []

    def task(fails):
        if fails:
            started.wait(10)
            raise KeyError
        work, end = Workspace(1, Flag()), time.monotonic() + 10
        started.set()
        while time.monotonic() < end:
            work.checkpoint()
        gave_up.append(True)

    with pytest.raises(KeyError):
        run_all(task, [False, True], 2)
    assert not gave_up
