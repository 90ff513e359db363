import gc
import pickle
import weakref
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.linalg import block_diag
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits

from sksqr import QRLeastSquares, ShiftedCholeskyQR
from sksqr._rows import routes
from sksqr._runtime import memory
from sksqr.datasets import make_dense_svd

import workloads
from ..helpers import PAPER_MATRICES, one_hot, paper_matrix, random_sparse
from ..linalg.test_linalg import shift_formulas
from exact import dense, orthogonality, relative_error


@pytest.mark.parametrize(("family", "i"), PAPER_MATRICES)
def test_the_papers_matrices(family, i, layout, rng):
    X = dense(paper_matrix(family, i))
    model = ShiftedCholeskyQR().fit(layout(X))
    assert model.rank_ == 64
    assert model.shift_ == pytest.approx(shift_formulas(X)["min"], rel=1e-13, abs=0)
    assert model.condition_ == pytest.approx(np.linalg.cond(X), rel=0.1)
    assert 2 <= model.n_passes_ <= 5
    assert np.array_equal(model.R_, np.triu(model.R_))
    assert (model.R_.diagonal() > 0).all()

    order = rng.permutation(len(X))
    with threadpool_limits(3):
        shuffled = model.transform(sparse.csr_array(X[order]))[np.argsort(order)]
    singly = model.transform(X)
    for row in [*range(70), 1023, 1024, 2047]:
        singly[row] = model.transform(layout(X[[row]]))
    for Q in (model.transform(X), shuffled, singly):
        assert orthogonality(Q) <= 5e-15
        assert relative_error(Q @ model.R_, X) <= 5e-16


@pytest.mark.parametrize("n_threads", [1, 2, 5])
def test_any_number_of_threads(layout, n_threads):
    X = make_dense_svd(1e-13, n_samples=30_000, n_features=20, random_state=0)
    with threadpool_limits(n_threads):
        model = ShiftedCholeskyQR()
        Q = model.fit_transform(layout(X))
    assert orthogonality(Q) <= 3e-15
    assert relative_error(Q @ model.R_, X) <= 5e-16
    assert np.array_equal(Q, model.transform(layout(X)))


def test_easy_input_takes_two_passes_and_gives_lapacks_r(rng, layout):
    X = random_sparse(rng, 3000, 150, 0.05)
    model = ShiftedCholeskyQR().fit(layout(X))
    R = np.linalg.qr(X.toarray())[1]
    assert model.n_passes_ == 2
    assert relative_error(model.R_, R * np.sign(R.diagonal())[:, None]) < 2e-15


@pytest.mark.parametrize("shift", ["min", 0.0, 1e80])
def test_plain_sums_cost_no_accuracy(rng, shift):
    """Most terms here are small enough for plain doubles, but those of one close pair are not."""
    X = np.vstack([np.eye(200), 1e-3 * rng.standard_normal((50, 200))])
    X[:, 130] = X[:, 3] + 1e-4 * X[:, 130]
    model = ShiftedCholeskyQR(shift=shift)
    Q = model.fit_transform(X)
    assert orthogonality(Q) <= 5e-15
    assert relative_error(Q @ model.R_, X) <= 5e-16


def test_t_is_packed_once_and_freed_with_its_fit(rng):
    X = rng.standard_normal((30, 4))
    model = ShiftedCholeskyQR().fit(X)
    with mock.patch.object(routes, "Bands", wraps=routes.Bands) as pack:
        assert np.array_equal(model.transform(X)[:1], model.transform(X[:1]))
    assert pack.call_count == 1
    packed = weakref.ref(model._basis._multiplier)
    del pack
    assert orthogonality(model.fit(X[:9]).transform(X[:9])) < 2e-15
    gc.collect()
    assert packed() is None


def test_condition_is_found_behind_a_large_isolated_column(rng):
    X = block_diag(50.0, 1 + 0.2 * rng.standard_normal((1000, 60)))
    assert ShiftedCholeskyQR().fit(X).condition_ == pytest.approx(np.linalg.cond(X), rel=0.05)


@pytest.mark.parametrize("n", [1, 2, 7, 8, 9, 30, 100])
@pytest.mark.parametrize("least", [1.0, 0.5, 1e-9])
def test_condition_is_close_and_from_below(rng, n, least):
    U, V = (np.linalg.qr(rng.standard_normal((m, n)))[0] for m in (120, n))
    values = np.geomspace(1, least, n)
    found = ShiftedCholeskyQR().fit(U * values @ V).condition_
    assert 0.95 < found * values[-1] < 1 + 1e-6


