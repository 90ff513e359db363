import numpy as np
import pytest
import statsmodels.api as sm
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, Ridge

from sksqr import QRLeastSquares
from sksqr.datasets import make_dense_svd

import exact
from ..helpers import one_hot, random_sparse
from exact import relative_error


@pytest.mark.parametrize("degree", [3, 7, 11])
def test_polynomials_are_right_in_every_coefficient(rng, layout, degree):
    X = np.vander(rng.uniform(-9, -3, 60), degree + 1, increasing=True)[:, 1:]
    y = rng.standard_normal(60)
    coef, intercept = exact.least_squares(X, y)
    model = QRLeastSquares().fit(layout(X), y)
    assert exact.digits(np.r_[model.intercept_, model.coef_], np.r_[intercept, coef]) > 15.5


@pytest.mark.parametrize("alpha", [1e-40, 1e-13, 1e-6, 1.0, 1e30])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_ridge_is_exact(rng, layout, alpha, fit_intercept):
    X = sparse.hstack([one_hot(rng, 40, [3, 2]), 1e3 * random_sparse(rng, 40, 2, 0.5)])
    y, w = rng.standard_normal(40), rng.random(40)
    options = {"alpha": alpha, "fit_intercept": fit_intercept}
    coef, intercept = exact.least_squares(X, y, sample_weight=w, **options)
    model = QRLeastSquares(**options).fit(layout(X), y, w)
    assert relative_error(model.coef_, coef) < 1e-15
    assert model.intercept_ == pytest.approx(intercept, rel=1e-15)
    if alpha == 1:
        assert relative_error(model.coef_, Ridge(**options).fit(X.toarray(), y, w).coef_) < 1e-11


@pytest.mark.parametrize("shape", [(30,), (30, 1), (30, 3)])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_shapes_are_those_of_linear_regression(rng, layout, shape, fit_intercept):
    X, y = rng.standard_normal((30, 4)), rng.standard_normal(shape)
    model = QRLeastSquares(fit_intercept=fit_intercept).fit(layout(X), y)
    peer = LinearRegression(fit_intercept=fit_intercept).fit(X, y)
    for name in ("coef_", "intercept_"):
        assert np.shape(getattr(model, name)) == np.shape(getattr(peer, name))
        np.testing.assert_allclose(getattr(model, name), getattr(peer, name), atol=1e-14)
    assert model.coef_stderr_.shape == model.coef_.shape
    assert [a.shape for a in model.predict(layout(X), return_std=True)] == [shape, shape]
    assert model.score(X, y) == pytest.approx(peer.score(X, y))


@pytest.mark.parametrize(
    "mix",
    [
        [[1, 1e-30, 2e-30]],
        [[1e-30, 1, 2]],
        [[1, 0, 1e30], [0, 1, 1e30]],
        [[1, 0, 1, 1e9], [0, 1e-9, 1, 1]],
    ],
)
def test_minimum_norm_across_scales(rng, layout, mix):
    mix = 2.0 ** np.round(np.log2(np.array(mix) + 1e-300)) * (np.array(mix) > 0)
    X, y = rng.integers(-9, 9, (12, len(mix))) @ mix, rng.standard_normal(12)
    coef, intercept = exact.least_squares(X, y)
    model = QRLeastSquares().fit(layout(X), y)
    assert relative_error(model.coef_, coef) < 1e-15
    assert relative_error(model.predict(X), X @ coef + intercept) < 1e-14


def test_minimum_norm_does_not_tie_unrelated_columns(rng, layout):
    a, b = rng.standard_normal((2, 50))
    X = np.column_stack([1e-120 * a, 1e120 * b, 1e120 * b])
    model = QRLeastSquares().fit(layout(X), 3 * a + 4 * b)
    np.testing.assert_allclose(model.coef_, [3e120, 2e-120, 2e-120], rtol=1e-15)


