import functools
import itertools
import math
import os
import re
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import sparse as pydata
from distributed import Client, LocalCluster
from scipy import sparse
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning, UndefinedMetricWarning
from sklearn.metrics import r2_score

from sksqr import QRLeastSquares, ShiftedCholeskyQR, linalg
from sksqr._rows.dask import aligned_chunks

from ..estimators.test_streaming import assert_same_fit, nlswork, panel, problem
from ..helpers import needs_data, paper_matrix, run_python
from exact import dense, orthogonality, relative_error

UNEVEN = (3, 0, 197, 1, 199)


def lazy(X, chunks, layout=dense):
    array = da.from_array(dense(X), chunks)
    return array if layout is dense else array.map_blocks(layout, meta=np.empty((0, 0), X.dtype))


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as local:
        yield local


@pytest.fixture
def client(cluster):
    with Client(cluster) as connection:
        yield connection


@pytest.mark.parametrize("columns", [-1, 4])
def test_equals_a_fit_in_memory(rng, layout, columns):
    X, y, w = problem(rng)
    chunked = lazy(X, (UNEVEN, columns), layout)

    model, whole = ShiftedCholeskyQR(with_mean=True), ShiftedCholeskyQR(with_mean=True)
    Q = model.fit_transform(chunked, sample_weight=w.tolist())
    assert isinstance(Q, da.Array)
    assert relative_error(Q.compute(), whole.fit_transform(X, sample_weight=w)) < 1e-14
    assert relative_error(model.R_, whole.R_) < 1e-14
    assert relative_error(model.inverse_transform(Q).compute(), X) < 1e-14

    for target in (y, y[:, 0]):
        model = QRLeastSquares().fit(chunked, da.from_array(target, 70), da.from_array(w, 111))
        whole = QRLeastSquares().fit(X, target, w)
        assert relative_error(model.coef_, whole.coef_) < 1e-14
        pairs = zip(model.predict(chunked, True), whole.predict(X, True), strict=True)
        for found, right in pairs:
            assert found.shape == right.shape
            assert relative_error(found.compute(), right) < 1e-9


def test_unknown_chunk_sizes(rng):
    X, y, w = problem(rng)
    keep = da.from_array(w, 90) > 0.3
    some_X, some_y = da.from_array(X, (90, -1))[keep], da.from_array(y[:, 0], 90)[keep]
    right = QRLeastSquares().fit(X[w > 0.3], y[w > 0.3, 0])
    for pair in [(some_X, some_y), (some_X, y[w > 0.3, 0]), (X[w > 0.3], some_y)]:
        model = QRLeastSquares().fit(*pair)
        assert relative_error(model.coef_, right.coef_) < 1e-14
    assert np.isnan(some_X.shape[0])
    assert relative_error(model.predict(some_X).compute(), right.predict(X[w > 0.3])) < 1e-9
    assert ShiftedCholeskyQR().fit(da.from_array(X, 90)[:, da.arange(15) < 3]).rank_ == 3


def filtered(array, size, keep):
    """Return array[keep] in chunks of unknown size."""
    return da.from_array(array, (size, *array.shape[1:]))[da.from_array(keep, size)]


def test_equally_many_unknown_chunks_need_not_match(rng):
    X, y, w = problem(rng)
    keep = w > 0.3
    right = QRLeastSquares().fit(X[keep], y[keep], w[keep])
    some_X, some_y, some_w = (filtered(*pair, keep) for pair in [(X, 100), (y, 110), (w, 120)])
    assert some_X.numblocks[0] == some_y.numblocks[0] == some_w.numblocks[0]
    for rows in (some_X, da.from_array(X[keep], (math.ceil(keep.sum() / 4), -1))):
        assert relative_error(QRLeastSquares().fit(rows, some_y, some_w).coef_, right.coef_) < 1e-14
    with pytest.raises(ValueError, match=f"X has {keep.sum()} rows and y has {np.sum(w > 0.5)}"):
        QRLeastSquares().fit(some_X, filtered(y, 100, w > 0.5))


def test_matching_unknown_chunks_are_read_once(rng):
    (X, y, w), calls = problem(rng), []
    some_X = filtered(X, 100, w > 0.3).map_blocks(lambda b: calls.append(1) or b, meta=X[:0, :0])
    QRLeastSquares(alpha=1.0).fit(some_X, filtered(y, 100, w > 0.3))
    assert len(calls) == 4


