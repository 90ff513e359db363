"""No confident number that the data does not support, and no note on one that it does."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from sksqr import QRLeastSquares
from sksqr.inference import covariance, summary

from .conftest import fitter
from .designs import KINDS, options, panel, peer

P = panel()


@pytest.fixture(params=["dense", "eliminated", "on the core"])
def fit(request, force):
    return fitter(request.param, force)


def dummies(*codes):
    return np.hstack([np.eye(np.max(c) + 1)[c] for c in codes])


def notes(table):
    return " ".join(table.notes)


@pytest.mark.parametrize("weights", [None, np.repeat([0.3, 7], 3)])
@pytest.mark.parametrize("ways", [1, 2])
@pytest.mark.parametrize("route", ["dense", "eliminated"])
def test_scores_that_cancel_by_construction(force, route, layout, weights, ways):
    fit = fitter(route, force)
    state, period = np.divmod(np.arange(6), 3)
    X = np.column_stack([[1, 4, 2, 7, 3, 5], dummies(state, period)])
    y, groups = [3, 1, 4, 1, 5, 9], np.column_stack([state, np.arange(6)])[:, :ways]
    given = {"columns": 0, "cov_type": "cluster", "groups": groups, "sample_weight": weights}
    table = summary(model := fit(X, y, weights), layout(X), y, **given)
    assert np.isnan([table.stderr, table.p, table.low]).all()
    assert "say nothing of the variance of x0" in notes(table)
    assert np.isnan(covariance(model, layout(X), y, **given)).all()


def test_they_cancel_after_an_iteration_too(iterate, rng):
    state, period = np.divmod(np.arange(40), 20)
    X, y = np.column_stack([rng.random(40), dummies(state, period)]), rng.random(40)
    table = summary(iterate(X, y), X, y, columns=0, cov_type="cluster", groups=state)
    assert np.isnan(table.p).all()
    assert "say nothing of the variance of x0" in notes(table)


def test_only_the_variance_that_cancels_is_lost():
    """The first two columns are the means of two clusters, and the third lies in the others."""
    X = np.column_stack([P.unit == 0, P.unit == 1, P.X[:, 0] * (P.unit > 1)])
    model = QRLeastSquares(fit_intercept=False).fit(X, P.y)
    V = covariance(model, X, P.y, cov_type="cluster", groups=P.unit)
    assert np.argwhere(np.isfinite(V)).tolist() == [[2, 2]]


@pytest.mark.parametrize("kind", ["classical", "HC1", "HC3", "one way"])
@pytest.mark.parametrize("slope", [0, 0.1])  # With 0.1, y is rounded and so the fit is not exact.
def test_an_exact_fit_tests_no_zero(fit, kind, slope):
    i = np.arange(120)
    X = np.column_stack([np.cos(7 * i**2), np.sin(i), dummies(i // 6)])
    y, given = np.sqrt(i // 6) + slope * X[:, 1], options(kind, i[:, None] % 9)
    table = summary(fit(X, y), X, y, columns=[0, 1], **given)
    assert np.isnan([table.p, table.low]).tolist() == [[True, slope == 0]] * 2
    assert slope == 0 or table.p[1] < 1e-50
    assert "exact to rounding" in notes(table)
    assert max(map(len, str(table).split())) < 15


def test_tiny_noise_is_still_noise():
    noise = np.cos(np.arange(240) ** 2)
    X, y = P.X[:, :3], 1e12 + noise
    table = summary(QRLeastSquares().fit(X, y), X, y, cov_type="HC1")
    assert_allclose(table.p[1:], peer(P.independent[:, :4], y - 1e12, None, "HC1").pvalues[1:])
    assert not table.notes


@pytest.mark.parametrize("kind", KINDS[1:6])
@pytest.mark.parametrize("x", [[1, 0, 0, 0, 0, 0], [0, 1, 1, 1, 1, 1], [1, 1e-3, 0, 0, 0, 0]])
def test_a_coefficient_that_rests_on_one_row(layout, kind, x):
    X, y = np.array(x, float)[:, None], [3, 1, -1, 1, -1, 0]
    given = options(kind, np.arange(6)[:, None])
    table = summary(QRLeastSquares().fit(layout(X), y), layout(X), y, columns=0, **given)
    assert "too small: x0." in notes(table)


def test_a_coefficient_that_rests_on_one_cluster_without_lying_in_it():
    X = np.column_stack([P.unit > 0, P.X[:, 0]])
    model = QRLeastSquares().fit(X, P.y)
    table = summary(model, X, P.y, columns=[0, 1], cov_type="cluster", groups=P.unit)
    assert "one or two clusters" in notes(table)
    assert "too small: x0." in notes(table)


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize("dropped", [0, 1])  # With 1, a singleton has no column of its own.
def test_singletons_change_no_error(fit, rng, kind, dropped):
    unit = np.append(np.arange(40) // 4, 10 + np.arange(30))
    x, y, weights = rng.standard_normal(70), rng.standard_normal(70), rng.uniform(0.1, 9, 70)
    groups = np.column_stack([unit, np.arange(70) % 4])

    def table(rows):
        X = np.column_stack([x[rows], dummies(unit[rows])])
        X = X[:, : X.shape[1] - dropped]
        given = {"sample_weight": weights[rows], **options(kind, groups[rows])}
        return summary(fit(X, y[rows], weights[rows]), X, y[rows], columns=0, **given)

    without, whole = table(slice(40)), table(slice(None))
    if kind == "HC1":  # Its factor m / (m − p) counts every row.
        assert_allclose(whole.stderr, without.stderr * (70 / 40) ** 0.5, rtol=1e-8)
    else:
        assert_allclose([whole.stderr, whole.p], [without.stderr, without.p], rtol=1e-8)
    assert (without.n_singletons, whole.n_singletons) == (0, 30)
    assert "30 singletons" in str(whole)


def test_a_residual_that_is_zero_by_chance_makes_no_singleton():
    X, y = dummies(np.arange(12) // 3)[:, 1:], np.float64([1, 2, 3, 4, 4, 4, 0, 1, 5, 2, 2, 5])
    model, right = QRLeastSquares().fit(X, y), peer(np.c_[np.ones(12), X], y, None, "HC1")
    for data in (X, y), (da.from_array(X, (5, 3)), da.from_array(y, 5)):
        table = summary(model, *data, cov_type="HC1")
        assert table.n_singletons == 0
        assert_allclose(table.stderr, right.bse, rtol=1e-12)


def test_singletons_are_told_from_such_rows(fit):
    X, y = dummies([0, 0, 0, 1, 1, 1, 2, 3])[:, 1:], [1, 2, 3, 0, 1, 5, 7, 9]
    assert summary(fit(X, y), X, y, cov_type="HC1").n_singletons == 2


def test_a_row_with_a_copy_in_another_chunk_is_no_singleton():
    X, y = np.tile(dummies([0, 0, 1])[:, 1:], (2, 1)), np.tile([1.0, 2, 7], 2)
    lazy = da.from_array(X, (3, 1)), da.from_array(y, 3)
    assert summary(QRLeastSquares().fit(X, y), *lazy, cov_type="HC1").n_singletons == 0


@pytest.mark.parametrize("weights", [None, P.weights])
def test_dummies_that_add_up_to_a_constant_centre_r_squared(fit, weights):
    model = fit(dummies([0, 0, 1, 1]), [99, 101, 99, 101], fit_intercept=False)
    assert summary(model).r_squared == pytest.approx(0, abs=1e-10)
    X, y = P.X * -np.arange(1, 21) / 3, P.y + 1000
    table = summary(fit(X, y, weights, fit_intercept=False), columns=0)
    assert table.r_squared == pytest.approx(peer(P.independent, y, weights, "HC0").rsquared, 1e-6)
    assert "uncentred" not in str(table)
    assert "uncentred" in str(summary(fit(X[:, :14], y, weights, fit_intercept=False), columns=0))


def test_so_do_splines_if_the_rows_are_given(fit):
    knots = np.r_[0, 0, 0, np.linspace(0, 1, 6), 1, 1, 1]
    X, y = BSpline.design_matrix(np.linspace(0, 1, 240), knots, 3).toarray(), P.y + 1000
    right = 1 - np.linalg.lstsq(X, y, rcond=None)[1][0] / (240 * y.var())
    assert summary(fit(X, y, fit_intercept=False), X, y).r_squared == pytest.approx(right, 1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_ordinary_panels_get_no_note(seed):
    data = panel(seed=seed)
    y = np.round(data.y) if seed % 2 else data.y
    model = QRLeastSquares().fit(data.X, y)
    for kind in KINDS:
        assert not summary(model, data.X, y, columns=[0, 1, 2], **options(kind, data.groups)).notes