@pytest.mark.parametrize(("dtype", "bound"), [(np.float64, 1e-14), (np.float32, 1e-5)])
@pytest.mark.parametrize("is_streamed", [False, True])
def test_minimum_norm_ignores_ill_conditioned_bystanders(rng, layout, dtype, bound, is_streamed):
    a, b = (1e6 * rng.lognormal(size=(2, 200))).astype(dtype)
    year = rng.integers(1980, 2020, 200).astype(dtype)
    X, y = np.column_stack([a, b, year, year**2, a + b]), a + 2 * b + 1e6 * rng.random(200)
    model = QRLeastSquares().fit(
        layout(X[: 100 if is_streamed else 200]), y[: 100 if is_streamed else 200]
    )
    model = model.partial_fit(layout(X[100:]), y[100:]) if is_streamed else model
    p, q, *_ = exact.least_squares(X[:, :4], y)[0]
    assert (
        relative_error(model.coef_[[0, 1, 4]], np.array([2 * p - q, 2 * q - p, p + q]) / 3) < bound
    )


def test_a_residual_of_a_few_roundings_is_measured(rng, layout):
    X = np.arange(1000.0)[:, None]
    y = 1.7e9 + 0.01 * X[:, 0] + 1e-6 * rng.standard_normal(1000)
    right = sm.OLS(y - 1.7e9, sm.add_constant(X)).fit().scale ** 0.5
    assert QRLeastSquares().fit(layout(X), y).residual_std_ == pytest.approx(right, rel=1e-8)
    streamed = QRLeastSquares().fit(X[:500], y[:500]).partial_fit(layout(X[500:]), y[500:])
    assert right <= streamed.residual_std_ < 1e-14 * 1.7e9  # One look gives only a bound.


def test_a_constant_column_cannot_be_extrapolated(rng):
    X = np.column_stack([rng.random(50), np.full(50, 2020)]).astype(np.float32)
    model = QRLeastSquares().fit(X, rng.random(50))
    assert np.isnan(model.predict([[0.5, 2020], [0.5, 2021]], True)[1]).tolist() == [False, True]


def test_wide_input_gives_the_pseudoinverse(rng, layout):
    X, y = rng.standard_normal((20, 90)), rng.standard_normal((20, 2))
    model = QRLeastSquares(fit_intercept=False).fit(layout(X), y)
    assert relative_error(model.coef_.T, np.linalg.pinv(X) @ y) < 1e-14
    assert model.df_resid_ == 0
    assert np.isnan(model.residual_std_).all()


def test_refinement_warns_when_it_cannot_finish(rng, layout):
    # y is exactly orthogonal to X but for a small part, so the error is u²·κ²·‖r‖.
    half = make_dense_svd(1e-13, n_samples=50, n_features=5, random_state=0)
    noise = rng.standard_normal(50)
    X, y = np.vstack([half, half]), np.r_[noise, -noise]
    with pytest.warns(ConvergenceWarning, match="relative error of about .* nearly dependent"):
        QRLeastSquares(fit_intercept=False, tol=1e-14).fit(layout(X), y)


@pytest.mark.parametrize("value", [0.0, 0.1])
def test_constant_x_predicts_the_mean(layout, value):
    model = QRLeastSquares().fit(layout(np.full((4, 2), value)), [1, 2, 3, 6])
    assert (model.coef_.tolist(), model.intercept_, model.rank_) == ([0, 0], 3, 0)


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_inference_agrees_with_statsmodels(rng, layout, is_weighted, fit_intercept):
    X, y = random_sparse(rng, 80, 5, 0.6).toarray(), rng.standard_normal(80)
    w = rng.uniform(0.1, 5, 80) if is_weighted else None
    A = sm.add_constant(X) if fit_intercept else X
    peer = (sm.WLS(y, A, w) if is_weighted else sm.OLS(y, A)).fit()
    model = QRLeastSquares(fit_intercept=fit_intercept).fit(layout(X), y, w)
    found = np.r_[model.intercept_stderr_, model.coef_stderr_]
    np.testing.assert_allclose(found, peer.bse if fit_intercept else [np.nan, *peer.bse], 1e-13)
    assert model.df_resid_ == peer.df_resid
    assert model.residual_std_ == pytest.approx(peer.scale**0.5, rel=1e-14)
    stderr = model.predict(layout(X[:9]), return_std=True)[1]
    np.testing.assert_allclose(stderr, peer.get_prediction(A[:9]).se_mean, rtol=1e-13)


