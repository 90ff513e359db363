"""Override the choices that the solver makes from costs.

Costs send a small matrix down the dense route. Tests and benchmarks use `forcing` to send it down
any other, where it can be checked against exact fractions.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple


class Route(NamedTuple):
    """None leaves a choice to the costs."""

    is_dense: bool | None = None  # Whether to hold and factor G as a dense matrix.
    longest_row: float | None = None  # Hold G as sparse, and keep longer rows out of it.
    factor_work: float | None = None  # The most multiply-adds for which a factor beats iterating,
    rescue_work: float | None = None  # and the most once iterating has failed.
    pivoting_work: float | None = None  # The most for dense pivoting among doubtful columns.
    steps: int | None = None  # Allowed for one run of an iteration that another method follows.


_forced = [Route()]  # The innermost comes last.


def forced() -> Route:
    return _forced[-1]


@contextlib.contextmanager
def forcing(**choices: float | None) -> Iterator[None]:
    """Fix some fields of `Route` for every thread during this block, on top of an outer one's."""
    _forced.append(forced()._replace(**choices))  # type: ignore[arg-type]
    try:
        yield
    finally:
        _forced.pop()
