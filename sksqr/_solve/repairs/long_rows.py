"""Null vectors of a Gram matrix whose long rows U were kept out of the elimination.

The elimination finds those of the short rows alone. See
`test_long_rows_are_kept_out_of_the_factor` in tests/solve/test_sparse_route.py.
"""

from dataclasses import replace

import numpy as np

from ..._kernels import csr
from ..._kernels.csr import SparseDD
from ..._runtime.jit import Floats
from ..null_space import NullSpace


def unseen_by(U: SparseDD, null: NullSpace) -> NullSpace:
    """Return the combinations of these vectors that the long rows do not see either."""
    N, n = null.vectors, U.width
    # With U·v as further entries, a vector that frees one of those takes it out of all the others.
    images = N @ U.T
    images = replace(images, columns=images.columns + np.uint32(n), width=n + U.height)
    norms = np.append(np.maximum(null.norms, np.finfo(float).tiny), np.ones(U.height))
    extended = replace(
        null, vectors=csr.total([replace(N, width=images.width), images]), norms=norms
    )

    def visibility(null: NullSpace) -> Floats:
        N = null.vectors
        is_seen = (N.columns >= n) & (null.free < n)[N.rows] & (null.shares > null.tol)
        return is_seen * null.shares / np.sqrt(N.lengths)[N.rows]  # Short vectors cause less fill.

    extended = extended.exchanged(visibility)
    rest = extended[extended.free < n]
    N = replace(rest.vectors.where(rest.vectors.columns < n), width=n)
    return replace(rest, vectors=N, norms=null.norms)