def test_any_vectors_are_cut_like_the_rows(rng):
    X, keep = np.arange(40.0).reshape(20, 2), rng.random(20) < 0.7
    labels = da.from_array(X[keep].astype(str), (3, 1))
    vectors = {"y": filtered(X[:, 0], 6, keep), "none": None, "groups": labels, "w": X[keep, 1]}
    chunks = dask.compute(*aligned_chunks(filtered(X, 5, keep), vectors))
    assert np.array_equal(np.vstack([chunk[0] for chunk in chunks]), X[keep])
    for rows, y, none, groups, w in chunks:
        assert np.array_equal(np.column_stack([y, w]), rows)
        assert np.array_equal(groups, rows.astype(str))
        assert none is None


@pytest.mark.parametrize("targets", [0, slice(None)])
def test_score_is_that_of_the_rows_in_memory(rng, targets):
    X, y, w = problem(rng)
    y, keep = y[:, targets] + 1e4, (w > 0.3) | (w == 0)
    keep[100:200] = False
    model = QRLeastSquares().fit(X[:, 8:], y)
    X, some_X = X[keep, 8:], filtered(X[:, 8:], 100, keep)
    for rows, some_y in itertools.product([some_X, X], [filtered(y, 110, keep), y[keep]]):
        for weights, some_w in [(None, None), (w[keep], filtered(w, 100, keep))]:
            right = r2_score(y[keep], model.predict(X), sample_weight=weights)
            assert model.score(rows, some_y, some_w) == pytest.approx(right, abs=1e-11)
    assert model.score(some_X, np.full_like(y[keep], 0.1)) == 0
    assert model.fit(X, 0 * y[keep]).score(some_X, 0 * y[keep]) == 1
    with pytest.warns(UndefinedMetricWarning):
        assert np.isnan(model.score(lazy(X[:1], 5), y[:1]))
    with pytest.raises(ValueError, match="y has 3 targets"):
        model.score(some_X, X[:, :3])


@pytest.mark.parametrize("kind", ["pandas", "polars"])
def test_frames_come_out_computed(rng, kind):
    X = rng.random((20, 3))
    rows, right = filtered(X, 7, np.ones(20, bool)), ShiftedCholeskyQR().fit_transform(X)
    model = ShiftedCholeskyQR().set_output(transform=kind)
    with config_context(transform_output=kind):
        frames = [ShiftedCholeskyQR().fit_transform(rows)]
        assert isinstance(linalg.qr(rows)[0], da.Array)
    for frame in [*frames, model.fit_transform(rows), model.transform(rows)]:
        assert type(frame).__module__.startswith(kind)
        assert relative_error(frame.to_numpy(), right) < 1e-14


def test_pydata_chunks(rng):
    X, y, _ = problem(rng)
    rows, right = lazy(X, (UNEVEN, 8)).map_blocks(pydata.COO.from_numpy), QRLeastSquares().fit(X, y)
    model = QRLeastSquares().fit(rows, y)
    assert relative_error(model.coef_, right.coef_) < 1e-14
    assert model.score(rows, y) == pytest.approx(right.score(X, y))


@pytest.mark.parametrize("verbose", [0, 1])
@pytest.mark.parametrize("size", [40, np.nan])
def test_retries_are_kept(client, rng, tmp_path, size, verbose):
    X, y, _ = problem(rng)

    def load(i):
        """Fail every other time."""
        marker = tmp_path / f"failed {i}"
        if i == 3 and not marker.exists():
            marker.touch()
            raise OSError("A flaky read.")
        marker.unlink(missing_ok=True)
        return X[40 * i : 40 * (i + 1)]

    with dask.annotate(retries=9):
        loads = [dask.delayed(load)(i) for i in range(10)]
    rows = da.concatenate([da.from_delayed(chunk, (size, 15), float) for chunk in loads])
    model, right = QRLeastSquares(verbose=verbose).fit(rows, y), QRLeastSquares().fit(X, y)
    assert relative_error(model.coef_, right.coef_) < 1e-14
    assert model.score(rows, y) == pytest.approx(right.score(X, y))


def test_transform_is_lazy_and_keeps_its_model(rng):
    X, calls = rng.random((20, 3), dtype=np.float32), []
    chunked = da.from_array(X, (10, 3)).map_blocks(lambda b: calls.append(1) or b, meta=X[:0, :0])
    model = ShiftedCholeskyQR().fit(X)
    Q, right = model.transform(chunked), model.transform(X)
    assert not calls
    model.fit(X[:, :2])
    assert Q.dtype == np.float32
    assert np.array_equal(Q.compute(), right)


def test_bad_input_is_named(rng):
    X = rng.random((20, 3))
    for arguments, cause in [
        ((lazy(np.where(X > 0.9, np.nan, X), 7), X[:, 0]), "NaN"),
        ((lazy(X, 7), X[:5, 0]), "inconsistent numbers"),
        ((lazy(X * 1j, 7), X[:, 0]), "Complex"),
        ((lazy(X[:, 0], 7), X[:, 0]), "2D"),
        ((lazy(X[:0], 7), X[:0, 0]), "no rows"),
    ]:
        with pytest.raises(ValueError, match=cause):
            QRLeastSquares().fit(*arguments)
    with pytest.raises(ValueError, match='solver="direct"'):
        QRLeastSquares(solver="iterative").fit(lazy(X, 7), X[:, 0])


