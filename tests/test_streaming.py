import pickle

import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from sksqr import QRLeastSquares, ShiftedCholeskyQR
from sksqr.datasets import make_dense_svd

from .helpers import one_hot
from exact import orthogonality, relative_error

CUTS = [0, 1, 1, 30, 200]


def problem(rng):
    """Return X of κ = 1e6 with dependent columns, sorted so that batches lack some."""
    dummies = one_hot(rng, 400, [4, 3]).toarray()
    X = np.hstack([make_dense_svd(1e-6, n_samples=400, n_features=8, random_state=0), dummies])
    weights = rng.random(400) * (rng.random(400) < 0.9)
    return X[np.argsort(dummies[:, :4].argmax(axis=1))], rng.standard_normal((400, 2)), weights


@pytest.mark.filterwarnings("ignore:partial_fit sees")  # An early, square batch is ill-conditioned.
@pytest.mark.parametrize("centre", [False, True])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_batches_equal_one_fit(rng, layout, centre, is_weighted):
    X, y, w = problem(rng)
    w = w if is_weighted else np.ones(400)
    for make in (
        lambda: ShiftedCholeskyQR(with_mean=centre, whiten=True),
        lambda: QRLeastSquares(fit_intercept=centre),
        lambda: QRLeastSquares(fit_intercept=centre, alpha=1e-3),
    ):
        whole, model = make().fit(X, y, w), make()
        for rows in np.split(np.arange(400), CUTS):
            model.partial_fit(layout(X[rows]), y[rows], w[rows] if is_weighted else None)
            model = pickle.loads(pickle.dumps(model))
        assert np.array_equal(model.support_, whole.support_)
        assert model.shift_ == pytest.approx(whole.shift_, rel=1e-12, abs=0)
        for name in ("R_", "mean_", "coef_", "intercept_", "coef_stderr_", "df_resid_"):
            if hasattr(whole, name):
                right = getattr(whole, name)
                scale = np.nan_to_num(np.abs(right)).max()
                np.testing.assert_allclose(getattr(model, name), right, rtol=0, atol=1e-14 * scale)


def test_continues_from_fit_and_fit_starts_again(rng):
    X, y, _ = problem(rng)
    model = QRLeastSquares().fit(X[:250], y[:250]).partial_fit(sparse.csr_array(X[250:]), y[250:])
    assert relative_error(model.coef_, QRLeastSquares().fit(X, y).coef_) < 1e-14
    assert model.fit(X[:50, :2], y[:50, 0]).df_resid_ == 47


def test_batches_of_any_scale_add_up(rng):
    X = rng.standard_normal((30, 3))
    X[:10, 0], X[:10, 1], X[10:, 2] = 0, 1e200 * X[:10, 1], 0
    X[:, 0] *= 1e-200
    model = ShiftedCholeskyQR()
    for batch in np.split(X, 3):
        model.partial_fit(batch)
    assert model.rank_ == 3
    assert orthogonality(model.transform(X)) < 1e-15


def test_state_does_not_grow(rng):
    model, sizes = QRLeastSquares(), []
    for _ in range(40):
        model.partial_fit(rng.random((300, 5)), rng.random(300))
        sizes.append(len(pickle.dumps(model)))
    assert max(sizes) - min(sizes) < 10


def test_no_rows_yet_is_not_fitted():
    model = QRLeastSquares().partial_fit(np.empty((0, 2)), [])
    model.partial_fit([[1, 2]], [3], sample_weight=[0])
    with pytest.raises(NotFittedError):
        model.predict([[1, 2]])
    assert model.partial_fit([[1, 2]], [3]).predict([[5, 5]]) == 3


def test_a_refused_batch_changes_nothing(rng):
    X, y = rng.random((9, 2)), rng.random(9)
    model = QRLeastSquares().partial_fit(X, y)
    before = pickle.dumps(model)
    for batch, cause in [
        ((np.where(X > 0.5, np.nan, X), y), "NaN"),
        ((X[:, :1], y), "expecting 2 features"),
        ((X, X), "2 targets, but earlier batches had 1"),
        ((X, y, -y), "Negative"),
    ]:
        with pytest.raises(ValueError, match=cause):
            model.partial_fit(*batch)
        assert pickle.dumps(model) == before
    with pytest.raises(ValueError, match="cannot change between batches"):
        model.set_params(fit_intercept=False).partial_fit(X, y)


@pytest.mark.parametrize("estimator", [ShiftedCholeskyQR, QRLeastSquares])
def test_one_look_warns_and_says_what_it_reached(estimator):
    X = make_dense_svd(1e-12, random_state=0)
    model = estimator().partial_fit(X[:1000], X[:1000, 0])  # The first batch can be read again.
    with pytest.warns(ConvergenceWarning, match="may reach") as caught:
        model.partial_fit(X[1000:], X[1000:, 0])
    claimed = float(str(caught[0].message).split("may reach ")[1].split(".")[0])
    if estimator is ShiftedCholeskyQR:
        assert claimed / 1e3 < orthogonality(model.transform(X)) < claimed
    else:
        assert relative_error(model.coef_, np.eye(64)[0]) < claimed
