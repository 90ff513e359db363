import functools
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils import estimator_checks

from sksqr import QRLeastSquares, QRLeastSquaresCV
from sksqr.inference import leverage

import exact
import reference_data
import workloads
from ..helpers import needs_data, one_hot

ROUTES = {
    "by cost": {},
    "dense": {"is_dense": True},
    "sparse": {"longest_row": np.inf},
    "long rows": {"longest_row": 4},
}
ALPHAS = (1e4, 1.0, 1e-7, 1e-13)


@functools.cache
def problem(name):
    rng = np.random.default_rng(0)
    levels = np.eye(4)[[0, 0, 0, 1, 1, 1, 2, 3]]  # The last two have one row each.
    wide, days = rng.standard_normal((5, 7)), np.arange(18000.0, 18008.0)
    X = {
        "singletons": np.c_[levels, np.arange(8) % 2, rng.standard_normal(8)],
        "wide": wide,
        "wide and centred": wide - wide.mean(axis=0),
        "wide with a row twice": wide[[0, 1, 2, 3, 0]],
        "dates": np.c_[days, days**2, days**3, levels[:, 3]],
    }[name]
    weights = rng.uniform(0.1, 9, len(X))
    weights[1] = 0
    return X, rng.standard_normal(len(X)), weights


@functools.cache
def refitted(name, alpha, ones):
    """Return the weighted squared errors of a fit without each row, and the leverages, exactly."""
    X, y, w = map(exact.fractions, problem(name))
    A = np.c_[exact.fractions(np.ones((len(X), 1))), X] if ones else X
    G = (A.T * w) @ A + exact.fractions(np.diag([0.0] * ones + [alpha] * X.shape[1]))
    squares = []
    for a, target, weight in zip(A, y, w, strict=True):
        z = exact.solve(G - weight * np.outer(a, a), (A.T * w) @ y - weight * target * a)[0]
        squares.append(weight * (target - a @ z) ** 2)
    h = w * (A.T * exact.solve(G, A.T)[0]).sum(axis=0)
    return np.array(squares, float), h.astype(float)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("name", "ones"),
    [
        ("singletons", 1),
        ("singletons", 0),
        ("wide", 0),
        ("wide and centred", 1),
        ("wide with a row twice", 1),
    ],
)
def test_errors_and_leverages_are_those_of_exact_fractions(name, ones, route, layout, force):
    force(**ROUTES[route])
    (X, y, w), fit_intercept = problem(name), bool(ones)
    model = QRLeastSquaresCV(ALPHAS, fit_intercept=fit_intercept, store_cv_results=True)
    model.fit(layout(X), y, w)
    right = np.column_stack([refitted(name, alpha, ones)[0] for alpha in ALPHAS])
    assert model.cv_results_ == pytest.approx(right, rel=1e-12, abs=0)
    assert model.alpha_ == ALPHAS[right.sum(axis=0).argmin()]
    assert model.best_score_ == pytest.approx(-right.mean(axis=0).min(), rel=1e-13)
    coef, intercept = exact.least_squares(
        X, y, fit_intercept=fit_intercept, sample_weight=w, alpha=model.alpha_
    )
    assert exact.relative_error(np.r_[model.coef_, model.intercept_], [*coef, intercept]) < 1e-14

    for alpha in ALPHAS:
        ridge = QRLeastSquares(alpha=alpha, fit_intercept=fit_intercept).fit(layout(X), y, w)
        h, right = leverage(ridge, layout(X), w), refitted(name, alpha, ones)[1]
        assert h == pytest.approx(right, rel=1e-14, abs=0)
        assert (h == right)[right > 1 - 1e-5].all()  # Then 1 − h has all that a double can give.


def test_wide_rows_keep_their_digits_under_any_penalty():
    model = QRLeastSquaresCV(1e-40, store_cv_results=True).fit(*problem("wide and centred"))
    right = refitted("wide and centred", 1e-40, 1)[0]
    assert model.cv_results_[:, 0] == pytest.approx(right, rel=1e-13, abs=0)


