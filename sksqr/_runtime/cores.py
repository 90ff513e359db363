"""Wake helper threads on other cores than their caller's.

In a virtual machine, Linux often wakes a thread on the core that woke it although another is idle,
and takes many milliseconds to part the two. A short fit would then get only one core.
"""

import contextlib
import ctypes
import os
import threading
from collections.abc import Callable
from typing import TypeAlias

Cores: TypeAlias = set[int]  # Empty if the system does not say.


def _core_finder() -> Callable[[], int] | None:
    with contextlib.suppress(AttributeError, OSError):
        if hasattr(os, "sched_setaffinity"):
            return ctypes.PyDLL(None).sched_getcpu  # Python has no name for it.
    return None


_current_core = _core_finder()


def of_caller() -> tuple[Cores, Cores]:
    """Return the cores that this thread may use, and those where its helpers should wake."""
    if _current_core is not None:
        with contextlib.suppress(OSError):
            allowed = os.sched_getaffinity(0)
            return allowed, allowed - {_current_core()} or allowed
    return set(), set()


class Placement:
    """The cores of one helper. It is confined only asleep: pinned, it would slow a busy machine."""

    def __init__(self) -> None:
        self._starter = threading.get_native_id()
        self._sleeper: int | None = None  # The helper's thread, while it sleeps.
        self._cores: Cores = set()

    def fall_asleep(self) -> None:
        self._sleeper = threading.get_native_id()

    def confine(self, cores: Cores) -> None:
        """Let the helper wake only on these cores. Any thread may call this."""
        if cores != self._cores:
            self._move(self._sleeper, cores)

    def wake(self, cores: Cores) -> None:
        """Let the helper work on these cores. It calls this itself."""
        sleeper, self._sleeper = self._sleeper, None
        self._move(sleeper, cores)

    def _move(self, thread: int | None, cores: Cores) -> None:
        # Under gevent a helper has no thread of its own, and must leave its starter's alone.
        if cores and thread is not None and thread != self._starter:
            with contextlib.suppress(OSError):
                os.sched_setaffinity(thread, cores)
                self._cores = cores
