"""Null vectors stay null, and name the right columns, where the kept ones are nearly dependent."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import sparse

from sksqr import QRLeastSquares, ShiftedCholeskyQR
from sksqr.inference import aliases, summary
from sksqr.linalg import qr_factor

import exact
import reference_data
import workloads
from ..helpers import needs_data
from . import fuzzing
from exact import relative_error


def trends_in_unix_time(seed):
    X = fuzzing.unix_trends(rng := np.random.default_rng(seed))
    return X, rng.standard_normal(len(X))


def least_norm(X, y, **options):
    """Return the limit of a vanishing penalty, which is given even if its coefficients cancel."""
    return QRLeastSquares(alpha=1e-60, **options).fit(X, y).coef_


def thin_splines(seed):
    X = fuzzing.thin_splines(rng := np.random.default_rng(seed))
    return sparse.csr_array(X), rng.standard_normal(130)


@pytest.mark.parametrize("family", fuzzing.FAMILIES)
def test_random_problems(family):
    """A stream may warn that it is too ill-conditioned. Of the fits, only the weighted one may."""
    for seed in 0, 1, 15:
        case = fuzzing.draw(family, seed)
        excused = {"warning in _batches"}
        if case.weights is not None:
            excused |= {"warning in _least_norm", "warning in _basic"}
        for route in fuzzing.ROUTES:
            assert not fuzzing.faults(case, route).keys() - excused


@pytest.mark.parametrize("seed", [67, 69, 85])
def test_the_core_may_drop_a_column_that_long_rows_see(force, seed):
    """The vectors that those rows do not see have entries in it."""
    X = fuzzing.nearly_dependent(rng := np.random.default_rng(seed))
    X = np.vstack([X, rng.integers(-9, 10, (2, X.shape[1]))[: 1 + seed % 2]])
    y = rng.standard_normal(len(X))
    force("long rows", long_row=X.shape[1] - 3)
    right = exact.least_squares(X, y, fit_intercept=False)[0]
    assert relative_error(least_norm(X, y, fit_intercept=False), right) < 1e-12


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", [334, 639])
def test_long_rows_cost_no_vector_its_small_entries(force, seed):
    X = fuzzing.nearly_dependent(rng := np.random.default_rng(seed))
    X = np.vstack([X, rng.integers(-9, 10, (1 + seed % 3, X.shape[1]))])
    y, options = rng.standard_normal(len(X)), {"fit_intercept": bool(seed % 2)}
    force("long rows", long_row=X.shape[1] - 3)
    right = exact.least_squares(X, y, **options)[0]
    assert relative_error(least_norm(X, y, **options), right) < 1e-9


@pytest.mark.parametrize(
    ("family", "seed", "route"),
    [
        (fuzzing.nearly_dependent, 60, "long rows"),
        (fuzzing.nearly_dependent, 71, "long rows"),
        (fuzzing.nearly_dependent, 163, "eliminated"),  # In batches.
        (fuzzing.few_splines, 138, "eliminated"),
    ],
)
def test_vectors_are_projected_with_the_whole_factor(family, seed, route):
    found = fuzzing.faults(fuzzing.draw(family, seed), route)
    assert not [name for name in found if not name.startswith("warning")]


def test_few_rows_have_steps_enough_for_a_tiny_penalty(eliminate):
    rng = np.random.default_rng(1284)
    rng.integers(5, 22), rng.integers(5, 22)
    X = fuzzing.nearly_dependent(rng)
    X = np.vstack(
        [X[: rng.integers(8, 40)], rng.integers(-9, 10, (rng.integers(1, 4), X.shape[1]))]
    )
    y = np.random.default_rng(0).standard_normal(len(X))
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = QRLeastSquares(alpha=1e-21).fit(sparse.csr_array(X), y)
    assert not [warning for warning in caught if "stopped" in str(warning.message)]
    assert relative_error(model.coef_, exact.least_squares(X, y, alpha=1e-21)[0]) < 1e-13


@pytest.mark.filterwarnings("ignore:The lightest row")
def test_a_light_level_is_not_identified_beside_the_intercept(rng, layout):
    level = np.arange(60) % 3
    X = np.column_stack([np.eye(3)[level], rng.integers(9, size=60)]).astype(np.float32)
    model = QRLeastSquares().fit(layout(X), rng.random(60), np.where(level == 1, 1e-7, 1e7))
    assert summary(model).identified.tolist() == [False] * 4 + [True]


@pytest.mark.parametrize("by_period", [2010.0 + np.arange(4), np.log(1e9 + np.arange(4) * 1e6)])
@pytest.mark.parametrize("first", ["fit", "partial_fit"])
@pytest.mark.parametrize("m", [40, 100_000])
def test_batches_keep_the_columns_that_fit_keeps(rng, layout, by_period, first, m):
    period = np.arange(m) % 4
    X, y = layout(np.column_stack([by_period[period], np.eye(4)[period]])), rng.random(m)
    for model in QRLeastSquares(solution="basic"), ShiftedCholeskyQR(with_mean=True):
        getattr(model, first)(X[: m // 2], y[: m // 2])
        model = pickle.loads(pickle.dumps(model)).partial_fit(X[m // 2 :], y[m // 2 :])
        assert model.support_.tolist() == [True, True, True, False, False]


@pytest.mark.parametrize("seed", range(8))
def test_trends_in_a_large_time_stamp(seed, eliminate):
    rng = np.random.default_rng(seed)
    units, time = np.eye(3)[rng.integers(3, size=60)], 1e12 + rng.integers(10, size=(60, 1))
    X = np.hstack([units, units * time, np.eye(4)[rng.integers(4, size=60)], time])
    X, y = rng.permutation(X, axis=1), rng.standard_normal(60)
    assert relative_error(QRLeastSquares().fit(X, y).coef_, exact.least_squares(X, y)[0]) < 1e-14


def test_dependent_to_just_under_tol(rng):
    dummies = workloads.indicators([np.arange(4000) // 4], [1000])
    perturbed = dummies * (1 + 0.9 * 2**0.5 * 1e-14 * np.resize([1, -1], (4000, 1)))
    X = sparse.hstack([dummies, perturbed, rng.standard_normal((4000, 1))], format="csr")
    model = QRLeastSquares(fit_intercept=False).fit(X, rng.standard_normal(4000))
    assert np.flatnonzero(model.support_).tolist() == [*range(1000), 2000]
    assert model.rank_ == 1001


def test_independent_by_just_over_tol(eliminate):
    X = sparse.kron(sparse.eye_array(100), [[1, 1], [0, 1.1 * 2**0.5 * 1e-6]], format="csr")
    assert qr_factor(X, tol=1e-6).rank == 200


def test_thousands_of_hard_columns_need_no_core(rng):
    cubics = np.arange(2000.0, 2006)[:, None] ** [0, 1, 2, 3]
    X, coef = sparse.kron(sparse.eye_array(2000), cubics, format="csr"), rng.integers(9, size=8000)
    model = QRLeastSquares(fit_intercept=False).fit(X, X @ coef)
    assert model.n_passes_ == 0
    assert relative_error(model.coef_, coef) < 1e-15


def test_pivoting_chooses_columns_that_give_the_others(eliminate):
    X, y = thin_splines(195)
    QRLeastSquares(fit_intercept=False).fit(X, y)  # It would warn of a rough column.
    factor = qr_factor(X)
    assert relative_error(factor.Q @ factor.R, X[:, factor.order]) < 1e-13


@needs_data
def test_pivoting_may_take_two_tries(rng):
    X = reference_data.collection("illc1033")[0].T.tocsr()
    b = X.T @ rng.standard_normal(320)
    assert relative_error(qr_factor(X).solve(X @ b), b) < 5e-13


@needs_data
def test_q_spans_x_where_pivoting_is_too_costly(force):
    force(pivoting=-1)
    factor = qr_factor(X := reference_data.collection("illc1033")[0].T.tocsr())
    assert relative_error(factor.Q @ factor.R, X[:, factor.order]) < 1e-14


def test_entries_within_their_error_can_be_needed():
    assert not fuzzing.faults(
        fuzzing.draw(fuzzing.unix_trends, 55), "eliminated", fuzzing.CHECKS[:1]
    )


@pytest.mark.parametrize("seed", [4, 13, 23, 93, 182])
def test_least_norm_follows_the_faintest_entries(seed, eliminate):
    X, y = trends_in_unix_time(seed)
    assert relative_error(least_norm(X, y), exact.least_squares(X, y)[0]) < 1e-14


@pytest.mark.parametrize("seed", [193, 248])
def test_the_core_drops_no_column_that_is_given_only_roughly(seed, eliminate):
    X, y = thin_splines(seed)
    A = X.toarray()[:, X.sum(axis=0) > 0]
    values = np.linalg.svd(A / np.linalg.norm(A, axis=0), compute_uv=False)
    assert QRLeastSquares(fit_intercept=False).fit(X, y).rank_ >= np.count_nonzero(values > 1e-12)


@pytest.mark.parametrize("seed", [2, 47])
def test_the_intercept_is_never_dropped(seed, eliminate):
    X, y = thin_splines(seed)
    model = QRLeastSquares(solution="basic").fit(X, y)
    assert model.support_.sum() == model.rank_
    assert np.isfinite(model.intercept_stderr_)
    assert "intercept" not in aliases(model)


@pytest.mark.parametrize("seed", [36, 44])
def test_a_faint_tie_is_named(seed, eliminate):
    model = QRLeastSquares().fit(*thin_splines(seed))
    loose = np.flatnonzero(~summary(model).identified[1:])
    for some in np.array_split(loose, 3):
        assert "not identified" in str(summary(model, columns=some))


def test_the_last_level_is_dropped_however_close_it_is_to_another(rng, eliminate):
    level = np.arange(400) % 40
    absorbed = np.r_[rng.uniform(1, 2, 38), 1.5001, 1.5][level]
    X = np.column_stack([absorbed, np.eye(40)[level]])
    model = QRLeastSquares(solution="basic").fit(X, rng.standard_normal(400))
    assert np.flatnonzero(~model.support_).tolist() == [39, 40]


@pytest.mark.parametrize("tol", [1e-7, 1e-3, 1e-2])
@pytest.mark.parametrize("solution", ["min_norm", "basic"])
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_the_residuals_are_those_of_the_coefficients(rng, layout, tol, solution, method):
    a, b, c, noise = rng.standard_normal((4, 200))
    X, y = np.column_stack([a, b, a + b + tol / 2 * c]), a + c + 0.1 * noise
    model = getattr(QRLeastSquares(tol=tol, solution=solution), method)(layout(X), y)
    assert model.rank_ == 2
    right = np.linalg.norm(y - model.predict(X)) / 197**0.5
    assert model.residual_std_ == pytest.approx(right, rel=1e-13)
    assert summary(model).r_squared == pytest.approx(model.score(X, y), rel=1e-12)


def test_an_exact_zero_is_not_significant(rng):
    X = rng.standard_normal((200, 2))
    table = summary(QRLeastSquares().fit(X, 2 * X[:, 0]))
    assert np.isnan(table.p[[0, 2]]).all()
    assert table.p[1] == 0
