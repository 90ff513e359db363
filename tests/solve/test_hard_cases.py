"""Inputs that have defeated sparse least squares, at two sizes."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.exceptions import ConvergenceWarning

from sksqr import QRLeastSquares

import reference_data
import workloads
from ..helpers import needs_data
from exact import relative_error


@pytest.fixture(params=["auto", "direct"])
def solver(request):
    return request.param


def two_way_rank(first, second):
    """Return the rank of two sets of dummies: their levels less their connected components."""
    size = first.max() + second.max() + 2
    edges = sparse.coo_array((np.ones(len(first)), (first, second + first.max() + 1)), (size, size))
    return size - connected_components(edges, directed=False)[0]


def ring_panel(rng, workers, firms, years=5):
    moves = (rng.random((workers, years)) < 0.05) * rng.choice([-1, 1], (workers, years))
    firm = (rng.integers(firms, size=(workers, 1)) + moves.cumsum(axis=1)).ravel() % firms
    worker, year = np.divmod(np.arange(workers * years), years)
    return worker, np.unique(firm, return_inverse=True)[1], year


@pytest.mark.parametrize("workers", [300, 100_000])
def test_poorly_connected_effects(rng, solver, workers):
    worker, firm, year = ring_panel(rng, workers, workers // 10)
    x, y = rng.standard_normal((2, len(firm)))
    X = workloads.Panel(np.column_stack([worker, firm, year]), x[:, None], y).X
    model = QRLeastSquares(solver=solver).fit(X, y)
    assert np.abs(X.T @ (y - model.predict(X))).max() < 1e-8
    assert model.rank_ + 1 == two_way_rank(worker, firm) + 4 + 1
    assert np.count_nonzero(model.support_) == model.rank_
    assert model.support_[: workers - 1].all()


@pytest.mark.parametrize("name", ["ring", "trends", "absorbed", "weights"])
def test_the_iteration_solves_them_too(rng, name):
    worker, firm, year = ring_panel(rng, 3000, 300)
    x, y = rng.standard_normal((2, len(firm)))
    absorbed = (np.sin(worker) + np.cos(firm)).astype(np.float32)
    covariates = np.column_stack([x, absorbed] if name == "absorbed" else [x])
    X = workloads.Panel(np.column_stack([worker, firm]), covariates, y).X
    if name == "trends":
        X = sparse.hstack([X[:, :3000], X[:, :3000] * (2000.0 + year[:, None])], "csr")
    weights = 10 ** rng.uniform(-3, 3, 3000)[worker] if name == "weights" else None
    found, right = (QRLeastSquares(solver=s).fit(X, y, weights) for s in ("iterative", "direct"))
    assert found.solver_ == "iterative"
    assert relative_error(found.coef_, right.coef_) < (1e-6 if name == "absorbed" else 1e-9)


@pytest.mark.parametrize("pairs", [1, 1500])
def test_a_trend_for_each_unit(solver, pairs):
    dummies = sparse.kron(sparse.eye_array(2 * pairs), np.ones((3, 1)), format="csr")
    X = sparse.hstack([dummies, dummies * np.tile([2000, 2001, 2002], 2 * pairs)[:, None]])
    model = QRLeastSquares(solver=solver).fit(X, np.tile([1, 2, 3, 5, 3, 1], pairs))
    right = np.r_[np.tile([-3002, 3002], pairs), np.tile([1, -2], pairs)]
    assert np.array_equal(model.coef_, right)
    assert model.rank_ == 4 * pairs - 1


def test_a_quadratic_trend_for_each_unit(rng, solver):
    units, years = 3000, np.arange(2000.0, 2005)
    X = sparse.kron(sparse.eye_array(units), years[:, None] ** [0, 1, 2], format="csr")
    coef = rng.integers(-9, 10, 3 * units).astype(float)
    noise = np.kron(rng.integers(-9, 10, units), [1, -4, 6, -4, 1])  # Orthogonal to quadratics.
    model = QRLeastSquares(solver=solver, fit_intercept=False).fit(X, X @ coef + noise)
    assert_allclose(model.coef_, coef, rtol=1e-15, atol=1e-15)
    assert model.rank_ == 3 * units


@pytest.mark.parametrize("workers", [40, 4000])
def test_absorbed_up_to_rounding(rng, solver, workers):
    worker, firm = np.arange(6 * workers) // 6, rng.integers(workers // 8, size=6 * workers)
    absorbed = rng.standard_normal(workers)[worker] + rng.standard_normal(workers)[firm]
    x = rng.standard_normal(len(firm))
    y = 1.5 * x + rng.standard_normal(len(x))
    X = workloads.Panel(np.column_stack([worker, firm]), np.column_stack([x, absorbed]), y).X
    right = QRLeastSquares(solver="direct").fit(X, y)
    model = QRLeastSquares(solver=solver).fit(X.astype(np.float32), y)
    assert_allclose(model.coef_, right.coef_, rtol=0, atol=1e-4)
    assert model.rank_ == right.rank_ == two_way_rank(worker, firm)
    assert not model.support_[-1]


@pytest.mark.parametrize("groups", [60, 6000])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_weights_that_differ_by_group(rng, solver, groups, fit_intercept):
    X = workloads.indicators([np.arange(4 * groups) // 4], [groups])
    y, weights = rng.standard_normal((groups, 4)), 10 ** rng.uniform(-6, 6, groups).repeat(4)
    model = QRLeastSquares(solver=solver, fit_intercept=fit_intercept).fit(X, y.ravel(), weights)
    assert_allclose(model.coef_ + model.intercept_, y.mean(axis=1), rtol=0, atol=1e-13)


@pytest.mark.parametrize(("dtype", "heavy"), [(np.float64, 1e15), (np.float32, 1e8)])
@pytest.mark.parametrize("copies", [1, 1000])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_light_group_under_least_norm(solver, dtype, heavy, copies, place):
    X, y = sparse.eye_array(3 * copies, dtype=dtype), np.tile([1, 2, 6], copies)
    weights = np.tile(np.roll([1 / heavy, heavy, heavy], place), copies)
    model = QRLeastSquares(solver=solver).fit(X.toarray() if copies == 1 else X, y, weights)
    assert_allclose(model.coef_ + model.intercept_, y, rtol=1e-14)
    assert model.intercept_ == pytest.approx(3, rel=1e-12)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("others", [0, 2500])
def test_one_very_heavy_row(solver, dtype, others):
    x = np.arange(1.0, 7) / 2
    X = sparse.block_diag([x[:, None], sparse.eye_array(others)], format="csr", dtype=dtype)
    y, model = np.r_[2 * x + 1, np.zeros(others)], QRLeastSquares(solver=solver)
    model.fit(X, y, np.r_[1, 1, 1e14, np.ones(3 + others)])
    assert (model.coef_[0], model.intercept_) == pytest.approx((2, 1), rel=1e-10)
    with pytest.warns(ConvergenceWarning, match="sample_weight"):
        model.fit(X, y, np.r_[1, 1, 1e30, np.ones(3 + others)])


@pytest.mark.parametrize("is_real", [False, pytest.param(True, marks=needs_data)])
def test_many_covariates_in_mixed_units(rng, is_real):
    codes = (
        reference_data.panel("InstEval")[0]
        if is_real
        else rng.integers([2500, 60], size=(12_000, 2))
    )
    units = np.geomspace(1e-6, 1e6, 70)
    covariates = rng.standard_normal((len(codes), 70)) * units
    y = covariates @ (1 / units) + np.sin(codes[:, 0]) + np.cos(codes[:, 1])
    model = QRLeastSquares().fit(workloads.Panel(codes, covariates, y).X, y)
    assert_allclose(model.coef_[-70:] * units, 1, rtol=1e-14)


def test_wide_and_penalised(rng, solver):
    X = workloads.word_counts()
    y, centring = rng.standard_normal(1000), np.eye(1000) - 1 / 1000
    K = centring @ (X @ X.T).toarray() @ centring
    right = X.T @ (centring @ np.linalg.solve(K + np.eye(1000), y - y.mean()))
    assert relative_error(QRLeastSquares(alpha=1.0, solver=solver).fit(X, y).coef_, right) < 1e-10


@pytest.mark.parametrize(
    ("side", "solver"), [(24, "direct"), (24, "iterative"), (48, "direct"), (72, "auto")]
)
def test_wide_and_ill_conditioned(rng, side, solver):
    X = workloads.projections(side)
    b = X.T @ rng.standard_normal(X.shape[0])
    model = QRLeastSquares(fit_intercept=False, solver=solver).fit(X, X @ b)
    assert relative_error(model.coef_, b) < 1e-9


@pytest.mark.parametrize("shape", [(200, 3, 20_000), (3000, 2100, 300)])
def test_many_targets(rng, solver, shape):
    m, n, count = shape
    X = rng.standard_normal((m, n)) if n < 9 else workloads.indicators([np.arange(m) % n], [n])
    y, model = rng.standard_normal((m, count)), QRLeastSquares(solver=solver, fit_intercept=False)
    model.fit(X, y[:, :40])  # Compiling takes memory too.
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    right = np.linalg.lstsq(X, y)[0] if n < 9 else (X.T @ y) / X.sum(axis=0)[:, None]
    assert relative_error(model.coef_.T, right) < 1e-14
    assert peak < (2 if n < 9 else 25) * y.nbytes
