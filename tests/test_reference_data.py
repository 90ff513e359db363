"""Published answers for NIST's regressions, the SuiteSparse collection and two real tables."""

import warnings

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from sksqr import QRLeastSquares, ShiftedCholeskyQR

import exact
import reference_data
from .helpers import U, needs_data
from exact import orthogonality, relative_error

pytestmark = needs_data


@pytest.mark.parametrize("name", reference_data.NIST)
def test_nist(name, layout):
    X, y, has_intercept, _, certified_stderr = reference_data.nist(name)
    model = QRLeastSquares(fit_intercept=has_intercept).fit(layout(X), y)
    coef, intercept = exact.least_squares(X, y, fit_intercept=has_intercept)
    used = slice(not has_intercept, None)
    found, right = np.r_[model.intercept_, model.coef_], np.r_[intercept, coef]
    assert exact.digits(found[used], right[used]) > 15.5
    stderr = np.r_[model.intercept_stderr_, model.coef_stderr_][used]
    if certified_stderr.any():
        assert exact.digits(stderr, certified_stderr) >= (7 if name == "Filip" else 13)
    else:
        assert not stderr.any()


@pytest.mark.parametrize(("name", "rank"), reference_data.PUBLISHED_RANKS.items())
def test_collection(name, rank, layout):
    X, y = reference_data.collection(name)
    model = ShiftedCholeskyQR()
    Q = model.fit_transform(layout(X))
    assert model.rank_ == rank
    assert orthogonality(Q) <= 1e-13
    assert relative_error(Q @ model.R_, X) <= 1e-13

    svd, _, _, values = np.linalg.lstsq(X.toarray(), y, rcond=1e-12)
    kappa, slope = values[0] / values[rank - 1], np.linalg.norm(X @ svd - y) / values[0]
    own_error = U * kappa * (1 + kappa * slope / np.linalg.norm(svd))
    coef = QRLeastSquares(fit_intercept=False).fit(layout(X), y).coef_
    assert relative_error(coef, svd) <= 30 * own_error


@pytest.mark.parametrize("name", ["illc1033", "well1850"])
def test_wide_matrices_of_full_rank(rng, name):
    """A fill-reducing order keeps columns of these that are nearly dependent themselves."""
    X = reference_data.collection(name)[0].T.tocsr()
    y = rng.standard_normal(X.shape[0])
    model = QRLeastSquares(fit_intercept=False).fit(X, y)
    assert model.rank_ == len(y)
    assert relative_error(model.coef_, np.linalg.lstsq(X.toarray(), y)[0]) < 1e-11


@pytest.mark.parametrize("name", [*reference_data.PUBLISHED_RANKS, "ames"])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_the_solvers_agree_or_the_iterative_one_warns(name, fit_intercept):
    X, y = reference_data.ames() if name == "ames" else reference_data.collection(name)
    direct = QRLeastSquares(fit_intercept=fit_intercept).fit(X, y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = QRLeastSquares(fit_intercept=fit_intercept, solver="iterative").fit(X, y)
    assert direct.condition_ > 1e7 if caught else relative_error(found.coef_, direct.coef_) < 1e-8


def test_ames(layout):
    X, y = reference_data.ames()
    pipeline = make_pipeline(ShiftedCholeskyQR(), Ridge(alpha=1e-9)).fit(layout(X), y)
    assert (X.shape, pipeline[0].rank_) == ((2930, 314), 271)
    assert relative_error(pipeline.predict(X), QRLeastSquares().fit(layout(X), y).predict(X)) < 1e-8


def test_insteval_has_least_norm():
    X, y = reference_data.insteval()
    model = QRLeastSquares().fit(X, y)
    assert model.solver_ == "direct"
    assert np.abs(X.T @ (model.predict(X) - y)).max() < 1e-9
    # Each feature's dummies sum to the intercept's column, so least norm makes their sum zero.
    assert abs(model.coef_[:2972].sum()) < 1e-9
