import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils.validation import check_is_fitted

from sksqr import QRLeastSquares, ShiftedCholeskyQR
from sksqr._estimators import results as _results
from sksqr._fit import reading
from sksqr._kernels import csr
from sksqr._runtime import memory
from sksqr.datasets import make_dense_svd

import reference_data
import workloads
from ..helpers import needs_data, one_hot, random_sparse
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


def panel(workers=2000, firms=200, years=5):
    """Return a design sorted by worker, so that most levels first appear in a late batch."""
    made = workloads.movers(workers, firms, years, 0.05, 0.01)
    return made.X, made.y


def nlswork():
    real = workloads.Panel(*reference_data.panel("nlswork"))
    return real.X, real.y


def streamed(X, y, w=None, count=10, **parameters):
    model = QRLeastSquares(**parameters)
    for rows in np.array_split(np.arange(len(y)), count):
        model.partial_fit(X[rows], y[rows], None if w is None else w[rows])
    return model


def assert_same_fit(model, whole):
    assert (model.rank_, model.solver_) == (whole.rank_, "direct")
    assert np.array_equal(model.support_, whole.support_)
    assert relative_error(model.coef_, whole.coef_) < 1e-14
    for name in ("intercept_", "coef_stderr_", "residual_std_", "df_resid_"):
        np.testing.assert_allclose(getattr(model, name), getattr(whole, name), rtol=1e-11)


@pytest.fixture
def solves(monkeypatch):
    """The moments of every solve so far."""
    seen, solve = [], _results.fit
    monkeypatch.setattr(_results, "fit", lambda *a: seen.append(a[0]) or solve(*a))
    return seen


@pytest.mark.parametrize(
    "parameters", [{}, {"solution": "basic"}, {"alpha": 0.5}, {"fit_intercept": False}]
)
def test_a_panel_in_batches(rng, parameters):
    X, y = panel()
    w = 10.0 ** rng.uniform(-2, 2, len(y)) * (rng.random(len(y)) < 0.9)
    assert_same_fit(streamed(X, y, w, **parameters), QRLeastSquares(**parameters).fit(X, y, w))


def test_a_wide_stream_stops_and_resumes():
    X, y = panel(40_000, 1000, 3)
    model = QRLeastSquares().partial_fit(np.empty((0, X.shape[1])), [])
    for i, rows in enumerate(np.split(np.arange(len(y)), [1, 1, 50, 30_000, 31_000, 100_000])):
        model.partial_fit(X[rows].toarray() if len(rows) < 100 else X[rows], y[rows])
        if i == 3:
            assert model.df_resid_ == QRLeastSquares().fit(X[:30_000], y[:30_000]).df_resid_
        model = pickle.loads(pickle.dumps(model))
    assert_same_fit(model, QRLeastSquares().fit(X, y))


@needs_data
def test_nlswork_in_batches():
    X, y = nlswork()
    assert_same_fit(streamed(X, y, count=30), QRLeastSquares().fit(X, y))


@pytest.mark.parametrize("order", ["sssdd", "ddsss", "sdsds", "ssccs"])
@pytest.mark.parametrize("scales", [0, 20, 140])
def test_layouts_and_scales_may_change(rng, order, scales):
    """Batches are sparse, dense arrays, or full but stored as CSR."""
    model, batches, n = QRLeastSquares(), [], 150
    units = 10.0 ** rng.uniform(-scales, scales, n)
    for kind in order:
        X = random_sparse(rng, 300, n, 0.02 if kind == "s" else 1).toarray()
        X *= units * 10.0 ** rng.integers(-2, 3, n) * (rng.random(n) < 0.9)
        y, w = rng.standard_normal((300, 2)), rng.random(300) * 10.0 ** rng.integers(-3, 4)
        batches.append((X, y, w))
        model.partial_fit(X if kind == "d" else sparse.csr_array(X), y, w)
    whole = QRLeastSquares().fit(*map(np.concatenate, zip(*batches, strict=True)))
    assert_same_fit(model, whole)
    np.testing.assert_allclose(model.coef_, whole.coef_, rtol=1e-13)


