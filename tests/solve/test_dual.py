"""Wide X is solved through X·Xᵀ: least norm to the last digit, with the rank."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression

from sksqr import QRLeastSquares, ShiftedCholeskyQR
from sksqr.inference import summary
from sksqr.linalg import lstsq

import exact
import workloads
from ..helpers import U
from ..routes import forcing
from exact import relative_error


def draw(seed):
    """Return wide X with dependent and empty rows and mixed units, y, and parameters."""
    rng = np.random.default_rng(seed)
    X = rng.integers(-3, 4, (9, 14)) * (rng.random((9, 14)) < 0.4)
    for row in rng.choice(9, seed % 4):
        X[row] = rng.integers(-1, 2, 2) @ X[rng.choice(9, 2)] if seed % 3 else X[row - 1]
    if seed % 5 == 0:  # The ones are in X's range, whatever its rank.
        X[:, 0] = 1 - X[:, 1]
    X = X * 2.0 ** (rng.integers(-30, 30, 14) // [30, 6, 1][seed // 4 % 3])
    weights = np.r_[0, rng.uniform(0.1, 9, 8)] if seed % 7 < 3 else None
    return X, rng.standard_normal(9), weights, bool(rng.random() < 0.7)


@pytest.mark.parametrize("seed", range(60))
def test_against_exact_fractions(seed, force):
    X, y, weights, intercept = draw(seed)
    right = QRLeastSquares(fit_intercept=intercept).fit(X, y, weights)
    force("rows")
    model = QRLeastSquares(fit_intercept=intercept).fit(sparse.csr_array(X), y, weights)
    coef, offset = exact.least_squares(X, y, sample_weight=weights, fit_intercept=intercept)
    assert relative_error(model.coef_, coef) <= 4 * U
    assert model.intercept_ == pytest.approx(offset, rel=1e-14, abs=1e-16)
    assert (model.rank_, model.df_resid_) == (right.rank_, right.df_resid_)
    assert_allclose(model.residual_std_, right.residual_std_, rtol=1e-13)
    assert model._fit.factor.is_implicit or seed // 4 % 3  # Mixed units may need XᵀX.


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", ["auto", "direct"])
@pytest.mark.parametrize("covariates", [0, 2])
def test_more_splines_than_points(rng, solver, covariates, capsys):
    X = sparse.hstack([workloads.wide_spline(), rng.standard_normal((3312, covariates))], "csr")
    z = rng.standard_normal(3312)
    b = X.T @ (z - z.mean())
    model = QRLeastSquares(solver=solver, verbose=1).fit(X, X @ b + 3)
    assert capsys.readouterr().out.count("eliminated") == 1
    assert (model.rank_, model.method_) == (3311, "elimination")
    assert relative_error(model.coef_, b) < 1e-14
    assert model.intercept_ == pytest.approx(3, rel=1e-13)
    x, _, rank = lstsq(X, X @ b)
    assert rank == 3312
    assert relative_error(x, b) < 1e-14


def test_what_needs_the_gram_matrix_waits_until_it_is_read(rng):
    X = sparse.block_diag([workloads.wide_spline(20, 30)] * 20, "csr")
    X, y = sparse.vstack([X, X[:50]], "csr"), rng.standard_normal(450)
    with forcing("sparse"):
        right = QRLeastSquares().fit(X, y)
    model = QRLeastSquares().fit(X, y)
    stored = copy.deepcopy(model)
    assert "_by_columns" not in vars(model._fit)
    for each in (model, stored):
        assert each.rank_ == right.rank_ == each.support_.sum()
        rows = sparse.vstack([X, sparse.eye_array(9, 600)], "csr")
        assert_allclose(each.predict(rows, True)[1], right.predict(rows, True)[1], rtol=1e-12)
        assert_allclose(each.coef_stderr_, right.coef_stderr_, rtol=1e-12)
        assert str(summary(each, columns=[0])).startswith(summary(right, columns=[0]).head[0])
        assert relative_error(each.partial_fit(X, y).coef_, right.coef_) < 1e-13


@pytest.mark.parametrize("noise", [0, 1e-7])
def test_repeated_documents_with_differing_targets(rng, force, noise, recwarn, capsys):
    force(quick_work=-1, most_work=-1)
    X = workloads.text(600, 3000, 60)
    again = X[:40].copy()
    again.data *= 1 + noise * rng.standard_normal(again.nnz)
    X, y = sparse.vstack([X, again], "csr"), rng.standard_normal(640)
    force("rows")
    model, peer = (
        QRLeastSquares(solver="iterative", verbose=1).fit(X, y),
        LinearRegression().fit(X, y),
    )
    assert capsys.readouterr().out.count("solved to") == 1
    assert np.linalg.norm(y - model.predict(X)) <= np.linalg.norm(y - peer.predict(X))
    right = np.linalg.lstsq(X.toarray() - X.mean(axis=0), y - y.mean(), rcond=1e-12)[0]
    has_warned = any(w.category is ConvergenceWarning for w in recwarn)
    assert has_warned if noise else not has_warned and relative_error(model.coef_, right) < 1e-10


@pytest.mark.parametrize("seed", range(4))
def test_support_is_that_of_the_sweep_in_order(seed, rng):
    X = sparse.random_array((400, 900), density=0.006, format="csr", random_state=seed)
    model = QRLeastSquares(fit_intercept=False).fit(X, rng.standard_normal(400))
    assert model._fit.factor.is_implicit
    assert np.array_equal(model.support_, ShiftedCholeskyQR().fit(X).support_)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("dtype", "alpha", "start"), [(np.float64, 0, 1.7e12), (np.float32, 1e-9, 1.7e9)]
)
def test_repeated_documents_beside_a_time_stamp(rng, force, dtype, alpha, start):
    force("rows")
    stamps, copied = start * rng.uniform(1, 1.01, (60, 1)), rng.integers(0, 60, 60)
    X = sparse.hstack([stamps, workloads.text(60, 300, 30)], "csr", dtype)[copied]
    y = rng.standard_normal(60)
    model = QRLeastSquares(alpha=alpha, solver="iterative").fit(X, y)
    means = np.bincount(copied, y)[copied] / np.bincount(copied)[copied]
    assert_allclose(model.predict(X.astype(np.float64)), means, atol=1e-7)


@pytest.mark.parametrize("route", ["rows", "sparse"])
def test_an_offset_does_not_move_an_iteration(rng, force, route):
    force(route, quick_work=-1, most_work=-1)
    words, flags, y = workloads.text(200, 900, 30), rng.integers(0, 2, (200, 1)), rng.random(200)
    X = sparse.hstack([flags, words], "csr").toarray()
    right = np.linalg.lstsq(X - X.mean(axis=0), y - y.mean(), rcond=1e-12)[0]
    X = sparse.hstack([flags + 1.7e7, words], "csr")
    model = QRLeastSquares(solver="iterative").fit(X, y)
    assert model.method_ == "iteration"
    assert relative_error(model.coef_, right) < 1e-11


@pytest.mark.parametrize(("is_consistent", "seed"), [(True, 0), *((False, i) for i in range(6))])
def test_a_row_that_nearly_repeats_another(force, is_consistent, seed):
    """The coefficients are huge, so G's noise in the residual must not pass for a worse fit."""
    rng = np.random.default_rng(seed)
    force("rows")
    X = rng.integers(1, 6, (12, 60)) * (rng.random((12, 60)) < 0.4) * 1.0
    X[1], y = X[0] + 2.0**-38 * (np.arange(60) == 7), rng.standard_normal(12)
    y[1] = y[0] if is_consistent else y[1]
    model = QRLeastSquares(fit_intercept=False, solver="iterative").fit(sparse.csr_array(X), y)
    assert relative_error(model.coef_, exact.least_squares(X, y, fit_intercept=False)[0]) < 1e-10
