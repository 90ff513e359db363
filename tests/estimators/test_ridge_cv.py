import functools
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import GridSearchCV, GroupKFold, ShuffleSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils import estimator_checks

from sksqr import QRLeastSquares, QRLeastSquaresCV
from sksqr.inference import leverage

import exact
import workloads
from ..helpers import one_hot

ROUTES = "by cost", "dense", "sparse", "long rows"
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
    force(route, long_row=4)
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
    force(route, long_row=4)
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
    force("dense")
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
    force(most_work=1e3)
    with pytest.raises(MemoryError, match="GridSearchCV"):
        model.fit(X, y)
    assert pickle.dumps(model) == before
    assert len(before) < 8 * 300 + 700  # It holds the coefficients, and no factor.
    assert (pickle.loads(before).predict(X) == model.predict(X)).all()


def test_a_sample_of_long_rows_is_enough_to_refuse(force, capsys):
    force(most_work=1e7)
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
@pytest.mark.parametrize("cv", [None, 3])
def test_check_estimator(cv):
    results = estimator_checks.check_estimator(QRLeastSquaresCV(cv=cv))
    unpassed = {result["check_name"] for result in results if result["status"] != "passed"}
    assert unpassed <= {"check_array_api_input"}  # Skipped unless SciPy's array API is on.
    estimator_checks.check_dataframe_column_names_consistency("CV", QRLeastSquaresCV(cv=cv))


GRID = [0.0, 0.3, 3.0, 10.0, 30.0, 100.0, 1000.0]


def noisy(rng, shape=()):
    X = rng.standard_normal((60, 15))
    y = X @ rng.standard_normal((15, *shape)) + 4 * rng.standard_normal((60, *shape))
    return X, y, rng.uniform(0.1, 3, 60), np.arange(60) % 7


def assert_same_choice(found, right):
    assert found.alpha_ == right.alpha_
    assert found.best_score_ == pytest.approx(right.best_score_, rel=1e-11)
    for name in ("coef_", "intercept_"):
        assert np.shape(getattr(found, name)) == np.shape(getattr(right, name))
        np.testing.assert_allclose(getattr(found, name), getattr(right, name), 1e-10)


@pytest.mark.parametrize("shape", [(), (1,), (2,)])
@pytest.mark.parametrize("cv", [4, ShuffleSplit(3, test_size=0.3, random_state=0)], ids=str)
def test_folds_give_the_results_of_ridge_cv(rng, layout, cv, shape):
    X, y, _, _ = noisy(rng, shape)
    given = {"cv": cv, "fit_intercept": shape != (2,)}
    found = QRLeastSquaresCV(GRID, **given).fit(layout(X), y)
    assert_same_choice(found, RidgeCV(GRID, **given).fit(X, y))
    assert found.alpha_ not in (GRID[0], GRID[-1])


def test_groups_and_weights_directly_and_by_routing(rng):
    X, y, w, groups = noisy(rng)
    model = QRLeastSquaresCV(GRID, cv=GroupKFold(3))
    direct = clone(model).fit(X, y, w, groups)
    assert_same_choice(clone(model).fit(da.from_array(X, (25, 15)), y, w, groups), direct)
    with config_context(enable_metadata_routing=True):
        right = RidgeCV(GRID, cv=GroupKFold(3)).fit(X, y, w, groups=groups)
        assert_same_choice(direct, right)
        model.set_fit_request(sample_weight=True)
        pipeline = clone(make_pipeline(model)).fit(X, y, sample_weight=w, groups=groups)
        assert_same_choice(pipeline[-1], right)
        model.set_fit_request(groups="site")
        pipeline = clone(make_pipeline(model)).fit(X, y, sample_weight=w, site=groups)
        assert_same_choice(pipeline[-1], right)
        # An outer splitter's groups reach only an inner one that asks for them.
        for inner in (None, 3, GroupKFold(2)):
            model = QRLeastSquaresCV(cv=inner)
            scores = cross_val_score(model, X, y, cv=GroupKFold(2), params={"groups": groups})
            assert np.isfinite(scores).all()


def test_one_weight_for_all_rows_scales_the_penalty(rng):
    X, y, _, _ = noisy(rng)
    halved = QRLeastSquaresCV(np.divide(GRID, 2), cv=3).fit(X, y)
    found = QRLeastSquaresCV(GRID, cv=3).fit(X, y, 2)
    assert found.alpha_ == 2 * halved.alpha_
    assert exact.relative_error(found.coef_, halved.coef_) < 1e-15


def test_what_folds_refuse(rng):
    X, y, w, groups = noisy(rng)
    for name in ("alpha_per_target", "store_cv_results"):
        with pytest.raises(ValueError, match=f"cv!=None and {name}=True are incompatible"):
            QRLeastSquaresCV(cv=3, **{name: True}).fit(X, y)
    with pytest.raises(ValueError, match="would ignore groups"):
        QRLeastSquaresCV().fit(X, y, groups=groups)
    for options, data, message in [
        ({"cv": "three"}, (X, y), "cv"),
        ({"cv": GroupKFold(3)}, (X, y), "groups"),
        ({"cv": 3, "alphas": [1, -1]}, (X, y), ">= 0"),
        ({"cv": 3}, (X, y, w[1:]), "sample_weight has 59"),
        ({"cv": 3}, (X, y, -w), "Negative"),
        ({"cv": 3}, (X * np.nan, y), "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            (model := QRLeastSquaresCV(**options)).fit(*data)
        assert not hasattr(model, "n_features_in_")
