"""`linalg.qr_factor`: Q, R, the null space and later solves, on every route to a factor."""

import copy
import pickle
import pickletools
import runpy
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import matplotlib
import numpy as np
import pytest
import scipy
from scipy import sparse
from scipy.sparse.linalg import lsmr, lsqr, spsolve_triangular, svds
from threadpoolctl import threadpool_limits

from sksqr._runtime import memory
from sksqr.datasets import make_dense_svd
from sksqr.linalg import QRFactor, lstsq, qr_factor

import reference_data
import reuse
import workloads
from ..helpers import PAPER_MATRICES, U, needs_data, one_hot, paper_matrix, random_sparse
from exact import dense, least_squares, orthogonality, relative_error


@pytest.fixture(params=["dense", "csr", "eliminated", "long rows"])
def route(request, force):
    """Convert a matrix to each layout, and send even a small one down each route."""
    force({"eliminated": "sparse", "long rows": "long rows"}.get(request.param, "by cost"))
    return dense if request.param == "dense" else sparse.csr_array


@pytest.fixture(autouse=True)
def one_thread():
    """LAPACK's threads crawl on a busy machine."""
    with threadpool_limits(1):
        yield


def check(X, rank):
    """Check all that a factor promises, against the definitions and the SVD."""
    factor, A = qr_factor(X), dense(X)
    (m, n), size, R, N = A.shape, np.linalg.norm(A), factor.R, factor.null_space()
    assert (factor.rank, factor.Q.shape, R.shape) == (rank, (m, rank), (rank, n))
    assert sorted(factor.order) == list(range(n))
    assert sparse.tril(R, -1).nnz == 0
    assert (R.diagonal() > 0).all()

    Q, b = factor.Q @ np.eye(rank), np.random.default_rng(1).standard_normal(m)
    assert orthogonality(Q) <= 2e-14
    assert np.linalg.norm(factor.Q @ R - A[:, factor.order]) <= 2e-14 * size
    assert np.linalg.norm(factor.Q.T @ b - Q.T @ b) <= 1e-14 * np.linalg.norm(b)

    assert N.shape == (n, n - rank)
    assert np.linalg.norm(A @ N) <= 1e-13 * size * np.linalg.norm(N.data)
    is_free = (np.diff(N.tocsr().indptr) == 1) & (N.sum(axis=1) == 1)
    assert set(N.tocsr()[is_free].indices) == set(range(n - rank))

    left, values, right = np.linalg.svd(A, full_matrices=False)
    x, condition = factor.solve(b), values[0] / values[rank - 1] if rank else 1
    by_svd = right[:rank].T @ (left[:, :rank].T @ b / values[:rank])
    assert np.linalg.norm(x - by_svd) <= 100 * U * condition * np.linalg.norm(x)
    assert np.linalg.norm(x - lstsq(X, b).x) <= 1e-15 * np.linalg.norm(x)
    return factor


def design(rng):
    """Return 62 columns of rank 58, with one empty, one nearly dependent, and two long rows."""
    X = one_hot(rng, 300, [40, 15, 3]).toarray()
    x = rng.standard_normal((300, 1))
    X = np.hstack([X, x, x + 1e-9 * rng.standard_normal((300, 1)), X[:, :1], 0 * x])
    return np.vstack([X, rng.integers(1, 4, (2, 300)) @ X / 256])