@pytest.mark.parametrize("route", ["dense", "sparse"])
def test_ill_conditioned_columns_are_right_or_warn(route, force):
    force(**ROUTES[route])
    model = QRLeastSquaresCV(1e-6, store_cv_results=True).fit(*problem("dates"))
    assert model.cv_results_[:, 0] == pytest.approx(refitted("dates", 1e-6, 1)[0], rel=1e-12, abs=0)
    with pytest.warns(ConvergenceWarning, match="alpha = 1e-16 .* relative error"):
        QRLeastSquaresCV([1.0, 1e-16]).fit(*problem("dates"))


def test_a_penalty_lost_in_rounding_is_never_chosen():
    with pytest.warns(ConvergenceWarning, match="1e-40, which cannot be chosen"):
        model = QRLeastSquaresCV([1e-40, 1e9], store_cv_results=True).fit(*problem("singletons"))
    assert model.alpha_ == 1e9
    assert np.isnan(model.cv_results_).all(axis=0).tolist() == [True, False]
    with pytest.raises(ValueError, match="Use larger alphas"):
        QRLeastSquaresCV(1e-40).fit(*problem("singletons"))


def test_a_dropped_column_matters_only_where_its_penalty_would(force, rng):
    force(is_dense=True)
    X, y = np.c_[np.eye(4), 1e7 + rng.random(4)], rng.random(4)
    with pytest.raises(ValueError, match="Use larger alphas"):
        QRLeastSquaresCV(1e-15).fit(X, y)

    stamps, x, y = rng.random((3, 20)) * [[1e18], [1], [1]]
    twice = QRLeastSquaresCV().fit(np.c_[stamps, x, stamps], y)
    once = QRLeastSquaresCV().fit(np.c_[stamps, x], y)
    assert twice.best_score_ == pytest.approx(once.best_score_, rel=1e-13)


def test_wide_columns_of_very_different_scale_go_to_the_other_method(rng):
    X, y = rng.standard_normal((6, 8)) * [1e18, 1, 1, 1, 1, 1, 1, 1], rng.standard_normal(6)
    found = QRLeastSquaresCV(1.0, store_cv_results=True).fit(X, y).cv_results_[0, 0]
    coef, intercept = exact.least_squares(X[1:], y[1:], alpha=1.0)
    assert found == pytest.approx((y[0] - X[0] @ coef - intercept) ** 2, rel=1e-12)


@pytest.mark.parametrize("shape", [(40, 6), (12, 30)])
@pytest.mark.parametrize("targets", [(), (1,), (11,)])
@pytest.mark.parametrize("options", [{}, {"alpha_per_target": True}, {"fit_intercept": False}])
def test_attributes_are_those_of_ridge_cv(shape, targets, options, rng):
    X, w = rng.standard_normal(shape), rng.uniform(0.5, 4, shape[0])
    y = X @ rng.standard_normal((shape[1], *targets)) * rng.uniform(0, 1, targets) + 3
    y += rng.standard_normal(y.shape)
    ours, theirs = (
        kind([0.1, 3.0, 50.0], store_cv_results=True, **options).fit(X, y, sample_weight=w)
        for kind in (QRLeastSquaresCV, RidgeCV)
    )
    for name in ("alpha_", "best_score_", "cv_results_", "coef_", "intercept_"):
        found, right = getattr(ours, name), getattr(theirs, name)
        assert np.shape(found) == np.shape(right)
        assert found == pytest.approx(right, rel=1e-8)
    assert ours.predict(X).shape == theirs.predict(X).shape
    assert ours.score(X, y, w) == pytest.approx(theirs.score(X, y, w), rel=1e-10)


