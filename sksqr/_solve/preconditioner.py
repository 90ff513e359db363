"""M = XᵀX + sI, factored sparsely by SuperLU, unless that would take too much time or memory.

The null vectors of X are eigenvectors of M, so M⁻¹ keeps iterates in X's row space. That is what
makes the iterative solution the one of least norm. It stays true when rows are left out of M.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu, splu

from .._kernels.symbolic import count_columns, place_subtrees
from .._rows.operator import Operator, dot
from .._rows.reader import as_indices
from .._runtime import memory
from .._runtime.jit import Floats, Integers
from .._runtime.threads import interruptibly

_MOST_GRAM_ENTRIES = 2e7
_MOST_FACTOR_ENTRIES = 5e7
_BYTES_PER_ENTRY = 40  # SuperLU keeps both L and U, and grows its arrays by copying.
_MOST_FACTOR_WORK = 3e10  # Multiply-adds; SuperLU takes tens of seconds for these.
# Each row left out of M costs a few more steps, so only this many are.
_MOST_DENSE_ROWS = 200
# With this few columns even a full factor is cheap.
FEW_COLUMNS = 1000
# Minimum degree takes seconds at worst up to this bandwidth, but minutes on wider random graphs.
_WIDEST_FOR_MINIMUM_DEGREE = 4000

# Symmetric mode without pivoting makes LU a Cholesky factorisation.
_SUPERLU = {
    "diag_pivot_thresh": 0,
    "options": {"SymmetricMode": True},
    "panel_size": 16,
    "relax": 1,
}


class TooLargeError(Exception):
    """Says why there is no factor."""


def factorise(operator: Operator, shifts: Floats) -> Callable[[Floats], Floats]:
    """Return v ↦ M⁻¹v for M = G + diag(shifts), with G the operator's Gram matrix."""
    B, roots = _without_dense_rows(operator)
    n = B.shape[1]
    lengths = np.diff(B.indptr)
    reach = np.bincount(B.indices, np.repeat(lengths, lengths), n)
    if (entries := np.minimum(reach, n).sum()) > _affordable(_MOST_GRAM_ENTRIES):
        raise TooLargeError(f"XᵀX may have {entries:.1e} non-zeros")
    K = sparse.csr_array(B.T.tocsr() @ B + sparse.diags_array(shifts))

    for order in _orders(K):
        if (postorder := _analyse(K[order][:, order])) is not None:
            break
    else:
        raise TooLargeError("the factor of XᵀX + sI would fill in")
    order = order[postorder]
    factor = interruptibly(
        lambda: splu(_for_superlu(K[order][:, order]), permc_spec="NATURAL", **_SUPERLU)
    )
    undo = _inverse(order)

    def solve(v: Floats) -> Floats:
        solution: Floats = factor.solve(v[order], "T")[undo]  # "T" is the faster of two equal ways.
        return solution

    # Centring takes W·μμᵀ from the Gram matrix, which Sherman and Morrison's formula undoes.
    means = operator.means_of(B, roots) * math.sqrt(dot(roots, roots))
    if not means.any():
        return solve
    u = solve(means)
    scale = 1 / (1 - dot(means, u))
    return lambda v: solve(v) + (scale * dot(u, v)) * u


def _without_dense_rows(operator: Operator) -> tuple[Any, Floats]:
    """Leave out the few rows that would each fill a large block of XᵀX."""
    B, n = operator.B, operator.B.shape[1]
    is_dense = np.diff(B.indptr) > 2 * math.sqrt(n)
    if n <= FEW_COLUMNS or not 0 < is_dense.sum() <= min(_MOST_DENSE_ROWS, len(is_dense) // 2):
        return B, operator.roots
    return B[~is_dense], operator.roots[~is_dense]


def _orders(K: Any) -> Iterator[Integers]:
    """Yield fill-reducing orders, the most promising first. Dense columns always come last."""
    degrees = np.diff(K.indptr)
    is_dense = degrees > 10 * math.sqrt(len(degrees))
    others, dense = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
    if not len(others):
        yield dense
        return
    rest = K[others][:, others] if len(dense) else K
    banded = reverse_cuthill_mckee(rest, symmetric_mode=True)
    position = _inverse(banded)
    bandwidth = (position - np.minimum.reduceat(position[rest.indices], rest.indptr[:-1])).max()
    if bandwidth <= _WIDEST_FOR_MINIMUM_DEGREE:
        # SciPy gives SuperLU's order only with a factor, so ask for one that keeps nothing.
        diagonal_only = {"drop_tol": math.inf, "fill_factor": 1, "panel_size": 1}
        places = spilu(
            _for_superlu(rest), permc_spec="MMD_AT_PLUS_A", **(_SUPERLU | diagonal_only)
        ).perm_c
        yield np.concatenate([others[_inverse(places)], dense])
    yield np.argsort(degrees, kind="stable")  # Nearly the best for fixed effects.
    yield np.concatenate([others[banded], dense])  # The best for trees.


def _analyse(K: Any) -> Integers | None:
    """Return a postorder of K's elimination tree, or None if its factor would be too large.

    A postorder has the same fill and better locality. SuperLU's symmetric mode omits it.
    """
    n = K.shape[0]
    parent, visitor, counts = np.zeros((3, n), np.uint32)
    pattern, limit = (
        (as_indices(K.indptr), as_indices(K.indices)),
        _affordable(_MOST_FACTOR_ENTRIES),
    )
    if not count_columns(*pattern, int(limit), parent, visitor, counts):
        return None
    if np.square(counts, dtype=np.float64).sum() > _MOST_FACTOR_WORK:
        return None
    place_subtrees(parent, counts, visitor)
    return _inverse(visitor.astype(np.int64))


def _inverse(order: Integers) -> Integers:
    inverse = np.empty(len(order), np.int64)
    inverse[order] = np.arange(len(order))
    return inverse


def _affordable(entries: float) -> float:
    return min(entries, memory.available() / _BYTES_PER_ENTRY)


def _for_superlu(K: Any) -> Any:
    """Read a symmetric CSR matrix as CSC, with the 32-bit indices that SuperLU needs."""
    arrays = K.data.copy(), K.indices.astype(np.intc), K.indptr.astype(np.intc)
    return sparse.csc_array(arrays, K.shape)
