"""Products with a dense Gram matrix: centred, and between triangular matrices."""

import numpy as np

from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.dd import DD, as_slice, less_outer
from .._kernels.norms import column_squares
from .._kernels.powers import ldexp
from .._kernels.product import negligible
from .._rows.gram import NOISE, Gram, LinearMap
from .._runtime.jit import Floats, Integers


def embedded(V: DD, columns: Integers, width: int) -> DD:
    """Give combinations of some of A's columns a row for every column."""
    if len(columns) == width:
        return V
    full = DD.zeros(width, V.shape[1])
    full[columns] = V
    return full


def scaled_means(gram: Gram[DD]) -> DD:
    """Return the coefficient of the ones in each column of A, as one row."""
    return gram.G[:1] / gram.G[:1, :1]


def column_means(gram: Gram[DD]) -> Floats:
    """Return the means of X's columns, in the caller's units."""
    exponents = gram.exponents[gram.features] - gram.exponents[0]
    return ldexp(scaled_means(gram).hi[0, gram.features], exponents)


def centred(gram: Gram[DD], left: Integers, right: Integers) -> DD:
    """Return a block of G. If A has ones, it is that of the columns less their means."""
    block = gram.G.submatrix(left, right)
    if not gram.ones:
        return block
    return less_outer(block, gram.G[:1, as_slice(left)], scaled_means(gram)[:, as_slice(right)])


def gram_of_product(gram: Gram[DD], T: DD, columns: Integers, shortest: float) -> Floats:
    """Return the upper triangle of TᵀGT, the Gram matrix of W = A[:, columns]·T.

    No column of W may have a squared norm much below `shortest`.
    """
    G, slack = gram.G.submatrix(columns, columns), shortest * negligible(len(columns))
    # Tᵀ magnifies the errors in G·T. Above its diagonal G·T is small, if T is nearly right.
    growth = column_squares(T.hi, gram.norms[columns] ** 2).max(initial=1.0) ** 0.5
    GT = G.T.times(T, upper=True, plain_below=slack / growth)  # Gᵀ is G, and packs faster.
    return T.T.times(GT, upper=True, plain_below=slack).hi


def mend_by_rows(gram: Gram[DD], by_rows: LinearMap, H: Floats, T: DD, columns: Integers) -> int:
    """Recompute from the rows the columns of H = TᵀGT that G's noise spoils, and count them."""
    noise = NOISE * column_squares(T.hi, gram.norms[columns] ** 2)
    hard = (noise > UNIT_ROUNDOFF * H.diagonal()).nonzero()[0]
    if not len(hard):
        return 0
    GT = by_rows(embedded(T[:, hard], columns, gram.width))[columns]
    H[:, hard] = exact = (T.T @ GT).hi
    H[hard] = exact.T
    H[:] = np.triu(H)
    return len(hard)
