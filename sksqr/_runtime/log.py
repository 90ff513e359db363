"""What `verbose` prints, and the notice that a first fit is compiling."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_SECONDS_BETWEEN_UPDATES = 1.0


class Log:
    """Prints the stages of one fit, and the progress of those that take long."""

    def __init__(self, verbose: int = 0, name: str = "sksqr") -> None:
        self.verbose = verbose
        self._name = name
        self._start = self._last = time.perf_counter()

    @contextlib.contextmanager
    def as_current(self) -> Iterator["Log"]:
        """Take the notice of compiling, which comes from code that is handed no log."""
        token = _current.set(self)
        try:
            yield self
        finally:
            _current.reset(token)

    def say(self, text: str, *values: object) -> None:
        """Print a line, with any `values` in its braces. A quiet fit then formats nothing."""
        if self.verbose:
            self._last, text = time.perf_counter(), text.format(*values) if values else text
            print(f"[{self._name} {self._last - self._start:7.2f} s] {text}", flush=True)

    def progress(self, text: str) -> None:
        """Say something if nothing has been said for a while."""
        if self.verbose and time.perf_counter() - self._last >= _SECONDS_BETWEEN_UPDATES:
            self.say(text)

    def counter(self, n_rows: int) -> Callable[[int], None]:
        """Return a function that any thread may tell of the rows it has read."""
        counts: list[int] = []

        def advance(count: int) -> None:
            if self.verbose:
                counts.append(count)
                self.progress(f"read {sum(counts) / n_rows:.0%} of the rows")

        return advance


SILENT = Log()

_COMPILING = "compiling kernels for first use, which takes some seconds"
_current: ContextVar[Log] = ContextVar("log", default=SILENT)
_has_announced = False


def announce_compiling() -> None:
    """Explain the wait, once in a process: under `verbose`, or else on a terminal."""
    global _has_announced
    if _has_announced:
        return
    if (log := _current.get()).verbose:
        _has_announced = True
        log.say(_COMPILING)
        return
    with contextlib.suppress(AttributeError, ValueError, OSError):  # No stderr, or a closed one.
        if sys.stderr.isatty():
            _has_announced = True
            print(f"sksqr: {_COMPILING}", file=sys.stderr, flush=True)
