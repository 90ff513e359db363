"""Run serial kernels side by side, on as many threads as threadpoolctl allows."""

import contextlib
import functools
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Result = TypeVar("Result")

# Waking a thread takes as long as about this many multiply-adds, so less is not worth one.
_WORK_PER_THREAD = 1_000_000
_MOST_THREADS = 1024  # For all concurrent callers together.

# A fork waits for this lock. It is held while Numba compiles and while the loaded libraries are
# searched, since both take locks of their own that nobody would release in the child.
NO_FORK = threading.RLock()

_serial: ContextVar[bool] = ContextVar("serial", default=False)
_cancelled: ContextVar[threading.Event | None] = ContextVar("cancelled", default=None)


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


def _reset_after_fork() -> None:
    """Forget the parent's other threads, which do not exist in the child."""
    _executor.cache_clear()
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
    cancelled = _cancelled.get()
    if cancelled is not None and cancelled.is_set():
        raise CancelledError


def run(function: Callable[[Task], Result], tasks: Sequence[Task], threads: int) -> list[Result]:
    """Return function(task) for each task, in order. The calling thread is one of the `threads`."""
    if threads == 1 or len(tasks) == 1:
        return [function(task) for task in tasks]
    results: dict[int, Result] = {}
    waiting, cancelled = queue.SimpleQueue[int | None](), threading.Event()
    for i in [*range(len(tasks)), *[None] * threads]:
        waiting.put(i)

    def work() -> None:
        _serial.set(True)
        _cancelled.set(cancelled)
        try:
            with contextlib.suppress(CancelledError):
                while (i := waiting.get()) is not None:
                    checkpoint()
                    results[i] = function(tasks[i])
        except BaseException:
            cancelled.set()
            raise

    try:
        others = [_executor().submit(copy_context().run, work) for _ in range(threads - 1)]
        copy_context().run(work)
        for other in others:
            other.result()
    finally:
        cancelled.set()
    return [results[i] for i in range(len(tasks))]


@functools.cache
def _executor() -> ThreadPoolExecutor:
    """Threads are made on demand and kept, because starting one can take a millisecond."""
    return ThreadPoolExecutor(_MOST_THREADS, "sksqr")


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

    threading.Thread(target=call, name="sksqr", daemon=True).start()
    return future.result()