def test_word_counts():
    X, y = workloads.word_counts(150, 4000, 40), np.cos(np.arange(150))
    ours, theirs = QRLeastSquaresCV().fit(X, y), RidgeCV().fit(X, y)
    assert ours.best_score_ == pytest.approx(theirs.best_score_, rel=1e-11)
    assert exact.relative_error(ours.coef_, theirs.coef_) < 1e-11

    w, centred = np.arange(150) % 3, X.toarray()
    centred = np.sqrt(w)[:, None] * (centred - w @ centred / w.sum())
    K = centred @ centred.T
    right = w / w.sum() + np.linalg.solve(K + 2 * np.eye(150), K).diagonal()
    iterated = QRLeastSquares(alpha=2).fit(X, y, w)
    assert leverage(iterated, X, w) == pytest.approx(right, abs=1e-12)
    with pytest.raises(ValueError, match="not the training data"):
        leverage(iterated, 2 * X, w)


@pytest.mark.parametrize("shape", [(20, 3), (5, 9)])
def test_the_first_of_a_tie_wins(shape, rng):
    X, y, alphas = rng.random(shape), rng.random(shape[0]), [3.0, 0.1, 70.0]
    constant = QRLeastSquaresCV(alphas).fit(X, np.full(len(y), 0.3))
    assert (constant.alpha_, constant.best_score_) == (3.0, 0.0)
    assert QRLeastSquaresCV(alphas).fit(0 * X, y).alpha_ == 3.0


@pytest.mark.parametrize("shape", [(20, 3), (5, 9)])
@pytest.mark.parametrize("power", [-300, 300])
def test_units_do_not_matter(shape, power, rng):
    X, y, alphas = rng.random(shape), rng.random(shape[0]), np.logspace(-3, 3, 7)
    plain = QRLeastSquaresCV(alphas).fit(X, y)
    scaled = QRLeastSquaresCV(alphas * 4.0**power).fit(X * 2.0**power, y * 4.0**power)
    assert scaled.alpha_ == plain.alpha_ * 4.0**power
    assert scaled.coef_ == pytest.approx(plain.coef_ * 2.0**power, rel=1e-14, abs=0)


@pytest.mark.parametrize("shape", [(20, 3), (5, 9)])
def test_a_row_of_weight_zero_only_counts_in_the_mean(shape, layout, rng):
    X, y, m = rng.random(shape), 1e-3 * rng.random(shape[0]), shape[0]
    without = QRLeastSquaresCV().fit(X[1:], y[1:])
    X[0], y[0] = 1e308, 1e308
    model = QRLeastSquaresCV().fit(layout(X), y, np.arange(m) > 0)
    assert model.best_score_ == pytest.approx(without.best_score_ * (m - 1) / m, rel=1e-13, abs=0)


@pytest.mark.parametrize(
    "alphas", [0, [1, 0], -1.0, [], [[1, 2]], [1, np.nan], np.inf, "1", None, [True], [1, [2, 3]]]
)
def test_bad_alphas(alphas):
    with pytest.raises(ValueError, match="'alphas' parameter"):
        QRLeastSquaresCV(alphas).fit([[1], [2], [3]], [1, 2, 4])


def test_refusals_leave_the_model_as_it_was(force, rng):
    X, y = one_hot(rng, 900, [200, 100]), rng.random(900)
    model = QRLeastSquaresCV(range(1, 3)).fit(X, y)
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match="1 sample"):
        model.fit(X, y, np.arange(900) == 5)
    with pytest.raises(ValueError, match="NaN in column 'c'"):
        model.fit(pd.DataFrame({"a": [1, 2], "b": [0, 1], "c": [np.nan, 1]}), [1, 2])
    force(rescue_work=1e3)
    with pytest.raises(MemoryError, match="GridSearchCV"):
        model.fit(X, y)
    assert pickle.dumps(model) == before
    assert len(before) < 8 * 300 + 700  # It holds the coefficients, and no factor.
    assert (pickle.loads(before).predict(X) == model.predict(X)).all()


def test_a_sample_of_long_rows_is_enough_to_refuse(force, capsys):
    force(rescue_work=1e7)
    X = workloads.word_counts(6000, 30_000, 100)
    with pytest.raises(MemoryError, match="GridSearchCV"):
        QRLeastSquaresCV(verbose=1).fit(X, np.ones(6000))
    assert "reading 6,000 rows" not in capsys.readouterr().out


