"""Notice rows of Q that are far longer than any training row's can be.

Since Qᵀ·diag(w)·Q ≤ I, a training row has ‖q‖² ≤ 1/w before whitening.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._kernels.powers import ldexp
from ._rows.moments import largest_entries
from ._rows.reader import Reader
from ._runtime import threads
from ._runtime.jit import Floats, Integers
from ._runtime.warn import ExtrapolationWarning, warn

# In ‖q‖². Ordinary held-out rows pass the training rows' bound a few times over, not this far.
_FAR = 100
_TINY = 10_000  # BLAS sums the squares of this many entries in microseconds, and wakes no thread.
_COST_OF_BOUND = 200_000  # The entries of Q that could be read instead.


class ExtrapolationCheck:
    """The check for one call of `transform`, where Q = ([1, X] / 2**exponents)·T.

    `longest` is the greatest ‖q‖ that a training row could have. A Dask array is checked as its
    chunks are computed, and only the first to fail in each process warns.
    """

    def __init__(self, T: Floats, exponents: Integers, longest: float, *, by_chunks: bool) -> None:
        self.T, self.exponents, self.longest, self.by_chunks = T, exponents, longest, by_chunks
        self.limit = math.sqrt(_FAR) * longest
        self._first: dict[str, object] = {}

    def __call__(self, Q: NDArray[Any], reader: Reader, surveys: list[Floats]) -> None:
        if Q.size <= _TINY and math.sqrt(np.vdot(Q, Q)) <= self.limit:
            return
        with np.errstate(over="ignore", invalid="ignore"):
            # Reading a large Q again takes time. The bound reads only T, and mostly settles it.
            if Q.size > self.T.size + _COST_OF_BOUND and self._bound(reader, surveys) <= self.limit:
                return
            squares = _row_squares(Q)
            n_far = int(np.count_nonzero(squares > self.limit * self.limit))
            if n_far and self._first.setdefault("to warn", me := object()) is me:
                self._warn(n_far, squares)

    def _bound(self, reader: Reader, surveys: list[Floats]) -> float:
        """Bound every ‖q‖ by Σ |xⱼ|·‖row j of T‖, over as many columns as one row can fill."""
        largest = np.max([largest_entries(survey) for survey in surveys], axis=0)
        largest[: reader.ones] = 1.0
        terms = ldexp(largest, -self.exponents) * np.sqrt(_row_squares(self.T))
        if reader.is_sparse and terms.sum() > self.limit:
            filled = reader.ones + int(np.diff(reader.X.indptr).max())
            terms = np.sort(terms)[::-1][:filled]
        return float(terms.sum())

    def _warn(self, n_far: int, squares: Floats) -> None:
        where = "one chunk of X" if self.by_chunks else "X"
        warn(
            f"{n_far:,} of the {len(squares):,} rows in {where} {'lies' if n_far == 1 else 'lie'} "
            f"far outside the training data: row {squares.argmax()} has "
            f"{squares.max() / self.longest / self.longest:.2g} times the greatest leverage that a "
            "training row could have. A model fitted on Q may predict wildly there. Check those "
            "rows and their units, raise reg_covar (try 0.1, on columns of similar scale), or use "
            "QRLeastSquares(alpha=...) on X.",
            ExtrapolationWarning,
        )


def _row_squares(A: NDArray[Any]) -> Floats:
    def squares(rows: NDArray[Any]) -> Floats:
        result: Floats = np.einsum("ij,ij->i", rows, rows, dtype=np.float64)
        return result

    count = threads.thread_count(A.size)
    if count == 1:
        return squares(A)
    return np.concatenate(threads.run(squares, np.array_split(A, count), count))
