"""Factor only enough columns of a wide X to span it, and solve for the others.

A column that its kept predecessors give changes nothing for the columns after it. So the usual
factor of a subset keeps what that of all X would, if every column outside the subset is such a one.
Plain doubles guess the subset, solves on the rows check it, and it grows until the check passes.
This takes O(m²n) for m rows and n columns, where XᵀX would take O(n³).
"""

from dataclasses import replace
from functools import reduce

import numpy as np

from .._cholesky_qr.dense import embedded
from .._factors.dense import by_cholesky_qr, dense_factor
from .._kernels.csr import SparseDD, stack
from .._kernels.dd import DD
from .._kernels.powers import powers_of_two
from .._rows.gram import sparse_gram
from .._rows.local import LocalRows
from .._rows.moments import DOUBLE_TOL
from .._rows.reader import Reader
from .._rows.sparse_moments import sparse_moments
from .._runtime import memory, threads
from .._runtime.jit import Floats, Integers, Mask
from .._solve import doubtful
from .._solve.centring import centred_norms
from .._solve.columns import NO_COLUMNS, column_norms
from .._solve.factor import Factor
from .._solve.null_space import NullSpace
from .._solve.null_vectors import cleaned, with_null_vectors
from .._solve.options import Options
from .._solve.problem import Problem
from .._solve.small_rows import is_contradicted

_FEW_COLUMNS = 100  # Up to here, factoring all of them takes no longer than checking a subset.
_BYTES_PER_ENTRY = 150  # Of X as a dense array. The rows and the null vectors are each held twice.
_PLAIN_NOISE = 1e-13  # What Gram–Schmidt may leave of a dependent column of norm 1.
_GUESSED_AT_ONCE = 64  # Columns. Each one that is picked updates the others on its own.
_SOLVED_AT_ONCE = 2**18  # Entries of X, which keeps the work space of a solve in the cache.


def suits(reader: Reader) -> bool:
    """Whether X has more columns than rows, and XᵀX would be about as large as a dense X."""
    X, n = reader.X, reader.n_features
    if not 0 < reader.statistics()["n_rows"] < n or n <= _FEW_COLUMNS:
        return False
    row_length = (X.nnz if reader.is_sparse else np.count_nonzero(X)) / reader.n_rows
    return bool(row_length**2 > n)


