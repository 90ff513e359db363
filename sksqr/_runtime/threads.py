"""Run serial kernels side by side, on as many threads as threadpoolctl allows."""

import collections
import contextlib
import functools
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from . import cores

Task = TypeVar("Task")
Result = TypeVar("Result")

# Waking a thread takes as long as about this many multiply-adds, so less is not worth one.
_WORK_PER_THREAD = 1_000_000
_MOST_THREADS = 1024  # For all concurrent callers together.

# A fork waits for this lock. It is held while Numba compiles and while the loaded libraries are
# searched, since both take locks of their own that nobody would release in the child.
NO_FORK = threading.RLock()

_serial: ContextVar[bool] = ContextVar("serial", default=False)
_errors: ContextVar[Sequence[BaseException]] = ContextVar("errors", default=())  # Of this `run`.


@functools.cache
def _pools() -> list[Any]:
    """Find the BLAS and OpenMP libraries. The search takes milliseconds, so it is done once."""
    with NO_FORK:
        return list(ThreadpoolController().lib_controllers)


def thread_count(work: float) -> int:
    """Return the number of threads for `work` multiply-adds: the tightest limit in force."""
    if work < 2 * _WORK_PER_THREAD or _serial.get():
        return 1
    limits = [pool.num_threads for pool in _pools()]
    allowed = min(filter(None, limits), default=0) or os.cpu_count() or 1
    return int(min(allowed, work // _WORK_PER_THREAD))


class _Crew:
    """Threads that are made on demand and kept, because starting one can take a millisecond.

    They are daemons, because `ThreadPoolExecutor` takes no more work once the main thread has
    ended. A job is only an offer of work: the caller does whatever nobody else has begun.
    """

    def __init__(self) -> None:
        self.jobs = queue.SimpleQueue[tuple[Callable[[], object], cores.Cores]]()
        self.wanted: dict[object, int] = {}  # By each caller that is at work.
        self.helpers: list[cores.Placement] = []

    def offer(self, job: Callable[[], None], count: int) -> None:
        self.wanted[job] = count
        while len(self.helpers) < min(sum(self.wanted.copy().values()), _MOST_THREADS):
            if _start(functools.partial(self._serve, helper := cores.Placement())) is None:
                break
            self.helpers.append(helper)
        allowed, others = cores.of_caller()
        for helper in self.helpers:
            helper.confine(others)
        for _ in range(min(count, len(self.helpers))):
            self.jobs.put((functools.partial(copy_context().run, job), allowed))

    def _serve(self, placement: cores.Placement) -> None:
        while True:
            placement.fall_asleep()
            job, allowed = self.jobs.get()
            placement.wake(allowed)
            job()
            del job  # It holds its caller's arrays.


_crew = _Crew()


def _start(function: Callable[[], None]) -> threading.Thread | None:
    """Start a thread, unless Python is shutting down or the system allows no more."""
    thread = threading.Thread(target=function, name="sksqr", daemon=True)
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread


def _reset_after_fork() -> None:
    """Forget the parent's other threads, which do not exist in the child."""
    global _crew
    _crew = _Crew()
    NO_FORK.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=NO_FORK.acquire, after_in_parent=NO_FORK.release, after_in_child=_reset_after_fork
    )


@contextlib.contextmanager
def serial() -> Iterator[None]:
    """Use one thread, because a scheduler further out already keeps the cores busy."""
    token = _serial.set(True)
    try:
        yield
    finally:
        _serial.reset(token)


def checkpoint() -> None:
    """End a task whose caller has given up, after Ctrl-C or another task's error."""
    if _errors.get():
        raise CancelledError


def run(function: Callable[[Task], Result], tasks: Sequence[Task], threads: int) -> list[Result]:
    """Return function(task) for each task, in order. The calling thread is one of the `threads`."""
    if threads == 1 or len(tasks) <= 1:
        return [function(task) for task in tasks]
    waiting = collections.deque(range(len(tasks)))
    finished = queue.SimpleQueue[None]()
    results: dict[int, Result] = {}
    errors: list[BaseException] = []

    def work() -> None:
        _serial.set(True)
        _errors.set(errors)
        while not errors:
            try:
                i = waiting.popleft()
            except IndexError:
                return
            results[i] = function(tasks[i])

    def assist() -> None:
        try:
            work()
        except BaseException as error:
            errors.append(error)
        finished.put(None)

    try:
        _crew.offer(assist, min(threads, len(tasks)) - 1)
        copy_context().run(work)
        while len(results) < len(tasks) and not errors:
            finished.get()
    except CancelledError as error:  # Another thread's error, which is the cause, came first.
        errors.append(error)
    except BaseException:
        errors.append(CancelledError())
        raise
    finally:
        _crew.wanted.pop(assist, None)
    if errors:
        raise errors[0]
    return [results[i] for i in range(len(tasks))]


def interruptibly(function: Callable[[], Result]) -> Result:
    """Call foreign code that releases the GIL but never checks for Ctrl-C.

    After Ctrl-C it finishes in the background, and its result is dropped.
    """
    future: Future[Result] = Future()

    def call() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    return future.result() if _start(call) else function()
