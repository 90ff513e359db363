"""Seeded random problems over shape, density, condition, scale, dependence and weights."""

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse

from sksqr import QRLeastSquares, ShiftedCholeskyQR

import exact
from ..helpers import U, random_sparse
from exact import orthogonality, relative_error

SEEDS = range(60)


def draw(seed):
    """Return X, y, integer weights or None, and whether to centre."""
    rng = np.random.default_rng(seed)
    m, n = rng.choice([3, 12, 40, 90]), rng.choice([1, 2, 5, 8])
    X = random_sparse(rng, m, n, rng.choice([0.15, 0.5, 1.0])).toarray()
    if seed % 3 == 0:  # On a coarse grid, a planted combination is exact.
        X = np.round(X * 64) / 64
        X = np.insert(X, rng.integers(n + 1), X @ rng.integers(-2, 3, n), axis=1)
    elif m > 4 * n:
        X = X + (~X.any(axis=0)) * rng.standard_normal((m, 1)) ** np.arange(1, n + 1)
        right = np.linalg.qr(rng.standard_normal((n, n)))[0]
        values = np.geomspace(1, 10.0 ** -(seed % 15), n)
        X = (np.linalg.qr(X)[0] * values) @ right
    X = X * 2.0 ** rng.integers(-20, 20, X.shape[1]) if seed % 2 else X
    y = X @ rng.standard_normal(X.shape[1]) + rng.choice([0, 1e-8, 1]) * rng.standard_normal(m)
    weights = np.r_[1, rng.integers(4, size=m - 1)] if rng.random() < 0.5 else None
    return X, y, weights, bool(rng.random() < 0.5)


@pytest.mark.parametrize("seed", SEEDS)
def test_factorisation(seed):
    X, _, weights, centre = draw(seed)
    counts = np.ones(len(X), int) if weights is None else weights
    model = ShiftedCholeskyQR(with_mean=centre)
    Q = model.fit_transform(X, sample_weight=weights)
    assert orthogonality(Q, counts) < 3e-15
    gaps = (model.inverse_transform(Q) - X)[counts > 0]
    assert (np.linalg.norm(gaps, axis=0) <= 1e-13 * np.linalg.norm(X, axis=0)).all()

    for other in (
        ShiftedCholeskyQR(with_mean=centre).fit(sparse.csr_array(X), sample_weight=weights),
        ShiftedCholeskyQR(with_mean=centre).fit(np.repeat(X, counts, axis=0)),
    ):
        assert np.array_equal(other.support_, model.support_)
        assert other.shift_ == pytest.approx(model.shift_, rel=1e-12, abs=1e-40)
        same = other.transform(sparse.csr_array(X))
        np.testing.assert_allclose(same[counts > 0], Q[counts > 0], rtol=0, atol=3e-15)


@pytest.mark.parametrize("seed", SEEDS)
def test_least_squares_is_exact_and_so_no_worse_than_lapack(seed, layout):
    X, y, weights, centre = draw(seed)
    right, intercept = exact.least_squares(X, y, fit_intercept=centre, sample_weight=weights)
    model = QRLeastSquares(fit_intercept=centre, tol=0).fit(layout(X), y, sample_weight=weights)
    if not right.any():
        assert np.abs(model.coef_).max() < 1e-25
        return
    w = np.ones(len(y)) if weights is None else weights
    A, b = (np.sqrt(w) * (v - centre * np.average(v, 0, w)).T for v in (X, y))
    lapack = relative_error(scipy.linalg.lstsq(A.T, b)[0], right)
    assert relative_error(model.coef_, right) <= min(lapack + 4 * U, 8 * U)
    assert model.intercept_ == pytest.approx(intercept, rel=1e-15, abs=1e-16 * np.abs(y).max())