def test_centring_does_not_cancel(rng, layout):
    small = rng.integers(-50, 50, (64, 4)).astype(float)
    small[:, 3] = small[:, 0] + small[:, 1]
    model = ShiftedCholeskyQR(with_mean=True)
    Q = model.fit_transform(layout(small + 1e12))
    assert model.support_.tolist() == [True, True, True, False]
    assert np.array_equal(model.mean_, 1e12 + small.mean(axis=0))
    assert orthogonality(np.column_stack([Q, np.full(64, 1 / 8)])) < 2e-15
    assert relative_error(Q @ model.R_, small - small.mean(axis=0)) < 1e-15


@pytest.mark.parametrize("rule", ["min", "nnz", "column", "norm2", "frobenius"])
@pytest.mark.parametrize("constant", [0.1, -1e20, 1e100, 1e200])
def test_a_centred_constant_adds_nothing_to_the_shift(rng, layout, rule, constant):
    X = np.column_stack([rng.standard_normal((30, 4)), np.zeros(30)])
    expected = shift_formulas(X - X.mean(axis=0))[rule]
    X[:, 4] = constant
    for model in ShiftedCholeskyQR(with_mean=True, shift=rule), QRLeastSquares(shift=rule):
        assert model.fit(layout(X), X[:, 0]).shift_ == pytest.approx(expected, rel=1e-12, abs=0)


def test_tiny_columns_beside_a_huge_one_that_varies_in_its_last_bit(rng):
    tiny = 1e-200 * rng.standard_normal((30, 3))
    X = np.column_stack([tiny, np.where(tiny[:, 0] > 0, 1e300, np.nextafter(1e300, 0))])
    Q = ShiftedCholeskyQR(with_mean=True).fit_transform(X)
    assert Q.shape == (30, 3)
    assert orthogonality(Q) < 2e-15


@pytest.mark.parametrize(("rule", "weight"), [("min", 1e-9), ("column", 1e-9), ("column", 1e-15)])
def test_a_zero_in_a_light_row_still_counts_in_the_shift(layout, rule, weight):
    X, weights = np.ones((30, 1)), np.ones(30)
    X[0], weights[0] = 0.0, weight
    model = ShiftedCholeskyQR(with_mean=True, shift=rule).fit(layout(X), sample_weight=weights)
    m = 29 + weight
    expected = 11 * (m + 2) * 2.0**-53 * 29 * weight / m
    assert model.shift_ == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.parametrize("with_mean", [False, True])
@pytest.mark.parametrize("whiten", [False, True])
def test_round_trips(rng, layout, with_mean, whiten):
    X = sparse.hstack([one_hot(rng, 101, [3, 4]), random_sparse(rng, 101, 3, 0.5)])
    model = ShiftedCholeskyQR(with_mean=with_mean, whiten=whiten)
    Q = model.fit_transform(layout(X))
    assert Q.shape == (101, 9 - with_mean)
    assert orthogonality(Q / (10 if whiten else 1)) < 3e-15
    assert relative_error(model.inverse_transform(Q), X) < 1e-15
    assert len(model.get_feature_names_out()) == model.rank_

    coef = rng.standard_normal((2, model.rank_))
    original = model.original_coef(coef)
    assert relative_error((X.toarray() - model.mean_) @ original.T, Q @ coef.T) < 1e-14
    assert not original[:, ~model.support_].any()
    assert np.array_equal(model.original_coef(coef[0]), original[0])


def test_ridge_halves_predictions_unless_whitened(rng):
    X, y = random_sparse(rng, 1001, 5, 0.4), rng.standard_normal(1001)
    right = LinearRegression().fit(X.toarray(), y).predict(X) - y.mean()
    for whiten, share in ((False, 1 / 2), (True, 1000 / 1001)):
        pipeline = make_pipeline(ShiftedCholeskyQR(with_mean=True, whiten=whiten), Ridge())
        assert relative_error(pipeline.fit(X, y).predict(X) - y.mean(), share * right) < 1e-12


def test_whitening_needs_more_than_unit_weight(rng):
    with pytest.raises(ValueError, match="sums to m = 1"):
        ShiftedCholeskyQR(whiten=True).fit(rng.random((10, 2)), sample_weight=np.full(10, 0.1))
    assert ShiftedCholeskyQR(whiten=True).fit([[2.0]]).R_.tolist() == [[2.0]]


def test_dependent_columns_are_named():
    frame = pd.DataFrame({"a": [1.0, 2, 4], "twice": [2.0, 4, 8], "b": [1.0, 0, 0], "none": 0.0})
    with pytest.warns(UserWarning, match=r"rank 2 .*\['twice', 'none'\]") as caught:
        ShiftedCholeskyQR(on_rank_deficient="warn").fit(frame)
    assert caught[0].filename == __file__
    with pytest.raises(np.linalg.LinAlgError, match=r"\[1, 3\]"):
        ShiftedCholeskyQR(on_rank_deficient="raise").fit(frame.to_numpy())
    assert ShiftedCholeskyQR(on_rank_deficient="raise").fit(frame[["a", "b"]]).rank_ == 2


