"""Null vectors of a Gram matrix whose long rows U were kept out of the elimination.

The elimination finds those of the short rows alone. See
`test_long_rows_are_kept_out_of_the_factor` in tests/solve/test_sparse_route.py.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from ..._kernels import csr
from ..._kernels.csr import SparseDD
from ..._kernels.echelon import PivotRule
from ..._solve.null_space import OVERRIDING, NullSpace


def unseen_by(U: SparseDD, null: NullSpace) -> NullSpace:
    """Return the combinations of these vectors that the long rows do not see either."""
    N, n = null.vectors, U.width
    if not len((images := N @ U.T).hi):
        return null
    # With U·v as further entries, a vector that frees one of those takes it out of all the others.
    entries = replace(images, columns=images.columns + np.uint32(n), width=n + U.height)
    extended = replace(
        null,
        vectors=csr.total([replace(N, width=entries.width), entries]),
        norms=np.append(null.norms, np.ones(U.height)),
        residuals=np.zeros(len(null)),  # They count as exact, so that none loses a small entry.
    )
    # The vectors that U sees best go first, and among them short ones, which cause less fill.
    sizes = np.maximum(extended.growths * np.sqrt(N.lengths), np.finfo(float).tiny)
    order = qr(images.rounded().toarray().T / sizes, mode="r", pivoting=True)[1]
    biases = np.append(np.zeros(n), np.full(U.height, 2 * OVERRIDING))
    extended = extended.take(order).rebased(PivotRule(biases, OVERRIDING, least_share=null.tol))
    rest = extended[extended.free < n]
    N = replace(rest.vectors.where(rest.vectors.columns < n), width=n)
    return replace(rest, vectors=N, norms=null.norms, residuals=np.full(len(rest), np.nan))
