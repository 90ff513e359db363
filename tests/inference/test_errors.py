"""The numbers, against statsmodels, exact fractions and published values."""

import pickle
import tracemalloc
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse

from sksqr import QRLeastSquares
from sksqr._inference import scores
from sksqr._runtime import threads
from sksqr._solve import columns as column_batches
from sksqr.inference import aliases, covariance, leverage, summary

import reference_data
import workloads
from ..helpers import needs_data, random_sparse
from .conftest import fitter
from .designs import KINDS, assert_same_covariance, hat, options, panel, peer

P = panel()
SLOPES = [0, 1, 2]


def assert_same_table(table, right, places, tolerance=1e-10, level=0.95):
    assert_allclose(table.stderr, right.bse[places], rtol=tolerance)
    assert_allclose(table.t, right.tvalues[places], rtol=tolerance)
    assert_allclose(table.p, right.pvalues[places], rtol=10 * tolerance)
    bounds = right.conf_int(1 - level)[places].T
    assert_allclose(
        [table.low, table.high] / table.stderr, bounds / table.stderr, 0, 10 * tolerance
    )
    assert table.r_squared == pytest.approx(right.rsquared, rel=tolerance)
    assert table.df_resid == right.df_resid


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weights", [None, P.weights], ids=["OLS", "WLS"])
def test_every_kind_is_that_of_statsmodels(fit, kind, weights):
    layout = np.asarray if weights is None else sparse.csr_array
    right = peer(P.independent, P.y, weights, kind, P.groups)
    given = {"X": layout(P.X), "y": P.y, "sample_weight": weights, **options(kind, P.groups)}
    least = fit(P.X, P.y, weights)
    table = summary(least, **given, columns=SLOPES, level=0.9)
    assert_same_table(table, right, slice(1, 4), level=0.9)
    whole = covariance(least, **given)
    assert_same_covariance(whole[1:4, 1:4], right.cov_params()[1:4, 1:4])
    assert np.isfinite(whole).sum() == 9

    whole = covariance(fit(P.X, P.y, weights, solution="basic"), **given)
    kept = np.delete(np.arange(21), [15, 20])
    assert_same_covariance(whole[np.ix_(kept, kept)], right.cov_params())
    assert np.isfinite(whole).sum() == 19 * 19
    assert np.array_equal(whole, whole.T, equal_nan=True)


@pytest.mark.parametrize("kind", ["classical", "HC3", "two ways"])
def test_without_an_intercept(fit, kind):
    X = P.X[:, :6]
    table = summary(fit(X, P.y, fit_intercept=False), X, P.y, **options(kind, P.groups))
    assert_same_table(table, peer(X, P.y, None, kind, P.groups), slice(None))
    assert "uncentred R²" in str(table)


@pytest.mark.parametrize("solution", ["min_norm", "basic"])
def test_classical_errors_need_no_data_and_are_the_estimators(fit, solution):
    model = fit(P.X, P.y, P.weights, solution=solution)
    stderr = np.r_[model.intercept_stderr_, model.coef_stderr_]
    table = summary(model)
    assert_allclose(table.stderr, stderr, rtol=1e-14)
    assert_allclose(np.sqrt(covariance(model).diagonal()), stderr, rtol=1e-14)
    assert table.coef.tolist() == [model.intercept_, *model.coef_]
    assert np.flatnonzero(table.identified).tolist() == [1, 2, 3]


@pytest.mark.parametrize("weights", [None, P.weights], ids=["OLS", "WLS"])
def test_leverage(fit, layout, weights):
    found = leverage(fit(P.X, P.y, weights), layout(P.X), weights)
    assert_allclose(found, hat(P.independent, weights), rtol=1e-12)