@pytest.mark.parametrize("on_cluster", [False, True])
def test_progress_is_reported(rng, capsys, request, on_cluster):
    if on_cluster:
        request.getfixturevalue("client")
    assert ShiftedCholeskyQR(verbose=1).fit(lazy(rng.random((20, 3)), (5, 3))).rank_ == 3
    assert re.findall(r"read (\d) of 4 chunks", capsys.readouterr().out) == list("1234")


def test_a_dask_frame_is_not_gathered():
    class Frame:  # Dask's own frames need more packages than its arrays do.
        def to_dask_array(self): ...

    with pytest.raises(ValueError, match=r"X.to_dask_array\(\)"):
        ShiftedCholeskyQR().fit(Frame())


@pytest.mark.parametrize("family", ["I", "II", "U"])
def test_the_papers_hardest_matrices_on_a_cluster(client, layout, family):
    X = paper_matrix(family, 4)
    Q, R = linalg.qr(lazy(X, (200, -1), layout))
    Q = Q.compute()
    assert R.shape == (64, 64)
    assert orthogonality(Q) <= 5e-15
    assert relative_error(Q @ R, X) <= 5e-16


def in_chunks(X, count, load=lambda i, chunk: chunk):
    chunks = [X[rows] for rows in np.array_split(np.arange(X.shape[0]), count)]
    loads = [dask.delayed(functools.partial(load, i, chunk))() for i, chunk in enumerate(chunks)]
    pairs = zip(loads, chunks, strict=True)
    return da.concatenate([da.from_delayed(lazy, chunk.shape, X.dtype) for lazy, chunk in pairs])


DESIGNS = {
    "narrow": lambda rng: problem(rng)[:2],
    "panel": lambda rng: panel(12_000, 500, 3),
    "nlswork": lambda rng: nlswork(),
}


@pytest.mark.parametrize("name", ["narrow", "panel", pytest.param("nlswork", marks=needs_data)])
def test_a_worker_may_die_during_a_fit(client, rng, tmp_path, name):
    X, y = DESIGNS[name](rng)
    marker = str(tmp_path / "died")

    def load(i, chunk):
        if i == 7 and not Path(marker).exists():
            Path(marker).write_text(str(os.getpid()))
            time.sleep(0.2)
            os._exit(1)
        return sparse.csr_array(chunk)

    model, whole = QRLeastSquares().fit(in_chunks(X, 10, load), y), QRLeastSquares().fit(X, y)
    assert int(Path(marker).read_text()) not in (os.getpid(), *client.run(os.getpid).values())
    assert_same_fit(model, whole)
    found = model.predict(in_chunks(X[:20], 2), return_std=True)[1].compute()
    np.testing.assert_allclose(found, whole.predict(X[:20], return_std=True)[1], rtol=1e-9)


def test_wide_chunks_of_every_kind(rng):
    """Some are empty, dense or pydata's, one has long rows, and the columns need a second pass."""
    X, y = panel()
    x = rng.standard_normal((len(y), 1))
    X = sparse.hstack([X, x, x + 1e-10 * rng.standard_normal(x.shape)], "csr")
    X = sparse.vstack([X, rng.random((2, X.shape[1]))], "csr")
    y = np.append(y + 1e10 * (X[:-2, [-1]] - X[:-2, [-2]]).toarray()[:, 0], [1, 2])
    w = rng.random(len(y))
    forms = [sparse.csc_array, dense, pydata.COO.from_scipy_sparse]
    chunks = in_chunks(X, 12, lambda i, chunk: forms[i % 3](chunk))
    rows = da.concatenate([chunks, da.zeros((0, X.shape[1]), chunks=-1)])
    whole = QRLeastSquares().fit(X, y, w)
    assert_same_fit(QRLeastSquares().fit(rows, y, w), whole)
    model = QRLeastSquares().partial_fit(X[:500], y[:500], w[:500])
    with pytest.warns(ConvergenceWarning, match="sees each row once"):
        assert model.partial_fit(in_chunks(X[500:], 3), y[500:], w[500:]).rank_ == whole.rank_


def test_dask_is_not_imported_without_need():
    printed = run_python("""
        import sys, sksqr
        sksqr.QRLeastSquares().fit([[1], [2]], [1, 2]).predict([[3]])
        print("dask" in sys.modules)
    """)
    assert printed == "False\n"