@pytest.mark.parametrize(
    "sizes", [(1e-150, 1, 1e-150), (1, 1e150, 1e140), (1e-200, 1e-210, 1e-200)]
)
def test_sparse_batches_of_any_scale_and_weight_add_up(rng, sizes):
    X, y = random_sparse(rng, 3000, 150, 0.03), rng.standard_normal(3000)
    w = np.repeat(sizes, 1000)
    for X, w in [(sparse.csr_array(X.multiply(w[:, None])), None), (X, w)]:  # noqa: B020
        model, whole = streamed(X, y, w, count=3), QRLeastSquares().fit(X, y, w)
        assert model.rank_ == 150
        np.testing.assert_allclose(model.coef_, whole.coef_, rtol=1e-13)
        assert model.intercept_ == pytest.approx(whole.intercept_, rel=1e-13)


def test_a_stream_may_fill_in(rng):
    X = sparse.vstack([random_sparse(rng, 200, 300, d) for d in np.geomspace(1e-3, 0.1, 12)], "csr")
    y = rng.standard_normal(2400)
    model = streamed(X, y, count=12)
    assert len(model._moments.upper.hi) > 0.9 * 300**2 / 2
    assert_same_fit(model, QRLeastSquares().fit(X.toarray(), y))


def test_long_rows_do_not_pile_up(rng):
    X, y = panel()
    long_rows = sparse.hstack([rng.random((220, 1010)), sparse.csr_array((220, X.shape[1] - 1010))])
    X, y = sparse.vstack([X, long_rows], "csr"), np.append(y, rng.random(220))
    mixed = rng.permutation(len(y))
    model = streamed(X[mixed], y[mixed], count=40)
    assert model._moments.long_rows.height < 20
    whole = QRLeastSquares().fit(X, y)
    assert model.rank_ == whole.rank_
    assert relative_error(model.coef_, whole.coef_) < 1e-14


def test_small_batches_share_one_solve_and_few_merges(solves, monkeypatch):
    X, y, merged, total = *panel(400, 40, 300), [], csr.total
    monkeypatch.setattr(csr, "total", lambda G: merged.extend(G * (len(G) > 1)) or total(G))
    model = streamed(X, y, count=200)
    check_is_fitted(pickle.loads(pickle.dumps(model)))
    assert not hasattr(model, "feature_names_in_")
    assert not solves
    assert model.predict(X).shape == y.shape
    assert (model.rank_, len(solves)) == (model._fit.support.sum() - 1, 1)
    # Adding each batch to the sum of all before it would handle every entry 100 times.
    assert sum(len(G.hi) for G in merged) < 20 * len(model._moments.upper.hi)


@pytest.mark.parametrize(
    "name", ["coef_", "shift_", "n_iter_", "rank_", "support_", "condition_", "_fit", "_moments"]
)
def test_any_result_may_be_read_first(name, solves):
    model = streamed(*panel(200, 20))
    assert getattr(model, name) is not None
    assert [moments.n_rows for moments in solves] == [1000] == [model._moments.n_rows]


@pytest.mark.filterwarnings("error")
def test_a_later_solve_has_the_parameters_and_data_of_its_batch():
    (X, y), alpha = panel(200, 20), np.array([2.0])
    model, whole = streamed(X, y, alpha=alpha), QRLeastSquares(alpha=2.0).fit(X, y)
    alpha[0] = X.data[:] = y[:] = 0
    model.set_params(solution="basic", fit_intercept=False, tol=0.5, shift="bad")
    assert_same_fit(pickle.loads(pickle.dumps(model)), whole)
    assert_same_fit(model, whole)


def test_threads_share_one_solve(solves):
    X, y = panel()
    model, together = streamed(X, y), threading.Barrier(6, timeout=30)
    reads = [
        lambda: model.predict(X),
        lambda: X @ model.coef_ + model.intercept_,
        lambda: model.predict(X, return_std=True)[0],
    ]
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda read: [together.wait(), read()][1], 2 * reads))
    assert len(solves) == 1
    assert all(np.array_equal(each, found[0]) for each in found)


def small_batches(rng):
    """Return a model that has several batches yet to read, and the panel that it has seen."""
    X, y = panel(1500, 20)
    w = rng.random(len(y)) + 0.5
    w[2000:2300] = 1
    model = QRLeastSquares().partial_fit(X[:1000], y[:1000], w[:1000])
    for rows in np.split(np.arange(1000, len(y)), np.arange(0, len(y) - 1000, 100)):
        batch = X[rows], y[rows], w[rows]
        model.partial_fit(*batch[: 2 if (w[rows] == 1).all() else 3])
        batch[0].data[:] = batch[1][:] = batch[2][:] = np.nan
    assert len(model._pending.unread.batches) > 1
    return model, X, y, w


