"""The paper's method on the elimination tree, against the dense triangle and published values."""

import math
import pickle

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

from sksqr import ExtrapolationWarning, QRLeastSquares, ShiftedCholeskyQR, inference
from sksqr._runtime import log, memory
from sksqr.linalg import compute_shift

import exact
import reference_data
from ..helpers import PAPER_MATRICES, U, needs_data, one_hot, paper_matrix, random_sparse
from exact import orthogonality, relative_error


def sparse_qr(**parameters):
    return ShiftedCholeskyQR(sparse_output=True, **parameters)


def band(m, n, width, rng):
    columns = (np.arange(m)[:, None] * (n - width + 1) // m + np.arange(width)).ravel()
    starts = np.arange(0, m * width + 1, width)
    return sparse.csr_array((rng.standard_normal(m * width), columns, starts), (m, n))


def panel(rng, m=600):
    """Return dummies of three features, an empty column and two covariates. The rank is 77."""
    units = np.eye(60)[np.arange(m) % 60]
    blocks = units, one_hot(rng, m, [12, 5]).toarray(), np.zeros((m, 1)), rng.random((m, 2))
    return sparse.csr_array(np.hstack(blocks))


def draw(seed):
    """Return a design with columns of any scale in any order, and weights or None."""
    rng = np.random.default_rng(seed)
    m, n = rng.choice([5, 60, 200]), rng.choice([4, 25, 70])
    X = [
        random_sparse(rng, m, n, 2 / n),
        band(m, n, 3, rng),
        one_hot(rng, m, [n, 6, 3]),
        sparse.block_diag([one_hot(rng, m // 2, [n, 2]), random_sparse(rng, m - m // 2, 5, 0.8)]),
    ][seed % 4].toarray()
    if seed % 3 == 0 and m > 2 * n:  # A nearly dependent column.
        near = X[:, 0] * (1 + 10.0 ** -(seed % 13) * rng.standard_normal(m))
        X = np.column_stack([X, near])
    X = X[:, rng.permutation(X.shape[1])] * 2.0 ** rng.integers(-20, 20, X.shape[1])
    return X, np.r_[1, rng.integers(4, size=m - 1)] if seed % 5 < 2 else None


@pytest.mark.filterwarnings("ignore::sksqr.ExtrapolationWarning")  # For rows of weight 0.
@pytest.mark.parametrize("seed", range(48))
def test_it_equals_the_dense_route_on_the_same_order(seed):
    X, weights = draw(seed)
    counts = np.ones(len(X), int) if weights is None else weights
    model = sparse_qr()
    Q = model.fit_transform(sparse.csr_array(X), sample_weight=weights)
    R, order, used = model.R_, model.order_, counts > 0
    assert (Q.format, R.format) == ("csr", "csr")
    assert Q.has_canonical_format
    assert np.array_equal(np.sort(order), np.flatnonzero(model.support_))
    assert model.rank_ == ShiftedCholeskyQR().fit(X, sample_weight=weights).rank_
    assert orthogonality(Q.toarray(), counts) < 5e-15
    gaps = (model.inverse_transform(Q).toarray() - X)[used]
    assert (np.linalg.norm(gaps, axis=0) <= 1e-13 * np.linalg.norm(X, axis=0)).all()
    if not len(order):
        return

    dense = ShiftedCholeskyQR().fit(X[:, order], sample_weight=weights)
    np.testing.assert_allclose(Q.toarray()[used], dense.transform(X[used][:, order]), atol=3e-15)
    gaps = np.linalg.norm(R[:, order].toarray() - dense.R_, axis=0)
    assert (gaps <= 2e-15 * np.linalg.norm(dense.R_, axis=0)).all()
    assert not sparse.tril(R[:, order], -1).nnz
    assert R[:, order].diagonal() == pytest.approx(dense.R_.diagonal(), rel=1e-14)
    repeated = sparse_qr().fit(np.repeat(X, counts, axis=0))
    assert np.array_equal(repeated.order_, order)
    assert repeated.shift_ == pytest.approx(model.shift_, rel=1e-12)


def assert_as_accurate_as_dense(X):
    model = sparse_qr()
    Q, A = model.fit_transform(X).toarray(), exact.dense(X)
    dense = ShiftedCholeskyQR()
    Q_dense = dense.fit_transform(X)
    floor = U * math.sqrt(model.rank_)
    assert orthogonality(Q) < 2 * max(orthogonality(Q_dense), floor)
    back, kept = Q @ model.R_, model.support_
    dense_residual = relative_error(Q_dense @ dense.R_, A)
    assert relative_error(back[:, kept], A[:, kept]) < 2 * max(dense_residual, 2 * U)
    # The data's own rounding keeps a dropped column this far from the span of the kept ones.
    assert relative_error(back, A) < 20 * U
    assert model.shift_ == pytest.approx(compute_shift(X), rel=1e-14)
    return model


@pytest.mark.parametrize(("family", "i"), PAPER_MATRICES)
def test_the_papers_matrices(family, i):
    X = paper_matrix(family, i)
    model = assert_as_accurate_as_dense(X)
    assert model.rank_ == X.shape[1]
    assert 2 + (i > 0) <= model.n_passes_ <= 5


@needs_data
@pytest.mark.parametrize(("name", "rank"), reference_data.PUBLISHED_RANKS.items())
def test_the_collection(name, rank):
    assert assert_as_accurate_as_dense(reference_data.collection(name)[0]).rank_ == rank


@needs_data
def test_a_real_panel():
    codes, covariates, _ = reference_data.panel("nlswork")
    rows = np.arange(len(codes))
    dummies = [sparse.csr_array((np.ones(len(rows)), (rows, level))) for level in codes.T]
    X = sparse.hstack([*dummies, sparse.csr_array(covariates)], format="csr")
    Q = sparse_qr().fit_transform(X)
    v = np.cos(np.arange(4717))  # The published rank.
    assert relative_error(Q.T @ (Q @ v), v) < 1e-14
    assert Q.nnz <= 25 * len(rows)


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_a_band_is_dissected(rng, is_shuffled):
    X = band(6000, 1500, 4, rng)
    X = X[:, rng.permutation(1500)] if is_shuffled else X
    model = sparse_qr()
    assert np.diff(model.fit_transform(X).indptr).max() <= 4 * math.log2(1500)
    assert model.R_.nnz < 8 * 1500


def test_covariates_go_last_wherever_they_come(rng):
    m, unit = 30_000, np.arange(30_000) % 6000
    effects = [sparse.csr_array((np.ones(m), (np.arange(m), level))) for level in (unit, unit % 6)]
    X = sparse.hstack([sparse.csr_array(rng.random((m, 1))), *effects[::-1]], format="csr")
    assert sparse_qr().fit_transform(X).nnz <= 3 * m


def test_many_hard_columns_are_read_from_the_rows_together(rng):
    """Each unit has a trend in a time stamp, which is nearly its own dummy."""
    units, times = np.eye(40).repeat(5, axis=0), 1e12 + rng.random((200, 1))
    X = sparse.csr_array(np.hstack([units, units * times, rng.random((200, 2))]))
    Q = sparse_qr().fit_transform(X)
    assert Q.shape == (200, 82)
    assert Q.nnz == 4 * 200
    assert orthogonality(Q.toarray()) < 3e-15


def test_new_rows_may_cover_several_paths(rng):
    X = sparse.block_diag([panel(rng), band(90, 30, 3, rng)], format="csr")
    model = sparse_qr().fit(X)
    new = random_sparse(rng, 50, X.shape[1], 0.03) / 4
    Q = model.transform(new)
    dense = ShiftedCholeskyQR().fit(X[:, model.order_])
    assert relative_error(Q.toarray(), dense.transform(new[:, model.order_])) < 1e-15
    alone = sparse.vstack([model.transform(new[[i]].toarray()) for i in range(50)])
    assert np.array_equal(alone.toarray(), Q.toarray())
    with pytest.warns(ExtrapolationWarning, match="1 of the 2 rows"):
        model.transform(X[:2] * np.array([[1], [1000]]))
    with pytest.raises(ValueError, match="same units"):
        model.transform(X * 1e160)


def test_whiten_reg_covar_and_coefficients(rng):
    X = panel(rng)
    model = sparse_qr(whiten=True, reg_covar=0.01)
    Q, R, A = model.fit_transform(X), model.R_.toarray(), X.toarray()
    assert model.rank_ == 80
    assert relative_error(R.T @ R, A.T @ A / 599 + 0.01 * np.eye(80)) < 2e-15
    assert relative_error(model.inverse_transform(Q.toarray()), A) < 1e-15

    Q = model.set_params(reg_covar=0).fit_transform(X)
    assert orthogonality(Q.toarray() / math.sqrt(599)) < 5e-15
    assert relative_error(model.inverse_transform(Q).toarray(), A) < 1e-15
    coef = rng.standard_normal((2, 77))
    assert relative_error(X @ model.original_coef(coef).T, Q @ coef.T) < 1e-14
    assert not model.original_coef(coef[0])[~model.support_].any()
    assert model.condition_ == pytest.approx(np.linalg.cond(A[:, model.order_]), rel=0.25)


def test_float32_tol_and_aliases(rng):
    X = panel(rng).toarray()
    X = np.column_stack([X, X[:, -1] / 3 + X[:, -2]]).astype(np.float32)
    model = sparse_qr()
    Q = model.fit_transform(X)
    assert (Q.dtype, model.inverse_transform(Q).dtype, model.rank_) == (np.float32, np.float32, 77)
    assert sparse_qr(tol=1e-12).fit(X).rank_ == 78
    found = inference.aliases(model)
    assert list(found) == [f"x{j}" for j in np.flatnonzero(~model.support_)]
    for name, multiples in found.items():
        assert all(model.support_[int(kept[1:])] for kept in multiples)
        total = sum(X[:, int(kept[1:])] * multiple for kept, multiple in multiples.items())
        np.testing.assert_allclose(X[:, int(name[1:])], total, atol=1e-6)
    with pytest.raises(np.linalg.LinAlgError, match="rank 77"):
        sparse_qr(on_rank_deficient="raise").fit(X)


def test_absorbed_columns_leave_the_inverse_transform_sparse(rng):
    units = sparse.csr_array(np.eye(200).repeat(3, axis=0))
    X = sparse.hstack([units, units / 3, sparse.csr_array(rng.random((600, 1)))], format="csr")
    model = sparse_qr()
    assert model.inverse_transform(model.fit_transform(X)).nnz == X.nnz


@pytest.mark.parametrize("scale", [0.0, 1e-300, 1e300])
def test_extreme_units(rng, scale):
    X = band(40, 12, 3, rng)
    model = sparse_qr()
    Q = model.fit_transform(X * scale)
    assert Q.shape == (40, 12 if scale else 0)
    assert orthogonality(Q.toarray()) < 2e-15
    back = model.inverse_transform(Q).toarray() / (scale or 1)
    np.testing.assert_allclose(back, X.toarray() * bool(scale), atol=1e-14)


@pytest.mark.parametrize("is_sparse_gram", [False, True])
def test_batches_dask_and_pickles_give_the_same_Q(rng, force, is_sparse_gram):
    X = panel(rng)
    whole = sparse_qr()
    Q = whole.fit_transform(X).toarray()
    force("sparse" if is_sparse_gram else "by cost")
    stream = sparse_qr()
    for rows in (slice(0), slice(7), slice(7, 400), slice(400, None)):
        stream = pickle.loads(pickle.dumps(stream.partial_fit(X[rows])))
    assert b"sksqr._" not in pickle.dumps(stream)
    np.testing.assert_allclose(stream.transform(X).toarray(), Q, atol=1e-15)
    assert relative_error(stream.R_.toarray(), whole.R_.toarray()) < 1e-15

    chunked = sparse_qr()
    lazy = chunked.fit_transform(da.from_array(X, chunks=(250, -1), asarray=False))
    assert lazy.shape == Q.shape
    np.testing.assert_allclose(lazy.compute().toarray(), Q, atol=1e-15)
    back = chunked.inverse_transform(lazy).compute()
    assert relative_error(back.toarray(), X.toarray()) < 1e-15
    dense = stream.set_params(sparse_output=False).partial_fit(X[:0])
    assert np.array_equal(dense.order_, ShiftedCholeskyQR().fit(X).order_)


@pytest.mark.parametrize("shift", [0.0, 1e-3, 1e300, "nnz", "column", "norm2", "frobenius"])
def test_the_shift_changes_only_the_passes(rng, shift):
    X = panel(rng)
    model = sparse_qr(shift=shift)
    Q = model.fit_transform(X).toarray()
    assert model.shift_ == pytest.approx(compute_shift(X, shift), rel=1e-12)
    np.testing.assert_allclose(Q, sparse_qr().fit_transform(X).toarray(), atol=2e-15)


def test_what_would_not_fit_is_refused_before_any_arithmetic(rng, monkeypatch, capsys):
    monkeypatch.setattr(memory, "available", lambda: 60e6)
    m = 40_000
    levels = np.column_stack([np.arange(m) % 2000, 2000 + rng.integers(300, size=m)]).ravel()
    X = sparse.csr_array((np.ones(2 * m), levels, np.arange(0, 2 * m + 1, 2)))
    model = sparse_qr(verbose=1)
    with pytest.raises(MemoryError, match=r"Q has up to [\d,]+ entries.*in batches"):
        model.fit_transform(X)
    with pytest.raises(MemoryError, match=r"R has up to [\d,]+ entries"):
        model.fit(sparse.csr_array((np.ones(2 * m), rng.integers(5000, size=2 * m), X.indptr)))
    assert "eliminated" not in capsys.readouterr().out
    with pytest.raises(MemoryError, match=r"Q has [\d,]+ entries"):
        model.fit(X).transform(X)
    with pytest.raises(MemoryError, match="Use sparse_output=True"):
        ShiftedCholeskyQR().fit(X)
    with pytest.raises(ValueError, match="with_mean=False"):
        sparse_qr(with_mean=True).fit(X)


def test_long_passes_report_progress_and_can_be_interrupted(rng, monkeypatch):
    X, model, lines = one_hot(rng, 6000, [900, 400]), sparse_qr(verbose=1), []
    monkeypatch.setattr(log, "_SECONDS_BETWEEN_UPDATES", 0.0)
    monkeypatch.setattr(log.Log, "say", lambda _, text, *values: lines.append(text))
    model.fit_transform(X)
    for stage in ("a Cholesky factor", "an inverse", "a Gram matrix", "a product", "Q"):
        assert any(line.endswith(f"% of {stage}") for line in lines)

    def interrupt(_, text, *values):
        if "% of an inverse" in text and "100%" not in text:
            raise KeyboardInterrupt

    before = model.transform(X[:50]).toarray()
    monkeypatch.setattr(log.Log, "say", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X[::-1][:5000])
    assert np.array_equal(model.transform(X[:50]).toarray(), before)


@pytest.mark.parametrize("seed", range(24))
def test_the_regressor_gives_the_default_solvers_coefficients(seed, force):
    X, weights = draw(seed)
    y = np.random.default_rng(seed).standard_normal((len(X), 2))
    parameters = {
        "fit_intercept": seed % 7 < 4,
        "solution": "basic" if seed % 3 == 1 else "min_norm",
        "alpha": 0.1 * (seed % 5 == 4),
    }
    force("sparse")
    default = QRLeastSquares(**parameters).fit(X, y, weights)
    force("sparse")
    model = QRLeastSquares(solver="shifted_cholesky", **parameters).fit(X, y, weights)
    model = pickle.loads(pickle.dumps(model))
    assert (model.method_, default.method_) == ("shifted_cholesky", "elimination")
    assert model.shift_ > 0
    assert model.n_passes_ >= 2
    assert relative_error(model.coef_, default.coef_) <= 2 * U
    assert np.array_equal(model.support_, default.support_)
    np.testing.assert_allclose(model.coef_stderr_, default.coef_stderr_, rtol=1e-12)


def test_the_regressor_takes_the_cheaper_triangle(rng, capsys):
    y = rng.standard_normal(2000)
    for X, is_on_tree in ((band(2000, 600, 3, rng), True), (band(2000, 260, 250, rng), False)):
        model = QRLeastSquares(solver="shifted_cholesky", fit_intercept=False, verbose=1).fit(X, y)
        assert ("R⁻¹ has" in capsys.readouterr().out) == is_on_tree
        assert (model.solver_, model.method_) == ("shifted_cholesky",) * 2
        assert model.shift_ == pytest.approx(compute_shift(X), rel=1e-14)
        streamed = QRLeastSquares(solver="shifted_cholesky", fit_intercept=False)
        streamed.partial_fit(X[:100], y[:100]).partial_fit(X[100:], y[100:])
        assert streamed.method_ == "shifted_cholesky"
        assert relative_error(streamed.coef_, model.coef_) < 1e-15


def test_inference_on_the_tree_keeps_leverages_of_one(rng, force):
    X = sparse.hstack([panel(rng), sparse.eye_array(600, 5)], format="lil")
    X[5, 79] = 1e6  # Its leverage is 1 − 5e-11.
    X, y = X.tocsr(), rng.standard_normal(600)
    dense = QRLeastSquares().fit(X, y)
    force("sparse")
    model = QRLeastSquares(solver="shifted_cholesky").fit(X, y)
    h = inference.leverage(model, X)
    assert (h[:5] == 1).all()
    np.testing.assert_allclose(h, inference.leverage(dense, X), rtol=1e-13)
    for kind in ("classical", "HC3"):
        found, right = (
            inference.covariance(m, X, y, cov_type=kind, columns=[78, 79]) for m in (model, dense)
        )
        np.testing.assert_allclose(found, right, rtol=1e-10)
    assert inference.aliases(model).keys() == inference.aliases(dense).keys()