def by_spanning_columns(rows: LocalRows, options: Options) -> Factor:
    """Return a factor of the kept columns, with a null vector for each of the others."""
    m, n = rows.reader.statistics()["n_rows"], rows.reader.n_features
    memory.require(_BYTES_PER_ENTRY * float(m) * n, "Solving for X's columns", "")
    design = _Design(rows, options)
    gram = design.problem.gram
    everything = np.arange(gram.width)
    # The column with the largest spread sets the scale by which a residue is told.
    with np.errstate(divide="ignore"):
        largest = (np.log2(design.spreads) + gram.exponents)[gram.features].argmax()
    subset = np.union1d(everything[: gram.ones], gram.ones + largest)
    subset = np.union1d(subset, design.likely_kept(NO_COLUMNS, everything))
    while True:
        factor = design.factor_of(subset)
        outside = np.setdiff1d(everything, subset)
        parts, is_dependent = design.solved(factor, outside, design.follows_order(factor))
        if is_dependent.all():
            return replace(factor, null=_stacked([factor.null, *parts]))
        # The guess has failed on these before. Taking in half as many again bounds the rounds.
        left, count = outside[~is_dependent], len(subset) // 4 + 1
        guess = design.likely_kept(np.flatnonzero(factor.kept), left)
        subset = reduce(np.union1d, [subset, guess, left[:count], left[:: len(left) // count + 1]])


def _stacked(parts: list[NullSpace]) -> NullSpace:
    """Return the sum of these at their loosest tol. Adding them in turn would copy each often."""
    return NullSpace(
        stack([null.vectors for null in parts], len(parts[0].norms)),
        np.concatenate([null.free for null in parts]),
        np.concatenate([null.residuals for null in parts]),
        parts[0].norms,
        max(null.tol for null in parts),
    )


class _Design:
    """A = [1, X] with its rows weighted and its columns scaled. Its Gram matrix is never formed."""

    def __init__(self, rows: LocalRows, options: Options) -> None:
        self.reader, self.options = rows.reader, options
        self.data = sparse_moments(rows, longest=0)
        gram = sparse_gram(self.data, tol=DOUBLE_TOL if options.tol is None else options.tol)
        self.problem, self.A = Problem(gram, rows), gram.U.dense()
        self.spreads = centred_norms(gram)

    def likely_kept(self, kept: Integers, columns: Integers) -> Integers:
        """Guess by Gram–Schmidt which of these columns add to the kept ones, in order."""
        order, height = np.append(kept, columns), self.A.shape[0]
        Q, picked = np.empty((height, height)), list[int]()
        floors = np.maximum(doubtful.ISOLATED * self.spreads, _PLAIN_NOISE)
        for first in range(0, len(order), _GUESSED_AT_ONCE):
            threads.checkpoint()
            some, known = order[first : first + _GUESSED_AT_ONCE], Q[: len(picked)]
            B = self.A.hi[:, some].T
            B = B - (B @ known.T) @ known
            while len(picked) < height:
                lengths = column_norms(B.T)
                if not (is_new := lengths > floors[some]).any():
                    break
                j = int(is_new.argmax())
                q = B[j] - (Q[: len(picked)] @ B[j]) @ Q[: len(picked)]
                q = Q[len(picked)] = q / np.linalg.norm(q)
                picked.append(some[j])
                some, B = some[j + 1 :], B[j + 1 :] - np.outer(B[j + 1 :] @ q, q)
            else:
                break
        return np.array(picked, np.int64)

    def factor_of(self, subset: Integers) -> Factor:
        """Factor some columns, with any ones among them, and return that in all of A's."""
        reader, gram = self.reader, self.problem.gram
        memory.require_dense_factor(len(subset), "")
        X = reader.X[:, subset[gram.ones :] - gram.ones]
        rows = LocalRows(Reader(X, None, reader.weights, gram.ones))
        own = with_null_vectors(by_cholesky_qr(rows.moments(), rows, self.options), rows)

        # A norm that rounds to a power of two can have been scaled by either of two exponents.
        scale = powers_of_two(gram.exponents[subset] - own.gram.exponents)
        T = embedded(own.T.scaled(scale[:, None]), subset, gram.width)
        N, free = own.null.vectors, own.null.free
        N = N.scaled(scale[N.columns] / scale[free][N.rows])
        N = replace(N, columns=subset[N.columns].astype(np.uint32), width=gram.width)
        null = NullSpace(N, subset[free], own.null.residuals, gram.norms, own.null.tol)
        return replace(dense_factor(self.problem, T, subset[own.kept]), null=null)

    def follows_order(self, factor: Factor) -> bool:
        """Whether the rank test kept to the caller's order, which gives way if it must pivot."""
        N, free = factor.null.vectors, factor.null.free
        has_later = N.over_rows(np.maximum, N.columns, 0) > free
        return bool(self.solved(factor, free[has_later], in_order=True)[1].all())

    def solved(
        self, factor: Factor, columns: Integers, in_order: bool
    ) -> tuple[list[NullSpace], Mask]:
        """Take the kept columns out of these, or under `in_order` only those that come earlier.

        Return the vectors in batches, and mark the columns that they show to be dependent.
        """
        gram, kept = self.problem.gram, np.flatnonzero(factor.kept)
        A = self.A[:, kept]
        T = _refined(factor.T[kept], A)
        Q = A @ T
        size = max(_SOLVED_AT_ONCE // A.shape[0], len(kept), 1)  # Each batch packs Q and T again.
        pieces, verdicts = [], [np.empty(0, np.bool_)]
        for first in range(0, len(columns), size):
            free = columns[first : first + size]
            B = self.A.submatrix(np.arange(A.shape[0]), free)
            C = B.T @ Q
            if in_order:
                C.parts[:, kept > free[:, None]] = 0.0
            Z = C @ T.T
            misses = column_norms((B - A @ Z.T).hi)
            null = NullSpace.of(_with_free_columns(-Z, kept, free, gram.width), free, gram)
            null, is_dependent = self._judged(null, misses, factor)
            pieces.append(null)
            verdicts.append(is_dependent)
        return pieces, np.concatenate(verdicts)

    def _judged(self, null: NullSpace, misses: Floats, factor: Factor) -> tuple[NullSpace, Mask]:
        """Apply the rank test and the rule for rounding to some vectors, given each ‖A·v‖."""
        problem, data, tol = self.problem, self.data, self.problem.gram.tol
        ratios = misses / np.maximum(null.growths, np.finfo(float).tiny)
        null = null.with_residuals(ratios)
        is_dependent = (ratios <= tol) & ~null.is_unreproduced
        if self.options.tol is None and (ratios > tol).any():
            loose = replace(null, tol=max(doubtful.ISOLATED, data.default_tol))
            is_rounding = (ratios > tol) & ~loose.is_unreproduced
            is_rounding &= doubtful.is_rounded(loose, misses, factor, data)
            is_rounding &= doubtful.is_doubtful(loose, factor, data)
            if is_rounding.any() and not is_contradicted(loose[is_rounding], problem, data):
                null, is_dependent = loose, is_dependent | is_rounding
        null = cleaned(null, factor, problem)
        ratios = np.where(ratios > DOUBLE_TOL, ratios, null.residuals)
        return null.with_residuals(ratios), is_dependent


def _refined(T: DD, A: DD) -> DD:
    """Double the digits to which A·T is orthonormal, by a Newton step that keeps T triangular."""
    Q = A @ T
    E = (Q.T @ Q - DD.of(np.eye(T.shape[1]))).hi
    return T - T.times(np.triu(E) - np.diag(E.diagonal() / 2))


def _with_free_columns(Z: DD, kept: Integers, free: Integers, width: int) -> SparseDD:
    """Return the rows that are Z's in the kept columns, and 1 in a free column each."""
    N = SparseDD.of(Z.beside(DD.of(np.ones((len(free), 1)))))
    columns = np.append(kept, 0).astype(np.uint32)[N.columns]
    columns[N.starts[1:] - 1] = free
    return replace(N, columns=columns, width=width)
