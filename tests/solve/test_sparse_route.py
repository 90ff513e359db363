"""Seeded problems hold the sparse route against the dense one, and against exact fractions."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sksqr import QRLeastSquares

import exact
import workloads
from ..helpers import U, random_sparse
from ..routes import forcing
from exact import relative_error


def draw(seed, n):
    """Return X with exact dependence, chains and column scales; y; weights; and parameters."""
    rng = np.random.default_rng(seed)
    m = int(n * rng.choice([0.6, 1.2, 4]))
    X = np.round(8 * random_sparse(rng, m, n, min(rng.choice([1.5, 4]) / n, 1)).toarray())
    if seed % 3 == 0:  # Differences along a chain, which are poorly connected.
        links = min(m, n - 1) // 2
        X[:links] = np.eye(links, n) - np.eye(links, n, 1)
    if seed % 4 == 0:  # A full set of dummies.
        X[:, : n // 4] = np.eye(n // 4)[rng.integers(n // 4, size=m)]
    if seed % 5 == 0:  # A column that is nearly another one.
        X[:, -1] = 2.0 ** rng.integers(10, 34) * X[:, -2] + rng.integers(-2, 3, m)
    for j in rng.choice(n - 2, rng.integers(n // 3), replace=False):
        X[:, j] = X[:, rng.choice(n - 2, 3)] @ rng.integers(-2, 3, 3)
    X = X[:, rng.permutation(n)] * 2.0 ** (rng.integers(-20, 20, n) * (seed % 2))
    y = rng.standard_normal((m, 2))
    weights = np.r_[1, 2.0 ** rng.integers(-9, 9, m - 1) * (rng.random(m - 1) < 0.9)]
    options = {"fit_intercept": bool(rng.random() < 0.5), "alpha": rng.choice([0, 0, 0, 0.5])}
    return X, y, weights if rng.random() < 0.5 else None, options


def by_both_routes(X, y, weights, **options):
    with forcing("dense"):
        right = QRLeastSquares(**options).fit(X, y, weights)
    with forcing("sparse"):
        return QRLeastSquares(**options).fit(sparse.csr_array(X), y, weights), right


@pytest.mark.parametrize("seed", range(40))
def test_against_exact_fractions(seed, eliminate):
    X, y, weights, options = draw(seed, 12)
    coef, intercept = exact.least_squares(X, y[:, 0], sample_weight=weights, **options)
    model = QRLeastSquares(**options).fit(sparse.csr_array(X), y[:, 0], weights)
    assert relative_error(model.coef_, coef) <= 8 * U
    assert model.intercept_ == pytest.approx(intercept, rel=1e-14, abs=1e-16)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("solution", ["min_norm", "basic"])
def test_against_the_dense_route(seed, solution):
    X, y, weights, options = draw(seed, [20, 90, 170][seed % 7 % 3])
    model, right = by_both_routes(X, y, weights, solution=solution, **options)
    model = pickle.loads(pickle.dumps(model)) if seed % 2 else model
    assert model.rank_ == right.rank_
    assert np.array_equal(model.support_, right.support_)
    assert relative_error(model.coef_, right.coef_) < 1e-15
    assert 0.3 < model.condition_ / right.condition_ < 3
    for name in ("df_resid_", "residual_std_", "coef_stderr_", "intercept_stderr_"):
        assert_allclose(getattr(model, name), getattr(right, name), rtol=1e-12, err_msg=name)
    if not options["alpha"]:
        rows = sparse.csr_array(np.vstack([X[:9], X[:9] + X[-9:], np.roll(X[:3], 1, axis=1)]))
        assert_allclose(model.predict(rows, True)[1], right.predict(rows, True)[1], 1e-11, 1e-20)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_dependence_up_to_rounding(seed, dtype):
    rng = np.random.default_rng(seed)
    X = random_sparse(rng, 400, 60, 0.04) @ random_sparse(rng, 60, 110, 0.04)
    model, right = by_both_routes(X.toarray().astype(dtype), rng.random(400), None)
    assert model.rank_ == right.rank_ == np.linalg.matrix_rank(X.toarray())
    assert relative_error(model.coef_, right.coef_) < 3000 * np.finfo(dtype).eps


@pytest.mark.parametrize(("tol", "rank"), [(None, 3), (1e-9, 3), (1e-5, 2), (0, 3)])
def test_tol(rng, eliminate, tol, rank):
    a, b, c = rng.standard_normal((3, 50))
    model = QRLeastSquares(tol=tol).fit(np.column_stack([a, b, a + 1e-7 * c, 2 * b]), c)
    assert model.support_.tolist() == [True, True, rank == 3, False]


def test_a_column_hidden_behind_nearly_dependent_ones(rng, eliminate):
    a, b, c = rng.standard_normal((3, 200))
    for seed in range(8):
        order = np.random.default_rng(seed).permutation(4)
        X = np.column_stack([a, a + 1e-6 * b, b, b + 1e-10 * c])[:, order]
        assert QRLeastSquares(fit_intercept=False).fit(X, a + c).rank_ == 3


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("solution", ["min_norm", "basic"])
def test_long_rows_are_kept_out_of_the_factor(rng, force, fit_intercept, solution):
    short = sparse.block_diag([workloads.grid(side) for side in (5, 4, 3, 2, 2)]).toarray()
    X = np.vstack([short, rng.integers(-3, 4, (2, 58)), 1e6 * np.ones(58)])
    y, weights = rng.standard_normal(len(X)), rng.random(len(X))
    options = {"fit_intercept": fit_intercept, "solution": solution}
    right = QRLeastSquares(**options).fit(X, y, weights)
    force("long rows", long_row=9)
    model = QRLeastSquares(**options).fit(X, y, weights)
    assert model._fit.factor.gram.U.height == 3
    assert np.array_equal(model.support_, right.support_)
    assert relative_error(model.coef_, right.coef_) < 1e-15
    assert_allclose(model.coef_stderr_, right.coef_stderr_, rtol=1e-12)
    assert_allclose(model.predict(X, True)[1], right.predict(X, True)[1], rtol=1e-11)


def test_hundreds_of_long_rows_get_a_factor(rng):
    long = sparse.csr_array(1.0 * (rng.random((220, 4500)) < 0.25))
    X, b = sparse.vstack([sparse.eye_array(4500), long], format="csr"), rng.integers(9, size=4500)
    model = QRLeastSquares(fit_intercept=False).fit(X, X @ b)
    assert model._fit.factor.gram.U.height == 220
    assert_allclose(model.coef_, b, rtol=0, atol=1e-15)


def test_one_long_row_does_not_force_a_large_gram_matrix(rng):
    X = sparse.vstack([workloads.scattered(14_000, 8500, 75), np.ones((1, 8500))], format="csr")
    b = rng.standard_normal(8500)
    model = QRLeastSquares(fit_intercept=False).fit(X, X @ b)
    assert not len(model._moments.upper.hi)
    assert relative_error(model.coef_, b) < 1e-10


def test_each_target_may_have_its_own_alpha(rng, layout):
    X, y, alphas = random_sparse(rng, 30, 6, 0.4), rng.standard_normal((30, 3)), [2.0, 0.0, 2.0]
    model = QRLeastSquares(alpha=alphas).fit(layout(X), y)
    for coef, target, alpha in zip(model.coef_, y.T, alphas, strict=True):
        assert relative_error(coef, exact.least_squares(X, target, alpha=alpha)[0]) < 4 * U
    assert np.isnan(model.coef_stderr_).all()
    with pytest.raises(ValueError, match="alpha has 2 values, but y has 3 targets"):
        QRLeastSquares(alpha=np.ones(2)).fit(X, y)
