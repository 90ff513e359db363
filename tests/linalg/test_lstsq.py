"""`linalg.lstsq`, against exact fractions and LAPACK."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from sksqr import QRLeastSquares
from sksqr.linalg import lstsq, qr_factor

import workloads
from ..helpers import one_hot, random_sparse
from exact import dense, least_squares, relative_error

SOLVERS = {"lstsq": lambda X, b: lstsq(X, b).x, "factor": lambda X, b: qr_factor(X).solve(b)}
with_both = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


@pytest.mark.parametrize("alpha", [0, 0.5])
@pytest.mark.parametrize(("m", "n", "rank"), [(12, 5, 5), (6, 6, 6), (4, 9, 4), (9, 7, 3)])
def test_is_the_exact_solution_of_least_norm(rng, layout, m, n, rank, alpha):
    X = rng.integers(-9, 10, (m, rank)) @ rng.integers(-9, 10, (rank, n))
    b = rng.standard_normal(m)
    right = least_squares(X, b, fit_intercept=False, alpha=alpha)[0]
    x, residual_norm, found_rank = lstsq(layout(X), b, alpha=alpha)
    assert relative_error(x, right) < 3e-16
    assert residual_norm == pytest.approx(np.linalg.norm(X @ right - b), rel=1e-9, abs=1e-12)
    assert (type(residual_norm), found_rank) == (float, n if alpha else rank)


@pytest.mark.parametrize("alpha", [0, 2])
@pytest.mark.parametrize("count", [0, 1, 3, 11])
def test_results_have_a_column_for_each_of_b(rng, count, alpha):
    X, B = one_hot(rng, 500, [110, 4]), rng.standard_normal((500, count)) * 1e90
    found = lstsq(X, B, alpha=alpha)
    A = np.vstack([X.toarray(), alpha**0.5 * np.eye(114)])
    right = np.linalg.pinv(A, rcond=1e-10)[:, :500] @ B
    assert (found.x.shape, found.rank) == ((114, count), np.linalg.matrix_rank(A))
    assert found.x == pytest.approx(right, abs=1e77)
    assert found.residual_norm == pytest.approx(np.linalg.norm(X @ right - B, axis=0), rel=1e-13)
    assert b"_lstsq" not in pickle.dumps(found)


def test_a_zero_matrix_explains_nothing(layout):
    x, residual_norm, rank = lstsq(layout(np.zeros((2, 3))), [3, 4])
    assert (x.tolist(), residual_norm, rank) == ([0, 0, 0], 5, 0)


def test_there_is_no_rank_without_a_factor(rng, force):
    force(quick_work=-1, most_work=-1)
    X, b = workloads.text(150, 4000, 300), rng.standard_normal(150)
    x, _, rank = lstsq(X, b)
    assert rank is None
    assert relative_error(x, X.T @ np.linalg.solve(dense(X @ X.T), b)) < 1e-10


def test_large_matrices_take_the_regressors_route(rng):
    X = workloads.grid(50)
    b = rng.standard_normal(X.shape[0])
    x, _, rank = lstsq(X, b)
    assert rank == 2499
    assert np.array_equal(x, QRLeastSquares(fit_intercept=False).fit(X, b).coef_)


def test_tol_and_float32_decide_the_rank(rng):
    a, b = rng.standard_normal((2, 50))
    X = np.column_stack([a, b, a + b + 1e-9 * rng.standard_normal(50)])
    for matrix, tol, rank in [(X, None, 3), (X, 1e-6, 2), (X.astype(np.float32), None, 2)]:
        assert lstsq(matrix, a, tol=tol).rank == qr_factor(matrix, tol=tol).rank == rank


@pytest.mark.parametrize("alpha", [0, 1])
def test_dask_arrays(rng, alpha):
    X, b = rng.standard_normal((60, 4)), rng.standard_normal(60)
    right = lstsq(X, b, alpha=alpha)
    for given in (b, da.from_array(b, 25)):
        found = lstsq(da.from_array(X, (25, 4)), given, alpha=alpha)
        assert np.hstack(found) == pytest.approx(np.hstack(right), rel=1e-14)
    with pytest.raises(ValueError, match="needs X in memory"):
        qr_factor(da.from_array(X))


def test_sparse_dask_chunks_need_no_dense_factor():
    X = sparse.vstack([sparse.eye(50_000)] * 2, format="csr")
    lazy = da.from_array(X, (50_000, 50_000), asarray=False)
    x, _, rank = lstsq(lazy, np.repeat([1.0, 3.0], 50_000))
    assert (set(x), rank) == ({2.0}, 50_000)


@with_both
def test_containers_and_dtypes(rng, solve):
    X, B = rng.integers(0, 200, (30, 4)), rng.integers(0, 9, (30, 2))
    right = solve(X.astype(float), B.astype(float))
    for kind in (pd.DataFrame, sparse.coo_matrix, sparse.csc_array, np.uint8, np.float32):
        x = solve(kind(X), kind(B))
        assert x.dtype == np.float64
        assert relative_error(x, right) < 1e-15
    assert np.array_equal(solve(X.tolist(), pd.Series(B[:, 0])), solve(X, B[:, :1])[:, 0])
    assert solve(X, B[:, :0]).shape == (4, 0)


@with_both
@pytest.mark.parametrize(("of_X", "of_b"), [(1e-200, 1e-300), (1e250, 1e305), (1, 0)])
def test_units_do_not_matter(rng, solve, of_X, of_b):
    for X in (rng.standard_normal((9, 3)), one_hot(rng, 500, [110, 4])):
        b = rng.standard_normal(X.shape[0])
        right = solve(X, b) * (of_b / of_X)
        assert solve(X * of_X, b * of_b) == pytest.approx(right, rel=1e-11, abs=0)


@with_both
@pytest.mark.parametrize(
    ("b", "message"),
    [
        (np.ones(4), r"X has 3 rows, so b must have shape \(3,\) or \(3, k\).*\(4,\)"),
        (np.ones((1, 3)), r"has shape \(1, 3\)"),
        (np.ones((3, 1, 1)), "b must have shape"),
        (1.0, "b must have shape"),
        (None, "b is None"),
        ([1, np.nan, 1], "b contains NaN"),
        ([1, np.inf, 1], "b contains infinity"),
        ([1j, 1, 1], "Complex data not supported: b"),
    ],
)
def test_a_bad_b_is_named(solve, b, message):
    with pytest.raises(ValueError, match=message):
        solve(np.eye(3), b)


@with_both
def test_a_bad_matrix_is_named(rng, solve, layout):
    for n in (3, 150):
        X = random_sparse(rng, 200, n, 0.02)
        X.data[-1] = np.nan
        with pytest.raises(ValueError, match="X contains NaN"):
            solve(layout(X), np.ones(200))
    with pytest.raises(ValueError, match="2D"):
        solve(np.ones(3), np.ones(3))


def test_bad_parameters_are_named():
    for name, value in [("alpha", -1), ("alpha", [1.0]), ("tol", 1), ("tol", np.nan)]:
        with pytest.raises(ValueError, match=f"'{name}' parameter"):
            lstsq([[1]], [1], **{name: value})
    with pytest.raises(ValueError, match="'tol' parameter"):
        qr_factor([[1]], tol="small")


@with_both
def test_the_solvers_warnings_reach_the_callers_line(solve):
    with pytest.warns(ConvergenceWarning, match="far smaller") as caught:
        solve(np.array([[1e20, -1e20], [1, 0]]), [0, 1])
    assert [warning.filename for warning in caught] == [__file__]
