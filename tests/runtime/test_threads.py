import functools
import threading
import time
import weakref

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from sksqr._runtime import threads


@pytest.fixture(autouse=True)
def four_cores(monkeypatch):
    """Start as a new process would on a machine with four cores."""
    monkeypatch.setattr(joblib, "cpu_count", lambda: 4)
    for name in "_cores", "_pool":
        monkeypatch.setattr(threads, name, functools.cache(getattr(threads, name).__wrapped__))


def test_a_cpu_quota_caps_the_threads():
    with threadpool_limits(8):
        assert threads.thread_count(1e12) == 4


@pytest.mark.parametrize("user_api", [None, "blas", "openmp"])
def test_the_tightest_limit_is_obeyed(user_api):
    with threadpool_limits(2):
        assert threads.thread_count(1e12) == 2
        assert threads.thread_count(1e3) == 1
        with threadpool_limits(1, user_api):
            assert threads.thread_count(1e12) == 1
        with threads.serial():
            assert threads.thread_count(1e12) == 1


def test_results_come_in_order_from_the_threads_asked_for():
    together = threading.Barrier(3, timeout=30)

    def task(i):
        together.wait()
        return i, threading.get_ident(), threads.thread_count(1e12)

    order, identities, nested = zip(*threads.run(task, range(6), 3), strict=True)
    assert order == tuple(range(6))
    assert len(set(identities)) == 3
    assert set(nested) == {1}


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_stops_the_other_tasks(failing):
    together, finished = threading.Barrier(2, timeout=30), []

    def task(i):
        together.wait()
        if i == failing:
            raise KeyboardInterrupt
        for _ in range(3000):
            threads.checkpoint()
            time.sleep(0.01)
        finished.append(i)

    with pytest.raises(KeyboardInterrupt):
        threads.run(task, range(2), 2)
    assert not finished


@pytest.mark.parametrize("in_caller", [False, True])
def test_the_cause_is_raised_and_not_the_cancellation(in_caller):
    together, caller = threading.Barrier(3, timeout=30), threading.get_ident()

    def task(_):
        together.wait()
        if (threading.get_ident() == caller) == in_caller:
            raise IndexError("the cause")
        for _ in range(3000):
            threads.checkpoint()
            time.sleep(0.01)

    with pytest.raises(IndexError, match="the cause"):
        threads.run(task, range(3), 3)


def test_threads_are_reused():
    before = threading.active_count()
    assert all(threads.run(abs, range(-4, 0), 4) == [4, 3, 2, 1] for _ in range(2000))
    assert threading.active_count() <= before + 4


def test_the_caller_does_the_work_if_no_thread_can_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert threads.run(abs, [-1, -2, -3], 3) == [1, 2, 3]
    assert threads.interruptibly(lambda: 4) == 4
    watched = weakref.ref(threads.run(np.ones, [1, 2], 2)[0])
    assert watched() is None


def on_two_threads(function):
    together = threading.Barrier(2, timeout=30)

    def task(_):
        together.wait()
        return function()

    return threads.run(task, range(2), 2)


def eventually(condition):
    return any(condition() or time.sleep(0.01) for _ in range(3000))


def test_a_sleeping_thread_holds_nothing_of_its_last_job():
    array = np.ones(3)
    assert on_two_threads(array.sum) == [3, 3]
    watched = weakref.ref(array)
    del array
    assert eventually(lambda: watched() is None)


def test_a_caller_does_not_wait_for_threads_that_others_keep_busy():
    release = threading.Event()
    busy = [threads._pool().submit(release.wait, 30) for _ in range(4)]
    assert threads.run(abs, [-1, -2, -3], 3) == [1, 2, 3]
    assert not any(job.done() for job in busy)
    release.set()