SHAPES = {
    "tall": lambda rng: (random_sparse(rng, 80, 20, 0.2), 20),
    "square": lambda rng: (sparse.eye_array(30) + random_sparse(rng, 30, 30, 0.1), 30),
    "wide": lambda rng: (random_sparse(rng, 10, 40, 0.3), 10),
    "low rank": lambda rng: (rng.standard_normal((30, 4)) @ rng.standard_normal((4, 12)), 4),
    "design": lambda rng: (design(rng), 58),
    "zero": lambda rng: (np.zeros((5, 3)), 0),
    "number": lambda rng: (np.array([[-2.0]]), 1),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape(rng, route, shape):
    X, rank = SHAPES[shape](rng)
    check(route(X), rank)


@pytest.mark.parametrize("eliminated", [False, True])
@pytest.mark.parametrize(("family", "i"), PAPER_MATRICES)
def test_the_papers_matrices(family, i, eliminated, force):
    if eliminated:
        force("sparse")
    check(paper_matrix(family, i), 64)


@needs_data
@pytest.mark.parametrize("name", reference_data.PUBLISHED_RANKS)
def test_the_collections_matrices(name):
    check(reference_data.collection(name)[0], reference_data.PUBLISHED_RANKS[name])


@needs_data
def test_null_vectors_of_a_wide_ill_conditioned_matrix():
    X = reference_data.collection("illc1033")[0].T.tocsr()
    N = qr_factor(X).null_space()
    assert np.linalg.norm(dense(X @ N)) <= 1e-13 * np.linalg.norm(X.data) * np.linalg.norm(N.data)


def test_q_is_orthonormal_when_too_many_columns_are_hard_for_the_core():
    blocks = [make_dense_svd(1e-12, n_samples=5, n_features=3, random_state=k) for k in range(200)]
    X = sparse.block_diag(list(map(sparse.coo_array, blocks)), format="csr")
    assert check(X, 600).R.nnz == 1200


@pytest.mark.parametrize("seed", [12, 1857, 1987])
def test_q_spans_x_when_dependent_columns_are_made_of_nearly_dependent_ones(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 400), rng.integers(90, 260)
    X = workloads.scattered(m, n, rng.integers(1, 6), seed).toarray()
    for _ in range(rng.integers(25)):
        j, *others = rng.integers(n, size=4)
        X[:, j] = X[:, others] @ rng.standard_normal(3) + 10 ** rng.uniform(-13, -5) * X[:, j]
    factor = qr_factor(X)
    assert relative_error(factor.Q @ factor.R, X[:, factor.order]) < 1e-13


def test_r_and_the_null_space_are_sparse():
    X = sparse.block_diag([workloads.grid(30)] * 3, format="csr")
    factor = qr_factor(X)
    assert factor.R.nnz < 0.6 * 3 * 30**3  # The columns' own order gives a band of 30.
    assert factor.null_space().toarray().sum(axis=0).tolist() == [900] * 3
    assert factor.null_space().nnz == 2700


def test_a_wide_dense_matrix_has_a_small_r(rng):
    X = rng.standard_normal((5, 2100))
    factor = qr_factor(X)
    assert relative_error(factor.Q @ factor.R, X[:, factor.order]) < 1e-15


def test_a_later_solve_is_exact_where_lapack_has_no_digit(rng, route):
    X = make_dense_svd(1e-12, n_samples=20, n_features=6, random_state=0)
    B = np.column_stack([X @ np.ones(6) + 1e-7 * rng.standard_normal(20), X[:, 2], rng.random(20)])
    for x, b in zip(qr_factor(route(X)).solve(np.tile(B, 4)).T[-3:], B.T, strict=True):
        assert relative_error(x, least_squares(X, b, fit_intercept=False)[0]) < 1e-15


def test_q_works_with_scipy(rng, route):
    X = one_hot(rng, 200, [12, 5])
    factor, b = qr_factor(route(X)), rng.standard_normal(200)
    Q, kept = factor.Q, factor.order[: factor.rank]
    for solver in (lsqr, lsmr):
        y, _, n_steps = solver(Q, b)[:3]
        x = spsolve_triangular(factor.R[:, : factor.rank], y, lower=False)
        assert n_steps == 1
        assert relative_error(X[:, kept] @ x, X @ factor.solve(b)) < 1e-14
        assert relative_error(solver(Q.T, y)[0], Q @ y) < 1e-14
    product = Q @ sparse.linalg.aslinearoperator(factor.R)
    right = np.linalg.svd(X.toarray(), compute_uv=False)[2::-1]
    for operator, values in [(product, right), (product.H, right), (Q, np.ones(3))]:
        found = svds(operator, 3, v0=rng.random(min(operator.shape)))[1]
        assert np.sort(found) == pytest.approx(values, rel=1e-12)


def test_q_takes_any_vectors(rng):
    operator = qr_factor(one_hot(rng, 400, [110, 4])).Q
    whole = operator @ np.eye(operator.shape[1])
    for Q, right in [(operator, whole), (operator.T, whole.T), (operator.H, whole.T)]:
        V = rng.standard_normal((Q.shape[1], 11))
        before = V.copy()
        for v in (V, V[:, 0], V[:, :1], V[:, :0], V[:, 0] + 1j * V[:, 1], V > 0, np.float32(V)):
            assert (Q @ v).shape == (right @ v).shape
            assert Q @ v == pytest.approx(right @ v, abs=1e-13)
        assert Q @ sparse.csr_array(V) == pytest.approx(right @ V, abs=1e-13)
        scales = 10.0 ** np.linspace(-300, 300, 11)
        assert Q @ (V * scales) / scales == pytest.approx(right @ V, abs=1e-13)
        assert np.array_equal(V, before)
        with pytest.raises(ValueError, match="NaN"):
            Q @ (V * np.nan)


@pytest.mark.parametrize("shape", [(2, 2), (5, 2), (4, 1)])
def test_q_takes_one_sparse_column_on_either_side(rng, shape):
    operator = qr_factor(rng.standard_normal(shape)).Q
    whole = operator @ np.eye(shape[1])
    for Q, right in [(operator, whole), (operator.T, whole.T), (operator.H.T, whole)]:
        v, w = rng.standard_normal((Q.shape[1], 1)), rng.standard_normal((1, Q.shape[0]))
        for kind in (sparse.csr_array, sparse.csc_matrix, sparse.coo_array):
            assert Q @ kind(v) == pytest.approx(right @ v, abs=1e-14)
            assert kind(w) @ Q == pytest.approx(w @ right, abs=1e-14)
        assert Q.rmatvec(w[0]) == pytest.approx(w[0] @ right, abs=1e-14)
        assert Q.rmatmat(w.T) == pytest.approx(right.T @ w.T, abs=1e-14)


@pytest.mark.skipif(np.lib.NumpyVersion(scipy.__version__) < "1.18.0", reason="needs SciPy 1.18")
@pytest.mark.parametrize("shape", [(2, 2), (5, 2), (4, 1)])
@pytest.mark.parametrize("batch", [(2,), (3,), (2, 3), (0,)])
def test_q_takes_batches(rng, shape, batch):
    operator = qr_factor(rng.standard_normal(shape)).Q
    whole = operator @ np.eye(shape[1])
    for Q, right in [(operator, whole), (operator.T, whole.T)]:
        v, w = (rng.standard_normal((*batch, size)) for size in Q.shape[::-1])
        assert Q.matvec(v) == pytest.approx(v @ right.T, abs=1e-14)
        assert Q.rmatvec(w) == pytest.approx(w @ right, abs=1e-14)
        V, W = (rng.standard_normal((*batch, size, 2)) for size in Q.shape[::-1])
        assert pytest.approx(right @ V, abs=1e-14) == Q @ V
        assert Q.rmatmat(W) == pytest.approx(right.T @ W, abs=1e-14)
        assert W.mT @ Q == pytest.approx(W.mT @ right, abs=1e-14)


def test_many_columns_go_in_groups(rng, route, monkeypatch):
    monkeypatch.setattr("sksqr._solve.columns._BATCH_ENTRIES", 1)
    X, B = random_sparse(rng, 12, 40, 0.3), rng.standard_normal((12, 19))
    assert relative_error(check(route(X), 12).solve(B), np.linalg.pinv(X.toarray()) @ B) < 1e-14


def results(factor, b):
    parts = factor.solve(b), factor.Q.T @ b, factor.R, factor.order, factor.null_space()
    return [dense(part) for part in parts]


def test_threads_share_a_factor(rng, route):
    X, B = route(design(rng)), rng.standard_normal((8, 302))
    shared, alone = qr_factor(X), qr_factor(X)
    with ThreadPoolExecutor(4) as pool:
        for found, b in zip(pool.map(lambda b: results(shared, b), B), B, strict=True):
            assert all(map(np.array_equal, found, results(alone, b)))


def test_round_trips_are_identical(rng, route, tmp_path):
    factor, b = qr_factor(route(design(rng))), rng.standard_normal(302)
    right, stream = results(factor, b), pickle.dumps(factor)
    joblib.dump(factor, path := tmp_path / "factor")
    for loaded in (pickle.loads(stream), joblib.load(path, "r"), copy.deepcopy(factor)):
        assert all(map(np.array_equal, results(loaded, b), right))
    names = {text for _, text, _ in pickletools.genops(stream) if isinstance(text, str)}
    assert {name for name in names if name.startswith(("sksqr", "scipy"))} == {"sksqr.linalg"}


def stored_matrices():
    """Return those of stored/qr_factor_1.pickle, which must load in every later release."""
    i = np.arange(12)
    small = np.column_stack([i % 2, 1 - i % 2, i**2, i**2 + 2.0**-20 * (i % 5), i**0])
    grid = workloads.grid(12)
    near = grid[:, [0]] + sparse.csr_array(([2.0**-30], ([200], [0])), (264, 1))
    return {"dense": small, "sparse": sparse.hstack([grid, near], format="csr")}


@pytest.mark.parametrize("name", ["dense", "sparse"])
def test_format_1_loads_whole(rng, name):
    stored = pickle.loads((Path(__file__).parents[1] / "stored/qr_factor_1.pickle").read_bytes())[
        name
    ]
    X = stored_matrices()[name]
    b, N = rng.standard_normal(X.shape[0]), stored.null_space()
    assert (stored.rank, N.shape[1]) == (X.shape[1] - 1, 1)
    assert relative_error(stored.solve(b), lstsq(X, b).x) < 1e-15
    assert relative_error(stored.Q @ stored.R, X[:, stored.order]) < 1e-14
    assert orthogonality(stored.Q @ np.eye(stored.rank)) < 1e-14
    assert abs(X @ N).max() < 1e-14


def test_stored_null_vectors_without_free_columns_get_them():
    stored = pickle.loads(
        (Path(__file__).parents[1] / "stored/qr_factor_1_core.pickle").read_bytes()
    )
    i = np.arange(330)
    near = np.cos(i * i)[:, None] + 1e-9 * np.sin(i**3)[:, None] * np.arange(4)
    X, N = np.hstack([np.eye(110)[i // 3], near]), stored.null_space().toarray()
    assert np.array_equal(np.sort(N[stored.order[112:]], axis=None), [0, 0, 1, 1])
    assert np.abs(X @ N).max() < 1e-14
    assert relative_error(stored.Q @ stored.R, X[:, stored.order]) < 1e-14


@pytest.mark.parametrize("key", ["format_version", "model_format_version"])
def test_a_newer_format_is_refused(key):
    state = qr_factor([[1.0]]).__getstate__()
    with pytest.raises(ValueError, match=r"format version.*upgrade sksqr"):
        QRFactor.__new__(QRFactor).__setstate__(state | {key: state[key] + 1})


def swap(array):
    array[[0, 1]] = array[[1, 0]]


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        (np.array, swap),
        (np.asfortranarray, lambda X: X.__setitem__((-1, -1), 0)),
        (lambda X: X.repeat(2, axis=1)[:, ::2], swap),
        (sparse.csr_array, lambda X: X.__imul__(2)),
        (sparse.csr_array, lambda X: swap(X.indices)),
        (sparse.csr_matrix, lambda X: setattr(X, "data", X.data + 1)),
        (sparse.csr_array, lambda X: X.resize(7, 3)),
    ],
)
def test_a_change_to_x_is_detected(rng, kind, change):
    factor = qr_factor(X := kind(rng.standard_normal((6, 3))))
    Q, b = factor.Q, np.ones(6)
    change(X)
    uses = factor.solve, Q.rmatvec, lambda b: Q @ b[:3], lambda _: factor.R
    for use in (*uses, lambda _: pickle.dumps(factor)):
        with pytest.raises(ValueError, match="X has been changed"):
            use(b)


def test_tidying_x_is_no_change():
    arrays = [2.0, 1, 0, 3, 4, 5], [1, 0, 0, 1, 1, 0], [0, 2, 5, 6]
    factor = qr_factor(X := sparse.csr_array(arrays))
    assert (X.data.tolist(), X.indices.tolist(), X.indptr.tolist()) == arrays
    for tidy in (X.sort_indices, X.sum_duplicates, X.eliminate_zeros):
        tidy()
        assert factor.solve([5, 14, 5]) == pytest.approx([1, 2], rel=1e-15)


def test_a_factor_too_large_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 4e7)
    with pytest.raises(MemoryError, match=r"fills in.*use sksqr.linalg.lstsq"):
        qr_factor(workloads.scattered(30_000, 6000, 3))
    with pytest.raises(MemoryError, match=r"1,000 columns.*use sksqr.linalg.lstsq"):
        qr_factor(np.ones((1000, 1000)))


def test_a_long_row_bars_only_q_and_r(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 4e7)
    X = sparse.vstack([sparse.eye_array(3000), np.ones((1, 3000))], format="csr")
    factor = qr_factor(X)
    assert factor.solve(X @ np.arange(3000.0)) == pytest.approx(np.arange(3000), abs=1e-12)
    with pytest.raises(MemoryError, match="long rows"):
        _ = factor.R


def test_the_example(tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(Path(__file__).parents[2] / "examples/levelling.py"), run_name="__main__")
    assert "rank 1599" in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == ["levelling.png"]


def test_the_benchmark_skips_a_missing_peer_by_name(monkeypatch, capsys):
    monkeypatch.setattr(reuse, "HAS_SPQR", False)
    reuse.run({"small": lambda: workloads.grid(12)})
    printed = capsys.readouterr().out
    assert "sparseqr is not installed" in printed
    assert "| small | 264×144 | 143 |" in printed
