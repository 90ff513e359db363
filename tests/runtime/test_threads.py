import os
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from sksqr._runtime import cores, threads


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
    threads.run(abs, range(4), 4)
    before = threading.active_count()
    assert all(threads.run(abs, range(-4, 0), 4) == [4, 3, 2, 1] for _ in range(2000))
    assert threading.active_count() <= before


def test_the_caller_does_the_work_if_no_thread_can_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads, "_crew", threads._Crew())
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert threads.run(abs, [-1, -2, -3], 3) == [1, 2, 3]
    assert threads.interruptibly(lambda: 4) == 4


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


ALLOWED = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
needs_cores = pytest.mark.skipif(len(ALLOWED) < 2, reason="needs two cores to choose from")


@needs_cores
def test_a_thread_is_kept_off_the_callers_core_only_while_it_sleeps(monkeypatch):
    monkeypatch.setattr(threads, "_crew", threads._Crew())
    together = threading.Barrier(3, timeout=30)

    def task(_):
        together.wait()
        return threading.get_native_id()

    helpers = set(threads.run(task, range(3), 3)) - {threading.get_native_id()}

    def are_kept_off(core):
        monkeypatch.setattr(cores, "_current_core", lambda: core)
        threads._crew.offer(print, 0)
        return [os.sched_getaffinity(helper) for helper in helpers] == [ALLOWED - {core}] * 2

    assert eventually(lambda: are_kept_off(min(ALLOWED)))
    assert eventually(lambda: are_kept_off(max(ALLOWED)))
    assert on_two_threads(lambda: os.sched_getaffinity(0)) == [ALLOWED] * 2


@needs_cores
def test_a_helper_that_shares_its_starters_thread_leaves_it_alone():
    placement = cores.Placement()  # As a greenlet would be.
    placement.fall_asleep()
    placement.confine({min(ALLOWED)})
    placement.wake({min(ALLOWED)})
    assert os.sched_getaffinity(0) == ALLOWED


@needs_cores
def test_threads_keep_to_the_cores_of_a_pinned_caller():
    def pinned(core):
        os.sched_setaffinity(0, {core})
        return on_two_threads(lambda: os.sched_getaffinity(0))

    with ThreadPoolExecutor(1) as pool:
        for core in min(ALLOWED), max(ALLOWED):
            assert pool.submit(pinned, core).result() == [{core}] * 2
    assert on_two_threads(lambda: os.sched_getaffinity(0)) == [ALLOWED] * 2


@pytest.mark.parametrize("name", ["sched_getaffinity", "sched_setaffinity"])
def test_threads_work_where_the_system_refuses_to_place_them(monkeypatch, name):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, name, refuse, raising=False)
    for _ in range(3):
        assert len(set(on_two_threads(threading.get_ident))) == 2
