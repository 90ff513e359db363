"""Triangles on random elimination trees, against dense arithmetic and exact fractions."""

import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_limits

from sksqr._kernels.csr import SparseDD
from sksqr._kernels.dd import DD
from sksqr._runtime.log import SILENT
from sksqr._sparse.product import in_batches
from sksqr._sparse.tree import Tree
from sksqr._sparse.triangle import TreeTriangle

from exact import fractions, relative_error


def problem(seed, n, per_row=3):
    """Return a definite matrix in the numbering of its tree, the same as CSR, and the tree."""
    rng = np.random.default_rng(seed)
    m = n * per_row // 4 + 1
    places = np.repeat(np.arange(m), per_row), rng.integers(n, size=m * per_row)
    X = sparse.csr_array((rng.standard_normal(m * per_row), places), (m, n))
    dense = (X.T @ X).toarray() + np.eye(n)
    G = SparseDD.of(DD.of(dense))
    tree = Tree.of(G, np.argsort(G.lengths, kind="stable"))
    return dense[np.ix_(tree.order, tree.order)], G, tree


def as_dense(triangle):
    """Return the two parts, each as a square array."""
    tree, n = triangle.tree, len(triangle.tree)
    entries, A, at, parents = triangle.unpadded(), np.zeros((2, n, n)), 0, tree.parents.tolist()
    for j in range(n):
        path = [j]
        while parents[path[-1]] < n:
            path.append(parents[path[-1]])
        A[: len(entries), j, path[::-1]] = entries[:, at : at + len(path)]
        at += len(path)
    return A


def exactly(triangle):
    return sum(map(fractions, as_dense(triangle)))


def test_the_tree_is_that_of_the_factors_pattern():
    dense, _, tree = problem(0, 150, 2)
    pattern = dense != 0
    for j, parent in enumerate(tree.parents):
        later = j + 1 + np.flatnonzero(pattern[j, j + 1 :])
        pattern[np.ix_(later, later)] = True
        assert parent == min(later, default=150)
    assert np.count_nonzero(tree.parents == 150) > 1


# The largest is cut into pieces, which threads share.
@pytest.mark.parametrize(
    ("n", "per_row", "n_threads"),
    [(1, 1, 1), (9, 3, 1), (70, 2, 1), (200, 4, 1), (900, 6, 1), (900, 6, 3)],
)
def test_plain_operations(n, per_row, n_threads):
    dense, G, tree = problem(n, n, per_row)
    shifts = np.linspace(1, 2, n)
    with threadpool_limits(n_threads):
        R = TreeTriangle.upper(tree, G).cholesky(shifts, SILENT)
        inverse = R.inverse(SILENT)
        T = inverse.extended()
        H = T.transposed_times(T.after(G, SILENT), False, SILENT)
        T.multiply_by_one_plus(R, False, SILENT)
    right = np.linalg.cholesky(dense + np.diag(shifts)).T
    right_inverse = np.linalg.inv(right)
    assert relative_error(as_dense(R)[0], right) < 1e-15
    assert relative_error(as_dense(inverse)[0], right_inverse) < 3e-15
    assert relative_error(as_dense(H)[0], np.triu(right_inverse.T @ dense @ right_inverse)) < 5e-15
    assert relative_error(as_dense(T)[0], right_inverse + np.eye(n)) < 3e-15
    assert relative_error(R.column_squares(shifts), shifts @ right**2) < 1e-15
    assert relative_error(R.row_squares(), (right**2).sum(axis=1)) < 1e-15
    starts, columns, values = R.as_factor_of(G)
    assert values.all()
    assert np.array_equal(sparse.csr_array((values, columns, starts)).toarray(), as_dense(R)[0])
    shifts[n // 2] = -2 * dense[n // 2, n // 2]
    assert TreeTriangle.upper(tree, G).cholesky(shifts, SILENT) is None


def test_double_double_operations(rng):
    dense, G, tree = problem(1, n := 38, 5)
    R = TreeTriangle.upper(tree, G).cholesky(np.zeros(n), SILENT)
    T = R.extended().inverse(SILENT)

    def assert_close(found, right):
        assert np.abs(found - right).max() < 1e-30 * np.abs(right).max()

    t, r = exactly(T), exactly(R)
    assert_close(r @ t, fractions(np.eye(n)))
    H = T.transposed_times(T.after(G, SILENT), True, SILENT)
    assert_close(exactly(H), np.triu(t.T @ (fractions(dense) @ t)))
    B = rng.standard_normal((n, 2))
    for transposed, matrix in ((False, t), (True, t.T)):
        found = T.times(DD.of(B), transposed=transposed)
        assert_close(sum(map(fractions, found.parts)), matrix @ fractions(B))
    A = rng.standard_normal((6, n)) * (rng.random((6, n)) < np.linspace(0, 1, 6)[:, None])
    ((_, product),) = in_batches(SparseDD.of(DD.of(A)), T)
    assert_close(sum(map(fractions, product.dense().parts)), fractions(A[:, tree.order]) @ t)
    T.multiply_by_one_plus(R, True, SILENT)
    assert_close(exactly(T), t + fractions(np.eye(n)))