def test_small_batches_are_copied_and_read_together(rng, monkeypatch):
    reads, read = [], reading.read_as
    monkeypatch.setattr(reading, "read_as", lambda *a, **_: reads.append(1) or read(*a))
    model, X, y, w = small_batches(rng)
    assert len(reads) < 10
    whole = QRLeastSquares().fit(X, y, w)
    assert_same_fit(pickle.loads(pickle.dumps(model)), whole)
    assert_same_fit(model, whole)


def test_a_small_batch_is_refused_at_once(rng):
    model, X, y, w = small_batches(rng)
    faint = sparse.csr_array(([1e-200, 1.0], ([0, 1], [0, 1])), (2, X.shape[1]))
    duplicates = sparse.csr_array(([1e308, 1e308], [0, 0], [0, 2]), (1, X.shape[1]))
    for batch, cause in [
        ((X[:2] * np.inf, y[:2]), "infinity"),
        ((duplicates, y[:1]), "infinity"),
        ((X[:2], np.ones((2, 3))), "3 targets"),
        ((faint, y[:2], [1e-300, 1e30]), "underflow"),
    ]:
        with pytest.raises(ValueError, match=cause):
            model.partial_fit(*batch)
    with pytest.raises(ValueError, match="fit_intercept cannot change"):
        model.set_params(fit_intercept=False).partial_fit(X[:2], y[:2])
    assert_same_fit(model, QRLeastSquares().fit(X, y, w))


def test_one_small_float32_batch_sets_the_rank_tolerance(rng):
    model, X, y, _ = small_batches(rng)
    model.partial_fit(X[:2].astype(np.float32), y[:2]).partial_fit(X[:2], y[:2])
    assert model._moments.input_bits == 32


def test_fit_forgets_batches_that_wait():
    X, y = panel(200, 20)
    assert streamed(X, y).fit(X[:500], y[:500])._moments.n_rows == 500


@pytest.mark.parametrize("was_read", [False, True])
def test_a_wide_stream_refuses_a_batch_at_once_and_stays_whole(monkeypatch, was_read):
    X, y = panel()
    model, n = streamed(X, y), X.shape[1]
    assert not was_read or model.rank_
    before, bad = pickle.dumps(model), X[:5] * np.nan
    filling, long_rows = workloads.scattered(20_000, n, 12), sparse.csr_array(np.ones((201, n)))
    with monkeypatch.context() as patch:
        patch.setattr(memory, "available", lambda: 40e6)
        for batch, error, cause in [
            ((bad, y[:5]), ValueError, "NaN"),
            ((X[:5], np.ones((5, 2))), ValueError, "2 targets, but earlier batches had 1"),
            ((filling, np.ones(20_000)), MemoryError, "XᵀX has about .* 40 MB is available"),
            ((long_rows, np.ones(201)), MemoryError, "40 MB is available"),
        ]:
            with pytest.raises(error, match=cause):
                model.partial_fit(*batch)
            assert pickle.dumps(model) == before
    assert_same_fit(model, QRLeastSquares().fit(X, y))


def test_a_gram_matrix_that_grows_slowly_is_refused_at_its_batch(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 40e6)
    model, count = QRLeastSquares(), 0
    with pytest.raises(MemoryError, match="XᵀX has about"):  # noqa: PT012
        for count in range(100):
            model.partial_fit(workloads.scattered(1000, 3000, 8, count), np.ones(1000))
    with pytest.raises(MemoryError, match="fills in"):
        model.predict(np.ones((1, 3000)))
    monkeypatch.undo()
    assert model.df_resid_ == 1000 * count - 3001


def test_a_wide_first_batch_is_as_accurate_as_fit_and_later_ones_warn_when_read():
    X = make_dense_svd(1e-12, n_samples=600, n_features=110, random_state=0)
    model = QRLeastSquares().partial_fit(X[:300], X[:300, 0])
    assert relative_error(model.coef_, np.eye(110)[0]) < 1e-14
    model.partial_fit(X[300:], X[300:, 0])
    with pytest.warns(ConvergenceWarning, match="may reach") as caught:
        assert model.rank_ == 110
    assert caught[0].filename == __file__