def test_dask_chunks_give_the_errors_in_order(rng):
    X, y, w = rng.random((50, 4)), rng.random((50, 2)), rng.integers(3, size=50)
    whole = QRLeastSquaresCV(store_cv_results=True).fit(X, y, w)
    chunks = da.from_array(X, ((20, 0, 7, 23), 4))
    model = QRLeastSquaresCV(store_cv_results=True).fit(chunks, y, w)
    assert model.cv_results_ == pytest.approx(whole.cv_results_, rel=1e-12, abs=0)
    assert model.score(chunks, y) == pytest.approx(whole.score(X, y))
    ridge = QRLeastSquares(alpha=2).fit(X, y, w)
    assert leverage(ridge, chunks, w).compute() == pytest.approx(leverage(ridge, X, w))


def test_in_a_pipeline_and_a_search(rng):
    frame = pd.DataFrame({"town": rng.choice(list("abcdef"), 90)})
    y = 50 + (frame.town == "a") + 0.1 * rng.standard_normal(90)
    pipeline = make_pipeline(OneHotEncoder(), QRLeastSquaresCV([1.0, 10.0]))
    search = GridSearchCV(pipeline, {"qrleastsquarescv__fit_intercept": [False, True]}, cv=2)
    assert search.fit(frame, y).best_params_ == {"qrleastsquarescv__fit_intercept": True}
    with pytest.raises(TypeError, match=r"QRLeastSquares\(alpha=model.alpha_\)"):
        leverage(search.best_estimator_, frame)


def test_leverage_needs_one_alpha_for_all_targets(rng):
    X, y = rng.random((9, 2)), rng.random((9, 2))
    shared, single = QRLeastSquares(alpha=[2, 2]).fit(X, y), QRLeastSquares(alpha=2).fit(X, y[:, 0])
    assert leverage(pickle.loads(pickle.dumps(shared)), X) == pytest.approx(leverage(single, X))
    for alpha in ([0, 1], [2, 1]):
        with pytest.raises(ValueError, match="one alpha for all targets"):
            leverage(QRLeastSquares(alpha=alpha).fit(X, y), X)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_check_estimator():
    """Two checks take a weight for repeated rows, of which leave-one-out would remove only one.

    So they can lead to another alpha. `RidgeCV` passes them only because they set its `cv`.
    """
    names = [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]
    excused = dict.fromkeys(names, "a row is left out with all of its weight")
    estimator_checks.check_estimator(QRLeastSquaresCV(), expected_failed_checks=excused)
    estimator_checks.check_dataframe_column_names_consistency("CV", QRLeastSquaresCV())
    for name in names:
        getattr(estimator_checks, name)("CV", QRLeastSquaresCV(1.0))


@needs_data
def test_singletons_of_a_real_panel_against_refits():
    panel = workloads.Panel(*reference_data.panel("nlswork"))
    X, y, alphas = sparse.csr_array(panel.X), panel.y, [1e-11, 1.0]
    model = QRLeastSquaresCV(alphas, store_cv_results=True).fit(X, y)
    singleton = np.flatnonzero(np.bincount(panel.codes[:, 0])[panel.codes[:, 0]] == 1)[0]
    for i in (singleton, 1000):
        for alpha, found in zip(alphas, model.cv_results_[i], strict=True):
            without = QRLeastSquares(alpha=alpha).fit(X, y, np.arange(len(y)) != i)
            assert found == pytest.approx((y[i] - without.predict(X[[i]])[0]) ** 2, rel=1e-12)


def test_an_empty_row_beside_an_intercept():
    """Without either row, the fit is the other's target."""
    X, y = np.array([[0.0, 0, 0, 0], [1, 1, 4, 3]]), np.array([0.25, 1.0])
    model = QRLeastSquaresCV([1e-11], store_cv_results=True).fit(X, y)
    np.testing.assert_allclose(model.cv_results_, 0.75**2, rtol=1e-10)
