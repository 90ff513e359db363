"""The moments of fewer columns, without the rows."""

from dataclasses import replace

import numpy as np

from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._runtime.jit import Integers
from .gram import AnyMoments
from .moments import Moments


def of_columns(moments: AnyMoments, columns: Integers) -> AnyMoments:
    """Return the moments of some of X's columns and of the first target."""
    used = np.append(columns, moments.n_design)
    statistics = moments.statistics(
        exponents=moments.exponents[used],
        survey=moments.survey[:, used],
        ones=0,
        n_features=len(columns),
        sketch=None if moments.sketch is None else moments.sketch.T.take(columns).T,
    )
    if isinstance(moments, Moments):
        gram = np.ascontiguousarray(DD(moments.gram).submatrix(columns, columns).parts)
        cross, squares = moments.cross[:, columns, :1], moments.squares[:, :1]
        return replace(moments, gram=gram, cross=cross.copy(), squares=squares.copy(), **statistics)
    places = np.full(len(moments.exponents), len(used), np.uint32)
    places[used] = np.arange(len(used))

    def narrowed(A: SparseDD) -> SparseDD:
        A = replace(A, columns=places[A.columns], width=len(used))
        return A.where(A.columns < len(used))

    upper, U = narrowed(moments.upper.take(used)), narrowed(moments.long_rows)
    return replace(moments, upper=upper, long_rows=U, **statistics)