@pytest.mark.parametrize("kind", ["classical", "HC3", "two ways"])
def test_an_iterated_model_gets_its_errors_by_solves(iterate, kind):
    model = pickle.loads(pickle.dumps(iterate(P.X, P.y, P.weights)))
    given = {"X": P.X, "y": P.y, "sample_weight": P.weights, **options(kind, P.groups)}
    right = peer(P.independent, P.y, P.weights, kind, P.groups)
    table = summary(model, **given, columns=SLOPES)
    assert_same_table(table, right, slice(1, 4), 1e-8)
    assert "at least" not in str(table)
    whole = covariance(model, **given)
    assert_same_covariance(whole[1:4, 1:4], right.cov_params()[1:4, 1:4], 1e-8)
    assert np.isfinite(whole).sum() == 9


def test_a_rank_that_iterating_did_not_find_is_called_a_bound(rng, force):
    x, base = rng.standard_normal((300, 1)), random_sparse(rng, 300, 70, 0.1).toarray()
    X, y = np.hstack([x, base, base]), x[:, 0] + rng.standard_normal(300)
    right = summary(QRLeastSquares().fit(X, y))
    table = summary(model := fitter("on the rows", force)(X, y))
    assert table.identified.tolist() == right.identified.tolist() == [True] * 2 + [False] * 140
    assert table.df_resid < right.df_resid
    shrink = (table.df_resid / right.df_resid) ** 0.5
    assert_allclose(table.stderr * shrink, right.stderr, rtol=1e-8)
    for words in ("rank at most", "at least", "did not find the rank", "x1 and x71"):
        assert words in str(table) + str(summary(model, columns=[1, 71]))
    with pytest.raises(ValueError, match='solver="direct"'):
        aliases(model)


@pytest.mark.parametrize("most_work", [-1, None], ids=["iterated", "by X·Xᵀ"])
def test_wide_X(rng, force, most_work):
    if most_work:
        force(quick_work=most_work, most_work=most_work)
    X = random_sparse(rng, 30, 2500, 0.2)
    X, y = sparse.vstack([X, X[:10]], format="csr"), rng.standard_normal(40)
    model = QRLeastSquares().fit(X, y)
    assert getattr(model, "rank_", None) == (None if most_work else 29)
    assert_allclose(leverage(model, X), np.repeat([0.5, 1, 0.5], [10, 20, 10]), rtol=1e-10)
    table = summary(model, X, y, columns=[0, 1], cov_type="HC3")
    assert not table.identified.any()
    assert np.isnan(table.stderr).all()


