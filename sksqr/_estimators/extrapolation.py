"""Notice rows of Q that are far longer than any training row's can be.

Since Qᵀ·diag(w)·Q ≤ I, a training row has ‖q‖² ≤ 1/w before whitening.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._runtime import threads
from .._runtime.jit import Floats
from .._runtime.warn import ExtrapolationWarning, warn

# In ‖q‖². Ordinary held-out rows pass the training rows' bound a few times over, not this far.
_FAR = 100


class ExtrapolationCheck:
    """The check for one call of `transform`.

    `longest` is the greatest ‖q‖ that a training row could have. A Dask array is checked as its
    chunks are computed, and only the first to fail in each process warns.
    """

    def __init__(self, longest: float, *, by_chunks: bool) -> None:
        self.longest, self.by_chunks, self.limit = longest, by_chunks, _FAR * longest * longest
        self._first: dict[str, object] = {}

    def __call__(self, Q: Any, bound: float) -> None:
        """Read Q again only if `bound`, which no ‖q‖² exceeds, does not settle it."""
        if bound <= self.limit:
            return
        with np.errstate(over="ignore", invalid="ignore"):
            squares = _row_squares(Q)
            n_far = int(np.count_nonzero(squares > self.limit))
            if n_far and self._first.setdefault("to warn", me := object()) is me:
                self._warn(n_far, squares)

    def _warn(self, n_far: int, squares: Floats) -> None:
        where = "one chunk of X" if self.by_chunks else "X"
        warn(
            f"{n_far:,} of the {len(squares):,} rows in {where} {'lies' if n_far == 1 else 'lie'} "
            f"far outside the training data: row {squares.argmax()} has "
            f"{squares.max() / self.longest / self.longest:.2g} times the greatest leverage that a "
            "training row could have. A model fitted on Q may predict wildly there. Check those "
            "rows and their units, raise reg_covar (to 0.1 or more, on columns of similar scale), "
            "or use QRLeastSquares(alpha=...) on X.",
            ExtrapolationWarning,
        )


def _row_squares(A: Any) -> Floats:
    if sparse.issparse(A):
        entries = np.square(A.data, dtype=np.float64), A.indices, A.indptr
        sums: Floats = sparse.csr_array(entries, A.shape) @ np.ones(A.shape[1])
        return sums

    def squares(rows: NDArray[Any]) -> Floats:
        result: Floats = np.einsum("ij,ij->i", rows, rows, dtype=np.float64)
        return result

    count = threads.thread_count(A.size)
    if count == 1:
        return squares(A)
    return np.concatenate(threads.run(squares, np.array_split(A, count), count))