@pytest.mark.parametrize(("value", "with_mean"), [(0.0, False), (0.0, True), (0.1, True)])
def test_nothing_to_keep(layout, value, with_mean):
    X = layout(np.full((6, 3), value))
    model = ShiftedCholeskyQR(with_mean=with_mean)
    Q = model.fit_transform(X)
    assert (Q.shape, model.R_.shape, model.rank_, model.condition_) == ((6, 0), (0, 3), 0, 1.0)
    assert np.array_equal(model.inverse_transform(Q), dense(X))
    assert model.original_coef([]).tolist() == [0, 0, 0]


def test_widths_are_checked(rng):
    model = ShiftedCholeskyQR().fit(rng.random((9, 3)))
    with pytest.raises(ValueError, match="Q has 2 columns, but rank_ is 3"):
        model.inverse_transform(np.ones((4, 2)))
    with pytest.raises(ValueError, match="coef has 2 columns, but rank_ is 3"):
        model.original_coef([1, 2])
    with pytest.raises(ValueError, match="Input Q contains NaN"):
        model.inverse_transform([[1, 2, np.nan]])
    with pytest.raises(ValueError, match="would overflow"):
        model.transform([[1e300, 0, 0]])


def test_verbose_reports_the_passes(capsys):
    ShiftedCholeskyQR().fit(paper_matrix("U", 3))
    assert capsys.readouterr().out == ""
    model = ShiftedCholeskyQR(verbose=1).fit(paper_matrix("U", 3))
    printed = capsys.readouterr().out
    assert all(f"pass {i + 1}:" in printed for i in range(model.n_passes_))
    assert "hard columns from the rows" in printed


@pytest.mark.parametrize(
    "options", [{}, {"with_mean": True, "whiten": True}, {"reg_covar": 0.1, "whiten": True}]
)
@pytest.mark.parametrize("has_copy", [False, True])
def test_a_stored_model_is_small_and_loses_nothing(options, has_copy, rng):
    X = rng.standard_normal((600, n := 200))
    if has_copy:
        X[:, 7] = X[:, 3]
    model = ShiftedCholeskyQR(**options).fit(X[:400])
    R, condition = model.R_, model.condition_
    stored = pickle.dumps(model)
    assert len(stored) <= 17 * n * n
    loaded = pickle.loads(stored)
    assert np.array_equal(loaded.transform(X), model.transform(X))
    assert np.array_equal(loaded.R_, R)
    assert loaded.condition_ == condition
    whole = ShiftedCholeskyQR(**options).fit(X)
    assert relative_error(loaded.partial_fit(X[400:]).R_, whole.R_) < 1e-15
    assert loaded.condition_ == pytest.approx(whole.condition_)


def test_a_model_of_format_1_can_be_stored_again():
    old = pickle.loads((Path(__file__).parents[1] / "stored/format_1.pickle").read_bytes())
    again = pickle.loads(pickle.dumps(old["transformer"]))
    assert np.array_equal(again.R_, old["transformer"].R_)
    assert np.array_equal(*(m.transform([[0, 1, 4, 4]]) for m in (again, old["transformer"])))


@pytest.mark.parametrize("sparse_output", [False, True])
@pytest.mark.parametrize("leading", [(), (0,), (2, 5), (2, 0, 3), (2, 1, 3)], ids=str)
def test_original_coef_takes_any_leading_axes(rng, sparse_output, leading):
    X = rng.standard_normal((20, 3)) @ rng.integers(1, 9, (3, 4))
    model = ShiftedCholeskyQR(sparse_output=sparse_output).fit(X)
    draws, Q = rng.standard_normal((*leading, 3)), model.transform(X) @ np.eye(3)
    found = model.original_coef(draws)
    np.testing.assert_allclose(found @ X.T, draws @ Q.T, rtol=0, atol=1e-12)
    assert found.shape == (*leading, 4)


def test_the_refusal_of_a_sparse_Q_names_qr_factor(eliminate, monkeypatch):
    X = workloads.grid(17)
    model = ShiftedCholeskyQR(sparse_output=True).fit(X)
    monkeypatch.setattr(memory, "_ALWAYS_AVAILABLE", 0)
    for room, method, rows in [
        (1e5, "fit", 1),
        (2e6, "fit_transform", 300),
        (2e6, "transform", 300),
    ]:
        monkeypatch.setattr(memory, "available", lambda room=room: room)
        with pytest.raises(MemoryError, match=r"sparse [QR] has") as refusal:
            getattr(model, method)(sparse.vstack([X] * rows))
        assert str(refusal.value).count("qr_factor") == 1
