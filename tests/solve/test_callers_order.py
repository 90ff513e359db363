"""`solution="basic"` drops what a sweep in the caller's order drops, whatever was eliminated."""

import numpy as np
import pytest
from scipy import sparse
from scipy.interpolate import BSpline

from sksqr import QRLeastSquares

import support
from ..helpers import one_hot

TOL = 1e-6


def swept(X):
    """Apply the rank rule to one column after another, with LAPACK."""
    X, kept = X / np.linalg.norm(X, axis=0), np.zeros(X.shape[1], bool)
    for j, column in enumerate(X.T):
        multiples = np.linalg.lstsq(X[:, kept], column, rcond=None)[0]
        residual = np.linalg.norm(column - X[:, kept] @ multiples)
        kept[j] = residual > TOL * np.hypot(np.linalg.norm(multiples), 1)
    return kept


def check(X, rng):
    y, kept = rng.standard_normal(len(X)), swept(X)
    model = QRLeastSquares(solution="basic", fit_intercept=False, tol=TOL, verbose=1)
    model.fit(sparse.csr_array(X), y)
    assert model.support_.tolist() == kept.tolist()
    assert model.rank_ == kept.sum()
    assert not model.coef_[~kept].any()
    right = np.linalg.lstsq(X[:, kept], y, rcond=None)[0]
    assert np.linalg.norm(model.coef_[kept] - right) < 1e-9 * np.linalg.norm(right)


@pytest.mark.usefixtures("eliminate")
@pytest.mark.parametrize("seed", range(6))
def test_when_the_second_factor_finds_more_dependent_columns(seed, capsys):
    # Any two of a block's columns give the third, but the first two are within tol of each other.
    # So the last is needed, although a null vector names it.
    rng = np.random.default_rng(seed)
    blocks = [rng.standard_normal((40, 2)) @ [[1, 1, 1], [0, 0.3 * TOL, 1e-4]] for _ in range(12)]
    X = sparse.block_diag(list(map(sparse.coo_array, blocks))).toarray()
    check(X[:, rng.permutation(36)], rng)
    printed = capsys.readouterr()
    assert (printed.out + printed.err).count("factoring again") >= 2


@pytest.mark.usefixtures("eliminate")
@pytest.mark.parametrize("seed", range(3))
def test_shuffled_dummies(seed):
    rng = np.random.default_rng(seed)
    X = one_hot(rng, 300, [20, 7, 3]).toarray()
    X = np.hstack([X, X[:, :4] + X[:, 22:26]])
    check(X[:, rng.permutation(34)], rng)


@pytest.mark.usefixtures("eliminate")
def test_many_dependent_columns_with_progress(rng, capsys, monkeypatch):
    monkeypatch.setattr("sksqr._runtime.log._SECONDS_BETWEEN_UPDATES", 0.0)
    check(support.rare_levels(120, 80).toarray(), rng)
    assert "null vectors" in capsys.readouterr().out


@pytest.mark.usefixtures("eliminate")
@pytest.mark.parametrize("seed", [3, 9, 24, 54, 66, 321])
def test_an_order_that_would_lose_rank_or_digits_gives_way(seed):
    rng = np.random.default_rng(seed)  # About one point for each spline.
    X = sparse.csr_array(BSpline.design_matrix(rng.random(130) ** 2, np.arange(-3, 121) / 117, 3))
    y = rng.standard_normal(130)
    basic, least = (
        QRLeastSquares(solution=solution, fit_intercept=seed % 2 == 0, tol=1e-14).fit(X, y)
        for solution in ("basic", "min_norm")
    )
    assert basic.rank_ == least.rank_ == basic.support_.sum()
    assert np.abs(basic.predict(X) - least.predict(X)).max() < 1e-4
