"""What `QRFactor` shows of its factor: Q and R, whatever that takes, and the null space."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._fit.data import read
from .._fit.fit import factorise
from .._kernels.echelon import PivotRule
from .._kernels.powers import unscaled
from .._q_and_r.operator import assembled, q_and_r
from .._rows.local import LocalRows
from .._rows.reader import Matrix, Reader
from .._rows.sparse_moments import SparseMoments
from .._runtime.jit import Floats
from .._solve.factor import Factor
from .._solve.null_space import NullSpace
from .._solve.options import Options


class Refactored:
    """The `QAndR` of a factor that has no triangle, or whose kept columns span X only roughly.

    Columns that span X well are factored again, with any long rows folded in.
    """

    def __init__(self, X: Matrix, null: NullSpace, options: Options) -> None:
        kept = np.ones(X.shape[1], np.bool_)
        kept[null.rebased(PivotRule(null.by_size(slice(None)))).free] = False
        columns = np.flatnonzero(kept)
        rows = LocalRows(Reader(X if kept.all() else X[:, columns]))
        moments = read(rows, options)
        moments = moments.folded() if isinstance(moments, SparseMoments) else moments
        # They passed the rank test once, and must not fail it narrowly in another order.
        factor = factorise(moments, rows, replace(options, tol=0.0))
        if not factor.kept.all():
            raise np.linalg.LinAlgError(
                f"The rank of X is {len(columns):,} or {np.count_nonzero(factor.kept):,}, "
                "depending on the order of its columns, so Q and R are not determined. Raise tol."
            )
        inner = q_and_r(rows.reader.X, factor)
        assert inner is not None  # It has no long rows and no dropped columns.
        self.X, self.inner, self.rank = X, inner, inner.rank
        self.order = np.append(columns[inner.order], np.flatnonzero(~kept))

    def times(self, V: Floats) -> Floats:
        return self.inner.times(V)

    def transposed_times(self, B: Floats) -> Floats:
        return self.inner.transposed_times(B)

    def R(self) -> Any:
        R = self.inner.R().tocoo()
        entries = R.data, R.row, self.order[R.col]
        return assembled(self.X, self, [entries], self.order[self.rank :])


def null_basis(factor: Factor) -> Any:
    """Return the null vectors as the columns of a CSC matrix, each with a 1 in its free column."""
    null = factor.null
    N, exponents = null.vectors, factor.gram.exponents
    units = exponents[null.free].repeat(N.lengths) - exponents[N.columns]
    arrays = (
        unscaled(N.hi, units, "A null vector"),
        N.columns.astype(np.int32),
        N.starts.view(np.int32).copy(),
    )
    basis = sparse.csc_array(arrays, (N.width, N.height))
    basis.sort_indices()
    return basis
