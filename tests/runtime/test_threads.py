import threading
import time

import pytest
from threadpoolctl import threadpool_limits

from sksqr._runtime import threads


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