@pytest.mark.filterwarnings("ignore:partial_fit sees each row once")
@pytest.mark.parametrize("kind", ["classical", "HC3", "two ways"])
def test_a_dense_core_behind_the_sparse_factor(fit, kind):
    X = P.X.copy()
    X[:, :3] = np.round(X[:, :3] * 2**10) / 2**10
    A = P._replace(X=X).independent
    X[:, 1] += X[:, 0] + 2.0**32  # Exact, and nearly the ones.
    table = summary(fit(X, P.y), X, P.y, columns=[1, 2], **options(kind, P.groups))
    assert_allclose(table.stderr, peer(A, P.y, None, kind, P.groups).bse[2:4], rtol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_a_weight_of_zero_deletes_the_row_and_its_cluster(layout, kind):
    is_used = (P.groups[:, 0] != 3) & (np.arange(240) % 7 > 0)
    weights, y = P.weights * is_used, np.where(is_used, P.y, 1e200)
    given = {"sample_weight": weights, **options(kind, P.groups)}
    table = summary(
        model := QRLeastSquares().fit(P.X, y, weights), layout(P.X), y, columns=SLOPES, **given
    )
    right = peer(P.independent[is_used], y[is_used], weights[is_used], kind, P.groups[is_used])
    assert_same_table(table, right, slice(1, 4))
    assert not leverage(model, layout(P.X), weights)[~is_used].any()


@pytest.mark.parametrize("kind", ["HC2", "HC3"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_singletons_have_leverage_one_and_change_no_slope(fit, kind, dtype):
    X = np.hstack([P.X, np.eye(240, 5)]).astype(dtype)
    model, A = fit(X, P.y, P.weights), P._replace(X=X[:, :20].astype(float)).independent
    assert (leverage(model, X, P.weights) == 1).tolist() == [True] * 5 + [False] * 235
    table = summary(model, X, P.y, columns=SLOPES, cov_type=kind, sample_weight=P.weights)
    assert_allclose(table.stderr, peer(A[5:], P.y[5:], P.weights[5:], kind).bse[1:4], rtol=1e-10)


@pytest.mark.parametrize("far", [1e3, 1e6, 1e9])
def test_hc3_is_the_exact_jackknife_where_leverage_is_nearly_one(fit, far):
    x, y = np.r_[np.arange(9.0) / 7, far], np.cos(np.arange(10.0))

    def slope(rows):
        a, b = (np.array([Fraction(value) for value in v[rows]]) for v in (x, y))
        a -= a.sum() / len(a)
        return (a @ b) / (a @ a)

    right = sum((slope(np.arange(10) != i) - slope(slice(None))) ** 2 for i in range(10))
    found = covariance(fit(x[:, None], y), x[:, None], y, columns=0, cov_type="HC3")
    assert found.item() == pytest.approx(float(right), rel=1e-10, abs=0)


NESTED = {
    "all dummies": (P.X, True, 8),
    "one dropped": (np.delete(P.X, 3, axis=1), True, 8),
    "no intercept": (P.X, False, 8),
    "only units, no intercept": (P.X[:, :15], False, 4),
    "a unit without a dummy": (P.X[:, :14], False, 3),
    "absorbed": (np.column_stack([P.X[:, :3], P.unit**2, P.X[:, 3:]]), True, 8),
    "twice": (np.hstack([P.X, 3 * P.X[:, 3:15]]), True, 8),
    "unit trends": (np.hstack([P.X, P.X[:, 3:15] * P.groups[:, :1]]), True, 8),
}


@pytest.mark.parametrize("name", NESTED)
@pytest.mark.parametrize("units_in_cluster", [1, 3])
def test_columns_inside_one_cluster_are_not_counted(fit, name, units_in_cluster):
    X, has_ones, counted = NESTED[name]
    groups, model = P.unit // units_in_cluster, fit(X, P.y, P.weights, fit_intercept=has_ones)
    A = np.hstack([X, np.ones((240, int(has_ones)))]) * np.sqrt(P.weights)[:, None]
    pinv, y = np.linalg.pinv(A, 1e-12), P.y * np.sqrt(P.weights)
    scores = pinv[:3] * (y - A @ (pinv @ y)) @ np.eye(count := groups.max() + 1)[groups]
    right = scores @ scores.T * count / (count - 1) * 239 / (240 - counted)
    given = {"cov_type": "cluster", "groups": groups, "sample_weight": P.weights}
    assert_same_covariance(covariance(model, X, P.y, columns=SLOPES, **given), right)
    assert summary(model, X, P.y, **given).df_t == count - 1


def test_two_ways_count_neither_effect(fit, force):
    groups = np.column_stack([P.unit, P.year])
    right = peer(P.independent, P.y, None, "two ways", groups).cov_params()[1:4, 1:4] * 221 / 236
    given = {"columns": SLOPES, "cov_type": "cluster", "groups": groups}
    assert_same_covariance(covariance(fit(P.X, P.y), P.X, P.y, **given), right)
    iterated = fitter("on the core", force)(P.X, P.y)
    assert_same_covariance(covariance(iterated, P.X, P.y, **given), right, 1e-8)


@pytest.mark.parametrize("kind", ["classical", "HC3", "two ways"])
def test_each_target_is_as_if_fitted_alone(fit, kind):
    Y = np.column_stack([P.y, 1e9 * np.cos(P.y)])
    given = {"columns": SLOPES, "sample_weight": P.weights, **options(kind, P.groups)}
    model = fit(P.X, Y, P.weights)
    table, matrices = summary(model, P.X, Y, **given), covariance(model, P.X, Y, **given)
    for target, y in enumerate(Y.T):
        right = peer(P.independent, y, P.weights, kind, P.groups)
        assert_same_covariance(matrices[target], right.cov_params()[1:4, 1:4])
        assert_allclose(table.to_frame().loc[target, "p"], right.pvalues[1:4], rtol=1e-9)
        assert f"target {target}" in str(table)


@pytest.mark.parametrize("kind", ["classical", "HC3", "two ways"])
def test_extreme_units_change_nothing(fit, kind):
    given = {"columns": SLOPES, **options(kind, P.groups)}
    X, y, weights = P.X * 2.0**-300, P.y * 2.0**400, P.weights * 2.0**-200
    table = summary(model := fit(X, y, weights), X, y, sample_weight=weights, **given)
    assert_allclose(
        table.t, peer(P.independent, P.y, P.weights, kind, P.groups).tvalues[1:4], 1e-10
    )
    with pytest.raises(ValueError, match="overflow"):
        covariance(model, X, y, sample_weight=weights, **given)


@pytest.mark.parametrize("kind", KINDS)
def test_blocks_threads_and_batches_of_columns_add_up(kind, monkeypatch):
    model = QRLeastSquares(solution="basic").fit(P.X, P.y, P.weights)
    given = {"sample_weight": P.weights, **options(kind, np.column_stack([P.unit, P.groups[:, 0]]))}
    right = summary(model, P.X, P.y, **given)
    monkeypatch.setattr(scores, "_ROWS_PER_BLOCK", 7)
    monkeypatch.setattr(column_batches, "_BATCH_ENTRIES", 1)
    monkeypatch.setattr(threads, "thread_count", lambda work: 5)
    assert_allclose(summary(model, P.X, P.y, **given).stderr, right.stderr, rtol=1e-11)


@pytest.mark.parametrize("kind", KINDS)
def test_a_saturated_or_perfect_fit(kind):
    X, groups = np.eye(4, 3), np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    table = summary(QRLeastSquares().fit(X, y := [1, 2, 4, 8]), X, y, **options(kind, groups))
    assert np.isnan([table.stderr, table.p, table.low]).all()
    assert "No residual degrees of freedom" in str(table)
    y = P.X[:, 3] + 2
    given = {"columns": SLOPES, **options(kind, P.groups)}
    assert np.abs(covariance(QRLeastSquares().fit(P.X, y), P.X, y, **given)).max() < 1e-50


def test_a_stream_that_has_not_been_solved_yet():
    data = workloads.movers(150, 12, 6, 0.3)
    X, model = data.X, QRLeastSquares()
    for rows in np.array_split(np.arange(900), 9):
        model.partial_fit(X[rows], data.y[rows])
    given = {"columns": [-2, -1], "cov_type": "cluster", "groups": data.codes[:, 0]}
    right = covariance(QRLeastSquares().fit(X, data.y), X, data.y, **given)
    for stream in (pickle.loads(pickle.dumps(model)), model):
        assert_same_covariance(covariance(stream, X, data.y, **given), right, 1e-13)


def test_a_loose_tol_neither_rounds_leverage_nor_disowns_the_data(fit):
    X = np.column_stack([P.X[:, :2], P.X[:, 1] + 1e-4 * P.y])
    X[0, 0] = 1000
    model = fit(X, P.y, tol=1e-3)
    assert model.rank_ == 2
    assert_allclose(1 - leverage(model, X)[0], 1 - hat(sm.add_constant(X[:, :2]))[0], rtol=1e-3)
    assert len(summary(model, X, P.y, cov_type="HC3")) == 4


def test_a_model_of_format_1():
    stored = pickle.loads((Path(__file__).parents[1] / "stored/format_1.pickle").read_bytes())
    i = np.arange(8)
    X, Y = np.column_stack([i % 2, 1 - i % 2, i**2, i**2 + 1e-6 * (i % 5)]), np.c_[i % 3, i % 7]
    A = sm.add_constant(np.column_stack([X[:, 0], X[:, 2], 1e6 * (X[:, 3] - X[:, 2])]))
    table = summary(stored["direct"], X, Y, columns=[0, 3], cov_type="HC3")
    assert table.identified.tolist() == [False, True]
    assert table.stderr[0, 1] == pytest.approx(1e6 * peer(A, Y[:, 0], None, "HC3").bse[3], 1e-10)
    assert_allclose(leverage(stored["direct"], X), hat(A), rtol=1e-10)
    for name in ("direct", "transformer"):
        assert aliases(stored[name]) == {"x1": pytest.approx({"intercept": 1, "x0": -1})}


def test_intervals_cover():
    """Errors are correlated within a unit's late years and grow with x, so only clusters cover."""
    rng, (unit, year) = np.random.default_rng(0), np.divmod(np.arange(1200), 8)
    x = rng.standard_normal(150)[unit] * (year > 3) + 0.5 * rng.standard_normal(1200)
    X = sparse.hstack([x[:, None], workloads.indicators([unit], [150])], format="csr")
    noise = rng.standard_normal((1200, 2000))
    shocks = 2 * rng.standard_normal((150, 2000))[unit] * (year > 3)[:, None]

    def coverage(errors, **given):
        Y = (2 * x + np.sin(unit))[:, None] + errors
        table = summary(QRLeastSquares().fit(X, Y), X, Y, columns=0, **given)
        return np.mean((table.low < 2) & (table.high > 2))

    assert coverage(noise) == pytest.approx(0.95, abs=0.015)
    assert coverage(noise + shocks, cov_type="cluster", groups=unit) == pytest.approx(
        0.95, abs=0.02
    )
    assert coverage(noise + shocks) < 0.85
    assert coverage(noise * abs(x[:, None]), cov_type="HC2") == pytest.approx(0.95, abs=0.02)


def test_a_hundred_thousand_columns_take_little_memory(rng):
    unit, x = np.arange(300_000) // 3, rng.standard_normal(300_000)
    X = sparse.hstack([workloads.indicators([unit], [100_000]), x[:, None]], format="csr")
    model = QRLeastSquares().fit(X, y := x + rng.standard_normal(300_000))
    dx, dy = (v.reshape(-1, 3) - v.reshape(-1, 3).mean(axis=1, keepdims=True) for v in (x, y))
    scores = (dx * (dy - model.coef_[-1] * dx)).sum(axis=1) / (dx**2).sum()
    right = (scores @ scores * 100_000 / 99_999 * 299_999 / 299_998) ** 0.5
    tracemalloc.start()
    table = summary(model, X, y, cov_type="cluster", groups=unit)
    h, peak = leverage(model, X), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table.stderr[-1] == pytest.approx(right, rel=1e-12)
    assert_allclose(h, 1 / 3 + dx.ravel() ** 2 / (dx**2).sum(), rtol=1e-13)
    assert peak < 200e6
    assert len(str(table).splitlines()) < 40
    with pytest.raises(MemoryError, match=r"100,002 coefficients.*columns="):
        covariance(model)
    with pytest.raises(ValueError, match=r"a solve for each of 100,001.*columns="):
        summary(model.set_params(solution="basic").fit(X, y), X, y, cov_type="HC1")


@needs_data
def test_petersens_values():
    frame = reference_data.table("PetersenCL")
    model = QRLeastSquares().fit(X := frame[["x"]], frame.y)
    kinds = [{"cov_type": kind} for kind in KINDS[:5]]
    kinds += [
        {"cov_type": "cluster", "groups": frame[g]} for g in ("firm", "year", ["firm", "year"])
    ]
    found = [summary(model, X, frame.y, columns="x", **kind).stderr[0] for kind in kinds]
    right = [2858329, 2838948, 2839516, 2840079, 2841210, 5059573, 3338891, 5355802]
    assert np.round(1e8 * np.array(found)).tolist() == right


@needs_data
def test_nlswork_has_the_errors_of_pyfixest():
    data = workloads.Panel(*reference_data.panel("nlswork"))
    model, given = QRLeastSquares().fit(X := data.X, data.y), {"groups": data.codes[:, 0]}
    table = summary(model, X, data.y, columns=[-3, -2], cov_type="cluster", **given)
    assert table.coef.round(6).tolist() == [0.030610, 0.009763]
    assert_allclose(table.stderr, [0.002336, 0.001434], rtol=1e-3)
