"""Run serial kernels side by side, on as many threads as the process is allowed."""

import collections
import contextlib
import functools
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Result = TypeVar("Result")

# Waking a thread takes as long as about this many multiply-adds, so less is not worth one.
_WORK_PER_THREAD = 1_000_000

# A fork waits for this lock. It is held while Numba compiles and while the loaded libraries are
# searched, since both take locks of their own that nobody would release in the child.
NO_FORK = threading.RLock()

_serial: ContextVar[bool] = ContextVar("serial", default=False)
_errors: ContextVar[Sequence[BaseException]] = ContextVar("errors", default=())  # Of this `run`.


@functools.cache
def _libraries() -> list[Any]:
    """Find the BLAS and OpenMP libraries. The search takes milliseconds, so it is done once."""
    with NO_FORK:
        return list(ThreadpoolController().lib_controllers)


@functools.cache
def _cores() -> int:
    """Count the cores that the process may use. BLAS knows nothing of a container's CPU quota."""
    return int(joblib.cpu_count())


def thread_count(work: float) -> int:
    """Return the number of threads for `work` multiply-adds: the tightest limit in force."""
    if work < 2 * _WORK_PER_THREAD or _serial.get():
        return 1
    limits = filter(None, [library.num_threads for library in _libraries()])
    return int(min(_cores(), work // _WORK_PER_THREAD, *limits))


@functools.cache
def _pool() -> ThreadPoolExecutor:
    """Return the threads that all callers share. They start on demand, and are kept."""
    return ThreadPoolExecutor(_cores(), "sksqr")


def _offer(job: Callable[[], None], count: int) -> None:
    """Ask some threads to help. They may come late or never, and the caller then does the work."""
    try:
        for _ in range(count):
            _pool().submit(copy_context().run, job)
    except RuntimeError:  # Python is shutting down, or the system allows no more threads.
        _pool.cache_clear()  # The job would stay in this pool's queue, with the caller's arrays.


def _reset_after_fork() -> None:
    """Forget the parent's threads, which do not exist in the child. It may get other cores, too."""
    _pool.cache_clear()
    _cores.cache_clear()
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
        _offer(assist, min(threads, len(tasks)) - 1)
        copy_context().run(work)
        while len(results) < len(tasks) and not errors:
            finished.get()
    except CancelledError as error:  # Another thread's error, which is the cause, came first.
        errors.append(error)
    except BaseException:
        errors.append(CancelledError())
        raise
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

    try:
        # Python would wait for one of the pool's threads before it exits, but not for a daemon.
        threading.Thread(target=call, name="sksqr", daemon=True).start()
    except RuntimeError:  # As in `_offer`.
        call()
    return future.result()
