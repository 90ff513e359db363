"""What `verbose` prints."""

import time
from collections.abc import Callable

_SECONDS_BETWEEN_UPDATES = 1.0


class Log:
    """Prints the stages of one fit, and the progress of those that take long."""

    def __init__(self, verbose: int = 0, name: str = "sksqr") -> None:
        self.verbose = verbose
        self._name = name
        self._start = self._last = time.perf_counter()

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