def test_a_tiny_residual_is_measured_from_the_rows(layout):
    X, wiggle = np.arange(8.0)[:, None] / 3, np.array([1, -1, -1, 1, 1, -1, -1, 1]) * 2.0**-42
    y = X[:, 0] + wiggle
    coef, intercept = exact.least_squares(X, y)
    r = exact.fractions(y) - exact.fractions(X) @ exact.fractions(coef) - exact.fractions(intercept)
    model = QRLeastSquares().fit(layout(X), y)
    assert model.residual_std_ == pytest.approx(float(r @ r / 6) ** 0.5, rel=1e-7, abs=0)
    assert QRLeastSquares().fit(layout(X), X[:, 0]).residual_std_ == 0


def test_a_row_of_zero_weight_is_no_observation(rng, layout):
    X, y = rng.standard_normal((12, 2)), rng.standard_normal(12)
    X[0] = 1e250
    model = QRLeastSquares().fit(layout(X), y, np.arange(12) > 0)
    deleted = QRLeastSquares().fit(X[1:], y[1:])
    assert model.df_resid_ == deleted.df_resid_ == 8
    np.testing.assert_allclose(model.coef_stderr_, deleted.coef_stderr_, rtol=1e-15)


def test_inference_with_dependent_columns(rng, layout):
    X = np.column_stack([one_hot(rng, 60, [3]).toarray(), np.zeros(60), rng.standard_normal(60)])
    y, new = (
        rng.standard_normal(60),
        np.array([[0, 1, 0, 0, 2.0], [1, 1, 0, 0, 0], [0, 0, 0, 1, 0]]),
    )
    peer = sm.OLS(y, sm.add_constant(X[:, [0, 1, 4]])).fit()

    basic = QRLeastSquares(solution="basic").fit(layout(X), y)
    np.testing.assert_allclose(basic.coef_stderr_, [*peer.bse[1:3], np.nan, np.nan, peer.bse[3]])
    assert basic.intercept_stderr_ == pytest.approx(peer.bse[0])

    least = QRLeastSquares().fit(layout(X), y)
    np.testing.assert_allclose(least.coef_stderr_, [*[np.nan] * 4, peer.bse[3]])
    assert np.isnan(least.intercept_stderr_)
    assert least.df_resid_ == basic.df_resid_ == 56
    stderr = least.predict(layout(new), return_std=True)[1]
    np.testing.assert_allclose(stderr, [*peer.get_prediction([1, 0, 1, 2]).se_mean, np.nan, np.nan])


def test_no_inference_under_a_penalty(rng):
    X = rng.standard_normal((20, 2))
    model = QRLeastSquares(alpha=1.0).fit(X, rng.standard_normal(20))
    numbers = [*model.coef_stderr_, model.intercept_stderr_, model.residual_std_, model.df_resid_]
    assert np.isnan(numbers).all()
    with pytest.raises(ValueError, match="needs alpha=0"):
        model.predict(X, return_std=True)


@pytest.mark.parametrize("name", ["support_", "coef_stderr_", "condition_"])
def test_a_lazy_attribute_is_kept_until_the_next_fit(rng, layout, name):
    X, y = rng.standard_normal((9, 3)), rng.standard_normal(9)
    model = QRLeastSquares().fit(layout(X), y)
    assert (first := getattr(model, name)) is getattr(model, name)
    model.support_[:] = False  # The caller's edit reaches nothing else.
    assert model.condition_ == QRLeastSquares().fit(layout(X), y).condition_
    model.partial_fit(layout(X), y)
    assert getattr(model, name) is not first
    assert model.support_.all()
