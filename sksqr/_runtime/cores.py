"""Wake helper threads on other cores than their caller's.

In a virtual machine, Linux often wakes a thread on the core that woke it although another is idle,
and takes many milliseconds to part the two. A short fit would then get only one core.
"""

import contextlib
import ctypes
import os
import threading
from collections.abc import Callable, Iterator


def _core_finder() -> Callable[[], int] | None:
    with contextlib.suppress(AttributeError, OSError):
        if hasattr(os, "sched_setaffinity"):
            return ctypes.PyDLL(None).sched_getcpu  # Python has no name for it.
    return None


_current_core = _core_finder()


class Placement:
    """Confines threads only while they sleep. Pinned at work, they would slow a busy machine."""

    def __init__(self) -> None:
        self._unplaced: set[int] = set()  # The sleeping threads that may wake anywhere.
        self._allowed: set[int] = set()  # The latest caller's cores.

    def make_way(self) -> None:
        """Keep the sleeping threads off this one's core, if the system permits."""
        if _current_core is None:
            return
        with contextlib.suppress(OSError, KeyError):  # Another caller may take the last thread.
            self._allowed = allowed = os.sched_getaffinity(0)
            others = allowed - {_current_core()} or allowed
            while self._unplaced:
                os.sched_setaffinity(self._unplaced.pop(), others)

    @contextlib.contextmanager
    def asleep(self) -> Iterator[None]:
        """Wait for work within this. The thread may then use all of its caller's cores."""
        self._unplaced.add(own := threading.get_native_id())
        yield
        self._unplaced.discard(own)
        if self._allowed:
            with contextlib.suppress(OSError):
                os.sched_setaffinity(0, self._allowed)
