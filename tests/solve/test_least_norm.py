"""The step to least norm is taken along each null vector where it leaves the fit as it is."""

import numpy as np
import pytest
from sklearn.preprocessing import PolynomialFeatures

from sksqr import QRLeastSquares, QRLeastSquaresCV
from sksqr.linalg import lstsq, qr_factor

import exact
from exact import relative_error

pytestmark = pytest.mark.filterwarnings("error")


def both_fits(X, y, **options):
    return [QRLeastSquares(solution=name, **options).fit(X, y) for name in ("min_norm", "basic")]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("form", ["float32", "squares"])
@pytest.mark.parametrize("levels", [0, 5])
def test_time_stamps_keep_their_fit_and_dummies_their_least_norm(layout, seed, form, levels):
    rng = np.random.default_rng(seed)
    start, length = 1.7e9 + rng.uniform(0, 86400, 300), rng.exponential(600, 300)
    X = np.column_stack([start, start + length, length, z := rng.standard_normal(300)])
    X = X.astype(np.float32) if form == "float32" else PolynomialFeatures(2).fit_transform(X)
    X = np.hstack([X, np.eye(5, levels, dtype=X.dtype)[np.arange(300) % 5]])
    y = length / 600 + z + rng.standard_normal(300)
    least, basic = both_fits(layout(X), y)
    assert least.score(X, y) == pytest.approx(basic.score(X, y), abs=1e-4)
    assert least.score(X, y) > 0.55
    assert abs(least.coef_[X.shape[1] - levels :].sum()) < 1e-6


@pytest.mark.parametrize("has_large_basic", [False, True])
def test_coefficients_that_would_cancel_are_not_given(rng, layout, has_large_basic):
    a, b, c, d = rng.integers(-9, 9, (4, 20))
    X = np.column_stack([b, 2.0**40 * a, 2.0**40 * a + 16 * b, c, c + 2.0**-12 * d])
    y = b + has_large_basic * d + rng.random(20)
    coef, intercept = exact.least_squares(X[:, [0, 1, 3, 4]], y)
    fitted = QRLeastSquares().fit(layout(X), y).predict(X)
    assert relative_error(fitted, X[:, [0, 1, 3, 4]] @ coef + intercept) < 1e-10


def test_a_long_step_along_a_rounded_vector_is_not_taken(rng, layout):
    a, b, noise = rng.standard_normal((3, 200))
    X, y = np.column_stack([a, 3e-5 * b, a + 3e-5 * b]).astype(np.float32), b + 1e-5 * noise
    for x in QRLeastSquares().fit(layout(X), y).coef_, lstsq(X, y).x, qr_factor(X).solve(y):
        assert np.std(y - X @ x) < 2e-5


@pytest.mark.parametrize("tol", [1e-7, 1e-3, 1e-2])
def test_a_large_tol_costs_least_norm_no_fit(rng, layout, tol):
    a, b, c, noise = rng.standard_normal((4, 200))
    X, y = np.column_stack([a, b, a + b + tol / 2 * c]), a + c + 0.1 * noise
    basics = [np.delete(X, j, axis=1) for j in range(3)]
    worst = min(QRLeastSquares().fit(two, y).score(two, y) for two in basics)
    assert QRLeastSquares(tol=tol).fit(layout(X), y).score(X, y) > worst - 1e-4


def test_thirteen_digits_raise_no_alarm():
    a, b, y = (
        1e8 * np.array([3, 1, 4, 1, 5, 9]),
        1e8 * np.array([2, 7, 1, 8, 2, 8]),
        [1, 3, 2, 5, 4, 7],
    )
    model = QRLeastSquaresCV().fit(X := np.column_stack([a, b, a + b]), y)
    assert relative_error(model.coef_, exact.least_squares(X, y, alpha=model.alpha_)[0]) < 1e-12
